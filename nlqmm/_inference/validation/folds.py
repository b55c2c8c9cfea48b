"""What fits predict for rows that they have not seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.conventions import Conventions
from nlqmm._core.nesting import Nesting
from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit, Start
from nlqmm._estimation.driver import fit_all
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._inference.bootstrap.replicates import attempt
from nlqmm._inference.centiles.adjustment import Adjustment
from nlqmm._inference.centiles.covariates import CovariateValues, spread_out
from nlqmm._inference.centiles.distribution import Distribution
from nlqmm._inference.notes.influence import Influence
from nlqmm._inference.prediction.full_model import FullModel
from nlqmm._inference.prediction.inflation import VarianceInflation
from nlqmm._inference.prediction.learning import learn
from nlqmm._inference.prediction.linearised import normal_limits
from nlqmm._inference.prediction.predict import curves_at
from nlqmm._inference.prediction.targets import Targets, response_part
from nlqmm._typing import Array, Indices

_MOST_ROWS = 20_000  # of earlier measurements that are held at once
_MOST_FORWARD = 50  # rows of a cluster that are forecast, so that the cost is linear in its size


class Prediction(NamedTuple):
    """The quantiles (n, taus) at a fold's rows, and whether its fits converged.

    If a full model takes the responses for intervals, ``chances`` (n, taus) are those that the
    value before rounding lies below each quantile. They are otherwise NaN.
    """

    values: Array
    chances: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class Folds:
    """A picklable function from a depth and a fold to one model's held-out predictions.

    Attributes
    ----------
    problem : Problem
    fits : tuple of Fit
    conventions : Conventions
    taus : list of lists of float
        Those of each response's left side.
    folds : dict
        For each depth, each row's fold (N,).
    covariates : list of CovariateValues, or None
        Those of each response's rows, if centiles are to be corrected.
    times : (N,) array or None
        If given, a fold holds whole clusters, whose rows are forecast from their earlier ones.
    """

    problem: Problem
    fits: tuple[Fit, ...]
    conventions: Conventions
    taus: list[list[float]]
    folds: dict[int, Indices]
    covariates: list[CovariateValues] | None
    times: Array | None

    def __call__(self, depth: int, fold: int) -> Prediction | str:
        """Return the predictions, or the reason why there are none."""
        return attempt(self._predict, depth, fold)

    def _predict(self, depth: int, fold: int) -> Prediction:
        problem, out = self.problem, self.folds[depth] == fold
        if problem.serial and problem.serial.count:  # a row that is held out leaves a gap
            times = np.argsort(problem.sequence).astype(float)
            problem = replace(problem, serial=replace(problem.serial, times=times, count=False))
        kept, held = np.flatnonzero(~out), np.flatnonzero(out)
        train = problem.keep_rows(kept)
        starts = [_start(train, fit) for fit in self.fits]
        fits = fit_all(train, [fit.settings for fit in self.fits], starts)

        learns = bool(depth and (problem.q or problem.is_serial))
        forward = learns and self.times is not None
        if forward:
            assert self.times is not None
            blocks = _forward(problem, held, self.times)
        else:
            blocks = iter([(held, _held_out(problem, train, kept, held, learns))])
        values, chances = np.full((2, len(out), len(self.taus[0])), np.nan)
        first = fits[0]
        if first.estimate.has_learnt_errors:
            model = FullModel.of(train, first.estimate)
            influence = Influence(train, model.beta)
            inflated = VarianceInflation.of(train, influence, self.conventions)(model)
        for block, targets in blocks:
            if first.settings.tau is None:
                for at, own in targets.by_response():
                    values[block[at]] = normal_limits(own, first.estimate, self.taus[own.response])
            elif not first.estimate.has_learnt_errors:
                values[block] = curves_at(targets, fits)
            else:
                # Going forward, each row has a cluster of its own, so the nodes are coarse.
                learnt = None if forward else learn(targets, first)
                for at, own in targets.by_response():
                    found = Distribution(own, inflated, learnt, coarse=forward)
                    if not learns:
                        found = self._corrected(found, model, kept, block[at])
                    values[block[at]], chances[block[at]] = self._quantiles(found, block[at])
        return Prediction(values[held], chances[held], all(fit.estimate.converged for fit in fits))

    def _corrected(
        self, found: Distribution, model: FullModel, kept: Indices, rows: Indices
    ) -> Distribution:
        """Correct one response's centiles at some rows, as its ``kept`` rows show."""
        number = found.targets.response
        train = response_part(found.targets.known, number)
        if self.covariates is None or train is None:
            return found
        covariates, responses = self.covariates[number], self.problem.responses
        place = np.arange(len(self.problem.y)) if responses is None else responses.place
        fitted = covariates.at(place[kept[train.rows]])
        adjustment = Adjustment(train.problem, fitted, model.of_response(number))
        return found._replace(covariates=covariates.at(place[rows]), adjustment=adjustment)

    def _quantiles(self, found: Distribution, rows: Indices) -> tuple[Array, Array]:
        """Return the values and the chances of a `Prediction` at some rows of one response."""
        taus = self.taus[found.targets.response]
        values = found.quantiles(taus)
        if self.problem.by_response[found.targets.response].problem.intervals is None:
            return values, np.full(values.shape, np.nan)
        low, high = (found.centiles(end)[:, None] for end in self.problem.ends[rows].T)
        return values, ((taus - low) / (high - low).clip(1e-300)).clip(0, 1)


def _held_out(
    problem: Problem, train: Problem, kept: Indices, held: Indices, learns: bool
) -> Targets:
    """Return the held rows as targets. If it ``learns``, they keep their clusters in ``train``."""
    fitted, position = np.arange(len(train.sizes)), np.full(len(problem.sizes), -1)
    if learns:
        position[np.unique(problem.cluster[kept])] = fitted
    clusters = position[problem.cluster[held]]
    return Targets(problem.at(held), clusters, clusters >= 0, train, fitted)


def _start(train: Problem, fit: Fit) -> Start:
    """Start at the fit's own curve, so that the fold keeps its orientation."""
    if estimator_for(train, fit.settings).follows_start:
        return fit.start
    return Start(fit.estimate.full_model.beta)


def earlier_rows(cluster: Indices, times: Array) -> tuple[Indices, Indices, Indices]:
    """Return the rows' order in time, and the start and number in it of each one's earlier rows.

    The number is 0 for the rows of a long cluster that are not to be forecast.
    """
    order, first, count = np.lexsort((times, cluster)), *np.empty((2, len(cluster)), dtype=np.intp)
    opens = np.diff(cluster[order], prepend=-1) != 0
    moves, at = opens | (np.diff(times[order], prepend=0) != 0), np.arange(len(order))
    first[order] = np.maximum.accumulate(at * opens)
    count[order] = np.maximum.accumulate(at * moves) - first[order]
    return order, first, count * spread_out(count, np.bincount(cluster)[cluster], _MOST_FORWARD)


def _forward(problem: Problem, held: Indices, times: Array) -> Iterator[tuple[Indices, Targets]]:
    """Yield blocks of rows, each row as the target of a new cluster made of the rows before it."""
    order, first, count = earlier_rows(problem.cluster, times)
    held = held[count[held] > 0]
    blocks = np.cumsum(count[held]) // _MOST_ROWS
    for rows in (held[blocks == block] for block in np.unique(blocks)):
        before = np.concatenate([order[first[row] : first[row] + count[row]] for row in rows])
        known, own = problem.regrouped(before, count[rows]), np.arange(len(rows))
        if problem.nesting is not None:
            known = replace(known, nesting=Nesting(problem.nesting.outer, own))
        yield rows, Targets(problem.at(rows), own, own >= 0, known, np.full(len(rows), -1))
