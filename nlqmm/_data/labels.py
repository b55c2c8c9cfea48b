"""Columns read as labels: the levels of factors, and clusters."""

import datetime as dt
import re
import unicodedata
from collections import defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._data.foreign import CONTAINERS
from nlqmm._errors import DataError
from nlqmm._typing import Indices

NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?")
MISSING_MARKS = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9:.+-]+)?")


def is_factor(series: pd.Series) -> bool:
    """Tell whether the column's type declares it a factor."""
    return isinstance(series.dtype, pd.CategoricalDtype) or str(series.dtype).startswith("dict")


def distinct_values(series: pd.Series) -> tuple[Indices, pd.Index]:
    """Return each row's code (-1 if missing) and the values, in no particular order."""
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {series.name!r} {CONTAINERS}") from None
    return codes, values


def levels_of(series: pd.Series) -> tuple[Indices, pd.Index]:
    """Return each row's level (-1 if missing or blank), and the levels that occur.

    A factor's levels keep its order, and others are sorted, so the rows' order never matters.
    """
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, levels = series.array.codes, series.dtype.categories
        order = np.flatnonzero(np.bincount(codes + 1, minlength=len(levels) + 1)[1:])
    elif is_factor(series):
        return levels_of(pd.Series(series.array.__arrow_array__().to_pandas(), name=series.name))
    else:
        codes, levels = distinct_values(series)
        order = _sorted(levels)
    if levels.dtype.kind in "OU":
        blank = np.array([isinstance(v, str) and not v.strip() for v in levels.tolist()], bool)
        order = order[~blank[order]]
    position = np.full(len(levels) + 1, -1, dtype=np.intp)
    position[order] = np.arange(len(order))
    levels = levels[order]
    if levels.dtype.kind == "f" and levels.dtype.itemsize == 4:
        # Widening would turn the label 0.1 into 0.10000000149.
        levels = pd.Index(levels.to_numpy(dtype=np.float32).astype(str).astype(float))
    return position[codes], levels


def match(values: pd.Index, levels: pd.Index) -> Indices:
    """Return each value's position among the levels, or -1.

    1989, 1989.0 and "1989" match, as do a date and its ISO text, unless several levels would.
    Two texts match only if equal but for outer spaces, since "1.1" and "1.10" may differ.
    """
    known = levels.tolist()
    exact = {level: at for at, level in enumerate(known)}
    positions = np.array([exact.get(value, -1) for value in values.tolist()], dtype=np.intp)
    if (positions < 0).any():
        alike = defaultdict(list)
        for at, level in enumerate(known):
            alike[_meaning(level)].append(at)
        for unmatched in np.flatnonzero(positions < 0):
            value = values[unmatched]
            found = alike.get(_meaning(value), [])
            if isinstance(value, str):
                texts = (_stripped(value), None)
                found = [at for at in found if _stripped(known[at]) in texts]
            if len(found) == 1:
                positions[unmatched] = found[0]
    return positions


def codes_among(series: pd.Series, levels: pd.Index) -> Indices:
    """Return each row's position among some levels, or -1 if it is missing or none of them."""
    codes, seen = levels_of(series)
    return np.append(match(seen, levels), -1)[codes]


def show(level: Any) -> str:
    """Write a level for a coefficient's name. One missing value must not make 1989 "1989.0"."""
    if isinstance(level, float) and level.is_integer() and abs(level) < 1e16:
        return str(int(level))
    return str(level).removesuffix(" 00:00:00") if isinstance(level, dt.date) else str(level)


def _stripped(level: object) -> str | None:
    return unicodedata.normalize("NFC", level).strip() if isinstance(level, str) else None


def _meaning(level: Any) -> Any:
    """Return the number or the moment that a label spells, or else its text."""
    text = unicodedata.normalize("NFC", show(level)).strip()
    if NUMBER.fullmatch(text):
        return Decimal(text)
    if _DATE.fullmatch(text):
        moment = pd.to_datetime(text, errors="coerce")
        return text if pd.isna(moment) else moment
    return text.title() if text in ("TRUE", "FALSE", "true", "false") else text


def _sorted(levels: pd.Index) -> Indices:
    if levels.dtype.kind not in "OU" or isinstance(levels, pd.PeriodIndex | pd.IntervalIndex):
        return np.asarray(levels.argsort(), dtype=np.intp)
    keys = [_sort_key(level) for level in levels.tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def _sort_key(level: Any) -> tuple[int, Any, str]:
    """Put numbers first and by value, even as text, so that their type does not set the order."""
    if isinstance(level, Real | Decimal):
        return 0, level, ""
    text = str(level)
    return (0, Decimal(text.strip()), text) if NUMBER.fullmatch(text.strip()) else (1, text, "")
