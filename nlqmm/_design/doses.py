"""Join the rows of a frame to their doses: the frame's own, or those of another table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._data.frames import name_rows
from nlqmm._design.correlation import CLOCK_SHIFT
from nlqmm._design.events import RESERVED, Events, Moments, cells, find, read_events, without_dots
from nlqmm._design.histories import histories
from nlqmm._design.specification import Specification
from nlqmm._errors import DataError, DataWarning, warn
from nlqmm._formula.covariates import Covariates, History
from nlqmm._typing import Array, Indices

# The fitted samples note their place in the table, which settles ties and tells the clock.
EVENT_ROW = "event row"


@dataclass(frozen=True, eq=False)
class Dosed:
    """A frame with the covariates inside ``superpose`` added, and the ``history`` of each row.

    Those covariates are NaN but in the rows that are ``asked`` for, and so is an ignored response.
    """

    frame: pd.DataFrame
    history: History | None
    asked: Array

    @classmethod
    def plain(cls, frame: pd.DataFrame) -> Dosed:
        """Return a frame for a curve that sums over no doses."""
        return cls(frame, None, np.ones(len(frame), dtype=bool))

    def history_at(self, rows: Array) -> History | None:
        """Return the history of some rows."""
        return self.history and self.history.at(rows)


class Doses:
    """The event table of a fit. Its ``samples`` are the rows whose responses count."""

    def __init__(self, spec: Specification, frame: pd.DataFrame) -> None:
        assert spec.curve.dosing is not None
        self.spec, self.dosing = spec, spec.curve.dosing
        self.groups = spec.levels[-1] if spec.levels else ()
        self.events = events = read_events(frame, spec.curve, self.groups, fitting=True)
        for rows, kind, advice in (
            (events.dose, "dose", "A dose is a row with EVID 1, or else with an amount above 0."),
            (events.measured, "sample", "A sample is a row of its own, with no amount or EVID 0."),
        ):
            if not rows.any():
                raise DataError(f"superpose needs an event table, and this has no {kind}. {advice}")
        self.time = str(find(frame, self.dosing.time))
        names = [self.dosing.amount, self.time, *RESERVED, *self.dosing.columns.values()]
        found = [find(frame, name) for name in names]
        self.columns = [n for n in dict.fromkeys([*spec.roles.names, *found]) if n in frame.columns]
        rows, whole = np.flatnonzero(events.measured), self._joined(frame, events, [events])
        samples = whole.frame.take(rows).drop(columns=found[0]).assign(**{EVENT_ROW: rows})
        self.samples = Dosed(samples, whole.history_at(rows), whole.asked[rows])

    def join(
        self, frame: pd.DataFrame, given: pd.DataFrame | None, *, known: bool
    ) -> tuple[Dosed, Dosed | None]:
        """Join new rows to their doses, and so too the rows of ``given=``.

        A table that has doses stands alone. Any other takes each subject's own from elsewhere.
        ``known`` says that the new rows are meant as more of the subjects whose labels they have.
        """
        own = read_events(frame, self.spec.curve, self.groups, fitting=False)
        others, earlier = [self.events], None
        if given is not None:
            theirs = read_events(given, self.spec.curve, self.groups, fitting=False)
            earlier = self._joined(given, theirs, [self.events, own])
            others.insert(0, theirs)
        for text in self._new_cautions(frame, own, others if known else []):
            warn(text, DataWarning)
        return self._joined(frame, own, others), earlier

    def _joined(self, frame: pd.DataFrame, own: Events, others: Sequence[Events]) -> Dosed:
        waiting = own.asked & ~np.isnan(own.moments.time) & (own.moments.subject >= 0)
        asked, parts, order = waiting.copy(), [], np.full(len(frame), waiting.sum())
        clock = np.zeros(len(frame))
        for source in [own] if own.dose.any() else [each for each in others if each.dose.any()]:
            subject = own.moments.subject if source is own else source.subjects(frame)
            rows = waiting & (subject >= 0)
            moments = own.moments if source is own else self._among(source, subject, frame, rows)
            parts.append(
                histories(source, self.dosing, moments.at(rows), self.spec.curve.sums_series)
            )
            order[rows] = asked.sum() - waiting.sum() + np.arange(rows.sum())
            clock[rows] = moments.clock[rows]
            waiting &= ~rows
        if waiting.any() or (own.fresh.any() and not own.dose.any()):
            raise DataError(
                f"No doses are known for {name_rows(frame.index, waiting | own.fresh)}. Add a row "
                f"for each dose, with its {self.dosing.amount!r} and {self.dosing.time!r}; or, to "
                "use a subject's own doses from the fit or from given=, name it in the group "
                "column."
            )
        nothing = Moments(*(np.array([k]) for k in (-1, 0, 0, 0)))
        parts.append(histories(self.events, self.dosing, nothing, closed=False))
        found = reduce(Covariates.followed_by, parts).at(order)
        used = [n for n in (*self.columns, find(frame, self.time)) if n and n in frame.columns]
        new: dict[str, Any] = {name: without_dots(frame[name]) for name in used}
        if (measured := self.spec.measured) in new:
            new[measured] = new[measured].where(own.measured)
        new |= dict(zip(self.dosing.columns, np.where(asked, found.columns, np.nan), strict=True))
        new |= {name: 1 for name in self.groups if name not in frame.columns}
        if (correlation := self.spec.correlation) and correlation.time == self.time:
            new[CLOCK_SHIFT] = clock * np.ceil(1e4 * np.nanmax(np.abs(self.events.moments.time)))
        return Dosed(frame.assign(**new), found.history, asked)

    def _among(self, source: Events, subject: Indices, frame: pd.DataFrame, rows: Array) -> Moments:
        """Place rows among another table's. At a dose's own time, they come before it."""
        theirs, position = source.moments, np.full(len(frame), -1)
        if source is self.events and EVENT_ROW in frame.columns:
            noted = np.nan_to_num(cells(frame, EVENT_ROW, rows)).clip(0, len(theirs.time) - 1)
            noted = noted.astype(np.intp)
            position = np.where(theirs.subject[noted] == subject, noted, -1)
        restarted = np.isin(subject, theirs.subject[theirs.clock > 0])
        if (doubtful := rows & restarted & (position < 0)).any():
            raise DataError(
                f"The subject of {name_rows(frame.index, doubtful)} has a clock that starts again "
                "at a reset, so a time does not say which doses came before. Add the dose rows."
            )
        time = cells(frame, self.dosing.time, rows)
        return Moments(subject, theirs.clock[position] * restarted, time, position)

    def _new_cautions(
        self, frame: pd.DataFrame, own: Events, others: Sequence[Events]
    ) -> Iterator[str]:
        if not own.dose.any():
            if (amount := find(frame, self.dosing.amount)) is not None:
                yield (
                    f"The new rows have the column {amount!r} but no dose, so each subject's own "
                    "doses apply. Drop that column to confirm it. For a placebo, write EVID 1."
                )
            return
        yield from self._undosed(frame, own)
        order = own.moments.order()
        marks = order[(own.dose | own.fresh)[order]]
        firsts = marks[(np.diff(own.moments.subject[marks], prepend=-1) != 0) & ~own.fresh[marks]]
        late = np.zeros(len(frame), dtype=bool)
        for source in others:
            times = pd.Series(source.moments.time[source.dose])
            began = times.groupby(source.moments.subject[source.dose]).min()
            began = began.reindex(source.subjects(frame)[firsts]).to_numpy()
            late[firsts] |= began < own.moments.time[firsts]
        if late.any():
            yield (
                "The new doses begin later than the subject's own, in "
                f"{name_rows(frame.index, late)}. Only the new table's doses count. To continue a "
                "course, put the earlier doses in it too; to start afresh, make EVID 4."
            )

    def _undosed(self, frame: pd.DataFrame, events: Events) -> Iterator[str]:
        subject, curve = events.moments.subject, self.spec.curve
        undosed = events.asked & (subject >= 0) & ~np.isin(subject, subject[events.dose])
        # With a parameter outside the sum, such as a baseline, a placebo arm is ordinary.
        if undosed.any() and curve.superposed.issuperset(curve.parameters):
            yield (
                f"The subject of {name_rows(frame.index, undosed)} has no dose, so superpose is 0 "
                "there. Add its doses, or drop its rows."
            )

    def cautions(self, frame: pd.DataFrame) -> Iterator[str]:
        """Yield warnings about a table that superposition may not describe."""
        events, spec = self.events, self.spec
        yield from self._undosed(frame, events)
        if find(frame, "EVID") is None:
            lost = events.dose & (cells(frame, "MDV", events.dose) != 1)
            lost &= pd.to_numeric(frame[spec.measured].astype(object), errors="coerce").abs() > 0
            if (lost := np.asarray(lost)).any():
                yield (
                    f"{spec.measured!r} is ignored in {name_rows(frame.index, lost)}, as a row "
                    "with an amount is a dose. Give each sample a row of its own, or add MDV 1."
                )
        read = {name.upper() for name in (*self.dosing.columns.values(), *spec.predictors)}
        for name, rows, kind in (
            ("CMT", events.dose, "doses"),
            ("ADM", events.dose, "doses"),
            *((name, events.measured, "samples") for name in ("CMT", "DVID", "YTYPE")),
        ):
            label = find(frame, name)
            if label and name not in read and without_dots(frame[label][rows]).nunique() > 1:
                yield (
                    f"{label!r} differs among the {kind}, but the curve treats them all alike. "
                    f"Tell them apart with ifelse({label} == 1, ..., ...), or drop that column."
                )
        if "TINF" not in read and (timed := cells(frame, "TINF", events.dose) > 0).any():
            yield (
                f"TINF gives an infusion's length in {name_rows(frame.index, timed)}, but the "
                "curve does not use it. Write it as in SSinfusion1(AMT, TINF, TIME, lCl, lV)."
            )
        if "C" in frame.columns and (marked := frame["C"].astype(object).isin(["C"])).any():
            yield (
                f"The column 'C' marks {name_rows(frame.index, marked.to_numpy())} as NONMEM's "
                "comments do, but every row is used. Drop those rows, or that column."
            )
        order = events.moments.order()
        period = np.empty(len(order), np.intp)
        begins = events.fresh[order] | (np.diff(events.moments.subject[order], prepend=-2) != 0)
        period[order] = np.cumsum(begins)
        for name, rows in self._kinetic_columns():
            rows = rows & (events.moments.subject >= 0)
            values = without_dots(frame[find(frame, name)][rows])
            if (changing := int((values.groupby(period[rows]).nunique() > 1).sum())) > 0:
                yield (
                    f"{name!r} changes within {changing} subject(s), and the kinetics depend on "
                    "it. superpose holds the parameters constant from a dose to a sample, so the "
                    "fit is only approximate. If it changes much, use one value for each subject."
                )
        if len(self.groups) > 1:
            yield from self._occasions(frame)

    def _kinetic_columns(self) -> Iterator[tuple[str, Array]]:
        """Yield the columns that the parameters inside the sum depend on, with the rows read."""
        spec, curve = self.spec, self.spec.curve
        for side in (spec.fixed, spec.random, spec.outer):
            for terms in (each for name, each in side.items() if name in curve.superposed):
                for variable in terms.variables.values():
                    yield from ((name, self.events.measured) for name in variable.argument.columns)
        # Absorption belongs to the dose, and may differ from one to the next.
        slots = (
            u.slots[s]
            for u in curve.uses
            if u.model.series
            for s in u.model.parameters
            if s != "lKa"
        )
        for name in sorted(
            {name for slot in slots for name in slot.names} & {*self.dosing.columns}
        ):
            if (label := self.dosing.columns[name]).upper() not in RESERVED:
                yield label, self.events.dose

    def _occasions(self, frame: pd.DataFrame) -> Iterator[str]:
        """Warn if the inner clusters are stretches of one course, which their sums do not cross."""
        events = self.events
        rows = events.moments.order()
        rows = rows[(events.moments.subject[rows] >= 0) & ~np.isnan(events.moments.time[rows])]
        first = np.flatnonzero(np.diff(events.moments.subject[rows], prepend=-1))
        spans = pd.DataFrame(
            {
                "outer": events.moments.subject[rows[first]] // len(events.labels[self.groups[1]]),
                "from": events.moments.time[rows[first]],
                "to": events.moments.time[rows[np.append(first[1:], len(rows)) - 1]],
                "fresh": np.logical_or.reduceat(events.fresh[rows], first),
            }
        ).sort_values(["outer", "from"])
        later = spans[spans["outer"].duplicated()]
        if (later["from"] >= spans["to"].shift()[later.index]).all() and not later["fresh"].all():
            yield (
                f"Within each {self.groups[0]!r}, one {self.groups[1]!r} follows another, but a "
                f"sample counts only the doses of its own {self.groups[1]!r}. Repeat the earlier "
                "dose rows under each later label; or, after a washout, make EVID 4."
            )
