"""Group the rows at which a curve is wanted into runs, each of which takes one solve."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from nlqmm._curves.equations.tasks import SolverEvents, Stops
from nlqmm._curves.timeline import NO_DOSE, Records, Timeline
from nlqmm._typing import Array, Indices


@dataclass(frozen=True, eq=False)
class Runs:
    """S runs. Each has those rows of one course that share their φ.

    Attributes
    ----------
    records : Records
    course, label : (S,) arrays of int
        Each run's course, and the label of its φ.
    stops : Stops
    n_rows : int
        With the rows that have no course or no time, and so no run.
    fixed_events : list of SolverEvents
        The runs' events, once they have been found not to depend on φ.
    """

    records: Records
    course: Indices
    label: Indices
    stops: Stops
    n_rows: int
    fixed_events: list[SolverEvents] = field(default_factory=list)

    @classmethod
    def of(cls, timeline: Timeline, time: Array, labels: Indices) -> Self:
        """Group some rows, given their times and the labels of their φ, all in flat arrays."""
        course, position = timeline.course.ravel(), timeline.position.ravel()
        order = np.lexsort([position, time, labels, course])
        order = order[((course >= 0) & np.isfinite(time))[order]]
        opens = (np.diff(course[order], prepend=-1) != 0) | (
            np.diff(labels[order], prepend=-1) != 0
        )
        first = np.append(np.flatnonzero(opens), len(order))
        stops = Stops(first, time[order], position[order].astype(np.intp), order)
        return cls(timeline.records, course[order[opens]], labels[order[opens]], stops, len(time))

    @property
    def first_record(self) -> Indices:
        """The record at which each run starts."""
        return (np.cumsum(self.records.sizes) - self.records.sizes)[self.course]

    @property
    def end(self) -> Array:
        """The time of each run's last row."""
        return self.stops.time[self.stops.first[1:] - 1]


def equal_rows(phi: Array) -> Indices:
    """Label each row of a matrix with the position of the first row that equals it."""
    if len(phi) < 2 or not phi.shape[1]:
        return np.zeros(len(phi), np.intp)
    opens = np.append(True, (phi[1:] != phi[:-1]).any(axis=1))
    heads = np.flatnonzero(opens)
    whole = np.ascontiguousarray(phi[heads]).view(np.dtype((np.void, 8 * phi.shape[1]))).ravel()
    _, first, which = np.unique(whole, return_index=True, return_inverse=True)
    return heads[first][which][np.cumsum(opens) - 1]


def without_doses(columns: Array, shape: tuple[int, ...]) -> Timeline:
    """Return the timeline of rows that start at time 0, with constant covariates (rows, m)."""
    first, course = np.unique(equal_rows(columns), return_inverse=True)
    ones, zeros = np.ones(len(first), np.intp), np.zeros(len(first))
    of_doses = dict.fromkeys(("amount", "rate", "duration", "additional", "interval"), zeros)
    records = Records(ones, zeros, columns[first], NO_DOSE * ones, steady=zeros > 0, **of_doses)
    return Timeline(records, course.reshape(shape), np.ones(shape, np.intp))


def members(sizes: Array) -> tuple[Indices, Indices]:
    """Return the owner of each member of some groups that lie end to end, and its place in it."""
    sizes = sizes.astype(np.intp)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
