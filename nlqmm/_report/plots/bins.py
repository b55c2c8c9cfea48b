"""Bins along the horizontal axis, and weighted summaries within them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from nlqmm._checks import check_whole
from nlqmm._errors import SpecificationError
from nlqmm._typing import Array, Indices

_MOST_BINS = 12
_ROWS_A_BIN = 15
_FEWEST = 4  # rows at each position, for the positions to be the bins
_SLACK = 0.35  # how far a cut may move to reach a gap, as a share of a bin's rows


def check_bins(bins: Any) -> int | Array | None:
    """Return None, a number of bins, or their edges."""
    if bins is None or isinstance(bins, Integral):
        return None if bins is None else check_whole("bins", bins, 1)
    try:
        edges = np.asarray(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise SpecificationError(
            f"bins must be a whole number, or at least two rising edges. It is {bins!r:.80}."
        )
    return edges


def bin_rows(
    x: Array, bins: int | Array | None = None, *, each: bool = False, log: bool = False
) -> list[Indices]:
    """Return the rows of each bin that has any. Tied positions stay in one bin.

    With ``each``, every distinct position is a bin. With ``log``, so is zero, and gaps are ratios.
    """
    rows = np.flatnonzero(np.isfinite(x))
    if isinstance(bins, np.ndarray):
        rows = rows[(x[rows] >= bins[0]) & (x[rows] <= bins[-1])]
        codes = np.searchsorted(bins[1:-1], x[rows], side="right")
    else:
        seen, codes, counts = np.unique(x[rows], return_inverse=True, return_counts=True)
        few = len(seen) <= bins if bins else len(seen) <= _MOST_BINS and (counts >= _FEWEST).all()
        if not each and not few and len(seen) > 1:
            count = bins or int(np.clip(len(rows) // _ROWS_A_BIN, 3, _MOST_BINS))
            places = np.log(seen.clip(seen[seen > 0].min() / 10)) if log else seen
            codes = np.searchsorted(_cuts(places, counts, count), codes)
    if log:
        codes = np.where(x[rows] == 0, -1, codes)
    return [rows[codes == code] for code in np.unique(codes)]


def _cuts(seen: Array, counts: Array, count: int) -> Indices:
    """Cut into nearly equal parts, at wide gaps, so that a visit's rows stay together."""
    before, gaps, size = np.cumsum(counts)[:-1], np.diff(seen), counts.sum() / count
    cuts = []
    for k in range(1, count):
        off = np.abs(before - k * size)
        near = np.flatnonzero(off <= max(_SLACK * size, off.min()))
        cuts.append(
            near[np.argmax(gaps[near] * (1 - 0.5 * off[near] / off[near].max(initial=size)))]
        )
    return np.unique(np.array(cuts, dtype=np.intp))


def averages(values: Array, weights: Array, bins: Sequence[Indices]) -> Array:
    """Return the weighted mean (bins, ...) of values (N, ...)."""
    return np.array([np.average(values[rows], axis=0, weights=weights[rows]) for rows in bins])


def centiles(values: Array, weights: Array, taus: Sequence[float]) -> Array:
    """Return the quantiles (levels, sets) of values (n, sets), with weights (n,).

    With equal weights they are the default quantiles of R and numpy.
    """
    order = np.argsort(values, axis=0)
    ranked, mass = np.take_along_axis(values, order, axis=0), weights[order]
    places = np.cumsum(mass, axis=0) - (mass + mass[0]) / 2
    pairs = zip(places.T, ranked.T, strict=True)
    return np.array([np.interp(np.multiply(taus, at[-1]), at, each) for at, each in pairs]).T
