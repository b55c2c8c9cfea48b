"""What can be wrong with an estimate although it converged."""

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._errors import SpecificationError
from nlqmm._estimation.loss import normal_check
from nlqmm._estimation.records import Estimate, Flag
from nlqmm._typing import Array

_FEW_BEYOND = 5  # rows expected beyond the curve
_NEGLIGIBLE = 0.01  # an effect's variance, over the least that one cluster's data could detect


class Unidentified(SpecificationError):
    """The data cannot tell the fixed effects at ``index`` apart."""

    def __init__(self, index: tuple[int, ...]) -> None:
        super().__init__(index)
        self.index = index

    def __str__(self) -> str:
        return "The data cannot tell some of the coefficients apart."


def require_identified(problem: Problem, beta: Array) -> None:
    """Raise Unidentified if the Jacobian in β is singular at β (p,) and all around it.

    A singularity at one point may be an accident of that point, such as a zero amplitude.
    """
    index = _dependent(problem.linearise(beta)[1], 1e-7)
    rng = np.random.default_rng(0)
    for size in (0.05, 0.3, 0.3, 1.0, 1.0):
        if not index:
            return
        nearby = np.where(beta == 0, 1e-3, beta) * np.exp(size * rng.standard_normal(len(beta)))
        x = problem.linearise(nearby)[1]
        if np.isfinite(x).all():
            index = tuple(k for k in _dependent(x, 1e-7) if k in index)
    if index:
        raise Unidentified(index)


def flags(problem: Problem, estimate: Estimate, tau: float | None) -> tuple[Flag, ...]:
    """Return the caveats that hold for any estimator."""
    found = []
    if tau is not None and (beyond := min(tau, 1 - tau) * len(problem.y)) < _FEW_BEYOND:
        found.append(Flag("thin_tail", (int(beyond),)))
    fitted, x, z = problem.linearise(estimate.beta, estimate.effects[problem.cluster])
    if weak := _dependent(x, 1e-5) or _adrift(problem, estimate):
        found.append(Flag("unidentified", weak))
    if problem.q:
        noise = estimate.scale / (1 if tau is None else normal_check(tau))
        precision = (noise * np.abs(fitted) ** (estimate.power or 0)) ** -2.0
        information = (problem.row_weights * precision) @ (z * z) / problem.weights.sum()
        found += _boundaries(estimate.cov, information)
    return tuple(found)


def _dependent(x: Array, tol: float) -> tuple[int, ...]:
    """Return the columns of x (N, p) that take part in a linear dependence, whatever the units."""
    if not np.isfinite(x).all():
        return ()
    peak = np.abs(x).max(axis=0)
    x = x / np.where(peak > 0, peak, 1)
    gram = x.T @ x
    norms = np.sqrt(np.maximum(gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    null = vectors[:, values < tol**2]
    return tuple(np.flatnonzero((null**2).sum(axis=1) > 1e-4).tolist())


def _adrift(problem: Problem, estimate: Estimate) -> tuple[int, ...]:
    """Return the coefficients that have run to where changing them by half no longer matters.

    Those merely near zero are told apart by the straight line that the curve is in them.
    """
    beta, u = estimate.beta, estimate.effects[problem.cluster]
    fitted, x, _ = problem.linearise(beta, u)
    adrift = []
    for k in np.flatnonzero(np.linalg.norm(x * beta, axis=0) < 0.1 * estimate.scale):
        moved = beta.copy()
        moved[k] *= 1.5
        change, linear = problem.predict(moved, u) - fitted, 0.5 * beta[k] * x[:, k]
        bent = np.linalg.norm(change) < 0.75 * np.linalg.norm(linear)
        if (bent and np.abs(linear).max() > 100 * problem.resolution) or (
            np.linalg.norm(x[:, k]) * max(abs(beta[k]), 1) < 1e-9 * estimate.scale
            and np.linalg.norm(problem.predict(np.where(moved == beta, beta, 0), u) - fitted) > estimate.scale
        ):
            adrift.append(int(k))
    return tuple(adrift)


def _boundaries(cov: Array, information: Array) -> list[Flag]:
    """Flag zero variances and perfect correlations, given a cluster's information (q,)."""
    zero = cov.diagonal() * information < _NEGLIGIBLE
    found = [Flag("zero_variance", tuple(np.flatnonzero(zero).tolist()))] if zero.any() else []
    kept = np.flatnonzero(~zero)
    if len(kept) > 1:
        sds = np.sqrt(cov.diagonal()[kept])
        values, vectors = np.linalg.eigh(cov[np.ix_(kept, kept)] / sds / sds[:, None])
        tied = (vectors[:, values < 2e-3] ** 2).sum(axis=1) > 0.01
        if tied.any():
            found.append(Flag("perfect_correlation", tuple(kept[tied].tolist())))
    return found
