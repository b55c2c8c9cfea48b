"""Find and read the columns of an event table, whatever their case and headings."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from nlqmm._data.columns import numbers
from nlqmm._data.frames import column, name_rows
from nlqmm._data.labels import distinct_values, levels_of
from nlqmm._errors import DataError
from nlqmm._messages import fold
from nlqmm._typing import Array

DOSES, RESETS = (1, 4, 101), (3, 4)  # the codes of EVID
INFUSION = ("RATE", "DUR", "TINF")
RESERVED = ("EVID", "MDV", "ADDL", "II", "SS", *INFUSION)

_WITH_UNIT = re.compile(r"(?P<name>.+?)\s*[(\[](?P<unit>[^()\[\]]*)[)\]]\s*")


def unit_of(label: object) -> str | None:
    """Return the unit in a heading such as "II (h)"."""
    heading = _WITH_UNIT.fullmatch(str(label))
    return heading and heading["unit"].strip()


def holds_containers(series: pd.Series) -> bool:
    """Tell whether a column has lists or the like. That is an error only if the model reads it."""
    try:
        distinct_values(series)
    except DataError:
        return True
    return False


def without_dots(series: pd.Series) -> pd.Series:
    """Read NONMEM's "." as a blank, and the rest of such a column as numbers if it can be."""
    if series.dtype.kind not in "OU" or holds_containers(series):
        return series
    cells = series.astype(object)
    dots = cells.isin([v for v in levels_of(series)[1] if isinstance(v, str) and v.strip() == "."])
    if not dots.any():
        return series
    try:
        return pd.Series(numbers(cells.mask(dots)), series.index, name=series.name)
    except DataError:
        return cells.mask(dots)


def loose_numbers(series: pd.Series) -> Array:
    """Return the numbers in a column that the model may not read, and 0 for anything else."""
    if series.dtype.kind not in "biufOU" or (series.dtype.kind == "O" and holds_containers(series)):
        return np.zeros(len(series))
    values = series if series.dtype.kind in "iuf" else series.astype(object)
    return np.nan_to_num(pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan))


class EventTable:
    """A user's frame, whose columns are asked for by NONMEM's names.

    With ``units``, "II (h)" is found as II, unless the model has it among its ``other_columns``.
    """

    def __init__(
        self, frame: pd.DataFrame, *, units: bool = False, other_columns: Collection[str] = ()
    ) -> None:
        self.frame, self.every_row = frame, np.ones(len(frame), dtype=bool)
        self._folded = [fold(label) for label in frame.columns]
        self._headed = {
            label: fold(heading["name"])
            for label in frame.columns
            if units and (heading := _WITH_UNIT.fullmatch(str(label)))
            if label not in other_columns
        }

    def find(self, name: str) -> str | None:
        """Return the label of the column that has this name, whatever its case and spaces."""
        if name in self.frame.columns:
            return name
        wanted, labels = fold(name), zip(self.frame.columns, self._folded, strict=True)
        if (label := _only([label for label, plain in labels if plain == wanted])) is not None:
            return label
        label = _only([label for label, plain in self._headed.items() if plain == wanted])
        # A rate or a duration that every row has may be the heart's, or a disease's.
        if label and name.upper() in INFUSION and loose_numbers(column(self.frame, label)).all():
            return None
        return label

    def cells(self, name: str, advice: str = "") -> pd.Series:
        """Return a column that must be there, with its dots made blank."""
        return without_dots(column(self.frame, self.find(name) or name, advice))

    def numbers(self, name: str, rows: Array, advice: str | None = None) -> Array:
        """Return a column's numbers on the marked rows, and NaN elsewhere.

        The column may be absent, unless there is ``advice`` for that case.
        """
        values, label = np.full(len(self.frame), np.nan), self.find(name)
        if label is not None or advice is not None:
            series = column(self.frame, label or name, advice or "")
            values[rows] = numbers(without_dots(series.iloc[np.flatnonzero(rows)]))
        return values

    def numbers_or_zero(self, name: str, rows: Array) -> Array:
        """Return the same, with 0 in place of NaN."""
        values = self.numbers(name, rows)
        return np.where(np.isnan(values), 0.0, values)

    def loose_numbers(self, name: str) -> Array:
        """Return what numbers a column has, and 0 for anything else. This refuses nothing."""
        wanted = fold(name)
        alike = [
            (label != name, label in self._headed, at)
            for at, label in enumerate(self.frame.columns)
            if self._headed.get(label, self._folded[at]) == wanted
        ]
        if not alike:
            return np.zeros(len(self.frame))
        return loose_numbers(self.frame.iloc[:, min(alike)[-1]])

    def name_rows(self, rows: Array) -> str:
        """Say how many rows are marked, and which is the first."""
        return name_rows(self.frame.index, rows)

    def refuse(self, rows: Array, values: Array, name: str, rule: str) -> None:
        """Raise an error if any row is marked, naming its value in this column and the rule."""
        if rows.any():
            value = "blank" if np.isnan(values[rows][0]) else f"{values[rows][0]:g}"
            label = self.find(name) or name
            raise DataError(f"{label} is {value} in {self.name_rows(rows)}. {rule}")


def _only(labels: list[str]) -> str | None:
    if len(labels) > 1:
        raise DataError(f"The data have both {labels[0]!r} and {labels[1]!r}. Drop or rename one.")
    return labels[0] if labels else None
