"""Whether one forecast's miss foretells the next, and the caveats of serial correlation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlqmm._core.records import Estimate
from nlqmm._data.columns import numbers
from nlqmm._design.main_covariate import time_column
from nlqmm._design.model import BuiltModel
from nlqmm._inference.notes.note import Note
from nlqmm._inference.prediction.full_model import tied_rows
from nlqmm._inference.prediction.linearised import innovations
from nlqmm._typing import Array

_BLOCK_VALUES = 2_000_000  # rows times (effects + 1)² that are held at once
_CLEAR, _LARGE = 3.0, 0.15  # a note needs so many standard errors, and this correlation
_LONG = 0.1  # a correlation across a typical cluster that imitates a random effect


def row_times(model: BuiltModel) -> Array:
    """Return numbers (N,) that put each cluster's rows in order of time."""
    problem, name = model.problem, time_column(model)
    if problem.serial:
        return problem.serial.times
    if model.doses:  # its rows are in order of events, even where the clock starts again
        return np.arange(len(problem.y))
    return model.from_user(numbers(model.data[name]) if name else np.arange(len(problem.y)))


def autocorrelation(model: BuiltModel, estimate: Estimate, lags: int) -> tuple[Array, Array]:
    """Return the correlation of innovations 1 to ``lags`` rows apart, and its standard error.

    Both are NaN at a lag that no cluster has. Censored rows are left out.
    """
    problem, times, rng = model.problem, row_times(model), np.random.default_rng(0)
    used = (problem.sides == 0) & problem.counted_rows & ~tied_rows(problem)
    # Rows at one time must not stay sorted by their values.
    order = np.lexsort([rng.random(len(times)), times, problem.cluster])
    order = order[used[order]]
    cluster, weights = problem.cluster[order], problem.row_weights[order]
    kept, sizes = np.unique(cluster, return_counts=True)
    r, se = np.full((2, lags), np.nan)
    with np.errstate(all="ignore"):
        z, block = np.empty(len(order)), np.cumsum(sizes) * (problem.q + 1) ** 2 // _BLOCK_VALUES
        for own in (block == number for number in np.unique(block)):
            rows = own.repeat(sizes)
            part = problem.regrouped(order[rows], sizes[own])
            z[rows] = innovations(part, estimate, estimate.effects[kept[own]])
        z -= weights @ z / weights.sum()
        for lag in range(1, min(lags + 1, sizes.max(initial=0))):
            w = weights[lag:] * (cluster[lag:] == cluster[:-lag])
            later, earlier = z[lag:], z[:-lag]
            r[lag - 1] = w @ (later * earlier) / np.sqrt((w @ later**2) * (w @ earlier**2))
            se[lag - 1] = np.sqrt(w @ w) / w.sum()
    return r, se


def _spans(model: BuiltModel) -> tuple[Array, Array]:
    """Return the time from each cluster's first row to its last, and its weight, if it has any.

    Where an event table's clock starts again, each period counts as a cluster.
    """
    problem = model.problem
    assert problem.serial is not None
    times = np.argsort(problem.sequence) if problem.serial.count else problem.serial.times
    keys = [problem.cluster]
    if model.doses is not None:
        keys.append(model.from_user(model.doses.times_of(model.data).period))
    runs = pd.DataFrame({"time": 1.0 * times, "weight": problem.row_weights}).groupby(keys)
    spans = (runs["time"].max() - runs["time"].min()).to_numpy()
    return spans[spans > 0], runs["weight"].first().to_numpy()[spans > 0]


def serial_notes(model: BuiltModel, estimate: Estimate) -> Iterator[Note]:
    """Yield the caveat of a correlation that the model lacks, or that imitates a random effect."""
    problem, name = model.problem, time_column(model)
    if (serial := problem.serial) is None:
        (r,), (se,) = autocorrelation(model, estimate, 1) if name else np.zeros((2, 1))
        if r > max(_CLEAR * se, _LARGE):
            column = name if str(name).isidentifier() else f"`{name}`"
            yield Note(
                f"A cluster's errors are correlated along {name}: one forecast's miss foretells "
                f"the next, with a correlation of {r:.2f}. Forecasts for a known cluster ignore "
                f'that, and its variances can be too large. Fit with correlation="~ {column}". A '
                "curve of the wrong form can also cause this. See plot_acf()."
            )
    elif problem.q:
        spans, weights = _spans(model)
        across = serial.process.from_named(estimate.extra).correlation(spans)
        if (across := np.average(across, weights=weights)) > _LONG:
            yield Note(
                "The errors of a cluster's first and last rows have a correlation of "
                f"{across:.2f}. The data can hardly tell so long a range from a random effect, so "
                "do not interpret the range, the variances or the distance between quantile "
                "curves. Forecasts and centiles depend on their sum, and still hold. With few rows "
                "a cluster, chance alone often gives such a range. If the BIC is no higher without "
                "correlation=, leave it out."
            )
