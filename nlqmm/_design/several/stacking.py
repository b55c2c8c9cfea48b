"""Give each measurement of a table its own row, and find the response that each row holds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nlqmm._data.frames import column, name_rows
from nlqmm._data.labels import MISSING_MARKS, levels_of
from nlqmm._design.dosing.events import amount_column, has_events
from nlqmm._design.dosing.table import DOSES, RESETS, EventTable
from nlqmm._design.specification import Several, Specification
from nlqmm._errors import DataError
from nlqmm._messages import fold, listing
from nlqmm._typing import Array, Indices


def stacked(spec: Specification, frame: pd.DataFrame, *, measured: bool) -> pd.DataFrame:
    """Repeat each row for every response, or only for those that it has ``measured``.

    The rows keep their order, and the index gains the key as its first level. A dose, and a row
    that measures nothing, stays once. A frame that has a column of keys is returned as it is.
    """
    several = _several(spec)
    frame = with_keys(several, frame)
    if several.column in frame.columns:
        return frame
    wanted = np.ones((len(frame), len(several.keys)), dtype=bool)
    if measured:
        names = [part.measured for part in several.parts.values()]
        if len(set(names)) < len(names):
            raise DataError(
                f"The rows have no column {several.column!r} to say which response each holds. As "
                f"in the fitted table, give each measurement a row, with {listing(several.keys)} "
                "in that column."
            )
        wanted = np.column_stack([is_filled(frame, name) for name in names])
    wanted[doses_and_resets(spec, frame)] = False
    wanted[~wanted.any(axis=1), 0] = True
    rows, numbers = np.nonzero(wanted)

    keys = pd.Categorical.from_codes(numbers, several.keys)
    long = frame.take(rows).assign(**{several.column: keys})
    levels = [long.index.get_level_values(k) for k in range(long.index.nlevels)]
    return long.set_axis(pd.MultiIndex.from_arrays([np.asarray(keys), *levels]))


def with_keys(several: Several, frame: pd.DataFrame) -> pd.DataFrame:
    """Give a long table's column of keys its fitted name, if only its case or spaces differ."""
    if several.wide or several.column in frame.columns:
        return frame
    alike = [name for name in frame.columns if fold(name) == fold(several.column)]
    return frame.rename(columns={alike[0]: several.column}) if len(alike) == 1 else frame


def with_measurements(spec: Specification, frame: pd.DataFrame) -> pd.DataFrame:
    """Add each row's own measured value as one column, if the responses have different ones."""
    several = _several(spec)
    if spec.measured in spec.measured_columns:
        return frame
    numbers, values = several.numbers(frame), np.full(len(frame), np.nan, dtype=object)
    for number, part in enumerate(several.parts.values()):
        if part.measured in frame.columns:
            own = numbers == number
            values[own] = column(frame, part.measured).to_numpy(dtype=object)[own]
    return frame.assign(**{spec.measured: pd.Series(values).infer_objects().to_numpy()})


def check_keys(spec: Specification, frame: pd.DataFrame) -> None:
    """Refuse a key that no row has, and measurements whose key has no formula."""
    several = _several(spec)
    codes, labels = levels_of(frame[several.column])
    numbers, samples = several.numbers(frame), ~doses_and_resets(spec, frame)
    values = listing(_among(labels, codes[samples])) or "all blank"
    found = f"The values of {several.column!r} are {values}."
    for number, (key, part) in enumerate(several.parts.items()):
        own = samples & (numbers == number)
        if several.wide and not (own & is_filled(frame, part.measured)).any():
            raise DataError(f"The response {key!r} has no value in its column, {part.measured!r}.")
        if not own.any():
            raise DataError(f"No row has the response {key!r}. {found}")
    has_value = np.any([is_filled(frame, name) for name in spec.measured_columns], axis=0)
    if has_events(spec):
        table = EventTable(frame)
        has_value &= (table.loose_numbers("EVID") == 0) & (table.loose_numbers("MDV") == 0)
    if (stray := samples & has_value & (numbers < 0) & (codes >= 0)).any():
        raise DataError(
            f"No formula has the key {listing(_among(labels, codes[stray]))}, which "
            f"{several.column!r} has in {name_rows(frame.index, stray)}. {found} Add a formula, or "
            "drop those rows."
        )


def _among(labels: pd.Index, codes: Indices) -> Sequence[object]:
    return labels[np.unique(codes[codes >= 0])].tolist()


def _several(spec: Specification) -> Several:
    assert spec.several is not None
    return spec.several


def is_filled(frame: pd.DataFrame, name: str) -> Array:
    """Mark the cells that are not blank. Whether they hold numbers is checked later."""
    if name not in frame.columns:
        return np.zeros(len(frame), dtype=bool)
    series = column(frame, name)
    if series.dtype.kind in "biuf":
        return series.notna().to_numpy()
    codes, labels = levels_of(series)
    filled = [str(label).strip() not in (*MISSING_MARKS, ".") for label in labels.tolist()]
    return np.array([*filled, False])[codes]


def doses_and_resets(spec: Specification, frame: pd.DataFrame) -> Array:
    """Mark the rows that hold no response, in a table that has not yet been checked."""
    if not has_events(spec):
        return np.zeros(len(frame), dtype=bool)
    table = EventTable(frame, units=True, other_columns=spec.roles.names)
    found = np.isin(table.loose_numbers("EVID"), (*DOSES, *RESETS))
    found |= (table.loose_numbers("SS") > 0) & (table.loose_numbers("RATE") > 0)
    amount = amount_column(table, spec)
    return found if amount is None else found | (table.loose_numbers(amount) != 0)
