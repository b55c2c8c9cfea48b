"""Signs that a table holds measurements which none of several responses reads."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from nlqmm._data.frames import name_rows
from nlqmm._design.several.stacking import is_filled
from nlqmm._design.specification import Several, Specification
from nlqmm._messages import fold, listing, nearest
from nlqmm._typing import Array


def unread_measurements(
    spec: Specification, frame: pd.DataFrame, samples: Array, fitted_columns: Collection[object]
) -> Iterator[str]:
    """Yield warnings about the ``samples`` of ``given=``, once it is stacked."""
    several = spec.several
    assert several is not None
    measured = np.any([is_filled(frame, name) for name in spec.measured_columns], axis=0)
    if (keyless := samples & measured & (several.numbers(frame) < 0)).any():
        yield (
            f"A measurement in given= is not used, in {name_rows(frame.index, keyless)}, because "
            f"{several.column!r} is missing there. The keys are {listing(several.keys)}."
        )
    new_columns = [name for name in frame.columns if name not in fitted_columns]
    added = several.column, spec.measured
    yield from _misspelt(several, frame, [name for name in new_columns if name not in added])
    yield from (f"In given=, {text}" for text in under_another_key(several, frame, samples))


def _misspelt(several: Several, frame: pd.DataFrame, new_columns: list[str]) -> Iterator[str]:
    """Warn of a column such as 'Weight' or 'weight_kg', where 'weight' is absent."""
    for key, part in several.parts.items():
        alike = [name for name in new_columns if _resembles(name, [part.measured, key])]
        if alike and part.measured not in frame.columns:
            yield (
                f"given= has no column {part.measured!r}, so the response {key!r} is not used. If "
                f"{alike[0]!r} holds it, rename that column; if not, drop it."
            )


def _resembles(name: object, known: list[str]) -> bool:
    parts = str(name).replace("_", " ").replace(".", " ").split()
    return bool(nearest(name, known)) or not {*map(fold, parts)}.isdisjoint(map(fold, known))


def under_another_key(several: Several, frame: pd.DataFrame, samples: Array) -> Iterator[str]:
    """Warn of a value in one response's column, if only rows with another key have it."""
    if len({part.measured for part in several.parts.values()}) < len(several.keys):
        return
    numbers = several.numbers(frame)
    for number, (key, part) in enumerate(several.parts.items()):
        if (name := part.measured) not in frame.columns:
            continue
        others = [
            k for k, each in enumerate(several.parts.values()) if name not in each.roles.names
        ]
        used = frame[name].isin(frame[name][numbers == number]).to_numpy()
        if (lost := samples & np.isin(numbers, others) & is_filled(frame, name) & ~used).any():
            yield (
                f"{name!r} is not used in {name_rows(frame.index, lost)}, because "
                f"{several.column!r} is not {key!r} there. To use every value of a row, drop the "
                f"column {several.column!r}; to leave {name!r} out, blank it there."
            )
