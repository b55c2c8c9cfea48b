"""The clusters' random effects against their covariates."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._inference.results.view import FitView
from nlqmm._report import wording
from nlqmm._report.plots import covariates
from nlqmm._report.plots.drawing.canvas import Canvas
from nlqmm._report.plots.drawing.style import GREY, Axes, colours, key
from nlqmm._report.plots.observations import level_keys, points
from nlqmm._typing import Array, Indices

_FOR_A_SMOOTH = 20, 8  # the clusters and distinct values, with fewer of which the trend is a line
_SHRUNK = 0.3  # the shrinkage above which these plots can mislead


def plot_effects_against(results: Sequence[FitView], against: str | Sequence[str], ax: Any) -> Any:
    """Draw each effect against each covariate; see ``Reports.plot_random_effects``."""
    first, model = results[0], results[0].model
    problem, names = model.problem, covariates.names_in(against)
    if not names:
        raise SpecificationError("against is empty. Name at least one column, or leave it out.")
    for name in names:
        covariates.require(name, model.data.columns, "against", "a column of the data")
    if problem.q * len(names) > covariates.MOST_PANELS:
        raise SpecificationError(
            f"{problem.q} effects against {len(names)} columns need more than "
            f"{covariates.MOST_PANELS} panels. Name fewer columns."
        )
    # An outer group's effect stands in each of its clusters, and is drawn once.
    outer = np.zeros(problem.q, bool) if problem.nesting is None else problem.nesting.outer
    owners = [problem.unit if each else np.arange(len(problem.sizes)) for each in outer]
    panels = list(product(range(problem.q), names))
    columns = [_by_owner(model, name, owners[k][problem.cluster]) for k, name in panels]
    # The levels of a calibrated fit have the same effects, but for their scale.
    if first.fit.estimate.shares_full_model:
        results = [min(results, key=lambda res: abs(res.fit.settings.level - 0.5))]

    across = len(names) if len(names) > 1 else 3
    canvas = Canvas(ax, len(panels), "effect and column", size=(3.1, 2.7), columns=across)
    tints, shrinkage = colours(len(results), canvas.taken), results[0].shrinkage
    with_effect = first.analysis.influence.clusters_with_effect()
    for panel, (k, _), (along, _) in zip(canvas.axes, panels, columns, strict=True):
        firsts = np.unique(owners[k], return_index=True)[1]
        # One that lacks the response on which an effect acts would only flatten the trend.
        measured = np.bincount(owners[k], with_effect[:, k]) > 0
        for res, tint in zip(results, tints, strict=True):
            effects = np.where(measured, res.fit.estimate.effects[firsts, k], np.nan)
            _draw(panel, along, effects, problem.weights[firsts], tint)
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        along.mark(panel)
        share = f" (shrinkage {shrinkage.iloc[k]:.0%})" if len(results) == 1 else ""
        canvas.title(panel, model.random_names[k] + share)
    labels = [f"Mean of {along.name}" if varies else along.name for along, varies in columns]
    canvas.label(labels, "Random effect")

    caption = [f"{wording.sentence(first.estimator.effects)}s: a trend suggests a covariate"]
    if (shrinkage > _SHRUNK).any():
        caption.append(f"Shrinkage above {_SHRUNK:.0%} can hide a trend, or feign one")
    keys = [(key(color=GREY, linewidth=1.8), "trend")]
    canvas.explain(first.method, caption, level_keys(results, tints), keys, listed=len(results) > 1)
    return canvas.drawn()


def _by_owner(model: BuiltModel, name: str, owner: Indices) -> tuple[covariates.Abscissa, bool]:
    """Return a column's value for each owner of the rows, and whether it is the mean of several."""
    along = covariates.Abscissa.of(model, name)
    grouped = pd.Series(model.from_user(along.values)).groupby(owner)
    varies = bool((grouped.nunique() > 1).any())
    if varies and along.levels is not None:
        raise SpecificationError(
            f"against names {name!r}, a factor that varies within the clusters or groups that have "
            "the effects. Use plot_residuals for such a column."
        )
    along.values = (grouped.mean() if varies else grouped.first()).to_numpy()
    if np.isnan(along.values).all():
        raise SpecificationError(f"against names {name!r}, which is missing in every row.")
    return along, varies


def _draw(ax: Axes, along: covariates.Abscissa, effects: Array, weights: Array, tint: Any) -> None:
    """Draw the effects with their trend: each level's mean, a straight line, or a smooth."""
    known = np.isfinite(along.values) & np.isfinite(effects)
    x, u, weights = along.values[known], effects[known], weights[known]
    distinct = np.unique(x)
    look: dict[str, Any] = {"color": tint, "linewidth": 1.8, "zorder": 3}
    points(ax, x, u, np.zeros(len(x)), tint)
    if along.levels is not None:
        means = [np.average(u[x == code], weights=weights[x == code]) for code in distinct]
        ax.hlines(means, distinct - 0.25, distinct + 0.25, **look)
    elif len(distinct) > 1:
        grid = np.linspace(distinct[0], distinct[-1], 50)
        smooth = len(x) >= _FOR_A_SMOOTH[0] and len(distinct) >= _FOR_A_SMOOTH[1]
        ax.plot(grid, [_local_line(x, u, weights, at, smooth) for at in grid], **look)


def _local_line(x: Array, u: Array, weights: Array, at: float, local: bool) -> float:
    """Return the height at one place of a weighted straight line, which may be a local one."""
    gap = (x - at) / np.ptp(x)
    if local:
        reach = max(np.quantile(np.abs(gap), 0.75), 0.5)
        weights = weights * np.exp(-2 * (gap / reach) ** 2)
    root = np.sqrt(weights)
    return float(np.linalg.lstsq(np.column_stack([root, root * gap]), root * u, rcond=None)[0][0])
