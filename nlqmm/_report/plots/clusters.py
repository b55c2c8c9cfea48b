"""A panel for each cluster."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._inference.view import FitView
from nlqmm._report import wording
from nlqmm._report.plots import covariates
from nlqmm._report.plots.canvas import GREY, Canvas, colours, key, points, require_matplotlib

_MOST_PANELS = 48
_MAIN: dict[str, Any] = {"linewidth": 1.5}
_REFERENCE: dict[str, Any] = {"linewidth": 0.9, "linestyle": "--"}


def plot_clusters(
    results: Sequence[FitView],
    x: str | None = None,
    *,
    clusters: Sequence[Hashable] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each cluster's data and curves; see ``Reports.plot_clusters``."""
    require_matplotlib()
    model = results[0].model
    if model.group is None:
        raise SpecificationError("This fit has no clusters. Fit it with group=, or use plot().")
    along = covariates.curve_abscissa(model, x)
    chosen = _choose(model, clusters)
    cluster = model.to_user(model.problem.cluster)
    members = [np.flatnonzero(cluster == code) for code in chosen]
    moving = [
        name
        for name in covariates.predictors(model)
        if name != along.name and any(covariates.varies(model.data[name], r) for r in members)
    ]
    if moving:
        members = [rows[np.argsort(along.values[rows], kind="stable")] for rows in members]
        grids = [(along.values[rows], model.data.iloc[rows]) for rows in members]
    else:
        grids = [along.grid(model.data, rows) for rows in members]

    canvas = Canvas(ax, len(chosen), "cluster", size=(1.7, 1.45), share=True)
    endog = model.endog.to_numpy()
    for panel, code, rows in zip(canvas.axes, chosen, members, strict=True):
        points(panel, along.values[rows], endog[rows], "0.1").set_zorder(3)
        canvas.title(panel, covariates.show(model.clusters[code]))
        along.mark(panel)

    mixed = bool(model.random_names)
    styles = {1: _MAIN, 0: _REFERENCE} if mixed else {0: _MAIN}
    frame = pd.concat([frame for _, frame in grids], ignore_index=True)
    ends = np.cumsum([len(at) for at, _ in grids])[:-1]
    keys = []
    for res, tint in zip(results, colours(len(results)), strict=True):
        keys.append((key(color=tint), wording.level(res, "τ")))
        for level, style in styles.items():
            curves = np.split(res.predict(frame, level=level).to_numpy(), ends)
            for panel, (at, _), curve in zip(canvas.axes, grids, curves, strict=True):
                # A line through one point would not show.
                marker = "_" if np.ptp(at) == 0 else None
                panel.plot(at, curve, color=tint, marker=marker, **style)
    if mixed:
        keys.append((key(color=GREY, **_REFERENCE), "with u = 0"))

    caption = [f"{'Fitted' if mixed else 'Population'} curves by {model.group}"]
    if len(chosen) < len(model.clusters):
        caption[0] += f": {len(chosen)} of {len(model.clusters)} clusters"
    if moving:
        caption.append(f"Lines join the fitted values, at each row's own {', '.join(moving)}")
    canvas.label(along.name, model.response)
    canvas.explain(caption, keys)
    return canvas.drawn()


def _choose(model: BuiltModel, clusters: Any) -> list[int]:
    """Return the positions of the clusters to draw."""
    total = len(model.clusters)
    if clusters is None:
        return np.linspace(0, total - 1, min(total, _MOST_PANELS)).round().astype(int).tolist()
    labels = list(clusters) if pd.api.types.is_list_like(clusters) else [clusters]
    if not labels:
        raise SpecificationError("clusters is empty. Name at least one, or leave it out.")
    known = model.clusters.tolist()
    for label in labels:
        covariates.require(label, known, "clusters", f"a label of {model.group}")
    return [known.index(label) for label in labels]
