"""Responses that are known only to lie beyond a limit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nlqmm._data.columns import numbers
from nlqmm._data.frames import column, name_rows
from nlqmm._design.variables import ColumnExpression
from nlqmm._errors import DataError, SpecificationError
from nlqmm._formula.clauses import column_name
from nlqmm._typing import Array

Censoring: TypeAlias = str | Mapping[str, str | float] | None

_SIDES = {"below": 1, "above": -1}


def check_censoring(value: object) -> Any:
    """Return the ``censored`` argument in a form that JSON can hold."""
    if value is None or isinstance(value, str):
        return column_name(value, "censored")
    if isinstance(value, Mapping) and value and value.keys() <= _SIDES.keys():
        limits = {side: _limit(limit) for side, limit in value.items()}
        if None not in limits.values():
            return limits
    raise SpecificationError(
        "censored must be the name of a column (0 for observed, 1 for at or below the response, "
        "-1 for at or above it), or limits, each a number or a column's name, as in "
        f"{{'below': 0.05, 'above': 'ULOQ'}}. It is {value!r:.80}."
    )


def _limit(limit: object) -> str | float | None:
    if isinstance(limit, Real) and not isinstance(limit, bool) and math.isfinite(limit):
        return float(limit)
    return column_name(limit, "censored") if isinstance(limit, str) else None


def limit_columns(censoring: Censoring) -> list[str]:
    """Return the columns of limits. A missing value in one means that the row has no limit."""
    limits = censoring.values() if isinstance(censoring, Mapping) else ()
    return [limit for limit in limits if isinstance(limit, str)]


def read_response(
    response: ColumnExpression, name: str, censoring: Censoring, data: pd.DataFrame
) -> tuple[Array, Array | None]:
    """Return the response (N,) with each censored row at its limit, and each row's side.

    The side is 1 where the true response is at most that value, −1 where it is at least that, and
    0 where it is observed. The sides are None if no row is censored. Limits apply to the
    measured column ``name``, before any transformation.
    """
    if censoring is None:
        return response.evaluate(data), None
    values = numbers(data[name])
    if isinstance(censoring, str):
        sides = _codes(data, censoring)
    else:
        values, sides = _at_limits(values, censoring, data)
    frame = data[list(response.columns)].assign(**{name: values})
    y = response.evaluate(frame)
    if not sides.any():
        return y, None
    # A falling transformation, such as 1/y, turns "below" into "above".
    nudged = values + sides * 1e-6 * np.where(values == 0, np.abs(values).max(), np.abs(values))
    rising = np.sign(response.evaluate(frame.assign(**{name: nudged})) - y) * sides
    if (flat := (sides != 0) & (rising == 0)).any():
        raise DataError(
            f"{response.text} does not change with {name!r} at the limit in "
            f"{name_rows(data.index, flat)}, so a censored value says nothing about it."
        )
    return y, (sides * rising).astype(np.int8)


def _codes(data: pd.DataFrame, name: str) -> Array:
    codes = numbers(column(data, name))
    if (bad := ~np.isin(codes, (-1, 0, 1))).any():
        raise DataError(
            f"The censored column {name!r} must hold 0 (observed), 1 (at or below the response) "
            f"or -1 (at or above it), but has {codes[bad][0]:g} in {name_rows(data.index, bad)}. "
            f"If it holds the limits themselves, write censored={{'below': {name!r}}}."
        )
    return codes


def _at_limits(
    values: Array, limits: Mapping[str, str | float], data: pd.DataFrame
) -> tuple[Array, Array]:
    low, high = (
        numbers(column(data, limit)) if isinstance(limit, str) else np.full(len(values), limit)
        for limit in (limits.get(side, np.nan) for side in _SIDES)
    )
    if (crossed := low >= high).any():
        raise DataError(
            "The limit for 'below' must be less than that for 'above', but is not in "
            f"{name_rows(data.index, crossed)}."
        )
    below, above = values <= low, values >= high
    return np.where(below, low, np.where(above, high, values)), 1.0 * below - above
