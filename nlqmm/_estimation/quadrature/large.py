"""The maximum of a marginal likelihood. Many clusters are first sampled, and then finished."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.error_model import ErrorModel
from nlqmm._core.layout import Layout
from nlqmm._core.problem import Problem
from nlqmm._core.progress import report
from nlqmm._core.records import Estimate, Step
from nlqmm._estimation.numerics.newton import (
    inverse_root,
    newton_step,
    possible_gain,
    raised,
    settle,
)
from nlqmm._estimation.numerics.threads import over_blocks
from nlqmm._estimation.quadrature.ascent import required
from nlqmm._estimation.quadrature.curvature import Curvature, sample_of
from nlqmm._estimation.quadrature.maximum import Exact, checked_maximum, exact_loss, verdict
from nlqmm._estimation.quadrature.nested import coarse_count, first_count
from nlqmm._estimation.quadrature.pilot import Pilot
from nlqmm._estimation.quadrature.shards import Shards, Totals
from nlqmm._typing import Array

_NEAR = 3.0  # a gain that one Newton step takes nearly all of
_CONFIRMED = 0.25  # a gain on fresh nodes that the step which follows leaves nothing of


class _Start(NamedTuple):
    """θ from a sample, the curvature of all the data there, and whether a variance was raised."""

    layout: Layout
    theta: Array
    curvature: Array
    nudged: bool


def maximum(problem: Problem, pilot_of: Callable[[Problem], Pilot], control: Control) -> Estimate:
    """Maximise the marginal likelihood, given the way to a pilot."""
    if problem.q and (sample := sample_of(problem)):
        part = problem.take(sample[0])
        pilot = pilot_of(part)
        first = checked_maximum(part, pilot, control)
        # Only the full ascent can move each cluster's nodes to a higher peak.
        if first.converged and not first.flags:
            errors = first.errors or pilot.errors.at(np.log([first.scale]))
            start = _start(part, sample[1], first, errors)
            if (whole := _finished(problem, first, start, control)).converged:
                return whole
    return checked_maximum(problem, pilot_of(problem), control)


def _start(part: Problem, stand_for: Array, first: Estimate, errors: ErrorModel) -> _Start:
    sample, theta = Shards.placed(part, first, errors, first.effects, coarse_count(part), 2)
    curvature, xi = Curvature.of(sample, theta, stand_for), sample.layout.xi
    # A variance that is zero in the sample need not be in the whole, and zero is a trap.
    least = curvature.sds[xi]
    if (small := (np.abs(theta[xi]) < least) & sample.layout.form.on_diagonal).any():
        theta[xi] = np.where(small, least, theta[xi])
        curvature = Curvature.of(sample, theta, stand_for)
    return _Start(sample.layout, theta, curvature.total, bool(small.any()))


def _finished(problem: Problem, first: Estimate, start: _Start, control: Control) -> Estimate:
    """Take Newton steps on all the clusters, on ever finer nodes, from a sample's estimate."""
    layout, theta = start.layout, start.theta
    history = [step._replace(stage=f"{step.stage} of a sample") for step in first.history]
    _, factor, errors = layout.split(theta)
    count, coarse = first_count(problem), coarse_count(problem)
    # A kinked loss needs more nodes. A smooth one climbs on few, as its shape can have far to go.
    kinked = bool(errors.width)
    counts = [coarse, count if kinked else coarse, *(k * count * (1 + kinked) for k in (1, 2, 4))]
    counts = [control.nodes or each for each in counts]
    shards = Shards.placed(
        problem, replace(first, cov=factor @ factor.T), errors, None, counts[0], 0
    )[0]
    for stage, nodes in enumerate(counts):
        shards = shards.with_count(nodes, stage % 2)
        point = required(shards(theta))
        curvature = _curvature(start, point, kinked)
        promised = possible_gain(curvature, point.gradient)
        if stage and promised > (0.3 if start.nudged else _NEAR):
            point = settle(shards, point, curvature, tol=0.1, max_steps=min(control.max_iter, 30))
            curvature = _curvature(start, point, kinked)
        settled = possible_gain(curvature, point.gradient) < _NEAR
        if stage or kinked:  # a long step in a density's shape must be checked
            theta = point.theta + newton_step(curvature, point.gradient)
        scale = point.parts[0].errors.scale
        history.append(Step("Newton", point.value, scale, errors.width * scale or np.nan, nodes))
        report("all clusters")
        if stage > 1 and promised < _CONFIRMED:
            break
        if stage < 2:
            shards = shards.followed(point)
        del point  # it is large
    parts = over_blocks(lambda each: exact_loss(each, theta, 1), shards.with_count(counts[2]).parts)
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
        errors=first.errors and first.errors.at(errors.parameters),
    )
    return Exact(*map(np.concatenate, zip(*parts, strict=True))).fill(whole, problem.unit_weights)


def _curvature(start: _Start, point: Totals, kinked: bool) -> Array:
    """Return the sample's curvature, raised to the scores' own information if that is a density's.

    A sample says little about rare outliers, so steps by its curvature alone can overshoot.
    """
    if kinked:
        return start.curvature
    root = inverse_root(start.curvature)
    scaled = point.scores @ root
    return raised((scaled.T * point.weights) @ scaled, root, 1)
