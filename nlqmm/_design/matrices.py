"""Turn rows of a frame into the curve's covariates and the blocks of F and G."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nlqmm._core.problem import Rows
from nlqmm._core.serial import Serial
from nlqmm._curves.covariates import Covariates
from nlqmm._curves.curve import Curve
from nlqmm._data.columns import finite_numbers, numbers
from nlqmm._design.correlation import Correlation
from nlqmm._design.scatter import ScatterDesign
from nlqmm._design.specification import Specification
from nlqmm._design.terms.encoders import Encoder, Factor, has_value, learn
from nlqmm._design.terms.formulaic_compat import Product, coding
from nlqmm._design.terms.grammar import Terms
from nlqmm._design.terms.variables import Variable
from nlqmm._design.variances.functions import VarianceDesign
from nlqmm._errors import DataError, DataWarning, SpecificationError, warn
from nlqmm._formula.parser import LabelTest, source_column
from nlqmm._typing import Array

MAX_COLUMNS = 2000
MAX_RANDOM = 200
MAX_CELLS = 500_000_000  # of F and G together, which then fill 4 GB


@dataclass(frozen=True, eq=False)
class ParameterColumns:
    """One parameter's columns of F or of G, as products of encoded variables; and its offsets."""

    encoders: Mapping[int, Encoder]
    products: tuple[Product, ...]
    offsets: tuple[Encoder, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names. As in R, an interaction's first variable varies fastest."""
        return tuple(
            ":".join(reversed(parts)) or "Intercept"
            for product in self.products
            for parts in itertools.product(*reversed(self.factor_names(product)))
        )

    @property
    def width(self) -> int:
        """The number of columns, found without naming them all."""
        return sum(math.prod(map(len, self.factor_names(product))) for product in self.products)

    def factor_names(self, product: Product) -> list[list[str]]:
        """Name the columns of each variable in a product."""
        return [self.encoders[at].names(reduced) for at, reduced in product]

    def matrix(self, values: Mapping[str, Array], ones: Array) -> Array:
        """Return the (N, k) block, from each variable's values and a column of ones."""
        if self.products == ((),):
            return ones
        matrix, start = np.empty((len(ones), len(self.names))), 0
        for product in self.products:
            part = ones
            for at, reduced in product:
                encoder = self.encoders[at]
                columns = encoder.columns(values[encoder.variable.label], reduced)
                width = columns.shape[1] * part.shape[1]
                with np.errstate(all="ignore"):
                    part = (columns[:, :, None] * part[:, None, :]).reshape(len(ones), width)
            matrix[:, start : (start := start + part.shape[1])] = part
        if not (valid := np.isfinite(matrix).all(axis=0)).all():
            raise DataError(
                f"The term {self.names[valid.argmin()]} overflows. Rescale its columns."
            )
        return matrix


TIMES = "~"  # the key of the serial times among the variables, whose labels cannot be this
_NO_COLUMNS = ParameterColumns({}, ())


@dataclass(frozen=True, eq=False)
class Design:
    """A curve with a block of F and one of G for each of its parameters.

    With nested groups, a parameter's block of G has the ``outer`` columns and then the ``random``
    ones. A model with a learnt scale also has its ``scatter``, and the user's terms for it. One
    with a ``correlation`` has the ``serial`` process that was learnt for it. A mean model
    may have a ``variance`` function, which is kept and dropped with the scatter.

    With several responses, a covariate or a variable that not all of them read may be blank in the
    others' rows. Its value among the ``stand_ins`` then keeps F, G and the curve's other branches
    finite. The design of one response also lists those that it leaves ``unread``.
    """

    curve: Curve
    fixed: tuple[ParameterColumns, ...]
    random: tuple[ParameterColumns, ...]
    outer: tuple[ParameterColumns, ...]
    scatter_terms: ParameterColumns = _NO_COLUMNS
    scatter: ScatterDesign | None = None
    correlation: Correlation | None = None
    serial: Serial | None = None
    variance: VarianceDesign | None = None
    stand_ins: Mapping[str | Variable, float] = field(default_factory=dict)
    unread: frozenset[str | Variable] = frozenset()
    extra_covariates: tuple[str, ...] = ()  # not the curve's, but the scatter may follow them

    @classmethod
    def learn(
        cls,
        spec: Specification,
        frame: pd.DataFrame,
        original: pd.DataFrame,
        cautions: list[str],
        joint: Design | None = None,
    ) -> Design:
        """Learn levels and transforms from the cleaned and complete rows of the ``original``.

        One of several responses takes the variables of F and G from the ``joint`` design.
        """
        shared = joint.encoders if joint else {}
        doubts: dict[str, list[str]] = {variable.label: [] for variable in spec.variables}
        first_coding, encoders = not spec.conventions.terms_coded_as_r, {}
        for each in spec.variables:
            encoders[each.label] = shared.get(each.label) or learn(
                each, _rows_that_read(spec, each, frame), original, doubts[each.label], first_coding
            )
        fixed, random, outer = (
            tuple(
                _block(side[name], encoders, side is spec.fixed) if name in side else _NO_COLUMNS
                for name in spec.curve.parameters
            )
            for side in (spec.fixed, spec.random, spec.outer)
        )
        terms = _NO_COLUMNS if spec.scatter is None else _block(spec.scatter, encoders)
        if spec.scatter is not None and () not in terms.products:
            raise SpecificationError("scatter always has an intercept. Leave out the 0 or - 1.")
        terms = replace(terms, products=tuple(filter(None, terms.products)))  # σ is the intercept
        blocks = (*fixed, *random, *outer, terms)
        _check_widths(blocks, (*random, *outer), len(frame))
        # A baseline matters only where it is left out.
        for block in blocks:
            for at, reduced in itertools.chain(*block.products):
                cautions += doubts[block.encoders[at].variable.label] if reduced else []
        variance = VarianceDesign.learn(spec.variance, encoders, frame) if spec.variance else None
        own = {variable.label for variable in spec.own_variables}
        unread = set[str | Variable](spec.curve.covariates) - set(spec.covariates)
        unread |= {each.variable for label, each in encoders.items() if label not in own}
        return cls(
            spec.curve,
            fixed,
            random,
            outer,
            terms,
            correlation=None if spec.several else spec.correlation,
            variance=variance,
            stand_ins=(
                {key: joint.stand_ins[key] for key in unread}
                if joint
                else _stand_ins(spec, encoders, frame)
            ),
            unread=frozenset(unread),
        )

    @cached_property
    def encoders(self) -> dict[str, Encoder]:
        """Every variable's encoder, by its label."""
        blocks = (*self.fixed, *self.random, *self.outer, self.scatter_terms)
        encoders = [encoder for block in blocks for encoder in block.encoders.values()]
        encoders += [encoder for block in self.fixed for encoder in block.offsets]
        encoders += self.variance.encoders if self.variance else []
        return {encoder.variable.label: encoder for encoder in encoders}

    @property
    def _own_encoders(self) -> list[Encoder]:
        return [each for each in self.encoders.values() if each.variable not in self.unread]

    @property
    def factors(self) -> tuple[str, ...]:
        """The columns that can take only their fitted levels."""
        in_terms = _columns(
            each
            for each in self._own_encoders
            if isinstance(each, Factor) and each.variable.role != "numbers"
        )
        compared = [test.column for test in map(LabelTest.named, self._inputs) if test]
        return tuple(dict.fromkeys([*in_terms, *compared]))

    @property
    def columns(self) -> tuple[str, ...]:
        """All the columns that it reads."""
        return tuple(dict.fromkeys(map(source_column, self._inputs)))

    @property
    def _inputs(self) -> tuple[str, ...]:
        read = tuple(name for name in self.curve.covariates if name not in self.unread)
        return read + self.extra_covariates + _columns(self._own_encoders)

    def reduced(self, *, effects: bool, scatter: bool) -> Design:
        """Return the design with or without its random effects and its scatter."""
        none = (_NO_COLUMNS,) * len(self.fixed)
        design = self if effects else replace(self, random=none, outer=none)
        if scatter:
            return design
        return replace(design, scatter_terms=_NO_COLUMNS, scatter=None, variance=None)

    def covariates(self, x: Sequence[Array], values: Mapping[str, Array]) -> dict[str, Array]:
        """Return the numbers (N,) on which the curve with no random effects depends."""
        encoders = (each for block in self.fixed for each in block.encoders.values())
        variables = [each.variable for each in encoders if not isinstance(each, Factor)]
        labels = [each.label for each in variables if each not in self.unread]
        labels += self.extra_covariates
        of_curve = zip(self.curve.covariates, x, strict=True)
        return {k: v for k, v in of_curve if k not in self.unread} | {k: values[k] for k in labels}

    def read(
        self, frame: pd.DataFrame, cautions: list[str] | None = None
    ) -> tuple[list[Array], dict[str, Array]]:
        """Return the (N,) values of the curve's covariates, and of the terms' variables.

        Warnings are added to ``cautions``, or else given at once.
        """
        found = [] if cautions is None else cautions
        x = [self._covariate(frame, name) for name in self.curve.covariates]
        values = {
            label: self._variable(frame, each, found) for label, each in self.encoders.items()
        }
        values |= {name: finite_numbers(frame, name) for name in self.extra_covariates}
        if self.correlation:
            values[TIMES] = self.correlation.read(frame)
        if cautions is None:
            for message in found:
                warn(message, DataWarning)
        return x, values

    def _covariate(self, frame: pd.DataFrame, name: str) -> Array:
        if name not in self.stand_ins:
            return finite_numbers(frame, name)
        values = numbers(frame[name]) if name in frame.columns else np.full(len(frame), np.nan)
        filled = np.where(np.isnan(values), self.stand_ins[name], values)
        return finite_numbers(pd.DataFrame({name: filled}, frame.index), name)

    def _variable(self, frame: pd.DataFrame, encoder: Encoder, cautions: list[str]) -> Array:
        if encoder.variable not in self.stand_ins:
            return encoder.read(frame, cautions)
        # The responses that read it check their own rows, and give their warnings.
        known = np.flatnonzero(has_value(encoder, frame))
        values = np.full(len(frame), self.stand_ins[encoder.variable])
        try:
            values[known] = encoder.read(frame.take(known), []) if len(known) else ()
        except DataError as error:
            raise DataError(f"{error} Where a response does not use it, leave it blank.") from None
        return values

    def rows(self, x: Covariates, values: Mapping[str, Array], count: int) -> Rows:
        """Return ``count`` rows from what `read` gave."""
        ones, scatter = np.ones((count, 1)), None
        if self.scatter is not None:
            terms = self.scatter_terms.matrix(values, ones)
            scatter = self.scatter.rows(self.covariates(x, values), terms)
        return Rows(
            self.curve,
            x,
            tuple(block.matrix(values, ones) for block in self.fixed),
            tuple(
                np.hstack([outer.matrix(values, ones), inner.matrix(values, ones)])
                if outer.products
                else inner.matrix(values, ones)
                for outer, inner in zip(self.outer, self.random, strict=True)
            ),
            scatter=scatter,
            serial=self.serial and replace(self.serial, times=values[TIMES]),
            variance=self.variance.rows(values, count) if self.variance else None,
            phi_offsets=self._offsets(values, count),
        )

    def _offsets(self, values: Mapping[str, Array], count: int) -> tuple[Array, ...] | None:
        if not any(block.offsets for block in self.fixed):
            return None
        return tuple(
            sum((values[each.variable.label] for each in block.offsets), np.zeros(count))
            for block in self.fixed
        )


def _rows_that_read(spec: Specification, variable: Variable, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the responses in whose terms a variable stands."""
    if spec.several is None:
        return frame
    return frame[np.isin(spec.several.numbers(frame), _readers(spec, variable))]


def _readers(spec: Specification, variable: Variable) -> list[int]:
    return [
        number
        for number, part in enumerate(spec.parts)
        if any(each.label == variable.label for each in part.own_variables)
    ]


def _stand_ins(
    spec: Specification, encoders: Mapping[str, Encoder], frame: pd.DataFrame
) -> dict[str | Variable, float]:
    """Return the median of each covariate and variable that some response does without."""
    known: dict[str | Variable, Array] = {}
    for name in spec.curve.covariates:
        if any(name not in part.covariates for part in spec.parts):
            known[name] = pd.Series(numbers(frame[name])).dropna().to_numpy()
    for encoder in encoders.values():
        if len(_readers(spec, encoder.variable)) < len(spec.parts):
            rows = _rows_that_read(spec, encoder.variable, frame)
            known[encoder.variable] = encoder.read(rows, [])
    return {key: np.quantile(values, 0.5, method="lower") for key, values in known.items()}


def _columns(encoders: Iterable[Encoder]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for e in encoders for name in e.variable.argument.columns))


def _block(
    terms: Terms, learnt: Mapping[str, Encoder], may_be_empty: bool = False
) -> ParameterColumns:
    offsets = tuple(learnt[variable.label] for variable in terms.offsets)
    if may_be_empty and terms.is_empty:
        return ParameterColumns({}, (), offsets)
    encoders = {at: learnt[variable.label] for at, variable in terms.variables.items()}
    count = max(encoders, default=0) + 1
    spans = tuple(at in encoders and encoders[at].spans_intercept for at in range(count))
    block = ParameterColumns(encoders, coding(terms.skeleton, spans), offsets)
    if not (width := block.width):
        raise SpecificationError(f"The terms {terms.text!r} leave nothing to estimate. Write 1.")
    if width > MAX_COLUMNS:
        raise SpecificationError(
            f"The terms {terms.text!r} need {width} coefficients, and the limit is {MAX_COLUMNS}. "
            "A factor with very many levels belongs in group=."
        )
    return block


def _check_widths(
    blocks: Sequence[ParameterColumns], random: Sequence[ParameterColumns], rows: int
) -> None:
    """Refuse a model that is too large, before any of its matrices is made."""
    if (q := sum(block.width for block in random)) > MAX_RANDOM:
        raise SpecificationError(
            f"random= gives each cluster {q:,} random effects, and no method takes more than "
            f"{MAX_RANDOM}. A factor with very many levels belongs after the bar, or in group=."
        )
    if rows * (width := sum(block.width for block in blocks)) > MAX_CELLS:
        raise SpecificationError(
            f"The model has {width:,} fixed and random effects on {rows:,} rows, and the limit on "
            f"their product is {MAX_CELLS:,}. A factor with very many levels belongs in group=."
        )
