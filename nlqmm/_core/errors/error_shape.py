"""The shape of the calibrated method's errors e, which have median zero.

Most errors follow the sinh-arcsinh law of Jones and Pewsey (2009, Biometrika 96, 761–780): with
skewness ε and tail parameter δ, z = sinh(δ·asinh(t) − ε) is standard normal. Here t = t₀ + κe,
where t₀ is the median and κ makes dz/de = 1 there, so ε = 0 and δ = 1 give the standard normal. A
share π of the errors are outliers, and follow a wide Student's t with 4 degrees of freedom.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from nlqmm._typing import Array

Dot = Callable[..., Array]

_WIDE = 6.0  # the outliers' scale
_ROOT_2PI = math.sqrt(2 * math.pi)


class Errors(NamedTuple):
    """Errors e with t, 1/√(1 + t²), asinh t, z, √(1 + z²), and the outliers' 1/(1 + x²/4)."""

    e: Array
    t: Array
    inverse_root: Array
    asinh: Array
    z: Array
    cosh: Array
    decay: Array


class Forecast(NamedTuple):
    """The mean and SD of z, given the earlier rows of a series."""

    mean: Array
    sd: Array


class RowScores(NamedTuple):
    """A likelihood of errors, and the parts from which the slopes of its logarithm are made.

    Attributes
    ----------
    likelihood : array
    by_normal, normal : arrays
        The slope in z through its normal law, and z in SDs from its forecast.
    regular : array or 0
        For a density, the chance that the error is no outlier.
    outlying, by_wide : arrays
        The chance that it is one, and the slope in e through the outliers' law.
    """

    likelihood: Array
    by_normal: Array
    normal: Array
    regular: Array
    outlying: Array
    by_wide: Array

    def times(self, factor: Array) -> "RowScores":
        """Return it with all the slopes multiplied."""
        by_normal, normal, *rest = self[1:]
        return RowScores(self.likelihood, by_normal * factor, normal, *(r * factor for r in rest))


@dataclass(frozen=True)
class Shape:
    """The distribution of e, given ε, δ and π.

    For the errors (c, n, K) of a block, each of those may be the clusters' own, (c, 1, 1).
    """

    skewness: float
    delta: float
    outliers: float

    @cached_property
    def _median(self) -> tuple[float, float]:
        """t₀ and √(1 + t₀²)."""
        ratio = self.skewness / self.delta
        library = math if isinstance(ratio, float) else np  # numpy's floats would set the precision
        return library.sinh(ratio), library.cosh(ratio)

    def at(self, e: Array) -> Errors:
        """Return errors with all that is computed from them."""
        t0, root0 = self._median
        # Far beyond these ends only the outliers' density is left.
        t = (e * (root0 / self.delta) + t0).clip(-1e5, 1e9)
        root = np.sqrt(t * t + 1)
        # numpy's own asinh, sinh and cosh take several times as long.
        asinh = np.copysign(np.log(np.abs(t) + root), t)
        half = np.exp(self.delta * asinh - (self.skewness + math.log(2)))
        other = 0.25 / half
        decay = 1 / (e * e * (0.25 / _WIDE**2) + 1)
        return Errors(e, t, 1 / root, asinh, half - other, half + other, decay)

    def _wide_cdf(self, e: Array, decay: Array) -> Array:
        x = e * np.sqrt(decay) * (0.5 / _WIDE)
        # 1 − |x|, in a form that keeps its digits far out in the tail.
        gap = decay / (1 + np.abs(x))
        tail = 0.25 * gap * gap * (3 - gap)
        return np.where(x < 0, tail, 1 - tail)

    def scores(self, at: Errors, given: Forecast | None = None) -> RowScores:
        """Return the density of observed errors."""
        normal = at.z if given is None else (at.z - given.mean) / given.sd
        height = (1 - self.outliers) * self._median[1] / _ROOT_2PI
        core = np.exp(np.maximum(normal * normal * -0.5, -400)) * at.cosh
        core *= at.inverse_root
        core *= height if given is None else height / given.sd
        wide = at.decay * at.decay * np.sqrt(at.decay)
        wide *= self.outliers * 0.375 / _WIDE
        density = core + wide
        regular, outlying = core / density, wide / density
        by_normal = regular * normal * (-1 if given is None else -1 / given.sd)
        by_wide = outlying * at.e * at.decay * (-1.25 / _WIDE**2)
        return RowScores(density, by_normal, normal, regular, outlying, by_wide)

    def tail(self, at: Errors, side: Array, given: Forecast | None = None) -> RowScores:
        """Return the chance of lying below errors (``side`` 1) or above them (−1).

        Its slopes are those of the chance itself, and not of its logarithm.
        """
        normal = at.z if given is None else (at.z - given.mean) / given.sd
        beyond = self.outliers * self._wide_cdf(side * at.e, at.decay)
        chance = (1 - self.outliers) * ndtr(side * normal) + beyond
        by_normal = np.exp(np.maximum(normal * normal * -0.5, -400))
        by_normal *= side * ((1 - self.outliers) / _ROOT_2PI) / (1 if given is None else given.sd)
        by_wide = at.decay * at.decay * np.sqrt(at.decay) * (side * (self.outliers * 0.375 / _WIDE))
        return RowScores(chance, by_normal, normal, np.zeros_like(chance), beyond, by_wide)

    def slopes(self, at: Errors, s: RowScores, dot: Dot) -> tuple[Array, Array, Array]:
        """Return the slope in e, and those in ε and log δ summed as ``dot`` sums products."""
        (t0, root0), delta = self._median, self.delta
        by_a = s.by_normal * at.cosh + s.regular * at.z / at.cosh  # a = δ·asinh(t) − ε
        by_t = (delta * by_a - s.regular * at.t * at.inverse_root) * at.inverse_root
        by_t_e = dot(by_t, at.e)
        by_ratio = root0 * dot(by_t) + (t0 / delta) * by_t_e + (t0 / root0) * dot(s.regular)  # ε/δ
        by_delta = delta * dot(by_a, at.asinh) - (self.skewness * by_ratio + root0 * by_t_e) / delta
        return by_t * (root0 / delta) + s.by_wide, by_ratio / delta - dot(by_a), by_delta

    def density(self, e: Array) -> Array:
        """Return the density at errors of any shape."""
        return self.scores(self.at(np.asarray(e, dtype=float)[..., None])).likelihood[..., 0]

    def cdf(self, e: Array, given: Forecast | None = None) -> Array:
        """Return the chance of an error of at most e."""
        at = self.at(e)
        normal = at.z if given is None else (at.z - given.mean) / given.sd
        return (1 - self.outliers) * ndtr(normal) + self.outliers * self._wide_cdf(e, at.decay)

    def from_normal(self, z: Array) -> Array:
        """Return the errors that have these scores z, if they are no outliers."""
        t0, root0 = self._median
        return (np.sinh((np.arcsinh(z) + self.skewness) / self.delta) - t0) * self.delta / root0

    def outlier(self, chance: Array) -> Array:
        """Return the quantiles of the outliers alone."""
        return _WIDE * stdtrit(4, chance)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Normal scores, and the asinh of the errors that have them."""
        z, outliers = _grid()
        e = np.union1d(self.from_normal(z), outliers)
        scores = ndtri(self.cdf(e).clip(1e-300, 1 - 1e-16))
        return np.maximum.accumulate(scores), np.arcsinh(e)

    def quantile(self, chance: Array | float) -> Array:
        """Return the errors that have these chances of not being exceeded."""
        e = np.sinh(np.interp(ndtri(chance), *self._table))
        return e - ((self.cdf(e) - chance) / self.density(e)).clip(-0.01, 0.01)

    @cached_property
    def information(self) -> Array:
        """One error's information (5, 5) on its location, log scale, ε, log δ and logit π."""
        # A coarse rule for each part of the mixture is enough for a first curvature.
        z = np.linspace(-3.9, 3.9, 40)
        e = np.concatenate([self.from_normal(z), _WIDE * z * (1 + z * z / 12)])
        mass = np.exp(-0.5 * z * z)
        mass = np.outer([1 - self.outliers, self.outliers], mass / mass.sum()).ravel()
        s = self.scores(at := self.at(e))
        by_error, *own = self.slopes(at, s, lambda a, b=1.0: a * b)
        scores = np.array([-by_error, -1 - e * by_error, *own, s.outlying - self.outliers])
        return (scores * mass) @ scores.T


@cache
def _grid() -> tuple[Array, Array]:
    """Return normal scores, and the outliers that have them."""
    z = np.linspace(-7, 7, 561)
    return z, _WIDE * stdtrit(4, ndtr(z))
