"""The result of one fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from nlqmm._checks import check_alpha
from nlqmm._errors import EstimateWarning, warn
from nlqmm._report.methods import Reports
from nlqmm._report.summary import describe
from nlqmm._results.inference import Inference
from nlqmm._results.notes import fit_notes, model_based_notes
from nlqmm._results.prediction import bands, locate
from nlqmm._results.resampling import Resampling


class Result(Inference, Resampling, Reports):
    """A fitted model, as `fit`, `lqmm`, `nlrq`, `nlme`, `nls` and `load` return it.

    The estimates are in `params`, `cov_re`, `scale` and `random_effects`, and their caveats in
    `notes`. Every Series and frame that a result returns is a copy.

    A quantile model's standard errors come from a cluster bootstrap, which runs with its default
    options when `bse`, `summary` or the like first needs it. Call `bootstrap` to choose others.
    ``nls`` and ``nlme`` report model-based standard errors until `bootstrap` is called.
    """

    def _members(self) -> Sequence[Result]:
        return (self,)

    @property
    def notes(self) -> tuple[str, ...]:
        """Every caveat of the fit, and of its bootstrap once that has run, as sentences."""
        notes = list(fit_notes(self.model, self._fit))
        if self._analysis.model_based:
            notes += model_based_notes(self.model, self._spread())
        elif self._analysis.options is not None:
            notes += self._analysis.bootstrap_notes(self._position)
        return tuple(note.text for note in notes)

    def predict(self, newdata: Any = None, level: int = 1, *, unseen: str = "raise") -> pd.Series:
        """Return the fitted curve, on the scale of the formula's left side.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            By default, the rows of the fit.
        level : {1, 0}, default 1
            1 uses each cluster's random effects, and so needs the group column. 0 sets them to
            zero. The two are the same for a model with no random effects.
        unseen : {"raise", "zero"}, default "raise"
            What level 1 does with a row whose cluster is not given, or was not in the fit:
            refuse it, or set its random effects to zero.

        Returns
        -------
        Series
            On the index of ``newdata``, with NaN where a predictor is missing.
        """
        target = locate(self.model, newdata, level, unseen)
        return pd.Series(target.predict(self._fit.estimate), target.index, name="predicted")

    def get_prediction(
        self,
        newdata: Any = None,
        level: int = 0,
        *,
        alpha: float = 0.05,
        kind: str | None = None,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Return the fitted curve with pointwise confidence bands.

        The bands are for the curve, not for new observations. They come from the curve at each
        bootstrap draw, or with model-based errors from the delta method.

        Parameters
        ----------
        newdata, unseen
            As in `predict`.
        level : {0, 1}, default 0
            As in `predict`. Level 1 holds each cluster's random effects at their estimates, and
            warns that its bands show only the uncertainty of the fixed effects.
        alpha, kind
            As in `conf_int`.

        Returns
        -------
        DataFrame
            With columns predicted, se, lower and upper.
        """
        alpha, kind = check_alpha(alpha), self._kind(kind)
        target = locate(self.model, newdata, level, unseen)
        table, notes = bands(target, self._fit.estimate, self._spread(), alpha, kind)
        self._give(notes)
        if target.clusters is not None:
            warn(
                "At level 1 the bands hold the random effects at their estimates, and show only "
                "the uncertainty of the fixed effects. They are not confidence bands for a "
                "cluster's own curve.",
                EstimateWarning,
            )
        return table

    def update(self, **changes: Any) -> Any:
        """Fit the model again with some arguments changed.

        The other arguments, ``start`` among them, are those of the first call. Pass
        ``start=result`` to begin from this fit. The bootstrap is not carried over.

        Parameters
        ----------
        **changes
            Arguments of the function that made this result, such as ``tau``, ``fixed`` or
            ``data``.

        Returns
        -------
        Result or QuantileResults
        """
        from nlqmm._results.fitting import update_call

        return update_call(self._members(), False, changes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its bootstrap to a JSON file, which `nlqmm.load` reads.

        The file holds the data of the columns that the model uses.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is whole.
        """
        from nlqmm._results.saving import save

        save(self._analysis, [self._position], False, path)

    def __repr__(self) -> str:
        return describe(self)
