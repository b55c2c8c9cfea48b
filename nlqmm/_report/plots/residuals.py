"""Residuals, and the share of rows below the curve."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._design.model import BuiltModel
from nlqmm._inference.prediction.targets import depth_of
from nlqmm._inference.results.view import FitView
from nlqmm._report import wording
from nlqmm._report.plots import covariates
from nlqmm._report.plots.bins import averages, bin_rows
from nlqmm._report.plots.drawing.canvas import Canvas
from nlqmm._report.plots.drawing.style import colours, require_matplotlib
from nlqmm._report.plots.observations import censored_keys, level_keys, points
from nlqmm._typing import Array

_TARGET: dict[str, Any] = {"color": "k", "linewidth": 0.8, "linestyle": "--"}


class _Below(NamedTuple):
    """Each row's part (N,) in the share below a curve.

    ``undecided`` rows lie on the curve, or are censored on a side that leaves it open. ``target``
    is the share that a right model has, if there is one.
    """

    share: Array
    undecided: Array
    target: float | None
    expected: bool = False


def plot_residuals(results: Sequence[FitView], x: str | None, *, level: int, ax: Any) -> Any:
    """Draw the residuals along a column; see ``Reports.plot_residuals``."""
    require_matplotlib()
    model = results[0].model
    if x is not None:
        covariates.require(x, model.data.columns, "x", "a column of the data")
    name = covariates.main_covariate(model) if x is None else x
    depth = depth_of(model, level) * bool(model.random_names)
    endog, sides = model.endog.to_numpy(), model.to_user(model.problem.sides)
    weights = model.to_user(model.problem.row_weights)

    canvas = Canvas(ax, len(results), "quantile level", size=(3.6, 3.8), columns=3)
    canvas.label(name or f"Fitted {model.response}", f"Residual of {model.response}")
    tints = colours(len(results), canvas.taken)
    for panel, res, tint in zip(canvas.axes, results, tints, strict=True):
        curve = res.curve(None, level)
        along = (
            covariates.Abscissa.of(model, name)
            if name
            else covariates.Abscissa("", pd.Series(curve))
        )
        known, resid = np.isfinite(along.values), endog - curve
        # A limit beyond the curve says little of the residual: it is grey, and stretches no axis.
        vague = sides * resid > 0
        telling = np.append(resid[known & ~vague], panel.dataLim.intervaly)
        points(panel, along.values[known], resid[known], sides[known], tint, faint=vague[known])
        telling = telling[np.isfinite(telling)]
        panel.dataLim.intervaly = telling.min(initial=0), telling.max(initial=0)
        panel.axhline(0, color="k", linewidth=0.8)
        along.mark(panel)

        below, factor = _below(res, depth, resid, sides), along.levels is not None
        strip = canvas.strip(panel, "Expected\nshare below" if below.expected else "Share below")
        parts = np.column_stack([along.values, below.share, below.undecided])
        middle, share, undecided = averages(parts, weights, bin_rows(along.values, each=factor)).T
        strip.plot(middle, share, "o" if factor else "o-", color=tint, markersize=4)
        strip.vlines(middle, share, share + undecided, color=tint, linewidth=4, alpha=0.3)
        if below.target is not None:
            strip.axhline(below.target, **_TARGET)
            strip.text(1.01, below.target, "τ", va="center", transform=strip.get_yaxis_transform())
        _, share, undecided = averages(parts, weights, [np.flatnonzero(known)])[0]
        heading = f"{wording.level(res, 'τ')}: {share:.1%} {'expected ' * below.expected}below"
        if undecided:
            heading += f", {undecided:.1%} {'undecided' if sides.any() else 'on the curve'} (bars)"
        canvas.title(panel, "" if canvas.earlier else heading)

    # The titles name the levels, until another fit shares the panels.
    curves = level_keys(results, tints)
    caption = _caption(model, depth, below, results[0].tau is None)
    canvas.explain(results[0].method, caption, curves, censored_keys(sides), listed=False)
    return canvas.drawn()


def _below(res: FitView, depth: int, resid: Array, sides: Array) -> _Below:
    mixed = bool(res.model.random_names)
    own = depth == len(res.model.level_names) if mixed else sides.any()
    if own and (chances := res.chances_below()) is not None:
        return _Below(chances, np.zeros(len(chances)), res.tau, expected=True)
    # Such fits pass through some rows, which the last of the smoothing moves a little.
    near = 1e-3 if res.estimator.interpolates else 0
    undecided = (np.abs(resid) <= near * np.median(np.abs(resid))) | (sides * resid > 0)
    return _Below(1.0 * ((resid < 0) & ~undecided), 1.0 * undecided, None if mixed else res.tau)


def whose_curve(model: BuiltModel, depth: int) -> str:
    """Name the curve at a depth of prediction."""
    if not model.random_names:
        return "the population's curve"
    if depth:
        return f"each {model.level_names[depth - 1]}'s own curve"
    return "the curve of a typical cluster (u = 0)"


def _caption(model: BuiltModel, depth: int, below: _Below, mean: bool) -> list[str]:
    caption = [f"Residuals from {whose_curve(model, depth)}"]
    if below.target is None and not mean:
        caption.append("The share below need not be near τ, even in a right model")
    return caption
