"""The maximum of a marginal likelihood. Many clusters are first sampled, and then finished."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.error_model import ErrorModel
from nlqmm._core.problem import Problem
from nlqmm._core.progress import report
from nlqmm._core.records import Estimate, Step
from nlqmm._estimation.numerics.newton import maximise, newton_step, possible_gain
from nlqmm._estimation.numerics.threads import over_blocks
from nlqmm._estimation.quadrature.ascent import required
from nlqmm._estimation.quadrature.curvature import Curvature, sample_of
from nlqmm._estimation.quadrature.maximum import Exact, checked_maximum, exact_loss, verdict
from nlqmm._estimation.quadrature.nested import coarse_count, first_count
from nlqmm._estimation.quadrature.pilot import Pilot
from nlqmm._estimation.quadrature.shards import Shards
from nlqmm._typing import Array

_NEAR = 3.0  # a gain that one Newton step takes nearly all of
_CONFIRMED = 0.25  # a gain on fresh nodes that the step which follows leaves nothing of


def maximum(problem: Problem, pilot_of: Callable[[Problem], Pilot], control: Control) -> Estimate:
    """Maximise the marginal likelihood, given the way to a pilot."""
    if problem.q and (sample := sample_of(problem)):
        part = problem.take(sample[0])
        pilot = pilot_of(part)
        first = checked_maximum(part, pilot, control)
        # Only the full ascent can move each cluster's nodes to a higher peak.
        if first.converged and not first.flags:
            errors = first.errors or pilot.errors.at(np.log([first.scale]))
            if (whole := _finished(problem, part, sample[1], first, errors, control)).converged:
                return whole
    return checked_maximum(problem, pilot_of(problem), control)


def _finished(
    problem: Problem,
    part: Problem,
    stand_for: Array,
    first: Estimate,
    errors: ErrorModel,
    control: Control,
) -> Estimate:
    """Take Newton steps on all the clusters, with the sample's curvature, on ever finer nodes."""
    count = control.nodes or first_count(problem)
    coarse = control.nodes or coarse_count(problem)
    sample, theta = Shards.placed(part, first, errors, first.effects, coarse, 2)
    curvature, xi = Curvature.of(sample, theta, stand_for), sample.layout.xi
    # A variance that is zero in the sample need not be in the whole, and zero is a trap.
    least = np.linalg.norm(curvature.steps[xi], axis=1)
    if (small := (np.abs(theta[xi]) < least) & sample.layout.form.on_diagonal).any():
        theta[xi] = np.where(small, least, theta[xi])
        curvature = Curvature.of(sample, theta, stand_for)
    beta, factor, errors = sample.layout.split(theta)
    start = replace(first, cov=factor @ factor.T)
    shards, hessian = Shards.placed(problem, start, errors, None, coarse, 0)[0], curvature.total
    history = [step._replace(stage=f"{step.stage} of a sample") for step in first.history]
    settled, promised = False, np.inf
    # The errors' own parameters can have far to go, so a smooth density climbs on few nodes.
    finer = 2 if errors.width else 1
    counts = (coarse, count if errors.width else coarse, *(k * finer * count for k in (1, 2, 4)))
    for stage, nodes in enumerate(counts):
        shards = shards.with_count(nodes := control.nodes or nodes, stage % 2)
        point = required(shards(theta))
        promised = possible_gain(hessian, point.gradient)
        if stage and promised > (0.3 if small.any() else _NEAR):
            run = maximise(shards, point, hessian, tol=0.1, max_steps=min(control.max_iter, 30))
            point, hessian = run.point, run.curvature
        settled = possible_gain(hessian, point.gradient) < _NEAR
        theta = point.theta + newton_step(hessian, point.gradient)
        scale = point.parts[0].errors.scale
        history.append(Step("Newton", point.value, scale, errors.width * scale or np.nan, nodes))
        report("all clusters")
        if stage > 1 and promised < _CONFIRMED:
            break
        if stage < 2:
            shards = shards.followed(point)
        del point  # it is large
    parts = over_blocks(lambda each: exact_loss(each, theta, finer), shards.with_count(count).parts)
    exact = Exact(*map(np.concatenate, zip(*parts, strict=True)))
    beta, factor, errors = sample.layout.split(theta)
    return exact.fill(
        replace(
            first,
            beta=beta,
            cov=factor @ factor.T,
            scale=errors.scale,
            converged=settled and promised < _CONFIRMED,
            message=verdict(settled, promised, _CONFIRMED),
            history=tuple(history),
            nodes=nodes,
            errors=first.errors and first.errors.at(errors.parameters),
        ),
        problem.unit_weights,
    )
