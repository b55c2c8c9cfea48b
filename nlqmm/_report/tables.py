"""A data frame that carries its notes, and goes into a paper."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any

import pandas as pd

from nlqmm._report.exports import Exports, Style
from nlqmm._report.formats.document import Document
from nlqmm._report.formats.table import html_page, wrap
from nlqmm._report.frames import frame_document

_MOST_COLUMNS = 24


def _or_pandas(export: Callable[..., Any]) -> Any:
    """Leave a call to pandas' method of the same name if it has arguments that only that takes."""
    own = set(inspect.signature(export).parameters)

    @wraps(export)
    def either(self: Table, *args: Any, **options: Any) -> Any:
        to_file = len(args) < 2 and all(isinstance(each, str | os.PathLike) for each in args)
        if to_file and options.keys() <= own and not isinstance(options.get("caption"), tuple):
            return export(self, *args, **options)
        return getattr(pd.DataFrame, export.__name__)(self, *args, **options)

    return either


class Table(Exports, pd.DataFrame):
    """A pandas DataFrame that prints its notes, and can be written out for a paper.

    Tests, intervals and `Result.parameters` come as tables. Whatever pandas makes from one is a
    plain frame, and ``nlqmm.Table(frame)`` makes any frame a table again. Given an argument that
    only pandas' own `to_latex`, `to_html` or `to_markdown` takes, those methods are pandas'.

    Parameters
    ----------
    data : DataFrame
    notes : list of str, optional
        Sentences to go beneath it.
    labels : list, optional
        The columns that name the rows, besides the index. Their numbers are not rounded.
    alpha : float, optional
        If the columns lower and upper are a confidence interval, one minus its level.
    """

    _metadata = ["_notes", "_labels", "_alpha"]  # noqa: RUF012

    def __init__(
        self,
        data: Any = None,
        *,
        notes: Sequence[str] = (),
        labels: Sequence[Hashable] = (),
        alpha: float | None = None,
    ) -> None:
        super().__init__(data)
        self._notes = (notes,) if isinstance(notes, str) else tuple(notes)
        self._labels, self._alpha = tuple(labels), alpha

    @property
    def notes(self) -> tuple[str, ...]:
        """The sentences beneath the table."""
        return self._notes

    to_latex = _or_pandas(Exports.to_latex)
    to_html = _or_pandas(Exports.to_html)
    to_markdown = _or_pandas(Exports.to_markdown)

    def __repr__(self) -> str:
        notes = ["\n  ".join(wrap(note, 86)) for note in self._notes]
        frame = self._shown()
        if not self._labels:
            return "\n".join([repr(frame), *notes])
        # pandas would hide the middle columns, which here hold the estimates.
        with pd.option_context("display.max_columns", _MOST_COLUMNS, "display.width", 110):
            return "\n".join([repr(frame), *notes])

    def _repr_html_(self) -> str | None:
        shown = self._shown()._repr_html_()
        return shown and html_page([shown], self._notes)

    def _shown(self) -> pd.DataFrame:
        """Return the plain frame. A mean model's estimates have no level, which is no failure."""
        frame = pd.DataFrame(self)
        if self._labels and "tau" in frame.columns and frame["tau"].isna().all(axis=None):
            return frame.drop(columns="tau")
        return frame

    def _document(self, style: Style) -> Document:
        return frame_document(self, self._labels, self._notes, self._alpha, style)
