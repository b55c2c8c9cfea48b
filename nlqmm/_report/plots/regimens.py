"""Curves that depend on a subject's doses."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._data.columns import numbers
from nlqmm._design.dosing.courses import after_last_dose, courses
from nlqmm._design.model import BuiltModel
from nlqmm._inference.results.view import FitView
from nlqmm._report.plots import covariates
from nlqmm._report.plots.drawing.overlay import Key
from nlqmm._report.plots.drawing.style import Axes, key
from nlqmm._report.plots.observations import Observations
from nlqmm._typing import Array, Indices

_DOSE: dict[str, Any] = {"color": "k", "marker": "|", "markersize": 9, "linestyle": "none"}


def follows_a_subject(model: BuiltModel) -> bool:
    """Tell whether a typical curve needs some subject's doses, or its changing covariates."""
    return model.doses is not None and model.doses.follows_events


def caption(model: BuiltModel, whose: Sequence[str]) -> str:
    """Say whose events the typical curves follow."""
    lead = "Dosed as" if model.doses and model.doses.has_doses else "With the covariates of"
    return f"{lead} {'; '.join(whose)}, though all rows are drawn"


def mark_doses(ax: Axes, times: Array) -> Key:
    """Put a tick for each dose along the foot of a panel, and return the legend's entry."""
    ax.plot(times, np.full(len(times), 0.02), transform=ax.get_xaxis_transform(), **_DOSE)
    return key(**_DOSE), "dose"


@contextmanager
def between_samples(model: BuiltModel) -> Iterator[None]:
    """Draw a whole course in silence, though it may begin at log(0)."""
    with warnings.catch_warnings():
        if model.doses is not None and model.spec.logarithmic:
            warnings.filterwarnings("ignore", "The curve is undefined")
        yield


def in_view(model: BuiltModel, seen: Observations, values: Array) -> Array:
    """Leave out the plunge of a logarithm toward the first dose, which would flatten the rest."""
    if model.doses is None or not model.spec.logarithmic or seen.back.curve is not None:
        return values
    return np.where(
        np.abs(values - np.median(seen.values)) > 2 * np.ptp(seen.values), np.nan, values
    )


class Regimen(NamedTuple):
    """Positions ``at`` which to draw, and a ``table`` that ends in their rows.

    ``doses`` are the times to mark, if any, and ``whose`` describes the row that was chosen.
    """

    at: Array
    table: pd.DataFrame
    doses: Array | None
    whose: str


def typical_row(result: FitView, rows: Indices, peers: Indices) -> int:
    """Choose the one of some rows whose doses and covariates a typical curve follows.

    Several responses all follow one subject. It is chosen among the ``peers``, which are the rows
    of every response in the same panel, and each response takes its own sample nearest in time.
    """
    joint = FitView(result.analysis.joint, result.position)
    if joint.analysis is result.analysis:
        return _median_row(result, rows)
    model, doses = joint.model, joint.model.doses
    assert doses is not None
    every, own = doses.times_of(model.data), doses.times_of(result.model.data.iloc[rows])
    peers = covariates.best_measured(model, every.subject, peers)
    numbers = model.to_user(model.problem.response_numbers)[peers]
    chosen = _median_row(joint, peers[numbers == numbers.min()])
    if not (same := own.subject == every.subject[chosen]).any():
        return _median_row(result, rows)
    gaps = np.abs(own.time - every.time[chosen]), own.period != every.period[chosen], ~same
    return int(rows[np.lexsort(gaps)[0]])


def _median_row(result: FitView, rows: Indices) -> int:
    """Return the row with the median fitted value, among the middle half by time since the dose."""
    doses = result.model.doses
    assert doses is not None
    since = numbers(result.model.data[doses.dosing.since if doses.has_doses else doses.time])
    middle = rows[np.argsort(since[rows], kind="stable")]
    middle = middle[len(rows) // 4 : len(rows) - len(rows) // 4]
    return int(middle[np.argsort(result.curve(None, 0)[middle])[len(middle) // 2]])


def regimen_of(
    model: BuiltModel, row: int, along: covariates.Abscissa, rows: Indices, log: bool
) -> Regimen:
    """Return what is needed to draw one row's curve, over the range of some ``rows``."""
    doses, data = model.doses, model.data
    assert doses is not None
    whose = {name: data[name].iloc[row] for name in doses.groups}
    subject, period, *_ = doses.times_of(data)
    own = np.flatnonzero((subject == subject[row]) & (period == period[row]))
    switches = covariates.switches(model, along, [own])
    whose |= {name: data[name].iloc[row] for name in switches}
    if along.name == doses.time:
        own = next(each for each in covariates.rows_by(model, own, switches) if row in each)
        (course,) = courses(doses, data.iloc[own])
        at = course.grid[doses.time].to_numpy()
        marks = course.doses if len(course.doses) else None
        return Regimen(at, course.grid, marks, covariates.settings(whose))
    at, frame = along.grid(data, np.append(row, rows), log)
    if along.name == doses.dosing.since:
        frame = after_last_dose(doses, data.iloc[row], at)
    whose[doses.time] = data[doses.time].iloc[row]
    return Regimen(at, frame, None, covariates.settings(whose))
