"""The columns of the data on which a model's parameters and its curve depend."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nlqmm._data.columns import numbers
from nlqmm._data.labels import levels_of
from nlqmm._design.dosing.doses import EVENT_ROW, Doses
from nlqmm._design.model import BuiltModel
from nlqmm._formula.parser import source_column
from nlqmm._inference.estimands.evaluation.regimens import dose_columns
from nlqmm._typing import Array


def parameter_columns(model: BuiltModel, parameters: Iterable[str], *, effects: bool) -> list[str]:
    """Name the columns in some parameters' fixed terms, and perhaps in their random ones."""
    design, wanted = model.design, set(parameters)
    sides = (design.fixed, design.random, design.outer) if effects else (design.fixed,)
    return [
        source_column(column)
        for side in sides
        for name, block in zip(model.curve.parameters, side, strict=True)
        if name in wanted
        for encoder in (*block.encoders.values(), *block.offsets)
        for column in encoder.variable.argument.columns
    ]


def curve_columns(model: BuiltModel, *, effects: bool) -> list[str]:
    """Name the columns that the curve depends on, as the user's table has them."""
    names = list(model.design.reduced(effects=effects, scatter=False).columns)
    if (doses := model.doses) is not None:
        names = [_source(doses, name) for name in names] + [doses.time, *dose_columns(doses)]
    return list(dict.fromkeys(map(source_column, names)))


def observed(model: BuiltModel, name: str) -> Array:
    """Return a numeric column's values (N,) on the fitted rows, which may have blanks.

    A column that is read on the doses' rows has the value of each row's last dose.
    """
    if (doses := model.doses) is not None and name != doses.time:
        for derived in doses.dosing.columns:
            if name == _source(doses, derived):
                return numbers(model.data[derived])
        if name in dose_columns(doses):
            given = doses.events.table.numbers_or_zero(name, doses.events.dose)[doses.events.dose]
            return np.resize(given, len(model.data))
    return np.where(model.rows_that_read(name), numbers(model.data[name]), np.nan)


def is_factor(model: BuiltModel, name: str) -> bool:
    """Tell whether the model reads a column as labels, in a term or in a comparison."""
    return name in model.factors or name in model.comparisons.levels


def observed_labels(model: BuiltModel, name: str) -> pd.Series:
    """Return a factor's labels on the fitted rows. One that only doses have is the last dose's."""
    labels, doses = model.data[name], model.doses
    if model.response_keys:  # a level that only another response's rows have has no coefficient
        labels = labels.where(model.has_value(model.data, name))
    if doses is None or (levels_of(labels)[0] >= 0).all():
        return labels
    given = doses.events.table.cells(name)
    carried = doses.events.times.carried(given.where(model.has_value(given.to_frame(), name)))
    return carried.iloc[model.data[EVENT_ROW].to_numpy()]


def _source(doses: Doses, covariate: str) -> str:
    """Return the table's column from which a covariate such as "AMT of dose" is derived."""
    name = doses.dosing.columns.get(covariate)
    return covariate if name is None else doses.events.table.find(name) or name
