"""What differential equations need to know of a subject's past: its events, in order."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from nlqmm._typing import Array, Indices

TIE = 1e-6  # of the interval: a row this near an additional dose is at its time, and so before it
NO_DOSE = -1  # in place of a compartment
MODELLED_RATE, MODELLED_DURATION = -1.0, -2.0  # in place of a rate, as in NONMEM


@dataclass(frozen=True, eq=False)
class Records:
    """The R records of C courses, one course after another, and each in order of time.

    A course is what one subject goes through from a start until the next. It starts at its first
    record, from the equations' initial values. A reset starts a new course, and so does a steady
    state that replaces the past. A record is a dose, a change of covariates, or both.

    Attributes
    ----------
    sizes : (C,) array of int
        The number of records in each course, at least 1.
    time : (R,) array
    columns : (R, m) array
        The covariates that the equations read. They hold from this record until the next.
    compartment : (R,) array of int
        The position of the state that a dose enters, from 0, or `NO_DOSE`.
    amount : (R,) array
        Before bioavailability.
    rate, duration : (R,) arrays
        An infusion has one of the two above 0, or a rate of `MODELLED_RATE` or `MODELLED_DURATION`.
    additional, interval : (R,) arrays
        How many more doses follow, and how far apart.
    steady : (R,) array of bool
        Whether the dose comes with an endless past of such doses. With an amount and an interval
        of 0, that past is a constant infusion, which ends here.
    """

    sizes: Indices
    time: Array
    columns: Array
    compartment: Indices
    amount: Array
    rate: Array
    duration: Array
    additional: Array
    interval: Array
    steady: Array

    def followed_by(self, other: Self) -> Self:
        """Return these courses and then the other's."""
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return type(self)(*map(np.concatenate, pairs))


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where some rows lie among the ``records``. A row's time is among its covariates.

    Attributes
    ----------
    records : Records
    course : array of int
        Each row's course, or −1 for a row that has none, where the curve is undefined.
    position : array of int
        How many of its course's records come before the row. This only settles ties in time.
    """

    records: Records
    course: Indices
    position: Indices

    @classmethod
    def nowhere(cls, columns: int) -> Self:
        """Return that of one row which has no course, for equations with so many covariates."""
        none, whole = np.zeros(0), np.zeros(0, np.intp)
        doses = whole, none, none, none, none, none, none > 0
        records = Records(whole, none, np.zeros((0, columns)), *doses)
        return cls(records, np.array([-1]), np.array([0]))

    def at(self, index: Any) -> Self:
        """Return that of the rows at a numpy index."""
        return type(self)(self.records, self.course[index], self.position[index])

    def followed_by(self, other: Self) -> Self:
        """Return that of these rows and then of the other's."""
        records, course = self.records, other.course
        if other.records is not records:
            course = np.where(course < 0, course, course + len(records.sizes))
            records = records.followed_by(other.records)
        position = np.append(self.position, other.position)
        return type(self)(records, np.append(self.course, course), position)
