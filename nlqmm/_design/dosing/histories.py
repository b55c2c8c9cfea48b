"""Find the doses that each row follows, as the terms of its sum."""

from typing import Any, NamedTuple, Self

import numpy as np

from nlqmm._curves.covariates import Covariates, DoseTerms, History
from nlqmm._curves.equations.runs import members
from nlqmm._curves.superposition import ENDLESS
from nlqmm._curves.timeline import TIE
from nlqmm._design.dosing import one_dose
from nlqmm._design.dosing.early_doses import EXACT, Given, condensed, steady_state_rule
from nlqmm._design.dosing.equations import compartments
from nlqmm._design.dosing.events import Events, dosing_of
from nlqmm._design.dosing.times import EventTimes, openings
from nlqmm._design.specification import Specification
from nlqmm._errors import DataError
from nlqmm._typing import Array, Indices

MAX_TERMS = 5_000_000
_LEAST_SERIES = 4  # fewer doses cost less one by one
_LONGEST_SPLIT = 64  # a longer series stays whole, even among many others
_BATCH = 500_000  # doses that are written out at once


class _Series(NamedTuple):
    """Series of equal and evenly spaced doses, each paired with a ``row`` that follows it.

    ``dose`` is the table's row for the last of its so many ``doses``, which was ``since`` ago.
    """

    row: Indices
    dose: Indices
    since: Array
    doses: Array
    interval: Array

    def at(self, index: Any) -> Self:
        """Return some of them."""
        return type(self)(*(each[index] for each in self))


class _Singles(NamedTuple):
    """Terms of a ``row``'s sum: the ``dose`` of a table's row, so long ``since``, by ``weight``."""

    row: Indices
    dose: Indices
    since: Array
    weight: Array


class _LastDoses(NamedTuple):
    """For the ``row``s that follow any dose, the last ``dose``; see `History` for the rest."""

    row: Indices
    dose: Indices
    since: Array
    gap: Array


def histories(events: Events, spec: Specification, rows: EventTimes) -> Covariates:
    """Return the columns of each row's last dose, with all its doses as the history.

    Differential equations need only the last dose, so their history has no terms.
    """
    dosing, equations, count = dosing_of(spec), spec.curve.equations, len(rows.time)
    series = _series_before(events, rows, only_latest=equations is not None)
    terms = _terms(events, spec, series.at(np.s_[:0]) if equations else series, count)

    pending = np.zeros(len(series.row), dtype=bool)
    if spec.conventions.troughs_timed_from_earlier_dose and (series.since == 0).any():
        if equations is None:
            at_once = one_dose.acts_at_once(events, spec.curve)
        else:
            at_once = compartments.acts_at_once(events, equations)
        pending = (series.since == 0) & ~at_once[series.dose]
    last = _last_doses(series, pending)

    def by_row(values: Array, before_any_dose: float) -> Array:
        found = np.full(count, float(before_any_dose))
        found[last.row] = values
        return found

    amounts = np.where(events.constant_infusion, events.rate, events.amount)
    since, amount = by_row(last.since, 0), by_row(amounts[last.dose], 0)
    gap, zero_before_dose = by_row(last.gap, np.inf), spec.conventions.zero_before_dose
    history = History(*terms, since, amount, gap, zero_before_dose)
    # Before any dose, the other columns take typical values.
    found = {
        name: by_row(values[last.dose], np.median(values[events.dose]))
        for name, values in events.columns.items()
        if name in dosing.columns
    }
    found |= {dosing.since: since, f"{dosing.amount} of dose": amount}
    return Covariates(tuple(found[name] for name in dosing.columns), history)


def _series_before(events: Events, rows: EventTimes, *, only_latest: bool) -> _Series:
    """Pair each row with the series of doses in its course so far. One dose is a series too."""
    doses, first, stop = _in_force(events, rows)
    if only_latest and len(doses):
        first = np.maximum(first, np.append(0, _first_of_latest(events, doses))[stop])
    time = events.times.time[doses]
    heads = _heads(events, doses, np.isin(np.arange(len(doses)), first))
    first_run, stop_run = np.searchsorted(heads, first), np.searchsorted(heads, stop)
    row, run = _members(stop_run - first_run)
    run += first_run[row]

    head = heads[run]
    last = np.minimum(np.append(heads, len(doses))[run + 1], stop[row]) - 1
    dose, since = doses[last], rows.time[row] - time[last]
    interval = np.where(events.interval > 0, events.interval, 1.0)[dose]
    added = (np.ceil(since / interval - TIE) - 1).clip(0, events.additional[dose])
    # The last unit of a constant infusion began one unit of time before its row.
    since += events.constant_infusion[dose] - added * interval
    count = np.where(events.steady_state[dose] > 0, ENDLESS, last - head + 1 + added)
    spacing = (time[last] - time[head]) / np.maximum(last - head, 1)
    return _Series(row, dose, since, count, np.where(last > head, spacing, interval))


def _terms(
    events: Events, spec: Specification, series: _Series, rows: int
) -> tuple[DoseTerms, DoseTerms, DoseTerms]:
    """Return the three kinds of terms that a `History` has."""
    columns = [events.columns.get(name) for name in dosing_of(spec).columns]

    def terms(row: Indices, dose: Indices, since: Array, *others: Array) -> DoseTerms:
        table = [since if each is None else each[dose] for each in columns]
        sizes = np.bincount(row, minlength=rows)
        return DoseTerms(np.array([*table, *others]), np.cumsum(sizes) - sizes, sizes)

    whole = spec.curve.sums_series & (series.doses >= _LEAST_SERIES)
    short = series.doses <= _LONGEST_SPLIT
    long_course = np.bincount(series.row, series.doses * short)[series.row] > 2 * EXACT
    kinds = one_dose.dose_kinds(events, spec.curve) if long_course.any() else None
    split = short & long_course & (kinds is not None)
    parts = [_one_by_one(series.at(~whole & ~split))]
    if kinds is not None:
        # A few rows at a time, as their doses are many until they are condensed.
        batch = np.cumsum(np.bincount(series.row, series.doses * split))[series.row] // _BATCH
        for each in np.unique(batch[split]):
            parts.append(_condensed(_one_by_one(series.at(split & (batch == each))), kinds))
    single = _Singles(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(single.row, kind="stable")
    constant = events.constant_infusion[series.dose] & one_dose.keeps_infusions_running(spec)
    closed, running = series.at(whole & ~split & ~constant), series.at(constant)
    return (
        terms(*(each[order] for each in single)),
        terms(*closed, np.ones(len(closed.row))),
        terms(*running, np.ones(len(running.row))),
    )


def _one_by_one(series: _Series) -> _Singles:
    """Write out each series, with Gauss's rule for the endless ones."""
    steps, weights = steady_state_rule()
    steady = series.doses == ENDLESS
    pair, step = _members(np.where(steady, len(steps), series.doses))
    node = step.clip(max=len(steps) - 1)
    since = series.since[pair] + series.interval[pair] * np.where(steady[pair], steps[node], step)
    weight = np.where(steady[pair], weights[node], 1.0)
    return _Singles(series.row[pair], series.dose[pair], since, weight)


def _condensed(single: _Singles, kinds: one_dose.Kinds) -> _Singles:
    """Put a few weighted terms in place of each row's many early doses of one kind."""
    count = len(kinds.example)
    group = single.row * count + kinds.example[single.dose]
    given = Given(group, single.since, kinds.share[single.dose])
    replaced, new = condensed(given, kinds.smooth_from[single.dose])
    row, dose = np.divmod(new.group, count)
    pairs = zip(single, _Singles(row, dose, new.since, new.weight), strict=True)
    return _Singles(*(np.append(old[~replaced], added) for old, added in pairs))


def _last_doses(series: _Series, pending: Array) -> _LastDoses:
    """Find each row's last dose. A ``pending`` one counts only if the row follows no other.

    Such a dose is given at the row's own instant and has not yet acted, so the row is a trough.
    """
    count = series.doses - pending
    since = np.where(pending, np.where(count > 0, series.interval, np.inf), series.since)
    order = np.lexsort((-series.dose, since, series.row))
    opens = openings(series.row[order])
    latest = order[opens]
    next_latest = np.where(np.roll(opens, -1), np.inf, np.roll(since[order], -1))[opens]
    since = np.where(count > 0, since, 0.0)[latest]
    gap = np.minimum(next_latest - since, np.where(count > 1, series.interval, np.inf)[latest])
    return _LastDoses(series.row[latest], series.dose[latest], since, gap)


def _in_force(events: Events, rows: EventTimes) -> tuple[Indices, Indices, Indices]:
    """Return the table's doses in order, and for each row the range of them that it follows."""
    marks = np.flatnonzero(events.dose | events.reset)
    both = events.times.at(marks).followed_by(rows)
    order, neither = both.order(), np.zeros(len(rows.time), dtype=bool)
    dose = np.append(events.dose[marks], neither)[order]
    opens = np.append(events.discards_past[marks], neither)[order] | openings(both.subject[order])
    stop = np.cumsum(dose)
    first, place = np.maximum.accumulate((stop - dose) * opens), np.argsort(order)[len(marks) :]
    return marks[order[dose]], first[place], stop[place]


def _first_of_latest(events: Events, doses: Indices) -> Indices:
    """Return for each of the ordered doses the first that can give one of the last three by then.

    Those are all that `_last_doses` needs. Earlier series are over, so the work stays linear.
    """
    course, time = events.course[doses], events.times.time[doses]
    opens = openings(course, time)
    third_latest = np.flatnonzero(opens)[(np.cumsum(opens) - 3).clip(0)]
    ends = time + events.additional[doses] * events.interval[doses]
    # Ranks in order of course and then of time let one search serve all courses.
    both = np.column_stack([np.tile(course, 2), np.append(time, ends)])
    begun, ended = np.split(np.unique(both, axis=0, return_inverse=True)[1].ravel(), 2)
    return np.searchsorted(np.maximum.accumulate(ended), begun[third_latest])


def _heads(events: Events, doses: Indices, begins: Array) -> Indices:
    """Return where each run of equal and evenly spaced doses starts. Some must begin one."""
    alone = ((events.additional > 0) | (events.steady_state > 0))[doses]
    time = events.times.time[doses]
    gap = np.diff(time, prepend=time[:1])
    follows = (gap > 0) & ~(begins | alone | np.roll(alone, 1))
    for values in (events.amount, *events.columns.values()):
        follows &= values[doses] == np.roll(values[doses], 1)
    uneven = np.abs(gap - np.roll(gap, 1)) > 1e-9 * gap
    return np.flatnonzero(~follows | (np.roll(follows, 1) & uneven))


def _members(sizes: Array) -> tuple[Indices, Indices]:
    """Return the owner and the place of each member of some runs, if they are not too many."""
    if (total := int(sizes.sum())) > MAX_TERMS:
        raise DataError(
            f"The rows follow {total:,} doses in all, and the limit is {MAX_TERMS:,}. A regular "
            "series counts as one dose if the curve is a compartment model, or a sum of "
            "exponentials. Write a steady state with SS=1, split the rows, or use equations=."
        )
    return members(sizes)
