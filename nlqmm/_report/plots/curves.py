"""Fitted curves over the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_alpha, check_flag
from nlqmm._inference.prediction.predict import predict
from nlqmm._inference.prediction.targets import prediction_rows
from nlqmm._inference.results.forecast import Forecaster
from nlqmm._inference.results.view import FitView, level_bands
from nlqmm._report.formats.digits import confidence, short
from nlqmm._report.plots import covariates, regimens
from nlqmm._report.plots.drawing.canvas import Canvas
from nlqmm._report.plots.drawing.legend import labelled
from nlqmm._report.plots.drawing.log_axes import LogAxes, Scales
from nlqmm._report.plots.drawing.overlay import Key
from nlqmm._report.plots.drawing.style import GREY, Axes, colours, dash, key, require_matplotlib
from nlqmm._report.plots.observations import Observations, censored_keys, centile_taus
from nlqmm._typing import Array, Indices


class _FittedCurves:
    """The curves at u = 0. With no random effects, they are the population's."""

    def __init__(self, results: Sequence[FitView], seen: Observations) -> None:
        first, model = results[0], results[0].model
        self._results, self._back = results, seen.back
        self.columns = covariates.predictors(model)
        self.labels = [seen.level(res) for res in results]
        self.caption = [first.estimator.caption.format(s="s" * (len(results) > 1))]
        # The paper's algorithm stays near its start, which is the population's curve.
        if model.random_names and first.tau is not None and not first.estimator.follows_start:
            kind = "the range" if len(results) > 1 else "a centile"
            self.caption.append(f"Not {kind} of all the points, as clusters differ")
        self.caption += seen.remarks(first)

    def at(self, frame: pd.DataFrame, alpha: float | None) -> list[Array]:
        """Return each level's curve (n, 1), or with ``alpha`` the curve and its band (n, 3)."""
        first = self._results[0]
        target = prediction_rows(first.model, frame, 0)
        if alpha is None:
            found = list(predict(target, [res.fit for res in self._results]).T[:, :, None])
        else:
            found = list(map(_with_ends, level_bands(self._results, target, alpha, first.interval)))
        return [self._back(values, frame) for values in found]


class _Centiles:
    """The forecasts for a cluster of which nothing is known."""

    def __init__(self, results: Sequence[FitView], back_transform: bool, adjust: bool) -> None:
        first, action = results[0], "plot(population=True)"
        self._results = results
        self._forecaster = Forecaster(first.analysis, action, back_transform, adjust)
        self.columns = list(first.model.forecast_columns)
        self.taus = centile_taus(results)
        self.labels = [f"τ = {short(tau)}" for tau in self.taus]
        corrected = adjust and first.analysis.conventions.corrected_centiles
        how = "corrected to the data" if corrected else "by the model"
        self.caption = [f"Centile curve{'s' * (len(self.taus) > 1)} of the population, {how}"]

    def at(self, frame: pd.DataFrame, alpha: float | None) -> list[Array]:
        """Return the same as `_FittedCurves.at`."""
        first, forecaster = self._results[0], self._forecaster
        if alpha is None:
            return list(forecaster.forecast(frame, 0, None, self.taus).to_numpy().T[:, :, None])
        tables = forecaster.bands(frame, 0, None, self.taus, first.position, alpha, first.interval)
        return list(map(_with_ends, tables))


def plot_curves(
    results: Sequence[FitView],
    x: str | None,
    by: str | Sequence[str] | None,
    bands: bool | None,
    alpha: float,
    population: bool,
    adjust: bool,
    scales: Scales,
    ax: Any,
) -> Any:
    """Draw the curves of a typical cluster or of the population; see ``Reports.plot``."""
    require_matplotlib()
    check_alpha(alpha)
    first, model = results[0], results[0].model
    seen = Observations(model, scales.back_transform)
    centiles_already = (
        not model.random_names and first.tau and not first.fit.estimate.has_learnt_errors
    )
    source: _Centiles | _FittedCurves
    if check_flag("population", population) and not centiles_already:
        source = _Centiles(results, scales.back_transform, adjust)
    else:
        source = _FittedCurves(results, seen)
    along = covariates.curve_abscissa(model, x)
    logs = LogAxes(along, seen, scales)
    split = covariates.names_in(by)
    groups = covariates.groups(model, split, along.name)
    follows = regimens.follows_a_subject(model)
    read = dict.fromkeys([*source.columns, *seen.columns])
    others = [] if follows else [name for name in read if name not in (along.name, *split)]
    # Every response is drawn at the same settings, so those come from the rows of them all.
    joint = first.analysis.joint.model
    peers = [covariates.peers(joint, model.data.iloc[rows[:1]][split]) for rows in groups]
    # A covariate that the split fixes, such as a subject's dose, keeps each group's own value.
    own = [
        name
        for name in others
        if split and not any(covariates.varies(joint.data[name], rows) for rows in peers)
    ]
    held = {name: covariates.typical(joint, name) for name in others if name not in own}
    elsewhere = np.ones(len(model.data), dtype=bool)  # the rows at other levels of a factor
    levels = {name: [value] for name, value in held.items() if name in model.factors}
    elsewhere[covariates.peers(model, pd.DataFrame(levels))] = False
    if bands is None:
        model_based = first.tau is None and isinstance(source, _FittedCurves)
        bands = model_based or first.boot is not None

    overlay = len(groups) > 1 and ax is not None and np.size(ax) == 1
    count = 1 if overlay else len(groups)
    columns = covariates.across(model, split, count)
    canvas = Canvas(ax, count, "group of by", columns=columns, share=True)
    # Colour stands for the level, unless groups share a panel: then dashes do.
    tints = colours(len(groups)) if overlay else colours(len(source.labels), canvas.taken)
    dashes = [
        dash(canvas.taken + k if overlay else canvas.earlier) for k in range(len(source.labels))
    ]
    names, whose, marks = [], [], []
    for g, rows in enumerate(groups):
        panel = canvas.axes[0 if overlay else g]
        names.append(covariates.settings({n: model.data[n].iloc[rows[0]] for n in split + own}))
        if not _shown(panel, along.values, seen, rows):
            colour = tints[g] if overlay else tints[0] if canvas.earlier else GREY
            seen.draw(panel, along.values, rows, colour, faint=elsewhere[rows])
        if not follows:
            (at, frame), times = along.grid(model.data, rows, logs.x), None
        else:
            row = regimens.typical_row(first, rows, peers[g])
            at, frame, times, subject = regimens.regimen_of(model, row, along, rows, logs.x)
            whose += [subject] if subject else []
        with regimens.between_samples(model):
            found = source.at(frame.assign(**held), alpha if bands else None)
        for k, values in enumerate(regimens.in_view(model, seen, np.array(found)[:, -len(at) :])):
            style = {"color": tints[g if overlay else k], "linestyle": dashes[k]}
            aside = 0.0
            if along.levels is not None:
                # Beside the data, and beside each other, so that no interval hides another.
                aside = 0.3 * (k + 1) / (len(source.labels) + 1) * (-1) ** canvas.earlier
                style |= {"marker": "o"} if overlay else {"marker": "o", "linestyle": "none"}
            label = f"{source.labels[k]}, {names[g]}" if overlay else source.labels[k]
            _curve(panel, at + aside, values, label, style)
        if times is not None:
            marks = [regimens.mark_doses(panel, times)]
        along.mark(panel)
        if not overlay:
            canvas.title(panel, names[g])

    curves = [
        (key(color="k" if overlay else tints[k], linestyle=dashes[k]), label)
        for k, label in enumerate(source.labels)
    ]
    keys: list[Key] = []
    if overlay:
        keys += [(key(color=tint), name) for tint, name in zip(tints, names, strict=True)]
    if bands:
        shade = key(color=GREY, alpha=0.3, linewidth=7)
        keys.append((shade, f"{confidence(alpha)} pointwise confidence"))
    panels = [np.concatenate(groups)] if overlay else groups
    keys += marks + censored_keys(seen.sides) + seen.draw_limits(canvas.axes, panels)
    logs.apply(canvas.axes)
    canvas.label(along.name, seen.name)
    caption = list(source.caption)
    if held:
        # Centiles invite a count of the points beyond them, which other rows would spoil.
        rest = ", though all rows are drawn" * population
        if elsewhere.any() and not rest:
            rest = ". Rows at other levels are paler"
        caption.append(f"Held at {covariates.settings(held)}{rest}")
    if whose:
        caption.append(regimens.caption(model, whose))
    canvas.explain(first.method, caption, curves, keys)
    return canvas.drawn()


def _with_ends(table: pd.DataFrame) -> Array:
    return table[["predicted", "lower", "upper"]].to_numpy()


def _shown(ax: Axes, x: Array, seen: Observations, rows: Indices) -> bool:
    """Tell whether an earlier fit has drawn these very rows."""
    observed = rows[seen.sides[rows] == 0]
    dots = np.column_stack([x[observed], seen.values[observed]])
    drawn = (each.get_offsets() for each in ax.collections)
    return len(dots) > 0 and any(np.array_equal(each, dots) for each in drawn)


def _curve(ax: Axes, at: Array, values: Array, label: str, style: dict[str, Any]) -> None:
    curve, *ends = values.T
    labelled(ax.plot(at, curve, linewidth=1.8, zorder=3, **style)[0], label)
    if ends and "marker" in style:
        ax.vlines(at, ends[0], ends[1], color=style["color"], linewidth=6, alpha=0.3)
    elif ends:
        ax.fill_between(at, ends[0], ends[1], color=style["color"], alpha=0.18, linewidth=0)
