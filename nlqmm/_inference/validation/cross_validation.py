"""Cross-validation: how well fits predict rows that they have not seen."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._checks import check_flag, check_whole
from nlqmm._core.records import Fit
from nlqmm._design.model import BuiltModel
from nlqmm._errors import ConvergenceWarning, SpecificationError, warn
from nlqmm._inference.bootstrap.parallel import run_tasks
from nlqmm._inference.centiles.covariates import CovariateValues
from nlqmm._inference.prediction.targets import counts_rows
from nlqmm._inference.validation.assignment import (
    Grouping,
    Stratum,
    assign,
    forward_times,
    grouping,
    same_rows,
    strata,
    views,
)
from nlqmm._inference.validation.folds import Folds, Prediction
from nlqmm._inference.validation.scoring import Scorer
from nlqmm._typing import Array, Indices


class Candidate(NamedTuple):
    """A model to validate, with its fit at each τ."""

    label: str
    model: BuiltModel
    fits: tuple[Fit, ...]


class _Task(NamedTuple):
    """The refit of one candidate without one fold, at one depth of prediction."""

    candidate: int
    depth: int
    fold: int


class _Response:
    """The candidates' models of one response, which is scored on the ``wanted`` rows.

    Those are marked among the rows of the finest model's data.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate],
        key: str,
        groups: Grouping,
        by: str | None,
        wanted: Array,
    ) -> None:
        self._labels = [each.label for each in candidates]
        self._models = [views(each.model)[key] for each in candidates]
        self._rows = [_rows_of(each.model, key) for each in candidates]
        self._scorer = Scorer(self._models, views(groups.coarsest)[key])

        finest = groups.finest
        wanted = views(finest)[key].to_user(finest.from_user(wanted)[_rows_of(finest, key)])
        self._strata = [Stratum(label, rows & wanted) for label, rows in strata(self._models, by)]
        self._label = {"response": key} if key else {}

        # Each candidate's τ on the common scale. A mean model takes all of the others'.
        fitted = [
            [self._scorer.tau(model, fit.settings.tau) for fit in each.fits if fit.settings.tau]
            for each, model in zip(candidates, self._models, strict=True)
        ]
        every = sorted({tau for taus in fitted for tau in taus}) or [0.5]
        self._taus = [taus or every for taus in fitted]

    def own_taus(self, candidate: int) -> list[float]:
        """Return the τ that one candidate must predict, on the scale of its own left side."""
        return [self._scorer.tau(self._models[candidate], tau) for tau in self._taus[candidate]]

    def scores(self, depth: int, predictions: Sequence[Array]) -> list[dict[str, object]]:
        """Return the table's rows, from each candidate's values and chances (2, N, taus)."""
        each = zip(self._labels, self._models, self._taus, self._rows, predictions, strict=True)
        held_out = [
            self._scorer.held_out(label, model, taus, *found[:, rows])
            for label, model, taus, rows, found in each
        ]
        table = []
        for label, rows in self._strata:
            stratum = Stratum({**self._label, "level": depth, **label}, rows)
            table += self._scorer.scores(held_out, stratum)
        return table


def _rows_of(model: BuiltModel, key: str) -> Indices:
    """Return where one response's rows lie in a model's problem."""
    return next(part.rows for part in model.problem.by_response if part.name == key)


def validation_table(
    candidates: Sequence[Candidate],
    folds: int,
    seed: int,
    *,
    level: int | None,
    by: str | None,
    forward: str | None,
    adjust: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Refit each candidate without each fold, and score it; see `nlqmm.cross_validate`."""
    folds, seed = check_whole("folds", folds, 2, 10**9), check_whole("seed", seed, 0)
    adjust, models = check_flag("adjust", adjust), [each.model for each in candidates]
    groups = grouping(models)
    assigned, times = assign(groups, folds, seed, level), None
    wanted = np.ones(len(groups.finest.data), dtype=bool)
    if forward is not None:
        times, wanted = forward_times(models, groups.finest, forward, level)
        assigned = {len(groups.finest.level_names): assign(groups, folds, seed, 0)[0]}
    if any(assigned) and any(m.response_keys and counts_rows(m.problem) for m in models):
        raise SpecificationError(
            "A correlation that counts rows cannot forecast one of several responses for a known "
            "cluster. Fit with a column of visits in correlation=, or pass level=0."
        )

    responses = {key: _Response(candidates, key, groups, by, wanted) for key in views(models[0])}
    work = []
    for at, (_, model, fits) in enumerate(candidates):
        corrected = adjust and _is_corrected(model, fits)
        order = model.from_user(same_rows(groups.finest, model))
        work.append(
            Folds(
                model.problem,
                fits,
                model.spec.conventions,
                [responses[key].own_taus(at) for key in views(model)],
                {depth: each[order] for depth, each in assigned.items()},
                list(map(CovariateValues.of, views(model).values())) if corrected else None,
                None if times is None else times[order],
            )
        )
    tasks = [
        _Task(candidate, depth, fold)
        for candidate in range(len(work))
        for depth, each in assigned.items()
        for fold in np.unique(each[each >= 0]).tolist()
    ]
    call = partial(_predict, work)
    finished = run_tasks(call, tasks, n_jobs=n_jobs, progress=progress, description="Folds")
    with closing(finished):
        outcomes = dict(finished)
    for at, each in enumerate(candidates):
        _warn(each.label, [outcomes[task] for task in tasks if task.candidate == at])

    rows = []
    for depth in assigned:
        predictions = [_gathered(work, outcomes, at, depth) for at in range(len(work))]
        for response in responses.values():
            rows += response.scores(depth, predictions)
    return pd.DataFrame(rows)


def _is_corrected(model: BuiltModel, fits: tuple[Fit, ...]) -> bool:
    return model.spec.conventions.corrected_centiles and fits[0].estimate.has_learnt_errors


def _predict(work: Sequence[Folds], task: _Task) -> Prediction | str:
    return work[task.candidate](task.depth, task.fold)


def _gathered(
    work: Sequence[Folds], outcomes: dict[_Task, Prediction | str], candidate: int, depth: int
) -> Array:
    """Return the values and chances (2, N, taus) of one candidate, from all the folds."""
    folds = work[candidate].folds[depth]
    found = np.full((2, len(folds), len(work[candidate].taus[0])), np.nan)
    for task, outcome in outcomes.items():
        if (task.candidate, task.depth) == (candidate, depth) and not isinstance(outcome, str):
            found[:, folds == task.fold] = outcome.values, outcome.chances
    return found


def _warn(label: str, outcomes: Sequence[Prediction | str]) -> None:
    if failures := [each for each in outcomes if isinstance(each, str)]:
        warn(
            f"{label} could not be fitted in {len(failures)} of {len(outcomes)} folds, whose rows "
            f"are left out for every model. {failures[0]}",
            ConvergenceWarning,
        )
    if stopped := sum(not each.converged for each in outcomes if not isinstance(each, str)):
        warn(
            f"{label} did not converge in {stopped} of {len(outcomes)} folds. Its predictions "
            "there are scored as they are.",
            ConvergenceWarning,
        )
