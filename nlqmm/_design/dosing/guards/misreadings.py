"""Signs that an event table's columns are not read as was meant, or as other programs do."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from nlqmm._data.labels import levels_of
from nlqmm._design.dosing.covariates import comparable
from nlqmm._design.dosing.equations.compartments import turned_off
from nlqmm._design.dosing.events import Events, dosing_of
from nlqmm._design.dosing.guards.advice import with_outflow
from nlqmm._design.dosing.table import (
    INFUSION,
    RESERVED,
    EventTable,
    loose_numbers,
    unit_of,
)
from nlqmm._design.specification import Specification
from nlqmm._formula.parser import quoted, source_column
from nlqmm._messages import fold
from nlqmm._typing import Array

_MISSING_CODES = (-99, -999, -9999)
_SUFFIX = re.compile(r"\s*(?P<name>[A-Za-z]+)(?P<rest>[^A-Za-z].*)", re.DOTALL)
_COPY = re.compile(r"\.+[0-9]+|_duplicated_[0-9]+|_[xy]|\.[xy]")  # by pandas, R and polars
# Monolix's names for the columns, and the usual headings that it offers to read as them.
_SYNONYMS = {
    "ADDL": ("additionaldoses", "additionaldose", "addldoses", "add", "adl", "naddl", "nadd"),
    "II": ("interdoseinterval", "dosinginterval", "doseinterval", "tau"),
    "SS": ("steadystate",),
    "RATE": ("infusionrate", "infrate"),
    "DUR": ("infusionduration", "infusiontime", "infdur"),
    "EVID": ("eventid",),
    "MDV": ("ignoredobservation",),
}
_NONMEM_ONLY = {
    "CONT": "continues a record on the next row",
    "XVID1": "adds events to a row",
    "REPL_": "replicates a subject",
    "RAW_": "marks rows that are no data",
    "MRG_": "marks rows that are no data",
    "RPT_": "marks rows to repeat",
}


def misread_columns(spec: Specification, events: Events) -> Iterator[str]:
    """Yield warnings about columns that other programs would read, and this model does not."""
    yield from _near_misses(spec, events)
    yield from _unread_codes(spec, events)
    if not events.dose.any():
        return
    yield from _units(spec, events)
    table = events.table
    for date in filter(None, map(table.find, ("DATE", "DAT1", "DAT2", "DAT3"))):
        dates = table.cells(date).groupby(events.times.subject).nunique()
        if np.nanmax(events.times.time) <= 24 and dates.max() > 1:
            yield (
                f"{date!r} changes within a subject, and the times look like hours of the day. "
                "Dates are not read: give the time since the subject's first row, and drop them."
            )
    lone = events.interval > 0
    if lone.any() and not (table.find("ADDL") or events.steady_state.any()):
        yield (
            f"II gives an interval in {table.name_rows(lone)}, but each is a single dose. "
            "Add the number of further doses as ADDL, or SS=1 for a steady state; or drop II."
        )
    for at, label in enumerate(table.frame.columns):
        meaning = _NONMEM_ONLY.get(str(label).strip().upper())
        if meaning is None or label in spec.roles.names:
            continue
        if (marked := loose_numbers(table.frame.iloc[:, at]) != 0).any():
            yield (
                f"In NONMEM, {label!r} {meaning}, as in {table.name_rows(marked)}. It is not "
                "read here. Write the rows out in full, and drop that column."
            )


def _near_misses(spec: Specification, events: Events) -> Iterator[str]:
    """Warn of a column such as 'ADDL.1' or 'II_h', whose values are not those that are read."""
    table, dosing = events.table, dosing_of(spec)
    names = {name.upper(): name for name in (*RESERVED, "CMT", dosing.amount, dosing.time)}
    read = {
        *map(table.find, [*names.values(), *map(source_column, dosing.columns.values())]),
        *spec.roles.names,
    }
    read.update(events.columns)
    for at, label in enumerate(table.frame.columns):
        parts = _SUFFIX.fullmatch(str(label))
        name = next((k for k, others in _SYNONYMS.items() if fold(label) in others), None)
        name = name or (parts and names.get(parts["name"].upper()))
        if name is None or label in read:
            continue
        values = loose_numbers(table.frame.iloc[:, at])
        is_copy = bool(parts and _COPY.fullmatch(parts["rest"]))
        # Beside the column itself, AMT_mg or TIME_days is the same in another unit.
        if not is_copy and name in (dosing.amount, dosing.time, "CMT") and table.find(name):
            continue
        # RATE_heart or DUR_disease is a covariate, which the samples have too.
        if name in INFUSION and parts and not is_copy and values[events.observation].any():
            if unit_of(label) is None:
                continue
            values = np.where(events.duration > 0, 0.0, values)
        rows = events.dose if name in RESERVED[2:] else table.every_row
        known = events.duration if name in ("DUR", "TINF") else table.loose_numbers(name)
        if (lost := rows & (values != 0) & (values != known)).any():
            yield (
                f"{label!r} is not read, though it looks like {name} and has a value of its own in "
                f"{table.name_rows(lost)}. If it is that, make it the one column called {name}; "
                "if not, drop it."
            )


def _units(spec: Specification, events: Events) -> Iterator[str]:
    """Warn of a length of time whose heading has a unit that the times are not known to have."""
    table = events.table
    time = table.find(dosing_of(spec).time)
    for name in ("II", *INFUSION):
        label = table.find(name)
        unit = unit_of(label)
        if unit is not None and fold(unit.split("/")[-1]) != fold(unit_of(time) or ""):
            yield (
                f"{label!r} is read as {name}, in the same unit of time as {time!r}. Convert it if "
                f"the units differ, and call it {name} to confirm that they agree."
            )


def _unread_codes(spec: Specification, events: Events) -> Iterator[str]:
    """Warn of routes, responses and compartments that the curve does not tell apart."""
    table, dosing = events.table, dosing_of(spec)
    # These may split the rows in the same way by chance.
    general = {*map(str.upper, (dosing.time, dosing.amount, spec.measured)), *RESERVED}
    on_doses, on_samples = (
        [name for name in map(source_column, names) if name.upper() not in general]
        for names in (dosing.columns.values(), spec.roles.names)
    )
    if (equations := spec.curve.equations) is not None:
        on_doses = ["CMT", *map(source_column, equations.columns)]
    kinds = [
        ("doses", events.dose, on_doses, ("CMT", "ADM", "ADMID")),
        ("samples", events.measured, on_samples, ("CMT", "DVID", "YTYPE", "OBSID")),
    ]
    for kind, rows, read, names in kinds:
        for label in filter(None, map(table.find, names)):
            codes, levels = levels_of(table.cells(label)[rows])
            if len(levels) > 1 and not _told_apart(table, rows, codes, read):
                first = levels.tolist()[0]
                code = f'"{first}"' if isinstance(first, str) else f"{first:g}"
                means = f"ifelse({quoted(label)} == {code}, ..., ...)"
                if equations and kind == "doses":
                    means = "a column CMT of the states that they enter"
                yield (
                    f"{label!r} differs among the {kind}, but the curve treats them all alike. "
                    f"Tell them apart with {means}, or drop that column."
                )
    if table.find("CMT") is not None and (off := turned_off(table)).any():
        outflow = "" if equations else f" {with_outflow(spec, events, off)}"
        yield (
            f"CMT is negative in {table.name_rows(off)}. In NONMEM that turns a compartment "
            f"off, but here it does nothing. To discard all earlier doses, make EVID 3.{outflow}"
        )


def _told_apart(table: EventTable, rows: Array, codes: Array, read: Iterable[str]) -> bool:
    """Tell whether the model reads a column that splits the rows just as these codes do."""
    for label in filter(None, map(table.find, read)):
        own = pd.factorize(comparable(table.frame[label][rows]))[0]
        pairs = np.unique(np.column_stack([own, codes])[codes >= 0], axis=0)
        if len(pairs) == len(np.unique(pairs[:, 0])) == len(np.unique(pairs[:, 1])):
            return True
    return False


def misread_responses(spec: Specification, events: Events) -> Iterator[str]:
    """Yield warnings about responses that other programs would read differently."""
    table = events.table
    mdv = table.numbers("MDV", events.dose)
    # NONMEM's files may have anything as a dose's response, but a wide table is not one of those.
    as_nonmem = table.find("EVID") and not (spec.several and spec.several.wide)
    meant = events.dose & (mdv == 0 if as_nonmem else mdv != 1)
    for name in spec.measured_columns:
        if (lost := meant & (table.loose_numbers(name) != 0)).any():
            yield (
                f"{name!r} is ignored in {table.name_rows(lost)}, as a row with an amount is a "
                "dose. Give each sample a row of its own, or make MDV 1."
            )
    for name in () if "censored" in spec.arguments else ("CENS", "BLQ", "BQL"):
        if (flagged := events.measured & (table.loose_numbers(name) != 0)).any():
            yield (
                f"{table.find(name)!r} marks {table.name_rows(flagged)}, which are taken as "
                f"observed. Fit with censored={table.find(name)!r}, method='calibrated' and "
                "the limit as their response, or drop that column."
            )
    yield from unread_limits(spec, table, events.measured)
    yield from _missing_codes(spec, events)
    if "L2" in table.frame.columns and "L2" not in spec.roles.names and events.dose.any():
        pairs = pd.DataFrame({"subject": events.times.subject, "L2": table.loose_numbers("L2")})
        if pairs[events.measured].duplicated().any():
            yield (
                "In NONMEM, samples with one value of 'L2' have correlated errors, but that column "
                "is not read here. See correlation=, or drop the column."
            )


def _missing_codes(spec: Specification, events: Events) -> Iterator[str]:
    """Warn of -99 and the like, which stand for a missing value in a table that has no blanks."""
    table = events.table
    names = dict.fromkeys([*spec.measured_columns, *spec.roles.names])
    if spec.measured not in spec.measured_columns:  # a copy of the responses' own columns
        del names[spec.measured]
    for name in (name for name in names if name in table.frame.columns):
        values = table.loose_numbers(name) * events.measured
        coded = np.isin(values, _MISSING_CODES)
        if coded.any() and (values[~coded] > _MISSING_CODES[0] / 2).all():
            yield (
                f"{name!r} is {values[coded][0]:g} in {table.name_rows(coded)}, which is taken as "
                "a number. If it means that the value is missing, replace it with NaN."
            )


def unread_limits(spec: Specification, table: EventTable, samples: Array) -> Iterator[str]:
    """Warn if censored samples have a second limit, as Monolix and nlmixr2 allow."""
    if "censored" not in spec.arguments or (label := table.find("LIMIT")) is None:
        return
    if label in spec.roles.names:
        return
    given = samples & pd.notna(comparable(table.cells(label)))
    if isinstance(codes := spec.arguments["censored"], str):
        given &= table.loose_numbers(codes) != 0
    if given.any():
        yield (
            f"{label!r} has a value in {table.name_rows(given)}, but it is not read: a censored "
            "response is only known to lie beyond its own limit. Drop that column to confirm it."
        )
