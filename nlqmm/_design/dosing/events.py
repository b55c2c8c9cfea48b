"""Read an event table, with a row for each dose and for each sample, by NONMEM's rules."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._curves.timeline import MODELLED_DURATION, MODELLED_RATE
from nlqmm._data.frames import column
from nlqmm._data.labels import codes_among, levels_of
from nlqmm._design.dosing.equations.compartments import compartments, equation_columns
from nlqmm._design.dosing.one_dose import summed_columns
from nlqmm._design.dosing.table import DOSES, RESETS, EventTable, without_dots
from nlqmm._design.dosing.times import EventTimes, new_visits, openings, with_periods
from nlqmm._design.specification import Specification
from nlqmm._errors import DataError
from nlqmm._formula.tree import Dosing
from nlqmm._typing import Array, Indices

MAX_DOSES = 100_000  # of one subject
_AGREEMENT = 0.01  # two columns give one length of infusion if they differ by less than this share


@dataclass(frozen=True, eq=False)
class Events:
    """The n rows of an event table, in the user's order. The arrays are (n,).

    Attributes
    ----------
    table : EventTable
    labels : dict of Index
        The labels in each group column that the table has.
    times : EventTimes
    dose, reset : arrays of bool
    measured : array of bool
        The samples whose response counts.
    amount, additional, interval : arrays
        A dose's amount, and how many more doses follow, how far apart.
    steady_state : array
        1 if an endless series of the dose replaces the past, 2 if it is added to it, and else 0.
    rate, duration : arrays
        An infusion's rate as the table gives it, if it does, and its length. Both are 0 otherwise.
    columns : dict of arrays
        What ``superpose`` reads on a dose's row, or the equations on any row, but for the time.
    compartment : array of int
        With equations, the position of the state that a dose enters.
    """

    table: EventTable
    labels: dict[str, pd.Index]
    times: EventTimes
    dose: Array
    reset: Array
    measured: Array
    amount: Array
    additional: Array
    interval: Array
    steady_state: Array
    rate: Array
    duration: Array
    columns: dict[str, Array] = field(default_factory=dict)
    compartment: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    @property
    def observation(self) -> Array:
        """The rows that are neither doses nor resets, at which the curve has a value."""
        return ~(self.dose | self.reset)

    @property
    def discards_past(self) -> Array:
        """The rows from which earlier doses no longer count."""
        return self.reset | (self.steady_state == 1)

    @property
    def constant_infusion(self) -> Array:
        """The doses that stand for an infusion which has run for ever, and which ends there."""
        return (self.steady_state > 0) & (self.interval == 0)

    @cached_property
    def doses_and_resets(self) -> Indices:
        """The positions of those rows, from first to last."""
        order = self.times.order()
        return order[~self.observation[order]]

    @cached_property
    def course(self) -> Indices:
        """Each row's course: the rows of one subject, until the past is next discarded."""
        order, course = self.times.order(), np.empty(len(self.dose), np.intp)
        opens = openings(self.times.subject[order]) | self.discards_past[order]
        course[order] = np.cumsum(opens) - 1
        return course

    def subjects(self, frame: pd.DataFrame) -> Indices:
        """Return the subject here that each row of another frame is, or −1."""
        found = _subjects(frame, self.labels)
        return np.where(np.isin(found, self.times.subject), found, -1)

    def dose_times(self, rows: Indices, until: Array | float) -> Array:
        """Return in order the times of the doses on some rows, with the additional ones."""
        ends = np.broadcast_to(until, len(rows))
        found = [np.zeros(0)]
        for row, end in zip(rows[self.dose[rows]], ends[self.dose[rows]], strict=True):
            times = self.times.time[row] + self.interval[row] * np.arange(self.additional[row] + 1)
            found.append(times[times <= end])
        return np.sort(np.concatenate(found))


class _Schedule(NamedTuple):
    """The fields of `Events` that say how each dose is given."""

    additional: Array
    interval: Array
    steady_state: Array
    rate: Array
    duration: Array


def has_events(spec: Specification) -> bool:
    """Tell whether a model's curve depends on the rows before, so that its data are events."""
    return spec.curve.dosing is not None or spec.curve.solves_equations


def dosing_of(spec: Specification) -> Dosing:
    """Return the names of the columns from which a model reads its doses and its time."""
    if (equations := spec.curve.equations) is not None:
        dosing = Dosing(time=equations.time)
        return replace(dosing, columns={dosing.since: equations.time})
    assert spec.curve.dosing is not None
    return spec.curve.dosing


def read_events(
    frame: pd.DataFrame, spec: Specification, *, fitting: bool, subject: Indices | None = None
) -> Events:
    """Read and check a table. New rows with no group columns are all of one subject.

    ``subject`` numbers the rows' subjects, in place of their labels.
    """
    dosing, rules = dosing_of(spec), spec.conventions
    table = EventTable(
        frame, units=rules.event_columns_by_other_names, other_columns=spec.roles.names
    )
    equations = spec.curve.equations
    time = table.numbers(dosing.time, table.every_row, _ADVICE["time" if equations else "columns"])
    amount = _amounts(table, spec, fitting=fitting)
    evid, mdv = _event_codes(table, amount)
    dose, reset = np.isin(evid, DOSES), np.isin(evid, RESETS)

    rule = "A dose needs a finite amount of 0 or more."
    table.refuse(dose & ~((amount >= 0) & np.isfinite(amount)), amount, dosing.amount, rule)
    rule = "Its EVID says that the row is no dose. Make EVID 1 or 4, or leave the amount blank."
    table.refuse(~dose & (np.nan_to_num(amount) != 0), amount, dosing.amount, rule)
    rule = "A dose or a reset needs a finite time."
    table.refuse(np.isinf(time) | ((dose | reset) & np.isnan(time)), time, dosing.time, rule)
    amount = np.where(dose, amount, 0.0)
    schedule = _schedule(table, spec, dose, amount)

    groups = spec.levels[-1] if spec.levels else ()
    names = [name for name in groups if fitting or name in frame.columns]
    labels = {name: levels_of(without_dots(column(frame, name)))[1] for name in names}
    subject = _subjects(frame, labels) if subject is None else subject
    if (lost := (dose | reset) & (subject < 0)).any():
        raise DataError(
            f"The group {':'.join(labels)!r} is missing in {table.name_rows(lost)}. A dose "
            "or a reset must say whose it is."
        )
    _check_count(table, subject, dose, schedule.additional)

    times, restart = EventTimes(subject, np.zeros_like(subject), time, np.arange(len(time))), reset
    if rules.steady_state_restarts_clock:
        restart = reset | new_visits(times, schedule.steady_state == 1, reset, ~(dose | reset))
    times = with_periods(table, times, dose, restart, fitting=fitting)
    events = Events(table, labels, times, dose, reset, (evid == 0) & (mdv == 0), amount, *schedule)
    if equations is None:
        return replace(events, columns=summed_columns(events, spec))
    events = replace(events, compartment=compartments(events, equations))
    return replace(events, columns=equation_columns(events, equations))


def amount_column(table: EventTable, spec: Specification) -> str | None:
    """Return the label of the doses' amounts, unless the model reads that column as a covariate."""
    label = table.find(dosing_of(spec).amount)
    return None if spec.curve.solves_equations and label in spec.predictors else label


def _amounts(table: EventTable, spec: Specification, *, fitting: bool) -> Array:
    """Return the amounts, which only a fit with ``superpose`` must have."""
    name, needed = dosing_of(spec).amount, fitting and not spec.curve.solves_equations
    amount = table.numbers(name, table.every_row, _ADVICE["columns"] if needed else None)
    if amount_column(table, spec) == table.find(name):
        return amount
    doses = np.isin(table.loose_numbers("EVID"), DOSES)
    table.refuse(doses, amount, name, _ADVICE["amount"])
    return np.full(len(amount), np.nan)


def _event_codes(table: EventTable, amount: Array) -> tuple[Array, Array]:
    """Return EVID and MDV. Where EVID is blank, a row with an amount is a dose."""
    evid = table.numbers("EVID", table.every_row)
    mdv = table.numbers_or_zero("MDV", table.every_row)
    given = np.nan_to_num(amount) != 0
    if table.find("RATE") is not None:  # a constant infusion at steady state has no amount
        steady = table.numbers_or_zero("SS", np.isnan(evid)) > 0
        given |= np.isin(rate := table.numbers_or_zero("RATE", steady), MODELLED_RATE) | (rate > 0)
    evid = np.where(np.isnan(evid), 1.0 * given, evid)
    table.refuse(~np.isin(evid, (0, 1, 2, 3, 4, 101)), evid, "EVID", _ADVICE["EVID"])
    table.refuse(~np.isin(mdv, (0, 1)), mdv, "MDV", "It must be 0, or 1 to ignore the response.")
    return evid, mdv


def _schedule(table: EventTable, spec: Specification, dose: Array, amount: Array) -> _Schedule:
    additional, interval, steady_state, rate = (
        table.numbers_or_zero(name, dose) for name in ("ADDL", "II", "SS", "RATE")
    )
    rule = "It must be a whole number of further doses, 0 or more."
    table.refuse((additional < 0) | (additional != np.rint(additional)), additional, "ADDL", rule)
    rule = "It must be 0, 1 to replace the past with a steady state, or 2 to add one."
    table.refuse(~np.isin(steady_state, (0, 1, 2)), steady_state, "SS", rule)
    if spec.curve.dosing is not None:
        table.refuse((rate < 0) | np.isinf(rate), rate, "RATE", _ADVICE["RATE"])
    modelled = np.isin(rate, (MODELLED_RATE, MODELLED_DURATION))
    rule = (
        "It must be finite and 0 or more; or -1 for a rate(), or -2 for a dur(), of the equations."
    )
    table.refuse(((rate < 0) & ~modelled) | np.isinf(rate), rate, "RATE", rule)

    constant = (steady_state > 0) & (amount == 0) & (interval == 0) & (additional == 0)
    constant &= (rate > 0) | (rate == MODELLED_RATE)
    spaced = (interval > 0) & np.isfinite(interval)
    rule = "Further doses (ADDL) and a steady state (SS) need an interval above 0."
    table.refuse((additional + steady_state > 0) & ~(spaced | constant), interval, "II", rule)
    duration = _duration(table, spec, dose, amount, rate)
    return _Schedule(additional, np.where(spaced, interval, 0.0), steady_state, rate, duration)


def _duration(
    table: EventTable, spec: Specification, dose: Array, amount: Array, rate: Array
) -> Array:
    """Return the infusions' lengths, on which RATE, DUR and TINF must agree."""
    duration, source = amount / np.where(rate > 0, rate, np.inf), "The amount over RATE"
    for name in ("DUR", "TINF") if spec.conventions.event_columns_by_other_names else ("DUR",):
        own = table.numbers_or_zero(name, dose)
        table.refuse((own < 0) | np.isinf(own), own, name, "It must be finite, and 0 or more.")
        differs = (duration > 0) & (np.abs(duration - own) > _AGREEMENT * own)
        rule = f"{source} gives another length. Give only one of the two."
        table.refuse((own > 0) & (differs | (rate < 0)), own, name, rule)
        duration = np.where((own > 0) & ((name == "DUR") | (duration == 0)), own, duration)
        source = name if own.any() else source
    return duration


def _check_count(table: EventTable, subject: Indices, dose: Array, additional: Array) -> None:
    owner = np.unique(subject, return_inverse=True)[1]
    if (many := dose & (np.bincount(owner, dose + additional)[owner] > MAX_DOSES)).any():
        raise DataError(
            f"A subject has more than {MAX_DOSES:,} doses, which is the limit, in "
            f"{table.name_rows(many)}. For a steady state, write SS=1 in place of ADDL."
        )


def _subjects(frame: pd.DataFrame, labels: dict[str, pd.Index]) -> Indices:
    """Number each row's subject among these labels. A column with one label may be left out."""
    subject = np.zeros(len(frame), np.intp)
    for name, known in labels.items():
        codes = np.full(len(frame), 0 if len(known) == 1 else -1)
        if name in frame.columns:
            codes = codes_among(without_dots(column(frame, name)), known)
        subject = np.where(np.minimum(subject, codes) < 0, -1, subject * len(known) + codes)
    return subject


_ADVICE = {
    "time": "The equations run along it. ",
    "amount": "The model reads it as a covariate, but EVID makes that row a dose, which enters its "
    "state by itself. Use the amount only in f(), alag(), dur() and rate(), or copy it to a column "
    "with another name.",
    "columns": "superpose reads it. To name other columns, write superpose(curve, amount, time). ",
    "EVID": "It must be 0 (sample), 1 or 101 (dose), 2 (neither), 3 (reset) or 4 (reset and dose).",
    "RATE": "A rate must be finite, and 0 or more. For a length (-2) or a rate (-1) that is to be "
    "estimated, make RATE 0 and write it in the formula: SSinfusion1(AMT, exp(lDur), TIME, lCl, "
    "lV), or SSinfusion1(AMT, AMT/exp(lRate), TIME, lCl, lV). Or use equations=, with a line for "
    "dur() or rate().",
}
