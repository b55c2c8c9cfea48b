"""What single results and lists of levels share."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from nlqmm._api.model import Model
from nlqmm._inference.prediction.predict import predict
from nlqmm._inference.prediction.targets import PredictionRows
from nlqmm._inference.results.analysis import Analysis
from nlqmm._inference.results.estimates import ByGroup
from nlqmm._inference.results.view import FitView
from nlqmm._report.compare import fits_document
from nlqmm._report.exports import Exports, Style
from nlqmm._report.formats.document import Document
from nlqmm._report.summary import describe, describe_html
from nlqmm._storage.files import write

# A frame, or with nested groups a dict of them. Any spares the usual caller a check of the type.
Tables: TypeAlias = pd.DataFrame | Any


# What a result holds for one level, and for several: a Series or a frame, and a float or a Series.
Column = TypeVar("Column", pd.Series, pd.DataFrame)
Number = TypeVar("Number", float, pd.Series)


class Results(Exports):
    """The fits at some positions of an analysis.

    Each public member is written once, for any number of levels. It finds its answer at each of
    the ``_views``, and joins those answers in one of the ways below, which leave a single level's
    as it is.
    """

    _several: bool

    def __init__(self, analysis: Analysis, positions: Iterable[int], model: Model | None) -> None:
        self._analysis = analysis
        self._views = tuple(FitView(analysis, at) for at in positions)
        self._model = model or Model(analysis.model)

    def __repr__(self) -> str:
        return describe(self._views)

    def _repr_html_(self) -> str:
        return describe_html(self._views)

    def _document(self, style: Style) -> Document:
        return fits_document([(None, self._views)], style)

    def _levels(self) -> pd.Index:
        return pd.Index([view.tau for view in self._views], name="tau")

    def _by_level(self, name: str, numbers: Sequence[float]) -> Any:
        """Join numbers into a Series."""
        return pd.Series(numbers, self._levels(), name=name) if self._several else numbers[0]

    def _side_by_side(self, columns: Sequence[pd.Series]) -> Any:
        """Join Series into a frame with a column for each level."""
        if not self._several:
            return columns[0]
        return pd.DataFrame(np.column_stack(columns), columns[0].index, self._levels())

    def _stacked(self, tables: Sequence[Tables]) -> Tables:
        """Join frames, or those of each nested group, with the level as their first index."""
        if not self._several:
            return tables[0]
        if isinstance(tables[0], ByGroup):
            return ByGroup({k: self._stacked([each[k] for each in tables]) for k in tables[0]})
        return pd.concat(tables, keys=self._levels())

    def _predicted(self, target: PredictionRows) -> Any:
        """Return the curve of each level at some rows."""
        curves = predict(target, [view.fit for view in self._views]).T
        return self._side_by_side([pd.Series(y, target.index, name="predicted") for y in curves])

    @property
    def model(self) -> Model:
        """The model: its data, the parsed curve and its derivatives, and the F and G matrices."""
        return self._model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, at all its levels, and its bootstrap to a JSON file.

        `nlqmm.load` reads the file. It holds the data of the columns that the model uses.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is whole.
        """
        write(self._analysis, [view.position for view in self._views], self._several, path)


def views_of(results: Results) -> tuple[FitView, ...]:
    """Return the view of each level."""
    return results._views  # noqa: SLF001
