"""The maximum of a marginal likelihood. Many clusters are first sampled, and then finished."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.layout import Layout
from nlqmm._core.problem import Problem
from nlqmm._core.progress import report
from nlqmm._core.records import Estimate
from nlqmm._estimation.numerics.newton import (
    Point,
    bfgs,
    inverse_root,
    maximise,
    newton_step,
    possible_gain,
    raised,
)
from nlqmm._estimation.numerics.subsample import Subsample, thinned
from nlqmm._estimation.quadrature.ascent import Ascent, Maximum, Pilot, step_at
from nlqmm._estimation.quadrature.curvature import Curvature, off_zero, sample_of
from nlqmm._estimation.quadrature.likelihood import Evaluation, required
from nlqmm._estimation.quadrature.maximum import checked_maximum, exact_loss, is_costly, verdict
from nlqmm._estimation.quadrature.nodes import node_count
from nlqmm._estimation.quadrature.posterior import place_at
from nlqmm._typing import Array

PilotOf = Callable[[Problem, Array], Pilot]

_SHAPE_ROWS, _SHAPE_ROUNDS, _SHAPE_TOL = 1500, 30, 0.1  # for a first look at the errors
_USUAL_STAGES = 4  # three rounds of steps, and the last integral
_NEAR = 3.0  # a gain that one Newton step takes nearly all of
_FLOOR = 0.3  # of the curvature that the working model expects
_CONFIRMED = 0.25  # a gain on fresh nodes that the step which follows leaves nothing of


class _Start(NamedTuple):
    """θ from a sample, the curvature of all the data there, and whether a variance was raised."""

    layout: Layout
    theta: Array
    curvature: Array
    nudged: bool


def maximum(problem: Problem, beta: Array, pilot_of: PilotOf, control: Control) -> Maximum:
    """Maximise the marginal likelihood, given a pooled curve's β and the way on to a pilot."""
    if problem.q and (sample := sample_of(problem, beta)).problem is not problem:
        pilot = _better_pilot(sample.problem, beta, pilot_of)
        first, errors = checked_maximum(sample.problem, pilot, control, final=False)
        # Only the full ascent can move each cluster's nodes to a higher peak.
        if first.converged and not first.findings:
            start = _start(sample, first, errors)
            whole = _finished(problem.in_single_precision(), first, start, control)
            if whole.estimate.converged:
                return whole
    return checked_maximum(problem, _better_pilot(problem, beta, pilot_of), control)


def _better_pilot(problem: Problem, beta: Array, pilot_of: PilotOf) -> Pilot:
    """Return a pilot. A learnt density takes many steps, so costly data take them on a part."""
    pilot = pilot_of(problem, beta)
    if not pilot.errors.kinked and is_costly(problem, pilot.errors):
        part = thinned(problem, _SHAPE_ROWS, beta).in_single_precision()
        if 3 * len(part.y) < len(problem.y):
            count = node_count(part, coarse=True)
            ascent = Ascent(part, pilot_of(part, beta), count, _SHAPE_ROUNDS)
            ascent.climb(_SHAPE_TOL)
            pilot = replace(pilot, errors=ascent.point.errors)
    return pilot


def _start(sample: Subsample, first: Estimate, errors: ErrorModel) -> _Start:
    part, coarse = sample.problem.in_single_precision(), node_count(sample.problem, coarse=True)
    likelihood, theta = place_at(part, first.beta, first.cov, errors, first.effects, coarse, 2)
    # A variance that is zero in the sample need not be in the whole.
    nudged = off_zero(likelihood, theta)
    if errors.kinked:
        curvature = Curvature.of(likelihood, nudged, sample.sampling_weights).total
    else:  # only a floor, for the information in the scores of all the units
        curvature = _FLOOR * likelihood.expected_curvature(errors) * sample.sampling_weights.mean()
    return _Start(likelihood.layout, nudged, curvature, not np.array_equal(nudged, theta))


def _finished(problem: Problem, first: Estimate, start: _Start, control: Control) -> Maximum:
    """Take Newton steps on all the clusters, on ever finer nodes, from a sample's estimate."""
    report("all clusters")
    layout, theta, learnt = start.layout, start.theta, start.curvature
    history = [step._replace(stage=f"{step.stage} of a sample") for step in first.history]
    beta, factor, errors = layout.split(theta)
    counts = [control.nodes or each for each in _ever_finer(problem, errors.kinked)]
    likelihood = place_at(problem, beta, factor @ factor.T, errors, None, counts[0], 0)[0]
    before = None
    for stage, nodes in enumerate(counts):
        likelihood = likelihood.with_rule(nodes, stage % 2)
        point = required(likelihood(theta))
        if before is not None:
            learnt = bfgs(learnt, theta - before.theta, before.gradient - point.gradient)
        curvature = _curvature(learnt, point)
        promised = possible_gain(curvature, point.gradient)
        last = stage == len(counts) - 1
        if stage and promised > (_CONFIRMED if start.nudged or last else _NEAR):
            steps = min(control.max_iter, 12)
            point = maximise(likelihood, point, curvature, tol=0.05, max_steps=steps).point
            curvature = _curvature(learnt, point)
        left = possible_gain(curvature, point.gradient)
        settled, promised = left < _NEAR, left if last else promised
        if stage or errors.kinked:  # a long step in a density's shape must be checked
            theta = point.theta + newton_step(curvature, point.gradient)
        history.append(step_at("Newton", point, nodes))
        report("all clusters", (stage + 1) / max(stage + 2, _USUAL_STAGES))
        if stage > 1 and promised < _CONFIRMED:
            break
        # A step corrects the sample's curvature, if it is long beside the rules' errors.
        before = (
            Point(point.theta, point.value, point.gradient) if stage and left > _CONFIRMED else None
        )
        if stage < 2:
            likelihood = likelihood.following(point)
        del point  # it is large
    exact = exact_loss(likelihood.with_rule(counts[2]), theta, 1)
    beta, factor, errors = layout.split(theta)
    whole = replace(
        first,
        beta=beta,
        cov=factor @ factor.T,
        scale=errors.scale,
        converged=settled and promised < _CONFIRMED,
        message=verdict(settled, promised, _CONFIRMED),
        history=tuple(history),
        nodes=nodes,
        penalty=problem.penalty_weight * errors.penalty()[0],
    )
    return Maximum(exact.fill(whole, problem.unit_weights), errors)


def _ever_finer(problem: Problem, kinked: bool) -> list[int]:
    """Return the nodes of each Newton step.

    A kinked loss needs more. A smooth one climbs on few, as its shape can have far to go.
    """
    usual, coarse = node_count(problem), node_count(problem, coarse=True)
    if kinked:
        return [coarse, usual, 2 * usual, 4 * usual, 8 * usual]
    return [coarse, coarse, usual, 2 * usual, 4 * usual]


def _curvature(known: Array, point: Evaluation) -> Array:
    """Return a curvature, raised to the scores' own information if that is a density's.

    A sample says little about rare outliers, so steps by its curvature alone can overshoot.
    """
    if point.errors.kinked:
        return known
    root = inverse_root(known)
    scaled = point.scores @ root
    return raised((scaled.T * point.weights) @ scaled, root, 1)
