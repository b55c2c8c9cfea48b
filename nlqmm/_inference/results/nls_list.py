"""A separate fit of the curve to each cluster."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from nlqmm._core.findings import AtBound, Undetermined
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit, Start
from nlqmm._design.model import BuiltModel
from nlqmm._estimation.diagnosis.identification import Unidentified
from nlqmm._estimation.driver import fit_all
from nlqmm._estimation.numerics.attempts import attempt
from nlqmm._estimation.numerics.newton import inverse
from nlqmm._inference.bootstrap.progress import advance, waiting
from nlqmm._typing import Array

_POOR = 2.0  # a cluster's scale, over the usual one, at which it may be in a wrong basin


@dataclass(frozen=True, eq=False)
class ClusterFits:
    """Each of a model's M clusters' own estimate at one level, or the reason why it has none."""

    model: BuiltModel
    tau: float | None
    outcomes: tuple[Estimate | str, ...]

    @cached_property
    def beta(self) -> Array:
        """The coefficients (M, p), which are NaN where a cluster failed."""
        missing = np.full(self.model.problem.p, np.nan)
        return np.array([missing if isinstance(each, str) else each.beta for each in self.outcomes])

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """Each row's curve (N,) and its slopes (N, p), in its cluster's fit."""
        problem = self.model.problem
        fitted, slopes = np.full(len(problem.y), np.nan), np.zeros((len(problem.y), problem.p))
        if len(rows := np.flatnonzero(self.succeeded[problem.cluster])):
            own_beta = self.beta[problem.cluster[rows]]
            fitted[rows], slopes[rows], _ = problem.at(rows).linearise(own_beta)
        return fitted, slopes

    @property
    def succeeded(self) -> Array:
        """Which clusters (M,) have an estimate."""
        return np.array([not isinstance(each, str) for each in self.outcomes])

    @property
    def fitted(self) -> Array:
        """Each row's own cluster's curve, (N,)."""
        return self._linearised[0]

    @property
    def spare(self) -> Array:
        """Each cluster's residual degrees of freedom, (M,)."""
        problem = self.model.problem
        return np.where(self.succeeded, problem.sizes - problem.p, 0)

    @cached_property
    def _residuals(self) -> list[Array]:
        problem = self.model.problem
        return np.split(problem.y - self.fitted, problem.offsets[1:])

    @cached_property
    def pooled_sd(self) -> float:
        """The residual SD, taken to be the same in all clusters."""
        squares = np.nansum(np.concatenate(self._residuals) ** 2)
        return math.sqrt(squares / self.spare.sum()) if self.spare.any() else math.nan

    def standard_errors(self, *, pool: bool) -> Array:
        """Return those (M, p) of the linearised model, with one scatter for all or each its own."""
        good, (_, slopes) = np.flatnonzero(self.succeeded), self._linearised
        by_cluster = np.split(slopes, self.model.problem.offsets[1:])
        shared = self._noise(good) if pool and len(good) else math.nan
        errors = np.full(self.beta.shape, np.nan)
        for at in good:
            outcome = self.outcomes[at]
            assert isinstance(outcome, Estimate)
            free = np.ones(len(outcome.beta), dtype=bool)
            if held := outcome.finding(AtBound):
                free[list(held.coefficients)] = False
            own = by_cluster[at][:, free]
            noise = shared if pool else self._noise(np.array([at]))
            errors[at, free] = noise * np.sqrt(inverse(own.T @ own).diagonal())
        return errors

    def intervals(self, alpha: float, *, pool: bool) -> Array:
        """Return the lower and the upper ends (2, M, p), cut back to any bounds."""
        df = np.full(len(self.spare), self.spare.sum()) if pool else self.spare
        half = special.stdtrit(df, 1 - alpha / 2)[:, None] * self.standard_errors(pool=pool)
        ends, bounds = (
            np.array([self.beta - half, self.beta + half]),
            self.model.problem.beta_bounds,
        )
        return ends if bounds is None else ends.clip(bounds[:, 0], bounds[:, 1])

    def _noise(self, clusters: Array) -> float:
        """Return what multiplies (JᵀJ)^(−1/2) in some clusters' standard errors."""
        residuals = [self._residuals[at] for at in clusters]
        spare = self.spare[clusters].sum()
        if self.tau is None:
            return math.sqrt((np.concatenate(residuals) ** 2).sum() / spare)
        # A quantile curve passes through p rows, whose residuals say nothing of the scatter.
        p = self.model.problem.p
        free = np.concatenate([own[np.argsort(np.abs(own))[p:]] for own in residuals])
        rows = float(self.model.problem.sizes[clusters].mean())
        return math.sqrt(self.tau * (1 - self.tau)) * _sparsity(free, self.tau, rows)


def _sparsity(residuals: Array, tau: float, rows: float) -> float:
    """Return the slope of the errors' quantile function, as a fit of so many rows feels it."""
    if len(residuals) < 2:
        return math.nan
    # Bofinger's (1975) bandwidth.
    z = special.ndtri(tau)
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    width = (4.5 * density**4 / (2 * z * z + 1) ** 2 / rows) ** 0.2
    ends = np.clip([tau - width, tau + width], 0.01, 0.99)
    return float(np.diff(np.quantile(residuals, ends))[0] / np.diff(ends)[0])


def fit_each_cluster(model: BuiltModel, pooled: Sequence[Fit]) -> list[ClusterFits]:
    """Fit every cluster, with the settings of each of some fits to all the rows.

    Each starts from that fit, so that a curve with a mirror image has one orientation in all. A
    cluster that then fails, or fits poorly, also gets a search of its own.
    """
    problem = model.problem
    clusters = [problem.take(np.array([at])) for at in range(len(problem.sizes))]
    with waiting("Fitting", len(pooled) * len(clusters), "fit"):
        levels = [
            [_fit_one(model, each, fit, fit.estimate.beta) for each in clusters] for fit in pooled
        ]
    doubtful = list(map(_doubtful, levels))
    with waiting("Searching again", sum(map(len, doubtful)), "fit"):
        for fit, outcomes, chosen in zip(pooled, levels, doubtful, strict=True):
            for at in chosen:
                second = _fit_one(model, clusters[at], fit, np.full(problem.p, np.nan))
                if _is_better(second, outcomes[at]):
                    outcomes[at] = second
    pairs = zip(pooled, levels, strict=True)
    return [ClusterFits(model, fit.settings.tau, tuple(outcomes)) for fit, outcomes in pairs]


def _doubtful(outcomes: Sequence[Estimate | str]) -> list[int]:
    """Return the clusters that failed, or that fit far worse than most."""
    scales = [each.scale for each in outcomes if isinstance(each, Estimate)]
    poor = _POOR * np.median(scales) if len(scales) > 2 else 0.0
    return [at for at, each in enumerate(outcomes) if isinstance(each, str) or each.scale > poor]


def _is_better(new: Estimate | str, old: Estimate | str) -> bool:
    return isinstance(new, Estimate) and (isinstance(old, str) or new.loglik > old.loglik + 1e-3)


def _fit_one(model: BuiltModel, cluster: Problem, pooled: Fit, beta: Array) -> Estimate | str:
    """Return one cluster's estimate from a start (p,), or the reason why there is none."""
    advance("fit")
    if (count := len(cluster.y)) <= cluster.p:
        return f"It has {count} row{'s' * (count > 1)}, and needs more than {cluster.p}."
    if not np.ptp(cluster.y):
        return "Its response never varies."

    def undetermined(coefficients: tuple[int, ...]) -> str:
        names = ", ".join(model.fixed_names[at] for at in coefficients)
        return f"Its rows do not determine {names}."

    found = attempt(fit_all, cluster, [pooled.settings], [Start(beta)])
    if isinstance(found, Unidentified):
        return undetermined(found.index)
    if isinstance(found, Exception):
        return str(found)
    estimate = found[0].estimate
    if weak := estimate.finding(Undetermined):
        return undetermined(weak.coefficients)
    return estimate if estimate.converged else f"It did not converge. {estimate.message}"
