"""Whether two fits describe the same data in the same way."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from nlqmm._core.options import SAME_LEVEL
from nlqmm._data.labels import codes_among, levels_of
from nlqmm._design.model import BuiltModel
from nlqmm._errors import SpecificationError
from nlqmm._inference.results.view import FitView
from nlqmm._messages import listing
from nlqmm._typing import Indices


def by_level(results: Sequence[Sequence[FitView]]) -> list[tuple[FitView, ...]]:
    """Return the fits to compare at each level. A calibrated result's levels are one model."""
    for first, second in pairwise(results):
        _require_same_kind(first[0], second[0])
    if results[0][0].estimator.likelihood == "density":
        return [tuple(views[0] for views in results)]
    ordered = [sorted(views, key=lambda view: view.fit.settings.level) for views in results]
    levels = [[view.fit.settings.level for view in views] for views in ordered]
    for first_levels, other in pairwise(levels):
        if len(first_levels) != len(other) or not np.allclose(first_levels, other, 0, SAME_LEVEL):
            raise SpecificationError(
                f"anova needs fits at the same levels, not at tau = {listing(first_levels)} and at "
                f"{listing(other)}. To compare levels, use the equality_test of one result."
            )
    return list(zip(*ordered, strict=True))


def _require_same_kind(first: FitView, second: FitView) -> None:
    """Refuse fits whose likelihoods are of different kinds."""
    pooled = any(not view.model.problem.q for view in (first, second))
    one_family = first.estimator.quantile == second.estimator.quantile and (
        first.fit.estimate.has_learnt_errors == second.fit.estimate.has_learnt_errors
    )
    if not one_family or (
        first.method != second.method and first.estimator.quantile and not pooled
    ):
        raise SpecificationError(
            f"anova compares fits by one estimator, not by {first.method!r} and {second.method!r}. "
            "To compare estimators, use nlqmm.cross_validate."
        )


def matching_rows(model: BuiltModel, other: BuiltModel) -> Indices:
    """Return where each of a problem's rows lies in the other's, or refuse different data."""
    mine, theirs = model.problem, other.problem
    if len(mine.y) != len(theirs.y):
        dropped = " Rows with missing values were dropped from one, but not from the other."
        raise SpecificationError(
            f"anova needs fits of the same rows, but one has {len(mine.y)} and another "
            f"{len(theirs.y)}.{dropped * (model.n_dropped != other.n_dropped)} Fit both to the "
            "rows that are complete for the larger model."
        )
    in_order = model.from_user(other.to_user(np.arange(len(mine.y))))
    at = in_order if _equal(mine.y, theirs.y[in_order]) else _matched_by_content(model, other)
    if at is None or not _equal(mine.y, theirs.y[at]):
        if _left_sides(model) != _left_sides(other):
            raise SpecificationError(
                f"anova needs fits of the same response, not of {model.response!r} and "
                f"{other.response!r}. To compare transformations, use nlqmm.cross_validate."
            )
        raise SpecificationError(
            f"anova needs fits of the same rows, but their values of the response "
            f"{model.response!r} differ. Fit both models to one frame."
        )
    for what, own, others in (
        ("weights", mine.row_weights, theirs.row_weights),
        ("censoring", mine.sides, theirs.sides),
    ):
        if not _equal(own, others[at]):
            raise SpecificationError(
                f"anova needs fits of the same data, but these differ in their {what}."
            )
    return at


def _matched_by_content(model: BuiltModel, other: BuiltModel) -> Indices | None:
    """Match rows that came in another order, or from a long table and a wide one, if they can be.

    Rows are told apart by their response, and by the models' columns that hold the same values in
    both tables.
    """
    mine, theirs = ([_response_ranks(each)] for each in (model, other))
    for name in dict.fromkeys([*model.used_columns, *other.used_columns]):
        if all(name in m.data and name not in m.spec.measured_columns for m in (model, other)):
            codes, levels = levels_of(model.data[name])
            other_codes = codes_among(other.data[name], levels)
            if np.array_equal(np.sort(codes), np.sort(other_codes)):
                mine.append(model.from_user(codes))
                theirs.append(other.from_user(other_codes))
    at = np.empty(len(model.data), dtype=np.intp)
    at[np.lexsort([model.problem.y, *mine])] = np.lexsort([other.problem.y, *theirs])
    return at if np.array_equal(mine, np.array(theirs)[:, at]) else None


def _response_ranks(model: BuiltModel) -> Indices:
    """Number each row's response (N,) by the alphabetical order of the keys."""
    return np.argsort(np.argsort(model.response_keys or [""]))[model.problem.response_numbers]


def _left_sides(model: BuiltModel) -> set[str]:
    return set(model.response_keys or [model.response])


def require_same_rounding(first: FitView, second: FitView) -> None:
    """Refuse a likelihood of intervals beside one of exact values."""
    exact = [view.model.problem.intervals is None for view in (first, second)]
    if first.fit.estimate.has_learnt_errors and exact[0] != exact[1]:
        raise SpecificationError(
            "One of these fits allows for a rounded response and the other does not, so their "
            "likelihoods cannot be compared. Use the larger fit's wald_test."
        )


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.allclose(first, second, rtol=1e-12, atol=0))
