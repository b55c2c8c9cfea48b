"""A panel for each cluster."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._design.dosing.courses import courses
from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._inference.prediction.targets import INNERMOST
from nlqmm._inference.results.view import FitView
from nlqmm._report.formats import escape
from nlqmm._report.plots import covariates, regimens
from nlqmm._report.plots.drawing.canvas import Canvas
from nlqmm._report.plots.drawing.log_axes import LogAxes, Scales
from nlqmm._report.plots.drawing.style import GREY, LITERAL, Axes, colours, key, require_matplotlib
from nlqmm._report.plots.observations import Observations, censored_keys
from nlqmm._typing import Array, Indices

_MAIN: dict[str, Any] = {"linewidth": 1.5}
_REFERENCE: dict[str, Any] = {"linewidth": 0.9, "linestyle": "--"}
_BLOCK = 2000  # rows that are predicted at once, as each may follow many doses


class _Line(NamedTuple):
    """One curve of a ``panel``: its ``rows``, ``at`` their positions, and any ``doses`` to mark."""

    panel: int
    at: Array
    rows: pd.DataFrame
    doses: Array = np.zeros(0)


def plot_clusters(
    results: Sequence[FitView], x: str | None, clusters: Any, scales: Scales, ax: Any
) -> Any:
    """Draw each cluster's data and curves; see ``Reports.plot_clusters``."""
    require_matplotlib()
    model, doses = results[0].model, results[0].model.doses
    if model.group is None:
        raise SpecificationError("This fit has no clusters. Fit it with group=, or use plot().")
    along = covariates.curve_abscissa(model, doses.time if doses and x is None else x)
    seen = Observations(model, scales.back_transform)
    logs = LogAxes(along, seen, scales)
    # A cluster that is asked for by name keeps its panel for a response that it lacks.
    chosen = _choose(model if clusters is None else results[0].analysis.joint.model, clusters)
    cluster = model.to_user(model.problem.cluster)
    members = [np.flatnonzero(cluster == code) for code in model.clusters.get_indexer(chosen)]
    switches = covariates.switches(model, along, list(filter(len, members)))
    curves_rows = [
        (panel, rows)
        for panel, own in enumerate(members)
        if len(own)
        for rows in covariates.rows_by(model, own, switches)
    ]
    moving: list[str] = []
    if doses is not None and along.name == doses.time:
        lines = [
            _Line(panel, course.grid[doses.time].to_numpy(), course.grid, course.doses)
            for panel, rows in curves_rows
            for course in courses(doses, model.data.iloc[rows])
        ]
    else:
        moving = [
            name
            for name in dict.fromkeys([*covariates.predictors(model), *seen.columns])
            if name != along.name
            if any(covariates.varies(model.data[name], rows) for _, rows in curves_rows)
        ]
        lines = [
            _through_rows(model, along, panel, rows)
            if moving
            else _Line(panel, *along.grid(model.data, rows, logs.x))
            for panel, rows in curves_rows
        ]

    size = (2.3, 1.9) if len(chosen) <= 12 else (1.7, 1.45)
    canvas = Canvas(ax, len(chosen), "cluster", size=size, share=True)
    for panel, label, rows in zip(canvas.axes, chosen, members, strict=True):
        seen.draw(panel, along.values, rows, "0.1", zorder=3)
        canvas.title(panel, covariates.show(label))
        if not len(rows):
            panel.text(0.5, 0.5, "not measured", color=GREY, ha="center", transform=panel.transAxes)
        along.mark(panel)

    mixed = bool(model.random_names)
    styles = {INNERMOST: _MAIN, 0: _REFERENCE} if mixed else {0: _MAIN}
    curves = []
    for res, tint in zip(results, colours(len(results), canvas.taken), strict=True):
        curves.append((key(color=tint), seen.level(res)))
        for level, style in styles.items():
            for line, curve in zip(lines, _values(res, level, lines, seen), strict=True):
                # A line through one point would not show.
                marker = "_" if np.ptp(line.at) == 0 else None
                canvas.axes[line.panel].plot(line.at, curve, color=tint, marker=marker, **style)
                if switches and line.panel == 0 and style is _MAIN and res is results[-1]:
                    _name_line(canvas.axes[0], line, curve, switches)
    keys = [(key(color=GREY, **_REFERENCE), "typical cluster (u = 0)")] * mixed
    dosed = [line for line in lines if len(line.doses)]
    keys += [regimens.mark_doses(canvas.axes[line.panel], line.doses) for line in dosed][:1]
    keys += censored_keys(seen.sides[np.concatenate(members)])
    keys += seen.draw_limits(canvas.axes, members)
    logs.apply(canvas.axes)

    first, plural = results[0], "s" * (len(results) > 1)
    group = "/".join(map(str, model.clusters.names))
    if mixed:
        kind = "mean" if first.tau is None else "quantile"
        caption = [f"Each cluster's own {kind} curve{plural}, by {group}"]
    else:
        caption = [f"{first.estimator.caption.format(s=plural)}, by {group}"]
    if (drawn := sum(len(rows) > 0 for rows in members)) < len(model.clusters):
        caption[0] += f": {drawn} of {len(model.clusters)} clusters"
    if switches:
        caption.append(f"A line for each value of {' and '.join(switches)}")
    if moving:
        caption.append(f"Lines join the fitted values, at each row's own {', '.join(moving)}")
    canvas.label(along.name, seen.name)
    canvas.explain(first.method, caption + seen.remarks(first), curves, keys)
    return canvas.drawn()


def _values(result: FitView, level: int, lines: Sequence[_Line], seen: Observations) -> list[Array]:
    """Return a fit's curve along each line, in the plot's units."""
    if not lines:
        return []
    frame = pd.concat([line.rows for line in lines], ignore_index=True)
    blocks = [frame.iloc[first : first + _BLOCK] for first in range(0, len(frame), _BLOCK)]
    with regimens.between_samples(result.model):
        values = np.concatenate([result.curve(block, level) for block in blocks])
        values = regimens.in_view(result.model, seen, seen.back(values, frame))
    return np.split(values, np.cumsum([len(line.at) for line in lines])[:-1])


def _through_rows(
    model: BuiltModel, along: covariates.Abscissa, panel: int, rows: Indices
) -> _Line:
    rows = rows[np.argsort(along.values[rows], kind="stable")]
    return _Line(panel, along.values[rows], model.data.iloc[rows])


def _name_line(ax: Axes, line: _Line, curve: Array, names: Sequence[str]) -> None:
    """Write above a line's end which of a cluster's curves it is."""
    text = escape.plain(covariates.settings({name: line.rows[name].iloc[0] for name in names}))
    place: dict[str, Any] = {
        "xytext": (0, 4),
        "textcoords": "offset points",
        "ha": "right",
        "va": "bottom",
    }
    ax.annotate(text, (line.at[-1], curve[-1]), fontsize="x-small", **place, **LITERAL)


def _choose(model: BuiltModel, clusters: Any) -> pd.Index:
    """Return the labels of the clusters to draw. An outer label stands for all its clusters."""
    known, paired = model.clusters.tolist(), model.clusters.nlevels > 1
    if clusters is None:
        count = min(len(known), covariates.MOST_PANELS)
        return model.clusters[np.linspace(0, len(known) - 1, count).round().astype(int)]
    one = not pd.api.types.is_list_like(clusters) or (paired and isinstance(clusters, tuple))
    labels = [clusters] if one else list(clusters)
    if not labels:
        raise SpecificationError("clusters is empty. Name at least one, or leave it out.")
    chosen = []
    for label in labels:
        pair = paired and isinstance(label, tuple | list)
        among = known if pair or not paired else [outer for outer, _ in known]
        name = "/".join(map(str, model.clusters.names[: None if pair else 1]))
        wanted = tuple(label) if pair else label
        covariates.require(wanted, dict.fromkeys(among), "clusters", f"a label of {name}")
        chosen += [at for at, each in enumerate(among) if each == wanted]
    return model.clusters[chosen]
