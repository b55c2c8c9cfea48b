"""Residuals, and the share of rows below the curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nlqmm._inference.view import FitView
from nlqmm._report import wording
from nlqmm._report.plots import covariates
from nlqmm._report.plots.canvas import LITERAL, Canvas, colours, points, require_matplotlib
from nlqmm._typing import Array, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 12
_ROWS_A_BIN = 20


def plot_residuals(
    results: Sequence[FitView], x: str | None = None, *, level: int = 1, ax: Any = None
) -> Any:
    """Draw the residuals along a column; see ``Reports.plot_residuals``."""
    require_matplotlib()
    model = results[0].model
    if x is not None:
        covariates.require(x, model.data.columns, "x", "a column of the data")
    name = covariates.main_covariate(model) if x is None else x
    fitted = [res.predict(level=level) for res in results]
    endog = model.endog.to_numpy()
    weights = model.to_user(model.problem.row_weights)

    canvas = Canvas(ax, len(results), "quantile level", size=(3.6, 3.8))
    origin = " at u = 0" if model.random_names and not level else ""
    canvas.label(name or f"Fitted {model.response}", f"Residual of {model.response}{origin}")
    tints = colours(len(results))
    for panel, res, curve, tint in zip(canvas.axes, results, fitted, tints, strict=True):
        along = covariates.Abscissa.of(model, name) if name else covariates.Abscissa("", curve)
        known = np.isfinite(along.values)
        at, resid = along.values[known], (endog - curve.to_numpy())[known]
        points(panel, at, resid, tint)
        panel.axhline(0, color="k", linewidth=0.8)
        along.mark(panel)
        _shares(_strip(panel), res, at, resid, weights[known], along.levels is not None, tint)
    return canvas.drawn()


def _shares(
    ax: Axes, res: FitView, x: Array, resid: Array, weights: Array, factor: bool, tint: Any
) -> None:
    """Draw the share of rows below the curve, and a bar above it for those on the curve."""
    # These two fits pass through some rows, which the last of the smoothing moves a little.
    near = 1e-3 if res.estimator.interpolates else 0
    on = np.abs(resid) <= near * np.median(np.abs(resid))
    below = (resid < 0) & ~on
    bins = _bins(x, factor)
    middle, lower, upper = (
        np.bincount(bins, weights * values) / np.bincount(bins, weights)
        for values in (x, below, below | on)
    )
    ax.plot(middle, lower, "o" if factor else "o-", color=tint, markersize=4)
    ax.vlines(middle, lower, upper, color=tint, linewidth=4, alpha=0.3)
    if res.tau is not None:
        ax.axhline(res.tau, color="k", linewidth=0.8, linestyle="--")
    heading = f"{wording.level(res, 'τ')}: {np.average(below, weights=weights):.1%} below the curve"
    if on.any():
        heading += f",\n{np.average(on, weights=weights):.1%} on it (bars)"
    ax.set_title(heading, fontsize="medium", **LITERAL)


def _bins(x: Array, factor: bool) -> Indices:
    """Number each row's bin. Tied positions stay in one bin."""
    seen, bins = np.unique(x, return_inverse=True)
    if factor or len(seen) <= _MOST_BINS:
        return bins
    count = int(np.clip(len(x) // _ROWS_A_BIN, 3, _MOST_BINS))
    edges = np.quantile(x, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]


def _strip(ax: Axes) -> Axes:
    """Give the top of a panel to new Axes for shares."""
    figure: Any = ax.figure
    cell = ax.get_subplotspec()
    if cell is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, width, 0.66 * height))
        strip = figure.add_axes((left, bottom + 0.72 * height, width, 0.28 * height), sharex=ax)
    else:
        parts = cell.subgridspec(2, 1, height_ratios=(1, 2.4))
        ax.set_subplotspec(parts[1])
        strip = figure.add_subplot(parts[0], sharex=ax)
    for side, spine in ax.spines.items():
        strip.spines[side].set_visible(spine.get_visible())
    strip.set(ylim=(-0.05, 1.05), yticks=(0, 0.5, 1), ylabel="Share below")
    strip.tick_params(labelbottom=False)
    return strip
