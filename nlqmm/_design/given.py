"""Lay the user's starting values out as β."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._design.frames import listing, nearest
from nlqmm._design.problem import Problem
from nlqmm._errors import DataWarning, SpecificationError, warn
from nlqmm._typing import Array


def start_vector(
    start: Any, problem: Problem, names: Sequence[str], linear: bool, listed: Sequence[str]
) -> Array:
    """Return β (p,), NaN where ``start`` says nothing. ``listed`` are the parameters in fixed=."""
    beta = np.full(len(names), np.nan)
    if start is None:
        return beta
    by_name = isinstance(start, pd.Series) and start.index.dtype.kind not in "iu"
    parameters = () if linear else problem.curve.parameters
    if not (by_name or isinstance(start, Mapping)):
        beta = _numbers(start, "start", names)
        if len(listed) == len(parameters) and tuple(listed) != parameters:
            warn(
                f"start is read in the curve's order, {listing(names, 30)}, and not in the order "
                "of fixed= as in R. Give it as a dict by name.",
                DataWarning,
            )
        return beta

    positions = {name: at for at, name in enumerate(names)}
    positions |= {f"{name}.Intercept": positions[name] for name in parameters if name in positions}
    # Whole parameters go first, so that single coefficients can override them.
    for key, value in sorted(start.items(), key=lambda item: item[0] in positions):
        what = f"start[{key!r}]"
        if key in positions:
            beta[positions[key]] = _numbers(value, what, [key])[0]
        elif key in parameters:
            s = parameters.index(key)
            at = problem.fixed_slices[s]
            if pd.api.types.is_list_like(value):
                beta[at] = _numbers(value, what, names[at])
            else:
                beta[at] = _numbers(value, what, [key]) * _unit(problem.fixed[s])
        else:
            raise SpecificationError(
                f"start names {key!r}, which is neither a parameter nor a coefficient. "
                f"{nearest(key, [*parameters, *names])}The coefficients are {listing(names, 30)}."
            )
    return beta


def _unit(block: Array) -> Array:
    """Return the coefficients that bring a parameter closest to 1 in every row."""
    if (block[:, 0] == 1).all():
        return np.eye(block.shape[1])[0]
    size = np.abs(block).max(axis=0)
    return np.linalg.lstsq(block / size, np.ones(len(block)), rcond=None)[0] / size


def _numbers(value: Any, what: str, names: Sequence[str]) -> Array:
    try:
        raw = np.array(value, ndmin=1)
        values = raw.astype(float) if raw.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is None or values.shape != (len(names),) or not np.isfinite(values).all():
        raise SpecificationError(
            f"{what} must be {len(names)} finite number(s), for {listing(names, 30)}, not "
            f"{value!r:.80}. To give only some, use a dict by name."
        )
    return values
