"""Residuals, and the share of rows below the curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nlqmm._report import wording
from nlqmm._report.plots import covariates
from nlqmm._report.plots.canvas import LITERAL, Canvas, colours, points, require_matplotlib
from nlqmm._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nlqmm._results.result import Result

_MOST_BINS = 12
_ROWS_A_BIN = 20


def plot_residuals(
    results: Sequence[Result], x: str | None = None, *, level: int = 1, ax: Any = None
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
    origin = ""
    if model.random_names:
        origin = " from the cluster's curve" if level else " from the curve at u = 0"
    canvas.label(name or f"Fitted {model.response}", f"Residual of {model.response}{origin}")
    tints = colours(len(results))
    for panel, res, curve, tint in zip(canvas.axes, results, fitted, tints, strict=True):
        along = covariates.Abscissa.of(model, name) if name else covariates.Abscissa("", curve)
        known = np.isfinite(along.values)
        at, resid = along.values[known], (endog - curve.to_numpy())[known]
        points(panel, at, resid, tint)
        panel.axhline(0, color="k", linewidth=0.8)
        along.mark(panel)

        # A quantile fit passes through some rows, which rounding would put on either side.
        below = np.where(np.abs(resid) <= 1e-6 * np.abs(resid).mean(), 0.5, resid < 0)
        strip = _strip(panel)
        middles, shares = _binned(at, below, weights[known], along.levels is not None)
        joined = "-" if along.levels is None else "none"
        strip.plot(middles, shares, "o", color=tint, markersize=4, linestyle=joined, clip_on=False)
        if res.tau is not None:
            strip.axhline(res.tau, color="k", linewidth=0.8, linestyle="--")
        overall = np.average(below, weights=weights[known])
        heading = f"{wording.level(res, 'τ')}: {overall:.1%} of rows below the curve"
        strip.set_title(heading, fontsize="medium", **LITERAL)
    return canvas.drawn()


def _binned(x: Array, below: Array, weights: Array, factor: bool) -> tuple[Array, Array]:
    """Return each bin's mean position and share. Tied positions stay in one bin."""
    seen, bins = np.unique(x, return_inverse=True)
    if not factor and len(seen) > _MOST_BINS:
        count = int(np.clip(len(x) // _ROWS_A_BIN, 3, _MOST_BINS))
        edges = np.quantile(x, np.arange(1, count) / count)
        bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    total = np.bincount(bins, weights)
    return np.bincount(bins, weights * x) / total, np.bincount(bins, weights * below) / total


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
