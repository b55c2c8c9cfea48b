"""The default estimator: maximise the marginal likelihood (eq. 6), integrated accurately."""

from dataclasses import dataclass, field, replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._errors import EstimationError
from nlqmm._estimation.control import Control
from nlqmm._estimation.covariance import structure
from nlqmm._estimation.integrand import Integrand
from nlqmm._estimation.loss import normal_check
from nlqmm._estimation.marginal import Evaluation, Marginal, expected_curvature, place_nodes
from nlqmm._estimation.newton import maximise, possible_gain
from nlqmm._estimation.nodes import rule
from nlqmm._estimation.pilot import Pilot, first_guess, refine
from nlqmm._estimation.records import Estimate, Step
from nlqmm._typing import Array

MAX_EFFECTS = 6
FIRST_NODES = {1: 24, 2: 55, 3: 128, 4: 256, 5: 512, 6: 512}
MAX_NODES = 16384
WIDTH = 0.2
CHECK = 0.03
DOUBT = 2.0


@dataclass(eq=False)
class _Search:
    problem: Problem
    tau: float
    control: Control
    history: list[Step] = field(default_factory=list)
    curvature: Array | None = None
    damping: float = 0.0

    def place(self, point: Evaluation):
        mean, cov = point.moments(doubt=DOUBT * self.problem.q)
        return place_nodes(
            self.problem, self.tau, point.beta, point.conditional.factor, point.scale, mean, cov,
            point.sums.effects[:, :, 0],
        )

    def climb(self, point: Evaluation, integrand, count: int, width: float, tol: float, settle: float):
        problem = self.problem
        gained = np.inf if self.curvature is None else 0.0
        best = -np.inf
        stale = 0
        while len(self.history) < self.control.max_iter:
            placement, given = self.place(point)
            objective = Marginal(integrand, rule(problem.q, count), placement, self.tau, width)
            first = objective(point.x)
            if first is None:
                return point, False
            if gained > 1:
                self.curvature = expected_curvature(problem, given)
            far = possible_gain(self.curvature, first.gradient)
            run = maximise(objective, first, self.curvature, tol=tol if far < 1 else 0.03 * far, max_steps=3 if far > 10 else 8 if far > 1 else 15, damping=self.damping)
            point, self.curvature, self.damping = run.point, run.curvature, min(run.damping, 4)
            gained = point.value - first.value
            self.history.append(Step("quadrature", point.value, point.scale, width * point.scale, count))
            if gained < settle and run.remaining < tol:
                return point, True
            stale = stale + 1 if point.value < best + 0.002 else 0
            best = max(best, point.value)
            if stale >= 3:
                return point, run.remaining < 10 * tol
        return point, False


def pilot_fit(problem: Problem, beta: Array, tau: float) -> Pilot:
    tol = 0.005 * problem.total
    pilot = refine(problem, first_guess(problem, beta), 0.5, blur=0.5, tol=tol, max_rounds=30)
    pilot = replace(pilot, scale=pilot.scale * normal_check(tau) / normal_check(0.5))
    return refine(problem, pilot, tau, blur=0.2, tol=tol / 3, max_rounds=30)


def fit_quadrature(problem: Problem, beta: Array, tau: float, control: Control) -> Estimate:
    q = problem.q
    form = structure(problem.covariance, q)
    pilot = pilot_fit(problem, beta, tau)
    search = _Search(problem, tau, control)
    search.history.append(Step("pilot", pilot.loglik, pilot.scale))
    count = control.nodes or FIRST_NODES[q]
    placement, given = place_nodes(problem, tau, pilot.beta, form.factor(pilot.xi), pilot.scale, pilot.mean, 1.3 * pilot.cov)
    x = np.concatenate([pilot.beta, pilot.xi, [np.log(pilot.scale)]])
    integrand = Integrand(problem, count)
    point = Marginal(integrand, rule(q, count), placement, tau, WIDTH)(x)
    if point is None:
        raise EstimationError("x")
    while True:
        point, converged = search.climb(point, integrand, count, WIDTH, control.tol, 0.3)
        more = 4 * count
        integrand = Integrand(problem, more)
        placement, given = search.place(point)
        fresh = Marginal(integrand, rule(q, more, 1), placement, tau, WIDTH)(point.x)
        loss = possible_gain(search.curvature, fresh.gradient)
        search.history.append(Step(f"check {loss:.3f} {possible_gain(expected_curvature(problem, given), fresh.gradient):.3f}", fresh.value, point.scale, WIDTH * point.scale, more))
        point = fresh
        if (converged and loss < CHECK) or control.nodes or more > MAX_NODES or len(search.history) >= control.max_iter:
            break
        count = more
    placement, given = search.place(point)
    a, b = (Marginal(integrand, rule(q, more, k), placement, tau, 0.0)(point.x) for k in (2, 3))
    f = point.conditional.factor
    mean, cov = a.moments()
    return Estimate(
        beta=point.beta, cov=f @ f.T, scale=point.scale, effects=mean @ f.T,
        effects_sd=np.sqrt(np.einsum("mkk->mk", f @ cov @ f.T)), loglik=(a.value + b.value) / 2,
        n_params=len(x), converged=converged and loss < CHECK, message="", history=tuple(search.history), nodes=count,
        integration_error=float(np.sqrt(np.sum((a.by_cluster - b.by_cluster) ** 2)) / 2),
    )
