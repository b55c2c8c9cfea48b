"""Starting values for β: robust fits of one curve to all the rows, found with no help.

Coefficients in which the curve is linear are always solved for. The other parameters are first
searched at one level for all rows, on a small sample, and then with their covariates.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from nlqmm._design.problem import Problem
from nlqmm._errors import EstimationError
from nlqmm._estimation.search.refine import Fits, Region, refine
from nlqmm._estimation.search.sample import Sample, distinct_rows
from nlqmm._estimation.search.seeds import in_order, is_guided, seeds
from nlqmm._estimation.search.space import Space, free_term, level_term
from nlqmm._estimation.search.structure import linear_parameters
from nlqmm._typing import Array

_MOST = 4
# How far behind the best another basin may be, in units of log-likelihood.
_COMPETITIVE = 6.0


def candidates(problem: Problem, given: Array) -> list[Array]:
    """Return one to four starting vectors (p,), best first, where the curve is finite.

    ``given`` has NaN where a value is unknown. If complete and usable it is the only candidate;
    if partial it leads one search, whose answer comes first unless a free search clearly beats it.
    """
    with np.errstate(all="ignore"):
        if not np.isnan(given).any() and _is_usable(problem, given):
            return [given.astype(float)]
        rows = distinct_rows(problem)
        sample = rows.thin(max(1000, 20 * problem.p))
        found: list[Array] = []
        if np.isnan(given).any() and not np.isnan(given).all():
            found = _search(sample, given, thorough=False)
        unknown = np.full(problem.p, np.nan)
        found += _search(sample, unknown, thorough=False)
        found = found or _search(sample, unknown, thorough=True)
        if found:
            return _distinct(sample, found)
    names = problem.curve.parameters
    raise EstimationError(
        f"No starting values were found at which {problem.curve.text!r} is finite on every row. "
        "Check that the curve is defined for all the data (log and sqrt of zero or less, division "
        f"by zero), or give start={{{', '.join(f'{name!r}: ...' for name in names)}}}."
    )


def _search(sample: Sample, given: Array, thorough: bool) -> list[Array]:
    """Return usable fits, best first, from a search that holds the given values until its end."""
    problem = sample.problem
    space = _levels(sample, given)
    if space.searched:
        found = _search_levels(space, thorough)
        if found is None:
            return []
        region, points = found
    else:
        region = Region(np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=bool))
        points = space.profile(np.zeros((1, 0)), _robust(sample, sample.smooth), passes=15)[0]
    betas = [space.beta(point) for point in points]
    if points.shape[1] < problem.p:
        betas = [_release(space, region, point) for point in points]
    return [beta for beta in betas if _is_usable(problem, beta)]


def _levels(sample: Sample, given: Array) -> Space:
    """Return the space with all the linear coefficients, and a level for each other parameter."""
    problem = sample.problem
    names = problem.curve.parameters
    parts = [given[at] for at in problem.fixed_slices]
    unset = [name for name, part in zip(names, parts, strict=True) if np.isnan(part).all()]
    linear = tuple(map(names.index, linear_parameters(problem.curve.tree, unset)))
    terms = tuple(
        free_term(block) if s in linear else level_term(block, part, problem.row_weights)
        for s, (block, part) in enumerate(zip(problem.fixed, parts, strict=True))
    )
    searched = tuple(s for s, term in enumerate(terms) if s not in linear and term.basis.size)
    return Space(sample, terms, searched, linear)


def _search_levels(space: Space, thorough: bool) -> tuple[Region, Array] | None:
    """Refine many seeds briefly on a few rows, and then the best of them on the whole sample."""
    sample, d = space.sample, len(space.searched)
    small = replace(space, sample=sample.thin(max(120, 10 * space.n_linear)))
    quick = is_guided(space) and not thorough
    count, keep, steps = (24 * 2**d, 5, 3) if quick else (min(128 * 2**d, 2048), 24, 12)
    if (start := seeds(small, count * (8 if thorough else 1), keep)) is None:
        return None
    region = start[0]
    fits = refine(small, *start, steps)
    if not len(fits.points):
        return None
    kept = _basins(fits, 3 * _COMPETITIVE, 3 if quick else 6)
    weights = _robust(sample, _fitted(sample, space.beta(fits.points[0])))
    fits = refine(space, region, *space.profile(fits.points[kept, :d], weights), 30)
    points = fits.points[_basins(fits, 3 * _COMPETITIVE, _MOST)]
    if ((ordered := in_order(space, points[:, :d])) != points[:, :d]).any():
        points = space.profile(ordered, weights, passes=6)[0]
    return region, points


def _release(space: Space, region: Region, point: Array) -> Array:
    """Return β after a refinement in which every coefficient moves."""
    sample, problem, beta = space.sample, space.problem, space.beta(point)
    searched = tuple(s for s in range(len(space.terms)) if s not in space.linear)
    free = Space(sample, tuple(map(free_term, problem.fixed)), searched, space.linear)
    # A parameter may now vary between rows by about as much as its proposals did.
    spreads = np.sqrt(np.linalg.pinv(region.precision, 0.0).diagonal())
    spreads = spreads * np.where(region.logged, np.abs(point[: len(spreads)]), 1.0)
    spread = dict(zip(space.searched, spreads, strict=True))
    phi, shares = _phi(sample, beta), sample.weights / sample.weights.sum()
    blocks = []
    for s in searched:
        gram = (free.columns[s] * shares) @ free.columns[s].T
        gram += np.diag(np.where(gram.diagonal() > 0, 0.0, 1.0))
        blocks.append(gram / spread.get(s, 2 * np.sqrt(shares @ phi[s] ** 2) or 1.0) ** 2)
    centre = np.concatenate([beta[problem.fixed_slices[s]] for s in searched])
    around = Region(centre, block_diag(*blocks), np.zeros(len(centre), dtype=bool))
    weights = _robust(sample, _fitted(sample, beta))
    fits = refine(free, around, *free.profile(centre[None], weights), 30)
    released = free.beta(fits.points[0]) if len(fits.points) else beta
    return released if _is_usable(problem, released) else beta


def _basins(fits: Fits, behind: float, most: int) -> list[int]:
    """Pick the best point, and those not too far behind whose curves differ from earlier picks."""
    kept: list[int] = []
    for at, cost in enumerate(fits.costs):
        if len(kept) == most or cost > fits.costs[0] + behind:
            break
        gaps = np.abs(fits.residuals[kept] - fits.residuals[at]).mean(axis=1)
        if (gaps > 0.15 * fits.scale).all():
            kept.append(at)
    return kept


def _distinct(sample: Sample, betas: list[Array]) -> list[Array]:
    """Drop repeats and poor fits. Order is kept unless a later fit is clearly better."""
    if len(betas) == 1:
        return betas
    residuals = np.array([sample.y - _fitted(sample, beta) for beta in betas])
    scale = min(sample.scale(each) for each in residuals)
    costs = np.sqrt(1 + np.square(residuals / scale)) @ sample.weights
    order = np.argsort(costs > costs.min() + _COMPETITIVE / 2, kind="stable")
    order = order[costs[order] <= costs.min() + _COMPETITIVE]
    fits = Fits(np.array(betas), residuals, costs, scale).take(order)
    return list(fits.points[_basins(fits, np.inf, _MOST)])


def _robust(sample: Sample, fitted: Array) -> Array:
    """Return row weights under which least squares imitates the robust loss."""
    residuals = np.where(np.isfinite(fitted), sample.y - fitted, 0.0)
    return sample.weights / np.sqrt(1 + np.square(residuals / sample.scale(residuals)))


def _phi(sample: Sample, beta: Array) -> list[Array]:
    problem = sample.problem
    pairs = zip(problem.fixed, problem.fixed_slices, strict=True)
    return [block[sample.rows] @ beta[at] for block, at in pairs]


def _fitted(sample: Sample, beta: Array) -> Array:
    return sample.problem.curve.value(_phi(sample, beta), sample.x)


def _is_usable(problem: Problem, beta: Array) -> bool:
    return bool(np.isfinite(beta).all() and np.isfinite(problem.predict(beta)).all())
