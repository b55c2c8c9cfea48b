"""Plots of what was estimated: coefficients, random effects and the path to them."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from nlqmm._checks import check_alpha
from nlqmm._errors import SpecificationError
from nlqmm._inference.view import FitView
from nlqmm._report import escape, wording
from nlqmm._report.digits import confidence, short
from nlqmm._report.plots.canvas import GREY, LITERAL, Canvas, colours, key, require_matplotlib
from nlqmm._report.plots.covariates import require, show

_MOST_LABELS = 60
_LEVELS_FOR_A_BAND = 5


def plot_coefficients(
    results: Sequence[FitView],
    names: str | Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw coefficients against τ; see ``Reports.plot_coefficients``."""
    require_matplotlib()
    check_alpha(alpha)
    known = results[0].model.fixed_names
    chosen = list(known if names is None else [names] if isinstance(names, str) else names)
    if not chosen:
        raise SpecificationError("names is empty. Name at least one coefficient, or leave it out.")
    for name in chosen:
        require(name, known, "names", "a coefficient")

    results = sorted(results, key=lambda res: res.tau or 0)
    mean = results[0].tau is None
    taus = [0.5 if res.tau is None else res.tau for res in results]
    intervals = [res.conf_int(alpha) for res in results]
    canvas = Canvas(ax, len(chosen), "coefficient", size=(2.9, 2.2))
    (tint,) = colours(1)
    for panel, name in zip(canvas.axes, chosen, strict=True):
        lower, upper = np.array([ends.loc[name, ["lower", "upper"]] for ends in intervals]).T
        panel.plot(taus, [res.params[name] for res in results], "o-", color=tint, markersize=5)
        panel.vlines(taus, lower, upper, color=tint, linewidth=1.2)
        if len(taus) >= _LEVELS_FOR_A_BAND:
            panel.fill_between(taus, lower, upper, color=tint, alpha=0.12, linewidth=0)
        # Stretching the axis to reach zero would flatten a coefficient that is far from it.
        if panel.get_ylim()[0] < 0 < panel.get_ylim()[1]:
            panel.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        panel.set_xlim(0, 1)
        if len(taus) <= _LEVELS_FOR_A_BAND and np.all(np.diff(taus) > 0.12):
            panel.set_xticks(taus, ["mean"] if mean else [short(tau) for tau in taus])
        canvas.title(panel, name)
    canvas.label("Fitted curve" if mean else "Quantile level τ", "Estimate")
    canvas.explain([f"Coefficients with {confidence(alpha)} confidence intervals"])
    return canvas.drawn()


def plot_random_effects(results: Sequence[FitView], *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Draw a caterpillar for each random effect; see ``Reports.plot_random_effects``."""
    require_matplotlib()
    check_alpha(alpha)
    model = results[0].model
    if not model.random_names:
        raise SpecificationError(
            "This fit has no random effects to draw. Use nlqmm.fit or nlqmm.nlme with group=."
        )
    count = len(model.clusters)
    named = count <= _MOST_LABELS
    height = max(2.8, count * (0.1 + 0.04 * len(results)) + 0.6) if named else 4
    canvas = Canvas(ax, len(model.random_names), "random effect", size=(3, height), columns=3)
    z = NormalDist().inv_cdf(1 - alpha / 2)
    tints = colours(len(results))
    stroke, opacity = (1.1, 0.7) if named else (0.5, 0.3)
    shifts = (np.arange(len(results)) - (len(results) - 1) / 2) * 0.7 / len(results)
    for panel, name in zip(canvas.axes, model.random_names, strict=True):
        effects = np.array([res.random_effects[name] for res in results])
        order = np.argsort(effects.mean(axis=0), kind="stable")
        ranks = np.arange(1, count + 1)
        for res, u, tint, shift in zip(results, effects[:, order], tints, shifts, strict=True):
            look: dict[str, Any] = {"color": tint, "rasterized": count > 2000}
            half = z * res.random_effects_sd[name].to_numpy()[order]
            panel.hlines(ranks + shift, u - half, u + half, linewidth=stroke, alpha=opacity, **look)
            panel.plot(u, ranks + shift, "o", markersize=4 if named else 1.5, **look)
        panel.axvline(0, color=GREY, linewidth=0.8, zorder=1)
        if named:
            labels = [escape.plain(show(label)) for label in results[0].random_effects.index[order]]
            panel.set_yticks(ranks, labels, fontsize="small", **LITERAL)
            panel.set_ylim(0.3, count + 0.7)
        canvas.title(panel, name)
    canvas.label("Random effect", str(model.group) if named else f"Rank of {model.group}")
    keys = [
        (key(color=t, marker="o"), wording.level(r, "τ"))
        for t, r in zip(tints, results, strict=True)
    ]
    keys = [] if results[0].tau is None else keys
    kind = wording.sentence(results[0].estimator.effects)
    canvas.explain([f"{kind}s with {confidence(alpha)} intervals"], keys)
    return canvas.drawn()


def plot_convergence(results: Sequence[FitView], *, ax: Any = None) -> Any:
    """Draw the log-likelihood step by step; see ``Reports.plot_convergence``."""
    require_matplotlib()
    from matplotlib.ticker import MaxNLocator

    canvas = Canvas(ax, len(results), "quantile level")
    stages = list(dict.fromkeys(stage for res in results for stage in res.history["stage"]))
    tints = dict(zip(stages, colours(len(stages)), strict=True))
    for panel, res in zip(canvas.axes, results, strict=True):
        history = res.history
        steps = history.index.to_numpy()
        for stage in dict.fromkeys(history["stage"]):
            # Stages may maximise different things, so no line joins one to the next.
            loglik = np.where(history["stage"] == stage, history["loglik"], np.nan)
            panel.plot(steps, loglik, "o-", color=tints[stage], markersize=4, label=stage)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.ticklabel_format(axis="y", useOffset=False)
        outcome = "converged" if res.converged else "did not converge"
        canvas.title(panel, f"{wording.level(res, 'τ')}: {outcome}")
    canvas.label("Step", "Log-likelihood")
    keys = [(key(color=tint, marker="o"), stage) for stage, tint in tints.items()]
    canvas.explain([f"Convergence of {results[0].method}"], keys)
    return canvas.drawn()
