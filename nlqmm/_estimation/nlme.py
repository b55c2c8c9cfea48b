"""The nonlinear mixed model for the mean, by Lindstrom and Bates's alternation.

A penalised least-squares step updates β and the effects. A linear mixed-model step then updates,
by maximum likelihood, Σ/σ² and the power of the fitted value to which the residual SD is
proportional.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from nlqmm._design.problem import Problem
from nlqmm._errors import EstimationError
from nlqmm._estimation.control import Control
from nlqmm._estimation.covariance import structure
from nlqmm._estimation.loss import squared_loss
from nlqmm._estimation.newton import inverse, maximise, possible_gain, solve
from nlqmm._estimation.penalised import minimise
from nlqmm._estimation.pilot import broad_variances, inside_domain
from nlqmm._estimation.records import Estimate, Step
from nlqmm._estimation.working import Conditional, CovarianceSystem, Working, row_variances
from nlqmm._typing import Array

_PATIENCE = 50


@dataclass(frozen=True, eq=False)
class _Profile:
    """The linearised log-likelihood at x = (ξ, power), maximised over β and σ."""

    x: Array
    value: float
    gradient: Array
    variance: float
    precision: Array
    conditional: Conditional
    system: CovarianceSystem


class _Linearised:
    """The linear mixed model about β (p,) and effects u (M, q)."""

    def __init__(self, problem: Problem, beta: Array, u: Array, power: bool) -> None:
        self.problem, self.u, self.power = problem, u, power
        self.form = structure(problem.covariance, problem.q)
        fitted, self.x, self.z = problem.linearise(beta, u[problem.cluster])
        self.residuals = problem.y - fitted
        if power:
            if not fitted.all():
                raise EstimationError(
                    "variance='power' needs fitted values that are not zero, but the curve is "
                    f"zero at {np.sum(fitted == 0)} rows. Drop them, or use variance='constant'."
                )
            # Centring keeps Σ/σ² apart from the power, whatever the response's units.
            logs = np.log(np.abs(fitted))
            self.log_centre = problem.row_weights @ logs / problem.total
            self.logs = logs - self.log_centre
        else:
            self._constant = self._working(np.ones(len(fitted)))

    def _working(self, precision: Array) -> Working:
        score = precision * self.residuals
        return Working.build(self.problem, self.x, self.z, self.u, score, precision)

    def __call__(self, x: Array) -> _Profile | None:
        problem, factor = self.problem, self.form.factor(x[: self.form.size])
        precision = np.exp(-2 * x[-1] * self.logs) if self.power else np.ones(len(problem.y))
        try:
            given = (self._working(precision) if self.power else self._constant).given(factor)
            step = solve(*given.beta_system())
        except np.linalg.LinAlgError:
            return None
        v = given.mean(step)
        moved = (v @ factor.T - self.u)[problem.cluster]
        errors = self.residuals - self.x @ step - np.einsum("nk,nk->n", self.z, moved)
        squares = problem.row_weights @ (precision * errors**2) + problem.weights @ (v * v).sum(1)
        variance = max(squares / problem.total, problem.resolution**2)
        value = problem.weights @ given.log_root
        value -= 0.5 * problem.total * (np.log(2 * np.pi * variance) + 1)
        if not np.isfinite(value):
            return None
        system = given.covariance_system(self.form, step, variance)
        gradient = system.gradient
        if self.power:
            expected = errors**2 / variance + row_variances(problem, self.z, given.effects_cov)
            gradient = np.append(gradient, problem.row_weights @ (self.logs * precision * expected))
        return _Profile(x, float(value), gradient, variance, precision, given, system)

    def curvature(self, point: _Profile) -> Array:
        curvature = point.system.curvature()
        if self.power:
            return block_diag(curvature, 2 * self.problem.row_weights @ self.logs**2)
        return curvature


def fit_nlme(problem: Problem, beta: Array, power: bool, control: Control) -> Estimate:
    """Fit from β (p,), with a constant residual variance or a power of the fitted value."""
    form, q = structure(problem.covariance, problem.q), problem.q
    x = form.fit(np.diag(broad_variances(problem, problem.linearise(beta)[2], 1.0)))
    factor, v = form.factor(x), np.zeros((len(problem.sizes), q))
    x = np.append(x, [0.0] if power else [])
    precision = np.ones(len(problem.y))
    history: list[Step] = []
    tol, stride, last_move, converged = 1e-3 * control.tol, 1.0, None, False
    least, since = np.inf, 0
    for _ in range(control.max_iter):
        fit = minimise(problem, squared_loss(precision), beta, v, factor, tol=1e-3, max_steps=8)
        beta, u = fit.beta, fit.v @ factor.T
        model = _Linearised(problem, beta, u, power)
        if (reached := model(x)) is None:
            raise EstimationError("The mean model's likelihood cannot be computed. Give start=.")
        point = reached
        history.append(Step("alternation", point.value, float(np.sqrt(point.variance))))
        curvature = model.curvature(point)
        remaining = possible_gain(curvature, point.gradient) + fit.promised / point.variance
        least, since = (remaining, 0) if remaining < least else (least, since + 1)
        if since == _PATIENCE:  # rounding, or a cycle, keeps it from coming nearer
            converged = bool(remaining < 10 * control.tol)
            break
        if remaining < tol:
            escape = point.system.escape(0.01) if q else None
            away = None if escape is None else model(x + np.append(escape, [0.0] if power else []))
            if away is None or away.value < point.value + 1e-3:
                converged = True
                break
            move = away.x - x
        else:
            climb = maximise(
                model, point, curvature, tol=max(tol, 0.01 * remaining) / 10, max_steps=6
            )
            move = climb.point.x - x
        # The alternation can swing between two states for ever; shorter moves settle it.
        if last_move is not None:
            swing = move @ curvature @ last_move < -0.5 * last_move @ curvature @ last_move
            stride = max(stride / 2, 0.02) if swing else min(1.2 * stride, 1.0)
        x, last_move = x + stride * move, move
        factor = form.factor(x[: form.size])
        precision = np.exp(-2 * x[-1] * model.logs) if power else precision
        v = point.conditional.working.given(factor).carry(fit.v, u)
        v = inside_domain(problem, beta, v, factor)

    given = point.conditional
    scale = float(np.sqrt(point.variance))
    spare = problem.total / max(problem.total - problem.p, 1)  # as R's summary of an ML fit
    estimate = Estimate(
        beta=beta,
        cov=point.variance * given.factor @ given.factor.T,
        scale=scale,
        effects=u,
        effects_sd=scale * np.sqrt(np.einsum("mkk->mk", given.effects_cov)),
        loglik=point.value,
        n_params=problem.p + len(x) + 1,
        converged=converged,
        message="The alternation " + ("settled." if converged else "did not settle."),
        history=tuple(history),
        cov_beta=point.variance * spare * inverse(given.beta_system()[0]),
    )
    if power:
        exponent = float(point.x[-1])
        scale *= float(np.exp(-exponent * model.log_centre))
        return replace(estimate, scale=scale, power=exponent)
    return estimate
