"""The paper's Appendix algorithm: a Laplace approximation about frozen modes, with falling ω."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.covariance import cholesky
from nlqmm._core.effects import LAWS
from nlqmm._core.errors.loss import check, smoothed_check, smoothed_loss
from nlqmm._core.findings import Collapsed, Fallback, Finding
from nlqmm._core.problem import Problem
from nlqmm._core.progress import Settling, report
from nlqmm._core.records import Estimate, Settings, Start, Step
from nlqmm._errors import EstimationError, SpecificationError
from nlqmm._estimation.diagnosis.ties import held_rows, tie_findings
from nlqmm._estimation.estimators.nlme import fit_nlme
from nlqmm._estimation.estimators.nlrq import NLRQ, fit_nlrq, minimise_smoothed
from nlqmm._estimation.estimators.nls import fit_nls
from nlqmm._estimation.estimators.record import Estimator
from nlqmm._estimation.numerics.attempts import attempt
from nlqmm._estimation.numerics.penalised import Descent, broad_variances, minimise
from nlqmm._estimation.numerics.working import Conditional, Working
from nlqmm._typing import Array

# Modes whose variance is below this share of the mean model's have collapsed.
_COLLAPSE = 0.01


@dataclass(frozen=True, eq=False)
class _Origin:
    """Step 1: β₀, the relative covariance Σ₀, σ₀, and the mean model's variances if known."""

    beta: Array
    relative: Array
    scale: float
    variances: Array | None
    findings: tuple[Finding, ...]


@dataclass(frozen=True, eq=False)
class _Frozen:
    """Eq. 13 with σ, the modes and the log-determinants of their Hessians held fixed."""

    problem: Problem
    tau: float
    scale: float
    modes: Array
    moments: Array
    log_hessians: float

    def loglik(self, loss: float, xi: Array) -> float:
        """Return eq. 13, given Σκ_ω and the ξ of Σ = σΨ."""
        problem, clusters = self.problem, self.problem.weights.sum()
        factor = problem.form.factor(xi)
        whitened = np.linalg.solve(factor, cholesky(self.moments))
        log_psi = 2 * np.linalg.slogdet(factor)[1] - problem.q * np.log(self.scale)
        return float(
            problem.total * np.log(self.tau * (1 - self.tau) / self.scale)
            - loss / self.scale
            - 0.5 * (clusters * (log_psi + np.sum(whitened**2)) + self.log_hessians)
        )


class _Iterate(NamedTuple):
    """The β (p,) and ξ that maximise eq. 13 at one ω, and its value there."""

    beta: Array
    xi: Array
    loglik: float


class _Path(NamedTuple):
    """The ``last`` iterate of step 3, the record of them all, and whether they settled."""

    last: _Iterate
    history: tuple[Step, ...]
    converged: bool


# One iteration, from β, ξ, ω and the ω before it. It gives None if the optimiser fails.
_Update = Callable[[Array, Array, float, float | None], _Iterate | None]


def fit_laplace(problem: Problem, settings: Settings, start: Start, beta: Array) -> Estimate:
    """Run the algorithm. ``beta`` (p,) starts the fits that supply its starting values.

    It maximises N log(τ(1 − τ)/σ) − ½ Σ_i (log|ΨH_i| + h_i/σ), where h_i is twice a cluster's
    smoothed loss plus uᵀΨ⁻¹u at its mode, and H_i is half its Hessian. This is eq. 13 of Geraci,
    "Nonlinear quantile mixed models".
    """
    tau, control = settings.level, settings.control
    origin = _starting_values(problem, beta, start, tau, control)
    fitted, _, jac_u = problem.linearise(origin.beta)
    largest = np.abs(problem.y - fitted)[problem.counted_rows].max()
    omega = max(control.omega0 or largest / (2 * min(tau, 1 - tau)), problem.resolution)
    # Eq. 13 needs Ψ⁻¹, so a variance that the mean model put at zero becomes merely tiny.
    relative = origin.relative + np.diag(broad_variances(problem, jac_u, 1e-5))
    origin = replace(origin, relative=relative)
    frozen = _freeze(problem, origin, tau, omega)

    routes = ("bfgs", "nelder-mead") if control.optimizer == "bfgs" else (control.optimizer,)
    for route in routes:
        update = _separable(frozen) if route == "separable" else _joint(frozen, route, origin.beta)
        if path := _follow(frozen, update, origin.beta, problem.form.fit(relative), omega, control):
            return _estimate(problem, origin, tau, path)
        fallback = Fallback("BFGS failed, so Nelder-Mead started again.")
        origin = replace(origin, findings=(*origin.findings, fallback))
    raise EstimationError("The optimiser failed. Use Control(optimizer='separable').")


def _freeze(problem: Problem, origin: _Origin, tau: float, omega: float) -> _Frozen:
    """Step 2: find the modes at the starting values and the first ω, and hold them."""
    factor, clusters = cholesky(origin.relative / origin.scale), problem.weights.sum()
    found = _modes(problem, origin.beta, factor, tau, [omega])
    modes = found.v @ factor.T
    weight = smoothed_loss(tau, omega, flat_share=0.0)(found.residuals)[2]
    log_root = problem.weights @ _given(problem, origin.beta, modes, weight, factor).log_root
    moments = modes.T @ (problem.weights[:, None] * modes) / clusters
    moments += np.diag(1e-10 * moments.diagonal() + 1e-40 * origin.relative.diagonal())
    log_hessians = -2 * (log_root + clusters * np.log(factor.diagonal()).sum())
    return _Frozen(problem, tau, origin.scale, modes, moments, log_hessians)


def _estimate(problem: Problem, origin: _Origin, tau: float, path: _Path) -> Estimate:
    """Step 4: find the modes and σ anew, at the path's end."""
    beta, factor = path.last.beta, problem.form.factor(path.last.xi)
    # The modes follow ω down, as they are hard to find at a small ω from afar.
    first, last = path.history[0].omega, path.history[-1].omega
    omegas = np.geomspace(first, last, 1 + int(np.ceil(np.log(first / last) / np.log(8))))
    found = _modes(problem, beta, factor / np.sqrt(origin.scale), tau, omegas)
    effects = found.v @ factor.T / np.sqrt(origin.scale)
    scale = max(found.value / problem.total, problem.resolution)
    # At a small ω the Hessian only counts the rows that the curve touches, so the effects' SDs
    # come from the curvature that the model expects.
    weight = np.full(len(problem.y), tau * (1 - tau) / scale**2)
    spread = _given(problem, beta, effects, weight, factor).effects_cov
    cov, findings = factor @ factor.T, origin.findings
    if origin.variances is not None:
        lost = np.flatnonzero(cov.diagonal() < _COLLAPSE * origin.variances)
        findings += (Collapsed(tuple(lost.tolist())),) if len(lost) else ()
    outcome = "stopped changing" if path.converged else "was still changing"
    return Estimate(
        beta=beta,
        cov=cov,
        scale=scale,
        effects=effects,
        effects_sd=np.sqrt(np.einsum("mkk->mk", spread)),
        loglik=path.last.loglik,
        n_params=problem.p + problem.form.size + 1,
        converged=path.converged,
        message=f"The log-likelihood {outcome} as ω fell.",
        history=path.history,
        findings=findings,
    )


def _converged(fit: Callable[[], Estimate]) -> Estimate | None:
    estimate = attempt(fit)
    return estimate if isinstance(estimate, Estimate) and estimate.converged else None


def _starting_values(
    problem: Problem, beta: Array, start: Start, tau: float, control: Control
) -> _Origin:
    """Step 1, with the paper's chain of fallbacks."""
    pooled, inner = problem.pooled(), Control(tol=1e-2, max_iter=100)  # they are only starts
    findings: tuple[Finding, ...] = ()
    quantile = _converged(lambda: fit_nlrq(pooled, beta, tau, inner))

    mean, variances = None, None
    if start.cov is not None and start.scale and start.source is not None:
        # An earlier mean model gives Σ/σ²; an earlier quantile fit gives its own Σ.
        is_mean = start.source.tau is None
        relative, variances = start.cov / (start.scale**2 if is_mean else 1), start.cov.diagonal()
    elif mean := _converged(lambda: fit_nlme(problem, beta, False, inner)):
        relative, variances = mean.cov / mean.scale**2, mean.cov.diagonal()
    else:
        relative = np.eye(problem.q)
        findings += (Fallback("nlme failed, so Σ started from the identity matrix."),)

    given = np.isfinite(start.beta).all()
    if given and len(start.beta) == problem.p:  # it has more if a bound holds some
        beta = start.beta
    elif quantile and not given:
        beta = quantile.beta
    elif not given:
        beta = mean.beta if mean else fit_nls(pooled, beta, inner).beta
        source = "nlme" if mean else "least squares"
        findings += (Fallback(f"nlrq failed, so β started from {source}."),)
    loss = check(problem.y - problem.predict(quantile.beta if quantile else beta), tau)
    scale = max(float(problem.row_weights @ loss) / problem.total, problem.resolution)
    return _Origin(beta, relative, scale, variances, findings)


def _modes(
    problem: Problem, beta: Array, factor: Array, tau: float, omegas: Array | list[float]
) -> Descent:
    """Solve eq. 12 at each ω in turn, for Ψ = LLᵀ. The objective is Σh/2."""
    v = np.zeros((len(problem.sizes), problem.q))
    for omega in omegas:
        tol = 1e-9 if len(omegas) == 1 else 1e-4 if omega == omegas[-1] else 1e-2
        loss = smoothed_loss(tau, omega)
        fit = minimise(problem, loss, beta, v, factor, tol=tol, max_steps=50, fix_beta=True)
        v = fit.v
    return fit


def _given(problem: Problem, beta: Array, u: Array, weight: Array, factor: Array) -> Conditional:
    """Return the inverses of JᵀWJ + (LLᵀ)⁻¹ at effects u (M, q), for row weights W (N,)."""
    _, jac_beta, jac_u = problem.linearise(beta, u[problem.cluster])
    return Working.build(problem, jac_beta[:, :0], jac_u, u, np.zeros_like(weight), weight).given(
        factor
    )


def _follow(
    frozen: _Frozen, update: _Update, beta: Array, xi: Array, omega: float, control: Control
) -> _Path | None:
    """Step 3: maximise eq. 13 and shrink ω, until the log-likelihood stops changing."""
    history: list[Step] = []
    settling = Settling(control.tol)
    for _ in range(control.max_iter):
        outcome = update(beta, xi, omega, history[-1].omega if history else None)
        if outcome is None:
            return None
        beta, xi, loglik = outcome
        change = abs(loglik - history[-1].loglik) if history else np.inf
        report("smoothing", settling.done(change / (abs(loglik) or 1.0)))
        history.append(Step("smoothing", loglik, frozen.scale, float(omega)))
        if change < control.tol * abs(loglik):
            return _Path(outcome, tuple(history), converged=True)
        omega *= control.gamma
    return _Path(_Iterate(beta, xi, loglik), tuple(history), converged=False)


def _separable(frozen: _Frozen) -> _Update:
    """With the modes fixed, β minimises Σκ_ω, and Σ fits the modes' second moments."""
    problem = frozen.problem
    best = problem.form.fit(frozen.moments)
    u = frozen.modes[problem.cluster]

    def update(beta: Array, xi: Array, omega: float, previous: float | None) -> _Iterate:
        fit = minimise_smoothed(problem, beta, frozen.tau, omega, tol=1e-7, u=u, previous=previous)
        return _Iterate(fit.beta, best, frozen.loglik(fit.value, best))

    return update


def _joint(frozen: _Frozen, route: str, origin: Array) -> _Update:
    """The paper's route: a general optimiser on β and ξ together."""
    from scipy.optimize import minimize

    problem = frozen.problem
    form = problem.form
    u = frozen.modes[problem.cluster]
    jac_beta = problem.linearise(origin, u)[1]
    # General optimisers need coordinates in which a unit is about one standard error.
    to_beta = (
        frozen.scale * np.linalg.inv(cholesky((jac_beta.T * problem.row_weights) @ jac_beta)).T
    )
    sds = np.sqrt(frozen.moments.diagonal() / problem.weights.sum())
    to_xi = np.abs(form.basis).sum(axis=2) @ sds / np.abs(form.basis).sum(axis=(1, 2))

    def update(beta: Array, xi: Array, omega: float, previous: float | None) -> _Iterate | None:
        def unpack(theta: Array) -> tuple[Array, Array]:
            return beta + to_beta @ theta[: problem.p], xi + to_xi * theta[problem.p :]

        def negative(theta: Array) -> float:
            new_beta, new_xi = unpack(theta)
            r = problem.y - problem.predict(new_beta, u)
            loss = problem.row_weights @ smoothed_check(r, frozen.tau, omega)[0]
            try:
                value = -frozen.loglik(float(loss), new_xi)
            except np.linalg.LinAlgError:
                return np.inf
            return value if np.isfinite(value) else np.inf

        zero = np.zeros(problem.p + form.size)
        if route == "bfgs":
            found = minimize(negative, zero, method="BFGS", jac="3-point", options={"gtol": 1e-4})
            failed = not np.abs(found.jac).max() < 0.1
        else:
            simplex = np.vstack([zero, np.eye(len(zero))])
            options = {"initial_simplex": simplex, "adaptive": True, "maxfev": 2000 * len(zero)}
            found = minimize(negative, zero, method="Nelder-Mead", options=options)
            failed = not np.isfinite(found.fun)
        return None if failed else _Iterate(*unpack(found.x), -float(found.fun))

    return update


def _require(problem: Problem, control: Control) -> None:
    asked = {
        "nested groups": problem.nesting is not None,
        "effects other than normal": problem.effects_law is not LAWS["normal"],
        "model of several responses": problem.responses is not None,
    }
    if wanted := next((feature for feature, is_asked in asked.items() if is_asked), None):
        raise SpecificationError(
            f"method='laplace' is the paper's algorithm, which has no {wanted}. Use the default "
            "method, or method='calibrated'."
        )


LAPLACE = Estimator(
    name="laplace",
    function="fit",
    fit=fit_laplace,
    title="Quantile Mixed Model",
    algorithm="the algorithm of Geraci's paper, with smoothing",
    meaning=(
        "a quantile curve that at tail levels lies near the population's, and depends on the "
        "start and on the response's units"
    ),
    caption="Laplace algorithm's quantile curve{s} (u = 0): in the tails, near the population's",
    pooled=NLRQ,
    likelihood=None,
    interpolates=True,
    follows_start=True,
    doubts=lambda problem, found, _: tie_findings(problem, held_rows(problem, found, found.scale)),
    require=_require,
)
