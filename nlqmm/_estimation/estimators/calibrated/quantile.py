"""Step 2 of the calibrated estimator: quantile regression with the effects as missing data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.error_shape import Shape
from nlqmm._core.findings import BeyondLimits, ThinTail
from nlqmm._core.problem import Problem
from nlqmm._core.progress import report
from nlqmm._core.records import Estimate
from nlqmm._estimation.diagnosis.ties import onto_ties
from nlqmm._estimation.estimators.calibrated.pairs import Pairs
from nlqmm._estimation.estimators.nlrq import fit_nlrq
from nlqmm._estimation.numerics.newton import maximise, newton_step
from nlqmm._estimation.quadrature.posterior import Nodes
from nlqmm._typing import Array

_WINDOW = 0.5  # the loss's smoothing, as a share of the errors that lie beyond the curve
_LOADING_SD = 0.2  # how far Λ is expected to lie from what the full model implies


class Point(NamedTuple):
    """Step 2's objective at θ."""

    theta: Array
    value: float
    gradient: Array


class Objective:
    """Minus the penalised check loss of one level, in units of log-likelihood.

    ``start`` is θ at step 1's β with Λ = I, and ``system`` is the pairs' projection there.

    Attributes
    ----------
    window, unit : float
        The smoothing, and what turns the loss into a log-likelihood.
    implied : array
        The θ that is nearest to the full model's own τ-quantile curve. Λ is shrunk toward it.
    """

    def __init__(
        self, pairs: Pairs, shape: Shape, start: Array, system: tuple[Array, Array], tau: float
    ) -> None:
        self.pairs, self.tau = pairs, tau
        # The density is averaged about the quantile, so that a sharp edge does not set it.
        reach = 0.5 * _WINDOW * min(tau, 1 - tau)
        low, quantile, high = shape.quantile(tau + np.array([-reach, 0, reach]))
        self.window = high - low
        self._density = 2 * reach / self.window
        self.unit = self._density / (tau * (1 - tau))
        shrunk = np.arange(len(start)) >= pairs.problem.p
        self.prior = np.diag(shrunk * pairs.problem.penalty_weight / _LOADING_SD**2)
        pull = self.unit * self._density * quantile * system[1]
        self.implied = start + newton_step(self.curvature(system[0]), pull)

    def curvature(self, gram: Array) -> Array:
        """Return the curvature that the full model expects, from a projection's matrix."""
        return self.unit * self._density * gram + self.prior

    def scores(self, theta: Array) -> Array:
        """Return each unit's gradient, without the penalty's."""
        return self.unit * self.pairs.loss(theta, self.tau, self.window, by_unit=True).descents

    def __call__(self, theta: Array) -> Point | None:
        """Evaluate at θ, or return None where that is impossible."""
        value, (descent,) = self.pairs.loss(theta, self.tau, self.window)
        pulled = self.prior @ (theta - self.implied)
        value = -self.unit * value - 0.5 * float(pulled @ (theta - self.implied))
        return Point(theta, value, self.unit * descent - pulled) if np.isfinite(value) else None


def fit_levels(
    problem: Problem, full: Estimate, nodes: Nodes, taus: Sequence[float], control: Control
) -> list[Estimate]:
    """Minimise Σ_i Σ_k w_ik Σ_j ρ_τ((y_ij − f(β_τ, Λ_τ u_ik))/s_ijk) over β_τ and a diagonal Λ_τ.

    The nodes u, their weights w and the scale s are the full model's, and are held fixed. The
    estimating equation is that of Arellano and Bonhomme (2016, Econometrics Journal 19, C61–C94),
    with quadrature in place of their simulation.
    """
    assert full.errors is not None
    pairs = Pairs(problem, full.beta, full.errors, nodes)
    start = np.append(full.beta, np.ones(pairs.tied.shape[1]))
    system, shape = pairs.projection(start), full.errors.shape
    return [
        _level(full, Objective(pairs, shape, start, system, tau), start, system[0], control)
        for tau in taus
    ]


def _level(
    full: Estimate, objective: Objective, start: Array, gram: Array, control: Control
) -> Estimate:
    assert full.errors is not None
    pairs, problem = objective.pairs, objective.pairs.problem
    points = [point for point in map(objective, (objective.implied, start)) if point is not None]
    point, tol = max(points, key=lambda each: each.value), 10 * control.tol
    for _ in range(4):
        steps = min(control.max_iter, 40)
        run = maximise(objective, point, objective.curvature(gram), tol=tol / 10, max_steps=steps)
        point, settled = run.point, run.remaining < tol
        report(f"tau = {objective.tau:g}")
        if settled:
            break
        gram = pairs.projection(point.theta)[0]
    beta, loadings = pairs.split(point.theta)
    smoothed = objective.window * full.errors.sd(problem, problem.predict(full.beta))
    if not problem.q:
        exact = fit_nlrq(pairs.as_rows(full.scale), beta, objective.tau, control)
        beta, settled, smoothed = exact.beta, exact.converged, 1e-3 * smoothed
    level = replace(
        full,
        beta=beta,
        cov=full.cov * np.outer(loadings, loadings),
        effects=full.effects * loadings,
        effects_sd=full.effects_sd * np.abs(loadings),
        converged=full.converged and settled,
        message=full.message if settled else "The check loss was still falling.",
        findings=tuple(each for each in full.findings if not isinstance(each, ThinTail)),
        errors=None,
        full=full,
        loadings=loadings,
    )
    level = onto_ties(problem, level, smoothed)
    return replace(level, findings=level.findings + _beyond_limits(problem, level))


def _beyond_limits(problem: Problem, level: Estimate) -> tuple[BeyondLimits, ...]:
    """Find a curve that lies beyond a limit of measurement at many of the rows."""
    if problem.censored is None:
        return ()
    fitted = problem.predict(level.beta, level.effects[problem.cluster])
    beyond = (fitted < problem.limits[0]) | (fitted > problem.limits[1])
    share = float(np.average(beyond, weights=problem.row_weights))
    return (BeyondLimits(share),) if share > 1 / 3 else ()
