"""Bootstrap replicates of both steps, from their expansion about the estimate.

Step 2 solves Σ_i c_i g_i(θ₂; θ₁) = 0. Let A = −∂g/∂θ₂, and let B be the change of g with θ₁ when
β₂ moves along with β₁, which is Pθ₁. Both are summed over the units. The one-step estimate is then
θ₂* = θ̂₂ + Pδ + A⁻¹(Σ (c_i − 1) g_i + Bδ), for step 1's move δ = θ₁* − θ̂₁.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from nlqmm._core.errors.joint_errors import named_parameters
from nlqmm._core.findings import Ties
from nlqmm._core.problem import Problem
from nlqmm._core.records import Draw, Estimate, Fit
from nlqmm._errors import EstimationError, NlqmmError
from nlqmm._estimation.diagnosis.ties import onto_ties
from nlqmm._estimation.estimators.calibrated.pairs import Pairs, Projection
from nlqmm._estimation.estimators.calibrated.quantile import Objective
from nlqmm._estimation.numerics.attempts import attempt
from nlqmm._estimation.numerics.newton import (
    Point,
    climbing,
    inverse,
    inverse_root,
    newton_step,
    raised,
)
from nlqmm._estimation.quadrature.curvature import cubature
from nlqmm._estimation.quadrature.likelihood import Evaluation, required
from nlqmm._estimation.quadrature.nodes import Nodes
from nlqmm._estimation.quadrature.posterior import affordable, kept_nodes
from nlqmm._estimation.replicates.batches import Resample, batch_of, side_by_side
from nlqmm._estimation.replicates.expansion import (
    LEAST_GAIN,
    REACH,
    Expansion,
    ExpansionPoint,
    Refit,
)
from nlqmm._estimation.replicates.lockstep import Question, Routine, Value, in_lockstep
from nlqmm._typing import Array, Indices

_MOST_NODES = 24  # that a row of a resample is paired with
# With few effects at one level, fewer nodes are enough if they give a cluster so many pairs.
_FEW_EFFECTS, _FEWEST_NODES, _PAIRS_A_CLUSTER = 3, 10, 120
_CLOSE = 0.003  # of a level's usual gain: what may be left to the last step
_NEARBY = 30.0  # usual gains
_FLATTEST = 0.2  # of the curvature that the full model expects


class _Level(NamedTuple):
    """The expansion of step 2 at one level.

    Attributes
    ----------
    estimate, objective : Estimate and Objective
    theta, gradient : (d,) arrays
        θ̂₂, and what is left of the gradient there.
    curvature : (d, d) array
        A.
    by_counts, by_first : (units, d) and (d, len(θ₁)) arrays
        How θ₂ moves with each unit's count, and with θ₁.
    node_errors : (units, d) array
        What each unit's g_i lacks on a refit's few nodes.
    usual_gain : float
        How far a resample's maximum usually lies above its value at θ̂₂.
    """

    estimate: Estimate
    objective: Objective
    theta: Array
    gradient: Array
    curvature: Array
    by_counts: Array
    by_first: Array
    node_errors: Array
    usual_gain: float


@dataclass(frozen=True, eq=False)
class _Learnt:
    """A resample after step 1: its counts, its θ₁, and its clusters' nodes there."""

    counts: Array
    resample: Resample
    theta: Array
    nodes: Nodes


class TwoSteps:
    """A function from the counts of a batch of resamples to each one's draw at each level."""

    def __init__(self, problem: Problem, fits: Sequence[Fit], linear: bool) -> None:
        full = fits[0].estimate.full_model
        assert full.errors is not None
        self._problem, self._linear, self._errors = problem, linear, full.errors
        point = ExpansionPoint.of(problem, fits[0], full.errors, linear)
        first, self._layout = point.at.theta, point.fine.layout
        part, _, sampling_weights = point.sample
        part = replace(part, weights=part.weights * part.by_cluster(sampling_weights))
        pairs = self._pairs(problem, first, required(point.at.nodes))
        self._tied, self._most = pairs.tied, _refit_nodes(problem)
        start = np.append(full.beta, np.ones(pairs.tied.shape[1]))
        projection = pairs.projection(start)
        objectives = [Objective.of(pairs, start, projection, fit.settings.level) for fit in fits]
        thetas = [self._theta(fit.estimate) for fit in fits]
        follow = np.eye(len(start), len(first)) * (np.arange(len(first)) < problem.p)  # P

        def gradients(at: Evaluation) -> Array:
            """Return each level's g, after step 1 has moved to an evaluation's θ₁."""
            moved = self._pairs(part, at.theta, required(at.nodes))
            along, levels = follow @ (at.theta - first), zip(objectives, thetas, strict=True)
            return np.array([required(each.at(moved, t + along)).gradient for each, t in levels])

        self._first = Expansion(point, linear, gradients)
        self.batch_size = self._first.batch_size
        sampled = self._pairs(part, first, kept_nodes(point.sampled, first, affordable(part)))
        coarse = None
        if not linear:
            coarse = self._pairs(problem, first, kept_nodes(self._first.coarse, first, self._most))

        def level(fit: Fit, objective: Objective, theta: Array, coupling: Array) -> _Level:
            scores = objective.scores(pairs, theta)
            curvature = _curvature(objective, sampled, theta, projection, sampling_weights)
            cov = inverse(curvature)
            return _Level(
                estimate=fit.estimate,
                objective=objective,
                theta=theta,
                gradient=scores.sum(axis=0) - objective.prior @ (theta - objective.implied),
                curvature=curvature,
                by_counts=scores @ cov,
                by_first=follow + cov @ coupling,
                node_errors=scores - objective.scores(coarse, theta) if coarse else 0 * scores,
                usual_gain=max(0.5 * np.sum(scores @ cov * scores), LEAST_GAIN),
            )

        self._levels = list(map(level, fits, objectives, thetas, self._first.curvature.probed))

    def _theta(self, level: Estimate) -> Array:
        return np.append(level.beta, level.loadings @ self._tied / self._tied.sum(axis=0))

    def _pairs(self, problem: Problem, first: Array, nodes: Nodes) -> Pairs:
        errors = self._errors.at(first[..., self._layout.eta])
        return Pairs(problem, first[..., self._layout.beta], errors, nodes)

    def __call__(self, batch: Sequence[Array]) -> list[list[Draw] | NlqmmError]:
        """Return each resample's draws, or the error that says why it has none."""
        if self._linear:
            return [attempt(self._one_step, counts) for counts in batch]
        learnt = self._learn(batch)
        good = [each for each in learnt if isinstance(each, _Learnt)]
        pairs_of = cache(self._pairs_of)  # the levels share them

        def refits(level: _Level) -> list[Array | NlqmmError]:
            climbs = [_climb(level, e, self._start(level, e.counts, e.theta)) for e in good]
            at_each = level.objective.at_each
            return in_lockstep(climbs, lambda some: partial(at_each, *pairs_of(some)))

        thetas = dict(zip(good, zip(*map(refits, self._levels), strict=True), strict=True))

        def draws(each: _Learnt) -> list[Draw]:
            return self._draws(each.theta, list(map(_raised, thetas[each])), each.resample.problem)

        return [attempt(draws, each) if isinstance(each, _Learnt) else each for each in learnt]

    def _one_step(self, counts: Array) -> list[Draw]:
        first = self._first.one_step(counts)
        return self._draws(first, [self._start(each, counts, first) for each in self._levels], None)

    def _start(self, level: _Level, counts: Array, first: Array) -> Array:
        """Return the one-step estimate of θ₂, given a resample's θ₁."""
        moved = (counts - 1.0) @ level.by_counts + level.by_first @ (first - self._first.theta)
        return level.theta + moved

    def _learn(self, batch: Sequence[Array]) -> list[_Learnt | NlqmmError]:
        """Refit step 1."""

        def learnt(counts: Array, refit: Refit | NlqmmError) -> Routine[_Learnt]:
            theta, resample = _raised(refit)
            return _Learnt(counts, resample, theta, required((yield Question(resample, theta))))

        routines = list(map(learnt, batch, self._first.refits(batch)))
        whole, most = self._problem, self._most
        return in_lockstep(routines, lambda some: partial(batch_of(whole, some).nodes, most=most))

    def _pairs_of(self, batch: tuple[_Learnt, ...]) -> tuple[Pairs, Indices]:
        """Return the pairs of some resamples side by side, and each cluster's resample."""
        if len(batch) == 1:
            only, problem = batch[0], batch[0].resample.problem
            return self._pairs(problem, only.theta, only.nodes), np.zeros_like(problem.sizes)
        problem, owner = side_by_side(self._problem, [each.resample for each in batch])
        nodes = Nodes(*map(np.concatenate, zip(*(each.nodes for each in batch), strict=True)))
        return self._pairs(problem, np.array([each.theta for each in batch])[owner], nodes), owner

    def _draws(self, first: Array, thetas: Sequence[Array], sample: Problem | None) -> list[Draw]:
        """Return the draws at θ₁ and each level's θ₂. A refit's follow the ties of its sample."""
        beta, factor, _ = self._layout.split(first)
        errors = self._errors.at(first[self._layout.eta])
        extra = named_parameters(self._problem, errors)
        full = Draw(beta, factor @ factor.T, errors.scale, extra, errors)
        draws = []
        for level, theta in zip(self._levels, thetas, strict=True):
            beta, loadings = theta[: self._problem.p], self._tied @ theta[self._problem.p :]
            cov = full.cov * np.outer(loadings, loadings)
            if sample and level.estimate.finding(Ties):
                window = level.objective.row_windows(sample, full.beta, errors)
                on_ties = onto_ties(sample, replace(level.estimate, beta=beta, cov=cov), window)
                beta, cov = on_ties.beta, on_ties.cov
            draws.append(full._replace(beta=beta, cov=cov, errors=None, full=full))
        return draws


def _refit_nodes(problem: Problem) -> int:
    """Return how many nodes each row of a resample is paired with."""
    most = min(affordable(problem), _MOST_NODES)
    if problem.nesting or problem.q > _FEW_EFFECTS:
        return most
    return min(max(round(_PAIRS_A_CLUSTER / problem.sizes.mean()), _FEWEST_NODES), most)


def _raised(found: Value | NlqmmError) -> Value:
    """Return what an earlier stage found, or raise the error that it met."""
    if isinstance(found, NlqmmError):
        raise found
    return found


def _curvature(
    objective: Objective,
    pairs: Pairs,
    theta: Array,
    projection: Projection,
    sampling_weights: Array,
) -> Array:
    """Return A, averaged over about the standard errors of the sample that the pairs are from."""
    root = inverse_root(objective.curvature(projection))
    steps = cubature(np.eye(len(root))) * np.sqrt(np.median(sampling_weights))
    low, high = (
        np.array([required(objective.at(pairs, theta + side * root @ s)).gradient for s in steps.T])
        for side in (-1, 1)
    )
    scaled = np.linalg.solve(steps.T, (low - high) @ root) / 2
    return raised((scaled + scaled.T) / 2, root, _FLATTEST)


def _climb(level: _Level, learnt: _Learnt, start: Array) -> Routine[Array]:
    """Maximise a resample's objective, with the few nodes' error taken out of its gradient."""
    tilt, tol = learnt.counts @ level.node_errors - level.gradient, _CLOSE * level.usual_gain

    def tilted(theta: Array) -> Routine[Point | None]:
        at: Point | None = yield Question(learnt, theta)
        # That error is known only nearby. On a plateau it would draw the climb on for ever.
        move = theta - level.theta
        bend = level.curvature @ move / (_NEARBY * level.usual_gain)
        share, rise = np.exp(-0.5 * move @ bend), tilt @ move
        slope = share * (tilt - rise * bend)
        return at and Point(theta, at.value + share * rise, at.gradient + slope)

    # One step can overshoot onto a plateau, or out of the curve's domain.
    starts = filter(None, [(yield from tilted(start)), (yield from tilted(level.theta))])
    first = required(max(starts, key=lambda each: each.value, default=None))
    reach = 10 * REACH * level.usual_gain
    steps = 40 + 2 * len(start)  # each step learns the curvature in one direction only
    run = yield from climbing(tilted, first, level.curvature, tol, max_steps=steps, reach=reach)
    if run.remaining > tol:
        raise EstimationError("No convergence: The check loss was still falling.")
    return run.point.theta + newton_step(run.curvature, run.point.gradient)
