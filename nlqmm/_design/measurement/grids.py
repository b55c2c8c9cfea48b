"""Find the grid to which measured values were rounded.

The values may since have been converted to another unit and rounded again, or transformed, and some
rows may have been recorded more finely. What is found here is part of a saved result's meaning.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from nlqmm._typing import Array

_EXACT = 0.02  # the distance from a grid's point, in steps, within which a value lies on it
_CONVERTED = (0.1, 0.3)  # the same, for values that were rounded again in another unit
_BY_CHANCE = 1e-4  # the greatest probability that so many values fit a grid by accident
_MOST_VALUES = 2000  # distinct ones, in which a grid is looked for
_DECIMAL = 0.11  # the share of values with one more digit that fit a grid, with a margin
_HEAPED = 3  # times the rows of other values, if a grid with under half of the rows is to count
_SAME_STEP = 1.5  # the ratio within which two steps describe one grid
_FEWEST_POINTS = 5  # in whose gaps a trend can be seen
_OFTEN = 8  # rows for each point
_MARGIN = 0.05  # of the rows
_SMOOTH = 0.35  # the largest second difference of the log gaps of a transformed grid


@dataclass(frozen=True, eq=False)
class RoundingGrid:
    """Points at whole-numbered places, with even steps between and beyond the known ones.

    Attributes
    ----------
    points, places : (k,) arrays
        At least two known points, rising, and their places. An even grid needs only two.
    step : float
        The typical distance between neighbouring points.
    """

    points: Array
    places: Array
    step: float

    @classmethod
    def even(cls, origin: float, step: float) -> RoundingGrid:
        """Return the grid of an origin plus whole numbers of a step."""
        return cls(np.array([origin, origin + step]), np.array([0.0, 1.0]), step)

    @property
    def is_even(self) -> bool:
        """Whether all its steps are about equal."""
        steps = np.diff(self.points) / np.diff(self.places)
        return bool(steps.max() < 1.3 * steps.min())

    def place(self, values: Array) -> Array:
        """Return the places of some values, which are fractions between the points."""
        return _through(values, self.points, self.places)

    def value(self, places: Array) -> Array:
        """Return the values at some places."""
        return _through(places, self.places, self.points)

    def holds(self, values: Array) -> Array:
        """Mark the values that lie on the grid."""
        places = self.place(values)
        return np.abs(places - np.rint(places)) < _EXACT


def plain_grid(values: Array) -> RoundingGrid | None:
    """Return the even grid of the usual gap, if values (n,) are often tied and 90% lie on it."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2 or len(distinct) > len(values) / 2:
        return None
    (step,) = _gap_quantiles(distinct, counts, [0.5])
    grid = RoundingGrid.even(float(distinct[counts.argmax()]), float(step))
    return grid if np.mean(grid.holds(values)) >= 0.9 else None


def coarsest_grid(values: Array, along: Array) -> RoundingGrid | None:
    """Return the coarsest grid that most values (n,) lie on. ``along`` is the main covariate."""
    tally = _Tally.of(values, along)
    if len(tally.values) < 2:
        return None
    uneven = _uneven_grid(tally)
    grids = [plain_grid(values), *_even_grids(tally), uneven]
    shares = {grid: tally.share_on(grid) for grid in grids if grid is not None}
    # Every other point of a true grid makes a coarser one, which holds half of its rows.
    found = [
        grid
        for grid, share in shares.items()
        if all(
            share >= theirs * _least_share(finer.step / grid.step)
            for finer, theirs in shares.items()
            if finer.step < grid.step / _SAME_STEP
        )
    ]
    coarsest = max((grid.step for grid in found), default=0.0)
    rivals = [grid for grid in found if grid.step >= coarsest / _SAME_STEP]
    # An uneven grid takes in any finer value that recurs, so it must hold clearly more to count.
    return max(rivals, key=lambda grid: shares[grid] - _MARGIN * (grid is uneven), default=None)


class _Tally(NamedTuple):
    """Distinct ``values``, rising, with the ``counts`` of their rows.

    Copies of a row are no sign of rounding, so ``sightings`` count only the distinct values of the
    covariate at which each was seen.
    """

    values: Array
    counts: Array
    sightings: Array

    @classmethod
    def of(cls, values: Array, along: Array) -> _Tally:
        """Count the values, and keep only the middle ones of very many."""
        distinct, counts = np.unique(values, return_counts=True)
        first = max(np.searchsorted(distinct, np.median(values)) - _MOST_VALUES // 2, 0)
        distinct, counts = (each[first : first + _MOST_VALUES] for each in (distinct, counts))
        kept = (values >= distinct[0]) & (values <= distinct[-1])
        pairs = np.unique(values[kept] + 1j * along[kept])
        return cls(distinct, counts, np.unique(pairs.real, return_counts=True)[1])

    @property
    def mode(self) -> float:
        """The most frequent value."""
        return float(self.values[self.counts.argmax()])

    def share_on(self, grid: RoundingGrid) -> float:
        """Return the share of the rows that lie on a grid."""
        return float(np.average(grid.holds(self.values), weights=self.counts))


def _even_grids(tally: _Tally) -> Iterator[RoundingGrid]:
    """Yield the even grids that fit too well for chance: exactly, or after a conversion."""
    decimal = _last_decimal(tally.values)
    if decimal is not None:
        yield RoundingGrid.even(tally.mode, decimal)
    for step in _likely_steps(tally):
        places = (tally.values - tally.mode) / step
        held = np.abs(places - np.rint(places)) < _EXACT
        if held.all() and decimal is not None and step < _SAME_STEP * decimal:
            continue
        if _is_convincing(tally, held, step, _EXACT):
            yield RoundingGrid.even(tally.mode, step)
        elif (converted := _converted_grid(tally, step, decimal)) is not None:
            yield converted


def _last_decimal(values: Array) -> float | None:
    """Return the largest power of ten of which some distinct values are all whole multiples."""
    first = np.floor(np.log10(1.001 * np.diff(values).min()))
    for step in 10.0 ** (first - np.arange(2)):
        places = values / step
        if np.abs(places).max() < 1e6 and np.abs(places - np.rint(places)).max() < 1e-6:
            return float(step)
    return None


def _converted_grid(tally: _Tally, step: float, decimal: float | None) -> RoundingGrid | None:
    """Return a grid near a rough step, whose points were rounded again, perhaps to a decimal."""
    places, step = _fit_even(tally, step)
    # Rounding again moves a point by half a decimal at most, and the fit adds a little.
    own = [] if decimal is None else [0.6 * decimal / step]
    for tolerance in sorted(each for each in (*own, *_CONVERTED) if each <= max(_CONVERTED)):
        held = _most_frequent(places, tally.counts, tolerance)
        if _is_convincing(tally, held, step, tolerance):
            return RoundingGrid(tally.values[held], np.rint(places[held]), step)
    return None


def _likely_steps(tally: _Tally) -> list[float]:
    """Return the last decimals, and common gaps among all values and among the frequent ones."""
    values, counts, _ = tally
    decimal = 10.0 ** np.floor(np.log10(1.001 * np.diff(values).min()))
    steps = [decimal, 10 * decimal, np.diff(np.sort(values[np.argsort(-counts)[:3]])).min()]
    frequent = counts >= np.median(np.repeat(counts, counts)) / 2
    for own, rows in ((values, counts), (values[frequent], counts[frequent])):
        if len(own) > 1:
            low, usual, high = _gap_quantiles(own, rows, [0.1, 0.5, 0.9])
            gaps = np.diff(own)
            # Inches in whole centimetres have gaps of 2 and 3, and only their mean is the step.
            steps += [low, usual, high, gaps[gaps < 1.75 * usual].mean()]
    distinct = {f"{step:.6g}": float(step) for step in steps}
    return [step for step in distinct.values() if step > 1e-9 * np.abs(values).max()]


def _gap_quantiles(values: Array, counts: Array, shares: list[float]) -> Array:
    """Return quantiles of the gaps between neighbours, each weighted by its rarer end."""
    gaps, support = np.diff(values), np.minimum(counts[1:], counts[:-1])
    order = np.argsort(gaps)
    cumulative = np.cumsum(support[order])
    return gaps[order[np.searchsorted(cumulative, support.sum() * np.array(shares))]]


def _fit_even(tally: _Tally, step: float) -> tuple[Array, float]:
    """Return the values' places and the step, by least squares from a rough step.

    The fit spreads outwards from the mode, so that no place is miscounted.
    """
    values, counts, _ = tally
    origin, reach = tally.mode, 1
    while True:
        places = (values - origin) / step
        if reach > 2 * max(2, -places[0], places[-1]):
            return places, step
        within = slice(*np.searchsorted(places, [-reach - 0.5, reach + 0.5]))
        reach *= 2
        if within.stop - within.start < 3:
            continue
        near = _most_frequent(places[within], counts[within], 0.45)
        if near.sum() > 2:
            x, y = np.rint(places[within][near]), values[within][near]
            weights = np.sqrt(counts[within][near])
            weights /= weights.sum()
            centred = x - weights @ x
            step = float((weights * centred) @ y / (weights @ centred**2))
            origin = float(weights @ (y - step * x))


def _most_frequent(places: Array, counts: Array, tolerance: float) -> Array:
    """Mark, for each whole place, the most frequent of the values that lie near it."""
    whole = np.rint(places)
    candidates = np.flatnonzero(np.abs(places - whole) < tolerance)
    candidates = candidates[np.argsort(-counts[candidates], kind="stable")]
    marked = np.zeros(len(places), dtype=bool)
    marked[candidates[np.unique(whole[candidates], return_index=True)[1]]] = True
    return marked


def _least_share(chance: float) -> float:
    """Return the share of the rows that a grid must hold, if this share would fit it by chance."""
    return chance + 0.25 if chance <= _DECIMAL else (1 + chance) / 2


def _is_convincing(tally: _Tally, held: Array, step: float, tolerance: float) -> bool:
    """Tell whether many of the rows were rounded to a grid, beyond any accident."""
    if held.sum() < 4:
        return False
    chance = 2 * tolerance
    if not held.all():  # on a finer grid, every so many values fit anyway
        chance = max(chance, min(np.diff(tally.values).min() / step, 1.0))
    # Some grid passes through any two values, so a floor and a ceiling must not outvote the rest.
    by_frequency = np.argsort(-tally.counts, kind="stable")
    votes = np.minimum(tally.counts, tally.counts[by_frequency[2]])
    heaped = not held.all() and votes[held].mean() >= _HEAPED * votes[~held].mean()
    least = _least_share(chance) if heaped else (1 + chance) / 2
    if votes[held].sum() < least * votes.sum():
        return False
    others = by_frequency[2:]
    trials = (tally.counts if tolerance == _EXACT else tally.sightings)[others]
    return bool(special.bdtrc(trials[held[others]].sum() - 1, trials.sum(), chance) < _BY_CHANCE)


def _uneven_grid(tally: _Tally) -> RoundingGrid | None:
    """Return the values that keep recurring, if their gaps change smoothly, as those of logs do."""
    recurs = (tally.counts > 2) & (tally.sightings > 1)
    points, counts = tally.values[recurs], tally.counts[recurs]
    share = counts.sum() / tally.counts.sum()
    if len(points) < 3 or share < 0.5:
        return None
    (step,) = _gap_quantiles(points, counts, [0.5])
    if len(points) < _FEWEST_POINTS:  # too few to show a trend, so they must be nearly all there is
        convincing = share > 0.9 and counts.mean() >= _OFTEN
        return (
            RoundingGrid(points, np.arange(float(len(points))), float(step)) if convincing else None
        )
    logs = np.log(np.diff(points))
    bends = np.diff(logs, 2)
    support = np.lib.stride_tricks.sliding_window_view(counts, 4).min(axis=1)
    if np.average(np.abs(bends) < _SMOOTH, weights=support) < 0.7:
        return None
    # A gap that is a multiple of its neighbours spans points that do not recur.
    trend = np.median(np.diff(logs))
    excess = np.r_[logs[0] - logs[1] + trend, -bends / 2, logs[-1] - logs[-2] - trend]
    spans = np.maximum(np.rint(np.exp(excess)), 1)
    return RoundingGrid(points, np.r_[0.0, np.cumsum(spans)], float(step))


def _through(x: Array, known: Array, results: Array) -> Array:
    """Interpolate linearly, and carry the first and the last slope on beyond the ends."""
    at = (np.searchsorted(known, x) - 1).clip(0, len(known) - 2)
    return results[at] + (x - known[at]) * (np.diff(results) / np.diff(known))[at]
