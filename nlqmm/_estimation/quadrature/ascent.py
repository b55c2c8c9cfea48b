"""The ascent of the marginal likelihood: quasi-Newton rounds, with the nodes re-placed between."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.layout import Layout
from nlqmm._core.problem import Problem
from nlqmm._core.progress import Settling, report
from nlqmm._core.records import Estimate, Step
from nlqmm._estimation.numerics.newton import maximise, possible_gain
from nlqmm._estimation.quadrature.likelihood import Evaluation, Likelihood, required
from nlqmm._estimation.quadrature.modes import Peaks
from nlqmm._typing import Array, Indices

WIDTH = 0.2  # the loss's smoothing, in units of σ
# Kinks that no random effect smooths make shallow local maxima. A first climb on a much smoother
# loss leads every start to the same one.
FIRST_WIDTH = 2.0
SLIGHT = 0.05  # a gain in log-likelihood that is not worth more work
# The name of a climb at each width, and the usual shares of an ascent's time at its two ends.
_STAGES = {FIRST_WIDTH: ("rough climb", (0.1, 0.5)), WIDTH: ("climb", (0.5, 0.6))}


@dataclass(frozen=True, eq=False)
class Pilot:
    """β (p,), ξ (m,), the errors, v's means (M, q) and covariances, and a rough likelihood."""

    beta: Array
    xi: Array
    errors: ErrorModel
    mean: Array
    cov: Array
    loglik: float = -np.inf


class Maximum(NamedTuple):
    """An estimate, and the error model there."""

    estimate: Estimate
    errors: ErrorModel


class Ascent:
    """The state of one maximisation, which starts at a pilot with ``count`` nodes.

    A move that gains less than ``nearby`` in log-likelihood leaves the curvature and the
    integrands much as they were.

    Attributes
    ----------
    likelihood : Likelihood
        With the nodes frozen where they now are.
    point : Evaluation
    curvature : array
        Minus the Hessian, as BFGS has learnt it.
    jumped : bool
        Whether some cluster's nodes have been moved to another peak.
    """

    def __init__(
        self, problem: Problem, pilot: Pilot, count: int, max_rounds: int, nearby: float = 1.0
    ) -> None:
        self.problem, self._max_rounds, self._nearby = problem, max_rounds, nearby
        self._history = [Step("pilot", pilot.loglik, pilot.errors.scale)]
        self._damping, self.jumped, self._done = 0.0, False, 0.0
        report("pilot")
        layout = Layout(problem.p, problem.form, pilot.errors.smoothed(WIDTH))
        theta = layout.join(pilot.beta, pilot.xi, pilot.errors.parameters)
        wider = 1.3 * pilot.cov  # the pilot's normal approximation is narrower than the integrand
        self.likelihood = _placed(problem, layout, theta, count, pilot.mean, wider)
        self.curvature = self.likelihood.expected_curvature(pilot.errors)
        self.point = required(self.likelihood.smoothed(FIRST_WIDTH)(theta))

    @property
    def exhausted(self) -> bool:
        """Whether the rounds are used up."""
        return len(self._history) > self._max_rounds

    def place(self) -> None:
        """Move the nodes onto the integrand at the current point."""
        self.likelihood = self.likelihood.following(self.point)

    def use(self, counts: Indices) -> None:
        """Give the units these numbers of nodes."""
        self.likelihood = self.likelihood.with_rule(counts)

    def jump(self, peaks: Peaks) -> None:
        """Move some clusters' nodes to other peaks."""
        old, theta = self.likelihood, self.point.theta
        mean, cov = self.point.joined_pair(lambda each: each.ridge())
        mean[peaks.clusters], cov[peaks.clusters] = peaks.mean, peaks.cov
        self.likelihood = _placed(self.problem, old.layout, theta, old.counts, mean, cov)
        self.point, self.jumped = required(self.likelihood(theta)), True

    def record(self, stage: str, likelihood: Likelihood, done: float) -> None:
        """Add the current point to the history, and report the share of the work that is done."""
        self._done = max(self._done, done)
        report(stage, self._done)
        self._history.append(step_at(stage, self.point, int(likelihood.counts.max())))

    def climb(self, tol: float, width: float = WIDTH) -> bool:
        """Maximise with the present numbers of nodes, and return whether that settled."""
        gained, best, stale_rounds, nearby = 0.0, -np.inf, 0, self._nearby
        settling = Settling(tol)
        while not self.exhausted:
            self.place()
            if gained > nearby:  # what BFGS learnt so far away no longer applies
                self.curvature = self.likelihood.expected_curvature(self.point.errors)
            likelihood = self.likelihood.smoothed(width)
            first = required(likelihood(self.point.theta))
            ahead = possible_gain(self.curvature, first.gradient)
            # Frozen nodes serve only nearby, so a long way is covered in short rounds.
            run = maximise(
                partial(_trusted, likelihood, first),
                first,
                self.curvature,
                tol=0.03 * ahead if ahead > nearby else tol,
                max_steps=3 if ahead > 10 * nearby else 6 if ahead > nearby else 12,
                damping=self._damping,
            )
            self.point, self.curvature = run.point, run.curvature
            self._damping, gained = min(run.damping, 100.0), run.point.value - first.value
            stage, (begins, ends) = _STAGES[width]
            self.record(stage, likelihood, begins + (ends - begins) * settling.done(run.remaining))
            if gained < 0.5 * nearby and run.remaining < tol:
                return True
            # Each new placement changes the sum a little. Gains of that size lead nowhere.
            stale_rounds = stale_rounds + 1 if self.point.value < best + 5 * tol else 0
            best = max(best, self.point.value)
            if stale_rounds == 3:
                return run.remaining < SLIGHT
        return False

    def estimate(self, converged: bool, message: str) -> Maximum:
        """Return the current point, with its smoothed log-likelihood."""
        point = self.point
        beta, factor, _ = point.layout.split(point.theta)
        effects, effects_sd = point.effects()
        estimate = Estimate(
            beta=beta,
            cov=factor @ factor.T,
            scale=point.errors.scale,
            effects=effects,
            effects_sd=effects_sd,
            loglik=float(point.weights @ point.by_unit),
            n_params=len(point.theta),
            converged=converged,
            message=message,
            history=tuple(self._history),
            nodes=int(self.likelihood.counts.max()),
            penalty=point.penalty,
        )
        return Maximum(estimate, point.errors)


def step_at(stage: str, point: Evaluation, nodes: int) -> Step:
    """Return the line of the convergence record for an evaluation."""
    errors = point.errors
    return Step(stage, point.value, errors.scale, errors.width * errors.scale or np.nan, nodes)


def _placed(
    problem: Problem, layout: Layout, theta: Array, counts: Indices | int, mean: Array, cov: Array
) -> Likelihood:
    return Likelihood.about(problem, layout, theta, counts, lambda _, at: (mean[at], cov[at]))


def _trusted(likelihood: Likelihood, first: Evaluation, theta: Array) -> Evaluation | None:
    """Evaluate at θ, unless the nodes have lost the integrand since the round's first point.

    A sum that rests on a few outlying nodes can be far too high, and would draw the ascent on.
    """
    trial = likelihood(theta)
    if trial is None:
        return None
    gains = first.weights * (trial.by_unit - first.by_unit)
    lost = trial.effective < np.minimum(0.25 * first.effective, 5)
    dubious = gains[lost & (gains > 0)].sum()
    return None if dubious > 0.25 * max(gains.sum(), 0.1) else trial
