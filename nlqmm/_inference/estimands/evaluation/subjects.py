"""Real or typical subjects, and their curves under many sets of coefficients."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._core.problem import Rows
from nlqmm._data.columns import numbers
from nlqmm._design.model import BuiltModel
from nlqmm._design.response import BackTransform
from nlqmm._errors import DataWarning
from nlqmm._inference.bootstrap.progress import advance
from nlqmm._inference.estimands.evaluation.regimens import Regimens
from nlqmm._typing import Array, Indices

_CACHED_VALUES = 250_000  # of F, which stay in the processor's cache from one β to the next


class Points(NamedTuple):
    """n rows at which to evaluate the curve: coded, as a frame, and with their effects (n, q)."""

    rows: Rows
    frame: pd.DataFrame
    effects: Array | None

    def curve(self, beta: Array, at: slice) -> Array:
        """Return the curve at some of the rows."""
        return self.rows.at(at).predict(beta, None if self.effects is None else self.effects[at])

    def curves(self, betas: Array, subjects: int = 0) -> Array:
        """Return the curve (K, n) under each of K sets of coefficients.

        In a progress bar, each set counts as the curves of so many ``subjects``.
        """
        n, step = len(self.frame), max(_CACHED_VALUES // self.rows.p, 1)
        values = np.empty((len(betas), n))
        for first in range(0, n, step):
            at = slice(first, min(first + step, n))
            rows, effects = self.rows.at(at), None if self.effects is None else self.effects[at]
            for k, beta in enumerate(betas):
                values[k, at] = rows.predict(beta, effects)
                advance("curve", subjects * at.stop // n - subjects * at.start // n)
        return values


@dataclass(frozen=True, eq=False)
class Subjects:
    """C subjects whose curves can be evaluated anywhere: the cells of a grid, or clusters.

    Attributes
    ----------
    frame : DataFrame
        A row of covariates for each.
    effects : (C, q) array or None
        Their random effects. Typical subjects have none.
    regimens : Regimens or None
        Their doses, if the model was fitted to an event table.
    back : BackTransform or None
        The way to the measured column, if features are wanted in its units.
    """

    model: BuiltModel
    frame: pd.DataFrame
    effects: Array | None = None
    regimens: Regimens | None = None
    back: BackTransform | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, subjects: Indices) -> Subjects:
        """Return some of them, who may repeat."""
        return replace(
            self,
            frame=self.frame.take(subjects),
            effects=None if self.effects is None else self.effects[subjects],
            regimens=self.regimens and self.regimens.take(subjects),
        )

    def of_response(self, view: BuiltModel, column: str, key: object) -> Subjects:
        """Return them as rows of one of several responses, whose ``key`` is in a column."""
        keys = np.full(len(self), key, dtype=object)
        regimens = self.regimens and self.regimens.setting(column, keys)
        return replace(
            self, model=view, frame=self.frame.assign(**{column: keys}), regimens=regimens
        )

    def as_they_are(self) -> Points:
        """Return a point for each subject, at its own covariates."""
        everyone = np.arange(len(self))
        if self.model.doses is None:
            return self._coded(self.frame, everyone)
        time = self.model.doses.time
        return self.moved(everyone, time, numbers(self.frame[time]))

    def moved(self, subject: Indices, name: str, x: Array) -> Points:
        """Return the points at which each ``subject`` (n,) has the value x (n,) in one column."""
        doses = self.model.doses
        if self.regimens is not None and doses is not None and name != doses.time:
            # Another dose or covariate changes the whole course, so each point is a subject.
            each = self.take(subject)
            regimens = self.regimens.take(subject).setting(name, x)
            return replace(
                each, frame=each.frame.assign(**{name: x}), regimens=regimens
            ).as_they_are()
        frame = self.frame.take(subject).assign(**{name: x})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # a search is meant to stray from the data
            return self._coded(frame, subject)

    def _coded(self, frame: pd.DataFrame, subject: Indices) -> Points:
        """Code rows as those of any prediction are coded."""
        model = self.model
        effects = None if self.effects is None else self.effects[subject]
        if self.regimens is None or model.doses is None:
            return Points(model.encode(frame, effects=effects is not None).rows, frame, effects)
        dosed, places = self.regimens.dosed(subject, numbers(frame[model.doses.time]))
        new = model.encode(dosed, effects=effects is not None)
        return Points(new.rows.at(np.cumsum(new.complete)[places] - 1), frame, effects)


@dataclass(frozen=True, eq=False)
class Profiles:
    """The curves of C subjects along the column ``name``, under K sets of coefficients ``betas``.

    The first set is the estimate.
    """

    subjects: Subjects
    name: str
    betas: Array

    def fitted(self, subject: Indices, x: Array) -> Array:
        """Return the estimated curves (n,) of some subjects (n,) at x (n,)."""
        points = self.subjects.moved(subject, self.name, x)
        return self._measured(points.curves(self.betas[:1])[0], points)

    def at(self, subject: Indices, x: Array) -> Array:
        """Return the curves (K, n) of some subjects (n,) at x (n,)."""
        points = self.subjects.moved(subject, self.name, x)
        return self._measured(points.curves(self.betas, len(self.subjects)).T, points).T

    def each_at(self, x: Array) -> Array:
        """Return every curve at m places of its own, (K, C, m). It is NaN where x is."""
        known = np.isfinite(x)
        values = np.full(x.shape, np.nan)
        if known.any():
            points = self.subjects.moved(np.nonzero(known)[1], self.name, x[known])
            counts = known.sum(axis=(1, 2))
            parts = [
                points.curve(beta, slice(end - count, end))
                for beta, count, end in zip(self.betas, counts, np.cumsum(counts), strict=True)
                if count
            ]
            values[known] = self._measured(np.concatenate(parts), points)
        advance("curve", len(self.betas) * len(self.subjects))
        return values

    def breaks(self) -> tuple[Indices, Array]:
        """Return the subjects and the places at which their curves are known to have a corner."""
        regimens, doses = self.subjects.regimens, self.subjects.model.doses
        if regimens is None or doses is None or self.name != doses.time:
            return np.zeros(0, np.intp), np.zeros(0)
        return regimens.breaks()

    def _measured(self, values: Array, points: Points) -> Array:
        back = self.subjects.back
        return values if back is None else back(values, points.frame)
