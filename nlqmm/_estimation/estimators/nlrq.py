"""Nonlinear quantile regression, by Gauss-Newton steps on an ever less smoothed check loss."""

from dataclasses import dataclass, replace

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.errors.joint_errors import laplace_errors, named_parameters
from nlqmm._core.errors.loss import check, laplace_loglik, smoothed_check, smoothed_loss
from nlqmm._core.problem import Problem
from nlqmm._core.progress import Settling, report
from nlqmm._core.records import Estimate, Settings, Start, Step, pooled_estimate
from nlqmm._estimation.diagnosis.ties import onto_ties
from nlqmm._estimation.estimators.record import Estimator
from nlqmm._estimation.estimators.vertices import lower_vertex
from nlqmm._estimation.numerics.newton import newton_step
from nlqmm._typing import Array

_SHRINK = 0.15


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A minimum of Σκ_ω: β (p,), the residuals (N,), the sum, and whether the steps settled."""

    beta: Array
    residuals: Array
    value: float
    settled: bool


def minimise_smoothed(
    problem: Problem,
    beta: Array,
    tau: float,
    omega: float,
    *,
    tol: float,
    u: Array | None = None,
    previous: float | None = None,
    max_steps: int = 100,
    units: Array | float = 1.0,
) -> Smoothed:
    """Minimise Σκ_ω over β, with each row's effects u (N, q) held fixed.

    It stops when a step gains less than ``tol`` times the sum. ``previous`` is the ω for which β
    is the minimum: while the same rows stay in the curved zone, the minimum is linear in ω, so
    the first step assumes that they do. Each residual is measured in its ``units`` (N,).
    """
    weights, damping = problem.row_weights, 0.0
    for _ in range(max_steps):
        fitted, jac_beta, _ = problem.linearise(beta, u)
        r, jac_beta = (problem.y - fitted) / units, (jac_beta.T / units).T
        values = smoothed_check(r, tau, omega)[0]
        value, bulk = float(weights @ values), float(weights @ _tamed(problem, values))
        zone = previous or omega
        _, target, weight = smoothed_loss(tau, zone, min(0.01 + damping, 1))(r)
        if previous:
            target = np.where(weight == 1 / zone, r / omega, target)
            weight = np.where(weight == 1 / zone, 1 / omega, weight)
        curvature = (jac_beta.T * (weights * weight)) @ jac_beta
        if damping:
            pooled = np.einsum("n,np,np->p", weights, jac_beta, jac_beta) * tau * (1 - tau)
            curvature.flat[:: problem.p + 1] += 1e-3 * damping * pooled * problem.total / bulk
        direction = newton_step(curvature, (weights * target) @ jac_beta)
        move = jac_beta @ direction
        length = _line_minimum(r, move, weights, tau, omega)
        full = True
        for _ in range(12):
            new_r = (problem.y - problem.predict(beta + length * direction, u)) / units
            new_value = float(weights @ smoothed_check(new_r, tau, omega)[0])
            # A step that the linearisation no longer describes can land on a distant plateau.
            remainder = r - new_r - length * move
            linear = weights @ remainder**2 <= 0.25 * length**2 * (weights @ move**2)
            if new_value <= value and (linear or np.abs(remainder).max() <= problem.resolution):
                beta, r = beta + length * direction, new_r
                break
            length, full = 0.3 * length, False
        else:
            new_value = value
        slow = value - new_value <= tol * bulk + problem.resolution
        if slow and not previous and (full or damping > 1e3):
            return Smoothed(beta, r, new_value, True)
        damping = damping / 4 if full else max(8 * damping, 0.01)
        previous = None
    return Smoothed(beta, r, new_value, False)


def _tamed(problem: Problem, losses: Array) -> Array:
    """Cap the rows' losses (N,), so that a wild outlier sets no tolerance or smoothing."""
    counted = losses[problem.counted_rows]
    rank = 3 * len(counted) // 4
    cap = 100 * np.partition(counted, rank)[rank]
    return np.minimum(losses, cap) if cap > 0 else losses


def _line_minimum(r: Array, move: Array, weights: Array, tau: float, omega: float) -> float:
    """Return the t ≥ 0 that minimises Σκ_ω(r − t·move), whose slope is piecewise linear."""
    weighted = weights * move

    def slope(t: float) -> float:
        return -float(weighted @ np.minimum(np.maximum((r - t * move) / omega, tau - 1), tau))

    low, high, at_low = 0.0, 1.0, slope(0.0)
    if not at_low < 0:
        return 0.0
    enough = -0.01 * at_low
    while (at_high := slope(high)) < -enough and high < 1e6:
        low, high, at_low = high, 4 * high, at_high
    t, at_t = high, at_high
    for attempt in range(40):
        if abs(at_t) <= enough or not at_high > 0:
            break
        share = 0.5 if attempt % 2 else at_low / (at_low - at_high)
        t = low + share * (high - low)
        if (at_t := slope(t)) < 0:
            low, at_low = t, at_t
        else:
            high, at_high = t, at_t
    return t


def fit_nlrq(
    problem: Problem, beta: Array, tau: float, control: Control, first: float = 1.0
) -> Estimate:
    """Minimise Σ ρ_τ(y − f(Fβ)) in a problem with no random effects, from β (p,).

    The estimator is that of Koenker and Park (1996, Journal of Econometrics 71, 265–283). The
    smoothing is eq. 8 of Geraci's paper, and begins at ``first`` times the mean loss. Several
    responses each have their own σ, by which their losses are divided.
    """
    totals = np.bincount(problem.response_numbers, problem.row_weights, problem.n_responses)
    scales = _scales(problem, problem.y - problem.predict(beta), tau)
    units = _units(problem, scales)
    bulk = _bulk(problem, (problem.y - problem.predict(beta)) / units, tau)
    # κ_ω pulls the curve toward the mean, so a larger ω would throw away a good start.
    omega, previous, converged = first * bulk, None, False
    history, settling = [], Settling(1e-4 * control.tol)
    for _ in range(control.max_iter):
        # Far from the end, a rough minimum is enough.
        tol = 1e-5 * max(omega / bulk * tau * (1 - tau), control.tol)
        fit = minimise_smoothed(problem, beta, tau, omega, tol=tol, previous=previous, units=units)
        beta, before, scales = fit.beta, scales, _scales(problem, fit.residuals * units, tau)
        bulk, units = _bulk(problem, fit.residuals, tau), _units(problem, scales)
        loglik = sum(laplace_loglik(n, tau, scale) for n, scale in zip(totals, scales, strict=True))
        history.append(Step("smoothing", float(loglik), float(scales[0]), omega))
        small = 1e-4 * control.tol * bulk + problem.resolution
        change = np.abs(before - scales) * (scales.max() / scales)
        report("smoothing", settling.done(change.max() / bulk))
        if previous and change.max() < small and omega < 1e-3 * bulk:
            converged = fit.settled
            break
        previous, omega = omega, _SHRINK * omega
    estimate = pooled_estimate(problem, beta, history, converged, "check loss")
    extra = named_parameters(problem, laplace_errors(problem, tau, scales))
    return replace(estimate, extra=extra, n_params=problem.p + problem.n_responses)


def _scales(problem: Problem, residuals: Array, tau: float) -> Array:
    """Return each response's σ (R,), which is its mean check loss."""
    return np.maximum(problem.mean_by_response(check(residuals, tau)), problem.resolution)


def _units(problem: Problem, scales: Array) -> Array | float:
    """Return what puts each row's residual on the scale of the widest response."""
    return 1.0 if problem.responses is None else (scales / scales.max())[problem.response_numbers]


def _bulk(problem: Problem, residuals: Array, tau: float) -> float:
    """Return the mean check loss with outliers capped."""
    losses = _tamed(problem, check(residuals, tau))
    return max(float(losses @ problem.row_weights) / problem.total, problem.resolution)


def _onto_ties(problem: Problem, estimate: Estimate) -> Estimate:
    return onto_ties(problem, estimate, 2e-4 * estimate.scales(problem)[problem.response_numbers])


def _fit(problem: Problem, settings: Settings, start: Start, beta: Array) -> Estimate:
    return _onto_ties(problem, fit_nlrq(problem, beta, settings.level, settings.control))


def _lower_nearby(problem: Problem, settings: Settings, estimate: Estimate) -> Estimate | None:
    """Move on to a neighbouring minimum, if there is a lower one."""
    if problem.curve.traits.is_linear:
        return None
    units = _units(problem, estimate.scales(problem))
    if (beta := lower_vertex(problem, estimate.beta, settings.level, units)) is None:
        return None
    moved = fit_nlrq(problem, beta, settings.level, settings.control, first=1e-3)
    return replace(_onto_ties(problem, moved), history=estimate.history + moved.history)


NLRQ = Estimator(
    name="nlrq",
    function="nlrq",
    fit=_fit,
    title="Quantile Regression",
    algorithm="quantile regression, with no random effects",
    meaning="the centile curve of the whole population",
    caption="Centile curve{s} of the population",
    interpolates=True,
    polish=_lower_nearby,
)
