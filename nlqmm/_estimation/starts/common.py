"""The first search: each nonlinear parameter has one level for all rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.progress import report
from nlqmm._estimation.starts.refine import Region, refine
from nlqmm._estimation.starts.sample import Sample
from nlqmm._estimation.starts.seeds import order_terms, seeds
from nlqmm._estimation.starts.space import Hints, Space, common_term, free_term
from nlqmm._typing import Array


class Effort(NamedTuple):
    """How hard a search tries.

    Attributes
    ----------
    seeds, most_seeds : int
        It proposes ``seeds`` times 2ᵈ points in d coordinates, but no more than the most.
    refined, steps : int
        The best so many of them take so many steps on a few rows.
    finalists, behind : int and float
        The best so many basins go on to the whole sample, unless they trail by more than that.
    blind : bool
        Whether most values come from the data's scales, and not from the curve's form.
    """

    seeds: int
    most_seeds: int
    refined: int
    steps: int
    finalists: int = 8
    behind: float = np.inf
    blind: bool = False


BUILT_IN = Effort(24, 16384, refined=5, steps=2, finalists=3, behind=40)
BRIEF = Effort(64, 512, refined=8, steps=8, finalists=3, behind=40)
USUAL = Effort(128, 2048, refined=24, steps=12)
BLIND = Effort(512, 4096, refined=40, steps=14, blind=True)
# The seeds that fit best at first are bland. A curve with two steep parts is reached from others.
STUBBORN = BLIND._replace(refined=400)
LAST_RESORT = Effort(1024, 16384, refined=24, steps=12, blind=True)


def common_space(sample: Sample, given: Array, hints: Hints | None = None) -> Space:
    """Return the space with all the linear coefficients, and a level for each other parameter."""
    problem = sample.problem
    names = problem.curve.parameters
    parts = [given[at] for at in problem.fixed_slices]
    unset = [name for name, part in zip(names, parts, strict=True) if np.isnan(part).all()]
    linear = tuple(map(names.index, problem.curve.traits.linear(unset)))
    terms = tuple(
        free_term(block) if s in linear else common_term(block, part, problem.row_weights)
        for s, (block, part) in enumerate(zip(problem.fixed, parts, strict=True))
    )
    searched = tuple(s for s, term in enumerate(terms) if s not in linear and term.basis.size)
    return Space(sample, terms, searched, linear, hints)


def search_common(space: Space, effort: Effort | None = None) -> tuple[Region, Array] | None:
    """Return the plausible region and a point (K, d + l) in each good basin, best first.

    Many seeds are refined briefly on a few rows, and the best of them on the whole sample. By
    default the effort is the usual one for the kind of curve.
    """
    sample, d = space.sample, len(space.searched)
    if not d:
        nowhere = Region(np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=bool))
        return nowhere, space.profile(np.zeros((1, 0)), sample.robust(sample.smooth), passes=15)[0]
    report("starting values")
    curve = space.problem.curve
    effort = effort or (BUILT_IN if curve.traits.is_built_in else USUAL)
    few = sample.thin(max(120, 10 * space.n_linear))
    if curve.traits.is_costly and effort is not LAST_RESORT:
        few = replace(few, problem=replace(space.problem, curve=curve.rough))
    small, count = replace(space, sample=few), min(effort.seeds * 2**d, effort.most_seeds)
    if (start := seeds(small, count, effort.refined, effort.blind)) is None:
        return None
    region, fits = start.region, refine(small, *start, effort.steps)
    if not len(fits.points):
        return None
    # A small sample can favour a curve that chases its outliers, so the runners-up go on too.
    kept = fits.basins(effort.behind, effort.finalists)
    weights = sample.robust(sample.design.predict(space.beta(fits.points[0])))
    fits = refine(space, region, *space.profile(fits.points[kept, :d], weights), 30)
    points = fits.points[fits.basins(20, 4)]
    if ((ordered := order_terms(space, points[:, :d])) != points[:, :d]).any():
        points = space.profile(ordered, weights, passes=6)[0]
    return (region, points) if len(points) else None
