"""Choose what goes on the horizontal axis, and the rows at which to draw a curve."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._messages import listing, nearest
from nlqmm._report import escape
from nlqmm._report.plots.canvas import LITERAL
from nlqmm._typing import Array, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
            codes, levels = codes_of(column)
            self.values: Array = np.where(codes < 0, np.nan, codes)
            self.levels = [show(level) for level in levels]
        else:
            self.values = column.to_numpy(dtype=float, na_value=np.nan)

    @classmethod
    def of(cls, model: BuiltModel, name: str) -> Abscissa:
        """Take a column of the model's data."""
        return cls(name, model.data[name], name in model.factors)

    def grid(self, data: pd.DataFrame, rows: Indices) -> tuple[Array, pd.DataFrame]:
        """Return positions that span ``rows``, and copies of the first row moved to each."""
        seen, first = np.unique(self.values[rows], return_index=True)
        if self.levels is None:
            # Quantiles keep the curve smooth where doses or times crowd together.
            even = np.linspace(seen[0], seen[-1], 101)
            at = np.union1d(even, np.quantile(seen, np.linspace(0, 1, 101)))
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
    """Pick the predictor that traces the curve: time, say, rather than dose or weight."""
    cluster = model.to_user(model.problem.cluster)

    def merit(name: str) -> tuple[bool, bool, bool, int]:
        codes, levels = pd.factorize(model.data[name])
        within = len(np.unique(cluster * len(levels) + codes)) - len(model.clusters)
        in_curve = name in model.curve.covariates
        return name not in model.factors, within > 0, in_curve, within or len(levels)

    return max(predictors(model), key=merit, default=None)


def curve_abscissa(model: BuiltModel, x: str | None) -> Abscissa:
    """Return the predictor along which to draw curves."""
    if not predictors(model):
        raise SpecificationError(
            "The model has no covariate to draw a curve along. Try plot_residuals or "
            "plot_coefficients."
        )
    name: Any = main_covariate(model) if x is None else x
    require(name, predictors(model), "x", "a covariate of the model")
    return Abscissa.of(model, name)


def require(name: object, known: Iterable[Any], argument: str, kind: str) -> None:
    """Refuse a name that is not among the known ones, and offer the nearest."""
    choices = list(known)
    if isinstance(name, Hashable) and name in choices:
        return
    advice = nearest(name, choices).rstrip() or f"Choose from {listing(choices)}."
    raise SpecificationError(f"{argument} names {name!r}, which is not {kind}. {advice}")


def codes_of(column: pd.Series) -> tuple[Indices, Any]:
    """Return each row's level (-1 if missing) and the levels, sorted or in a factor's order."""
    return pd.factorize(column, sort=True)


def typical(model: BuiltModel, name: str) -> Any:
    """Return a numeric column's median, or a factor's commonest level."""
    if name not in model.factors:
        # The lower median is a value that occurs, which matters for an indicator.
        return float(np.quantile(model.data[name].to_numpy(dtype=float), 0.5, method="lower"))
    codes, levels = codes_of(model.data[name])
    return levels[np.bincount(codes).argmax()]


def varies(column: pd.Series, rows: Indices) -> bool:
    """Tell whether a column takes several values in ``rows``."""
    return bool(column.iloc[rows].nunique() > 1)


def show(value: object) -> str:
    """Write a data value for a label."""
    if isinstance(value, float | np.floating):
        whole = float(value).is_integer() and abs(float(value)) < 1e15
        return f"{value:.0f}" if whole else f"{value:.7g}"
    return str(value).removesuffix(" 00:00:00")


def settings(values: Mapping[str, object]) -> str:
    """Write columns and their values, as in "Year = 1988, Variety = F"."""
    return ", ".join(f"{name} = {show(value)}" for name, value in values.items())
