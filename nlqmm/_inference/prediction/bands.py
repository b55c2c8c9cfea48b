"""The confidence bands of a fitted curve."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nlqmm._core.problem import Rows
from nlqmm._errors import BootstrapWarning
from nlqmm._inference.bootstrap.progress import advance
from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._inference.notes.note import Note
from nlqmm._inference.prediction.targets import PredictionRows
from nlqmm._typing import Array

_BLOCK_VALUES = 2_000_000  # draws times rows that a band holds in memory at once


def values_in_bands(target: PredictionRows, sampling: SamplingDistribution) -> int:
    """Count the values of the curve that `bands` works out, and reports as its progress."""
    return len(target.clusters) * (1 + len(sampling.sample) * sampling.resampled)


def bands(
    target: PredictionRows,
    effects: Array | None,
    sampling: SamplingDistribution,
    alpha: float,
    kind: str,
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the curve at some effects (n, q) with its errors and intervals, and their caveats."""
    size, step = len(target.clusters), max(_BLOCK_VALUES // max(len(sampling.sample), 1), 1)
    table = np.empty((size, 4))
    undefined = dominated = 0
    for first in range(0, size, step):
        at = slice(first, first + step)
        own = None if effects is None else effects[at]
        curve = _curve_distribution(target.rows.at(at), own, sampling)
        table[at] = np.column_stack([curve.estimate, curve.se, *curve.interval(alpha, kind)])
        undefined += int(np.count_nonzero(curve.undefined()))
        if kind == "t" and not sampling.robust:
            dominated += int(np.count_nonzero(curve.runaways()))

    notes = []
    if undefined:
        text = f"Some refits give no finite curve at {undefined} rows, and are left out there."
        notes.append(Note(text, BootstrapWarning))
    if dominated:
        text = (
            f"At {dominated} of {size} rows, a few refits make up most of the band's variance. "
            "Compare bootstrap(interval='percentile') or bootstrap(robust=True)."
        )
        notes.append(Note(text, BootstrapWarning))
    columns = ["predicted", "se", "lower", "upper"]
    return pd.DataFrame(target.to_user(table), target.index, columns), notes


def _curve_distribution(
    rows: Rows, effects: Array | None, sampling: SamplingDistribution
) -> SamplingDistribution:
    def curve(beta: Array) -> Array:
        advance("value", len(rows.fixed[0]))
        return rows.predict(beta, effects)

    return sampling.map(curve, lambda beta: rows.linearise(beta, effects)[1])
