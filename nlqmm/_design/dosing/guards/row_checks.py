"""Signs that the rows of an event table are not those, or in the order, that were meant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlqmm._curves.equations.runs import members
from nlqmm._design.dosing.covariates import comparable
from nlqmm._design.dosing.events import Events
from nlqmm._design.dosing.guards.comments import marked_rows
from nlqmm._design.dosing.times import openings
from nlqmm._typing import Array

# Half of a shuffled table's steps are falls, and at least half of those are at no new course.
_SHUFFLED = 0.25


def misread_rows(events: Events) -> Iterator[str]:
    """Yield warnings about which rows count, whose they are, and their order."""
    yield from marked_rows(events)
    yield from _recurring_labels(events)
    yield from _falls(events)
    yield from _repeated_doses(events)


def _sample_follows_dose(events: Events, rows: Array, opens: Array) -> Array:
    """Tell for each run of some rows, in the table's order, whether a sample follows a dose."""
    run = np.cumsum(opens) - 1
    dosed = pd.Series(events.dose[rows]).groupby(run).cummax().to_numpy()
    return np.bincount(run, dosed & events.observation[rows]) > 0


def _recurring_labels(events: Events) -> Iterator[str]:
    """Warn if a label returns with a course of its own, which to NONMEM is a new subject."""
    subject, _, time, _ = events.times
    rows = np.flatnonzero(events.times.placed)
    opens = openings(subject[rows])
    in_blocks = opens.sum() == len(np.unique(subject[rows]))
    if in_blocks or (np.diff(time[rows]) >= 0).all() or _is_shuffled(events):
        return
    firsts = rows[opens][_sample_follows_dose(events, rows, opens)]
    again = np.zeros(len(time), dtype=bool)
    again[firsts] = pd.Series(subject[firsts]).duplicated()
    if again.any():
        names = list(events.labels)
        outer = subject[rows] // (len(events.labels[names[-1]]) if names[1:] else 1)
        name = names[0] if openings(outer).sum() > len(np.unique(outer)) else names[-1]
        yield (
            f"A label of {':'.join(names)!r} returns after other subjects' rows, in "
            f"{events.table.name_rows(again)}. Its rows are joined as one subject, where NONMEM "
            f"would see two. If they are one, write: data = data.sort_values({names!r}, "
            f"kind='stable'). If they are two, write: data[{name!r}] = (data[{name!r}] != "
            f"data[{name!r}].shift()).cumsum()"
        )


def _unexplained_falls(events: Events) -> tuple[Array, Array]:
    """Mark the falls of time that are sorted away: those that open a course, and the others."""
    times, rows = events.times, events.times.as_listed()
    falls = times.falls()[rows] & ~openings(times.subject[rows], times.period[rows])
    opens = times.falls()[rows] | openings(times.subject[rows])
    course = _sample_follows_dose(events, rows, opens)[np.cumsum(opens) - 1]
    opening, others = np.zeros((2, len(times.time)), dtype=bool)
    opening[rows], others[rows] = falls & course, falls & ~course
    return opening, others


def _is_shuffled(events: Events) -> bool:
    steps = events.times.placed.sum() - len(np.unique(events.times.subject[events.times.placed]))
    return bool(_unexplained_falls(events)[1].sum() > _SHUFFLED * steps)


def _falls(events: Events) -> Iterator[str]:
    table, times = events.table, events.times
    if not (falls := times.falls()).any():
        return
    if (opening := _unexplained_falls(events)[0]).any() and not _is_shuffled(events):
        yield (
            f"The time falls in {table.name_rows(opening)}, where a dose and its samples follow, "
            "and the rows are sorted into one course. If the clock starts again there, make EVID "
            "4, or add a row with EVID 3; if not, put the rows in order."
        )
    rows, restarts = times.as_listed(), np.zeros(len(falls), dtype=bool)
    restarts[rows] = openings(times.period[rows])
    if (visits := falls & restarts & ~events.reset).any():
        yield (
            f"The time falls at the steady-state dose in {table.name_rows(visits)}, which is read "
            "as a new visit with a clock of its own. Make EVID 4 there to confirm it; or put the "
            "rows in order."
        )


def _repeated_doses(events: Events) -> Iterator[str]:
    """Warn of equal doses at one time, as after a bad merge, or ADDL beside the doses it adds."""
    table, rows = events.table, np.flatnonzero(events.dose & (events.amount > 0))
    when = events.times.subject[rows] + 1j * events.times.time[rows]
    if not events.additional.any() and len(np.unique(when)) == len(rows):
        return
    kinds = {"course": events.course, "amount": events.amount, "rate": events.rate}
    kinds |= {"duration": events.duration} | events.columns
    if (label := table.find("CMT")) is not None:
        kinds[label] = comparable(table.cells(label))
    traits = pd.DataFrame({name: values[rows] for name, values in kinds.items()})
    kind = traits.groupby(list(traits), dropna=False).ngroup().to_numpy(np.intp)
    several = np.bincount(kind)[kind] > 1
    rows, kind = rows[several], kind[several]

    owner, turn = members(1 + events.additional[rows])
    time = events.times.time[rows[owner]] + turn * events.interval[rows[owner]]
    order = np.lexsort([owner, time, kind[owner]])
    same = np.isclose(time[order[1:]], time[order[:-1]], rtol=1e-12, atol=0)
    same &= np.diff(kind[owner[order]]) == 0
    repeated = np.zeros(len(events.dose), dtype=bool)
    repeated[rows[owner[order[1:][same]]]] = True
    if repeated.any():
        yield (
            f"A subject gets the same dose twice at one time, in {table.name_rows(repeated)}, and "
            "both count. Look for repeated rows, for two subjects with one label, or for doses "
            "that ADDL adds and that have rows too. If both are meant, add them in one row."
        )
