"""Write out the events that the solver follows: each dose's arrival, and each infusion's end."""

import numpy as np

from nlqmm._curves.equations.doses import SolverDoses
from nlqmm._curves.equations.runs import members
from nlqmm._curves.equations.tasks import (
    NEW_COVARIATES,
    RANK,
    SEEN,
    SIZE,
    TARGET,
    TIME,
    SolverEvents,
)
from nlqmm._curves.timeline import TIE, Records
from nlqmm._typing import Array, Indices

MOST_OVERLAPS = 100  # doses of a steady state's past that may still be on their way


class Schedule:
    """Collects the events of some runs. Among events at one instant, the first added comes first.

    ``parts`` is 1 + P if the events have slopes, and else 1.
    """

    def __init__(self, records: Records, parts: int) -> None:
        self._records, self._parts = records, parts
        self._runs: list[Indices] = []
        self._tables: list[Array] = []

    def add_covariates(self, run: Indices, record: Indices, opens: Array) -> None:
        """Add the records that open a run or change a covariate, ahead of rows at their time."""
        columns, time = self._records.columns, self._records.time
        wanted = opens | (columns[record] != columns[record - 1]).any(axis=1)
        run, record, opens = run[wanted], record[wanted], opens[wanted]
        seen = np.where(opens, -np.inf, time[record])[:, None]
        self._add(run, time[record, None, None], seen, -1, NEW_COVARIATES, record[:, None, None])

    def add_amounts(self, doses: SolverDoses, amounts: Array) -> None:
        """Add amounts (D, K, n, parts) to all the states, at the records of some doses."""
        time = self._records.time[doses.record, None]
        for state in range(amounts.shape[2]):
            self._add(doses.run, time[..., None], time, doses.rank, state, amounts[:, :, state])

    def add_doses(self, doses: SolverDoses, end: Array) -> None:
        """Add doses and their additional doses, as far as the ``end`` of each run."""
        records, record = self._records, doses.record
        interval = records.interval[record]
        room = (end[doses.run] - records.time[record]) // np.where(interval > 0, interval, np.inf)
        more = np.minimum(records.additional[record], room.clip(0))
        which, count = members(np.where(doses.constant, 0, 1 + more))
        doses = doses.at(which)
        self._add_arrivals(doses, doses.lag[..., 0] + (count * interval[which])[:, None], True)

    def add_past(self, doses: SolverDoses, *, one_interval: bool) -> None:
        """Add what is still to come of the endless past of some steady doses.

        For ``one_interval``, add instead all that happens in the interval after their records.
        """
        constant = doses.at(doses.constant & one_interval)
        time = self._records.time[constant.record, None]
        self._add(constant.run, time[..., None], time, -1, constant.target, constant.size)

        doses = doses.at(~doses.constant)
        interval = self._records.interval[doses.record, None]
        waiting, phase = np.divmod(doses.lag[..., 0], interval)
        running = np.ceil(doses.length[..., 0] / interval)
        usable = doses.valid & ~overlaps_too_much(self._records, doses)
        # The arrivals are at phase + j × interval. The dose of the record itself has j = waiting.
        stop = np.ones_like(waiting) if one_interval else waiting
        which, back = members(np.where(usable, stop + running, 0).max(axis=1, initial=0))
        j = stop[which] - 1 - back[:, None]
        self._add_arrivals(doses.at(which), phase[which] + j * interval[which], usable[which])

    def _add_arrivals(self, doses: SolverDoses, delay: Array, wanted: Array | bool) -> None:
        """Add what is left of doses that arrive so long after their records, or else before."""
        origin = self._records.time[doses.record, None]
        interval = self._records.interval[doses.record, None]
        left = delay + doses.length[..., 0]
        wanted = wanted & doses.valid & ((delay >= 0) | (left > 0))
        size = np.where(wanted[..., None], doses.size, 0)
        start = np.where((wanted & (delay >= 0))[..., None], doses.lag, 0)
        start[..., 0] = time = origin + np.where(wanted, delay.clip(0), 0)
        # A lagged dose counts as soon as it arrives, and an additional one just after.
        rounding = 1e-12 * (np.abs(origin) + delay)
        shift = np.where(doses.lag[..., 0] > 0, -rounding, TIE * interval)
        seen = np.where(time > origin, np.maximum(time + shift, origin), origin)
        self._add(doses.run, start, seen, doses.rank, doses.target, size)

        end = np.where(wanted[..., None], doses.lag + doses.length, 0)
        end[..., 0] = origin + np.where(wanted, left, 0)
        seen = np.maximum(end[..., 0], seen)
        parts = (doses.run, end, seen, doses.rank, doses.target, -size)
        self._add(*(each[doses.infused] for each in parts))

    def _add(
        self,
        run: Indices,
        time: Array,
        seen: Array,
        rank: Indices | int,
        target: Indices | int,
        size: Array,
    ) -> None:
        """Add events whose time and size are (E, K or 1, parts or 1)."""
        if not len(run):
            return
        slopes = SIZE + self._parts
        table = np.zeros((len(run), max(time.shape[1], size.shape[1]), slopes + self._parts - 1))
        table[..., TIME], table[..., SEEN] = time[..., 0], seen
        table[..., RANK], table[..., TARGET] = (
            np.reshape(rank, (-1, 1)),
            np.reshape(target, (-1, 1)),
        )
        table[..., SIZE : SIZE + size.shape[2]] = size
        table[..., slopes : slopes + time.shape[2] - 1] = time[..., 1:]
        self._runs.append(run)
        self._tables.append(table)

    def events(self) -> SolverEvents:
        """Return the events in order. If their times depend on φ, each node has its own order."""
        run = np.concatenate(self._runs)
        nodes = max(table.shape[1] for table in self._tables)
        table = np.concatenate(
            [np.broadcast_to(each, (len(each), nodes, each.shape[2])) for each in self._tables]
        )
        keys = np.broadcast_arrays(table[..., RANK], table[..., SEEN], run[:, None])
        table = table[np.lexsort(keys, axis=0), np.arange(nodes)]
        first = np.append(0, np.cumsum(np.bincount(run)))
        return SolverEvents(
            first, np.ascontiguousarray(table), np.array(self._records.columns, order="C")
        )


def overlaps_too_much(records: Records, doses: SolverDoses) -> Array:
    """Mark (D, K or 1) the steady doses whose lag and length span too many intervals."""
    span = doses.lag[..., 0] + doses.length[..., 0]
    return span > MOST_OVERLAPS * records.interval[doses.record, None]
