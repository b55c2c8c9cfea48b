"""Cross-validation: how well fits predict rows that they have not seen."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._checks import check_whole
from nlqmm._core.loss import check
from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit, Start
from nlqmm._design.model import BuiltModel
from nlqmm._errors import ConvergenceWarning, DataWarning, SpecificationError, warn
from nlqmm._estimation.driver import fit_all
from nlqmm._estimation.estimators.nlme import normal_limits
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._inference.forecast import Widening, quantiles
from nlqmm._inference.parallel import run_tasks
from nlqmm._inference.replicates import as_draw, attempt
from nlqmm._inference.targets import Targets, depth_of
from nlqmm._typing import Array, Indices


class Candidate(NamedTuple):
    """A model to validate, with its fit at each level."""

    label: str
    model: BuiltModel
    fits: tuple[Fit, ...]
    edition: int


class _Prediction(NamedTuple):
    """The quantiles (n, levels) at a fold's rows, and whether its fits converged."""

    values: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class _Folds:
    """A picklable function from (candidate, level, fold) to its held-out predictions.

    ``folds`` has each row's fold (N,), in the problem's order, for each candidate and level.
    """

    problems: list[Problem]
    fits: list[tuple[Fit, ...]]
    editions: list[int]
    taus: list[list[float]]
    folds: dict[tuple[int, int], Indices]

    def __call__(self, task: tuple[int, int, int]) -> _Prediction | str:
        return attempt(self._predict, *task)

    def _predict(self, at: int, level: int, fold: int) -> _Prediction:
        problem, taus, out = self.problems[at], self.taus[at], self.folds[at, level] == fold
        train, held = problem.keep_rows(np.flatnonzero(~out)), np.flatnonzero(out)
        settings = [fit.settings for fit in self.fits[at]]
        fits = fit_all(train, settings, [_start(train, fit) for fit in self.fits[at]])
        kept = np.unique(problem.cluster[~out])
        position = np.full(len(problem.sizes), -1)
        position[kept] = np.arange(len(kept)) if level and problem.q else -1
        clusters = position[problem.cluster[held]]
        targets = Targets(problem.at(held), clusters, clusters >= 0, train, np.arange(len(kept)))
        first = fits[0].estimate
        if first.full is not None:
            widened = Widening(train, first.full.beta, self.editions[at])(as_draw(first.full))
            values = quantiles(targets, widened, first.full.effects, taus)
        elif settings[0].tau is None:
            values = normal_limits(train, first, targets.rows, clusters, taus)
        else:
            values = np.column_stack([targets.curve(fit) for fit in fits])
        return _Prediction(values, all(fit.estimate.converged for fit in fits))


def _start(train: Problem, fit: Fit) -> Start:
    """Start at the fit's own curve, so that the fold keeps its orientation."""
    if estimator_for(train, fit.settings).follows_start:
        return fit.start
    return Start((fit.estimate.full or fit.estimate).beta)


def validation_table(
    candidates: Sequence[Candidate],
    folds: int,
    seed: int,
    level: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Refit each candidate without each fold, and score it; see `nlqmm.cross_validate`."""
    folds, seed = check_whole("folds", folds, 2, 10**9), check_whole("seed", seed, 0)
    models = [each.model for each in candidates]
    coarsest, finest = _grouping(models)
    assigned = _assign(coarsest, finest, folds, seed, level)
    scale = _Scale(models, coarsest)
    fitted_taus = [[f.settings.tau for f in c.fits if f.settings.tau] for c in candidates]
    shown = [[scale.level(m, t) for t in own] for m, own in zip(models, fitted_taus, strict=True)]
    shown = [own or sorted({t for each in shown for t in each}) or [0.5] for own in shown]
    work = _Folds(
        [model.problem for model in models],
        [each.fits for each in candidates],
        [each.edition for each in candidates],
        [[scale.level(m, t) for t in own] for m, own in zip(models, shown, strict=True)],
        {(at, k): m.from_user(f) for at, m in enumerate(models) for k, f in assigned.items()},
    )
    tasks = [(*key, int(k)) for key, own in work.folds.items() for k in np.unique(own[own >= 0])]
    found = {key: np.full((len(f), len(shown[key[0]])), np.nan) for key, f in work.folds.items()}
    finished = run_tasks(work, tasks, n_jobs=n_jobs, progress=progress, description="Folds")
    with closing(finished):
        outcomes = dict(finished)
    for (at, k, fold), outcome in outcomes.items():
        if not isinstance(outcome, str):
            found[at, k][work.folds[at, k] == fold] = outcome.values
    for at, each in enumerate(candidates):
        _warn(each.label, [outcomes[task] for task in tasks if task[0] == at])

    rows = []
    for k in assigned:
        values = [scale.predictions(m, found[at, k]) for at, m in enumerate(models)]
        rows += _scores(candidates, k, shown, values, scale)
    return pd.DataFrame(rows)


def _grouping(models: Sequence[BuiltModel]) -> tuple[BuiltModel, BuiltModel]:
    """Return the models that define the folds: with the largest units, and smallest clusters."""
    pool = [m for m in models if m.problem.q] or [m for m in models if m.group] or models
    pool = sorted(pool, key=lambda m: (-len(m.level_names), str(m.group)))
    grouped = min(pool, key=lambda m: m.problem.n_units)
    for model in models:
        same = model.spec.measured == grouped.spec.measured
        same = same and model.data.index.equals(grouped.data.index)
        if not same or not model.data[model.spec.measured].equals(
            grouped.data[model.spec.measured]
        ):
            raise SpecificationError(
                "cross_validate compares fits of the same response in the same rows, and these "
                f"differ: {len(grouped.data)} rows of {grouped.spec.measured!r}, and "
                f"{len(model.data)} of {model.spec.measured!r}. Fit them all to one frame, after "
                "dropping the rows in which any of their columns is missing."
            )
        pairs = np.unique(np.column_stack([_units(model), _units(grouped)]), axis=0)
        if model.problem.q and len(pairs) > model.problem.n_units:
            raise SpecificationError(
                f"These fits have crossed groups, {model.group!r} and {grouped.group!r}, so "
                "no folds hold out whole clusters of both. Validate each apart."
            )
    return grouped, max(pool, key=lambda m: len(m.problem.sizes))


def _units(model: BuiltModel) -> Indices:
    return model.to_user(model.problem.unit[model.problem.cluster])


def _assign(
    coarsest: BuiltModel, model: BuiltModel, folds: int, seed: int, level: int | None
) -> dict[int, Indices]:
    """Return each row's fold at each level, in the user's order. Fold −1 is never held out."""
    problem, rng = model.problem, np.random.default_rng(seed)
    assigned = {0: (rng.permutation(coarsest.problem.n_units) % folds)[_units(coarsest)]}
    if (problem.sizes > 1).any():
        # Dealing the shuffled rows in turn spreads each cluster evenly over the folds.
        dealt = np.empty_like(problem.cluster)
        dealt[np.lexsort((rng.random(len(dealt)), problem.cluster))] = np.arange(len(dealt)) % folds
        dealt = np.where(problem.sizes[problem.cluster] > 1, dealt, -1)
        assigned[len(model.level_names)] = model.to_user(dealt)
    if level is not None:
        if depth_of(model, level) and len(assigned) == 1:
            raise SpecificationError(
                "level=1 holds out rows within clusters, and these fits have no clusters of "
                "several rows. Give group=, or use level=0."
            )
        chosen = max(assigned) if level else 0
        assigned = {chosen: assigned[chosen]}
    return assigned


class _Scale:
    """The rows to score against: on the fits' left side, or the column's if they differ.

    Each row has the narrowest limits that any fit gives it, and its weight if all fits agree.
    """

    def __init__(self, models: Sequence[BuiltModel], coarsest: BuiltModel) -> None:
        self._differ = len({model.response for model in models}) > 1
        each = np.array(
            [self.predictions(m, np.transpose([m.problem.y, *m.problem.limits])) for m in models]
        )
        limits = np.sort(each[..., 1:])
        self.low, self.high = limits[..., 0].max(axis=0), limits[..., 1].min(axis=0)
        self.y, self.unit = each[0, :, 0].clip(self.low, self.high), _units(coarsest)
        self.weights, *others = (model.to_user(model.problem.row_weights) for model in models)
        if not all(
            np.allclose(w / w.sum(), self.weights / self.weights.sum(), atol=0) for w in others
        ):
            warn("These fits differ in their weights, so all are scored without any.", DataWarning)
            self.weights = np.ones(len(self.y))

    def level(self, model: BuiltModel, tau: float) -> float:
        """Turn a level of a model's left side into one of this scale, or back."""
        return round(model.back_transform.level(tau), 12) if self._differ else tau

    def predictions(self, model: BuiltModel, values: Array) -> Array:
        """Put values (N, k) from a problem's order and scale into the user's order and this."""
        values = model.to_user(values)
        return model.back_transform(values, model.data) if self._differ else values


def _warn(label: str, outcomes: Sequence[_Prediction | str]) -> None:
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


def _scores(
    candidates: Sequence[Candidate],
    level: int,
    taus: Sequence[Sequence[float]],
    values: Sequence[Array],
    scale: _Scale,
) -> list[dict[str, object]]:
    """Score each model and τ on the rows that every model predicted."""
    predicted = [np.isfinite(each).all(axis=1) for each in values]
    scored = np.all([each for each in predicted if each.any()] or predicted, axis=0)
    unit, weights = scale.unit, scale.weights * scored

    def mean(each: Array, weights: Array = weights) -> tuple[float, float]:
        """Return the weighted mean, and its standard error with the units taken as independent."""
        each, total = np.where(weights > 0, each, 0.0), weights.sum()
        average, count = weights @ each / total, len(np.unique(unit[weights > 0]))
        sums = np.bincount(unit, weights * (each - average))
        return average, np.sqrt(count / np.float64(count - 1) * (sums @ sums)) / total

    rows = []
    with np.errstate(all="ignore"):
        # Beyond a limit only the side is known, so a curve is scored at the limit.
        losses = {
            (at, tau): check(scale.y - curve.clip(scale.low, scale.high), tau)
            for at, own in enumerate(values)
            for tau, curve in zip(taus[at], own.T, strict=True)
        }
        for (at, tau), loss in losses.items():
            curve = values[at][:, list(taus[at]).index(tau)]
            rivals = [losses[key] for key in product(range(len(values)), [tau]) if key in losses]
            best = min(rivals, key=lambda each: np.nan_to_num(mean(each)[0], nan=np.inf))
            seen = weights * ~((curve < scale.low) | (curve > scale.high))
            row = {"model": candidates[at].label, "level": level, "tau": tau}
            below = np.where(np.isnan(curve), np.nan, scale.y < curve)
            figures = {"loss": mean(loss), "excess": mean(loss - best)}
            for name, (value, se) in (figures | {"share_below": mean(below, seen)}).items():
                row |= {name: value, f"{name}_se": se}
            rows.append(row | {"n": int(scored.sum())})
    return rows
