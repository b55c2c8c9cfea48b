"""What a result says about new measurements."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from nlqmm._api.base import Results
from nlqmm._checks import check_alpha, check_choice
from nlqmm._core.options import check_tau
from nlqmm._inference.intervals.sampling import INTERVALS
from nlqmm._inference.prediction.targets import INNERMOST
from nlqmm._inference.results.forecast import Forecaster


class Forecasts(Results):
    """Forecasts, centiles and simulation.

    They need a model of the whole distribution. A fit with ``method="calibrated"`` has learnt one,
    and `nlqmm.nlme` and `nlqmm.nls` assume normal errors.

    With several responses, a new row that has a key is of that response. Rows that have none are
    answered for every response, and the index then starts with the key. ``given=`` rows of one
    response also inform the others.
    """

    def _forecast_taus(self, tau: float | Iterable[float] | None) -> tuple[list[float], bool]:
        """Return the quantile levels to forecast, and whether they were given as a list."""
        if tau is None:
            return [view.fit.settings.level for view in self._views], self._several
        taus, several = check_tau(tau)
        return list(taus), several

    def forecast(
        self,
        newdata: Any = None,
        level: int = INNERMOST,
        *,
        given: Any = None,
        back_transform: bool = False,
        adjust: bool = True,
        tau: float | Iterable[float] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Return the τ-quantile of a new measurement.

        `predict` gives the curve of a cluster whose effects are known. A forecast also allows for
        not knowing them, so it is the one that a share τ of new measurements falls below. With
        few clusters it is also widened for the error of the estimates. Forecasts are
        deterministic, and those of different levels never cross.

        With ``correlation=``, it also uses how far the cluster's neighbouring rows lie off its
        curve. A new row may come after them, before them or in between. At a measured time it is
        a repeat, which differs from that measurement only by the nugget.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            By default, the rows of ``given``, or else those of the fit.
        level : {1, 0}, default 1
            1 is for a known cluster, and needs the group column. 0 is for a cluster of which
            nothing is known, which gives the centiles of the whole population. With nested groups
            the default is 2, and 1 is for a new cluster in a known outer group.
        given : DataFrame or dict of arrays, optional
            Earlier measurements of new clusters, as in `Result.predict`.
        back_transform : bool, default False
            If the formula's left side is a monotone function such as ``log(conc)``, give the
            τ-quantile of ``conc`` itself.
        adjust : bool, default True
            At level 0, correct the model's centiles to the fitted data, so that they hold along
            the whole curve even if the effects are not normal or the curve is only roughly right.
            They then describe the rows that were measured, and so not clusters that dropped out.
            False gives the model's own. The correction fades beyond the fitted covariates, and for
            doses that the study did not use. To compare regimens on equal terms, pass False.
        tau : float or list of float, optional
            The quantile levels. By default they are the fit's own, or 0.5 for a mean model. Any
            others cost no refit.

        Returns
        -------
        Series or DataFrame
            On the index of ``newdata``, with a column for each of several levels. It is NaN where
            a predictor is missing.

        Warns
        -----
        EstimateWarning
            If a measurement of the cluster lies so far from its curve that the forecast does not
            follow it. If most of its measurements do, and they agree with each other, a calibrated
            fit takes the cluster for an unusual one, follows them, and says so.

        Examples
        --------
        >>> res.forecast(ages, level=0)  # doctest: +SKIP
        >>> res.forecast(next_visit, given=first_visits)  # doctest: +SKIP
        >>> mean_fit.forecast(next_visit, tau=[0.05, 0.95])  # doctest: +SKIP
        """
        taus, several = self._forecast_taus(tau)
        forecaster = Forecaster(self._analysis, "forecast", back_transform, adjust)
        table = forecaster.forecast(newdata, level, given, taus)
        if several:
            return table.set_axis(pd.Index(taus, name="tau"), axis=1)
        return table[0].rename("forecast")

    def get_forecast(
        self,
        newdata: Any = None,
        level: int = INNERMOST,
        *,
        given: Any = None,
        back_transform: bool = False,
        alpha: float = 0.05,
        kind: str | None = None,
        adjust: bool = True,
        tau: float | Iterable[float] | None = None,
    ) -> pd.DataFrame:
        """Return `forecast` with pointwise confidence bands.

        The forecast is repeated at each bootstrap draw, so the bands carry the uncertainty of the
        coefficients, the variances, the scatter, the shape of the errors and the correction.
        A corrected centile's standard error is itself rough, so its t interval has fewer degrees of
        freedom than a coefficient's. It runs the bootstrap if there is none, for a mean model too.

        The bands of an extreme centile are too narrow if the population has a long tail there,
        since no resample goes beyond the few clusters that were seen. With 150 clusters whose
        effects were not normal, 95% bands of the 97th centile covered it 81 to 88% of the time.

        Parameters
        ----------
        newdata, level, given, back_transform, adjust, tau
            As in `forecast`.
        alpha, kind
            As in `Result.conf_int`.

        Returns
        -------
        DataFrame
            With columns predicted, se, lower and upper. Several levels form its first index.
        """
        first, (taus, several) = self._views[0], self._forecast_taus(tau)
        forecaster = Forecaster(self._analysis, "get_forecast", back_transform, adjust)
        alpha = check_alpha(alpha)
        kind = first.interval if kind is None else check_choice("kind", kind, INTERVALS)
        tables = forecaster.bands(newdata, level, given, taus, first.position, alpha, kind)
        return pd.concat(tables, keys=pd.Index(taus, name="tau")) if several else tables[0]

    def centile(
        self,
        data: Any = None,
        level: int = 0,
        *,
        given: Any = None,
        back_transform: bool = False,
        adjust: bool = True,
    ) -> pd.Series:
        """Return the centile at which each measurement lies, as on a growth chart.

        It runs from 0 to 1, as τ does: a measurement on the 0.9 `forecast` gets 0.9. A
        rounded measurement is taken at its recorded value.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            Rows with the response. By default, those of the fit.
        level : {0, 1}, default 0
            0 compares a measurement with the whole population. 1 compares it with what its own
            cluster's other measurements foretell, and is meant for rows that were not in the fit.
        given
            As in `forecast`, with ``level=1``.
        back_transform : bool, default False
            Give the centile of the measured column. That differs only if the formula's left side
            falls as the column rises, as ``1/y`` does.
        adjust : bool, default True
            As in `forecast`.

        Returns
        -------
        Series
            NaN where the measurement is missing or censored, or a predictor is missing.
        """
        forecaster = Forecaster(self._analysis, "centile", back_transform, adjust)
        return forecaster.centile(data, level, given)

    def simulate(
        self,
        newdata: Any = None,
        n: int = 1,
        seed: int = 0,
        *,
        back_transform: bool = False,
        noise: bool = True,
        given: Any = None,
    ) -> pd.DataFrame:
        """Draw new responses, or true curves, from the model at its estimates.

        Each data set has new clusters, unless their measurements are ``given``. Rows with the same
        label in the group column share their random effects. With ``correlation=``, their errors
        are correlated too. Without that column each row is a cluster.

        The values are not censored, nor corrected to the data as `forecast` is. If a calibrated fit
        has found the data to be coarsely rounded, so are they. Effects at which the curve is
        undefined are drawn again.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            By default, the rows of ``given``, or else those of the fit.
        n : int, default 1
            The number of simulated data sets.
        seed : int, default 0
        back_transform : bool, default False
            As in `forecast`.
        noise : bool, default True
            False leaves out the measurement errors, and gives each cluster's true curve: the one
            that half of its measurements would lie below. Use it for exposure, such as a peak
            concentration, which the errors would inflate. The same seed draws the same clusters
            either way.
        given : DataFrame or dict of arrays, optional
            Measurements of the clusters in ``newdata``, as in `forecast`. Their effects are then
            drawn from what those rows say of them. A fitted cluster that ``given`` leaves out is
            drawn given its rows in the fit.

        Returns
        -------
        DataFrame
            On the index of ``newdata``, with a column for each data set.

        Examples
        --------
        >>> peaks = res.simulate(regimen, 1000, noise=False, given=levels).max()  # doctest: +SKIP
        """
        forecaster = Forecaster(self._analysis, "simulate", back_transform)
        return forecaster.simulate(newdata, n, seed, noise=noise, given=given)
