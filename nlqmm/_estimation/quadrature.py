"""The default estimator: maximise the marginal likelihood (eq. 6), integrated accurately.

Rounds of quasi-Newton steps alternate with re-placing the nodes. The maximum is then checked on
four times as many fresh nodes, and the clusters to blame for a failed check get more.
"""

from dataclasses import replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._errors import EstimationError
from nlqmm._estimation.control import Control
from nlqmm._estimation.covariance import structure
from nlqmm._estimation.integrand import Integrand
from nlqmm._estimation.marginal import Evaluation, Marginal, expected_curvature, place_nodes
from nlqmm._estimation.newton import inverse, maximise, possible_gain
from nlqmm._estimation.pilot import Pilot
from nlqmm._estimation.records import Estimate, Step
from nlqmm._typing import Indices

MAX_EFFECTS = 6

_FIRST_NODES = {1: 21, 2: 55, 3: 128, 4: 256, 5: 512, 6: 1024}
_MAX_NODES = 16384
_FREE_WORK = 12_000  # up to this many rows times nodes, overheads outweigh the arithmetic
_WIDTH = 0.2  # the loss's smoothing, in units of σ
_CHECK = 0.05  # the log-likelihood that a step on fresh nodes may still promise
_CLUSTER_ERROR = 0.03  # of one cluster's share of the reported log-likelihood


class _Search:
    """The state of one maximisation."""

    def __init__(self, problem: Problem, pilot: Pilot, tau: float, control: Control, count: int):
        self.problem, self.tau, self.control = problem, tau, control
        self.form = structure(problem.covariance, problem.q)
        self.history = [Step("pilot", pilot.loglik, pilot.scale)]
        self.integrand = Integrand(problem, np.full(len(problem.sizes), count))
        # The pilot's normal approximation is narrower than the integrand.
        self.placement, self.given = place_nodes(
            problem, tau, pilot.beta, self.form.factor(pilot.xi), pilot.scale, pilot.mean,
            1.3 * pilot.cov,
        )
        self.curvature = expected_curvature(problem, self.given)
        self.damping = 0.0
        x = np.concatenate([pilot.beta, pilot.xi, [np.log(pilot.scale)]])
        self.point = _required(self.objective(self.integrand)(x))

    def objective(self, integrand: Integrand, variant: int = 0, width: float = _WIDTH) -> Marginal:
        return Marginal(integrand, variant, self.placement, self.tau, width)

    def place(self) -> None:
        """Move the nodes onto the integrand at the current point."""
        point = self.point
        self.placement, self.given = place_nodes(
            self.problem, self.tau, point.beta, point.conditional.factor, point.scale,
            *point.moments(doubt=2.0 * self.problem.q), point.sums.effects[:, :, 0],
        )

    def record(self, stage: str, integrand: Integrand) -> None:
        point = self.point
        nodes = int(integrand.counts.max())
        self.history.append(Step(stage, point.value, point.scale, _WIDTH * point.scale, nodes))

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self.control.max_iter

    def climb(self, tol: float) -> bool:
        """Maximise with the present numbers of nodes, and return whether that settled."""
        gained, best, stale = 0.0, -np.inf, 0
        while not self.exhausted:
            self.place()
            if gained > 1:  # what was learnt so far away no longer applies
                self.curvature = expected_curvature(self.problem, self.given)
            objective = self.objective(self.integrand)
            first = _required(objective(self.point.x))
            ahead = possible_gain(self.curvature, first.gradient)
            # Frozen nodes serve only nearby, so a long way is covered in short rounds.
            run = maximise(
                objective, first, self.curvature, tol=0.03 * ahead if ahead > 1 else tol,
                max_steps=3 if ahead > 10 else 6 if ahead > 1 else 12, damping=self.damping,
            )
            self.point, self.curvature = run.point, run.curvature
            self.damping, gained = min(run.damping, 4.0), run.point.value - first.value
            self.record("climb", self.integrand)
            if gained < 0.5 and run.remaining < tol and not self._escape(objective):
                return True
            # Each new placement changes the sum a little. Gains of that size lead nowhere.
            stale = stale + 1 if self.point.value < best + 5 * tol else 0
            best = max(best, self.point.value)
            if stale == 3:
                return run.remaining < _CHECK
        return False

    def _escape(self, objective: Marginal) -> bool:
        """Leave a zero variance if it is only a saddle point, and return whether it was."""
        step = self.given.covariance_system(self.form).escape(_CHECK)
        if step is None:
            return False
        for share in (1.0, 0.5):
            x = self.point.x.copy()
            x[self.problem.p : -1] += share * step
            trial = objective(x)
            if trial is not None and trial.value > self.point.value + 0.01:
                self.point = trial
                self.curvature = expected_curvature(self.problem, trial.conditional)
                return True
        return False

    def check(self, tol: float) -> tuple[float, Indices]:
        """Return what a step on fresh nodes promises, and node counts that would lower that."""
        coarse, counts = self.point, self.integrand.counts
        self.place()
        finer = Integrand(self.problem, 4 * counts)
        objective = self.objective(finer, variant=1)
        self.point = _required(objective(coarse.x))
        promised = possible_gain(self.curvature, self.point.gradient)
        errors = self.point.scores - coarse.scores
        blame = np.einsum("ma,ma->m", errors @ inverse(self.curvature), errors)
        # The finer gradient is at hand, so a step with it is nearly free accuracy.
        run = maximise(objective, self.point, self.curvature, tol=5 * tol, max_steps=2)
        self.point = run.point
        self.record("check", finer)
        typical = self.problem.weights @ blame / self.problem.weights.sum()
        return promised, np.minimum(np.where(blame > 0.5 * typical, 4, 1) * counts, _MAX_NODES)

    def estimate(self, converged: bool, message: str) -> Estimate:
        point = self.point
        factor = point.conditional.factor
        mean, cov = point.moments()
        return Estimate(
            beta=point.beta,
            cov=factor @ factor.T,
            scale=point.scale,
            effects=mean @ factor.T,
            effects_sd=np.sqrt(np.abs(np.einsum("mkk->mk", factor @ cov @ factor.T))),
            loglik=point.value,
            n_params=len(point.x),
            converged=converged,
            message=message,
            history=tuple(self.history),
            nodes=int(self.integrand.counts.max()),
        )

    def exact_loglik(self) -> tuple[float, float]:
        """Return the log-likelihood with the exact loss on two fresh rules, and its error."""
        weights, counts = self.problem.weights, 4 * self.integrand.counts
        for _ in range(4):
            integrand = Integrand(self.problem, counts)
            one, other = (_required(self.objective(integrand, k, 0.0)(self.point.x)) for k in (2, 3))
            errors = (one.by_cluster - other.by_cluster) / 2
            rough = (np.abs(errors) > _CLUSTER_ERROR) & (counts <= _MAX_NODES)
            if weights @ np.where(rough, errors**2, 0) < 0.1 * weights @ errors**2 or not rough.any():
                break
            counts = np.where(rough, 4, 1) * counts
        loglik = weights @ (np.logaddexp(one.by_cluster, other.by_cluster) - np.log(2))
        # Clusters' errors are mostly independent, but a shared one shows in their sum.
        return float(loglik), float(max(np.linalg.norm(weights * errors), abs(weights @ errors)))


def _required(point: Evaluation | None) -> Evaluation:
    if point is None:
        raise EstimationError(
            "The curve cannot be computed for any likely value of some cluster's random effects. "
            "Write a parameter that must be positive as exp(...), or give start=."
        )
    return point


def fit_quadrature(problem: Problem, pilot: Pilot, tau: float, control: Control) -> Estimate:
    """Maximise the marginal likelihood from a pilot, and check the result on fresh nodes."""
    count = _FIRST_NODES[problem.q]
    while 2 * count * problem.total <= _FREE_WORK and count < 200:
        count *= 2
    search = _Search(problem, pilot, tau, control, control.nodes or count)
    tol = 10 * control.tol
    while True:
        settled = search.climb(tol)
        promised, counts = search.check(tol)
        stuck = control.nodes or search.exhausted or (counts == search.integrand.counts).all()
        if (settled and promised < _CHECK) or stuck or (not settled and counts.max() > 16 * count):
            break
        search.integrand = Integrand(problem, counts)
    if not settled:
        message = "The log-likelihood was still rising."
    elif promised < _CHECK:
        message = "The log-likelihood is at a maximum, confirmed on fresh nodes."
    else:
        message = f"On fresh nodes the log-likelihood could still rise by {promised:.2g}."
    loglik, error = search.exact_loglik()
    estimate = search.estimate(settled and promised < _CHECK, message)
    return replace(estimate, loglik=loglik, integration_error=error)


def refit_quadrature(problem: Problem, pilot: Pilot, tau: float, control: Control) -> Estimate:
    """Maximise the likelihood of a bootstrap resample.

    There is no check on fresh nodes, as integration error is slight beside the resamples' spread.
    """
    search = _Search(problem, pilot, tau, control, control.nodes or _FIRST_NODES[problem.q])
    settled = search.climb(30 * control.tol)
    return search.estimate(settled, f"The log-likelihood {'settled' if settled else 'kept rising'}.")
