"""Forecasts of new measurements, their centiles, and simulated ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._checks import check_flag, check_whole
from nlqmm._data.frames import as_frame
from nlqmm._design.response import BackTransform
from nlqmm._errors import BootstrapWarning, EstimateWarning, SpecificationError, warn
from nlqmm._inference.bootstrap.progress import advance, waiting
from nlqmm._inference.centiles.covariates import CovariateValues
from nlqmm._inference.centiles.distribution import Distribution
from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._inference.prediction.bounds import warn_beyond_bounds
from nlqmm._inference.prediction.full_model import FullModel, has_full_model
from nlqmm._inference.prediction.learning import Learnt, learn
from nlqmm._inference.prediction.simulate import rounded_as_data, simulate_known, simulate_new
from nlqmm._inference.prediction.strays import warn_of_strays
from nlqmm._inference.prediction.targets import INNERMOST, PredictionRows, depth_of, prediction_rows
from nlqmm._inference.results.analysis import Analysis
from nlqmm._typing import Array, Indices

_MOST_VALUES = 10**9  # that one call may simulate


class _Response(NamedTuple):
    """One response's ``rows`` of a frame, its distribution there, and the way to its units."""

    rows: Indices
    targets: PredictionRows
    distribution: Distribution
    back: BackTransform


def _quantile_df(units: Array, tau: float) -> Array:
    """Return the degrees of freedom of a corrected centile's standard error.

    It rests on the few units near the centile, so its relative error falls only as the fourth root
    of their number, as a sample quantile's does. Simulations put that error at 0.2 to 0.35.
    """
    return np.maximum(4 * (units * tau * (1 - tau)) ** 0.5, 5.0)


class Forecaster:
    """Forecasts from the full model of an analysis. ``action`` names the call, for its error.

    In its methods, ``level`` is the user's depth of prediction, and ``taus`` are quantile levels.
    Clusters are learnt from all the responses, and each response is then forecast apart.
    """

    def __init__(
        self, analysis: Analysis, action: str, back_transform: bool = False, adjust: bool = True
    ) -> None:
        self.analysis, self.model, self._fit = analysis, analysis.model, analysis.fits[0]
        if not has_full_model(self._fit):
            raise SpecificationError(
                f"{action} needs a model of the whole distribution, which this "
                f"{self._fit.settings.method} fit does not have. Fit with method='calibrated'."
            )
        self.full = FullModel.of(self.model.problem, self._fit.estimate)
        self._adjust = check_flag("adjust", adjust)
        back_transform = check_flag("back_transform", back_transform)
        self._backs = [
            each.model.back_transform if back_transform else BackTransform(each.model.response)
            for each in analysis.by_response
        ]

    def _learn(self, targets: PredictionRows) -> Learnt:
        learnt = learn(targets, self._fit)
        warn_of_strays(targets, self._fit, learnt, forecast=True)
        return learnt

    def _responses(self, newdata: Any, level: int, given: Any) -> tuple[pd.Index, list[_Response]]:
        """Return the index of the rows to forecast, and the distribution of each response there."""
        targets = prediction_rows(self.model, newdata, level, given=given, forecast=True)
        learnt, inflated, found = self._learn(targets), self.analysis.inflation(self.full), []
        for rows, own in targets.frames_by_response():
            distribution, problem = Distribution(own, inflated, learnt), own.model.problem
            of_clusters = (problem.q or problem.serial) and depth_of(self.model, level)
            if not of_clusters and self.analysis.conventions.corrected_centiles:
                analysis = self.analysis.by_response[own.response]
                distribution = distribution._replace(
                    covariates=CovariateValues.of(own.model, own),
                    adjustment=analysis.adjustment if self._adjust else None,
                )
            found.append(_Response(rows, own, distribution, self._backs[own.response]))
        return targets.index, found

    def forecast(
        self, newdata: Any, level: int, given: Any, taus: Sequence[float], *, warns: bool = True
    ) -> pd.DataFrame:
        """Return the quantiles of a new measurement, with a column for each τ.

        Unless it ``warns``, nothing is said of values that cannot be.
        """
        index, responses = self._responses(newdata, level, given)
        table = np.full((len(index), len(taus)), np.nan)
        with waiting("Forecasts", _n_targets(responses), "row"):
            for rows, targets, distribution, back in responses:
                found = distribution.quantiles(list(map(back.level, taus)))
                table[rows] = _for_user(targets, back, found, "forecasts" if warns else None)
        return pd.DataFrame(table, index)

    def bands(
        self,
        newdata: Any,
        level: int,
        given: Any,
        taus: Sequence[float],
        position: int,
        alpha: float,
        kind: str,
    ) -> list[pd.DataFrame]:
        """Return each τ's forecast, with errors from the draws of the fit at one ``position``."""
        index, responses = self._responses(newdata, level, given)
        tables = np.full((len(taus), len(index), 4), np.nan)
        for response in responses:
            own = list(map(response.back.level, taus))
            tables[:, response.rows] = self._bands(response, own, position, alpha, kind)
        return [pd.DataFrame(each, index, ["predicted", "se", "lower", "upper"]) for each in tables]

    def _bands(
        self, response: _Response, taus: Sequence[float], position: int, alpha: float, kind: str
    ) -> list[Array]:
        _, targets, fitted, back = response
        with waiting("Forecasts", len(targets.clusters), "row"):
            point = fitted.quantiles(taus)
        _for_user(targets, back, point, "forecasts")
        draws = self._draws(fitted, taus, point, position)
        of_beta = self.analysis.resampled(position)
        of_response = self.analysis.bootstrap_df()[targets.response]

        def slopes() -> Array:
            return targets.to_user(targets.rows.linearise(self.full.beta)[1])

        def sampling(values: Array) -> SamplingDistribution:
            # A forecast also rests on the variances, so no bound on β holds it in place.
            return replace(of_beta, on_bound=None).derived(values[:, 0], values[:, 1:].T, slopes)

        tables = []
        for k, tau in enumerate(taus):
            values = targets.to_user(np.column_stack([each[:, k] for each in (point, *draws)]))
            own = sampling(values)
            df = np.minimum(own.df, of_response)  # whose rows alone give the scatter
            own = own.on_df(np.minimum(df, _quantile_df(df, tau)) if fitted.adjustment else df)
            if undefined := np.count_nonzero(own.undefined()):
                text = f"Some refits give no forecast at {undefined} rows, and are left out there."
                warn(text, BootstrapWarning)
            ends = np.sort(back(np.transpose(own.interval(alpha, kind)), targets.frame))
            values = back(values, targets.frame)
            tables.append(np.column_stack([values[:, 0], sampling(values).se, ends]))
        return tables

    def _draws(
        self, fitted: Distribution, taus: Sequence[float], point: Array, position: int
    ) -> list[Array]:
        """Return the quantiles (n, taus) at each of the bootstrap's good refits."""
        number = fitted.targets.response
        adjustment_of = self.analysis.by_response[number].adjustment_for_bands

        def coarse(model: FullModel, replicate: int | None) -> Array:
            adjustment = fitted.adjustment and adjustment_of(model.of_response(number), replicate)
            inflated = self.analysis.inflation(model)
            own = fitted._replace(model=inflated, adjustment=adjustment, coarse=True)
            return own.quantiles(taus)

        refits = self.analysis.draws(position)
        draws = []
        with waiting("Bands", 1 + len(refits.good), "draw"):
            # On the same few nodes, the error of integration cancels from the differences.
            shift = point - coarse(self.full, None)
            advance("draw")
            for draw, replicate in zip(refits.good, refits.replicates.tolist(), strict=True):
                draws.append(shift + coarse(FullModel.of(self.model.problem, draw), replicate))
                advance("draw")
        return draws

    def centile(self, data: Any, level: int, given: Any) -> pd.Series:
        """Return the chance that a new measurement is at most each row's."""
        if data is None:
            data = self.model.data
        data = self.model.stacked(as_frame(data), measured=True)
        index, responses = self._responses(data, level, given)
        centiles = np.full(len(index), np.nan)
        with waiting("Centiles", _n_targets(responses), "row"):
            for rows, targets, distribution, back in responses:
                y, sides = targets.model.responses(targets.frame, need_limits=False)
                found = distribution.centiles(targets.from_user(np.where(sides == 0, y, np.nan)))
                centiles[rows] = targets.to_user(found if back.rising else 1 - found)
        return pd.Series(centiles, index, name="centile")

    def simulate(
        self, newdata: Any, n: int, seed: int, *, noise: bool = True, given: Any = None
    ) -> pd.DataFrame:
        """Return n sets of responses, for new clusters or for those that have ``given`` rows."""
        level = 0 if given is None else INNERMOST
        targets = prediction_rows(self.model, newdata, level, "zero", given, forecast=True)
        n = check_whole("n", n, 1, _MOST_VALUES // max(len(targets.frame), 100))
        seed, noise = check_whole("seed", seed, 0), check_flag("noise", noise)
        if given is None:
            with waiting("Simulating", n, "simulation"):
                found = simulate_new(targets, self.full, n, seed, noise=noise)
        else:
            learnt = self._learn(targets)
            with waiting("Simulating", int(targets.asked.sum()), "cluster"):
                found = simulate_known(targets, self.full, learnt, n, seed, noise=noise)
        values = targets.to_user(found)
        for rows, own in targets.frames_by_response():
            found = own.from_user(values[rows])
            # A mean model's errors have the rounding in them already.
            if noise and own.model.rounding is not None and self._fit.estimate.has_learnt_errors:
                found = rounded_as_data(own, found)
            values[rows] = _for_user(own, self._backs[own.response], found, "simulated values")
        return pd.DataFrame(values, targets.index, pd.RangeIndex(n, name="simulation"))


def _n_targets(responses: Sequence[_Response]) -> int:
    return sum(len(each.targets.clusters) for each in responses)


def _for_user(
    targets: PredictionRows, back: BackTransform, found: Array, what: str | None
) -> Array:
    """Put values (n, k) in the user's order and units, and warn of ``what`` cannot be."""
    values = back(targets.to_user(found), targets.frame)
    if what is None:
        return values
    if undefined := np.count_nonzero(np.isnan(found).any(axis=1)):
        text = f"The curve is undefined at {undefined} of these rows, so {what} there are NaN."
        warn(text, EstimateWarning)
    warn_beyond_bounds(targets.model, values, targets.frame, what, measured=back.curve is not None)
    return values
