"""Further starts, for when the differences between clusters hide the curve from a pooled fit."""

from dataclasses import replace

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._estimation.search.images import Mirror
from nlqmm._estimation.search.uniform import has_level, level_problem, nearest_coefficients
from nlqmm._estimation.starts.candidates import more_candidates
from nlqmm._estimation.starts.common import common_space, search_common
from nlqmm._estimation.starts.sample import distinct_rows
from nlqmm._typing import Array

_CLUSTERS = 5


def without_clusters(problem: Problem, fitted: Estimate | None) -> list[Array]:
    """Search again, and more widely, once each row has lost what a fit ascribes to its cluster."""
    if fitted is not None and problem.q:
        own = problem.predict(fitted.beta, fitted.effects[problem.cluster])
        shift = own - problem.predict(fitted.beta)
        problem = replace(problem, y=problem.y - np.where(np.isfinite(shift), shift, 0.0))
    return more_candidates(problem)


def from_single_clusters(mirror: Mirror) -> list[Array]:
    """Fit a few large clusters apart, from low to high; return the median fit, and then each."""
    problem, free = mirror.problem, has_level(mirror.problem)
    enough = max(free.sum() + 1, np.median(problem.sizes))
    large = np.flatnonzero(problem.sizes >= enough)
    if not (problem.q and len(large)):
        return []
    means = np.add.reduceat(problem.y, problem.offsets) / problem.sizes
    large = large[np.argsort(means[large], kind="stable")]
    found = []
    for at in np.unique(((np.arange(_CLUSTERS) + 0.5) * len(large) / _CLUSTERS).astype(int)):
        one = problem.take(large[[at]])
        level = level_problem(problem, one.x, one.y)
        space = common_space(distinct_rows(level), np.full(level.p, np.nan), hints={})
        if answer := search_common(space, "brief"):
            found.append(np.zeros(len(free)))
            found[-1][free] = space.beta(answer[1][0])
    if len(found) > 2:
        found.insert(0, np.median(found, axis=0))
    ones, weights = np.ones(len(mirror.sample.rows)), mirror.sample.weights
    starts = [
        nearest_coefficients(mirror.rows.fixed, [v * ones for v in f], weights) for f in found
    ]
    return [beta for beta in starts if np.isfinite(problem.predict(beta)).all()]
