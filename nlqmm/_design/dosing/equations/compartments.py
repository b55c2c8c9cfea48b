"""What differential equations read from an event table, and the tables that they cannot take."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nlqmm._curves.timeline import MODELLED_DURATION, MODELLED_RATE, NO_DOSE
from nlqmm._data.labels import levels_of, show
from nlqmm._design.dosing.table import EventTable
from nlqmm._errors import DataError
from nlqmm._formula.equations import Equations
from nlqmm._formula.parser import source_column
from nlqmm._messages import fold, listing, nearest
from nlqmm._typing import Array, Indices

if TYPE_CHECKING:
    from nlqmm._design.dosing.events import Events

DRAIN = "1e4"  # a rate that stands for emptying a compartment at once

_OF_THE_DOSE = ("AMT", "RATE", "DUR", "TINF")
_DISTANT = 3.0  # times their span: how far from 0 some times must begin to look like a calendar's


def compartments(events: Events, equations: Equations) -> Indices:
    """Return the position of the state that each dose enters: that of CMT, or else the first."""
    table, states = events.table, equations.states
    found = np.where(events.dose, 0, NO_DOSE)
    if (label := table.find("CMT")) is not None:
        if (off := turned_off(table) & ~events.measured).any():
            raise DataError(
                f"{label} is negative in {table.name_rows(off)}. In NONMEM that turns a "
                "compartment off, which equations= cannot do. To empty them all, make EVID 3. To "
                f"empty that one, {off_column(table, off)} Then add - {DRAIN} * OFF * x to the "
                "line d/dt(x) of its state x."
            )
        codes, levels = levels_of(table.cells(label))
        names = [show(level).strip() for level in levels.tolist()]
        positions = np.array([*(_position(name, states) for name in names), 0])[codes]
        if (unknown := events.dose & (positions < 0)).any():
            name = names[codes[unknown][0]]
            numbered = ", ".join(f"{k} or {state!r}" for k, state in enumerate(states, start=1))
            raise DataError(
                f"{label} is {name!r} in {table.name_rows(unknown)}, but the equations have no "
                f"such compartment. {nearest(name, states)}In the order of their lines, they are "
                f"{numbered}."
            )
        found = np.where(events.dose, positions, NO_DOSE)
    for code, line, having in _modelled(equations):
        if (lacking := (events.rate == code) & ~np.isin(found, having)).any():
            state = states[found[lacking][0]]
            rule = f"The equations then need a line {line}({state}) = ..., which they lack."
            table.refuse(lacking, events.rate, "RATE", rule)
    return found


def turned_off(table: EventTable) -> Array:
    """Mark the rows whose CMT is negative, by number or by name."""
    codes, levels = levels_of(table.cells("CMT"))
    return np.array([str(each).strip().startswith("-") for each in levels] + [False])[codes]


def off_column(table: EventTable, off: Array) -> str:
    """Say how to make a column that is 1 while the first of the ``off`` rows' compartments is."""
    label, code = table.find("CMT"), table.frame[table.find("CMT")][off].tolist()[0]
    on = code.strip().removeprefix("-") if isinstance(code, str) else -code
    return (
        f"write: data['OFF'] = data[{label!r}].map({{{code!r}: 1, {on!r}: 0}}); data[{label!r}] = "
        f"data[{label!r}].replace({code!r}, {on!r}). In a table with no such row, OFF is 0."
    )


def _position(name: str, states: tuple[str, ...]) -> int:
    if name in states:
        return states.index(name)
    number = float(pd.to_numeric(name, errors="coerce"))
    if name == "(default)" or number == 0:
        return 0
    return int(number) - 1 if number in range(1, len(states) + 1) else -1


def _modelled(equations: Equations) -> list[tuple[float, str, list[int]]]:
    """List each code of RATE with the line that it calls for, and the states that have one."""
    return [
        (MODELLED_RATE, "rate", sorted(equations.with_rate)),
        (MODELLED_DURATION, "dur", sorted(equations.with_duration)),
    ]


def held_columns(equations: Equations) -> list[str]:
    """List the covariates that hold from one row until the next."""
    return [name for name in equations.columns if name not in equations.dose_columns]


def equation_columns(events: Events, equations: Equations) -> dict[str, Array]:
    """Return each covariate of the equations (n,), which is NaN where the table is blank."""
    table, columns = events.table, {}
    rate = events.amount / np.where(events.duration > 0, events.duration, np.inf)
    of_dose = dict(zip(_OF_THE_DOSE, (events.amount, rate, *[events.duration] * 2), strict=True))
    for name in equations.columns:
        if name in equations.dose_columns and name.upper() in of_dose:
            columns[name] = np.where(events.dose, of_dose[name.upper()], np.nan)
            continue
        values = columns[name] = table.numbers(name, table.every_row)
        table.refuse(np.isinf(values), values, name, "A covariate must be finite, or blank.")
        if name in equations.dose_columns:
            known = np.isin(events.times.subject, events.times.subject[~np.isnan(values)])
            if (lacking := ~known & np.isin(events.compartment, _dosed_by(equations, name))).any():
                rule = "The equations read it on the row of such a dose."
                table.cells(source_column(name), f"{rule} ")
                table.refuse(lacking, values, source_column(name), f"{rule} Fill it in.")
    return columns


def _dosed_by(equations: Equations, name: str) -> list[int]:
    """List the states whose doses depend on a column."""
    sides = equations.bioavailability, equations.lag, equations.duration, equations.rate
    states = {state for side in sides for state, node in side.items() if name in node.names}
    return [equations.states.index(state) for state in states]


def acts_at_once(events: Events, equations: Equations) -> Array:
    """Mark the injections, with no lag, into a state that the formula reads."""
    direct = np.isin(events.compartment, list(equations.observed - equations.with_lag))
    return direct & (events.rate == 0) & (events.duration == 0)


def check_lines_are_used(events: Events, equations: Equations) -> None:
    """Refuse a fit whose ``rate()`` or ``dur()`` applies to no dose, as it would be ignored."""
    for code, line, having in _modelled(equations):
        for position in having:
            if not ((events.rate == code) & (events.compartment == position)).any():
                raise DataError(
                    f"The equations have a line {line}({equations.states[position]}), but no dose "
                    f"uses it. Make RATE {code:g} on the rows of such doses, or remove the line."
                )


def compartment_cautions(events: Events, equations: Equations, fitted: Events) -> Iterator[str]:
    """Yield warnings about where a table's doses go. ``fitted`` is the table of the fit."""
    table, states = events.table, np.array(equations.states)
    if (idle := events.dose & ~np.isin(states[events.compartment], equations.solved)).any():
        state = equations.states[events.compartment[idle][0]]
        yield (
            f"The dose in {table.name_rows(idle)} enters {state!r}, on which the curve does not "
            f"depend. CMT numbers the states in the order of their lines: {listing(states)}."
        )
    if events is fitted:
        yield from _undosed(events, equations)
        yield from _distant_start(events, equations)
    elif events.dose.any() and fitted.dose.any():
        if table.find("CMT") is None and fitted.compartment[fitted.dose].any():
            yield (
                f"The new doses have no CMT, so they enter {equations.states[0]!r}, though fitted "
                "doses entered another state. Add CMT to say which is meant."
            )
        modelled = np.setdiff1d(fitted.compartment, fitted.compartment[fitted.rate >= 0])
        if table.find("RATE") is None and (at_once := np.isin(events.compartment, modelled)).any():
            yield (
                f"The new doses have no RATE, so dur() and rate() do not apply to them, in "
                f"{table.name_rows(at_once)}. Add RATE: -2 or -1 as in the fit, or 0 to confirm."
            )


def _distant_start(events: Events, equations: Equations) -> Iterator[str]:
    """Warn if the initial values lie long before all the data, as with calendar years."""
    first, last = np.nanmin(events.times.time), np.nanmax(events.times.time)
    if equations.initial and first > _DISTANT * (last - first) > 0:
        state, time = next(iter(equations.initial)), equations.time
        yield (
            f"{state}(0) is the value where {time!r} is 0, but the data begin at {first:g}. If it "
            f"is meant as the first value, subtract {first:g} from {time!r}."
        )


def _undosed(events: Events, equations: Equations) -> Iterator[str]:
    """Warn of subjects with no dose, if nothing else can move their states from 0."""
    subject = events.times.subject
    undosed = events.measured & events.times.placed & ~np.isin(subject, subject[events.dose])
    if not undosed.any() or equations.initial:
        return
    sides = [equations.derivatives[state] for state in equations.solved]
    names = sorted(frozenset().union(*(side.names for side in sides)))
    values = dict(zip(names, np.geomspace(0.3, 0.8, len(names)), strict=True))
    values |= dict.fromkeys(equations.states, np.float64(0))
    driven = any(side.names & {equations.time, *equations.columns} for side in sides)
    with np.errstate(all="ignore"):
        if any(side.evaluate(values) != 0 for side in sides) or (driven and events.dose.any()):
            return
    amounts = [c for c in events.table.frame.columns if fold(c) in ("dose", "amount")]
    hint = f" If {amounts[0]!r} holds the doses, call it AMT." if amounts else ""
    if not driven or hint:
        yield (
            f"The subject of {events.table.name_rows(undosed)} has no dose, and the equations have "
            f"no initial value such as {equations.solved[0]}(0) = ..., so its states stay 0.{hint}"
        )
