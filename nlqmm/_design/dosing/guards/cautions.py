"""One set of guards for every event table: that of a fit, new rows, and those of ``given=``."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from nlqmm._data.frames import column
from nlqmm._design.dosing.equations.compartments import check_lines_are_used, compartment_cautions
from nlqmm._design.dosing.equations.paths import check_paths, flattened_paths
from nlqmm._design.dosing.events import Events, amount_column, dosing_of
from nlqmm._design.dosing.guards.assumptions import (
    departures,
    occasion_cautions,
    superposition_cautions,
)
from nlqmm._design.dosing.guards.misreadings import misread_columns, misread_responses
from nlqmm._design.dosing.guards.row_checks import misread_rows
from nlqmm._design.dosing.placements import EVENT_ROW, PlacedRows
from nlqmm._design.dosing.table import DOSES, EventTable
from nlqmm._design.dosing.times import openings
from nlqmm._design.specification import Specification
from nlqmm._errors import DataError
from nlqmm._messages import fold
from nlqmm._typing import Array

_TROUGH = 0.25  # of the interval: a sample so shortly before a dose is meant as its trough


def check_fitted_table(spec: Specification, events: Events) -> None:
    """Refuse a table that cannot be fitted."""
    equations = spec.curve.equations
    if equations is None and not events.dose.any():
        raise DataError(
            "superpose needs an event table, and this has no dose. A dose is a row with EVID 1, "
            "or else with an amount above 0."
        )
    if not events.measured.any():
        raise DataError(
            f"{'superpose' if equations is None else 'With AMT, equations='} needs an event table, "
            "and this has no sample. A sample is a row of its own, with no amount or EVID 0."
        )
    for name in spec.roles.names:
        if name not in dosing_of(spec).columns:
            column(events.table.frame, name)  # so that the error lists the user's own columns
    if equations is not None:
        check_lines_are_used(events, equations)
        check_paths(spec, events, fitting=True)


def check_new_table(
    spec: Specification,
    fitted: Events,
    own: Events,
    placements: Sequence[PlacedRows],
    *,
    responses: bool,
) -> list[str]:
    """Put a new table through the guards of a fit, and return its warnings."""
    if EVENT_ROW in own.table.frame.columns:  # copies of fitted rows, which have passed them
        return []
    cautions = list(event_cautions(spec, own, responses=responses, fitted=fitted))
    for placement in (each for each in placements if each.source is not own):
        cautions += departures(spec, placement)
        cautions += _missed_steady_states(placement)
    if (equations := spec.curve.equations) is not None:
        check_paths(spec, own, fitting=False)
        for placement in placements:
            cautions += flattened_paths(placement, equations, fitted)
    return cautions


def event_cautions(
    spec: Specification, events: Events, *, responses: bool, fitted: Events | None = None
) -> Iterator[str]:
    """Yield warnings about a table, whose ``responses`` are read unless it only asks for values.

    ``fitted`` is the table of the fit, unless this is it.
    """
    yield from misread_rows(events)
    yield from misread_columns(spec, events)
    if responses:
        yield from misread_responses(spec, events)
    if events.dose.any():
        yield from occasion_cautions(spec, events)
        yield from _missed_steady_states(PlacedRows.alone(events), responses=responses)
        if not spec.curve.solves_equations:
            samples = events.measured if responses else events.observation
            yield from superposition_cautions(spec, events, samples)
    if (equations := spec.curve.equations) is not None:
        yield from compartment_cautions(events, equations, fitted or events)


def _missed_steady_states(placement: PlacedRows, *, responses: bool = False) -> Iterator[str]:
    """Warn of troughs just before a subject's first dose, if that is at steady state."""
    own, source, rows, times = placement
    order = source.times.order()
    doses = order[(source.dose & (source.times.period == 0))[order]]
    firsts = doses[openings(source.times.subject[doses])]
    firsts = firsts[source.steady_state[firsts] > 0]
    if not len(firsts):
        return
    nearest = np.searchsorted(source.times.subject[firsts], times.subject)
    first = firsts[nearest.clip(max=len(firsts) - 1)]
    early = source.times.time[first] - times.time
    missed = rows & (source.times.subject[first] == times.subject) & (times.period == 0)
    missed &= np.where(early == 0, times.position < first, early > 0)
    missed &= (early <= _TROUGH * source.interval[first]) & (own.measured | (not responses))
    if missed.any():
        yield (
            "A steady state (SS) begins at its dose's row, so a sample just before it has had no "
            f"dose, in {own.table.name_rows(missed)}. For a trough, put that dose one interval "
            "earlier, with one more ADDL."
        )


def regimen_cautions(spec: Specification, own: Events, others: Sequence[Events]) -> Iterator[str]:
    """Yield warnings about which doses new rows get, if their subjects have some in ``others``."""
    table = own.table
    if not own.dose.any():
        if (amount := amount_column(table, spec)) is not None:
            yield (
                f"The new rows have the column {amount!r} but no dose, so each subject's own "
                "doses apply. Drop that column to confirm it. For a placebo, write EVID 1."
            )
        return
    marks = own.doses_and_resets
    firsts = marks[openings(own.times.subject[marks]) & ~own.discards_past[marks]]
    late = np.zeros(len(table.frame), dtype=bool)
    for source in others:
        times = pd.Series(source.times.time[source.dose])
        began = times.groupby(source.times.subject[source.dose]).min()
        began = began.reindex(source.subjects(table.frame)[firsts]).to_numpy()
        late[firsts] |= began < own.times.time[firsts]
    if late.any():
        yield (
            "The new doses begin later than the subject's own, in "
            f"{table.name_rows(late)}. Only the new table's doses count. To continue a "
            "course, put the earlier doses in it too; to start afresh, make EVID 4."
        )


def unread_cautions(
    frame: pd.DataFrame, used: Array, response: str, clusters: int
) -> Iterator[str]:
    """Yield a warning if a table of doses and samples is fitted as if it held only samples."""
    table, present = EventTable(frame), set(map(fold, frame.columns))
    if not present & {"evid", "mdv", "amt"}:
        return
    evid, mdv, amount, additional, steady_state = map(
        table.loose_numbers, ("EVID", "MDV", "AMT", "ADDL", "SS")
    )
    doses = np.isin(evid, DOSES) if "evid" in present else amount > 0
    if "evid" not in present and table.loose_numbers(response)[doses].any():
        doses &= False  # the amount is an ordinary covariate
    advice = "Write the curve inside superpose(), which sums it over each subject's doses"
    if (taken := used & (doses | (evid + mdv != 0))).any():
        yield (
            f"The data look like an event table, and {table.name_rows(taken)} that are dose "
            f"rows or hold no sample are fitted as measurements. {advice}, or drop those rows."
        )
    elif (additional + steady_state)[doses].any() or doses.sum() > clusters:
        yield (
            "The data look like an event table with repeated doses, and its dose rows are not "
            f"used. {advice}."
        )
