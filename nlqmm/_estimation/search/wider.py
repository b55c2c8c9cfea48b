"""Further starts, for when the differences between clusters hide the curve from a pooled fit."""

from dataclasses import replace

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._estimation.numerics.units import Units
from nlqmm._estimation.search.images import Mirror
from nlqmm._estimation.search.uniform import has_level, level_problem, nearest_coefficients
from nlqmm._estimation.starts.candidates import more_candidates
from nlqmm._estimation.starts.common import BRIEF, Effort, common_space, search_common
from nlqmm._estimation.starts.sample import distinct_rows
from nlqmm._typing import Array

_CLUSTERS = 5
_KINK_STEP = 1.5  # how far the curve moves, in residual SDs


def without_clusters(problem: Problem, fitted: Estimate | None, effort: Effort) -> list[Array]:
    """Search again, and more widely, once each row has lost what a fit ascribes to its cluster."""
    if fitted is not None and problem.q:
        own = problem.predict(fitted.beta, fitted.effects[problem.cluster])
        shift = own - problem.predict(fitted.beta)
        problem = replace(problem, y=problem.y - np.where(np.isfinite(shift), shift, 0.0))
    return more_candidates(problem, effort)


def random_kinks(problem: Problem) -> list[int]:
    """Return the positions of the parameters that move a kink, and vary between clusters."""
    kinked = map(problem.curve.parameters.index, problem.curve.traits.kinked)
    return [s for s in kinked if problem.random[s].size and problem.fixed[s].size]


def across_kinks(mirror: Mirror, beta: Array, residual_sd: float) -> list[Array]:
    """Move each of the `random_kinks` a little to either side.

    A lag can settle on a time of sampling with its variance at zero, since any cluster that crossed
    that time would fit worse at first.
    """
    rows, weights = mirror.rows, mirror.sample.weights
    phi = rows.phi(beta)
    slopes = rows.curve.value_and_jacobian(phi, rows.x)[1]
    starts = []
    for s in random_kinks(mirror.problem):
        step = (
            _KINK_STEP * residual_sd / np.sqrt(np.mean((slopes[s] / mirror.sample.units.size) ** 2))
        )
        for side in (-1, 1):
            moved = [each + side * step * (k == s) for k, each in enumerate(phi)]
            starts.append(nearest_coefficients(rows, moved, weights))
    return [each for each in starts if np.isfinite(each.sum() + rows.predict(each).sum())]


def from_single_clusters(mirror: Mirror) -> list[Array]:
    """Fit a few large clusters apart, from low to high; return the median fit, and then each."""
    problem, free = mirror.problem, has_level(mirror.problem)
    enough = max(free.sum() + 1, np.median(problem.sizes))
    large = np.flatnonzero(problem.sizes >= enough)
    if not (problem.q and len(large)):
        return []
    means = (
        np.add.reduceat(Units.of(problem).standardised(problem.y), problem.offsets) / problem.sizes
    )
    large = large[np.argsort(means[large], kind="stable")]
    found = []
    for at in np.unique(((np.arange(_CLUSTERS) + 0.5) * len(large) / _CLUSTERS).astype(int)):
        one = problem.take(large[[at]])
        level = level_problem(one, one.y)
        space = common_space(distinct_rows(level), np.full(level.p, np.nan), hints={})
        if answer := search_common(space, BRIEF):
            found.append(np.zeros(len(free)))
            found[-1][free] = space.beta(answer[1][0])
    if len(found) > 2:
        found.insert(0, np.median(found, axis=0))
    ones, weights = np.ones(len(mirror.sample.rows)), mirror.sample.weights
    starts = [nearest_coefficients(mirror.rows, [v * ones for v in f], weights) for f in found]
    return [beta for beta in starts if np.isfinite(problem.predict(beta)).all()]
