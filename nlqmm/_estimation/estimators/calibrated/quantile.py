"""Step 2 of the calibrated estimator: quantile regression with the effects as missing data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.errors.joint_errors import FullErrors
from nlqmm._core.findings import BeyondLimits, MissedLevel, ThinTail, Ties
from nlqmm._core.problem import Problem
from nlqmm._core.progress import report
from nlqmm._core.records import Estimate
from nlqmm._estimation.diagnosis.ties import onto_ties
from nlqmm._estimation.estimators.calibrated.pairs import Loss, Pairs, Projection
from nlqmm._estimation.estimators.nlrq import fit_nlrq
from nlqmm._estimation.numerics.bounds import Optimum, fit_within_bounds, maximum_within
from nlqmm._estimation.numerics.newton import Point, maximise, newton_step
from nlqmm._estimation.quadrature.likelihood import required
from nlqmm._estimation.quadrature.nodes import Nodes
from nlqmm._typing import Array, Indices

_WINDOW = 0.5  # the loss's smoothing, as a share of the errors that lie beyond the curve
_NEAR_LEVEL = 0.025  # a share of rows by which a curve may miss its level without a note
_LOADING_SD = 0.2  # how far Λ is expected to lie from what the full model implies


class Objective(NamedTuple):
    """Minus the penalised check loss of some pairs at one level, in units of log-likelihood.

    Attributes
    ----------
    tau : float
    windows : (R,) array
        The smoothing of each response's loss. Each holds the same share of its errors, so their
        density at the quantile is that share over the window.
    prior, implied : (d, d) and (d,) arrays
        Λ is shrunk toward the θ that is nearest to the full model's own τ-quantile curve.
    """

    tau: float
    windows: Array
    prior: Array
    implied: Array

    @classmethod
    def of(cls, pairs: Pairs, start: Array, projection: Projection, tau: float) -> Self:
        """Make it from θ at step 1's β with Λ = I, and the pairs' projection there."""
        # The density is averaged about the quantile, so that a sharp edge does not set it.
        chances = tau + _share(tau) * np.array([-0.5, 0, 0.5])
        low, quantiles, high = np.transpose([shape.quantile(chances) for shape in pairs.shapes])
        shrunk = np.arange(len(start)) >= pairs.problem.p
        prior = np.diag(shrunk * pairs.problem.penalty_weight / _LOADING_SD**2)
        new = cls(tau, high - low, prior, start)
        pull = (new.information * quantiles) @ projection.right
        return new._replace(implied=start + newton_step(new.curvature(projection), pull))

    @property
    def unit(self) -> float:
        """What turns the loss over its window into a log-likelihood."""
        return _share(self.tau) / (self.tau * (1 - self.tau))

    @property
    def information(self) -> Array:
        """What one standardised residual of each response says about its quantile, (R,)."""
        return self.unit * _share(self.tau) / self.windows**2

    def curvature(self, projection: Projection) -> Array:
        """Return the curvature that the full model expects."""
        return np.tensordot(self.information, projection.gram, 1) + self.prior

    def row_windows(self, problem: Problem, beta: Array, errors: FullErrors) -> Array:
        """Return each row's window (N,) in its response's units, under step 1's β and errors."""
        return self.windows[problem.response_numbers] * errors.sd(problem, problem.predict(beta))

    def scores(self, pairs: Pairs, theta: Array) -> Array:
        """Return each unit's gradient, without the penalty's."""
        return self.unit * pairs.loss(theta, self.tau, self.windows, pairs.problem.unit).descents

    def at(self, pairs: Pairs, theta: Array) -> Point | None:
        """Evaluate at θ, or return None where that is impossible."""
        return self._points(theta[None], pairs.loss(theta, self.tau, self.windows))[0]

    def at_each(self, pairs: Pairs, owner: Indices, thetas: Sequence[Array]) -> list[Point | None]:
        """Evaluate each resample of a batch at its θ. ``owner`` (M,) is each cluster's resample."""
        if len(thetas) == 1:
            return [self.at(pairs, thetas[0])]
        stacked = np.array(thetas)
        return self._points(stacked, pairs.loss(stacked[owner], self.tau, self.windows, owner))

    def _points(self, thetas: Array, loss: Loss) -> list[Point | None]:
        """Add the penalty to the loss at each θ (G, d)."""
        gaps = thetas - self.implied
        pulled = gaps @ self.prior
        values = -self.unit * loss.values - 0.5 * (pulled * gaps).sum(axis=1)
        points = map(Point, thetas, values.tolist(), self.unit * loss.descents - pulled)
        return [point if math.isfinite(point.value) else None for point in points]


def _share(tau: float) -> float:
    """Return the share of all the errors that lie within the window."""
    return _WINDOW * min(tau, 1 - tau)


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
    projection = pairs.projection(start)
    levels: list[Estimate] = []
    for tau in taus:
        report(f"tau = {tau:g}", (1 + len(levels)) / (1 + len(taus)))
        objective = Objective.of(pairs, start, projection, tau)
        levels.append(_level(full, pairs, objective, start, control))
    return levels


def _level(
    full: Estimate, pairs: Pairs, objective: Objective, start: Array, control: Control
) -> Estimate:
    assert full.errors is not None
    problem, at = pairs.problem, partial(objective.at, pairs)
    # The curve bends in its parameters, so the implied θ can overshoot onto a plateau.
    starts = (at(start + share * (objective.implied - start)) for share in (1, 0.5, 0))
    first = max(filter(None, starts), key=lambda each: each.value)
    bounds = np.tile([-np.inf, np.inf], (len(start), 1))
    if problem.beta_bounds is not None:
        bounds[: problem.p] = problem.beta_bounds
    climb = partial(_climb, pairs, objective, control, first)
    theta, _, settled = maximum_within(bounds, first.theta, climb)
    beta, loadings = pairs.split(theta)
    smoothed = objective.row_windows(problem, full.beta, full.errors)
    if not problem.q:
        rows = pairs.as_rows(objective.tau, full.scale * objective.windows[0] / objective.windows)
        exact = fit_within_bounds(rows, beta, partial(fit_nlrq, tau=objective.tau, control=control))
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
    missed = () if level.finding(Ties) else _missed_levels(pairs, theta, objective.tau)
    return replace(level, findings=level.findings + _beyond_limits(problem, level) + missed)


def _climb(
    pairs: Pairs, objective: Objective, control: Control, known: Point, start: Array, held: Array
) -> Optimum[bool]:
    """Maximise over the entries of θ that are not held, and tell whether that settled."""

    def at(theta: Array) -> Point | None:
        point = known if np.array_equal(theta, known.theta) else objective.at(pairs, theta)
        return point and point._replace(gradient=point.gradient * ~held)

    point, tol = required(at(start)), 10 * control.tol
    for _ in range(4):
        # A Newton step leaves alone an entry that has no curvature.
        curvature = objective.curvature(pairs.projection(point.theta)) * np.outer(~held, ~held)
        run = maximise(at, point, curvature, tol=tol / 10, max_steps=min(control.max_iter, 40))
        point, settled = run.point, run.remaining < tol
        if settled:
            break
    return Optimum(point.theta, point.value, settled)


def _missed_levels(pairs: Pairs, theta: Array, tau: float) -> tuple[MissedLevel, ...]:
    """Find the responses whose curves miss their level, as they do if they share too much."""
    found = []
    for part in pairs.problem.by_response if pairs.problem.responses else ():
        share, error = pairs.share_below(theta, tau, part)
        if abs(share - tau) > max(_NEAR_LEVEL, 3 * error):
            found.append(MissedLevel(share, of=part.name))
    return tuple(found)


def _beyond_limits(problem: Problem, level: Estimate) -> tuple[BeyondLimits, ...]:
    """Find a curve that lies beyond a limit of measurement at many of the rows."""
    if problem.censored is None:
        return ()
    fitted = problem.predict(level.beta, level.effects[problem.cluster])
    beyond = (fitted < problem.limits[0]) | (fitted > problem.limits[1])
    found = []
    for part in problem.by_response:
        share = float(np.average(beyond[part.rows], weights=part.problem.row_weights))
        if share > 1 / 3:
            found.append(BeyondLimits(share, of=part.name))
    return tuple(found)
