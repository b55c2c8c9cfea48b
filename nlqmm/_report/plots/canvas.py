"""Panels, colours and literal labels, shared by every plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from nlqmm._errors import SpecificationError
from nlqmm._report import escape
from nlqmm._report.table import wrap
from nlqmm._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Text properties under which a label is never read as mathematics or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
GREY = "0.4"
# Okabe and Ito's palette for colour-blind readers, without its faint yellow.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def require_matplotlib() -> ModuleType:
    """Import matplotlib, or say how to get it. Call this before any slow work."""
    try:
        import matplotlib
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install nlqmm's `plot` extra: pip install 'nlqmm[plot]'"
        ) from error
    return matplotlib


def colours(count: int) -> list[Any]:
    """Return colours that colour-blind readers can tell apart."""
    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return list(require_matplotlib().colormaps["viridis"](np.linspace(0, 0.9, count)))


class Canvas:
    """The panels of one plot: the caller's Axes, or those of a new figure.

    Parameters
    ----------
    ax : Axes, array of Axes or None
    count : int
        Panels needed.
    each : str
        What a panel stands for, to explain an error.
    size : (float, float)
        A new panel's width and height in inches, when there are several.
    columns : int, optional
    share : bool
        Whether new panels have the same scales.
    """

    def __init__(
        self,
        ax: Any,
        count: int,
        each: str,
        size: tuple[float, float] = (3.4, 2.8),
        columns: int | None = None,
        share: bool = False,
    ) -> None:
        self._own, self._share = ax is None, share
        self._columns = min(count, columns or _columns(count))
        self.axes: list[Axes] = self._create(count, size) if ax is None else _given(ax, count, each)

    def label(self, x: str, y: str) -> None:
        """Label the axes: all of the caller's, or the outer ones of a new figure."""
        for i, ax in enumerate(self.axes):
            if not self._own or i + self._columns >= len(self.axes):
                ax.set_xlabel(lines(x, self._room()), **LITERAL)
                ax.tick_params(labelbottom=True)
            if not self._own or i % self._columns == 0:
                ax.set_ylabel(lines(y, self._room()), **LITERAL)

    def title(self, ax: Axes, text: str) -> None:
        """Give one panel a title."""
        ax.set_title(lines(text, self._room()), fontsize="medium", **LITERAL)

    def explain(self, caption: Sequence[str], keys: Sequence[tuple[Any, str]] = ()) -> None:
        """Add the lines of a caption, and a legend of (handle, label) pairs."""
        first = self.axes[0]
        figure: Any = first.figure
        whole = self._own and len(self.axes) > 1
        if whole:
            room = int(11 * figure.get_figwidth())
            text = "\n".join(lines(line, room) for line in caption)
            figure.suptitle(text, fontsize="medium", **LITERAL)
        else:
            parts = [*(lines(line, self._room()) for line in caption), first.get_title()]
            first.set_title("\n".join(filter(None, parts)), fontsize="medium", **LITERAL)
        if not keys:
            return
        # The labels go in afterwards, as older matplotlib hides those that start with "_".
        entries: Any = [handle for handle, _ in keys], ["key"] * len(keys)
        if whole:
            longest = max(len(label) for _, label in keys)
            across = max(1, min(len(keys), room // (longest + 6)))
            legend = figure.legend(
                *entries, loc="outside lower center", ncols=across, frameon=False
            )
        else:
            legend = first.legend(*entries, fontsize="small", framealpha=0.7, edgecolor="none")
        for text, (_, label) in zip(legend.get_texts(), keys, strict=True):
            text.set(text=escape.plain(label), **LITERAL)

    def drawn(self) -> Any:
        """Return the Axes, or a flat array of them if there are several."""
        return self.axes[0] if len(self.axes) == 1 else np.array(self.axes, dtype=object)

    def _create(self, count: int, size: tuple[float, float]) -> list[Axes]:
        import matplotlib.pyplot as plt

        rows = math.ceil(count / self._columns)
        inches = (max(6.4, size[0] * self._columns + 0.5), size[1] * rows + 0.9)
        _, grid = plt.subplots(
            rows,
            self._columns,
            figsize=inches if count > 1 else (6.4, max(4.6, inches[1])),
            sharex=self._share,
            sharey=self._share,
            squeeze=False,
            layout="constrained",
        )
        for spare in grid.flat[count:]:
            spare.remove()
        for ax in grid.flat[:count]:
            ax.spines[["top", "right"]].set_visible(False)
        return list(grid.flat[:count])

    def _room(self) -> int:
        """Return about how many characters fit across a panel."""
        figure: Any = self.axes[0].figure
        inches = self.axes[0].get_position().width * figure.bbox.width / figure.dpi
        return max(22, int(14 * inches))


def lines(text: str, width: int) -> str:
    """Wrap a label, so that it does not run off the figure."""
    return "\n".join(wrap(text, width))


def points(ax: Axes, x: Array, y: Array, colour: Any = GREY) -> Any:
    """Draw observations, smaller and fainter when there are many."""
    many = len(x) > 2000
    size, opacity = (6, 0.3) if many else (14, 0.6)
    return ax.scatter(x, y, s=size, color=colour, alpha=opacity, linewidths=0, rasterized=many)


def key(**style: Any) -> Any:
    """Return a legend handle for lines drawn in a style."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def _columns(count: int) -> int:
    """Choose a nearly square grid, and a full one if another column gives that."""
    least = math.ceil(math.sqrt(count))
    return least + 1 if count % least and not count % (least + 1) else least


def _given(ax: Any, count: int, each: str) -> list[Axes]:
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in axes):
        raise SpecificationError(
            f"ax must be a matplotlib Axes or an array of them, not {type(ax).__name__}."
        )
    if len(axes) < count:
        raise SpecificationError(
            f"This plot has {count} panels, one for each {each}, but ax holds {len(axes)}. "
            f"Pass {count} Axes, or leave ax out."
        )
    return axes[:count]
