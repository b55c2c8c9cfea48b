"""Features of a curve along one column: its area, peak, slope, and where it reaches a level.

Each is found numerically from the curve's values alone, so that it works for any curve. A scan of
the range brackets the feature, and halving the bracket then pins it down.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlqmm._inference.estimands.evaluation.panels import Panels, Scan
from nlqmm._inference.estimands.evaluation.subjects import Profiles
from nlqmm._typing import Array

HALVINGS = 12  # of a bracket, before the last step interpolates
_STEP = 0.005  # of a bracket, for differences that stand in for derivatives
_LEVEL = 1e-9  # of a curve's size: a smaller difference is rounding
_AT_END = 1e-5  # of the range
_FURTHEST = 100  # widths of the data's range, over which a level is sought beyond them
_MOST_DOUBLINGS = 16  # of the range, for an area with no end


class Remark(NamedTuple):
    """What is amiss with a feature of the curves (K, C) that are marked.

    If it ``voids_error``, the feature does not move smoothly with the coefficients there.
    """

    text: str
    where: Array
    voids_error: bool = False


class Found(NamedTuple):
    """A feature of each curve (K, C), which is NaN where it does not exist, and why."""

    values: Array
    remarks: tuple[Remark, ...] = ()


@dataclass(frozen=True, eq=False)
class Axis:
    """The ``profiles`` of some subjects, and the quartiles ``marks`` (5,) of their column."""

    profiles: Profiles
    marks: Array

    @property
    def width(self) -> float:
        """The width of the column's range in the data, or failing that its size."""
        return float(np.ptp(self.marks) or abs(self.marks[0]) or 1.0)

    def panels(self, low: Array, high: Array) -> Panels:
        """Return panels that resolve each subject's curve between its ends (C,)."""
        return Panels.resolving(self.profiles, low, high, self.marks)

    def scan(self, low: Array, high: Array) -> Scan:
        """Return the curves on a grid that is fine enough to show all their turns."""
        return self.panels(low, high).scan(self.profiles)


def area(axis: Axis, low: Array, high: Array) -> Found:
    """Return the area under each curve. The upper end may be infinite."""
    endless = np.isinf(high)
    last = np.maximum(low, axis.marks[-1])
    dosed, times = axis.profiles.breaks()
    np.maximum.at(last, dosed, times)
    end = np.where(endless, last + axis.width, high)
    total = axis.panels(low, end).integrals(axis.profiles)
    growing = np.broadcast_to(endless, total.shape)
    for _ in range(_MOST_DOUBLINGS):
        if not growing.any():
            break
        start, end = end, 2 * end - low
        tail = np.where(growing, axis.panels(start, end).integrals(axis.profiles), 0.0)
        total = total + tail
        growing = np.abs(tail) > 1e-7 * np.abs(total)
    remarks = (
        Remark("does not exist, as the curve does not fall to zero fast enough", growing),
        _undefined(~np.isfinite(total)),
    )
    return Found(np.where(growing | ~np.isfinite(total), np.nan, total), remarks)


class _Top(NamedTuple):
    """Where something is greatest along each curve (K, C), and why that may be no true maximum."""

    x: Array
    at_end: Array
    flat: Array
    undefined: Array

    def place(self) -> Found:
        remarks = (
            Remark("lies at an end of the range", self.at_end & ~self.flat, voids_error=True),
            Remark("does not exist, as a whole stretch of the curve ties for it", self.flat),
            _undefined(self.undefined),
        )
        return Found(np.where(self.flat | self.undefined, np.nan, self.x), remarks)


def peak(axis: Axis, low: Array, high: Array) -> Found:
    """Return the greatest value of each curve."""
    top, height = _highest(axis, low, high)
    at_end = Remark("lies at an end of the range", top.at_end & ~top.flat)
    return Found(np.where(top.undefined, np.nan, height), (at_end, _undefined(top.undefined)))


def peak_at(axis: Axis, low: Array, high: Array) -> Found:
    """Return where each curve is greatest."""
    return _highest(axis, low, high)[0].place()


def _highest(axis: Axis, low: Array, high: Array) -> tuple[_Top, Array]:
    x, values = axis.scan(low, high)
    undefined = _has_gaps(values)
    values = np.where(np.isnan(values), -np.inf, values)
    best = values.argmax(axis=-1)
    height, place = values.max(axis=-1), _pick(x, best)
    left, right = _pick(x, best - 1), _pick(x, best + 1)
    step = _STEP * (right - left)

    def rise(at: Array) -> Array:
        around = (at[..., None] + step[..., None] * [-1, 1]).clip(low[:, None], high[:, None])
        return np.diff(axis.profiles.each_at(around))[..., 0]

    refined = _root(rise, left, right)
    higher = axis.profiles.each_at(refined[..., None])[..., 0]
    # At a dose the scan has the very corner, which differences can only come near.
    better = higher >= height - 1e-12 * np.abs(height)
    place, height = np.where(better, refined, place), np.where(better, higher, height)
    tied = values >= (height - 1e-12 * np.abs(height))[..., None]
    return _judged(place, x, tied, low, high, undefined), height


def steepest_at(axis: Axis, low: Array, high: Array) -> Found:
    """Return where each curve rises or falls fastest."""
    x, values = axis.scan(low, high)
    slopes = np.diff(values) / np.diff(x)
    undefined = _has_gaps(values)
    # Rounding would make the narrowest steps of a straight line look the steepest.
    noise = 1e-14 * np.nan_to_num(np.abs(values[..., 1:]) / np.diff(x))
    steepness = np.nan_to_num(np.abs(slopes) - noise, nan=-1.0, posinf=np.inf)
    best = steepness.argmax(axis=-1)
    direction = np.sign(_pick(slopes, best))
    left, right = _pick(x, best - 1), _pick(x, best + 2)
    step = _STEP * (right - left)

    def steepening(at: Array) -> Array:
        centre = at.clip(low + step, high - step)
        around = centre[..., None] + step[..., None] * [-1, 0, 1]
        return direction * np.diff(axis.profiles.each_at(around), 2)[..., 0]

    place = _root(steepening, left, right)
    tied = steepness >= (1 - _LEVEL) * steepness.max(axis=-1, keepdims=True)
    return _judged(place, x[:, :-1], tied, low, high, undefined).place()


def _judged(place: Array, x: Array, tied: Array, low: Array, high: Array, undefined: Array) -> _Top:
    """Say which maxima lie at an end, and which are ``tied`` over a stretch of the scan's x."""
    first = np.where(tied, x, np.inf).min(axis=-1)
    last = np.where(tied, x, -np.inf).max(axis=-1)
    flat = ~undefined & (last - first > 0.01 * (high - low))
    margin = _AT_END * (high - low)
    place = np.where(place < low + margin, low, np.where(place > high - margin, high, place))
    return _Top(place, ~undefined & ((place == low) | (place == high)), flat, undefined)


def slope(axis: Axis, at: Array) -> Found:
    """Return each curve's slope at a place (K, C) of its own."""
    # Doses that span decades need a step in proportion to the dose.
    step = 1e-4 * np.abs(at).clip(1e-3 * (at == 0) * axis.width, axis.width)
    values = axis.profiles.each_at(at[..., None] + step[..., None] * np.arange(-2, 3))
    _, before, here, after, further = np.moveaxis(values, -1, 0)
    central = (after - before) / (2 * step)
    forward = (4 * after - 3 * here - further) / (2 * step)
    found = np.where(np.isfinite(central), central, forward)
    # The slopes on the two sides of a smooth curve differ half as much over half the step.
    near, far = np.abs(np.diff(values[..., 1:4], 2)), np.abs(np.diff(values[..., ::2], 2))
    least = 0.01 * np.abs(after - before) + 1e-7 * np.abs(here)
    corner = near[..., 0] > np.maximum(0.4 * far[..., 0], least)
    remarks = (
        Remark("does not exist, as the curve has a corner or a jump there", corner),
        Remark(
            "does not exist, as the curve is undefined there", np.isfinite(at) & ~np.isfinite(found)
        ),
    )
    return Found(np.where(corner | ~np.isfinite(found), np.nan, found), remarks)


def reach(axis: Axis, level: Array, low: Array | None = None, high: Array | None = None) -> Found:
    """Return where each curve first reaches a level (K, C) of its own, from above or below.

    With no ends given, the search covers the data's range, then what lies above, and then what lies
    below it. It starts at zero if that is near, and goes below zero only if the data do.
    """
    least, most = axis.marks[0], axis.marks[-1]
    everyone = np.ones(level.shape[1])
    if low is not None and high is not None:
        ranges, span = [(low, high)], "in that range"
    else:
        start, far = 0.0 if 0 <= least <= axis.width else least, _FURTHEST * axis.width
        bottom = max(start - far, 0.0) if least >= 0 else start - far
        ends = [(start, most), (most, most + far), (bottom, start)]
        ranges = [(a * everyone, b * everyone) for a, b in ends if a < b]
        span = "within the data's range or far beyond it"
    found = np.full(level.shape, np.nan)
    for each in ranges:
        wanted = np.where(np.isnan(found), level, np.nan)
        if np.isfinite(wanted).any():
            found = np.where(np.isnan(found), _first_crossing(axis, wanted, *each), found)
    never = np.isnan(found) & np.isfinite(level)
    beyond = (low is None) & ((found < min(least, ranges[0][0][0])) | (found > most))
    remarks = (
        Remark(f"does not exist, as the curve never reaches that level {span}", never),
        Remark("lies at an end of the range", found == ranges[0][0], voids_error=True),
        Remark(f"is an extrapolation, as the data run from {least:.4g} to {most:.4g}", beyond),
    )
    return Found(found, remarks)


def _first_crossing(axis: Axis, level: Array, low: Array, high: Array) -> Array:
    x, values = axis.scan(low, high)
    gaps = values - level[..., None]
    opening = _pick(gaps, (~np.isnan(gaps)).argmax(axis=-1))
    side, size = np.sign(opening), np.where(level == 0, np.abs(opening), np.abs(level))
    size = np.where(np.isfinite(size), size, 1.0)

    def shortfall(at: Array) -> Array:
        return side * (axis.profiles.each_at(at[..., None])[..., 0] - level) - 1e-13 * size

    reached = side[..., None] * gaps <= 1e-13 * size[..., None]
    first = reached.argmax(axis=-1)
    right = np.where(reached.any(axis=-1), _pick(x, first), np.nan)
    found = _root(shortfall, _pick(x, first - 1), right)
    # Rounding alone lets a curve reach its asymptote, which it was as near to just before.
    creeping = shortfall(found - 1e-3 * (found - low)) < 1e-11 * size
    starts_there = (first == 0) & reached.any(axis=-1) & (low <= axis.marks[0])
    return np.where(starts_there, low, np.where(creeping, np.nan, found))


def _root(function: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """Return where a function falls through zero in each bracket, or the end that it points to."""
    above, below = np.full((2, *left.shape), np.nan)
    for _ in range(HALVINGS):
        middle = (left + right) / 2
        value = function(middle)
        onward = ~(value <= 0)
        left, above = np.where(onward, middle, left), np.where(onward, value, above)
        right, below = np.where(onward, right, middle), np.where(onward, below, value)
    share = np.where(np.isnan(below), 1.0, np.nan_to_num(above / (above - below)))
    return left + share * (right - left)


def _pick(values: Array, index: Array) -> Array:
    """Return the entries (K, C) at an index along the last axis, which stops at the ends."""
    values = np.broadcast_to(values, (*index.shape, values.shape[-1]))
    return np.take_along_axis(values, index.clip(0, values.shape[-1] - 1)[..., None], -1)[..., 0]


def _has_gaps(values: Array) -> Array:
    """Mark the scanned curves that have a pole, or are undefined anywhere but at their start."""
    return np.asarray(np.isnan(values[..., 1:]).any(axis=-1) | np.isposinf(values).any(axis=-1))


def _undefined(where: Array) -> Remark:
    return Remark("does not exist, as the curve is undefined in part of the range", where)
