"""The nonlinear mixed model for the mean, by Lindstrom and Bates's alternation.

A penalised least-squares step updates β and the effects. A linear mixed-model step then updates,
by maximum likelihood, Σ/σ² and the power of the fitted value to which the residual SD is
proportional.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from nlqmm._core.control import Control
from nlqmm._core.loss import squared_loss
from nlqmm._core.problem import Problem, Rows
from nlqmm._core.progress import report
from nlqmm._core.records import Estimate, Settings, Start, Step
from nlqmm._errors import EstimationError
from nlqmm._estimation.estimators.nls import NLS
from nlqmm._estimation.estimators.record import Estimator
from nlqmm._estimation.numerics.newton import inverse, maximise, newton_step, possible_gain
from nlqmm._estimation.numerics.penalised import broad_variances, descend, inside_domain, minimise
from nlqmm._estimation.numerics.two_levels import build_working
from nlqmm._estimation.numerics.working import Conditional, CovarianceSystem, Working, row_variances
from nlqmm._typing import Array, Indices

_PATIENCE = 50


@dataclass(frozen=True, eq=False)
class _Profile:
    """The linearised log-likelihood at θ = (ξ, power), maximised over β and σ."""

    theta: Array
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
        self.form = problem.form
        fitted, self.jac_beta, self.jac_u = problem.linearise(beta, u[problem.cluster])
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
        return build_working(self.problem, self.jac_beta, self.jac_u, self.u, score, precision)

    def __call__(self, theta: Array) -> _Profile | None:
        problem, factor = self.problem, self.form.factor(theta[: self.form.size])
        precision = np.exp(-2 * theta[-1] * self.logs) if self.power else np.ones(len(problem.y))
        given = (self._working(precision) if self.power else self._constant).given(factor)
        step = newton_step(*given.beta_system())
        v = given.mean(step)
        moved = (v @ factor.T - self.u)[problem.cluster]
        errors = self.residuals - self.jac_beta @ step - np.einsum("nk,nk->n", self.jac_u, moved)
        squares = problem.row_weights @ (
            precision * errors**2
        ) + problem.weights @ problem.squared_length(v)
        variance = max(squares / problem.total, problem.resolution**2)
        value = problem.weights @ given.log_root
        value -= 0.5 * problem.total * (np.log(2 * np.pi * variance) + 1)
        if not np.isfinite(value):
            return None
        system = given.covariance_system(self.form, step, variance)
        gradient = system.gradient
        if self.power:
            expected = errors**2 / variance + row_variances(problem, self.jac_u, given.effects_cov)
            gradient = np.append(gradient, problem.row_weights @ (self.logs * precision * expected))
        return _Profile(theta, float(value), gradient, variance, precision, given, system)

    def curvature(self, point: _Profile) -> Array:
        curvature = point.system.curvature()
        if self.power:
            return block_diag(curvature, 2 * self.problem.row_weights @ self.logs**2)
        return curvature


def fit_nlme(problem: Problem, beta: Array, power: bool, control: Control) -> Estimate:
    """Fit from β (p,), with a constant residual variance or a power of the fitted value.

    It maximises the likelihood of y ≈ f + X(β − β̂) + Z(u − û) + e, linearised about the modes û,
    with e ~ N(0, σ²|f|^2δ) (Lindstrom and Bates 1990, Biometrics 46, 673–687).
    """
    form, q = problem.form, problem.q
    theta = form.fit(np.diag(broad_variances(problem, problem.linearise(beta)[2], 1.0)))
    factor, v = form.factor(theta), np.zeros((len(problem.sizes), q))
    theta = np.append(theta, [0.0] if power else [])
    precision = np.ones(len(problem.y))
    history: list[Step] = []
    tol, stride, last_move, converged = 1e-3 * control.tol, 1.0, None, False
    least, since = np.inf, 0
    for _ in range(control.max_iter):
        fit = minimise(problem, squared_loss(precision), beta, v, factor, tol=1e-3, max_steps=8)
        beta, u = fit.beta, fit.v @ factor.T
        model = _Linearised(problem, beta, u, power)
        if (reached := model(theta)) is None:
            raise EstimationError("The mean model's likelihood cannot be computed. Give start=.")
        point = reached
        report("alternation")
        history.append(Step("alternation", point.value, float(np.sqrt(point.variance))))
        curvature = model.curvature(point)
        remaining = possible_gain(curvature, point.gradient) + fit.promised / point.variance
        least, since = (remaining, 0) if remaining < least else (least, since + 1)
        if since == _PATIENCE:  # rounding, or a cycle, keeps it from coming nearer
            converged = bool(remaining < 10 * control.tol)
            break
        if remaining < tol:
            escape = point.system.escape(0.01) if q else None
            away = (
                None if escape is None else model(theta + np.append(escape, [0.0] if power else []))
            )
            if away is None or away.value < point.value + 1e-3:
                converged = True
                break
            move = away.theta - theta
        else:
            climb = maximise(
                model, point, curvature, tol=max(tol, 0.01 * remaining) / 10, max_steps=6
            )
            move = climb.point.theta - theta
        # The alternation can swing between two states for ever; shorter moves settle it.
        if last_move is not None:
            swing = move @ curvature @ last_move < -0.5 * last_move @ curvature @ last_move
            stride = max(stride / 2, 0.02) if swing else min(1.2 * stride, 1.0)
        theta, last_move = theta + stride * move, move
        factor = form.factor(theta[: form.size])
        precision = np.exp(-2 * theta[-1] * model.logs) if power else precision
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
        n_params=problem.p + len(theta) + 1,
        converged=converged,
        message="The alternation " + ("settled." if converged else "did not settle."),
        history=tuple(history),
        cov_beta=point.variance * spare * inverse(given.beta_system()[0]),
    )
    if power:
        exponent = float(point.theta[-1])
        scale *= float(np.exp(-exponent * model.log_centre))
        return replace(estimate, scale=scale, extra={"power": exponent})
    return estimate


def _residual_sd(estimate: Estimate, fitted: Array) -> Array:
    size = np.maximum(np.abs(fitted), 1e-6 * np.abs(fitted).max(initial=0))
    return estimate.scale * size ** estimate.extra.get("power", 0)


def _modes(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """Return the modes (M, q) of any clusters' effects, and their covariances (M, q, q)."""
    factor = problem.form.root(estimate.cov)
    v = np.zeros((len(problem.sizes), problem.q))
    for _ in range(100):
        fitted = problem.predict(estimate.beta, (v @ factor.T)[problem.cluster])
        loss = squared_loss(_residual_sd(estimate, fitted) ** -2)
        step = descend(problem, loss, estimate.beta, v, factor, fix_beta=True)
        v = step.v
        if step.gained < 1e-10:
            break
    return v @ factor.T, step.conditional.effects_cov


def normal_limits(
    problem: Problem, estimate: Estimate, rows: Rows, clusters: Indices, taus: Sequence[float]
) -> Array:
    """Return the normal quantiles (n, levels) of new rows, with the curve linearised in u.

    ``clusters`` (n,) are the rows' clusters in the fitted problem, or −1 for unknown ones.
    """
    u = np.vstack([estimate.effects, np.zeros(problem.q)])[clusters]
    cov = np.tile(estimate.cov, (len(clusters), 1, 1))
    if (known := clusters >= 0).any():
        cov[known] = _modes(problem, estimate)[1][clusters[known]]
    fitted, _, jac_u = rows.linearise(estimate.beta, u)
    variance = _residual_sd(estimate, fitted) ** 2 + np.einsum("na,nab,nb->n", jac_u, cov, jac_u)
    return fitted[:, None] + np.sqrt(variance)[:, None] * ndtri(taus)


def _fit(problem: Problem, settings: Settings, start: Start, beta: Array) -> Estimate:
    power = settings.variance == "power"
    if problem.q or power:
        return fit_nlme(problem, beta, power, settings.control)
    return NLS.fit(problem, settings, start, beta)


NLME = Estimator(
    name="nlme",
    function="nlme",
    fit=_fit,
    title="Mixed Model",
    algorithm="Lindstrom-Bates maximum likelihood",
    meaning="the mean curve of a typical cluster (u = 0)",
    caption="Mean curve of a typical cluster (u = 0)",
    quantile=False,
    effects_of=lambda problem, fit: _modes(problem, fit.estimate)[0],
    pooled=replace(NLS, fit=_fit),
    likelihood="density",
)
