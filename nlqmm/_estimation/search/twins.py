"""Find the values of a curve's parameters that give the same curve as some others do.

The curve is fitted to its own values from many points, so no form of curve needs to be known. Here
each parameter has one value on every row, its level.
"""

from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple, Self

import numpy as np

from nlqmm._core.problem import Problem, Rows
from nlqmm._curves.covariates import Covariates
from nlqmm._curves.curve import Curve
from nlqmm._estimation.search.matching import exact_for, match
from nlqmm._estimation.search.preference import tie_break
from nlqmm._estimation.search.uniform import has_level, level_problem
from nlqmm._estimation.starts.common import common_space
from nlqmm._estimation.starts.sample import GOLDEN, Sample
from nlqmm._estimation.starts.seeds import seeds
from nlqmm._estimation.starts.space import Space
from nlqmm._typing import Array

_MOST_SEEDS = 160  # of each kind
_MOST_TWINS = 24
_FACTORS = (-4, -2, -1, -0.5, 0.05, 0.15, 0.25, 0.35, 0.5, 0.65, 0.8, 1.5, 2, 3, 5, 8)
_ALONG = np.linspace(0, 1, 12) ** 2  # shares of an axis, most of them near its start
_RIDGE = 1e6  # the condition number at which the solutions are no longer isolated points


class Twins(NamedTuple):
    """Levels (s,) that give one curve, the preferred first. If ``alone``, no others were seen."""

    levels: list[Array]
    alone: bool


@dataclass(frozen=True, eq=False)
class TwinFinder:
    """Looks for the twins of ``own`` levels (s,), by moving the coordinates of a ``space``.

    No twin is an alias: one with a shorter period or a longer lag than another. ``sizes`` (s,) are
    the lengths of the curve's slopes.
    """

    own: Array
    space: Space
    sizes: Array

    @classmethod
    def at(cls, problem: Problem, own: Array, rows: Rows, *, hold_redundant: bool) -> Self | None:
        """Return the finder at some rows, or None on a ridge or at too few points.

        With ``hold_redundant``, parameters that add nothing to the earlier ones keep their values.
        """
        curve, x, free = problem.curve, rows.x, has_level(problem)
        if not x or len(x[0]) <= free.sum():
            return None
        level = level_problem(rows, curve.value(own, x))
        sample = Sample(level, np.arange(len(level.y)), level.weights)
        y = sample.units.standardised(level.y)
        slopes = slopes_at(curve, own, x) / sample.units.size[:, None]
        sizes = np.linalg.norm(slopes, axis=0)
        if not (np.isfinite(y).all() and np.ptp(y) and np.isfinite(sizes[free]).all()):
            return None
        moving = _independent(slopes / np.where(sizes > 0, sizes, 1), free)
        if not (hold_redundant or np.array_equal(moving, free)):
            return None
        space = common_space(sample, np.where(moving, np.nan, own)[free], hints={})
        return cls(own, space, sizes) if space.searched else None

    def search(self) -> Twins | None:
        """Look everywhere. Return None if the curve is undefined at all the values proposed."""
        space, moved = self.space, list(self.space.searched)
        curve, x = space.problem.curve, space.sample.x
        costly = curve.traits.is_costly
        if (proposed := seeds(space, 512, 8 if costly else 48)) is None:
            return None
        drawn, most = proposed.points[:, : len(moved)], 4 if costly else _MOST_SEEDS
        found, alone, values = [self.own], True, drawn
        # The variations of the preferred twin can lead to more of them.
        for _ in range(3):
            centre = found[0]
            along = _along_axes(curve, centre, x)[:, moved]
            values = np.concatenate([values, _variations(centre[moved], drawn, most), along])
            new = self._distinct(self._solutions(values, proposed.region.logged), found)
            found, alone, values = self._ranked(found + new), alone and not new, drawn[:0]
            if found[0] is centre:
                break
        return Twins(found, alone)

    def follow(self, earlier: Twins) -> Twins | None:
        """Carry over the twins of a similar curve. Return None if one is lost on the way."""
        if earlier.alone:
            return Twins([self.own], alone=True)
        moved = list(self.space.searched)
        reached = self._solutions(np.array(earlier.levels)[:, moved], np.zeros(len(moved), bool))
        if len(self._distinct(reached, [])) < len(earlier.levels):
            return None
        return Twins(self._ranked([self.own, *self._distinct(reached, [self.own])]), alone=False)

    def _solutions(self, values: Array, logged: Array) -> Array:
        """Return the levels (K, s) that give the curve exactly, from searched coordinates."""
        problem = self.space.problem
        points, misfit = match(self.space, values, logged)
        exact = points[misfit < 10 * exact_for(problem.curve)]
        levels = np.tile(self.own, (len(exact), 1))
        levels[:, has_level(problem)] = np.reshape(
            list(map(self.space.beta, exact)), (-1, problem.p)
        )
        return levels

    def _distinct(self, levels: Array, known: list[Array]) -> list[Array]:
        """Return those of some levels (K, s) that differ from each other, and from known ones."""
        sample, free = self.space.sample, has_level(self.space.problem)
        y = sample.units.standardised(sample.y)
        least_gap, new = 0.01 * np.linalg.norm(y - y.mean()), list[Array]()

        def apart_from(one: Array) -> Array:
            return levels[(np.abs(levels - one) * self.sizes)[:, free].max(axis=1) > least_gap]

        for one in known:
            levels = apart_from(one)
        while len(levels):
            new.append(levels[0])
            levels = apart_from(levels[0])
        return new

    def _ranked(self, found: list[Array]) -> list[Array]:
        """Drop the aliases, and put the preferred first."""
        curve, x = self.space.problem.curve, self.space.sample.x
        if not found[1:]:
            return found
        return sorted(
            _without_aliases(self.space.sample, found),
            key=lambda each: (not curve.traits.is_conventional(each, x), tie_break(curve, each, x)),
        )[:_MOST_TWINS]


def slopes_at(curve: Curve, levels: Array, x: Covariates) -> Array:
    """Return the curve's slope (n, s) in each parameter."""
    value, slopes = curve.value_and_jacobian(levels, x)
    return np.column_stack([np.broadcast_to(slope, value.shape) for slope in slopes])


def _independent(columns: Array, among: Array) -> Array:
    """Mark those of some columns of unit length that are independent of the ones before them."""
    kept = np.zeros(len(among), dtype=bool)
    for at in np.flatnonzero(among):
        kept[at] = True
        kept[at] = columns[:, at].any() and np.linalg.cond(columns[:, kept]) <= _RIDGE
    return kept


def _variations(centre: Array, drawn: Array, most: int) -> Array:
    """Return points (K, d) made from one: by swaps, by signs, by factors, and by new draws."""
    d, rng = len(centre), np.random.default_rng(0)
    pairs = list(combinations(range(d), 2))
    swaps = [[], *([pair] for pair in pairs)]
    for count in (2, 3) if d < 9 else ():
        swaps += [list(c) for c in combinations(pairs, count) if len(set(sum(c, ()))) == 2 * count]
    swapped = np.tile(centre, (len(swaps), 1))
    for point, chosen in zip(swapped, swaps, strict=True):
        for i, j in chosen:
            point[[i, j]] = point[[j, i]]
    signs = np.array(list(product((1, -1), repeat=d))) if d < 8 else 1 - 2 * np.eye(d)
    scaled = centre * np.concatenate([1 + (factor - 1) * np.eye(d) for factor in _FACTORS])
    both = (swapped[1:, None] * signs[1:]).reshape(-1, d)
    mixed = np.where(rng.random(drawn.shape) < 0.5, drawn, centre)
    kinds = (swapped, centre * signs, both, scaled, mixed)
    return np.concatenate([rng.permutation(kind)[:most] for kind in kinds])


def _along_axes(curve: Curve, centre: Array, x: Covariates) -> Array:
    """Return levels (K, s) with each place in turn moved along its axis, as a phase can be."""
    moved = [np.empty((0, len(centre)))]
    for place, axis in curve.traits.places.items():
        column = x[curve.covariates.index(axis)]
        moved.append(np.tile(centre, (len(_ALONG), 1)))
        moved[-1][:, curve.parameters.index(place)] = column.min() + np.ptp(column) * _ALONG
    return np.concatenate(moved)


def _without_aliases(sample: Sample, found: list[Array]) -> list[Array]:
    """Keep the curves that vary least between the points at which they agree.

    After doses, keep those with the shortest lag: at a steady state, a lag and the same lag plus
    the dosing interval give one curve.
    """
    curve, x = sample.problem.curve, sample.x
    if x.history is not None or curve.traits.is_costly:
        excess = np.abs([curve.traits.lag(each, x) for each in found])
    else:
        places = np.arange(len(x[0]))
        between = (places[:-1, None] + np.sort(np.arange(8) * GOLDEN % 1)).ravel()
        fine = [np.interp(between, places, column) for column in x]
        values = curve.value(list(np.array(found).T[..., None]), fine)
        numbers = sample.problem.response_numbers
        within = (numbers[:-1] == numbers[1:])[between.astype(int)]
        values = np.where(within, values / sample.units.size[between.astype(int)], np.nan)
        excess = np.nansum(np.abs(np.diff(values, axis=1)), axis=1)
    return [each for each, e in zip(found, excess, strict=True) if not e > 1.001 * excess.min()]
