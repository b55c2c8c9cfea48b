"""Fitted curves over the data."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_alpha
from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._inference.view import FitView
from nlqmm._report import wording
from nlqmm._report.digits import confidence
from nlqmm._report.plots import covariates
from nlqmm._report.plots.canvas import GREY, Canvas, colours, key, points, require_matplotlib
from nlqmm._typing import Array, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 48
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (1, 4)))


def plot_curves(
    results: Sequence[FitView],
    x: str | None = None,
    *,
    by: str | Sequence[str] | None = None,
    bands: bool | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw the curves at u = 0; see ``Reports.plot``."""
    require_matplotlib()
    check_alpha(alpha)
    model = results[0].model
    along = covariates.curve_abscissa(model, x)
    split = list(dict.fromkeys([] if by is None else [by] if isinstance(by, str) else by))
    groups = _groups(model, split, along.name)
    others = [name for name in covariates.predictors(model) if name not in (along.name, *split)]
    # A covariate that the split fixes, such as a subject's dose, keeps each group's own value.
    own = [
        name
        for name in others
        if split and not any(covariates.varies(model.data[name], rows) for rows in groups)
    ]
    held = {name: covariates.typical(model, name) for name in others if name not in own}
    if bands is None:
        bands = all(res.boot is not None or res.tau is None for res in results)

    overlay = len(groups) > 1 and ax is not None and np.size(ax) == 1
    count = 1 if overlay else len(groups)
    canvas = Canvas(ax, count, "group of by", columns=_across(model, split, count), share=True)
    levels = [wording.level(res, "τ") for res in results]
    tints = colours(len(groups) if overlay else len(results))
    dashes = [dash for dash, _ in zip(cycle(_DASHES if overlay else "-"), results)]
    endog = model.endog.to_numpy()
    names = []
    for g, rows in enumerate(groups):
        panel = canvas.axes[0 if overlay else g]
        names.append(covariates.settings({n: model.data[n].iloc[rows[0]] for n in split + own}))
        points(panel, along.values[rows], endog[rows], tints[g] if overlay else GREY)
        at, frame = along.grid(model.data, rows)
        for name, value in held.items():
            frame[name] = value
        for k, res in enumerate(results):
            style = {
                "color": tints[g if overlay else k],
                "linestyle": dashes[k],
                "label": f"{levels[k]}, {names[g]}" if overlay else levels[k],
            }
            aside = 0.0
            if along.levels is not None:
                # Beside the data, and beside each other, so that no interval hides another.
                aside = 0.3 * (k + 1) / (len(results) + 1)
                style |= {"marker": "o"} if overlay else {"marker": "o", "linestyle": "none"}
            _curve(panel, res, at + aside, frame, alpha if bands else None, style)
        along.mark(panel)
        if not overlay:
            canvas.title(panel, names[g])

    keys = _keys(levels, names if overlay else [], tints, dashes)
    caption = [results[0].estimator.caption.format(s="s" * (len(results) > 1))]
    if bands:
        shade = key(color=GREY, alpha=0.3, linewidth=7)
        keys.append((shade, f"{confidence(alpha)} pointwise confidence"))
    if held:
        caption.append(f"Held at {covariates.settings(held)}")
    canvas.label(along.name, model.response)
    canvas.explain(caption, keys)
    return canvas.drawn()


def _curve(
    ax: Axes, res: FitView, at: Array, frame: pd.DataFrame, alpha: float | None, style: dict
) -> None:
    ax.plot(at, res.predict(frame, level=0).to_numpy(), linewidth=1.8, zorder=3, **style)
    if alpha is None:
        return
    band = res.get_prediction(frame, level=0, alpha=alpha)
    lower, upper = band["lower"].to_numpy(), band["upper"].to_numpy()
    if "marker" in style:
        ax.vlines(at, lower, upper, color=style["color"], linewidth=6, alpha=0.3)
    else:
        ax.fill_between(at, lower, upper, color=style["color"], alpha=0.18, linewidth=0)


def _keys(
    levels: Sequence[str], groups: Sequence[str], tints: Sequence[Any], dashes: Sequence[Any]
) -> list[tuple[Any, str]]:
    """Colour stands for the level, unless groups share a panel: then dashes do."""
    if not groups:
        return [(key(color=tint), level) for tint, level in zip(tints, levels, strict=True)]
    return [
        *((key(color=tint), name) for tint, name in zip(tints, groups, strict=True)),
        *((key(color="k", ls=dash), level) for dash, level in zip(dashes, levels, strict=True)),
    ]


def _groups(model: BuiltModel, split: Sequence[str], x: str) -> list[Indices]:
    """Return the rows of each combination of the ``split`` columns that occurs."""
    if not split:
        return [np.arange(len(model.data))]
    for name in split:
        covariates.require(name, model.data.columns, "by", "a column of the data")
    if x in split:
        raise SpecificationError(f"{x!r} is on the horizontal axis, so take it out of by.")
    codes = np.column_stack([covariates.codes_of(model.data[name])[0] for name in split])
    combinations, group = np.unique(codes, axis=0, return_inverse=True)
    if len(combinations) > _MOST_PANELS:
        raise SpecificationError(
            f"by={list(split)} splits the data into {len(combinations)} groups, and at most "
            f"{_MOST_PANELS} can be drawn. Choose columns with fewer values, or use plot_clusters."
        )
    return [np.flatnonzero(group.ravel() == g) for g in range(len(combinations))]


def _across(model: BuiltModel, split: Sequence[str], count: int) -> int | None:
    """Give the last of several crossed factors a column of panels for each level."""
    sizes = [model.data[name].nunique() for name in split]
    return sizes[-1] if len(sizes) > 1 and np.prod(sizes) == count and sizes[-1] <= 6 else None
