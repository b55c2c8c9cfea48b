"""The rows at which to draw a curve that depends on a subject's doses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._curves.timeline import TIE
from nlqmm._design.dosing.doses import Doses
from nlqmm._design.dosing.events import Events
from nlqmm._design.dosing.placements import EVENT_ROW
from nlqmm._design.dosing.table import without_dots
from nlqmm._typing import Array, Indices

_POINTS = 600  # along a period, unless its doses are so many that each would get too few
_LEAST_POINTS = 6  # from one dose to the next
_CLEAR = 100 * TIE  # a share of the gap that keeps a row clear of a dose's own time


class Course(NamedTuple):
    """The times of a subject's ``doses`` in one period, and a fine ``grid`` of rows along it."""

    doses: Array
    grid: pd.DataFrame


def courses(doses: Doses, samples: pd.DataFrame) -> Iterator[Course]:
    """Yield a course for each period of one subject's fitted samples.

    A row of the grid is a copy of the next sample, at another time.
    """
    events, own = doses.events, samples[EVENT_ROW].to_numpy()
    _, period, time, _ = events.times
    own = own[np.lexsort([own, time[own]])]
    for each in np.unique(period[own]):
        seen = own[period[own] == each]
        marks = _rows_before(events, seen[-1])
        marks = marks[(events.dose | events.reset)[marks]]
        # Additional doses end where the past is next discarded.
        ends = np.where(events.discards_past[marks], time[marks], time[seen[-1]])
        ends = np.minimum.accumulate(np.append(ends, time[seen[-1]])[::-1])[::-1][1:]
        given = events.dose_times(marks, ends)

        knots = np.unique(np.concatenate([given, time[marks], time[seen[[0, -1]]]]))
        shares = np.linspace(0, 1, max(_POINTS // len(knots), _LEAST_POINTS)) ** 2
        fine = knots[:-1, None] + np.diff(knots)[:, None] * shares.clip(_CLEAR, 1 - _CLEAR)
        grid = np.union1d(fine, [*knots, *time[seen]])
        nearest = seen[np.searchsorted(time[seen], grid)]
        frame = samples.iloc[pd.Index(samples[EVENT_ROW]).get_indexer(nearest)]
        yield Course(given, frame.reset_index(drop=True).assign(**{doses.time: grid}))


def after_last_dose(doses: Doses, sample: pd.Series, since: Array) -> pd.DataFrame:
    """Return a fitted sample's table up to its last dose, and then rows so long after that."""
    events, row = doses.events, int(sample[EVENT_ROW])
    marks, time = _rows_before(events, row), events.times.time
    last = max([time[row] - sample[doses.dosing.since], *time[marks[~events.observation[marks]]]])
    marks = marks[time[marks] <= last]
    rows = [*marks, *[row] * len(since)]
    frame = events.table.frame.iloc[rows].reset_index(drop=True).apply(without_dots)
    for name in frame.columns.intersection(sample.index):  # as filled in for the fit
        frame[name] = frame[name].mask(
            frame[name].isna() & (frame.index >= len(marks)), sample[name]
        )
    # At its very time a row would come before an additional dose.
    frame[doses.time] = np.append(time[marks], last + since.clip(_CLEAR * since.max()))
    if (name := events.table.find("ADDL")) is not None:
        interval = np.where(events.interval[marks] > 0, events.interval[marks], np.inf)
        given = np.floor((last - time[marks]) / interval + TIE)
        frame[name] = np.append(given.clip(0, events.additional[marks]), 0 * since)
    return frame.assign(**{EVENT_ROW: rows})


def _rows_before(events: Events, row: int) -> Indices:
    """Return the rows that precede one in its subject's period, in order."""
    subject, period, *_ = events.times
    own = np.flatnonzero((subject == subject[row]) & (period == period[row]))
    own = own[events.times.at(own).order()]
    return own[: np.flatnonzero(own == row)[0]]
