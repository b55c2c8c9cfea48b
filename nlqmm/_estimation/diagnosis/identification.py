"""What can be wrong with an estimate although it converged."""

import numpy as np

from nlqmm._core.covariance import cholesky
from nlqmm._core.loss import check, normal_check
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Flag
from nlqmm._errors import SpecificationError
from nlqmm._estimation.diagnosis.variances import confounded_variances
from nlqmm._estimation.numerics.two_levels import build_working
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
    index = _dependent(problem.linearise(beta)[1])
    rng = np.random.default_rng(0)
    for size in (0.05, 0.3, 0.3, 1.0, 1.0):
        if not index:
            return
        nearby = np.where(beta == 0, 1e-3, beta) * np.exp(size * rng.standard_normal(len(beta)))
        jac_beta = problem.linearise(nearby)[1]
        if np.isfinite(jac_beta).all():
            index = tuple(k for k in _dependent(jac_beta) if k in index)
    if index:
        raise Unidentified(index)


def flags(problem: Problem, estimate: Estimate, tau: float | None) -> tuple[Flag, ...]:
    """Return the caveats that hold for any estimator."""
    found = []
    if tau is not None and (beyond := min(tau, 1 - tau) * len(problem.y)) < _FEW_BEYOND:
        found.append(Flag("thin_tail", (int(beyond),)))
    u = estimate.effects[problem.cluster]
    fitted, jac_beta, jac_u = problem.linearise(estimate.beta, u)
    noise = _row_sds(problem, estimate, fitted, tau) / np.sqrt(problem.row_weights)
    errors = (estimate.full or estimate).errors
    if weak := _dependent(jac_beta) or _adrift(problem, estimate.beta, u, noise):
        found.append(Flag("unidentified", weak))
    if problem.q and tau is not None and not errors:
        losses = problem.row_weights * check(problem.y - fitted, tau)
        # With few rows beyond the curve, one of them may well hold half of the loss.
        if losses.max() > 0.5 * losses.sum() > 0 and beyond >= _FEW_BEYOND:
            found.append(Flag("outlier", (int(losses.argmax()),)))
    if problem.q:
        clusters = problem.weights.sum()
        # Many clusters together detect a variance that one could not.
        reach = max(1.0, np.sqrt(clusters / 100))
        found += _boundaries(estimate.cov, reach * noise**-2 @ (jac_u * jac_u) / clusters)
        found += confounded_variances(problem, estimate.beta)
    return tuple(found)


def runaways(problem: Problem, estimate: Estimate, origin: Array, tau: float | None) -> set[int]:
    """Return the coefficients that have left β = ``origin`` (p,) for where nothing holds them."""
    before, after = (
        np.linalg.norm(problem.linearise(beta)[1], axis=0) for beta in (origin, estimate.beta)
    )
    # Running off changes some slope manyfold, so most refits need no closer look.
    if ((after < 5 * before) & (before < 5 * after)).all():
        return set()
    u = estimate.effects[problem.cluster]
    fitted, jac_beta, _ = problem.linearise(estimate.beta, u)
    noise = _row_sds(problem, estimate, fitted, tau) / np.sqrt(problem.row_weights)
    return set(_dependent(jac_beta) or _adrift(problem, estimate.beta, u, noise))


def integration_flags(problem: Problem, estimate: Estimate) -> list[Flag]:
    """Flag an integration error that could sway a comparison of fits.

    Some error is expected to grow with the root of the number of clusters.
    """
    error = estimate.integration_error or 0.0
    rough = error > max(1.0, 0.1 * float(np.linalg.norm(problem.unit_weights)))
    return [Flag("rough_integral", values=(error,))] if rough else []


def residual_sd(estimate: Estimate, tau: float | None) -> float:
    """Return the SD of the normal errors that would give the estimate's scale."""
    plain = tau is None or (estimate.full or estimate).errors
    return estimate.scale / (1 if plain else normal_check(tau or 0.5))


def information(problem: Problem, estimate: Estimate, tau: float | None) -> Array:
    """Return a rough precision (p, p) of β: that of the linearised model with normal errors."""
    fitted, jac_beta, jac_u = problem.linearise(estimate.beta, estimate.effects[problem.cluster])
    weight = np.nan_to_num(_row_sds(problem, estimate, fitted, tau) ** -2, posinf=0.0)
    if not problem.q:
        return (jac_beta.T * (weight * problem.row_weights)) @ jac_beta
    working = build_working(problem, jac_beta, jac_u, estimate.effects, 0 * weight, weight)
    try:
        return np.nan_to_num(working.given(cholesky(estimate.cov)).beta_system()[0])
    except np.linalg.LinAlgError:  # only a fit that has run off has such variances
        return np.zeros((problem.p, problem.p))


def _row_sds(problem: Problem, estimate: Estimate, fitted: Array, tau: float | None) -> Array:
    if errors := (estimate.full or estimate).errors:
        return errors.sd(problem, fitted)
    return residual_sd(estimate, tau) * np.abs(fitted) ** estimate.extra.get("power", 0)


def _directions(jac_beta: Array) -> tuple[Array, Array, Array]:
    """Return the norms (p,) of a Jacobian's columns, and their eigensystem once normalised."""
    peak = np.abs(jac_beta).max(axis=0)
    peak = np.where(peak > 0, peak, 1)
    gram = (jac_beta / peak).T @ (jac_beta / peak)
    norms = np.sqrt(np.maximum(gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    return peak * norms, values, vectors


def _dependent(jac_beta: Array) -> tuple[int, ...]:
    """Return the columns of a Jacobian (N, p) that are linearly dependent, whatever the units."""
    if not np.isfinite(jac_beta).all():
        return ()
    _, values, vectors = _directions(jac_beta)
    null = vectors[:, values < 1e-14]
    return tuple(np.flatnonzero((null**2).sum(axis=1) > 1e-4).tolist())


def _adrift(problem: Problem, beta: Array, u: Array, noise: Array) -> tuple[int, ...]:
    """Return the coefficients that have run off along a plateau or an endless ridge.

    There a step of one standard error does almost nothing to the curve, or wrecks it.
    """

    def unruly(step: Array, u: Array | None) -> bool:
        fitted = problem.predict(beta, u)
        moves = [(problem.predict(beta + s, u) - fitted) / noise for s in (step, -step)]
        return any(size < 0.1 or size > 1000 for size in np.linalg.norm(moves, axis=1))

    norms = np.linalg.norm(problem.linearise(beta, u)[1] / noise[:, None], axis=0)
    if alone := tuple(k for k, step in enumerate(np.diag(1 / norms)) if unruly(step, u)):
        return alone
    # The effects grow along a ridge too, so holding them fixed would hide it.
    jac_beta = problem.linearise(beta)[1] / noise[:, None]
    if not np.isfinite(jac_beta).all():
        return ()
    norms, values, vectors = _directions(jac_beta)
    if not unruly(vectors[:, 0] / norms / np.sqrt(np.abs(values[0])), None):
        return ()
    return tuple(np.flatnonzero(vectors[:, 0] ** 2 > 0.01).tolist())


def _boundaries(cov: Array, information: Array) -> list[Flag]:
    """Flag zero variances and perfect correlations, given the information (q,) on each effect."""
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
