"""Frames as strict JSON. This is part of the file format: add to it, but never change it.

A *frame* is ``{"index": index, "columns": {name: array}}``.

An *index* is ``{"range": [start, stop, step], "names": [value]}``, or else
``{"levels": [array], "names": [value]}`` with one array a level and an entry in it for each row.

An *array* is ``{"dtype": "category", "categories": array, "codes": [int], "ordered": bool}``, with
the code -1 for a missing value, or ``{"dtype": dtype, "values": [value]}``. The dtype is one of a
fixed list of types of numbers, booleans, strings, dates and durations, or "object", or "infer" to
let the values decide.

A *value* is null (missing), a boolean, an integer, a finite float, a string, or an object with one
of these keys. Any other label is saved as its text.

=========  ==========================================================
float      "inf" or "-inf"
decimal    its digits, as a string
datetime   [ISO 8601 text, the time zone's name or null]
date       ISO 8601 text
time       ISO 8601 text
timedelta  nanoseconds
period     [ordinal, frequency], as `periods` describes them
interval   [value, value, "left", "right", "both" or "neither"]
tuple      [value, ...]
=========  ==========================================================
"""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._errors import LoadError
from nlqmm._storage.periods import dump_period, load_period

_DTYPES = re.compile(
    r"(?:u?int|U?Int)(?:8|16|32|64)|[fF]loat(?:32|64)|float16|bool|boolean|string|object"
    r"|(?:datetime|timedelta)64\[[mun]?s\]|datetime64\[[mun]?s, [A-Za-z][\w/+-]*\]"
)


def dump_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """Return a frame whose columns have distinct string names in its saved form."""
    index = frame.index
    saved: dict[str, Any] = {"names": [dump_value(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        saved["range"] = [index.start, index.stop, index.step]
    else:
        saved["levels"] = [dump_array(index.get_level_values(k)) for k in range(index.nlevels)]
    return {"index": saved, "columns": {name: dump_array(frame[name]) for name in frame.columns}}


def load_frame(saved: Mapping[str, Any]) -> pd.DataFrame:
    """Return the frame that `dump_frame` saved."""
    try:
        columns = {name: _load_column(each) for name, each in saved["columns"].items()}
        if len({len(each) for each in columns.values()}) != 1:
            raise ValueError("the columns differ in length")
        frame, index = pd.DataFrame(columns), saved["index"]
        if "range" in index:
            frame.index = pd.RangeIndex(*index["range"])
        else:
            levels = [_load_array(each) for each in index["levels"]]
            frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        frame.index.names = [load_value(name) for name in index["names"]]
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise LoadError(f"The saved data are damaged ({error!r:.200}).") from None
    return frame


def dump_array(array: pd.Series | pd.Index) -> dict[str, Any]:
    """Return a column or a flat index in its saved form."""
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "dtype": "category",
            "categories": dump_array(dtype.categories.to_flat_index()),
            "codes": array.array.codes.tolist(),
            "ordered": bool(dtype.ordered),
        }
    name = str(dtype)
    if name.endswith("[pyarrow]") and dtype.kind in "iuf":
        name = dtype.numpy_dtype.name.capitalize().replace("Ui", "UI")
    values = array.tolist()
    if not (isinstance(dtype, np.dtype) and dtype.kind in "biuf" and np.isfinite(array).all()):
        values = [dump_value(value) for value in values]
    return {"dtype": name if _DTYPES.fullmatch(name) else "infer", "values": values}


def _load_column(saved: Mapping[str, Any]) -> pd.Series:
    if saved["dtype"] == "float16":  # which no index can hold
        return pd.Series(_load_array({**saved, "dtype": "float32"})).astype("float16")
    return pd.Series(_load_array(saved))


def _load_array(saved: Mapping[str, Any]) -> pd.Index:
    dtype = saved["dtype"]
    if dtype == "category":
        levels = _load_array(saved["categories"])
        return pd.Index(pd.Categorical.from_codes(saved["codes"], levels, ordered=saved["ordered"]))
    if dtype != "infer" and not _DTYPES.fullmatch(dtype):
        raise ValueError(f"unknown type {dtype}")
    values = [load_value(value) for value in saved["values"]]
    return pd.Index(values, dtype=None if dtype == "infer" else dtype, tupleize_cols=False)


def dump_value(value: Any) -> Any:
    """Return one label or cell in its saved form."""
    if isinstance(value, tuple):
        return {"tuple": [dump_value(each) for each in value]}
    if pd.isna(value) is True:
        return None
    if isinstance(value, dt.datetime | np.datetime64):
        moment = pd.Timestamp(value)
        zone = getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None)
        return {"datetime": [moment.isoformat(), zone]}
    if isinstance(value, dt.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).value}
    if isinstance(value, dt.date | dt.time):
        return {"date" if isinstance(value, dt.date) else "time": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": dump_period(value)}
    if isinstance(value, pd.Interval):
        return {"interval": [dump_value(value.left), dump_value(value.right), value.closed]}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and math.isinf(value):
        return {"float": str(value)}
    return value if isinstance(value, int | float) else str(value)


def load_value(saved: Any) -> Any:
    """Return the label or cell that `dump_value` saved."""
    if isinstance(saved, Mapping):
        ((kind, content),) = saved.items()
        return _READERS[kind](content)
    if isinstance(saved, list):
        raise ValueError("a list in place of a value")
    return saved


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "decimal": Decimal,
    "datetime": lambda c: pd.Timestamp(c[0]).tz_convert(c[1]) if c[1] else pd.Timestamp(c[0]),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": load_period,
    "interval": lambda c: pd.Interval(load_value(c[0]), load_value(c[1]), c[2]),
    "tuple": lambda c: tuple(map(load_value, c)),
}
