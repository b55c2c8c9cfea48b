"""Periods as plain values. This is part of the file format: add to it, but never change it.

A period is ``[ordinal, frequency]``. The ordinal counts units from the one that holds the start of
1970. The frequency is ``[count, unit, anchor]``, where the anchor is the month (1 to 12) that ends
the year, for years and quarters; the day (0 for Monday) that ends a week; and otherwise null.

Version 1 saved the frequency as pandas spelt it, such as "A-DEC" in pandas 2.1, and later "Y-DEC".
"""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pandas import offsets

# Each unit's offset, the name of its anchor, and its spellings in version 1.
_UNITS: dict[str, tuple[Any, str | None, tuple[str, ...]]] = {
    "year": (offsets.YearEnd, "month", ("A", "Y")),
    "quarter": (offsets.QuarterEnd, "startingMonth", ("Q",)),
    "month": (offsets.MonthEnd, None, ("M",)),
    "week": (offsets.Week, "weekday", ("W",)),
    "business day": (offsets.BusinessDay, None, ("B",)),
    "day": (offsets.Day, None, ("D",)),
    "hour": (offsets.Hour, None, ("H", "h")),
    "minute": (offsets.Minute, None, ("T", "min")),
    "second": (offsets.Second, None, ("S", "s")),
    "millisecond": (offsets.Milli, None, ("L", "ms")),
    "microsecond": (offsets.Micro, None, ("U", "us")),
    "nanosecond": (offsets.Nano, None, ("N", "ns")),
}
_BY_TYPE = {kind: unit for unit, (kind, _, _) in _UNITS.items()}
_BY_SPELLING = {code: unit for unit, (_, _, codes) in _UNITS.items() for code in codes}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_ANCHORS = {name: k for k, name in [*enumerate(_MONTHS, 1), *enumerate(_DAYS)]}


def dump_period(period: pd.Period) -> list[Any]:
    """Return a period in its saved form."""
    unit = _BY_TYPE[type(period.freq)]
    anchor = _UNITS[unit][1]
    return [period.ordinal, [period.freq.n, unit, anchor and getattr(period.freq, anchor)]]


def load_period(saved: Sequence[Any]) -> pd.Period:
    """Return the period that `dump_period`, or version 1, saved."""
    ordinal, frequency = saved
    count, unit, at = _spelt(frequency) if isinstance(frequency, str) else frequency
    kind, anchor, _ = _UNITS[unit]
    return pd.Period(ordinal=ordinal, freq=kind(count, **({anchor: at} if anchor else {})))


def _spelt(text: str) -> tuple[int, str, int | None]:
    found = re.fullmatch(r"([0-9]*)([A-Za-z]+)(?:-([A-Z]{3}))?", text)
    if found is None:
        raise ValueError(f"unknown frequency {text}")
    return int(found[1] or 1), _BY_SPELLING[found[2]], _ANCHORS[found[3]] if found[3] else None
