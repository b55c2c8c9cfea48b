"""A plot of marginal means or contrasts, with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from nlqmm._errors import SpecificationError
from nlqmm._inference.estimands.estimand import Estimand
from nlqmm._inference.estimands.names import row_names, short_names
from nlqmm._report.formats import escape
from nlqmm._report.formats.digits import confidence, short
from nlqmm._report.means import heading
from nlqmm._report.plots.drawing.canvas import Canvas
from nlqmm._report.plots.drawing.style import GREY, LITERAL, colours, key, require_matplotlib

_MOST_PANELS, _MOST_ROWS = 48, 200


def plot_means(estimand: Estimand, alpha: float, ax: Any) -> Any:
    """Draw a panel for each family, with a row for each estimate and a colour for each level."""
    require_matplotlib()
    count, size = estimand.families.shape
    compared, by = estimand.compared, estimand.labels[list(estimand.by)]
    titles = row_names(by.iloc[estimand.families[:, 0]])
    names = compared["contrast"].tolist() if estimand.contrast else short_names(compared, False)
    side = "" if estimand.contrast else ", ".join(compared.columns)
    first = estimand.levels[0]
    apart = first.model.view.model.response_column in estimand.by  # each has units of its own
    if size == 1 and count > 1 and not apart:  # one panel shows such rows better than a panel each
        side = names[0] if estimand.contrast else side
        count, size, names, titles = 1, count, titles, [""]
    if count > _MOST_PANELS or size > _MOST_ROWS:
        raise SpecificationError(
            f"This plot would have {count} panels of {size} rows, and at most {_MOST_PANELS} of "
            f"{_MOST_ROWS} can be drawn. Choose some levels with at=."
        )

    table: pd.DataFrame = estimand.table(alpha)
    shape = len(estimand.levels), count, size
    estimate, lower, upper = (
        table[c].to_numpy().reshape(shape) for c in ("estimate", "lower", "upper")
    )
    height = max(1.4, size * (0.16 + 0.06 * shape[0]) + 0.5)
    canvas = Canvas(ax, count, "group of rows", size=(3, height), columns=3, share=not apart)
    tints = colours(shape[0], canvas.taken)
    shifts = (
        (np.arange(shape[0]) - (shape[0] - 1) / 2 + canvas.earlier / 2) * 0.5 / max(shape[0], 2)
    )
    for at, (panel, title) in enumerate(zip(canvas.axes, titles, strict=True)):
        for k, (tint, shift) in enumerate(zip(tints, shifts, strict=True)):
            places = np.arange(size) + shift
            panel.hlines(places, lower[k, at], upper[k, at], color=tint, linewidth=1.4)
            panel.plot(estimate[k, at], places, "o", color=tint, markersize=5)
        if estimand.contrast:
            panel.axvline(float(estimand.contrast == "ratio"), color=GREY, linewidth=0.8, zorder=1)
        panel.set_yticks(range(size), [escape.plain(name) for name in names], **LITERAL)
        panel.set_ylim(size - 0.5, -0.5)
        canvas.title(panel, title)
    measure = {"": "{}", "difference": "Difference in {}", "ratio": "Ratio of {}"}
    label = measure[estimand.contrast].format(estimand.name)
    canvas.label((estimand.contrast or "estimate").title() if apart and count > 1 else label, side)
    joint = "simultaneous " * (estimand.adjust != "none" and estimand.families.shape[1] > 1)
    caption = [heading(estimand), f"with {joint}{confidence(alpha)} intervals"]
    keys = [
        (key(color=tint, marker="o"), "mean" if level.tau is None else f"τ = {short(level.tau)}")
        for level, tint in zip(estimand.levels, tints, strict=True)
    ]
    canvas.explain(first.model.view.method, caption, keys, listed=first.tau is not None)
    return canvas.drawn()
