"""Standard errors, intervals and tests, from bootstrap draws or from a covariance matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from nlqmm._inference.intervals.sources import VarianceSources
from nlqmm._typing import Array, Indices

INTERVALS = ("t", "percentile", "basic")
DEFAULT_INTERVAL = "t"

_NORMAL_IQR = 2 * float(special.ndtri(0.75))
_FAR = 5.0  # interquartile scales from the median, beyond which a draw has run away
_DOMINANT = 4.0  # times the other draws' variance. A long tail that gives less is a real one
_ENOUGH_FOR_QUARTILES = 40  # with fewer draws, ordinary ones often seem far
_RANK_TOLERANCE = 1e-10  # for the eigenvalues of a correlation matrix


@dataclass(frozen=True, eq=False)
class SamplingDistribution:
    """The sampling variation of k estimates.

    Attributes
    ----------
    estimate : (k,) array
    df : float or (k,) array
        Degrees of freedom of t. With several responses, each estimate has its own.
    sample : (B, k) array
        Bootstrap draws, in which values that are not finite are left out column by column. If
        ``resampled`` is false, a matrix S such that SᵀS is the model-based covariance.
    resampled : bool
    robust : bool
        Whether the scale of the draws is measured by their interquartile range.
    non_estimable : (r, k) array or None
        How the estimates move along directions in which the draws cannot show their error. Those
        that move have no standard error or interval.
    bounds : (k, 2) array or None
        The lowest and highest possible value of each estimate, to which intervals are cut back.
    on_bound : (k,) array of bool, or None
        The estimates that a bound holds in place. They have only a percentile interval.
    sources : VarianceSources or None
        With several responses, what gives any function of the estimates its degrees of freedom.
    """

    estimate: Array
    df: float | Array
    sample: Array
    resampled: bool
    robust: bool = False
    non_estimable: Array | None = None
    bounds: Array | None = None
    on_bound: Array | None = None
    sources: VarianceSources | None = None

    @classmethod
    def from_covariance(
        cls, estimate: Array, cov: Array, df: float, on_bound: Array | None = None
    ) -> "SamplingDistribution":
        """Return the distribution that a model-based covariance (k, k) describes."""
        free = np.ones(len(estimate), dtype=bool) if on_bound is None else ~on_bound
        cov, root = cov[np.ix_(free, free)], np.zeros_like(cov)
        if np.isfinite(cov).all() and (np.diag(cov) > 0).all():
            sd = np.sqrt(np.diag(cov))
            values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
            root[np.ix_(free, free)] = (vectors * np.sqrt(values.clip(0))).T * sd
        else:
            root[:] = np.nan
        return cls(estimate, df, root, resampled=False, on_bound=on_bound)

    def drawing_on(self, sources: VarianceSources | None) -> "SamplingDistribution":
        """Give each estimate the degrees of freedom of its sources, if there are any."""
        return self if sources is None else replace(self, df=sources.df, sources=sources)

    def on_df(self, df: float | Array) -> "SamplingDistribution":
        """Return it with degrees of freedom that have been counted in another way."""
        return replace(self, df=df, sources=None)

    def part(self, chosen: Indices) -> "SamplingDistribution":
        """Return the draws of some estimates, all of which have standard errors."""
        estimate, sample = self.estimate[chosen], self.sample[:, chosen]
        return SamplingDistribution(
            estimate, self.each_df[chosen], sample, self.resampled, self.robust
        )

    @property
    def each_df(self) -> Array:
        """The degrees of freedom of each estimate, (k,)."""
        return np.broadcast_to(self.df, len(self.estimate))

    @property
    def joint_df(self) -> float:
        """The degrees of freedom of a test of all the estimates."""
        return np.min(self.df).item() if self.sources is None else self.sources.joint_df

    def linear(self, matrix: Array, offset: Array | float = 0.0) -> "SamplingDistribution":
        """Return the distribution of ``matrix @ estimate + offset``, for an (r, k) matrix."""
        sample = self.sample @ matrix.T + (offset if self.resampled else 0.0)
        found = self.derived(matrix @ self.estimate + offset, sample, lambda: matrix)
        if self.bounds is None:
            return found
        terms = matrix[..., None] * np.where(matrix[..., None] == 0, 0.0, self.bounds)
        return replace(found, bounds=np.sort(terms).sum(axis=1) + np.reshape(offset, (-1, 1)))

    def map(
        self, value: Callable[[Array], Array], jacobian: Callable[[Array], Array]
    ) -> "SamplingDistribution":
        """Return the distribution of a function (r,): at each draw, or else by the delta method."""
        estimate = value(self.estimate)
        if self.resampled:
            draws = np.array([value(draw) for draw in self.sample])
            sample = draws.reshape(len(self.sample), len(estimate))
        else:
            with np.errstate(all="ignore"):
                sample = self.sample @ jacobian(self.estimate).T
        return self.derived(estimate, sample, lambda: jacobian(self.estimate))

    def derived(
        self, estimate: Array, sample: Array, slopes: Callable[[], Array]
    ) -> "SamplingDistribution":
        """Return the distribution of r other estimates, whose ``slopes`` in these are (r, k)."""
        found = SamplingDistribution(estimate, self.df, sample, self.resampled, self.robust)
        unseen = self.non_estimable if self._unseen.any() else None
        if self.on_bound is None and unseen is None and self.sources is None:
            return found  # and spare the work of finding the slopes
        with np.errstate(all="ignore"):
            matrix = slopes()
            if self.on_bound is not None:
                used = np.abs(matrix) > 0
                held = used.any(axis=1) & ~used[:, ~self.on_bound].any(axis=1)
                found = replace(found, on_bound=np.asarray(held))
            if unseen is not None:
                moved = unseen @ matrix.T
                least = 1e-6 * np.abs(unseen) @ np.abs(matrix.T)
                least += 0.01 * sample.std(axis=0) if len(sample) else 0
                found = replace(found, non_estimable=moved * (np.abs(moved) > least))
            return found.drawing_on(None if self.sources is None else self.sources.derived(matrix))

    @cached_property
    def _unseen(self) -> Array:
        """Where the draws cannot show the error, (k,) of bool."""
        if self.non_estimable is None:
            return np.zeros(len(self.estimate), dtype=bool)
        return np.count_nonzero(self.non_estimable, axis=0) > 0

    @cached_property
    def unknown(self) -> Array:
        """Where there is no standard error, for a reason that the notes give: (k,) of bool."""
        return self._unseen if self.on_bound is None else self._unseen | self.on_bound

    @cached_property
    def se(self) -> Array:
        """Standard errors, (k,). NaN where they are `unknown`, or with fewer than two draws."""
        with np.errstate(all="ignore"):
            if not self.resampled:
                se = np.sqrt((self.sample**2).sum(axis=0))
            elif self.robust:
                se = self._interquartile_scale()
            else:
                se = self._by_column(lambda draws: draws.std(axis=0, ddof=1, keepdims=True), 1)[0]
        return np.where(self.unknown, np.nan, se)

    def correlation(self) -> Array:
        """Return the correlations (k, k), zero where an estimate does not vary.

        The robust ones are those of normal scores, which form a valid matrix and are not
        swayed by a runaway draw.
        """
        k, scores = len(self.estimate), self.sample
        if self.resampled:
            if len(scores) < 2:
                return np.full((k, k), np.nan)
            if self.robust:
                scores = _normal_scores(scores)
            scores = scores - scores.mean(axis=0)
        with np.errstate(all="ignore"):
            length = np.linalg.norm(scores, axis=0)
            unit = scores / np.where(length == 0, 1.0, length)
            return unit.T @ unit

    def covariance(self) -> Array:
        """Return the covariance matrix, (k, k)."""
        with np.errstate(all="ignore"):
            return self.correlation() * np.outer(self.se, self.se)

    def interval(self, alpha: float, kind: str) -> tuple[Array, Array]:
        """Return the lower and upper ends (k,) of 1 - α intervals."""
        with np.errstate(all="ignore"):
            if kind == "t":
                half = -special.stdtrit(self.df, alpha / 2) * self.se
                ends = np.array([self.estimate - half, self.estimate + half])
            else:
                ends = self._quantiles(alpha / 2, 1 - alpha / 2)
            if kind == "basic":
                ends = np.where(self.unknown, np.nan, 2 * self.estimate - ends[::-1])
        low, high = ends if self.bounds is None else ends.clip(*self.bounds.T)
        return low, high

    def t_test(self, null: Array | float = 0.0) -> tuple[Array, Array]:
        """Return t statistics (k,) against the null values, and their two-sided p-values.

        Both are NaN where the draws do not vary, which is no evidence of certainty.
        """
        with np.errstate(all="ignore"):
            t = np.where(self.constant, np.nan, (self.estimate - null) / self.se)
        return t, 2 * special.stdtr(self.df, -np.abs(t))

    def f_test(self, null: Array | float = 0.0) -> tuple[float, float, float]:
        """Return F for the joint null, its denominator's degrees of freedom, and its p-value.

        A covariance from resampled clusters is itself estimated on ``df`` degrees of freedom,
        so Wald's statistic is then treated as Hotelling's T². F and p are NaN when the
        covariance cannot support k restrictions.
        """
        k, whole = len(self.estimate), self.joint_df
        df = whole - k + 1 if self.resampled else whole
        t, correlation = self.t_test(null)[0], self.correlation()
        usable = df > 0 and np.isfinite(t).all() and np.isfinite(correlation).all()
        if not usable or np.linalg.eigvalsh(correlation)[0] < _RANK_TOLERANCE:
            return np.nan, max(df, 0.0), np.nan
        statistic = float(t @ np.linalg.solve(correlation, t)) / k * df / whole
        return statistic, df, float(special.fdtrc(k, df, statistic))

    @property
    def constant(self) -> Array:
        """Where the standard error is zero but for rounding, (k,) of bool."""
        return self.se <= 1e-13 * np.abs(self.estimate)

    def undefined(self) -> Array:
        """Count the draws of each finite estimate that are not finite, (k,)."""
        missing = (~np.isfinite(self.sample)).sum(axis=0)
        return missing * (np.isfinite(self.estimate) & self.resampled)

    def runaways(self) -> Array:
        """Count each estimate's far draws (k,), where they hold most of its variance; else 0."""
        if not self.resampled or len(self.sample) < _ENOUGH_FOR_QUARTILES:
            return np.zeros(len(self.estimate), dtype=int)
        with np.errstate(all="ignore"):
            squares = (self.sample - self._quantiles(0.5)[0]) ** 2
            squares[~np.isfinite(self.sample)] = 0.0
            far = squares > (_FAR * self._interquartile_scale()) ** 2
            dominant = squares.sum(axis=0, where=far) > _DOMINANT * squares.sum(axis=0, where=~far)
        return far.sum(axis=0) * (dominant & ~self.constant & ~self.unknown)

    def _interquartile_scale(self) -> Array:
        low, high = self._quantiles(0.25, 0.75)
        return (high - low) / _NORMAL_IQR

    def _quantiles(self, *shares: float) -> Array:
        return self._by_column(lambda draws: np.quantile(draws, shares, axis=0), len(shares))

    def _by_column(self, statistic: Callable[[Array], Array], size: int) -> Array:
        """Apply a statistic, from (B, k) to (size, k), to each column's finite draws."""
        result = np.full((size, len(self.estimate)), np.nan)
        finite = np.isfinite(self.sample)
        usable, whole = finite.sum(axis=0) >= 2, finite.all(axis=0)
        if (usable & whole).any():
            result[:, whole] = statistic(self.sample[:, whole])
        for j in np.flatnonzero(usable & ~whole):
            result[:, [j]] = statistic(self.sample[finite[:, j], j, None])
        result[:, self._unseen] = np.nan
        return result


def _normal_scores(draws: Array) -> Array:
    """Return Φ⁻¹(rank / (B + 1)) in each column of (B, k), with ties sharing a rank."""
    ranks = [
        (ordered.searchsorted(column, "left") + ordered.searchsorted(column, "right") + 1) / 2
        for column, ordered in zip(draws.T, np.sort(draws, axis=0).T, strict=True)
    ]
    return special.ndtri(np.transpose(ranks) / (len(draws) + 1))
