"""Which rows are held out together, and which are scored together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._data.columns import numbers
from nlqmm._data.frames import column, name_rows
from nlqmm._data.labels import levels_of
from nlqmm._design.main_covariate import elapsed_time
from nlqmm._design.model import BuiltModel
from nlqmm._errors import DataError, SpecificationError
from nlqmm._inference.prediction.targets import depth_of
from nlqmm._inference.validation.folds import earlier_rows
from nlqmm._typing import Array, Indices

_COLUMNS = ("model", "level", "tau", "loss", "excess", "share_below", "n")


class Grouping(NamedTuple):
    """The models that define the folds: that with the largest units, and the smallest clusters."""

    coarsest: BuiltModel
    finest: BuiltModel


class Stratum(NamedTuple):
    """Some ``rows`` (N,) that are scored together, and the ``label`` that the table gives them."""

    label: dict[str, object]
    rows: Array


def grouping(models: Sequence[BuiltModel]) -> Grouping:
    """Check that some models can share folds, and return the two that define them."""
    pool = [m for m in models if m.problem.q] or [m for m in models if m.group] or models
    pool = sorted(pool, key=lambda m: (-len(m.level_names), str(m.group)))
    coarsest = min(pool, key=lambda m: m.problem.n_units)
    if len({frozenset(model.response_keys) for model in models}) > 1:
        raise SpecificationError(
            "cross_validate compares fits that have the same responses. Validate these apart."
        )
    for model in models:
        others = views(coarsest)
        for key, own in views(model).items():
            _require_same_rows(own, others[key])
        units = row_units(model)[same_rows(model, coarsest)]
        pairs = np.unique(np.column_stack([units, row_units(coarsest)]), axis=0)
        if model.problem.q and len(pairs) > model.problem.n_units:
            raise SpecificationError(
                f"These fits have crossed groups, {model.group!r} and {coarsest.group!r}, so "
                "no folds hold out whole clusters of both. Validate each apart."
            )
    return Grouping(coarsest, max(pool, key=lambda m: len(m.problem.sizes)))


def views(model: BuiltModel) -> dict[str, BuiltModel]:
    """Return the model of each response by its key. An only response has the key ""."""
    return {key: model.of_response(key) for key in model.response_keys} or {"": model}


def same_rows(model: BuiltModel, other: BuiltModel) -> Indices:
    """Return where each row of the other's data lies in the model's.

    A wide table is stacked in the order of the keys, in which two models may differ.
    """
    found, keys = np.arange(len(other.data)), model.response_keys
    mine, theirs = (each.to_user(each.problem.response_numbers) for each in (model, other))
    for number, key in enumerate(other.response_keys):
        found[theirs == number] = np.flatnonzero(mine == keys.index(key))
    return found


def _require_same_rows(model: BuiltModel, other: BuiltModel) -> None:
    name = other.spec.measured
    if model.spec.measured != name or not model.data[name].equals(other.data[name]):
        raise SpecificationError(
            "cross_validate compares fits of the same response in the same rows, and these "
            f"differ: {len(other.data)} rows of {name!r}, and {len(model.data)} of "
            f"{model.spec.measured!r}. Fit them all to one frame, after dropping the rows in "
            "which any of their columns is missing."
        )


def row_units(model: BuiltModel) -> Indices:
    """Return each row's independent unit, in the user's order."""
    return model.to_user(model.problem.unit[model.problem.cluster])


def assign(groups: Grouping, folds: int, seed: int, level: int | None) -> dict[int, Indices]:
    """Return each row's fold, in the finest model's data, at each depth that ``level`` asks for.

    Depth 0 holds out whole units, and the innermost one holds out rows within clusters. Fold −1 is
    never held out.
    """
    (coarsest, finest), rng = groups, np.random.default_rng(seed)
    counted = coarsest.problem.counted_units
    of_unit = np.full(len(counted), -1)
    of_unit[counted] = rng.permutation(counted.sum()) % folds
    assigned = {0: of_unit[row_units(coarsest)[same_rows(coarsest, finest)]]}

    problem = finest.problem
    if (problem.sizes > 1).any():
        # Dealing the shuffled rows in turn spreads each cluster evenly over the folds.
        rows, dealt = np.flatnonzero(problem.counted_rows), np.full(len(problem.y), -1)
        shuffled = rows[np.lexsort((rng.random(len(rows)), problem.cluster[rows]))]
        dealt[shuffled] = np.arange(len(rows)) % folds
        dealt[problem.sizes[problem.cluster] == 1] = -1
        assigned[len(finest.level_names)] = finest.to_user(dealt)
    if level is None:
        return assigned
    if depth_of(finest, level) and len(assigned) == 1:
        raise SpecificationError(
            "level=1 holds out rows within clusters, and these fits have no clusters of several "
            "rows. Give group=, or use level=0."
        )
    depth = max(assigned) if level else 0
    return {depth: assigned[depth]}


def strata(models: Sequence[BuiltModel], by: str | None) -> list[Stratum]:
    """Return the rows of each level of a factor, or of each third of a numeric column."""
    if by is None:
        return [Stratum({}, np.ones(len(models[0].data), dtype=bool))]
    series = _column(models, by, "by", models[0])
    codes, levels = levels_of(series)
    labels = dict(enumerate(levels.tolist()))
    if len(levels) > 3 and series.dtype.kind in "iuf" and all(by not in m.factors for m in models):
        x = numbers(series)
        codes = np.where(codes < 0, -1, np.searchsorted(np.nanquantile(x, [1 / 3, 2 / 3]), x))
        for third in np.unique(codes[codes >= 0]):
            ends = x[codes == third].min(), x[codes == third].max()
            labels[third] = " to ".join(dict.fromkeys(f"{end:.6g}" for end in ends))
    name = "by" if by.removesuffix("_se") in _COLUMNS else by
    return [Stratum({name: labels[k]}, codes == k) for k in np.unique(codes[codes >= 0])]


def forward_times(
    models: Sequence[BuiltModel], finest: BuiltModel, name: str, level: int | None
) -> tuple[Array, Array]:
    """Return the rank of each row's time, and whether its cluster has an earlier row."""
    series = _column(models, name, "forward", finest)
    ordered = series.dtype.kind in "mM" or getattr(series.dtype, "ordered", False)
    clock = series if ordered else elapsed_time(finest, numbers(series))
    times = pd.factorize(clock, sort=True)[0]
    if (times < 0).any():
        raise DataError(
            f"forward= puts rows in order by {name!r}, which is missing in "
            f"{name_rows(series.index, times < 0)}. Fill it in, or fit without those rows."
        )
    later = earlier_rows(finest.to_user(finest.problem.cluster), times)[2] > 0
    if level == 0 or not later.any():
        raise SpecificationError(
            f"forward= forecasts each row from its cluster's earlier rows, so it needs clusters in "
            f"which {name!r} varies, and has no use at level=0."
        )
    return times, later


def _column(models: Sequence[BuiltModel], name: str, argument: str, like: BuiltModel) -> pd.Series:
    """Return a column that some model has, in the order of the data of one that it is ``like``."""
    if not isinstance(name, str):
        raise SpecificationError(f"{argument} must be the name of one column.")
    having = next((model for model in models if name in model.data.columns), models[0])
    return column(having.data, name, f"{argument}= names it. ").iloc[same_rows(having, like)]
