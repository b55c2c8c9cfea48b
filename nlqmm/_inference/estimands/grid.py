"""The reference grid: the combinations of levels to report, and those to average over."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._checks import check_choice, check_names
from nlqmm._data.labels import codes_among, levels_of, match
from nlqmm._design.model import BuiltModel
from nlqmm._errors import FormulaError, SpecificationError
from nlqmm._formula.lexer import split, unquote
from nlqmm._inference.estimands.evaluation.columns import (
    curve_columns,
    is_factor,
    observed,
    observed_labels,
)
from nlqmm._inference.estimands.evaluation.regimens import dose_columns
from nlqmm._inference.estimands.names import written
from nlqmm._inference.notes.note import joined
from nlqmm._messages import listing, nearest
from nlqmm._typing import Array, Indices

MAX_CELLS = 100_000
_WEIGHTS = {
    "equal": "equal weights",
    "proportional": "weights in proportion to their rows in the whole data",
    "cells": "weights in proportion to the rows in each cell",
}


class GridVariable(NamedTuple):
    """A column's ``values`` in the grid. A factor also has each fitted row's level, or −1."""

    name: str
    values: pd.Index
    codes: Indices | None = None


@dataclass(frozen=True, eq=False)
class Grid:
    """R rows to report, each the average of A cells. As in R, the first variable varies fastest.

    Attributes
    ----------
    compared, by, averaged, held : tuples of Variable
        The variables before and after the bar, those averaged over, and those with one value.
    counts : (R, A) array
        The weighted number of fitted rows in each cell, which only factors tell apart.
    """

    model: BuiltModel
    compared: tuple[GridVariable, ...]
    by: tuple[GridVariable, ...]
    averaged: tuple[GridVariable, ...]
    held: tuple[GridVariable, ...]
    weighting: str
    counts: Array

    @classmethod
    def lay_out(
        cls, model: BuiltModel, specs: Any, at: Any, weights: str, needed: Sequence[str]
    ) -> Grid:
        """Read ``specs`` and ``at``, for a quantity that depends on the ``needed`` columns."""
        weighting = check_choice("weights", weights, tuple(_WEIGHTS))
        known = list(dict.fromkeys([*curve_columns(model, effects=False), *needed]))
        compared, by = _read_specs(specs)
        if not isinstance(at := {} if at is None else at, Mapping):
            raise SpecificationError("at must be a dict, as in at={'Time': [40, 60]}.")
        for argument, names in (("specs", [*compared, *by]), ("at", at)):
            for name in names:
                if name not in known:
                    raise _unknown(model, argument, name, known)

        unset = set(dose_columns(model.doses) if model.doses else ()) - set(at)
        others = [n for n in known if n in at or (n in needed and n not in unset)]
        variables = {n: _variable(model, n, at) for n in dict.fromkeys([*compared, *by, *others])}
        rest = [each for name, each in variables.items() if name not in (*compared, *by)]
        # An average over chosen times or doses is seldom what was meant, so each gets its rows.
        by += [v.name for v in rest if v.name in at and v.codes is None and len(v.values) > 1]
        by += [v.name for v in rest if v.name == model.response_column]  # nor over responses
        averaged = [v for v in rest if len(v.values) > 1 and v.name not in by]
        held = [v for v in rest if len(v.values) == 1 and v.name not in by]
        shown = [variables[name] for name in (*compared, *by)]
        if (size := _size([*shown, *averaged])) > MAX_CELLS:
            raise SpecificationError(
                f"The grid has {size:,} cells, and the limit is {MAX_CELLS:,}. Choose some levels "
                "of the factors with at=."
            )
        counts = _counts(model, [*averaged, *shown, *held]).reshape(_size(shown), -1)
        before, after = tuple(shown[: len(compared)]), tuple(shown[len(compared) :])
        return cls(model, before, after, tuple(averaged), tuple(held), weighting, counts)

    @property
    def labels(self) -> pd.DataFrame:
        """The levels of each of the R rows."""
        return _combinations([*self.compared, *self.by])

    @property
    def response_keys(self) -> list[str]:
        """Those of several responses that it has rows for."""
        shown = [
            v.values for v in (*self.compared, *self.by) if v.name == self.model.response_column
        ]
        keys = pd.Index(self.model.response_keys)
        return keys[match(shown[0], keys)].tolist() if shown else []

    @property
    def cells(self) -> pd.DataFrame:
        """All R × A cells, row by row. Columns that do not matter are those of a fitted row."""
        values = _combinations([*self.averaged, *self.compared, *self.by, *self.held])
        frame = self.model.data.take(np.zeros(len(values), np.intp)).reset_index(drop=True)
        if (doses := self.model.doses) is not None:
            # A covariate that is read on the doses' rows may be blank on this one.
            for name in set(curve_columns(self.model, effects=False)) - set(dose_columns(doses)):
                if name in frame and name not in values and levels_of(frame[name])[1].empty:
                    frame[name] = _variable(self.model, name, {}).values[0]
        return frame.assign(**{name: values[name] for name in values.columns})

    @property
    def weights(self) -> Array:
        """Each cell's share (R, A) in its row's average."""
        weights = np.ones_like(self.counts)
        if self.weighting == "proportional":
            weights = weights * self.counts.sum(axis=0)
        elif self.weighting == "cells":
            weights = self.counts
        total = weights.sum(axis=1, keepdims=True)
        return weights / np.where(total > 0, total, 1.0)

    @property
    def empty(self) -> Array:
        """The rows (R,) whose combination of levels the data lack."""
        return self.counts.sum(axis=1) == 0

    def describe(self, unsaid: Collection[str] = ()) -> list[str]:
        """Say what is averaged over, and what is held fixed."""
        notes = []
        if self.averaged:
            names = joined([each.name for each in self.averaged])
            notes.append(f"Averaged over the levels of {names}, with {_WEIGHTS[self.weighting]}.")
        if ((self.counts == 0) & (self.weights > 0))[~self.empty].any():
            notes.append(
                "Some cells in these averages have no data, and take their values from the model."
            )
        held = [f"{v.name} = {written(v.values[0])}" for v in self.held if v.name not in unsaid]
        return [*notes, f"At {', '.join(held)}."] if held else notes


def _read_specs(specs: Any) -> tuple[list[str], list[str]]:
    """Return the names before and after the bar of "~ A * B | C". A list has no bar."""
    if not isinstance(specs, str):
        return list(dict.fromkeys(check_names("specs", specs))), []
    *left, right = split(specs, "~")
    sides = [[unquote(name) for name in _names(side) if name != "1"] for side in split(right, "|")]
    if any(left):
        raise FormulaError(
            f"specs has nothing before the ~, so write '~ {right}'. For comparisons, call pairs() "
            "on what emmeans returns."
        )
    names = [name for side in sides for name in side]
    if len(sides) > 2 or not all(names) or len(set(names)) < len(names):
        raise FormulaError(
            f"Cannot read the specs {specs!r}. Name each column once, as in '~ A', '~ A * B' or "
            "'~ A | B', or write '~ 1' for one row."
        )
    return sides[0], sides[1] if len(sides) > 1 else []


def _names(text: str) -> list[str]:
    parts = [text]
    for mark in "*+:":
        parts = [piece for part in parts for piece in split(part, mark)]
    # A factor may be named as the model's terms spell it.
    return [re.sub(r"^(?:factor|as\.factor|C)\(\s*(.*?)\s*\)$", r"\1", part) for part in parts]


def _unknown(model: BuiltModel, argument: str, name: Any, known: list[str]) -> SpecificationError:
    hint = nearest(name, known)
    if name in model.level_names:
        hint = "For each cluster's own values, call parameters(). "
    elif name in model.data.columns:
        hint = "To compare its levels, put it in fixed= and fit again. "
    return SpecificationError(
        f"{argument} names {name!r}, which is not a predictor of the model. {hint}The predictors "
        f"are {listing(known) or 'none'}."
    )


def _variable(model: BuiltModel, name: str, at: Mapping[str, Any]) -> GridVariable:
    """Return the values that the user chose, or else a factor's levels or a covariate's mean."""
    chosen = None
    if name in at:
        listed = pd.api.types.is_list_like(at[name])
        chosen = pd.Index(list(at[name]) if listed else [at[name]], dtype=object).unique()
        if chosen.empty:
            raise SpecificationError(f"at gives {name!r} no value. Give it at least one.")
    if is_factor(model, name):
        labels = observed_labels(model, name)
        levels = levels_of(labels)[1]
        if chosen is not None:
            if ((positions := match(chosen, levels)) < 0).any():
                raise SpecificationError(
                    f"at gives {name} the level {listing(chosen[positions < 0])}, which the fitted "
                    f"data lack. Its levels are {listing(levels)}."
                )
            levels = levels[pd.unique(positions)]
        return GridVariable(name, levels, codes_among(labels, levels))
    if chosen is not None:
        values = pd.to_numeric(chosen, errors="coerce").astype(float)
        if not np.isfinite(values).all():
            raise SpecificationError(
                f"{name} is numeric, so at must give it finite numbers, not {listing(chosen)}."
            )
        return GridVariable(name, values)
    seen = observed(model, name)
    if not (known := ~np.isnan(seen)).any():
        raise SpecificationError(f"{name!r} has no value in this response's rows. Give one in at=.")
    if len(distinct := np.unique(seen[known])) == 2:  # an indicator, which R too takes as a factor
        return GridVariable(name, pd.Index(distinct), np.where(known, seen == distinct[1], -1))
    weights = model.to_user(model.problem.row_weights)
    mean = distinct[0] if len(distinct) == 1 else np.average(seen[known], weights=weights[known])
    return GridVariable(name, pd.Index([mean]))


def _size(variables: Sequence[GridVariable]) -> int:
    return math.prod(len(each.values) for each in variables)


def _combinations(variables: Sequence[GridVariable]) -> pd.DataFrame:
    cell, columns = np.arange(_size(variables)), {}
    index = pd.RangeIndex(len(cell))
    for name, values, _ in variables:
        cell, level = np.divmod(cell, len(values))
        columns[name] = values[level]
    return pd.DataFrame(columns, index)


def _counts(model: BuiltModel, variables: Sequence[GridVariable]) -> Array:
    """Count the fitted rows at each combination. They count at every value of a covariate."""
    cell, kept = np.zeros(len(model.data), np.intp), np.ones(len(model.data), dtype=bool)
    shape = []
    for _, values, codes in reversed(variables):
        shape.append(1 if codes is None else len(values))
        if codes is not None:
            cell, kept = cell * len(values) + codes, kept & (codes >= 0)
    weights = model.to_user(model.problem.row_weights)
    counts = np.bincount(cell[kept], weights[kept], math.prod(shape)).reshape(shape)
    return np.broadcast_to(counts, [len(each.values) for each in reversed(variables)]).ravel()
