"""A part of large data that stands for the whole."""

from typing import NamedTuple

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._typing import Array, Indices


class Subsample(NamedTuple):
    """The problem of some whole units, their clusters, and how many units each stands for."""

    problem: Problem
    clusters: Indices | slice
    stand_for: Array


def subsample(problem: Problem, rows: int, fewest: int = 30) -> Subsample:
    """Choose units with about so many rows, or all if the data are not much larger than that.

    Units that hold much of a column of F are more likely, so a rare level of a factor is kept.
    """
    m = problem.n_units
    size = max(rows * m // len(problem.y), fewest)
    if m <= 2.4 * size:
        return Subsample(problem, slice(None), np.ones(m))
    by_row, chance = problem.unit[problem.cluster], np.zeros(m)
    for column in (np.ones(len(by_row)), *(each for block in problem.fixed for each in block.T)):
        mass = np.bincount(by_row, problem.row_weights * column**2)
        # The first column stands for the rows. Any other needs only enough units to be seen.
        chance = np.fmax(chance, (size / 8 if chance.any() else size) * mass / mass.sum())
    chance, order = chance.clip(max=1), np.random.default_rng(0).permutation(m)
    taken = np.empty(m, dtype=bool)
    taken[order] = np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0
    clusters = np.flatnonzero(taken[problem.unit])
    return Subsample(problem.take(clusters), clusters, 1 / chance[taken])


def thinned(problem: Problem, rows: int) -> Problem:
    """Return a `subsample` in which very large clusters and groups have also lost rows."""
    rng, part = np.random.default_rng(0), subsample(problem, rows).problem
    if len(problem.y) <= 2 * rows or len(part.y) <= 1.5 * rows:
        return problem if len(problem.y) <= 2 * rows else part
    share, kept = rows / len(part.y), np.ones(len(part.sizes), dtype=bool)
    if nesting := part.nesting:
        kept = _ranks(part.unit, nesting.offsets, rng) < max(3, share * nesting.sizes.mean())
    taken = _ranks(part.cluster, part.offsets, rng) < max(rows // kept.sum(), 20)
    taken &= kept[part.cluster]
    taken[[f(c) for block in part.fixed for c in block.T for f in (np.argmin, np.argmax)]] = True
    return part.keep_rows(np.flatnonzero(taken))


def _ranks(run: Indices, offsets: Indices, rng: np.random.Generator) -> Indices:
    """Return a random rank for each member of runs that lie end to end."""
    return np.argsort(run + rng.random(len(run))) - offsets[run]
