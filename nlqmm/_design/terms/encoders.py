"""Variables with what they learnt from the fitted rows, so that new rows are coded alike."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._data.columns import numbers
from nlqmm._data.frames import name_rows
from nlqmm._data.labels import codes_among, is_factor, levels_of, match, show
from nlqmm._design.terms.baselines import order_levels
from nlqmm._design.terms.formulaic_compat import transform
from nlqmm._design.terms.variables import Variable
from nlqmm._errors import DataError, SpecificationError
from nlqmm._formula.splines import natural_basis, place_knots
from nlqmm._messages import listing
from nlqmm._typing import Array, Indices


@dataclass(frozen=True, eq=False)
class Factor:
    """A variable with levels, of which the first is the baseline."""

    variable: Variable
    levels: pd.Index
    spans_intercept = True

    def names(self, reduced: bool) -> list[str]:
        """Name its columns."""
        mark = "T." if reduced else ""
        return [f"{self.variable.label}[{mark}{show(level)}]" for level in self.levels[reduced:]]

    def read(self, frame: pd.DataFrame, cautions: list[str]) -> Indices:
        """Return each row's level, (N,)."""
        codes, seen = _levels(self.variable, frame)
        positions = match(seen, self.levels)
        if (positions < 0).any():
            raise DataError(
                f"{self.variable.label} has the level {listing(seen[positions < 0])}, unseen in "
                f"the fit, in {name_rows(frame.index, positions[codes] < 0)}. There is no "
                f"coefficient for it: use the fitted levels, {listing(self.levels)}."
            )
        return positions[codes]

    def columns(self, values: Indices, reduced: bool) -> Array:
        """Return indicators (N, k) of the levels that were read."""
        return values[:, None] == np.arange(reduced, len(self.levels))


@dataclass(frozen=True, eq=False)
class SumFactor(Factor):
    """A factor with sum contrasts: each level's distance from the mean of all, but the last's."""

    def names(self, reduced: bool) -> list[str]:
        """Name its columns."""
        if not reduced:
            return super().names(reduced)
        return [f"{self.variable.label}[S.{show(level)}]" for level in self.levels[:-1]]

    def columns(self, values: Indices, reduced: bool) -> Array:
        """Return the columns (N, k) for the levels that were read. The last is −1 in them all."""
        indicators = 1.0 * super().columns(values, False)
        return indicators[:, :-1] - indicators[:, -1:] if reduced else indicators


@dataclass(frozen=True, eq=False)
class Membership(Factor):
    """Whether a label is one of some: as in R, a factor of False and True.

    ``levels`` are the column's own, and ``holds`` has the answer for each.
    """

    holds: Array

    def names(self, reduced: bool) -> list[str]:
        """Name its columns."""
        return Factor(self.variable, pd.Index([False, True])).names(reduced)

    def columns(self, values: Indices, reduced: bool) -> Array:
        """Return indicators (N, k) of the answers for the levels that were read."""
        return self.holds[values, None] == np.arange(reduced, 2)


@dataclass(frozen=True, eq=False)
class Numeric:
    """A number, or the ``width`` columns of a transform with its learnt ``state``."""

    variable: Variable
    width: int = 1
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def spans_intercept(self) -> bool:
        """Whether its columns sum to one, so that beside an intercept one must go."""
        return self.variable.function == "cr" and "constraints" not in self.variable.options

    def names(self, reduced: bool) -> list[str]:
        """Name its columns."""
        label = self.variable.label
        if self.variable.function in ("", "scale", "center"):
            return [label]
        return [f"{label}[{k + 1}]" for k in range(reduced, self.width)]

    def read(self, frame: pd.DataFrame, cautions: list[str]) -> Array:
        """Return each row's value before any transform, (N,)."""
        values = self.variable.argument.evaluate(frame)
        if self.variable.function == "bs":
            low, high = self.state["lower_bound"], self.state["upper_bound"]
            if (beyond := (values < low) | (values > high)).any():
                cautions.append(
                    f"{self.variable.label} is extrapolated beyond its range, {low:g} to {high:g}, "
                    f"in {name_rows(frame.index, beyond)}. A spline is unreliable there."
                )
        return values

    def columns(self, values: Array, reduced: bool) -> Array:
        """Return the columns (N, k) for the values that were read."""
        variable = self.variable
        if not variable.function:
            return values[:, None]
        if not len(values):
            return np.empty((0, self.width - reduced))
        unique, rows = np.unique(values, return_inverse=True)
        return _basis(variable, unique, self.state)[rows, reduced:]


Encoder = Factor | Numeric


def has_value(encoder: Encoder, frame: pd.DataFrame) -> Array:
    """Mark the rows in which a variable is not blank, and has one of its levels if it has any."""
    argument = encoder.variable.argument
    if not all(name in frame.columns for name in argument.columns):
        return np.zeros(len(frame), dtype=bool)
    if isinstance(encoder, Factor):
        labels = pd.Series(argument.at(frame)) if argument.curve else frame[argument.text]
        return codes_among(labels, encoder.levels) >= 0
    blanks = [np.isnan(numbers(frame[name])) for name in argument.columns]
    return ~np.logical_or.reduce(blanks)


def learn(
    variable: Variable,
    frame: pd.DataFrame,
    original: pd.DataFrame,
    cautions: list[str],
    first_coding: bool = False,
) -> Encoder:
    """Return a variable's encoder, from the cleaned and complete rows of the fit.

    ``original`` is the whole frame as it was given. The ``first_coding`` is that of release 0.1.0,
    to which the coefficients in its files belong: a number in a baseline is always a label, and
    the knots of ``bs`` are quantiles of all the values, even those beyond its bounds.
    """
    variable = replace(variable, argument=variable.argument.learnt(frame))
    if "among" in variable.options:
        return _learn_comparison(variable, frame)
    if variable.function == "factor" or (
        variable.role == "either" and is_factor(frame[variable.argument.text])
    ):
        variable = variable.by_label() if first_coding else variable
        return _learn_factor(variable, frame, original, cautions)
    if variable.function in ("", "offset"):
        return Numeric(variable)
    return _learn_transform(variable, frame, first_coding)


def _levels(variable: Variable, frame: pd.DataFrame) -> tuple[Indices, pd.Index]:
    argument = variable.argument
    return levels_of(
        pd.Series(argument.evaluate(frame)) if argument.curve else frame[argument.text]
    )


def _learn_factor(
    variable: Variable, frame: pd.DataFrame, original: pd.DataFrame, cautions: list[str]
) -> Factor:
    levels, argument = _levels(variable, frame)[1], variable.argument
    if len(levels) < 2:
        raise SpecificationError(
            f"The factor {variable.label} has only the level {listing(levels)} in the rows used, "
            "so its effect cannot be estimated. Remove it from the terms."
        )
    given = pd.Series(levels) if argument.curve else original[argument.text]
    if "sum_to_zero" not in variable.options:
        return Factor(variable, order_levels(variable, levels, given, cautions))
    if variable.options["n_levels"] not in (None, len(levels)):
        raise SpecificationError(
            f"{variable.label} does not fit the {len(levels)} levels in the rows used, "
            f"{listing(levels)}. Write contr.sum without a number."
        )
    return SumFactor(variable, order_levels(variable, levels, given, []))


def _learn_comparison(variable: Variable, frame: pd.DataFrame) -> Membership:
    levels, among = _levels(variable, frame)[1], pd.Index(variable.options["among"], dtype=object)
    found = match(among, levels)
    if (found < 0).any():
        raise SpecificationError(
            f"{variable.label} names {listing(among[found < 0])}, which no row used has. The "
            f"labels of {variable.argument.text} are {listing(levels)}."
        )
    holds = np.isin(np.arange(len(levels)), found)
    if holds.all():
        raise SpecificationError(
            f"{variable.label} is the same in every row used, so its effect cannot be estimated. "
            "Remove it from the terms."
        )
    return Membership(variable, levels, holds != variable.options["negated"])


def _learn_transform(variable: Variable, frame: pd.DataFrame, first_coding: bool) -> Numeric:
    # Sorted, so that not even the rounding of a mean depends on the rows' order.
    values = np.sort(variable.argument.evaluate(frame))
    count = len(np.unique(values))
    state: dict[str, Any] = {}
    try:
        if variable.function == "bs" and not first_coding:
            _learn_knots(values, variable.options, state)
        if variable.function == "ns":
            state["knots"] = _natural_knots(values, variable.options)
        basis = _basis(variable, values, state)
    except (ValueError, ArithmeticError) as error:
        raise SpecificationError(
            f"Cannot compute {variable.label} from {count} distinct value(s): {error} "
            "Change its arguments."
        ) from None
    low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    if low >= high or not all(low < knot < high for knot in variable.options.get("knots", ())):
        raise SpecificationError(
            f"{variable.label} needs a range to span, here {low:g} to {high:g}, with any knots "
            "inside it. Change its arguments."
        )
    encoder = Numeric(variable, basis.shape[1], state)
    if count + encoder.spans_intercept <= encoder.width or not np.isfinite(basis).all():
        raise SpecificationError(
            f"Cannot compute {variable.label} from {count} distinct value(s) of "
            f"{variable.argument.text}. Simplify the term or remove it."
        )
    return encoder


def _basis(variable: Variable, values: Array, state: dict[str, Any]) -> Array:
    if variable.function == "ns":
        return natural_basis(values, state["knots"])
    return transform(variable.function, values, variable.options, state)


def _natural_knots(values: Array, options: dict[str, Any]) -> Array:
    knots = options.get("knots")
    df = options.get("df", len(knots or ()) + 1)
    if knots is not None and df != len(knots) + 1:
        raise ValueError("df must be one more than the number of knots.")
    bounded = "lower_bound" in options
    boundary = (options["lower_bound"], options["upper_bound"]) if bounded else None
    return place_knots(values, df, knots, boundary)


def _learn_knots(values: Array, options: dict[str, Any], state: dict[str, Any]) -> None:
    """Place a B-spline's knots as R does, by the sorted values that lie within its bounds."""
    state["lower_bound"] = low = options.get("lower_bound", float(values[0]))
    state["upper_bound"] = high = options.get("upper_bound", float(values[-1]))
    inside = values[(values >= low) & (values <= high)]
    if not len(inside):
        raise ValueError(f"None lies within its bounds, {low:g} to {high:g}.")
    transform("bs", inside, options, state)
