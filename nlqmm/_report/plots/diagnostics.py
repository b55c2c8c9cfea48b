"""Standardised residuals, and observed against fitted values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nlqmm._errors import SpecificationError
from nlqmm._inference.prediction.full_model import has_full_model
from nlqmm._inference.prediction.residuals import standardised
from nlqmm._inference.prediction.targets import depth_of
from nlqmm._inference.results.view import FitView
from nlqmm._report import wording
from nlqmm._report.plots import covariates
from nlqmm._report.plots.bins import averages, bin_rows, centiles
from nlqmm._report.plots.drawing.canvas import Canvas
from nlqmm._report.plots.drawing.log_axes import LogAxes, Scales
from nlqmm._report.plots.drawing.style import GREY, Axes, colours, key, require_matplotlib
from nlqmm._report.plots.observations import Observations, censored_keys, level_keys, points
from nlqmm._report.plots.residuals import whose_curve
from nlqmm._typing import Array

_REFERENCE: dict[str, Any] = {"color": "k", "linewidth": 0.8}
_USUAL: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}
_TREND: dict[str, Any] = {"marker": "s", "markersize": 5, "markeredgecolor": "k", "zorder": 3}


def plot_standardised(
    results: Sequence[FitView], x: str | None, kind: str, *, level: int, ax: Any
) -> Any:
    """Draw standardised residuals; see ``Reports.plot_residuals``."""
    require_matplotlib()
    first, model = results[0], results[0].model
    if x is not None and kind == "qq":
        raise SpecificationError("A QQ plot has normal quantiles on its axis, so leave x out.")
    if x is not None:
        covariates.require(x, model.data.columns, "x", "a column of the data")
    depth = depth_of(model, level) * bool(model.random_names)
    learnt, shared = first.fit.estimate.has_learnt_errors, has_full_model(first.fit)
    results = results[:1] if shared else results
    found = [standardised(model, res.fit, depth) for res in results]
    sides, weights = model.to_user(model.problem.sides), model.to_user(model.problem.row_weights)

    canvas = Canvas(ax, len(results), "quantile level", size=(3.6, 3.4), columns=3)
    tints = colours(len(results), canvas.taken)
    for panel, res, own, tint in zip(canvas.axes, results, found, tints, strict=True):
        fitted, z = map(model.to_user, own)
        along = (
            covariates.Abscissa.of(model, x) if x else covariates.Abscissa("", pd.Series(fitted))
        )
        rows = np.flatnonzero(np.isfinite(z) & np.isfinite(along.values))
        if kind == "qq":
            _quantiles(panel, z[rows], weights[rows], sides[rows], tint, exact=learnt)
        else:
            _along(panel, along, rows, z, weights, sides, tint)
        canvas.title(panel, "" if shared else wording.level(res, "τ"))

    if kind == "qq":
        name = "Normal quantile"
        keys = [(key(**_REFERENCE), "a right model" if learnt else "line through the quartiles")]
    else:
        name = x or f"Fitted {'median of ' if learnt else ''}{model.response}"
        keys = [(key(color=GREY, **_TREND), "mean in bins")]
        keys += [(key(**_USUAL), "95% of a standard normal")] if shared else []
    canvas.label(name, "Standardised residual")
    caption = [f"Residuals from {whose_curve(model, depth)}", _how(first, depth)]
    caption += ["A censored row is put at random beyond its limit"] * bool(learnt and sides.any())
    curves = [(key(color=tints[0], marker="o"), "")] if shared else level_keys(results, tints)
    canvas.explain(first.method, caption, curves, keys + censored_keys(sides), listed=False)
    return canvas.drawn()


def _how(result: FitView, depth: int) -> str:
    """Say how the residuals were standardised."""
    problem = result.model.problem
    if not has_full_model(result.fit):
        return "Divided by one scale, as this method has no model of their shape"
    if problem.q and depth < len(result.model.level_names):
        return "As normal scores, allowing for the spread of the clusters"
    learnt = result.fit.estimate.has_learnt_errors
    how = "As normal scores under the learnt shape" if learnt else "Divided by their fitted SD"
    return how + (", given the earlier rows" if problem.serial else "")


def _quantiles(ax: Axes, z: Array, weights: Array, sides: Array, tint: Any, *, exact: bool) -> None:
    """Draw a QQ plot. If the residuals are ``exact``, the line is that of the standard normal."""
    order = np.argsort(z)
    expected = ndtri((np.cumsum(weights[order]) - weights[order] / 2) / weights.sum())
    points(ax, expected, z[order], sides[order], tint)
    centre, slope = 0.0, 1.0
    if not exact:
        low, high = centiles(z[:, None], weights, [0.25, 0.75])[:, 0]
        centre, slope = (low + high) / 2, (high - low) / (2 * ndtri(0.75))
    ends = expected[[0, -1]]
    ax.plot(ends, centre + slope * ends, **_REFERENCE)


def _along(
    ax: Axes,
    along: covariates.Abscissa,
    rows: Array,
    z: Array,
    weights: Array,
    sides: Array,
    tint: Any,
) -> None:
    """Draw some rows' residuals along an axis, with their means in bins."""
    x, factor = along.values[rows], along.levels is not None
    points(ax, x, z[rows], sides[rows], tint)
    ax.axhline(0, **_REFERENCE)
    for end in ndtri([0.025, 0.975]):
        ax.axhline(end, **_USUAL)
    means = averages(np.column_stack([x, z[rows]]), weights[rows], bin_rows(x, each=factor))
    ax.plot(*means.T, color=tint, linestyle="none" if factor else "-", **_TREND)
    along.mark(ax)


def plot_fit(results: Sequence[FitView], level: int, scales: Scales, ax: Any) -> Any:
    """Draw observed against fitted values; see ``Reports.plot_fit``."""
    require_matplotlib()
    first, model = results[0], results[0].model
    seen, depth = Observations(model, scales.back_transform), depth_of(model, level)
    curves = [seen.back(res.curve(None, level), model.data) for res in results]
    name = f"Fitted {seen.name}"
    logs = LogAxes(covariates.Abscissa(name, pd.Series(np.concatenate(curves))), seen, scales)

    canvas = Canvas(ax, len(results), "quantile level", size=(3.6, 3.4), columns=3, share=True)
    tints = colours(len(results), canvas.taken)
    for panel, res, curve, tint in zip(canvas.axes, results, curves, tints, strict=True):
        seen.draw(panel, curve, np.flatnonzero(np.isfinite(curve)), tint)
        # Many points keep the line true if only one axis is logarithmic.
        line = np.nanquantile(np.append(curve, seen.values), np.linspace(0, 1, 101))
        panel.plot(line, line, **_REFERENCE)
        canvas.title(panel, seen.level(res) if len(results) > 1 else "")
    logs.apply(canvas.axes)
    canvas.label(name, f"Observed {seen.name}")
    caption = [f"Observed values against {whose_curve(model, depth * bool(model.random_names))}"]
    if any(res.tau not in (None, 0.5) for res in results):
        caption.append("A curve at level τ is meant to have most points on one side of the line")
    keys = [(key(**_REFERENCE), "observed = fitted"), *censored_keys(seen.sides)]
    caption += seen.remarks(first)
    canvas.explain(first.method, caption, level_keys(results, tints), keys, listed=False)
    return canvas.drawn()
