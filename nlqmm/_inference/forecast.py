"""Forecasts of new measurements, their centiles, and simulated ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_flag, check_whole
from nlqmm._core.problem import Problem
from nlqmm._core.records import Draw, Fit
from nlqmm._design.response import BackTransform
from nlqmm._errors import BootstrapWarning, EstimateWarning, SpecificationError, warn
from nlqmm._inference.analysis import Analysis
from nlqmm._inference.bounds import warn_beyond_bounds
from nlqmm._inference.mixture import mixtures
from nlqmm._inference.replicates import as_draw
from nlqmm._inference.simulate import simulated
from nlqmm._inference.spread import Spread
from nlqmm._inference.support import shared_coefficients, weight_unit
from nlqmm._inference.targets import PredictionRows, Targets, prediction_rows
from nlqmm._typing import Array

_MOST_VALUES = 10**9  # that one call may simulate


class Widening:
    """Allows for the error of the estimates, as a normal prediction interval does.

    With k coefficients estimated from n units, a new unit's distance from the fit has (n + k) /
    (n − k) times the variance that maximum likelihood gives. That is applied to each effect, with
    its clusters and the coefficients that it could stand in for, and to the rows' scatter.
    """

    def __init__(self, problem: Problem, beta: Array, edition: int) -> None:
        outer = np.zeros(problem.q, bool) if problem.nesting is None else problem.nesting.outer
        if edition > 2:
            weights, shared = (
                problem.weights * weight_unit(problem),
                shared_coefficients(problem, beta),
            )
        else:
            weights, first = np.ones(len(problem.sizes)), problem.offsets[problem.cluster]
            between = [(block == block[first]).all(axis=0).sum() for block in problem.fixed]
            shared = np.where(outer, 1, np.repeat(between, [g.shape[1] for g in problem.random]))
        units = weights[np.unique(problem.unit, return_index=True)[1]].sum()
        n = np.append(np.where(outer, units, weights.sum()), weights @ problem.sizes)
        k = np.minimum(np.append(shared, problem.p), n / 2)
        self._factors = np.sqrt((n + k) / (n - k))

    def __call__(self, model: Draw) -> Draw:
        """Return the model with wider effects and errors."""
        assert model.errors is not None
        parameters, factors = model.errors.parameters.copy(), self._factors[:-1]
        parameters[0] += np.log(self._factors[-1])
        return model._replace(
            cov=model.cov * np.outer(factors, factors), errors=model.errors.at(parameters)
        )


def quantiles(
    targets: Targets, model: Draw, effects: Array, taus: Sequence[float], *, rough: bool = False
) -> Array:
    """Return the quantiles (n, levels) of a new measurement at each target."""
    found = np.empty((len(targets.clusters), len(taus)))
    with np.errstate(all="ignore"):
        for rows, mixture in mixtures(targets, model, effects, rough=rough):
            found[rows] = np.column_stack([mixture.quantile(tau) for tau in taus])
    return found


class Forecaster:
    """The full model of a calibrated analysis. ``action`` names the call, for its error."""

    def __init__(self, analysis: Analysis, action: str, back_transform: bool = False) -> None:
        settings, start, estimate = analysis.fits[0]
        if estimate.full is None:
            raise SpecificationError(
                f"{action} needs a model of the whole distribution, which this {settings.method} "
                "fit does not have. Fit with method='calibrated'."
            )
        self.analysis, self.model = analysis, analysis.model
        self.fit, self.parameters = Fit(settings, start, estimate.full), as_draw(estimate.full)
        self._widen = Widening(self.model.problem, self.parameters.beta, analysis.edition)
        self._widened = self._widen(self.parameters)
        self.back = BackTransform(self.model.response)
        if check_flag("back_transform", back_transform):
            self.back = self.model.back_transform

    def _targets(self, newdata: Any, level: int, given: Any) -> tuple[PredictionRows, Array]:
        targets = prediction_rows(self.model, newdata, level, given=given, forecast=True)
        return targets, targets.cluster_effects(self.fit)

    def forecast(self, newdata: Any, level: int, given: Any, taus: Sequence[float]) -> pd.DataFrame:
        """Return the quantiles of a new measurement, with a column for each level."""
        targets, effects = self._targets(newdata, level, given)
        found = quantiles(targets, self._widened, effects, list(map(self.back.level, taus)))
        return pd.DataFrame(self._for_user(targets, found, "forecasts"), targets.index)

    def _for_user(self, targets: PredictionRows, found: Array, what: str) -> Array:
        """Put values (n, k) in the user's order and units, and warn of those that cannot be."""
        if undefined := np.count_nonzero(np.isnan(found).any(axis=1)):
            text = f"The curve is undefined at {undefined} of these rows, so {what} there are NaN."
            warn(text, EstimateWarning)
        values = self.back(targets.to_user(found), targets.frame)
        measured = self.back.curve is not None
        warn_beyond_bounds(self.model, values, targets.frame, what, measured=measured)
        return values

    def bands(
        self,
        newdata: Any,
        level: int,
        given: Any,
        positions: Sequence[int],
        alpha: float,
        kind: str,
    ) -> list[pd.DataFrame]:
        """Return each level's forecast with the standard errors and intervals of the bootstrap."""
        analysis, (targets, effects) = self.analysis, self._targets(newdata, level, given)
        taus = [self.back.level(analysis.fits[at].settings.level) for at in positions]
        point = quantiles(targets, self._widened, effects, taus)
        # On the same few nodes, the error of integration cancels from the differences.
        shift = point - quantiles(targets, self._widened, effects, taus, rough=True)
        draws = [
            shift + quantiles(targets, self._widen(draw), effects, taus, rough=True)
            for draw in analysis.draws(positions[0]).full
        ]
        self._for_user(targets, point, "forecasts")
        of_beta, tables = analysis.resampled(positions[0]), []

        def spread(values: Array) -> Spread:
            return of_beta.derived(
                values[:, 0],
                values[:, 1:].T,
                lambda: targets.to_user(targets.rows.linearise(self.parameters.beta)[1]),
            )

        for k in range(len(taus)):
            values = targets.to_user(np.column_stack([each[:, k] for each in (point, *draws)]))
            own = spread(values)
            if undefined := np.count_nonzero(own.undefined()):
                text = f"Some refits give no forecast at {undefined} rows, and are left out there."
                warn(text, BootstrapWarning)
            ends = np.sort(self.back(np.transpose(own.interval(alpha, kind)), targets.frame))
            values = self.back(values, targets.frame)
            table = np.column_stack([values[:, 0], spread(values).se, ends])
            tables.append(pd.DataFrame(table, targets.index, ["predicted", "se", "lower", "upper"]))
        return tables

    def centile(self, data: Any, level: int, given: Any) -> pd.Series:
        """Return the chance that a new measurement is at most each row's."""
        targets, effects = self._targets(self.model.data if data is None else data, level, given)
        y, sides = self.model.responses(targets.frame, need_limits=False)
        y = targets.from_user(np.where(sides == 0, y, np.nan))
        found = np.empty(len(y))
        with np.errstate(all="ignore"):
            for rows, mixture in mixtures(targets, self._widened, effects):
                found[rows] = mixture.cdf(y[rows])
        found = found if self.back.rising else 1 - found
        return pd.Series(targets.to_user(found), targets.index, name="centile")

    def simulate(self, newdata: Any, n: int, seed: int) -> pd.DataFrame:
        """Return n sets of responses, each for clusters that are drawn afresh."""
        targets = prediction_rows(self.model, newdata, 0, forecast=True)
        n = check_whole("n", n, 1, _MOST_VALUES // max(len(targets.frame), 100))
        seed = check_whole("seed", seed, 0)
        found = simulated(self.model, targets, self.parameters, n, seed, self.analysis.edition > 2)
        values = self._for_user(targets, found, "simulated values")
        return pd.DataFrame(values, targets.index, pd.RangeIndex(n, name="simulation"))
