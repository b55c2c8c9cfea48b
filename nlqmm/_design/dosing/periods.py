"""Tell which of a subject's periods some new rows belong to, since errors are correlated in it."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._design.dosing.covariates import comparable, differ
from nlqmm._design.dosing.events import Events, dosing_of
from nlqmm._design.dosing.table import holds_containers, loose_numbers
from nlqmm._design.dosing.times import openings
from nlqmm._design.specification import Specification
from nlqmm._typing import Array, Indices

_FAR = 1e4  # times the longest time: how far apart periods are put, so that errors are independent


class Periods(NamedTuple):
    """Each new row's ``number`` among the known periods or beyond, and if that is in ``doubt``."""

    number: Indices
    doubt: Array


def period_spacing(spec: Specification, events: Events) -> float | None:
    """Return how far apart to put periods along the correlation's time, if that restarts too."""
    correlation = spec.correlation
    if correlation is None or correlation.time is None:
        return None
    if correlation.time == events.table.find(dosing_of(spec).time):
        return float(np.ceil(_FAR * np.nanmax(np.abs(events.times.time))))
    if not spec.conventions.periods_apart_in_any_time:
        return None
    order = events.times.order()
    order = order[events.measured[order]]
    subject, period, *_ = events.times.at(order)
    values = loose_numbers(events.table.cells(correlation.time))[order]
    restarts = (openings(subject, period) & ~openings(subject))[1:]
    if not (np.diff(values)[restarts] <= 0).any():
        return None
    return float(np.ceil(_FAR * np.abs(values).max()))


def match_periods(own: Events, others: Sequence[Events], responses: Collection[str]) -> Periods:
    """Number the periods of a table with doses as the first of the others does that has them."""
    found = Periods(own.times.period.copy(), np.zeros(len(own.dose), dtype=bool))
    waiting = own.observation
    for known in others:
        subject = known.subjects(own.table.frame)
        rows = waiting & np.isin(subject, known.times.subject[known.dose])
        matched = _matched(own, known, responses)
        found.number[rows], found.doubt[rows] = matched.number[rows], matched.doubt[rows]
        waiting = waiting & ~rows
    return found


def period_cautions(own: Events, periods: Periods) -> Iterator[str]:
    """Warn of the periods that could not be matched."""
    if periods.doubt.any():
        yield (
            f"The subject of {own.table.name_rows(periods.doubt)} has several periods, each after "
            "a reset, and nothing says which of them this is. A forecast takes it as a new period, "
            "whose errors are not correlated with those measured. To mean one of them, pass all "
            "of the subject's periods."
        )


def _matched(own: Events, known: Events, responses: Collection[str]) -> Periods:
    """Match a table's periods with those of the same subjects in another.

    A period is the known one that has its first dose or reset, equal in every column that both
    tables have. Any other is new, unless it simply continues a subject's only period.
    """
    subject, marks = known.subjects(own.table.frame), own.doses_and_resets
    firsts = marks[openings(own.times.subject[marks], own.times.period[marks])]
    firsts = firsts[subject[firsts] >= 0]
    equal = _equal_rows(own, firsts, subject, known, responses)
    candidates = pd.Series(known.times.period[equal.theirs]).groupby(equal.ours.to_numpy()).unique()
    last_period, own_last = (
        pd.Series(each.times.period).groupby(each.times.subject).max() for each in (known, own)
    )
    last_time = pd.Series(known.times.time).groupby(known.times.subject).max()

    found = Periods(own.times.period.copy(), np.zeros(len(subject), dtype=bool))
    members = pd.Series(subject).groupby([own.times.subject, own.times.period]).indices
    for row in firsts:
        own_subject, period = own.times.subject[row], own.times.period[row]
        rows, last = members[own_subject, period], last_period[subject[row]]
        matches, is_whole = candidates.get(row, []), own_last[own_subject] >= last
        runs_on = not own.reset[row] or own.times.time[row] >= last_time[subject[row]]
        if (is_whole and period in matches) or (last == period == 0 and runs_on):
            continue
        if len(matches) == 1 and period <= last:
            found.number[rows] = matches[0]
        else:
            found.number[rows] = last + 1 + period
            found.doubt[rows] = period <= last and (len(matches) > 1 or not own.reset[row])
    return found


def _equal_rows(
    own: Events, rows: Indices, subject: Indices, known: Events, responses: Collection[str]
) -> pd.DataFrame:
    """Pair some rows, as ``ours``, with ``theirs``: the known doses and resets that equal them."""

    def keys(events: Events, at: Indices, subjects: Indices, name: str) -> pd.DataFrame:
        values = {"subject": subjects, "time": events.times.time, "amount": events.amount}
        return pd.DataFrame({name: at} | {key: each[at] for key, each in values.items()})

    theirs = keys(known, known.doses_and_resets, known.times.subject, "theirs")
    pairs = keys(own, rows, subject, "ours").merge(theirs)
    # A course may be made longer, and its first dose may or may not be called a reset.
    free = {*responses, *map(own.table.find, ("ADDL", "II", "EVID"))}
    ours, others = own.table.frame, known.table.frame
    for label in ours.columns.drop_duplicates(keep=False):
        if label not in free and label in others.columns.drop_duplicates(keep=False):
            first, second = ours[label].iloc[pairs.ours], others[label].iloc[pairs.theirs]
            if not (holds_containers(first) or holds_containers(second)):
                pairs = pairs[~differ(comparable(first), comparable(second))]
    return pairs
