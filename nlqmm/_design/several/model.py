"""A model of several responses, and the view of one of them as an ordinary model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._core.responses import Responses
from nlqmm._data.frames import as_frame
from nlqmm._design.assembly import Assembly, assemble, assemble_part
from nlqmm._design.dosing.doses import Dosed
from nlqmm._design.measurement.intervals import with_far_limits
from nlqmm._design.model import BuiltModel, NewRows
from nlqmm._design.response import BackTransform
from nlqmm._design.several.formulas import ADDED_KEYS
from nlqmm._design.several.stacking import (
    check_keys,
    doses_and_resets,
    stacked,
    with_keys,
    with_measurements,
)
from nlqmm._design.several.unread import under_another_key, unread_measurements
from nlqmm._design.specification import Several, Specification
from nlqmm._errors import SpecificationError
from nlqmm._messages import listing, nearest
from nlqmm._typing import Array, Indices


class ResponseView(BuiltModel):
    """One response of a `JointModel`, with the joint curve and coefficients.

    Attributes
    ----------
    key : str
    joint_rows : array of int
        Where each row of its problem lies in the joint problem.
    """

    def __init__(self, parts: Assembly, key: str, joint: Assembly, joint_rows: Indices) -> None:
        super().__init__(parts)
        self.key, self.joint_rows = key, joint_rows
        self._joint_spec = joint.spec

    def dosed(
        self, frame: pd.DataFrame, given: pd.DataFrame | None = None, *, known: bool = False
    ) -> tuple[Dosed, Dosed | None]:
        """Take rows with no key for this response's. Those of another are no observations."""
        given = None if given is None else self._keyed(given)
        new, seen = _joined(self, self._joint_spec, self._keyed(frame), given, known)
        return self._own(new), seen and self._own(seen)

    def _keyed(self, frame: pd.DataFrame) -> pd.DataFrame:
        name, frame = self._several.column, with_keys(self._several, frame)
        return frame if name in frame.columns else frame.assign(**{name: self.key})

    def _own(self, dosed: Dosed) -> Dosed:
        own = self._several.numbers(dosed.frame) == self._several.keys.index(self.key)
        return replace(dosed, observation=dosed.observation & own)

    @property
    def _several(self) -> Several:
        assert self._joint_spec.several is not None
        return self._joint_spec.several


class JointModel(BuiltModel):
    """The stacked rows of several responses, which share a curve, F and G.

    Each response has its own left side, censoring, rounding and errors, which its view holds.
    """

    def __init__(self, spec: Specification, table: pd.DataFrame) -> None:
        assert spec.several is not None
        parts = {key: with_far_limits(part, table) for key, part in spec.several.parts.items()}
        self._several = several = spec.several._replace(parts=parts)
        spec = replace(spec, several=several)
        long = stacked(spec, table, measured=True)
        check_keys(spec, long)
        joint = assemble(spec, with_measurements(spec, long))

        numbers = several.numbers(joint.data)[joint.order]
        self._views: dict[str, ResponseView] = {}
        for number, (key, part) in enumerate(parts.items()):
            rows = np.flatnonzero(numbers == number)
            self._views[key] = ResponseView(assemble_part(part, joint, rows), key, joint, rows)
        views = self._views.values()
        cautions = [*joint.cautions, *(text for view in views for text in view.cautions)]
        if not several.wide:
            cautions += under_another_key(several, long, ~doses_and_resets(spec, long))
        problem = replace(joint.problem, **self._stacked_responses(numbers))
        super().__init__(replace(joint, problem=problem, cautions=tuple(dict.fromkeys(cautions))))

        self.table = table.copy()
        self.formula = {key: part.formula for key, part in parts.items()}
        self.response = ", ".join(several.keys)
        self.response_keys, self.response_column = several.keys, several.column

    def _stacked_responses(self, numbers: Indices) -> dict[str, Any]:
        """Return the fields of the joint problem that come from the responses' own."""
        problems = [view.problem for view in self._views.values()]
        positions = np.argsort(np.concatenate([view.joint_rows for view in self._views.values()]))
        designs = tuple(problem.error_design for problem in problems)

        def stack(field: str, values: list[Array]) -> Array | None:
            if all(getattr(problem, field) is None for problem in problems):
                return None
            return np.concatenate(values)[positions]

        return {
            "y": stack("y", [each.y for each in problems]),
            "censored": stack("censored", [each.sides for each in problems]),
            "bounds": stack("bounds", [np.transpose(each.limits) for each in problems]),
            "intervals": stack("intervals", [each.ends for each in problems]),
            "responses": Responses(self._several.keys, numbers, designs),
        }

    def of_response(self, key: object) -> ResponseView:
        """Return the view of one response."""
        if str(key) not in self._views:
            raise SpecificationError(
                f"The model has no response {key!r}. {nearest(key, self._views)}Its responses are "
                f"{listing(self._views)}."
            )
        return self._views[str(key)]

    def response_numbers(self, frame: pd.DataFrame) -> Indices:
        """Return each row's position among the keys, or −1 if it has none of them."""
        return self._several.numbers(frame)

    def stacked(self, frame: pd.DataFrame, *, measured: bool = False) -> pd.DataFrame:
        """Give a frame with no keys a row for each response, or for each that it has measured."""
        return stacked(self.spec, frame, measured=measured)

    def dosed(
        self, frame: pd.DataFrame, given: pd.DataFrame | None = None, *, known: bool = False
    ) -> tuple[Dosed, Dosed | None]:
        """Stack new rows and given ones, and join them to any doses."""
        given = None if given is None else self.stacked(given, measured=True)
        return _joined(self, self.spec, self.stacked(frame), given, known)

    def _by_response(self, frame: pd.DataFrame) -> Iterator[tuple[int, ResponseView, Indices]]:
        """Yield the number, the view and the rows of each response that a frame has."""
        numbers = self.response_numbers(frame)
        for number, view in enumerate(self._views.values()):
            if len(rows := np.flatnonzero(numbers == number)):
                yield number, view, rows

    def encode(self, newdata: Any, *, effects: bool, scatter: bool = False) -> NewRows:
        """Code new rows, each of which needs only the columns that its own response reads."""
        dosed = newdata if isinstance(newdata, Dosed) else self.dosed(as_frame(newdata))[0]
        complete = np.zeros(len(dosed.frame), dtype=bool)
        designs = [view.problem.error_design.take(slice(0)) for view in self._views.values()]
        for number, view, at in self._by_response(dosed.frame):
            some = Dosed(dosed.frame.take(at), dosed.past.at(at), dosed.observation[at])
            new = view.encode(some, effects=effects, scatter=scatter)
            complete[at], designs[number] = new.complete, new.rows.error_design
        rows = self._coded(dosed, self.design.reduced(effects=effects, scatter=scatter), complete)
        responses = Responses(
            self.response_keys, self.response_numbers(dosed.frame)[complete], tuple(designs)
        )
        return NewRows(replace(rows, responses=responses), complete)

    def check_range(self, frame: pd.DataFrame) -> None:
        """Warn of rows that lie far beyond those that were fitted for their own response."""
        for _, view, at in self._by_response(frame):
            view.check_range(frame.take(at))

    def responses(self, frame: pd.DataFrame, *, need_limits: bool) -> tuple[Array, Array]:
        """Return each row's own left side (n,), NaN where missing, and its side as in `Problem`."""
        y, sides = np.full(len(frame), np.nan), np.zeros(len(frame), np.int8)
        measured = [part.measured in frame.columns for part in self._several.parts.values()]
        for number, view, at in self._by_response(frame):
            if measured[number] or not any(measured):
                y[at], sides[at] = view.responses(frame.take(at), need_limits=need_limits)
        return y, sides

    def given_cautions(self, dosed: Dosed, unused: Array) -> Iterator[str]:
        """Also name the measurements that no response reads."""
        frame, numbers = dosed.frame, self.response_numbers(dosed.frame)
        for number, view in enumerate(self._views.values()):
            yield from view.given_cautions(dosed, unused & (numbers == number))
        yield from unread_measurements(self.spec, frame, dosed.observation, self.table.columns)

    def intervals(self, frame: pd.DataFrame, y: Array, sides: Array) -> Array | None:
        """Return the ends (n, 2) of complete rows, which are equal where a response is exact."""
        if self.problem.intervals is None:
            return None
        ends = np.where(sides[:, None] * [1, -1] > 0, [-np.inf, np.inf], y[:, None])
        for _, view, at in self._by_response(frame):
            if (own := view.intervals(frame.take(at), y[at], sides[at])) is not None:
                ends[at] = own
        return ends

    @cached_property
    def back_transform(self) -> BackTransform:
        """Each response has its own."""
        raise SpecificationError(
            f"This needs one response, and the model has several: {listing(self._views)}."
        )

    @property
    def used_columns(self) -> list[str]:
        """The columns of ``table`` from which the model can be built again, with the same names."""
        taken = [name for name in ADDED_KEYS if name in self.table and self._several.wide]
        return list(dict.fromkeys([*super().used_columns, *taken]))

    @property
    def may_hide_rounding(self) -> bool:
        """Whether some response lies on a grid that has not been found to be coarse."""
        return any(view.may_hide_rounding for view in self._views.values())

    def rounded_beside(self, sd: Array) -> BuiltModel:
        """Return a model that allows for each rounding that is coarse beside a fit's SDs (N,)."""
        coarse = [k for k, view in self._views.items() if view.is_coarse(sd[view.joint_rows])]
        if not coarse:
            return self
        model = JointModel(self.spec.with_coarse_rounding(coarse), self.table)
        model.data_notes = self.data_notes
        return model


def _joined(
    model: BuiltModel,
    spec: Specification,
    frame: pd.DataFrame,
    given: pd.DataFrame | None,
    known: bool,
) -> tuple[Dosed, Dosed | None]:
    """Join stacked rows to their doses. ``spec`` is the joint one, by which those were read."""

    def without_ignored(dosed: Dosed) -> Dosed:
        if model.doses is None or spec.measured in spec.measured_columns:
            return dosed
        counted = dosed.frame[spec.measured].notna().to_numpy()
        names = [name for name in spec.measured_columns if name in dosed.frame.columns]
        own = {
            name: dosed.frame[name].where(counted) for name in names if name not in spec.predictors
        }
        return replace(dosed, frame=dosed.frame.assign(**own))

    def prepared(rows: pd.DataFrame) -> pd.DataFrame:
        assert spec.several is not None
        # A dose needs no key, so it may have any code in place of one.
        if (keyless := doses_and_resets(spec, rows) & (spec.several.numbers(rows) < 0)).any():
            rows = rows.assign(**{spec.several.column: rows[spec.several.column].mask(keyless)})
        return with_measurements(spec, rows)

    given = None if given is None else prepared(given)
    new, seen = BuiltModel.dosed(model, prepared(frame), given, known=known)
    return without_ignored(new), seen and without_ignored(seen)
