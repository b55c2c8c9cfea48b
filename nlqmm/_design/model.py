"""A model: a specification joined to its data, with the labels that the problem lacks."""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._core.problem import Problem, Rows
from nlqmm._curves.curve import Curve
from nlqmm._data.columns import numbers
from nlqmm._data.frames import as_frame, column, name_rows
from nlqmm._data.labels import levels_of
from nlqmm._design.assembly import Assembly, assemble, parts_of
from nlqmm._design.dosing.doses import Dosed
from nlqmm._design.matrices import Design
from nlqmm._design.measurement.censoring import flags, known_limits, read_response
from nlqmm._design.measurement.intervals import response_intervals
from nlqmm._design.measurement.rounding import is_coarse
from nlqmm._design.parameters import part_of
from nlqmm._design.response import BackTransform
from nlqmm._design.terms.encoders import has_value
from nlqmm._design.terms.formulaic_compat import term_variables
from nlqmm._errors import DataError, DataWarning, SpecificationError, warn
from nlqmm._formula.parser import source_column
from nlqmm._messages import listing
from nlqmm._typing import Array, Indices


class NewRows(NamedTuple):
    """The ``rows`` of new data that are ``complete``, in their order."""

    rows: Rows
    complete: Array


class BuiltModel(Assembly):
    """A curve with its fixed and random terms, and the data that it is fitted to.

    Besides what the public `Model` shows, it has the predictors' names, as ``factors`` and
    ``numeric``. ``table`` is the frame from which it can be built again. Only a `JointModel` has
    ``response_keys`` and a ``response_column``.
    """

    response_keys: tuple[str, ...] = ()
    response_column: str | None = None

    def __init__(self, parts: Assembly) -> None:
        super().__init__(**vars(parts))
        spec = self.spec
        self.formula: Any = spec.formula
        self.response, self.table = spec.response.text, parts.source
        self.curve, self.linear = spec.curve, spec.linear
        self.group: str | None = spec.arguments["group"]
        self.weights: str | None = spec.arguments["weights"]
        self.covariance = "blocked" if self.problem.blocks else self.problem.covariance
        # Dropped rows have a note of their own.
        self.data_notes = tuple(text for text in parts.cautions if not text.startswith("Dropped "))
        predictors = parts.design.reduced(effects=True, scatter=False)
        self.factors, self.scatter = predictors.factors, parts.design.scatter
        self.numeric = tuple(name for name in predictors.columns if name not in self.factors)

    @property
    def endog(self) -> pd.Series:
        """The response, after any expression on the formula's left side."""
        return pd.Series(self.to_user(self.problem.y), self.data.index, name=self.response)

    def stack(self, blocks: Sequence[Array], slices: Sequence[slice]) -> Array:
        """Return the blocks of F or G as a matrix for each of the user's rows."""
        matrices = np.zeros((len(self.data), len(blocks), slices[-1].stop))
        for s, (block, at) in enumerate(zip(blocks, slices, strict=True)):
            matrices[self.order, s, at] = block
        return matrices

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build it again, in a form that JSON can hold."""
        return deepcopy(self.spec.arguments)

    def to_user(self, values: Array) -> Array:
        """Put (N, ...) values from the problem's order into that of ``data``."""
        values = np.asarray(values)
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def from_user(self, values: Array) -> Array:
        """Put (N, ...) values from the order of ``data`` into the problem's."""
        return values[self.order]

    def dosed(
        self, frame: pd.DataFrame, given: pd.DataFrame | None = None, *, known: bool = False
    ) -> tuple[Dosed, Dosed | None]:
        """Add the derived columns to new rows and given ones, and join them to any doses."""
        frame = self.comparisons.added_to(frame)
        given = None if given is None else self.comparisons.added_to(given)
        if self.doses is not None:
            return self.doses.join(frame, given, known=known)
        return Dosed.plain(frame), None if given is None else Dosed.plain(given)

    def encode(self, newdata: Any, *, effects: bool, scatter: bool = False) -> NewRows:
        """Code new rows as the fitted ones were. Without effects, G has no columns."""
        dosed = newdata if isinstance(newdata, Dosed) else self.dosed(as_frame(newdata))[0]
        frame = dosed.frame
        design = self.design.reduced(effects=effects, scatter=scatter)
        complete, factors = dosed.observation.copy(), design.factors
        for name in design.columns:
            series = column(frame, name, "The model needs it to predict. ")
            complete &= levels_of(series)[0] >= 0 if name in factors else ~np.isnan(numbers(series))
        return NewRows(self._coded(dosed, design, complete), complete)

    def _coded(self, dosed: Dosed, design: Design, complete: Array) -> Rows:
        frame = dosed.frame if complete.all() else dosed.frame.take(np.flatnonzero(complete))
        x, values = design.read(frame)
        return design.rows(dosed.covariates(x, complete), values, len(frame))

    def has_value(self, frame: pd.DataFrame, name: str) -> Array:
        """Mark the rows in which a predictor is not blank, and has no level that the fit lacks.

        With several responses, a fitted row may have no value of what only another one reads.
        """
        marks = [
            has_value(encoder, frame)
            for encoder in self.design.encoders.values()
            if encoder.variable.argument.columns == (name,)
        ]
        return np.all([levels_of(frame[name])[0] >= 0, *marks], axis=0)

    def rows_that_read(self, name: str) -> Array:
        """Mark the rows of ``data`` whose response reads a column: all, unless only some do."""
        readers = [k for k, part in enumerate(self.spec.parts) if name in part.roles.names]
        return np.isin(self.response_numbers(self.data), readers) | (not readers)

    def check_range(self, frame: pd.DataFrame) -> None:
        """Warn of rows that lie beyond the fitted values by more than half of their range."""
        for name, (low, high) in self._ranges.items():
            values = numbers(frame[name]) if name in frame.columns and low < high else np.zeros(0)
            if (far := np.abs(values - (low + high) / 2) > high - low).any():
                warn(
                    f"{name!r} is {values[far][0]:g} in {name_rows(frame.index, far)}, far outside "
                    f"its range in the fitted data, {low:g} to {high:g}. The result there is an "
                    "extrapolation. Check the column's unit.",
                    DataWarning,
                )

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        # A spline has a warning of its own.
        splines = [each for each in self.spec.own_variables if each.function == "bs"]
        own = {name for each in splines for name in each.argument.columns}
        if self.doses is not None:
            own.update(self.doses.regimen_covariates)
        columns = {name: numbers(self.data[name]) for name in self.numeric if name not in own}
        return {name: (values.min(), values.max()) for name, values in columns.items()}

    def covariate(self, name: str) -> Array:
        """Return a numeric variable (N,) of the curve or its terms, in the problem's order."""
        design = self.design.reduced(effects=False, scatter=False)
        return self.from_user(design.covariates(*design.read(self.data))[name])

    def responses(self, frame: pd.DataFrame, *, need_limits: bool) -> tuple[Array, Array]:
        """Return new rows' responses (n,), NaN where missing, and their sides as in `Problem`.

        Unless ``need_limits``, a column of ``censored=`` that the rows lack censors nothing.
        """
        spec, censoring = self.spec, self.spec.arguments.get("censored")
        if need_limits:
            for name in [censoring] if isinstance(censoring, str) else spec.limit_columns:
                column(frame, name, "The fit's censored= reads it. ")
        censoring, frame = known_limits(censoring, frame), self.comparisons.added_to(frame)
        complete = np.ones(len(frame), dtype=bool)
        for name in spec.response.columns:
            complete &= ~np.isnan(numbers(column(frame, name, "It is the model's response. ")))
        if isinstance(censoring, str):
            complete &= ~np.isnan(flags(frame, censoring))
        y, sides = np.full(len(frame), np.nan), np.zeros(len(frame), np.int8)
        response = read_response(spec, censoring, frame.take(np.flatnonzero(complete)))
        y[complete] = response.y
        sides[complete] = 0 if response.sides is None else response.sides
        return y, sides

    def measurements(self, dosed: Dosed) -> tuple[Problem, Array]:
        """Return the complete rows of ``given=``, each as a cluster, and which they are (n,)."""
        y, sides = self.responses(dosed.frame, need_limits=True)
        new = self.encode(dosed, effects=True, scatter=True)
        self.check_range(dosed.frame)
        kept = new.complete & ~np.isnan(y)
        for text in self.given_cautions(dosed, dosed.observation & ~np.isnan(y) & ~kept):
            warn(text, DataWarning)
        rows = new.rows.at(np.flatnonzero(kept[new.complete]))
        frame, y, sides = dosed.frame[kept], y[kept], sides[kept]
        problem = Problem(
            **parts_of(rows),
            y=y,
            sizes=np.ones(len(y), np.intp),
            weights=np.ones(len(y)),
            covariance=self.problem.covariance,
            blocks=self.problem.blocks,
            censored=sides,
            intervals=self.intervals(frame, y, sides),
        )
        return problem, kept

    def given_cautions(self, dosed: Dosed, unused: Array) -> Iterator[str]:
        """Say why some measured rows of ``given=`` are ``unused``."""
        if not unused.any():
            return
        frame = dosed.frame
        needed = [name for name in self.spec.roles.names if name in frame.columns]
        blank = [name for name in needed if (levels_of(frame[name])[0][unused] < 0).any()]
        why = f"{listing(blank)} is missing" if blank else "the model cannot read the row"
        yield (
            f"A measurement in given= is not used, in {name_rows(frame.index, unused)}, because "
            f"{why} there."
        )

    def intervals(self, frame: pd.DataFrame, y: Array, sides: Array) -> Array | None:
        """Return the ends (n, 2) of complete rows' responses, as in `Problem.intervals`."""
        span = float(np.ptp(self.problem.y))
        return response_intervals(self.spec, self.rounding, frame, y, sides, span)

    def of_response(self, key: object) -> "BuiltModel":
        """Return the view of one of several responses."""
        raise SpecificationError(
            f"The model has the one response {self.response!r}, so {key!r} cannot be chosen."
        )

    def response_numbers(self, frame: pd.DataFrame) -> Indices:
        """Return the number of the response that each row holds."""
        return np.zeros(len(frame), np.intp)

    def stacked(self, frame: pd.DataFrame, *, measured: bool = False) -> pd.DataFrame:
        """Return a frame with a row for each response, which with only one it already has."""
        return frame

    @property
    def forecast_columns(self) -> tuple[str, ...]:
        """The columns that a forecast reads: the predictors, and those of ``scatter=``."""
        return tuple(self.design.reduced(effects=True, scatter=True).columns)

    @cached_property
    def back_transform(self) -> BackTransform:
        """The way from the formula's left side to the measured column."""
        return BackTransform.learn(self.spec, self.data)

    @property
    def may_hide_rounding(self) -> bool:
        """Whether the response lies on a grid that has not been found to be coarse."""
        return self.fine_rounding is not None

    def is_coarse(self, sd: Array) -> bool:
        """Tell whether that grid is coarse after all, beside a fit's SDs (N,)."""
        if self.fine_rounding is None:
            return False
        y, sides = self.to_user(self.problem.y), self.to_user(self.problem.sides)
        intervals = self.from_user(self.fine_rounding.intervals(self.spec, self.data, y, sides))
        return is_coarse(intervals, sd, self.problem.row_weights)

    def rounded_beside(self, sd: Array) -> "BuiltModel":
        """Return a model that allows for the rounding if it `is_coarse`, and else this one."""
        if not self.is_coarse(sd):
            return self
        model = BuiltModel(assemble(replace(self.spec, coarsely_rounded=True), self.source))
        model.data_notes = self.data_notes
        return model

    @property
    def used_columns(self) -> list[str]:
        """The columns of ``table`` from which the model can be built again."""
        names = self.doses.columns if self.doses else self.spec.roles.names
        names = [*map(source_column, names), *self.comparisons.levels]
        return [name for name in dict.fromkeys(names) if name in self.table]

    def expression(self, text: str) -> Curve:
        """Compile text in the model's parameters, with its named steps and any states."""
        return part_of(self.curve, text)

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions in β of each term's coefficients."""
        found: dict[str, list[int]] = {}
        first = 0
        for parameter, block in zip(self.curve.parameters, self.design.fixed, strict=True):
            written = self.spec.fixed[parameter]
            for product in block.products:
                # Without its margins, an interaction is coded as several products.
                used = {k for k, _ in product}
                whole = next(t for t in ((), *term_variables(written.skeleton)) if used <= set(t))
                label = ":".join(written.variables[k].label for k in whole) or "Intercept"
                if not self.linear:
                    label = parameter if block.products == ((),) else f"{parameter}.{label}"
                width = math.prod(map(len, block.factor_names(product)))
                found.setdefault(label, []).extend(range(first, first + width))
                first += width
        return found

    @property
    def units(self) -> pd.Index:
        """The labels of the independent units, which the bootstrap resamples."""
        return self.clusters if self.groups is None else self.groups.units

    @property
    def level_names(self) -> tuple[str, ...]:
        """The name of each level of clusters, outermost first."""
        if self.groups is None:
            return ()
        return self.groups.columns if self.problem.nesting else (str(self.group),)

    @property
    def correlated_pairs(self) -> list[tuple[int, int]]:
        """The pairs of random effects that Σ lets correlate."""
        linked = self.problem.form.linked
        return [(i, j) for i, j in combinations(range(self.problem.q), 2) if linked[j, i]]

    def strata_codes(self, columns: str | Sequence[str]) -> Indices:
        """Return each independent unit's stratum, from columns that are constant within units."""
        names = list(columns) if isinstance(columns, list | tuple) else [columns]
        if not all(isinstance(name, str) for name in names):
            raise SpecificationError("strata must be a column's name, or a list of names.")
        strata = np.zeros(self.problem.n_units, dtype=np.intp)
        for name in map(str, names):
            codes, levels = levels_of(column(self.data, name))
            if (codes < 0).any():
                raise DataError(
                    f"The strata {name!r} are missing in {name_rows(self.data.index, codes < 0)}. "
                    "Give every cluster a stratum."
                )
            what, advice = f"The strata {name!r}", "Stratify by a property of whole clusters."
            own = codes[self.order]
            if self.groups is not None:
                own = self.groups.per_unit(own, self.problem.cluster, what, advice)
            strata = np.unique(strata * len(levels) + own, return_inverse=True)[1]
        return strata
