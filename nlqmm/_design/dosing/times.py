"""The order in which the rows of an event table happen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._design.dosing.table import EventTable
from nlqmm._errors import DataError
from nlqmm._typing import Array, Indices


class EventTimes(NamedTuple):
    """When each of n rows happens. Sorting by the fields in turn gives the order of events.

    A ``period`` is a run of the subject's clock: the next begins where the time falls at a reset.
    The ``position`` in the table settles ties. The ``subject`` is −1 where its label is missing.
    """

    subject: Indices
    period: Indices
    time: Array
    position: Indices

    def at(self, rows: Array) -> EventTimes:
        """Return those of some rows."""
        return EventTimes(*(each[rows] for each in self))

    def followed_by(self, other: EventTimes) -> EventTimes:
        """Return these rows' and then the other's."""
        return EventTimes(*map(np.concatenate, zip(self, other, strict=True)))

    def order(self) -> Indices:
        """Return the rows from first to last."""
        return np.lexsort(self[::-1])

    @property
    def placed(self) -> Array:
        """Which rows have both a subject and a time."""
        return (self.subject >= 0) & ~np.isnan(self.time)

    def as_listed(self) -> Indices:
        """Return the placed rows by subject, with each subject's in the table's own order."""
        rows = np.flatnonzero(self.placed)
        return rows[np.argsort(self.subject[rows], kind="stable")]

    def falls(self) -> Array:
        """Mark the rows whose time is less than that of their subject's row above."""
        rows, falls = self.as_listed(), np.zeros(len(self.time), dtype=bool)
        falls[rows[1:]] = (np.diff(self.subject[rows]) == 0) & (np.diff(self.time[rows]) < 0)
        return falls

    def carried(self, values: pd.Series) -> pd.Series:
        """Fill a column's blanks with the subject's last value, or before any, with its first."""
        order = self.order()
        known = values.notna().to_numpy() & self.placed
        by_subject = pd.Series(np.where(known[order], order, np.nan)).groupby(self.subject[order])
        source = np.arange(len(order))
        nearest = by_subject.ffill().fillna(by_subject.bfill()).to_numpy()
        source[order] = np.where(np.isnan(nearest), order, nearest)
        return values.iloc[source].set_axis(values.index)


def openings(*keys: Array) -> Array:
    """Mark the first of each run of rows in which all the keys stay the same."""
    opens = np.zeros(len(keys[0]), dtype=bool)
    opens[:1] = True
    for key in keys:
        opens[1:] |= key[1:] != key[:-1]
    return opens


def new_visits(times: EventTimes, steady_state: Array, reset: Array, observation: Array) -> Array:
    """Mark the steady-state doses at which the clock starts again.

    The time falls there, between samples, and the subject's rows are otherwise in order.
    """
    falls, rows = times.falls() & ~reset, times.as_listed()
    if not (falls & steady_state).any():
        return falls & steady_state
    samples = pd.Series(1 * observation[rows]).groupby(times.subject[rows])
    between = np.zeros(len(falls), dtype=bool)
    between[rows] = (samples.cumsum() > 0) & (samples.cumsum() < samples.transform("sum"))
    visits = falls & steady_state & between
    return visits & ~np.isin(times.subject, times.subject[falls & ~visits])


def with_periods(
    table: EventTable, times: EventTimes, dose: Array, restart: Array, *, fitting: bool
) -> EventTimes:
    """Start a new period where time falls at a ``restart``. Refuse a fall that leaves doubt."""
    falls, rows, period = times.falls(), times.as_listed(), np.zeros_like(times.subject)
    count = np.cumsum((falls & restart)[rows])
    period[rows] = count - np.maximum.accumulate(count * openings(times.subject[rows]))
    times = times._replace(period=period)

    subject, _, time, _ = times
    order = times.order()
    earlier, later = order[:-1], order[1:]
    # New rows are often a regimen followed by a grid of times, where the doses come first.
    matters = (dose[earlier] | dose[later]) if fitting else (dose[earlier] & dose[later])
    tied = earlier[(subject[earlier] == subject[later]) & (time[earlier] == time[later]) & matters]
    doubtful = falls & ~restart & np.isin(subject, np.append(subject[tied], subject[restart]))
    if doubtful.any():
        raise DataError(
            f"The time falls within a subject, to {time[doubtful][0]:g}, in "
            f"{table.name_rows(doubtful)}. Row order decides what comes first at a reset or at a "
            "dose's own time, so put each subject's rows in order of time. If the clock starts "
            "again there, make EVID 3 or 4. If the rows are of different subjects, give each a "
            "label of its own in a group column."
        )
    return times
