"""Lindstrom and Bates's alternation (1990, Biometrics 46, 673–687).

A penalised least-squares step updates β and the effects. A linear mixed-model step then updates,
by maximum likelihood, Σ/σ², the variance function and the errors' serial correlation. The answer
is a fixed point of the two, and the log-likelihood is that of the linear model there.
"""

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.errors.loss import squared_loss
from nlqmm._core.problem import Problem
from nlqmm._core.progress import Settling, report
from nlqmm._core.records import Estimate, Step
from nlqmm._errors import EstimationError
from nlqmm._estimation.estimators.nlme_algorithm.errors import NormalErrors, Whitening
from nlqmm._estimation.estimators.nlme_algorithm.feedback import Feedback
from nlqmm._estimation.estimators.nlme_algorithm.linearised import LinearisedModel, Profile
from nlqmm._estimation.numerics.attempts import attempt
from nlqmm._estimation.numerics.newton import inverse, maximise
from nlqmm._estimation.numerics.penalised import (
    EXACT,
    Descent,
    broad_variances,
    inside_domain,
    minimise,
)
from nlqmm._typing import Array

_AIM = 1e-4  # the log-likelihood that may be left to gain, over the control's tolerance
_QUICK = 10  # rounds within which a nearly linear model settles
_PATIENCE = 50  # rounds with no progress, after which it gives up
_FINAL_PATIENCE = 8  # the same once it is near enough
_KINK_TOLERANCE = 20.0  # how many times further off it may stop if the curve has kinks


def fit_nlme(problem: Problem, beta: Array, power: bool, control: Control) -> Estimate:
    """Fit from β (p,). With ``power``, the residual SD is a power of the fitted value.

    Which fixed point is reached can depend on the first Σ, as that leads each cluster to one of its
    modes. It is first learnt from the population's curve. If the model then proves far from linear,
    a second run starts from small independent effects, and the higher likelihood wins.
    """
    errors = NormalErrors.of(problem, power=power)
    if not problem.q:
        return _run(errors, beta, control, False)
    first = attempt(_run, errors, beta, control, True)
    if isinstance(first, Estimate) and _was_easy(problem, first):
        return first
    second = attempt(_run, errors, beta, control, False)
    found = [each for each in (first, second) if isinstance(each, Estimate)]
    if not found:
        assert isinstance(first, Exception)
        raise first
    # Being settled is worth a unit, and rounding is not enough to displace the first.
    return max(found, key=lambda each: each.loglik + each.converged + 1e-3 * (each is first))


def _was_easy(problem: Problem, estimate: Estimate) -> bool:
    quick = estimate.converged and len(estimate.history) <= _QUICK
    return quick and not problem.curve.traits.has_kinks


def _run(errors: NormalErrors, beta: Array, control: Control, variances_first: bool) -> Estimate:
    run = Alternation(errors, beta)
    if variances_first:
        run.learn_variances()
    return run.estimate(run.settle(control))


class Alternation:
    """One run of the alternation.

    Attributes
    ----------
    beta, v, theta : (p,), (M, q) and (t,) arrays
        Where it stands. The effects are u = Lv, where LLᵀ = Σ/σ².
    model : LinearisedModel
        The latest linearisation.
    point : Profile
        Its likelihood at θ.
    history : list of Step
    """

    model: LinearisedModel
    point: Profile

    def __init__(self, errors: NormalErrors, beta: Array) -> None:
        problem = errors.problem
        self.problem, self.errors = problem, errors
        self.beta, self.v = beta, np.zeros((len(problem.sizes), problem.q))
        fitted, _, jac_u = problem.linearise(beta)
        eta = errors.start(fitted)
        self._whiten: Whitening | None = None
        if problem.responses:  # the first step must not favour the one with the largest unit
            errors.require_scatter(fitted, jac_u)
            self._whiten = errors.whitening(eta, fitted)
            jac_u = jac_u * self._whiten.factor
        self.theta = np.append(problem.form.fit(np.diag(broad_variances(problem, jac_u, 1.0))), eta)
        self.history: list[Step] = []
        self._loss = squared_loss(np.ones(len(problem.y)))
        self._feedback = Feedback(len(self.theta))

    @property
    def factor(self) -> Array:
        """L, (q, q)."""
        form = self.problem.form
        return form.factor(self.theta[: form.size])

    def learn_variances(self) -> None:
        """Move θ to the maximum of the model that is linearised about the population's curve."""
        self._linearise(fix_beta=False)
        climb = maximise(
            self.model.profile, self.point, self.point.curvature, tol=0.1, max_steps=12
        )
        self._go_to(climb.point.theta)

    def settle(self, control: Control) -> bool:
        """Alternate until neither step can gain, and tell whether that was reached.

        It aims far below ``control.tol``. Rounding or a kink can keep it from there, and it has
        then still converged if it is near enough.
        """
        near_enough = 10 * control.tol
        if self.problem.curve.traits.has_kinks:
            near_enough *= _KINK_TOLERANCE
        least, since, remaining = np.inf, 0, np.inf
        settling = Settling(_AIM * control.tol)
        for _ in range(control.max_iter):
            weighted = self.errors.are_plain or self._whiten is not None
            descent = self._least_squares_step(remaining)
            self._linearise(fix_beta=True)
            point = self.point
            self._feedback.learn(point)
            self.history.append(Step("alternation", point.value, float(np.sqrt(point.variance))))

            blocked = self._blocked_by_kinks(descent)
            aim = np.clip(1e-3 * blocked, _AIM * control.tol, control.tol)
            fall = descent.promised / point.variance - blocked
            remaining = self._feedback.possible_gain(point) + fall
            report("alternation", settling.done(remaining))
            near = remaining < near_enough
            if remaining < (0.5 if near else 0.9) * least:
                least, since = remaining, 0
            else:
                since += 1
            if since >= (_FINAL_PATIENCE if near else _PATIENCE):
                return bool(near)

            if remaining > aim or not weighted:
                tol = max(aim, 0.01 * remaining) / 10
                self._go_to(self._feedback.step(self.model, point, tol=tol, max_steps=6))
            elif (escaped := self._off_a_saddle()) is not None:
                self._go_to(escaped.theta)
            else:
                return True
        return False

    def _blocked_by_kinks(self, descent: Descent) -> float:
        """Return the log-likelihood that a step promised in vain, as some modes lie on kinks.

        The log-likelihood jumps by about as much when they cross, so θ needs far less precision.
        """
        promised, gained = np.array([descent.promised, descent.gained]) / self.point.variance
        little = promised < 0.5 + 0.01 * self.problem.weights.sum()
        if self.problem.curve.traits.has_kinks and little and gained < 0.1 * promised:
            return float(promised - gained)
        return 0.0

    def _least_squares_step(self, remaining: float) -> Descent:
        """Update β and the effects, the more closely the less log-likelihood is ``remaining``."""
        descent = minimise(
            self.problem,
            self._loss,
            self.beta,
            self.v,
            self.factor,
            tol=min(1e-3, 0.1 * remaining / self.problem.total),
            max_steps=8,
            whiten=self._whiten,
            demand=EXACT,
        )
        self.beta, self.v = descent.beta, descent.v
        return descent

    def _linearise(self, *, fix_beta: bool) -> None:
        u = self.v @ self.factor.T
        self.model = LinearisedModel(self.errors, self.beta, u, fix_beta=fix_beta)
        if (point := self.model.profile(self.theta)) is None:
            raise EstimationError("The mean model's likelihood cannot be computed. Give start=.")
        self.point = point

    def _off_a_saddle(self) -> Profile | None:
        """Return a better point away from a zero variance, where the gradient always vanishes."""
        step = self.point.system.escape(0.01) if self.problem.q else None
        if step is None:
            return None
        away = self.model.profile(self.theta + np.pad(step, (0, len(self.theta) - len(step))))
        return away if away is not None and away.value > self.point.value + 1e-3 else None

    def _go_to(self, theta: Array) -> None:
        """Take a new θ, and keep each cluster's effects where its data hold them."""
        self.theta = theta
        if not self.errors.are_plain:
            self._whiten = self.errors.whitening(theta[self.problem.form.size :], self.model.fitted)
        given = self.point.conditional.working.given(self.factor)
        v = given.carry(self.v, self.model.u)
        self.v = inside_domain(self.problem, self.beta, v, self.factor)

    def estimate(self, converged: bool) -> Estimate:
        """Return the estimate at the latest linearisation."""
        problem, point, given = self.problem, self.point, self.point.conditional
        white_sd = float(np.sqrt(point.variance))
        eta = point.theta[problem.form.size :]
        extra, scale = self.errors.reported(eta, self.model.fitted, white_sd)
        inflation = problem.total / max(problem.total - problem.p, 1)  # as R's summary of an ML fit
        return Estimate(
            beta=self.beta,
            cov=point.variance * given.factor @ given.factor.T,
            scale=scale,
            effects=self.model.u,
            effects_sd=white_sd * np.sqrt(np.einsum("mkk->mk", given.effects_cov)),
            loglik=point.value,
            n_params=problem.p + len(point.theta) + 1,
            converged=converged,
            message="The alternation " + ("settled." if converged else "did not settle."),
            history=tuple(self.history),
            cov_beta=point.variance * inflation * inverse(self.model.beta_information(point)),
            extra=extra,
        )
