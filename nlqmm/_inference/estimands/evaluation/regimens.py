"""The doses that subjects are given, when their curves are read at times of our choosing."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._core.problem import members
from nlqmm._curves.timeline import TIE
from nlqmm._design.dosing.doses import Dosed, Doses
from nlqmm._design.dosing.events import Events
from nlqmm._design.dosing.table import INFUSION, loose_numbers, without_dots
from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._formula.parser import source_column
from nlqmm._typing import Array, Indices

_REPEATS = ("ADDL", "II", "SS")


@dataclass(frozen=True, eq=False)
class Regimens:
    """An event table for each of C subjects, which is sorted by subject and then by time.

    Attributes
    ----------
    records : DataFrame
        Each subject's doses, and at least one sample.
    sizes : (C,) array of int
        How many records each subject has.
    is_dose, is_sample : arrays of bool
    """

    model: BuiltModel
    records: pd.DataFrame
    sizes: Indices
    is_dose: Array
    is_sample: Array

    @property
    def _doses(self) -> Doses:
        assert self.model.doses is not None
        return self.model.doses

    @cached_property
    def _subject(self) -> Indices:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def _column(self, name: str) -> Array:
        """Return a column's numbers, with zeros for blanks and if there is no such column."""
        label = self._doses.events.table.find(name) or name
        known = label in self.records.columns
        return loose_numbers(self.records[label]) if known else np.zeros(len(self.records))

    def take(self, subjects: Indices) -> Regimens:
        """Return those of some subjects, who may repeat."""
        rows = members(self.sizes, subjects)
        records = self.records.take(rows)
        return Regimens(
            self.model, records, self.sizes[subjects], self.is_dose[rows], self.is_sample[rows]
        )

    def setting(self, name: str, values: Array) -> Regimens:
        """Return them with a column set to one value (C,) for each subject."""
        values = values[self._subject]
        if name in dose_columns(self._doses):
            values = np.where(self.is_dose, values, 0.0)
        return replace(self, records=self.records.assign(**{name: values}))

    def breaks(self) -> tuple[Indices, Array]:
        """Return the subjects and the times at which a curve may jump: around each dose."""
        time, interval = self._column(self._doses.time), self._column("II")
        count = np.where(self.is_dose, 1 + self._column("ADDL"), 0).astype(np.intp)
        record = np.repeat(np.arange(len(count)), count)
        earlier = np.arange(len(record)) - np.searchsorted(record, record)
        given = time[record] + earlier * interval[record]
        # A row at a dose's own time comes before it.
        after = given + np.maximum(2 * TIE * interval[record], 1e-10 * np.abs(time).max())
        return np.tile(self._subject[record], 2), np.concatenate([given, after])

    def dosed(self, subject: Indices, times: Array) -> tuple[Dosed, Indices]:
        """Put a new sample at each time among its subject's records, and say where each lies.

        It has the covariates of the next recorded sample, except that those of equations hold from
        the record before. At a dose's own time it comes before the dose, as a trough does, unless
        that is the subject's first.
        """
        doses, recorded = self._doses, self._column(self._doses.time)
        first_dose = np.full(len(self.sizes), np.inf)
        np.minimum.at(first_dose, self._subject[self.is_dose], recorded[self.is_dose])
        tie = np.append(np.zeros(len(recorded)), np.where(times == first_dose[subject], 1, -1))
        owner, time = np.append(self._subject, subject), np.append(recorded, times)
        order = np.lexsort([tie, time, owner])
        owner, is_new = owner[order], order >= len(recorded)

        samples = np.flatnonzero(self.is_sample)
        last = np.searchsorted(self._subject[samples], owner, side="right") - 1
        passed = np.cumsum(np.append(self.is_sample, np.zeros(len(times), dtype=bool))[order])
        source = np.where(is_new, samples[np.minimum(passed, last)], order)
        table = self.records.take(source).reset_index(drop=True)
        table[doses.time] = time[order]
        if (equations := self.model.curve.equations) is not None:
            for name in {*map(source_column, equations.columns)} & {*table.columns}:
                table[name] = table[name].mask(is_new)

        dosed = doses.join_alone(self.model.comparisons.added_to(table), owner)
        return dosed, np.argsort(order)[len(recorded) :]


def dose_columns(doses: Doses) -> list[str]:
    """Name the amount, ADDL, II, SS, RATE, DUR and TINF, as the fitted table spells them."""
    names = (doses.dosing.amount, *_REPEATS, *INFUSION) if doses.has_doses else ()
    return [doses.events.table.find(name) or name for name in names]


class SampledTable(NamedTuple):
    """A user's event ``table``, its ``events``, and the rows (n,) of the ``samples`` of interest.

    Only the samples that are ``usable`` are sure to have all their covariates.
    """

    table: pd.DataFrame
    events: Events
    samples: Indices
    usable: Array

    @property
    def periods(self) -> Indices:
        """How often the clock has started again before each of the n samples."""
        return self.events.times.period[self.samples]

    def regimens(self, model: BuiltModel, chosen: Indices) -> Regimens:
        """Return the records of the subject and the period that each ``chosen`` sample is in."""
        events = self.events
        subject, clock = events.times.subject, events.times.period
        period = np.unique(subject * (clock.max() + 1) + clock, return_inverse=True)[1]
        rows = events.times.order()
        # Any row may record a covariate of the equations.
        needed = events.times.placed if model.curve.solves_equations else self.usable
        rows = rows[(needed | ~events.observation)[rows]]
        sizes = np.bincount(period[rows], minlength=period.max() + 1)
        records = self.table.take(rows).apply(without_dots)
        every = Regimens(model, records, sizes, events.dose[rows], self.usable[rows])
        return every.take(period[self.samples[chosen]])


def usual_schedule(model: BuiltModel, chosen: Collection[str]) -> pd.DataFrame:
    """Return the dose rows of a typical subject, given the columns that the user has ``chosen``.

    They are the study's own if all subjects are dosed at the same times, with each dose at its
    mean amount. Otherwise there is one row at time 0, as there is if the user says how doses repeat
    and the study's have a row each.
    """
    doses = model.doses
    assert doses is not None
    events, table = doses.events, doses.events.table
    if not doses.has_doses:
        return pd.DataFrame({doses.time: np.zeros(0)})
    amount, *repeats, rate, duration, length = names = dose_columns(doses)
    rows = events.times.order()
    rows = rows[events.dose[rows]]
    given = pd.DataFrame(
        {n: table.numbers_or_zero(n, events.dose)[rows] for n in [doses.time, *names]}
    )
    given[table.find("EVID") or "EVID"] = np.where(events.reset[rows], 4, 1)
    if (compartment := table.find("CMT")) is not None:
        given[compartment] = table.frame[compartment].to_numpy()[rows]

    subject = events.times.subject[rows]
    turn = pd.Series(subject).groupby(subject).cumcount()
    timing = (
        given.drop(columns=[amount, rate, duration, length]).groupby(turn).nunique(dropna=False)
    )
    shared = turn.value_counts().nunique() == 1 and (timing == 1).all(axis=None)
    is_overruled = turn.max() > 0 and bool(set(repeats) & set(chosen))
    if shared and not events.times.period.any() and not is_overruled:
        schedule = given.iloc[: turn.max() + 1].copy()
        schedule[names] = given[names].groupby(turn).mean().to_numpy()
    else:
        middle = np.argsort(given[amount].to_numpy(), kind="stable")[len(given) // 2]
        once = dict.fromkeys([doses.time, *repeats], 0.0) | {amount: given[amount].mean()}
        schedule = given.iloc[[middle]].assign(**once)

    schedule = _with_interval(schedule, repeats, chosen, events.interval[events.dose])

    # An infusion keeps its rate or its length, since another amount would set them at odds.
    ways = [duration, length, rate]
    kept = [n for n in ways if n in chosen] or [n for n in ways if schedule[n].any()][:1]
    return schedule.assign(**{name: 0.0 for name in ways if name not in kept})


def _with_interval(
    schedule: pd.DataFrame, repeats: list[str], chosen: Collection[str], intervals: Array
) -> pd.DataFrame:
    """Give doses that the user repeats the study's interval, and refuse an interval left idle."""
    additional, interval, steady = repeats
    repeated = [name for name in (additional, steady) if name in chosen or schedule[name].any()]
    if interval in chosen and not repeated:
        raise SpecificationError(
            f"{interval} does nothing to a single dose. Give {additional} in at too, for so many "
            f"further doses, or {steady} as 1 for the steady state."
        )
    if not repeated or interval in chosen or schedule[interval].any():
        return schedule
    if len(known := np.unique(intervals[intervals > 0])) != 1:
        raise SpecificationError(
            f"{repeated[0]} needs the time between doses. Give {interval} in at."
        )
    return schedule.assign(**{interval: known[0]})


def planned_regimens(
    model: BuiltModel, frame: pd.DataFrame, schedule: pd.DataFrame, chosen: Collection[str]
) -> Regimens:
    """Give each row of a frame the doses of a schedule, but with its own ``chosen`` columns."""
    doses = model.doses
    assert doses is not None
    names, size = dose_columns(doses), len(schedule) + 1
    turn = np.tile(np.arange(size), len(frame))
    is_dose = turn < len(schedule)
    records = frame.take(np.repeat(np.arange(len(frame)), size)).reset_index(drop=True)
    for name in schedule.columns if len(schedule) else ():
        planned = schedule[name].to_numpy()[turn.clip(max=len(schedule) - 1)]
        if name == doses.time:
            records[name] = planned
        elif name not in names:
            records[name] = np.where(is_dose, planned, records.get(name, 0))
        elif name in chosen or name in model.source.columns:
            records[name] = np.where(is_dose, records[name] if name in chosen else planned, 0.0)
    return Regimens(model, records, np.full(len(frame), size), is_dose, ~is_dose)
