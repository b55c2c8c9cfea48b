"""Join the rows of a frame to their doses: the frame's own, or those of another table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._curves.covariates import Covariates
from nlqmm._data.frames import name_rows
from nlqmm._design.correlation import CLOCK_SHIFT
from nlqmm._design.dosing.covariates import carried_to_samples, term_columns
from nlqmm._design.dosing.equations.paths import changing_columns, covariate_rows
from nlqmm._design.dosing.events import Events, amount_column, dosing_of, read_events
from nlqmm._design.dosing.guards.cautions import (
    check_fitted_table,
    check_new_table,
    regimen_cautions,
)
from nlqmm._design.dosing.guards.comments import with_blank_comment_lines
from nlqmm._design.dosing.pasts import find_pasts
from nlqmm._design.dosing.periods import match_periods, period_cautions, period_spacing
from nlqmm._design.dosing.placements import EVENT_ROW, PlacedRows, place
from nlqmm._design.dosing.table import INFUSION, RESERVED, without_dots
from nlqmm._design.dosing.times import EventTimes
from nlqmm._design.specification import Specification
from nlqmm._errors import DataError, DataWarning, warn
from nlqmm._formula.parser import source_column
from nlqmm._typing import Array, Indices

_FAR = 10  # times the longest fitted time since a dose; a new interval or a washout is less


@dataclass(frozen=True, eq=False)
class Dosed:
    """A frame with the covariates that come from the doses added, and the ``past`` of each row.

    Those covariates are NaN but on the ``observation`` rows, and so is an ignored response.
    """

    frame: pd.DataFrame
    past: Covariates
    observation: Array

    @classmethod
    def plain(cls, frame: pd.DataFrame) -> Dosed:
        """Return a frame for a curve that has no past."""
        return cls(frame, Covariates(()), np.ones(len(frame), dtype=bool))

    def covariates(self, columns: Sequence[Array], rows: Array) -> Covariates:
        """Return the curve's columns at some rows, together with those rows' past."""
        past = self.past.at(rows)
        return Covariates(tuple(columns), past.history, past.timeline)


class Doses:
    """The event table of a fit.

    Attributes
    ----------
    events : Events
    dosing : Dosing
        The names by which the model asks for the amount and the time.
    time : str
        The table's own label for the time.
    groups, columns : sequences of str
        The columns that label a subject, and all that the model reads.
    samples : Dosed
        The rows whose responses count.
    """

    def __init__(self, spec: Specification, frame: pd.DataFrame) -> None:
        self.spec, self.dosing = spec, dosing_of(spec)
        self.groups = spec.levels[-1] if spec.levels else ()
        self.events = events = read_events(frame.copy(), spec, fitting=True)
        check_fitted_table(spec, events)

        table, amount = events.table, amount_column(events.table, spec)
        self.time = str(table.find(self.dosing.time))
        read = [*RESERVED, *self.dosing.columns.values()]
        if (equations := spec.curve.equations) is not None:
            read += ["CMT", *equations.dose_columns]
        found = map(table.find, map(source_column, read))
        names = dict.fromkeys([*spec.roles.names, amount, self.time, *found])
        self.columns = [name for name in names if name is not None and name in frame]
        self._spacing = period_spacing(spec, events)

        whole = self._joined(events, [PlacedRows.alone(events)])
        rows = np.flatnonzero(events.measured & ~covariate_rows(spec, events))
        samples = whole.frame.take(rows).drop(columns=amount or []).assign(**{EVENT_ROW: rows})
        self.samples = Dosed(samples, whole.past.at(rows), whole.observation[rows])

    @property
    def has_doses(self) -> bool:
        """Whether the table has any dose. One for differential equations need not."""
        return bool(self.events.dose.any())

    @property
    def extra_covariates(self) -> tuple[str, ...]:
        """The time since the dose, if the scatter may follow it though the curve does not."""
        since = self.dosing.since
        return (since,) if self.has_doses and since not in self.spec.curve.covariates else ()

    @property
    def course_covariates(self) -> list[str]:
        """The covariates that a subject's events set, so that one curve runs through them all."""
        return [self.time, *self.dosing.columns, *map(source_column, self.events.columns)]

    @cached_property
    def follows_events(self) -> bool:
        """Whether a subject's curve depends on rows of its own: doses, or changing covariates."""
        events = self.events
        return bool(
            self.has_doses or events.reset.any() or changing_columns(events, events.columns)
        )

    @property
    def regimen_covariates(self) -> list[str]:
        """The covariates that a new regimen is meant to take beyond their fitted range."""
        sizes = (self.dosing.amount.upper(), *INFUSION)
        found = [k for k, name in self.dosing.columns.items() if name.upper() in sizes]
        return [*found, self.dosing.since, *([self.time] if self.extra_covariates else [])]

    def times_of(self, samples: pd.DataFrame) -> EventTimes:
        """Return when some of the fitted samples happened."""
        return self.events.times.at(samples[EVENT_ROW].to_numpy())

    def join(
        self, frame: pd.DataFrame, given: pd.DataFrame | None, *, known: bool
    ) -> tuple[Dosed, Dosed | None]:
        """Join new rows to their doses, and so too the rows of ``given=``.

        A table that has doses stands alone. Any other takes each subject's own from elsewhere.
        ``known`` says that the new rows are meant as more of the subjects whose labels they have.
        """
        spec, fitted, cautions = self.spec, self.events, list[str]()
        own = read_events(with_blank_comment_lines(frame, cautions), spec, fitting=False)
        if own.dose.any() and not own.observation.any():
            raise DataError(
                f"Every new row is a dose. Add a row for each time of interest, with "
                f"{self.dosing.amount!r} blank or 0."
            )
        others, earlier, context = [fitted], None, list[PlacedRows]()
        if given is not None:
            theirs = read_events(with_blank_comment_lines(given, cautions), spec, fitting=False)
            context = place(spec, theirs, fitted, [fitted, own] if own.dose.any() else [fitted])
            cautions += check_new_table(spec, fitted, theirs, context, responses=True)
            earlier = self._joined(theirs, context)
            others.insert(0, theirs)

        placements = place(spec, own, fitted, others)
        if self.has_doses:
            cautions += regimen_cautions(spec, own, others if known else [])
        cautions += check_new_table(spec, fitted, own, placements, responses=False)
        dosed = self._joined(own, placements, context)
        if known and self._spacing and own.dose.any():
            periods = match_periods(own, others, [*spec.response.columns, *spec.measured_columns])
            cautions += period_cautions(own, periods)
            dosed.frame[CLOCK_SHIFT] = periods.number * self._spacing
        for each in filter(None, (dosed, earlier)):
            cautions += self._far_from_doses(each)
        for text in dict.fromkeys(cautions):
            warn(text, DataWarning)
        return dosed, earlier

    def join_alone(self, frame: pd.DataFrame, subject: Indices) -> Dosed:
        """Join a table that the package made, in which each ``subject`` has only its own rows."""
        own = read_events(frame, self.spec, fitting=False, subject=subject)
        return self._joined(own, [PlacedRows.alone(own)])

    def _far_from_doses(self, dosed: Dosed) -> Iterator[str]:
        """Warn of rows so long after a dose that their unit of time may be another."""
        frame, name = dosed.frame, self.dosing.since
        if not self.has_doses or EVENT_ROW in frame.columns:
            return
        longest, since = self.samples.frame[name].max(), frame[name].to_numpy()
        if longest > 0 and (far := since > _FAR * longest).any():
            yield (
                f"The last dose was {since[far][0]:g} earlier in {name_rows(frame.index, far)}, "
                f"and at most {longest:g} earlier in the fitted data. The result there is an "
                f"extrapolation. Check the unit of {self.time!r}."
            )

    def _joined(
        self, own: Events, placements: Sequence[PlacedRows], context: Sequence[PlacedRows] = ()
    ) -> Dosed:
        """Return the table as the model reads it: without dots, and with what it derives."""
        frame, spec = own.table.frame, self.spec
        past, observation, derived = find_pasts(spec, self.events, own, placements, context)
        new: dict[str, Any] = {n: without_dots(frame[n]) for n in self.columns if n in frame}
        new[self.time] = own.table.cells(self.dosing.time)
        if spec.conventions.covariates_carried_to_samples:
            predictors = [*term_columns(spec, spec.curve.parameters), *spec.curve.covariates]
            new |= carried_to_samples(own, {*predictors, *map(source_column, predictors)})
        if spec.measured in new:
            new[spec.measured] = new[spec.measured].where(own.measured)
        new |= derived | {name: 1 for name in self.groups if name not in frame.columns}
        if self._spacing is not None:
            shift = new[CLOCK_SHIFT] = np.zeros(len(frame))
            for each in placements:
                shift[each.rows] = each.times.period[each.rows] * self._spacing
        return Dosed(frame.assign(**new), past, observation)
