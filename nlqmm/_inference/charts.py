"""The population's quantiles at very many rows, interpolated along one covariate.

Rows that differ in that covariate alone share a table of quantiles. It is worked out at a few of
them, and at more wherever a spline through those misses the rows halfway between.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from nlqmm._inference.places import Places
from nlqmm._typing import Array, Indices

SCORES = np.linspace(-3.2, 3.2, 161)  # the normal scores of a table's columns
_EXACT = SCORES[::5]
_TOLERANCE = 3e-3  # a miss in normal scores. The rows halfway then join the spline, which cuts it
_FIRST = 17  # rows that are worked out at once
_WORTH = 12  # rows that must share the cost of each
_LEAST_ROWS = 2000
_CHUNK = 5000


def tables(
    places: Places, quantiles: Callable[[Indices, Array], Array]
) -> Iterator[tuple[Indices, Array]]:
    """Yield lots of the rows that are worth tabulating, with their quantiles (n, scores).

    ``quantiles`` works them out in full, for some rows and levels.
    """
    from scipy.interpolate import PchipInterpolator, make_interp_spline

    if len(places.values) < _LEAST_ROWS:
        return
    frame = pd.DataFrame(places.values).assign(none=0.0)
    along = (frame.nunique() * np.equal([*places.levels, 0], 0)).idxmax()
    cells = frame.groupby([name for name in frame if name != along] or "none").ngroup().to_numpy()
    for cell in np.flatnonzero(np.bincount(cells) >= _WORTH * _FIRST):
        rows = np.flatnonzero(cells == cell)
        x = frame[along].to_numpy()[rows]
        distinct, first = np.unique(x, return_index=True)
        exact = np.full((len(first), len(_EXACT)), np.nan)
        knots = np.unique(np.linspace(0, len(first) - 1, _FIRST).round().astype(int))
        while True:
            halfway = np.setdiff1d((knots[1:] + knots[:-1]) // 2, knots)
            needed = np.union1d(knots, halfway)
            new = needed[np.isnan(exact[needed, 0])]
            if _WORTH * len(needed) > len(rows):
                break
            exact[new] = quantiles(rows[first[new]], ndtr(_EXACT))
            if not (np.diff(exact[new]) > 0).all():
                break
            spline = make_interp_spline(distinct[knots], exact[knots], min(3, len(knots) - 1))
            true = exact[halfway]
            misses = np.abs(spline(distinct[halfway]) - true) / np.gradient(true, _EXACT, axis=1)
            if len(missed := halfway[misses.max(axis=1) > _TOLERANCE]):
                knots = np.union1d(knots, missed)
                continue
            fine = PchipInterpolator(_EXACT, exact[needed], axis=1)(SCORES)
            spline = make_interp_spline(distinct[needed], fine, min(3, len(needed) - 1))
            for lot in np.array_split(np.arange(len(rows)), len(rows) // _CHUNK + 1):
                yield rows[lot], spline(x[lot])
            break
