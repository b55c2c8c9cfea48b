"""What the curve inside ``superpose`` reads on a dose's row, and what it makes of that dose."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._curves.curve import Curve
from nlqmm._curves.structure import linear_parameters, reads
from nlqmm._design.dosing.table import INFUSION
from nlqmm._design.specification import Specification
from nlqmm._formula.tree import Node
from nlqmm._typing import Array, Indices

if TYPE_CHECKING:
    from nlqmm._design.dosing.events import Events

_INSIDE = "Inside superpose, a column is read on each dose's row. Fill it in there."
_LENGTH = "Give each dose its infusion's length in DUR, or its RATE; 0 is an injection."
_INFUSION = (
    "That makes the dose an infusion, but the curve does not use its length, DUR. Write it as in "
    "SSinfusion1(AMT, DUR, TIME, lCl, lV); or drop the column to ignore it."
)


def summed_columns(events: Events, spec: Specification) -> dict[str, Array]:
    """Return each covariate inside the sums, but for the time, on the doses' rows (n,).

    A constant infusion at steady state becomes an endless series of infusions, end to end, each of
    one unit of time.
    """
    table, dose, curve = events.table, events.dose, spec.curve
    assert curve.dosing is not None
    amount = np.where(events.constant_infusion, events.rate, events.amount)
    duration = np.where(events.constant_infusion, 1.0, events.duration)
    rate = amount / np.where(duration > 0, duration, np.inf)
    names = INFUSION if spec.conventions.event_columns_by_other_names else ("RATE", "DUR")
    derived = {name: rate if name == "RATE" else duration for name in names}
    derived |= {label.upper(): derived[name] for name in names if (label := table.find(name))}
    inside = {k: name for k, name in curve.dosing.columns.items() if k != curve.dosing.since}
    lengths = [k for k, name in inside.items() if name.upper() in derived]
    if not any(map(table.find, names)):
        derived = {}
    derived[curve.dosing.amount.upper()] = amount

    columns = {
        k: derived[name.upper()] if name.upper() in derived else table.numbers(name, dose)
        for k, name in inside.items()
    }
    for k, name in inside.items():
        lacking = dose & reaches(curve.sums, [k], columns) & ~np.isfinite(columns[k])
        if lacking.any():
            table.cells(name, f"{_LENGTH if k in lengths else _INSIDE} ")
            table.refuse(lacking, columns[k], name, _INSIDE)
    ignored = dose & ~reaches(curve.sums, lengths, columns)
    for name in ("RATE", "DUR"):
        values = table.numbers_or_zero(name, dose)
        table.refuse(ignored & (values > 0), values, name, _INFUSION)
    return {k: np.where(np.isfinite(values), values, 0.0) for k, values in columns.items()}


def keeps_infusions_running(spec: Specification) -> bool:
    """Tell whether a constant infusion is spared the lag and the length that the formula gives."""
    return spec.curve.alters_infusions and spec.conventions.constant_infusions_unbroken


def reaches(bodies: Iterable[Node], names: Iterable[str], columns: Mapping[str, Array]) -> Array:
    """Mark the doses for which some body uses one of the names, once the columns pick branches."""
    wanted = set(names)
    with np.errstate(all="ignore"):
        return np.asarray(sum(reads(body, wanted, columns) for body in bodies)) > 0


def trial_values(
    curve: Curve, columns: Mapping[str, Array], rows: Array, since: Array | float
) -> dict[str, Array | float]:
    """Return values at which to try the curve on some doses, with parameters that are all unequal.

    They show whether it is 0, or negative, and say nothing of its size.
    """
    assert curve.dosing is not None
    parameters = np.geomspace(0.3, 0.8, len(curve.parameters))
    known: dict[str, Array | float] = dict(zip(curve.parameters, parameters, strict=True))
    known |= {name: values[rows] for name, values in columns.items()}
    known[curve.dosing.since] = since
    return known


def trial_size(
    curve: Curve, columns: Mapping[str, Array], rows: Array, since: Array | float
) -> Array:
    """Return the total size of the sums' bodies at the `trial_values`."""
    known = trial_values(curve, columns, rows, since)
    with np.errstate(all="ignore"):
        return np.asarray(sum(np.abs(body.evaluate(known)) for body in curve.sums))


def acts_at_once(events: Events, curve: Curve) -> Array:
    """Mark the doses that change the curve at their own instant, as an injection does."""
    found = np.zeros(len(events.dose), dtype=bool)
    found[events.dose] = trial_size(curve, events.columns, events.dose, 0.0) > 0
    return found


class Kinds(NamedTuple):
    """Doses whose curves are multiples of each other. The arrays (n,) follow the table's rows.

    A dose's curve is a ``share`` of that on the row ``example``, and is a sum of exponentials from
    ``smooth_from`` after it.
    """

    example: Indices
    share: Array
    smooth_from: Array


def dose_kinds(events: Events, curve: Curve) -> Kinds | None:
    """Sort the doses into kinds, unless it is unknown when their curves become exponentials.

    That is so for a curve with no closed form for a series, with a lag, or with an infusion whose
    length is estimated.
    """
    assert curve.dosing is not None
    if not curve.sums_series:
        return None
    rows, columns = np.flatnonzero(events.dose), dict(events.columns)
    kinds = Kinds(
        np.arange(len(events.dose)), np.ones(len(events.dose)), np.zeros(len(events.dose))
    )
    for use in (use for use in curve.uses if use.model.series):
        length = use.slots.get("Tinf", Node("number", constant=0.0))
        if use.slots["t"].name != curve.dosing.since or not length.names <= columns.keys():
            return None
        with np.errstate(all="ignore"):
            np.fmax(kinds.smooth_from, length.evaluate(columns), out=kinds.smooth_from)

    amount, size = f"{curve.dosing.amount} of dose", np.ones(len(rows))
    if amount in columns and _is_proportional(curve, columns, amount, rows):
        size = np.where(columns[amount] > 0, columns[amount], 1.0)[rows]
        columns[amount] = columns[amount] > 0
    traits = pd.DataFrame({"": 0} | {name: values[rows] for name, values in columns.items()}, rows)
    kind = traits.groupby(list(traits)).ngroup().to_numpy()
    first = np.unique(kind, return_index=True)[1][kind]
    kinds.example[rows], kinds.share[rows] = rows[first], size / size[first]
    return kinds


def _is_proportional(curve: Curve, columns: Mapping[str, Array], name: str, rows: Indices) -> bool:
    """Tell whether every sum is linear in a column, and 0 where that is."""
    without = {**columns, name: 0 * columns[name]}
    linear = all(linear_parameters(body, [name]) for body in curve.sums)
    return linear and not trial_size(curve, without, rows, 1.0).any()
