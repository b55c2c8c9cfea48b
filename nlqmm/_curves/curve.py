"""A compiled curve f(φ, x) with its Jacobian."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from nlqmm._curves.covariates import Covariates
from nlqmm._curves.equations.solution import Solution
from nlqmm._curves.equations.tasks import ROUGH, USUAL, Accuracy
from nlqmm._curves.function import Function
from nlqmm._curves.superposition import Superposition
from nlqmm._curves.timeline import Timeline
from nlqmm._curves.traits.base import Swap, Traits
from nlqmm._curves.traits.equations import EquationTraits
from nlqmm._curves.traits.formula import FormulaTraits
from nlqmm._formula.definitions import R_MODELS, Definition
from nlqmm._formula.equations import Equations, read_equations, with_opaque_states
from nlqmm._formula.equations_text import read_lines
from nlqmm._formula.parser import parse
from nlqmm._formula.registry import to_saved, user_models
from nlqmm._formula.tree import Dosing, Expander, Node, Use, apply
from nlqmm._typing import Array

if TYPE_CHECKING:
    import sympy

Values = Sequence[Array | float] | Array
Models = tuple[tuple[str, Definition], ...]

_TALLY: ContextVar[list[int] | None] = ContextVar("tally", default=None)


@contextmanager
def counting() -> Iterator[list[int]]:
    """Collect the number of parameter sets in each evaluation of a curve."""
    tally: list[int] = []  # appending is safe among threads, where adding is not
    token = _TALLY.set(tally)
    try:
        yield tally
    finally:
        _TALLY.reset(token)


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of parameters and covariates, read from formula text.

    Attributes
    ----------
    text : str
        As it was written.
    parameters, covariates : tuple of str
        In order of first appearance. With equations, the parameters are in the order in which
        they were declared, and the time is the first covariate.
    tree : Node
        The elementary operations, with every model written out. A state of the equations is an
        operation "_state" on all that it depends on.
    uses : tuple of Use
        The calls of self-starting models.
    dosing : Dosing or None
        The columns that ``superpose`` reads, if the curve holds it.
    sums : tuple of Node
        The one-dose curves inside it, which stand for their sums in the tree.
    equations : Equations or None
        The differential equations whose states it holds.
    """

    text: str
    parameters: tuple[str, ...]
    covariates: tuple[str, ...]
    tree: Node = field(repr=False)
    _plain: Function | Solution = field(repr=False)
    _borrowed: dict[str, Definition] = field(repr=False)
    uses: tuple[Use, ...] = field(default=(), repr=False)
    dosing: Dosing | None = field(default=None, repr=False)
    sums: tuple[Node, ...] = field(default=(), repr=False)
    equations: Equations | None = field(default=None, repr=False)
    _summed: Superposition | None = field(default=None, repr=False)
    _accuracy: Accuracy = field(default=USUAL, repr=False)

    @cached_property
    def traits(self) -> Traits:
        """What the search and the starts may know of its form."""
        if self.equations is not None:
            return EquationTraits(self.tree, self.equations, self.parameters, self.covariates)
        return FormulaTraits(self.tree, self.uses, self.parameters, self.covariates, self.dosing)

    @property
    def exchangeable(self) -> tuple[Swap, ...]:
        """The positions (first, second) of parameters whose swap leaves the curve unchanged.

        By convention the parameter at ``first[0]`` is larger than that at ``second[0]``.
        """
        return self.traits.exchangeable

    @property
    def solves_equations(self) -> bool:
        """Whether it solves differential equations, at a cost for each subject and not each row."""
        return self.equations is not None

    @property
    def accuracy(self) -> float:
        """The relative error that its values may have beyond rounding: 0 for a closed form."""
        return self._accuracy.tolerance if self.solves_equations else 0.0

    @cached_property
    def rough(self) -> Curve:
        """The curve for a wide search, which solves loosely and soon gives up."""
        return replace(self, _accuracy=ROUGH) if self.solves_equations else self

    @property
    def sums_series(self) -> bool:
        """Whether it has a closed form for a regular series of doses."""
        return self._summed is not None and self._summed.closed

    @property
    def alters_infusions(self) -> bool:
        """Whether that closed form gives a built-in infusion a lag, or a length of its own."""
        return self._summed is not None and self._summed.alters_infusions

    @property
    def superposed(self) -> frozenset[str]:
        """The parameters and covariates that stand inside ``superpose``."""
        return frozenset().union(*(body.names for body in self.sums))

    @cached_property
    def other_form(self) -> Curve | None:
        """The curve with the convention of SSll5 reversed. Unless f is 1, that is no mere image."""
        uses = tuple(
            use._replace(positive=tuple(apply("neg", [node]) for node in use.positive))
            if use.built_in and use.name == "SSll5"
            else use
            for use in self.uses
        )
        return None if uses == self.uses else replace(self, uses=uses)

    @cached_property
    def expression(self) -> sympy.Expr:
        """The curve as a sympy expression in real symbols."""
        from nlqmm._curves import symbolic

        if isinstance(self._plain, Solution):
            return self._plain.expression()
        return symbolic.expression(self.tree, self.sums, self.dosing.columns if self.dosing else ())

    @property
    def derivatives(self) -> dict[str, sympy.Expr]:
        """The sympy derivative in each parameter."""
        from nlqmm._curves import symbolic

        return symbolic.derivatives(self.expression, self.parameters)

    @property
    def definitions(self) -> dict[str, Any]:
        """The models and named steps that it uses, in a form that JSON can hold.

        R's models are left out, since no registered model can take their names.
        """
        models = {use.name: use.model for use in self.uses if use.name not in R_MODELS}
        return {name: to_saved(each) for name, each in (models | self._borrowed).items()}

    def value(self, phi: Values, x: Values) -> Array:
        """Evaluate the curve.

        Parameters
        ----------
        phi, x : sequence of arrays or numbers
            One for each parameter and each covariate. All must broadcast together.

        Returns
        -------
        ndarray
            A new array of the broadcast shape; NaN where the curve is undefined.
        """
        inputs = self._inputs(phi, x)
        return _own(self._run(inputs, x, False, False)[0], inputs, inputs)

    def value_and_jacobian(
        self, phi: Values, x: Values, repair: bool = True
    ) -> tuple[Array, tuple[Array, ...]]:
        """Evaluate the curve and its slope in each parameter.

        Parameters
        ----------
        phi, x : sequence of arrays or numbers
            As for `value`.
        repair : bool, default True
            Make the slopes finite wherever the curve is: 0·log 0 and inf/inf take their limits,
            and a slope that is truly infinite, like that of a square root at 0, is set to 0.

        Returns
        -------
        value : ndarray
        slopes : tuple of arrays
            Each broadcasts to the value's shape. They may share memory with the inputs or each
            other, so must not be written to.
        """
        inputs = self._inputs(phi, x)
        value, *slopes = self._run(inputs, x, True, repair)
        return _own(value, inputs, inputs + slopes), tuple(slopes)

    def failure(self, phi: Values, x: Values) -> str | None:
        """Return in words why the equations cannot be solved at some of these values, if so."""
        if not isinstance(self._plain, Solution):
            return None
        return self._plain.failure(self._inputs(phi, x), _timeline(x), self._accuracy)

    def _run(self, inputs: list[Array], x: Values, slopes: bool, repair: bool) -> list[Array]:
        """Sum over the rows' doses if they have a history; plain columns are a single dose."""
        if (tally := _TALLY.get()) is not None:
            shapes = {each.shape for each in inputs[: len(self.parameters)]}
            tally.append(math.prod(np.broadcast_shapes(*shapes)))
        if isinstance(self._plain, Solution):
            return self._plain(inputs, _timeline(x), self._accuracy, slopes, repair)
        if self._summed is not None and isinstance(x, Covariates) and x.history:
            return self._summed(inputs, x.history, slopes, repair)
        return self._plain(inputs, slopes, repair)

    def _inputs(self, phi: Values, x: Values) -> list[Array]:
        if len(phi) != len(self.parameters) or len(x) != len(self.covariates):
            raise TypeError(f"Expected values for {self.parameters} and for {self.covariates}.")
        return [np.asarray(each, dtype=float) for each in (*phi, *x)]

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.text, self.parameters, self.definitions
        if self._accuracy is ROUGH:
            return getattr, (replace(self, _accuracy=USUAL), "rough")
        if self.equations is not None:  # machine code cannot travel, so each process makes its own
            return compile_curve, (*arguments, self.equations.text, self.equations.time)
        programs = {"_plain": self._plain, "_summed": self._summed} if self.parameters else None
        return compile_curve, arguments, programs


def compile_curve(
    text: str,
    parameters: Collection[str],
    definitions: Mapping[str, Any] | None = None,
    equations: str | None = None,
    time: str | None = None,
) -> Curve:
    """Return the curve in which these names are parameters, and all others covariates.

    ``definitions`` are those of an earlier curve; they override the registered models. The curve
    may hold the states and steps of some ``equations``, which run along the column ``time``.
    """
    parse(text)
    models = tuple(user_models(definitions).items())
    if equations is None:
        return _from_formula(text, frozenset(parameters), models)
    read_lines(equations)  # refuses what is no text, before the cache tries to hash it
    return _from_equations(text, tuple(dict.fromkeys(parameters)), models, equations, time or "t")


def scan_names(
    text: str,
    definitions: Mapping[str, Any] | None = None,
    equations: str | None = None,
    time: str | None = None,
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return all the names in order, and those in the parameter slots of self-starting models.

    With ``equations``, states and steps are left out, and no model declares its own parameters.
    """
    if equations is not None:
        return read_equations(equations, time or "t", text, user_models(definitions)).names, ()
    expander = Expander(user_models(definitions))
    expander.expand(text)
    names = tuple(dict.fromkeys(expander.names))
    slots = [use.slots[slot] for use in expander.uses for slot in use.model.parameters]
    return names, tuple(name for name in names if any(name in slot.names for slot in slots))


@lru_cache(maxsize=256)
def _from_formula(text: str, declared: frozenset[str], models: Models) -> Curve:
    as_written = Expander(dict(models), declared, dosing=Dosing())
    stable = Expander(dict(models), declared, stable=True, dosing=Dosing())
    tree, computed = as_written.expand(text), stable.expand(text)
    names = dict.fromkeys(as_written.names)
    parameters = tuple(name for name in names if name in declared)
    covariates = tuple(name for name in names if name not in declared)
    dosing, summed = as_written.dosing if as_written.sums else None, None
    if dosing is not None:
        known = parameters, covariates
        summed = Superposition(computed, stable.sums, as_written, known, dosing, stable.uses)
    return Curve(
        text,
        parameters,
        covariates,
        tree,
        Function(computed, parameters, covariates),
        as_written.borrowed,
        uses=tuple(as_written.uses),
        dosing=dosing,
        sums=tuple(as_written.sums),
        _summed=summed,
    )


@lru_cache(maxsize=64)
def _from_equations(
    text: str, declared: tuple[str, ...], models: Models, equations: str, time: str
) -> Curve:
    as_written = read_equations(equations, time, text, dict(models), declared)
    stable = read_equations(equations, time, text, dict(models), declared, stable=True)
    names, system = as_written.names, as_written.equations
    parameters = tuple(name for name in declared if name in names)
    covariates = tuple(name for name in names if name not in (*declared, *system.dose_columns))
    return Curve(
        text,
        parameters,
        covariates,
        with_opaque_states(as_written.tree, system),
        Solution(stable.tree, stable.equations, (parameters, covariates)),
        as_written.borrowed,
        equations=system,
    )


def _timeline(x: Values) -> Timeline | None:
    return x.timeline if isinstance(x, Covariates) else None


def _own(value: Array, inputs: list[Array], shared: list[Array]) -> Array:
    """Return the value as an array of the full shape that nothing else refers to."""
    shapes = {each.shape for each in inputs} - {(), value.shape}
    shape = np.broadcast_shapes(value.shape, *shapes) if shapes else value.shape
    if shape and value.shape == shape and not any(value is each for each in shared):
        return value
    return np.full(shape, value)
