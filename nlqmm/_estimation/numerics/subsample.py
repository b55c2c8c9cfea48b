"""A part of large data on which starts can compete cheaply."""

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._typing import Indices

_FEWEST_UNITS = 30


def subsample(problem: Problem, most: int) -> Problem:
    """Return about ``most`` rows in whole clusters, or the problem itself if it is not much larger.

    Very large clusters and groups are thinned, so that enough of them are left. Each column of F
    keeps the rows of its extremes, so that a rare level of a factor is not lost.
    """
    most = max(most, 30 * problem.p)
    if len(problem.y) <= 2 * most:
        return problem
    rng = np.random.default_rng(0)
    unit = problem.unit
    units = max(_FEWEST_UNITS, most * problem.n_units // len(problem.y))
    taken = (rng.permutation(problem.n_units) < units)[unit]
    ends = np.array([f(c) for b in problem.fixed for c in b.T for f in (np.argmin, np.argmax)], int)
    if problem.nesting is not None:
        clusters = max(3, most * len(unit) // len(problem.y) // min(units, problem.n_units))
        taken &= _ranks(unit, problem.nesting.offsets, rng) < clusters
    taken[problem.cluster[ends]] = True
    rows = taken[problem.cluster]
    if rows.sum() > 1.5 * most:
        rows &= _ranks(problem.cluster, problem.offsets, rng) < max(most // taken.sum(), 20)
        rows[ends] = True
    return problem.keep_rows(np.flatnonzero(rows))


def _ranks(run: Indices, offsets: Indices, rng: np.random.Generator) -> Indices:
    """Return a random rank for each member of runs that lie end to end."""
    order = np.argsort(run + rng.random(len(run)))
    return order - offsets[run]
