"""The members that only the result at one level has."""

from typing import Any

import pandas as pd

from nlqmm._api.base import Results
from nlqmm._inference.bootstrap.record import Bootstrap
from nlqmm._inference.prediction.targets import INNERMOST, prediction_rows
from nlqmm._inference.results.view import FitView
from nlqmm._report.responses import responses_of


class OneLevel(Results):
    """The record of one fit, and its curve."""

    _view: FitView

    @property
    def tau(self) -> float | None:
        """The quantile level, or None for a model of the mean."""
        return self._view.tau

    @property
    def power(self) -> float | None:
        """With ``variance="power"``, the δ in a residual SD of ``scale * abs(fitted) ** δ``."""
        return self._view.power

    @property
    def variance_params(self) -> pd.Series:
        """The parameters of the variance function, by name. It is empty for a constant variance."""
        found = {
            response.named(name.removeprefix("variance.")): value
            for response in responses_of(self._view)
            for name, value in response.estimate.extra.items()
            if name == "power" or name.startswith("variance.")
        }
        return pd.Series(found, dtype=float)

    @property
    def message(self) -> str:
        """Why the estimator stopped."""
        return self._view.message

    @property
    def history(self) -> pd.DataFrame:
        """The convergence record: each step's stage, log-likelihood, σ, smoothing ω and nodes."""
        return self._view.history

    @property
    def nodes(self) -> int | None:
        """For "quadrature" and "calibrated", the most integration nodes that any cluster needed."""
        return self._view.nodes

    @property
    def integration_error(self) -> float | None:
        """For "quadrature" and "calibrated", the estimated error of `llf`."""
        return self._view.integration_error

    @property
    def boot(self) -> Bootstrap | None:
        """The bootstrap behind the standard errors, or None. Reading it never runs one."""
        return self._view.boot

    @property
    def df_inference(self) -> float | Any:
        """Degrees of freedom of the t distribution in tests and intervals.

        For the bootstrap it is M - 1 for M clusters, M - H with H strata, or N - p when there is no
        group. The model-based errors of ``nls`` have N - p, and those of ``nlme``
        N - M - p + 1.

        With several responses it is a Series, with an entry for each coefficient. A coefficient has
        those of the response that it rests on, or a number between if it rests on several.
        """
        return self._view.df_inference

    @property
    def interval(self) -> str:
        """The default kind of interval: "t", "percentile" or "basic"."""
        return self._view.interval

    def predict(
        self,
        newdata: Any = None,
        level: int = INNERMOST,
        *,
        unseen: str = "raise",
        given: Any = None,
    ) -> pd.Series:
        """Return the fitted curve, on the scale of the formula's left side.

        This is the curve of a cluster whose effects are taken as known. For the range in which new
        measurements will fall, use `forecast`.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            By default, the rows of ``given``, or else those of the fit.
        level : {1, 0}, default 1
            1 uses each cluster's random effects, and so needs the group column. 0 sets them to
            zero. The two are the same for a model with no random effects. With nested groups, 1
            uses the outer group's effects alone, and 2, the default, both levels'.
        unseen : {"raise", "zero"}, default "raise"
            What level 1 does with a row whose cluster is not given, or was not in the fit:
            refuse it, or set its random effects to zero.
        given : DataFrame or dict of arrays, optional
            Measurements of new clusters, with the response and the predictors. Their effects are
            learnt from these rows, with no refit. The group column says which rows belong together,
            and may be left out for a single cluster. Rows given for a cluster of the fit replace
            its fitted ones. ``method="laplace"`` cannot do this.

        Returns
        -------
        Series
            On the index of ``newdata``, with NaN where a predictor is missing.
        """
        return self._predicted(prediction_rows(self._analysis.model, newdata, level, unseen, given))
