"""The shape of the calibrated method's errors e, which have median zero.

Most errors follow the sinh-arcsinh law of Jones and Pewsey (2009, Biometrika 96, 761–780): with
skewness ε and tail parameter δ, z = sinh(δ·asinh(t) − ε) is standard normal. Here t = t₀ + κe,
where t₀ is the median and κ makes dz/de = 1 there, so ε = 0 and δ = 1 give the standard normal. A
share π of the errors are outliers, and follow a wide Student's t with 4 degrees of freedom.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from nlqmm._typing import Array

_WIDE = 6.0  # the outliers' scale
_ROOT_2PI = math.sqrt(2 * math.pi)


class RowScores(NamedTuple):
    """Each error's likelihood, and the parts from which the slopes of its logarithm are made.

    Attributes
    ----------
    likelihood : array
        The density, or a censored row's probability.
    by_error : array
        The slope in e.
    by_a, by_t : arrays
        The slopes in a = δ·asinh(t) − ε with t held, and in t.
    asinh : array
    regular, outlying : arrays
        The chance that an observed error is no outlier, and that any error is one.
    """

    likelihood: Array
    by_error: Array
    by_a: Array
    by_t: Array
    asinh: Array
    regular: Array
    outlying: Array


@dataclass(frozen=True)
class Shape:
    """The distribution of e, given ε, δ and π."""

    skewness: float
    delta: float
    outliers: float

    @cached_property
    def _median(self) -> tuple[float, float]:
        """t₀ and √(1 + t₀²)."""
        return math.sinh(self.skewness / self.delta), math.cosh(self.skewness / self.delta)

    def _parts(self, e: Array) -> tuple[Array, ...]:
        """Return t, 1/√(1 + t²), asinh t, z, √(1 + z²), and the outliers' 1/(1 + x²/4)."""
        t0, root0 = self._median
        # Far beyond these ends only the outliers' density is left, and t + √(1 + t²) would cancel.
        t = (e * (root0 / self.delta) + t0).clip(-1e5, 1e9)
        root = np.sqrt(t * t + 1)
        asinh = np.log(t + root)
        # numpy's own asinh, sinh and cosh take several times as long.
        half = np.exp(self.delta * asinh - (self.skewness + math.log(2)))
        other = 0.25 / half
        return t, 1 / root, asinh, half - other, half + other, 1 / (e * e * (0.25 / _WIDE**2) + 1)

    def _wide_cdf(self, e: Array, decay: Array) -> Array:
        x = e * np.sqrt(decay) * (0.5 / _WIDE)
        # 1 − |x|, in a form that keeps its digits far out in the tail.
        gap = decay / (1 + np.abs(x))
        tail = 0.25 * gap * gap * (3 - gap)
        return np.where(x < 0, tail, 1 - tail)

    def scores(self, e: Array, sides: Array | None = None) -> RowScores:
        """Return the likelihood of errors (..., K), and its slopes.

        ``sides`` (...) is 1 where the error is known only to be at most e, −1 where it is at least
        e, and 0 where it is observed.
        """
        t, inverse_root, asinh, z, cosh, decay = self._parts(e)
        root0, share = self._median[1], self.outliers
        normal = np.exp(np.maximum(z * z * -0.5, -400)) * cosh
        core = normal * inverse_root
        core *= (1 - share) * root0 / _ROOT_2PI
        wide = decay * decay * np.sqrt(decay)
        wide *= share * 0.375 / _WIDE
        density = core + wide
        regular, outlying = core / density, wide / density
        by_a = (1 / cosh - cosh) * z * regular
        by_t = (self.delta * by_a - regular * t * inverse_root) * inverse_root
        by_error = by_t * (root0 / self.delta) - outlying * e * decay * (1.25 / _WIDE**2)
        if sides is not None and (at := sides != 0).any():
            side = sides[at][:, None]
            beyond = share * self._wide_cdf(side * e[at], decay[at])
            chance = (1 - share) * ndtr(side * z[at]) + beyond
            by_error[at] = side * density[at] / chance
            by_a[at] = side * ((1 - share) / _ROOT_2PI) * normal[at] / chance
            by_t[at] = self.delta * by_a[at] * inverse_root[at]
            density[at], regular[at], outlying[at] = chance, 0.0, beyond / chance
        return RowScores(density, by_error, by_a, by_t, asinh, regular, outlying)

    def slopes(
        self, by_a: Array, by_a_asinh: Array, by_t: Array, by_t_e: Array, regular: Array
    ) -> tuple[Array, Array]:
        """Return the slopes in ε and log δ, from products of `RowScores` or from their sums."""
        (t0, root0), delta = self._median, self.delta
        by_ratio = root0 * by_t + (t0 / delta) * by_t_e + (t0 / root0) * regular  # in ε/δ
        return (
            by_ratio / delta - by_a,
            delta * by_a_asinh - (self.skewness / delta) * by_ratio - (root0 / delta) * by_t_e,
        )

    def density(self, e: Array) -> Array:
        """Return the density at errors of any shape."""
        return self.scores(np.asarray(e, dtype=float)[..., None]).likelihood[..., 0]

    def cdf(self, e: Array) -> Array:
        """Return the chance of an error of at most e."""
        _, _, _, z, _, decay = self._parts(e)
        return (1 - self.outliers) * ndtr(z) + self.outliers * self._wide_cdf(e, decay)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Normal scores, and the asinh of the errors that have them."""
        t0, root0 = self._median
        z, outliers = _grid()
        core = (np.sinh((np.arcsinh(z) + self.skewness) / self.delta) - t0) * self.delta / root0
        e = np.union1d(core, outliers)
        scores = ndtri(self.cdf(e).clip(1e-300, 1 - 1e-16))
        return np.maximum.accumulate(scores), np.arcsinh(e)

    def quantile(self, chance: Array | float) -> Array:
        """Return the errors that have these chances of not being exceeded."""
        e = np.sinh(np.interp(ndtri(chance), *self._table))
        return e - ((self.cdf(e) - chance) / self.density(e)).clip(-0.01, 0.01)

    @cached_property
    def information(self) -> Array:
        """One error's information (5, 5) on its location, log scale, ε, log δ and logit π."""
        t0, root0 = self._median
        # A coarse rule for each part of the mixture is enough for a first curvature.
        z = np.linspace(-3.9, 3.9, 40)
        core = (np.sinh((np.arcsinh(z) + self.skewness) / self.delta) - t0) * self.delta / root0
        e = np.concatenate([core, _WIDE * z * (1 + z * z / 12)])
        mass = np.exp(-0.5 * z * z)
        mass = np.outer([1 - self.outliers, self.outliers], mass / mass.sum()).ravel()
        s = self.scores(e)
        own = self.slopes(s.by_a, s.by_a * s.asinh, s.by_t, s.by_t * e, s.regular)
        scores = np.array([-s.by_error, -1 - e * s.by_error, *own, s.outlying - self.outliers])
        return (scores * mass) @ scores.T


@cache
def _grid() -> tuple[Array, Array]:
    """Return normal scores, and the outliers that have them."""
    z = np.linspace(-7, 7, 561)
    return z, _WIDE * stdtrit(4, ndtr(z))
