"""The rows as a plot shows them: in which units, and which of them are censored."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from nlqmm._checks import check_flag
from nlqmm._data.columns import numbers
from nlqmm._design.model import BuiltModel
from nlqmm._design.response import BackTransform
from nlqmm._inference.results.view import FitView
from nlqmm._report import wording
from nlqmm._report.formats.digits import short
from nlqmm._report.plots.drawing.overlay import Key
from nlqmm._report.plots.drawing.style import GREY, Axes, key
from nlqmm._typing import Array, Indices

# A triangle points to where the true value lies.
CENSORED = {1: ("v", "censored: at or below"), -1: ("^", "censored: at or above")}
_LIMIT: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}
_MOST_LIMITS = 4


class Observations:
    """The response, on the scale of the formula's left side or of the measured column.

    Attributes
    ----------
    back : BackTransform
        From the left side to the plot's units.
    name : str
    values, sides : (N,) arrays
        In the user's order. The sides are as in `Problem`, but in the plot's units.
    transformed : bool
        Whether the plot's units are those of an expression.
    """

    def __init__(self, model: BuiltModel, back_transform: bool = False) -> None:
        self._model, self.back = model, BackTransform(model.response)
        self.transformed = model.spec.response.curve is not None
        if check_flag("back_transform", back_transform) and self.transformed:
            self.back, self.transformed = model.back_transform, False
        self.name, self.values = self.back.name, model.endog.to_numpy()
        self.sides = model.to_user(model.problem.sides) * (1 if self.back.rising else -1)
        if self.back.curve is not None:
            at, measured = np.flatnonzero(self.sides), numbers(model.data[self.name]).copy()
            measured[at] = self.back(self.values[at], model.data.iloc[at])
            self.values = measured

    @property
    def columns(self) -> tuple[str, ...]:
        """The other columns that the way back reads, such as the dose in ``conc / Dose``."""
        return () if self.back.curve is None else tuple(self.back.curve.covariates)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """Each row's lower and upper limit of measurement (N,), infinite where it has none."""
        model, ends = self._model, []
        for end in map(model.to_user, model.problem.limits):
            known = np.isfinite(end)
            end[known] = self.back(end[known], model.data[known])
            ends.append(np.where(known, end, np.nan))
        low, high = ends if self.back.rising else ends[::-1]
        low = np.where(self.sides > 0, self.values, np.fmax(low, -np.inf))
        return low, np.where(self.sides < 0, self.values, np.fmin(high, np.inf))

    def level(self, result: FitView) -> str:
        """Name the level that a fit's curve has in the plot's units."""
        if result.tau is None:
            return wording.level(result)
        return f"τ = {short(self.back.level(result.tau))}"

    def remarks(self, result: FitView) -> list[str]:
        """Say what the way back does to a fit's curve, where it may surprise."""
        left = self._model.response
        if self.back.curve is not None and result.tau is None:
            return [f"Turned back from the mean of {left}, so not the mean of {self.name}"]
        if not self.back.rising:
            return [f"Level τ of {self.name} is level 1 − τ of {left}"]
        return []

    def draw(self, ax: Axes, x: Array, rows: Indices, colour: Any = GREY, **style: Any) -> None:
        """Draw some rows, given the positions (N,) of all."""
        points(ax, x[rows], self.values[rows], self.sides[rows], colour, **style)

    def draw_limits(self, axes: Sequence[Axes], groups: Sequence[Indices]) -> list[Key]:
        """Draw a line at each limit that censors some of a panel's rows, if there are few."""
        found: list[Key] = []
        for (ax, rows), side in product(zip(axes, groups, strict=True), CENSORED):
            limits = np.unique(self.values[rows][self.sides[rows] == side])
            # The way back leaves rounding errors in limits that are equal.
            limits = limits[np.diff(limits, prepend=-np.inf) > 1e-9 * np.abs(limits)]
            for limit in limits if len(limits) <= _MOST_LIMITS else ():
                ax.axhline(limit, zorder=1, **_LIMIT)
                found = [(key(**_LIMIT), "limit of measurement")]
        return found


def points(
    ax: Axes, x: Array, y: Array, sides: Array, colour: Any, faint: Any = False, **style: Any
) -> None:
    """Draw observations, smaller when there are many. Censored ones are triangles.

    ``faint`` marks those that matter less.
    """
    many = len(x) > 2000
    size, opacity = (6, 0.3) if many else (14, 0.6)
    style["rasterized"], seen = many, sides == 0
    pale = (faint & seen)[seen]
    alpha: Any = np.where(pale, opacity / 3.5, opacity) if pale.any() else opacity
    ax.scatter(x[seen], y[seen], s=size, color=colour, alpha=alpha, linewidths=0, **style)
    for side, (marker, _) in CENSORED.items():
        if (at := sides == side).any():
            edges = ["0.75" if each else colour for each in (faint & at)[at]]
            style |= {"facecolors": "none", "edgecolors": edges, "linewidths": 0.9}
            ax.scatter(x[at], y[at], s=2.2 * size, marker=marker, **style)


def centile_taus(results: Sequence[FitView]) -> list[float]:
    """Return the τ of the centiles to draw: the fit's own, or the usual ones for a mean model."""
    return [res.tau for res in results if res.tau is not None] or [0.1, 0.5, 0.9]


def level_keys(results: Sequence[FitView], tints: Sequence[Any]) -> list[Key]:
    """Return the legend's entries for the points of each level."""
    pairs = zip(tints, (wording.level(res, "τ") for res in results), strict=True)
    return [(key(color=tint, marker="o", markersize=4), label) for tint, label in pairs]


def censored_keys(sides: Array) -> list[Key]:
    """Return the legend's entries for the kinds of censored row that occur."""
    return [
        (key(color=GREY, marker=marker, fillstyle="none", linestyle="none"), label)
        for side, (marker, label) in CENSORED.items()
        if (sides == side).any()
    ]
