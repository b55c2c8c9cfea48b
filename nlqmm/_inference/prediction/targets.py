"""The rows at which to predict, and what is known of their clusters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from nlqmm._checks import check_choice
from nlqmm._core.nesting import Nesting
from nlqmm._core.problem import Problem, ResponsePart, Rows
from nlqmm._data.frames import as_frame, name_rows
from nlqmm._data.labels import levels_of
from nlqmm._design.dosing.doses import Dosed
from nlqmm._design.groups import Groups
from nlqmm._design.model import BuiltModel
from nlqmm._errors import DataError, SpecificationError
from nlqmm._typing import Array, Indices

_UNNAMED = "(the new cluster)"


class _Innermost(int):
    """The default level: 1 with one level of clusters, and 2 with nested groups."""


INNERMOST: int = _Innermost(1)


@dataclass(frozen=True, eq=False)
class Targets:
    """n rows at which to predict, and the rows from which their clusters' effects are learnt.

    Attributes
    ----------
    rows : Rows
    clusters : (n,) array of int
        Each row's cluster in ``known``, or −1 if nothing is known of it.
    own : (n,) array of bool
        False where only the row's outer group is known. Its cluster is then any in that group.
    known : Problem
    fitted : (M,) array of int
        Each known cluster's position in the fit, or −1 if its effects are still to be found.
    response : int
        If ``known`` has several responses and the rows have only one, that one's number.
    """

    rows: Rows
    clusters: Indices
    own: Array
    known: Problem
    fitted: Indices
    response: int = field(default=0, kw_only=True)

    @cached_property
    def asked(self) -> Array:
        """Whether any of the rows belongs to each known cluster, (M,)."""
        return np.bincount(self.clusters[self.clusters >= 0], minlength=len(self.fitted)) > 0

    def by_response(self) -> Iterator[tuple[Indices, Self]]:
        """Yield where each response's rows lie, and those rows as targets of their own."""
        if self.rows.responses is None:
            yield np.arange(len(self.clusters)), self
            return
        for number in np.unique(self.rows.response_numbers).tolist():
            at, rows = self.rows.of_response(number)
            own = replace(self, rows=rows, clusters=self.clusters[at], own=self.own[at])
            yield at, replace(own, response=number)


@dataclass(frozen=True, eq=False)
class PredictionRows(Targets):
    """The targets among the rows of a user's ``frame``.

    Attributes
    ----------
    model : BuiltModel
    frame : DataFrame
    source : array of int
        Where each of the frame's rows lies among the targets, or −1 if it is incomplete.
    origin : (N,) array of int
        Each known row's position among the fitted rows, followed by the given ones.
    given_index : Index
        The labels of the given rows.
    """

    model: BuiltModel
    frame: pd.DataFrame
    source: Indices
    origin: Indices
    given_index: pd.Index

    @property
    def given(self) -> Array:
        """Whether each known row comes from ``given=``, (N,)."""
        return self.origin >= len(self.model.problem.y)

    @property
    def known_index(self) -> pd.Index:
        """The user's label of each known row."""
        labels = [*self.model.data.index[self.model.order], *self.given_index]
        return pd.Index(labels, dtype=object, tupleize_cols=False)[self.origin]

    @property
    def index(self) -> pd.Index:
        """A copy of the frame's index."""
        return self.frame.index.copy()

    def frames_by_response(self) -> Iterator[tuple[Indices, PredictionRows]]:
        """Yield each response's complete rows of the frame, and their targets in its own model."""
        if not self.model.response_keys:
            yield np.arange(len(self.source)), self
            return
        positions = self.from_user(np.arange(len(self.source)))
        for at, own in self.by_response():
            order = np.argsort(positions[at])
            rows = positions[at][order]
            view = self.model.of_response(self.model.response_keys[own.response])
            yield rows, replace(own, model=view, frame=self.frame.take(rows), source=order)

    def to_user(self, values: Array) -> Array:
        """Put values (n, ...) in the user's order, with NaN at the incomplete rows."""
        result = np.full((len(self.source), *values.shape[1:]), np.nan)
        result[self.source >= 0] = values[self.source[self.source >= 0]]
        return result

    def from_user(self, values: Array) -> Array:
        """Take the targets' values (n, ...) from those of the user's rows."""
        result = np.empty((len(self.clusters), *values.shape[1:]), dtype=values.dtype)
        result[self.source[self.source >= 0]] = values[self.source >= 0]
        return result


class _Known(NamedTuple):
    """The rows from which clusters are learnt. The fields are those of `PredictionRows`."""

    groups: Groups | None
    problem: Problem
    fitted: Indices
    origin: Indices
    given_index: pd.Index


def depth_of(model: BuiltModel, level: int) -> int:
    """Check the user's ``level=``, and return its depth: how many groupings' effects it uses."""
    deepest = 2 if model.problem.nesting else 1
    depth = deepest if isinstance(level, _Innermost) else level
    return check_choice("level", depth, tuple(range(deepest + 1)))


def prediction_rows(
    model: BuiltModel,
    newdata: Any,
    level: int,
    unseen: str = "raise",
    given: Any = None,
    *,
    forecast: bool = False,
) -> PredictionRows:
    """Encode the rows at which to predict, and find their clusters.

    A ``forecast`` needs the designs of the random effects and of the scatter at every depth.
    """
    problem, groups = model.problem, model.groups
    depth = depth_of(model, level) * (problem.q > 0 or (forecast and problem.is_serial))
    unseen = check_choice("unseen", unseen, ("raise", "zero"))
    innermost = depth == len(model.level_names)
    n = len(problem.y)
    known = _Known(groups, problem, np.arange(len(problem.sizes)), np.arange(n), pd.Index([]))
    if forecast and depth and innermost and counts_rows(problem):
        raise SpecificationError(
            "This fit's correlation counts rows, so it cannot tell where a new measurement lies "
            "among its cluster's. Fit with a column of visits, as in correlation='corAR1(form = "
            "~ Visit)', or pass level=0."
        )

    def targets(
        rows: Rows, clusters: Indices, own: Array, frame: pd.DataFrame, source: Indices
    ) -> PredictionRows:
        located = rows, clusters, own, known.problem, known.fitted
        return PredictionRows(*located, model, frame, source, known.origin, known.given_index)

    if newdata is None and given is None:
        clusters = problem.cluster if depth else np.full(n, -1)
        source = model.to_user(np.arange(n))
        return targets(problem, clusters, np.full(n, innermost), model.data, source)

    labelled = as_frame(given if newdata is None else newdata)
    if given is not None:
        if groups is None or not depth:
            raise SpecificationError(
                "given= has no use at level=0, which is for a cluster of which nothing is known."
                if problem.q
                else "given= is for learning a cluster's random effects, and this fit has none."
            )
        given, labelled = _labelled(groups, as_frame(given), labelled, innermost)
    labelled = model.stacked(labelled)
    dosed, seen = model.dosed(labelled, given, known=depth > 0)
    if groups is not None and seen is not None:
        known = _with_given(model, groups, seen)
    frame, groups, nesting = dosed.frame, known.groups, known.problem.nesting
    clusters, own = np.full(len(frame), -1), np.zeros(len(frame), dtype=bool)
    if groups is not None and depth:
        clusters = groups.codes(labelled, units=not innermost)
        if unseen == "raise" and (unknown := (clusters < 0) & dosed.observation).any():
            raise _unknown(groups, labelled, unknown, innermost, forecast)
        own = (clusters >= 0) & innermost
        if nesting is not None:
            units = groups.codes(labelled, units=True)
            clusters = np.where(own, clusters, np.append(nesting.offsets, -1)[units])
    new = model.encode(dosed, effects=forecast or bool((clusters >= 0).any()), scatter=forecast)
    model.check_range(frame)
    if forecast:
        require_times(model, frame, own & new.complete, "newdata")
    source = np.where(new.complete, np.cumsum(new.complete) - 1, -1)
    return targets(new.rows, clusters[new.complete], own[new.complete], frame, source)


def counts_rows(problem: Problem) -> bool:
    """Tell whether some response's errors are correlated by their order, and not along a time."""
    return any(part.problem.serial and part.problem.serial.count for part in problem.by_response)


def response_part(problem: Problem, number: int) -> ResponsePart | None:
    """Return the part of a problem that has one response, or None if it has no such rows."""
    return next((part for part in problem.by_response if part.number == number), None)


def require_times(model: BuiltModel, frame: pd.DataFrame, rows: Array, name: str) -> None:
    """Refuse rows of a frame whose errors are correlated with others', but that have no time."""
    correlation = model.spec.correlation
    if correlation and (lacking := rows & ~np.isfinite(correlation.read(frame))).any():
        raise DataError(
            f"This fit's errors are correlated along {correlation.time!r}, but {name} has no such "
            f"time in {name_rows(frame.index, lacking)}. Add it, in the units of the fitted data."
        )


def _unknown(
    groups: Groups, frame: pd.DataFrame, unknown: Array, innermost: bool, forecast: bool
) -> DataError:
    """Say why some rows have no random effects, and which level keeps all that is known of them."""
    columns = groups.columns[: None if innermost else 1]
    meaning = (
        "the population's centiles" if forecast else "the curve with the random effects at zero"
    )
    advice = f"level=0 for {meaning}"
    if groups.nested and (outer := groups.codes(frame, units=True)[unknown] >= 0).any():
        known = f"level=1 for a new {columns[1]!r} in a known {columns[0]!r}"
        advice = known if outer.all() else f"{known}, and for the other rows {advice}"
    if absent := [name for name in columns if name not in frame.columns]:
        return DataError(
            f"Predicting with random effects (level={len(columns)}) needs the group column "
            f"{absent[0]!r}. Add it, or pass {advice}."
        )
    if not forecast:
        advice += ", or unseen='zero' to set only the unknown effects to zero"
    labels = [frame[name].iloc[np.flatnonzero(unknown)[:1]].tolist()[0] for name in columns]
    return DataError(
        f"In {unknown.sum()} of the new rows, {':'.join(columns)!r} is not a cluster of the fit "
        f"(such as {':'.join(map(repr, labels))}), so there are no random effects for it. "
        f"Pass {advice}. Or pass some of that cluster's own measurements as given=."
    )


def _labelled(
    groups: Groups, given: pd.DataFrame, frame: pd.DataFrame, innermost: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give both frames every group column. One may lack it if the other is of a single cluster."""
    if not len(given):
        raise DataError(
            "given= has no rows. For a cluster of which nothing is known, pass level=0."
        )
    for name in groups.columns:
        having = [each for each in (given, frame) if name in each.columns]
        unused = not innermost and name != groups.columns[0] and name in given.columns
        if len(having) < 2 and not unused:
            labels = levels_of(having[0][name])[1] if having else pd.Index([_UNNAMED])
            if len(labels) != 1:
                has, lacks = ("given=", "newdata") if name in given else ("newdata", "given=")
                raise DataError(
                    f"{has} has {len(labels)} labels in the group column {name!r}, but {lacks} "
                    "has no such column. Add it, to say which rows belong together."
                )
            given, frame = (
                each if name in each.columns else each.assign(**{name: labels.repeat(len(each))})
                for each in (given, frame)
            )
    return given, frame


def _refuse_ties(model: BuiltModel, given: pd.DataFrame, clusters: Indices) -> None:
    """Refuse given rows that a correlation with no nugget would make equal."""
    if model.response_keys:
        numbers = model.response_numbers(given)
        for number, key in enumerate(model.response_keys):
            own = numbers == number
            _refuse_ties(model.of_response(key), given[own], clusters[own])
    elif (correlation := model.spec.correlation) and not correlation.nugget:
        tied = pd.MultiIndex.from_arrays([clusters, correlation.read(given)]).duplicated()
        if tied.any():
            raise DataError(
                f"{correlation.kind} makes rows of one cluster at the same time equal, but in "
                f"given= {correlation.time!r} repeats in {name_rows(given.index, tied)}. Keep one."
            )


def _with_given(model: BuiltModel, groups: Groups, dosed: Dosed) -> _Known:
    """Join given rows to the fitted ones. They replace those of a cluster that was in the fit."""
    problem = model.problem
    new, kept = model.measurements(dosed)
    if not kept.any():
        raise DataError("Every row of given= lacks the response or a predictor.")
    require_times(model, dosed.frame, kept, "given=")
    given = dosed.frame.take(np.flatnonzero(kept))
    wider, old = groups.extended(given)
    codes = wider.codes(given)
    if (codes < 0).any():
        raise DataError(
            f"In given=, the group is missing in {name_rows(given.index, codes < 0)}. Say which "
            "cluster each row belongs to."
        )
    _refuse_ties(model, given, codes)
    cluster = np.append(old[problem.cluster], codes)
    rows = np.flatnonzero(np.append(~np.isin(old[problem.cluster], codes), np.ones_like(codes)))
    rows = rows[np.argsort(cluster[rows], kind="stable")]
    known = problem.followed_by(new).regrouped(rows, np.bincount(cluster[rows]))
    if problem.nesting is not None:
        known = replace(known, nesting=Nesting(problem.nesting.outer, wider.unit))
    fitted = np.full(len(known.sizes), -1)
    fitted[old] = np.arange(len(old))
    fitted[np.isin(wider.unit, wider.unit[codes])] = -1
    return _Known(wider, known, fitted, rows, given.index)
