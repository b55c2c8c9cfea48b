"""Signs that the sum over doses does not hold for a table, be it fitted, new or given."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlqmm._curves.curve import Curve
from nlqmm._curves.structure import distinct_nodes, linear_arguments
from nlqmm._curves.superposition import is_zero_before_dose, substituted
from nlqmm._design.dosing.covariates import (
    changes,
    comparable,
    differ,
    is_grid,
    row_in_force,
    term_columns,
)
from nlqmm._design.dosing.events import Events, dosing_of
from nlqmm._design.dosing.guards.advice import as_equations, with_every_dose
from nlqmm._design.dosing.one_dose import keeps_infusions_running, reaches, trial_size, trial_values
from nlqmm._design.dosing.placements import PlacedRows
from nlqmm._design.dosing.table import INFUSION, RESERVED
from nlqmm._design.dosing.times import openings
from nlqmm._design.specification import Specification
from nlqmm._formula.parser import source_column
from nlqmm._formula.tree import Node, leaf
from nlqmm._typing import Array

_MOST_KINDS = 12  # values of a column of codes
_ROUTES = ("CMT", "ADM", "ADMID", "DVID")
_MARK = "`mark"  # stands for a part of a tree; no user's name can hold a backtick
_WHOLE_COURSE = "To let it change over time, write it into the equations, and not into fixed=."


def superposition_cautions(spec: Specification, events: Events, samples: Array) -> Iterator[str]:
    """Yield warnings about a table with doses. ``samples`` are the rows that the curve is for."""
    curve, table, subject = spec.curve, events.table, events.times.subject
    undosed = events.observation & (subject >= 0) & ~np.isin(subject, subject[events.dose])
    # With a parameter outside the sum, such as a baseline, a placebo arm is ordinary.
    if undosed.any() and curve.superposed.issuperset(curve.parameters):
        yield (
            f"The subject of {table.name_rows(undosed)} has no dose, so superpose is 0 "
            "there. Add its doses, or drop its rows."
        )
    if (idle := _idle(curve, events)).any():
        yield (
            f"The curve is 0 at all times for the dose in {table.name_rows(idle)}. Give "
            "each route a branch, and write an infusion's length as DUR; or drop those rows."
        )
    if (timed := _unused_lengths(spec, events)).any():
        yield (
            f"TINF gives an infusion's length in {table.name_rows(timed)}, but the "
            "curve does not use it. Write it as in SSinfusion1(AMT, TINF, TIME, lCl, lV)."
        )
    if (early := _acts_before_lag(curve, events)).any():
        yield (
            f"The curve inside superpose has a lag, but for {table.name_rows(early)} it is not 0 "
            "before the dose has arrived. Multiply it by (TIME >= lag), or use a model such as "
            "SSoral1, which is 0 at a negative time."
        )
    if (altered := _altered_infusions(spec, events)).any():
        yield (
            f"The formula scales or delays the constant infusion at steady state in "
            f"{table.name_rows(altered)}, where NONMEM applies neither bioavailability nor a lag. "
            "To follow NONMEM, write a bioavailability f into both the amount and the length, as "
            "in superpose(SSinfusion1(f * AMT, f * DUR, TIME - lag, lCl, lV)), or use equations=."
        )
    yield from _changing_covariates(spec, events, samples)


def _idle(curve: Curve, events: Events) -> Array:
    """Mark the doses that add nothing to any sum, by trying one of each kind at many times."""
    idle = events.dose & ((events.amount > 0) | events.constant_infusion)
    columns = {name: values[idle] for name, values in events.columns.items()}
    kinds = [v if len(np.unique(v)) <= _MOST_KINDS else np.sign(v) for v in columns.values()]
    table = np.array([np.zeros(idle.sum()), *kinds])
    _, first, kind = np.unique(table, axis=1, return_index=True, return_inverse=True)
    times = np.geomspace(1e-3, 1e6, 200)[:, None] + 0 * first
    idle[idle] = (trial_size(curve, columns, first, times) + 0 * times == 0).all(axis=0)[
        kind.ravel()
    ]
    return idle


def _unused_lengths(spec: Specification, events: Events) -> Array:
    table = events.table
    labels = {*INFUSION, *(label.upper() for label in map(table.find, INFUSION) if label)}
    lengths = [k for k, name in dosing_of(spec).columns.items() if name.upper() in labels]
    timed = events.dose & (table.loose_numbers("TINF") > 0)
    return timed & ~reaches(spec.curve.sums, lengths, events.columns)


def _lags(curve: Curve) -> list[Node]:
    """List the parts of the sums that take something from the time since the dose."""
    assert curve.dosing is not None
    since = curve.dosing.since
    nodes = dict.fromkeys(node for body in curve.sums for node in distinct_nodes(body))
    return [
        node
        for node in nodes
        if node.op == "-" and node.args[0].name == since and since not in node.args[1].names
    ]


def _acts_before_lag(curve: Curve, events: Events) -> Array:
    """Mark the doses whose curve is a function of a lagged time, and is wrong before it is 0.

    It is wrong if it is negative there, or if it is an exponential's highest. A bell or a sigmoid
    about a later time is neither.
    """
    assert curve.dosing is not None
    early, lags = np.zeros(len(events.dose), dtype=bool), _lags(curve)
    safe = {
        use.node: Node("number", constant=0.0) for use in curve.uses if is_zero_before_dose(use)
    }
    for body in (substituted(body, safe) for body in curve.sums if lags):
        marked = [substituted(body, dict.fromkeys(lags, leaf(_MARK)))]
        lagged = events.dose & reaches(marked, [_MARK], events.columns)
        lagged &= ~reaches(marked, [curve.dosing.since], events.columns)
        if not lagged.any():
            continue
        known = trial_values(curve, events.columns, lagged, 0.0)
        with np.errstate(all="ignore"):
            delay = np.max(np.broadcast_arrays(*(-lag.evaluate(known) for lag in lags)), axis=0)
            before, arrived, after = (
                body.evaluate(known | {curve.dosing.since: share * delay}) for share in (0, 1, 2)
            )
        exponential = curve.sums_series or any(node.op == "_max" for node in distinct_nodes(body))
        highest = exponential & (before >= arrived) & (before > 0)
        early[lagged] |= (delay > 0) & (highest | ((before < 0) & (after > 0)))
    return early


def _altered_infusions(spec: Specification, events: Events) -> Array:
    """Mark the constant infusions whose rate, length or time the formula changes."""
    curve = spec.curve
    assert curve.dosing is not None
    rows, columns = events.constant_infusion, events.columns
    altered = np.zeros(len(rows), dtype=bool)
    if not rows.any():
        return altered
    known = trial_values(curve, columns, rows, 0.0)
    infusions = [use for use in curve.uses if use.model.series and "Tinf" in use.slots]
    for use in infusions:
        marked = [substituted(body, {use.node: leaf(_MARK)}) for body in curve.sums]
        with np.errstate(all="ignore"):
            amount, length, time = (use.slots[k].evaluate(known) for k in ("Dose", "Tinf", "t"))
            changed = ~np.isclose(amount / length, events.rate[rows], rtol=1e-12, atol=0)
        if not keeps_infusions_running(spec):
            changed |= (length != 1) | (time != 0)
        changed = changed | (rows & reaches(marked, curve.parameters, columns))[rows]
        altered[rows] |= changed & (rows & reaches(marked, [_MARK], columns))[rows]
    if not infusions:
        lags = [lag for lag in _lags(curve) if not lag.names.isdisjoint(curve.parameters)]
        marked = [substituted(body, dict.fromkeys(lags, leaf(_MARK))) for body in curve.sums]
        altered = rows & reaches(marked, [_MARK], columns)
    return altered


def kinetic_columns(spec: Specification) -> list[str]:
    """List the columns on which the kinetics depend, and which are taken as constant over time."""
    curve, dosing = spec.curve, dosing_of(spec)
    if curve.equations is not None:
        return [*dict.fromkeys(map(source_column, term_columns(spec, curve.equations.parameters)))]
    names = set().union(*(_kinetic_names(curve, body) for body in curve.sums))
    inside = [source_column(name) for k, name in dosing.columns.items() if k in names]
    given = {*RESERVED, *_ROUTES, dosing.amount.upper(), dosing.time.upper()}
    inside = [name for name in inside if name.upper() not in given]
    in_terms = map(source_column, term_columns(spec, curve.superposed))
    return list(dict.fromkeys([*in_terms, *inside]))


def _kinetic_names(curve: Curve, node: Node) -> frozenset[str]:
    """Return the names that set the rates of a one-dose curve, rather than its size or its lag."""
    assert curve.dosing is not None
    since = curve.dosing.since
    if since not in node.names:
        return frozenset()
    for use in curve.uses:
        if use.node is node and use.built_in:
            # Absorption belongs to the dose, and may differ from one to the next.
            rates = (slot for slot in use.model.parameters if slot not in ("lKa", "A1", "A2"))
            return frozenset().union(*(use.slots[slot].names for slot in rates))
    found = [_kinetic_names(curve, arg) for arg in node.args]
    if node.op not in ("name", "*", "_ifelse") and linear_arguments(node, {since}) is None:
        # What multiplies the time inside a function is a rate, and so is the base of a power.
        timed = node.args[1:] if node.op == "/" else node.args
        found += [_factors_of(arg, since) for arg in timed]
        if node.op == "^" and since not in node.args[0].names:
            found.append(node.args[0].names)
    if node.op == "_ifelse" and found[1] and found[2] and found[1] != found[2]:
        found.append(node.args[0].names)
    return frozenset().union(*found)


def _factors_of(node: Node, name: str) -> frozenset[str]:
    """Return the names in whatever multiplies or divides a part that holds this one."""
    if name not in node.names:
        return frozenset()
    others = [arg.names for arg in node.args if name not in arg.names and node.op in ("*", "/")]
    return frozenset().union(*others, *(_factors_of(arg, name) for arg in node.args))


def _changing_covariates(spec: Specification, events: Events, samples: Array) -> Iterator[str]:
    """Warn of covariates of the kinetics that change between a dose and a later sample."""
    table, times = events.table, events.times
    columns = {
        label: comparable(table.cells(label))
        for label in map(table.find, kinetic_columns(spec))
        if label is not None
    }
    if not columns:
        return
    order, dosed = times.order(), np.zeros(len(samples), dtype=bool)
    dosed[order] = pd.Series(events.dose[order]).groupby(events.course[order]).cummax()
    dosed &= ~np.isin(times.subject, times.subject[is_grid(times, columns.values(), samples)])
    for label, values in columns.items():
        if (changed := changes(events, values, dosed, samples)).any():
            yield (
                f"{label!r} changes within {len(np.unique(times.subject[changed]))} subject(s), in "
                f"{table.name_rows(changed)}, and the kinetics depend on it. "
                f"{_held_constant(spec, events, label)}"
            )


def _held_constant(spec: Specification, events: Events, label: str) -> str:
    return (
        "superpose holds the parameters constant from a dose to a sample, so the result can be "
        "far off. With equations, each value holds from its row until the next. To use them, "
        f"{as_equations(spec, events, label)}."
    )


def departures(spec: Specification, placement: PlacedRows) -> Iterator[str]:
    """Warn if rows take their past from a table in which the subject had other covariates."""
    own, source, rows, times = placement
    names = [n for n in kinetic_columns(spec) if own.table.find(n) and source.table.find(n)]
    columns = {name: comparable(own.table.cells(name)) for name in names}
    rows = rows & ~is_grid(times, columns.values(), rows)
    if not rows.any():
        return
    in_force = row_in_force(source.times, times.at(rows))
    for name, values in columns.items():
        earlier = comparable(source.times.carried(source.table.cells(name)))[in_force]
        changed = np.zeros(len(rows), dtype=bool)
        changed[rows] = differ(values[rows], earlier)
        if changed.any():
            advice = _WHOLE_COURSE if spec.curve.equations else _held_constant(spec, own, name)
            yield (
                f"In {own.table.name_rows(changed)}, {name!r} is not the subject's own, and the "
                f"kinetics depend on it. The new value is applied to the whole past. {advice}"
            )


def occasion_cautions(spec: Specification, events: Events) -> Iterator[str]:
    """Warn if an inner cluster continues another's course, as doses do not carry over to it."""
    if len(events.labels) < 2:
        return
    (outer, inner), times = events.labels, events.times
    order = times.order()
    order = order[(times.placed & (times.period == 0))[order]]
    rows = pd.DataFrame({"time": times.time, "dose": events.dose}).iloc[order]
    subject = times.subject[order]
    marks = order[(events.dose | events.reset)[order]]
    marks = marks[openings(times.subject[marks])]

    first_dose = rows.time.where(rows.dose).groupby(subject).min()
    usual_sample = rows.time.mask(rows.dose).groupby(subject).median()
    occasions = pd.DataFrame(
        {
            "begins": first_dose.fillna(rows.time.groupby(subject).min()),
            "first_dose": first_dose,
            # One late sample must not hide that the next occasion follows.
            "under_way": np.fmax(usual_sample, first_dose),
            "washed_out": pd.Series(events.discards_past[marks], times.subject[marks]),
        }
    )
    occasions["outer"] = occasions.index // len(events.labels[inner])
    occasions = occasions.sort_values(["outer", "begins"])
    earlier = occasions.groupby("outer")[["first_dose", "under_way"]].shift()
    follows = (occasions.begins > earlier.first_dose) & (occasions.begins >= earlier.under_way)
    continuing = occasions.index[follows & occasions.washed_out.ne(True)]
    if (cut := np.isin(times.subject, continuing)).any():
        yield (
            f"Within an {outer!r}, one {inner!r} follows another, but a sample counts only the "
            f"doses of its own {inner!r}, in {events.table.name_rows(cut)}. After a washout, "
            "make EVID 4. Otherwise carry the doses over. Each occasion's parameters then hold for "
            "its whole past, which can understate how much the occasions vary. To do so, "
            f"write: {with_every_dose(spec, events)}"
        )
