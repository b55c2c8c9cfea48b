"""Choose what goes on the horizontal axis, and the rows at which to draw a curve."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._data.labels import codes_among, levels_of
from nlqmm._design import main_covariate as main
from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._messages import listing, nearest
from nlqmm._report.formats import escape
from nlqmm._report.plots.drawing.style import LITERAL, Axes
from nlqmm._typing import Array, Indices

MOST_PANELS = 48
_MOST_LINES = 6  # of one cluster, each for a response or a treatment


class Abscissa:
    """A column along the horizontal axis. A factor's levels lie at 0, 1, and so on.

    Attributes
    ----------
    name : str
    values : (N,) array
        Each row's position; NaN where the column is missing.
    levels : list of str, or None
        A factor's labels.
    """

    def __init__(self, name: str, column: pd.Series, factor: bool = False) -> None:
        self.name = name
        self.levels: list[str] | None = None
        if factor or column.dtype.kind not in "iuf":
            codes, levels = levels_of(column)
            self.values: Array = np.where(codes < 0, np.nan, codes)
            self.levels = [show(level) for level in levels]
        else:
            self.values = column.to_numpy(dtype=float, na_value=np.nan)

    @classmethod
    def of(cls, model: BuiltModel, name: str) -> Abscissa:
        """Take a column of the model's data."""
        return cls(name, model.data[name], name in model.factors)

    def grid(
        self, data: pd.DataFrame, rows: Indices, log: bool = False
    ) -> tuple[Array, pd.DataFrame]:
        """Return positions that span ``rows``, and copies of the first row moved to each."""
        seen, first = np.unique(self.values[rows], return_index=True)
        if self.levels is None:
            # Quantiles keep the curve smooth where doses or times crowd together.
            even = np.linspace(seen[0], seen[-1], 101)
            at = np.union1d(even, np.quantile(seen, np.linspace(0, 1, 101)))
            if log and seen[-1] > 0:
                least = max(seen[0], self.values[self.values > 0].min())
                at = np.union1d(at[(at == 0) | (at >= least)], np.geomspace(least, seen[-1], 101))
                if seen[0] == 0:
                    at = np.union1d(at, np.linspace(0, least, 21))
            column = at
        else:
            at, column = seen, data[self.name].array.take(rows[first])
        frame = data.iloc[np.full(len(at), rows[0])].reset_index(drop=True)
        frame[self.name] = column
        return at, frame

    def mark(self, ax: Axes) -> None:
        """Write a factor's levels along the axis."""
        if self.levels is not None:
            count = len(self.levels)
            turn = 90 if sum(map(len, self.levels)) > 30 else 0
            ticks = range(0, count, -(-count // 50))
            labels = [escape.plain(self.levels[i]) for i in ticks]
            ax.set_xticks(ticks, labels, rotation=turn, **LITERAL)
            ax.set_xlim(-0.5, count - 0.5)


def predictors(model: BuiltModel) -> list[str]:
    """List the columns that the fitted curves depend on."""
    return list(dict.fromkeys([*model.numeric, *model.factors]))


def main_covariate(model: BuiltModel) -> str | None:
    """Name the default horizontal axis: the main covariate, or what can stand in for it."""
    name = main.main_covariate(model)
    if model.doses and (
        model.curve.solves_equations or not name or model.data[name].nunique() == 1
    ):
        return model.doses.time
    if name is not None:
        return name
    codes = {name: model.from_user(levels_of(model.data[name])[0]) for name in model.factors}
    problem = model.problem
    return main.choose_main_covariate(model.spec, codes, problem.cluster, problem.row_weights)


def curve_abscissa(model: BuiltModel, x: str | None) -> Abscissa:
    """Return the predictor along which to draw curves."""
    if not predictors(model):
        raise SpecificationError(
            "The model has no covariate to draw a curve along. Try plot_residuals or "
            "plot_coefficients."
        )
    name: Any = main_covariate(model) if x is None else x
    known = predictors(model)
    if (doses := model.doses) is not None:
        times = [doses.time, doses.dosing.since] if doses.has_doses else [doses.time]
        known = [*times, *(each for each in known if each not in (*times, *doses.dosing.columns))]
    require(name, known, "x", "a covariate of the model")
    return Abscissa.of(model, name)


def require(name: object, known: Iterable[Any], argument: str, kind: str) -> None:
    """Refuse a name that is not among the known ones, and offer the nearest."""
    choices = list(known)
    if isinstance(name, Hashable) and name in choices:
        return
    advice = nearest(name, choices).rstrip() or f"Choose from {listing(choices)}."
    raise SpecificationError(f"{argument} names {name!r}, which is not {kind}. {advice}")


def peers(model: BuiltModel, example: pd.DataFrame) -> Indices:
    """Return the rows that agree with a frame of one row, in each of its columns."""
    agree = np.ones(len(model.data), dtype=bool)
    for name in example.columns:
        codes, levels = levels_of(model.data[name])
        agree &= codes == codes_among(example[name], levels)
    return np.flatnonzero(agree)


def typical(model: BuiltModel, name: str) -> Any:
    """Return a numeric column's median, or a factor's commonest level.

    With several responses, it is that of the clusters that have the most of them.
    """
    values, known = model.data[name], np.flatnonzero(model.has_value(model.data, name))
    values = values.iloc[best_measured(model, model.to_user(model.problem.cluster), known)]
    if name not in model.factors and values.dtype.kind in "iuf":
        # The lower median is a value that occurs, which matters for an indicator.
        return float(np.quantile(values.to_numpy(dtype=float), 0.5, method="lower"))
    codes, levels = levels_of(values)
    return levels[np.bincount(codes).argmax()]


def best_measured(model: BuiltModel, subject: Indices, rows: Indices) -> Indices:
    """Return those of some rows whose ``subject`` (N,) has the most responses."""
    measured = np.zeros((subject.max() + 1, model.problem.n_responses), dtype=bool)
    measured[subject, model.to_user(model.problem.response_numbers)] = True
    counts = measured.sum(axis=1)[subject[rows]]
    return rows[counts == counts.max()]


def varies(column: pd.Series, rows: Indices) -> bool:
    """Tell whether a column takes several values in ``rows``."""
    return bool(column.iloc[rows].nunique() > 1)


def switches(model: BuiltModel, along: Abscissa, clusters: Sequence[Indices]) -> list[str]:
    """Name the predictors by which a cluster's rows lie on different curves, as responses do.

    Such a column has few values, each of which a cluster has on several rows.
    """
    names = [name for name in predictors(model) if name != along.name]
    if model.doses is not None:
        names = [name for name in names if name not in model.doses.course_covariates]
    found: list[str] = []
    for name in (name for name in names if model.data[name].nunique() <= _MOST_LINES):
        before = sum(len(rows_by(model, rows, found)) for rows in clusters)
        lines = [rows_by(model, rows, [*found, name]) for rows in clusters]
        count, rows = sum(map(len, lines)), sum(map(len, clusters))
        if before < count <= rows / 2 and max(map(len, lines)) <= _MOST_LINES:
            found.append(name)
    return found


def rows_by(model: BuiltModel, rows: Indices, names: Sequence[str]) -> list[Indices]:
    """Return some of the rows for each combination of these columns that they have."""
    if not names:
        return [rows]
    codes = np.column_stack([levels_of(model.data[name].iloc[rows])[0] for name in names])
    group = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    return [rows[group == each] for each in range(group.max() + 1)]


def show(value: object) -> str:
    """Write a data value for a label."""
    if isinstance(value, tuple):
        return "/".join(map(show, value))
    if isinstance(value, float | np.floating):
        whole = float(value).is_integer() and abs(float(value)) < 1e15
        return f"{value:.0f}" if whole else f"{value:.7g}"
    return str(value).removesuffix(" 00:00:00")


def settings(values: Mapping[str, object]) -> str:
    """Write columns and their values, as in "Year = 1988, Variety = F"."""
    return ", ".join(f"{name} = {show(value)}" for name, value in values.items())


def names_in(by: str | Sequence[str] | None) -> list[str]:
    """List the columns that ``by`` names, each once."""
    return list(dict.fromkeys([] if by is None else [by] if isinstance(by, str) else by))


def groups(model: BuiltModel, split: Sequence[str], x: str) -> list[Indices]:
    """Return the rows of each combination of the ``split`` columns that occurs."""
    if not split:
        return [np.arange(len(model.data))]
    for name in split:
        require(name, model.data.columns, "by", "a column of the data")
    if x in split:
        raise SpecificationError(f"{x!r} is on the horizontal axis, so take it out of by.")
    codes = np.column_stack([levels_of(model.data[name])[0] for name in split])
    combinations, group = np.unique(codes, axis=0, return_inverse=True)
    if len(combinations) > MOST_PANELS:
        raise SpecificationError(
            f"by={list(split)} splits the data into {len(combinations)} groups, and at most "
            f"{MOST_PANELS} can be drawn. Choose columns with fewer values, or use plot_clusters."
        )
    return [np.flatnonzero(group.ravel() == g) for g in range(len(combinations))]


def across(model: BuiltModel, split: Sequence[str], count: int) -> int | None:
    """Give the last of several crossed factors a column of panels for each level."""
    sizes = [model.data[name].nunique() for name in split]
    return sizes[-1] if len(sizes) > 1 and np.prod(sizes) == count and sizes[-1] <= 6 else None
