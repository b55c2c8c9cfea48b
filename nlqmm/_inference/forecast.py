"""Forecasts of new measurements, their centiles, and simulated ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_flag, check_whole
from nlqmm._core.problem import Problem
from nlqmm._core.records import Draw, Fit
from nlqmm._design.response import BackTransform
from nlqmm._errors import BootstrapWarning, SpecificationError
from nlqmm._inference.analysis import Analysis
from nlqmm._inference.mixture import mixtures
from nlqmm._inference.notes import Note, give_warnings
from nlqmm._inference.replicates import as_draw
from nlqmm._inference.spread import Spread
from nlqmm._inference.targets import PredictionRows, Targets, prediction_rows
from nlqmm._typing import Array


def widened(problem: Problem, model: Draw) -> Draw:
    """Allow for the error of the estimates, as a normal prediction interval does.

    With k coefficients estimated from n units, a new unit's distance from the fit has (n + k) /
    (n − k) times the variance that maximum likelihood gives. That is applied to each effect, with
    its clusters and its parameter's between-cluster coefficients, and to the rows' scatter.
    """

    def factor(n: int, k: int) -> float:
        return np.sqrt((n + min(k, n / 2)) / (n - min(k, n / 2)))

    assert model.errors is not None
    factors, first = np.ones(problem.q), problem.offsets[problem.cluster]
    for block, at in zip(problem.fixed, problem.random_slices, strict=True):
        between = int((block == block[first]).all(axis=0).sum())
        for a in range(at.start, at.stop):
            outer = problem.nesting is not None and problem.nesting.outer[a]
            factors[a] = (
                factor(problem.n_units, 1) if outer else factor(len(problem.sizes), between)
            )
    parameters = model.errors.parameters.copy()
    parameters[0] += np.log(factor(len(problem.y), problem.p))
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
        self._widened = widened(self.model.problem, self.parameters)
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
        return pd.DataFrame(self.back(targets.to_user(found), targets.frame), targets.index)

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
            shift + quantiles(targets, widened(self.model.problem, draw), effects, taus, rough=True)
            for draw in analysis.draws(positions[0]).full
        ]
        df, robust, tables = analysis.bootstrap_df, analysis.ready().robust, []
        for k in range(len(taus)):
            values = targets.to_user(np.column_stack([each[:, k] for each in (point, *draws)]))
            spread = Spread(values[:, 0], df, values[:, 1:].T, True, robust)
            if undefined := np.count_nonzero(spread.undefined()):
                text = f"Some refits give no forecast at {undefined} rows, and are left out there."
                give_warnings([Note(text, BootstrapWarning)])
            ends = np.sort(self.back(np.transpose(spread.interval(alpha, kind)), targets.frame))
            values = self.back(values, targets.frame)
            se = Spread(values[:, 0], df, values[:, 1:].T, True, robust).se
            table = np.column_stack([values[:, 0], se, ends])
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
        n, rng = check_whole("n", n, 1), np.random.default_rng(check_whole("seed", seed, 0))
        problem, (beta, cov, *_), errors = (
            self.model.problem,
            self.parameters,
            self.fit.estimate.errors,
        )
        assert errors is not None
        targets = prediction_rows(self.model, newdata, 0, forecast=True)
        factor = problem.form.root(cov)
        owners = np.zeros((len(targets.clusters), problem.q), dtype=np.intp)
        if self.model.groups is not None:
            units, clusters = map(targets.from_user, self.model.groups.partition(targets.frame))
            outer = np.zeros(problem.q, bool) if problem.nesting is None else problem.nesting.outer
            owners = np.where(outer, units[:, None], clusters[:, None])
        found = np.empty((len(owners), n))
        with np.errstate(all="ignore"):
            for k in range(n):
                z = rng.standard_normal((owners.max(initial=0) + 1, problem.q))
                v = np.take_along_axis(problem.effects_law.from_normal(z), owners, axis=0)
                curve = targets.rows.predict(beta, v @ factor.T)
                e = errors.shape.quantile(rng.random(len(curve)))
                found[:, k] = curve + errors.sd(targets.rows, curve) * e
        values = self.back(targets.to_user(found), targets.frame)
        return pd.DataFrame(values, targets.index, pd.RangeIndex(n, name="simulation"))
