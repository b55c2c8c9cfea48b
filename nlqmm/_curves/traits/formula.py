"""The traits of a curve that has a closed form."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from nlqmm._curves.covariates import Covariates
from nlqmm._curves.structure import (
    branches,
    data_terms,
    distinct_nodes,
    has_kinks,
    linear_parameters,
    unwrap,
)
from nlqmm._curves.traits.base import Hints, Proposals, Signs, Swap, Traits
from nlqmm._curves.traits.proposals import Goal, Proposer
from nlqmm._curves.traits.symmetries import declared_swaps, found_swaps
from nlqmm._errors import EstimationError
from nlqmm._formula.registry import starter
from nlqmm._formula.tree import Dosing, Node, Use, apply
from nlqmm._typing import Array

_FEW_ROWS = 8


class FormulaTraits(Traits):
    """Reads the traits from a formula's tree and its calls of self-starting models."""

    def __init__(
        self,
        tree: Node,
        uses: Sequence[Use],
        parameters: Sequence[str],
        covariates: Sequence[str],
        dosing: Dosing | None = None,
    ) -> None:
        super().__init__(parameters, covariates)
        self._tree, self._uses, self._dosing = tree, uses, dosing

    def linear(self, names: Iterable[str]) -> list[str]:
        return linear_parameters(self._tree, names)

    @cached_property
    def is_built_in(self) -> bool:
        return any(
            use.built_in
            and use.node is self._tree
            and sorted(use.slots[slot].name for slot in use.model.parameters)
            == sorted(self.parameters)
            for use in self._uses
        )

    @cached_property
    def is_easy(self) -> bool:
        return self.is_linear or (self.is_built_in and not self.has_kinks)

    @cached_property
    def kinked(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if has_kinks(self._tree, {name}))

    @cached_property
    def exchangeable(self) -> tuple[Swap, ...]:
        return declared_swaps(self._tree, self._uses, self.parameters)

    @cached_property
    def symmetries(self) -> tuple[Swap, ...]:
        return self.exchangeable or found_swaps(self._tree, self.parameters)

    @cached_property
    def modifiers(self) -> frozenset[str]:
        inputs, inside = set(self.parameters), set[str]()
        for use in self._uses:
            inputs |= use.slots[use.model.inputs[-1]].names if use.model.inputs else set()
            inside.update(*(use.slots[slot].names for slot in use.model.parameters))
        return frozenset(inside - inputs)

    def data_terms(self, x: Sequence[Array]) -> list[Array]:
        return [*x, *data_terms(self._tree, dict(zip(self.covariates, x, strict=True)))]

    def is_conventional(self, levels: Array, x: Sequence[Array]) -> bool:
        return all(self._typical(node, levels, x) >= 0 for node in self._conventions)

    @cached_property
    def _conventions(self) -> list[Node]:
        """What is positive if each built-in model has its usual orientation."""
        found: list[Node] = []
        for use in self._uses:
            found += use.positive
            sides = [[use.slots[slot] for slot in side] for side in use.model.exchangeable]
            # A number in a slot leaves the terms no other order to choose from.
            if sides and not any(
                slot.names.isdisjoint(self.parameters) for side in sides for slot in side
            ):
                found.append(apply("-", [sides[0][0], sides[1][0]]))
        return [node for node in found if not node.names.isdisjoint(self.parameters)]

    def signs(self, levels: Array, x: Sequence[Array]) -> Signs:
        names = {factor.name for factor in self._factors}
        pairs = zip(self.parameters, levels, strict=True)
        negative = [name for name, value in pairs if value < 0 and name in names]
        amplitudes = sum(bool(self.linear([name])) for name in negative)
        values = (self._values(node, levels, x) for node in self._differences)
        differences = sum(bool((each <= 0).all() and each.any()) for each in values)
        return Signs(len(negative) - amplitudes, amplitudes, differences)

    @cached_property
    def _factors(self) -> list[Node]:
        return [
            arg.args[0] if arg.op == "neg" else arg
            for node in distinct_nodes(self._tree)
            if node.op in ("*", "/", "^")
            for arg in node.args
        ]

    @cached_property
    def _differences(self) -> list[Node]:
        """The differences of parameters that the formula multiplies or divides by.

        Elsewhere a difference may be a log ratio, as in exp(lCl − lV), whose sign is only a unit's.
        Places on an axis are subtracted from each other in either order.
        """
        return [
            node
            for node in self._factors
            if node.op == "-"
            and node.names.isdisjoint(self.places)
            and not any(arg.names.isdisjoint(self.parameters) for arg in node.args)
        ]

    @cached_property
    def places(self) -> Mapping[str, str]:
        return {
            place.name: axis.name
            for node in distinct_nodes(self._tree)
            if node.op == "-"
            for place, axis in (node.args, node.args[::-1])
            if place.name in self.parameters and axis.name in self.covariates
        }

    def lag(self, levels: Array, x: Sequence[Array]) -> float:
        return sum(self._typical(node, levels, x) for node in self._lags)

    @cached_property
    def _lags(self) -> list[Node]:
        """Whatever holds a parameter, and is subtracted from the time since a dose."""
        if self._dosing is None:
            return []
        pairs = [node.args for node in distinct_nodes(self._tree) if node.op == "-"]
        return [
            lag
            for time, lag in pairs
            if time.name == self._dosing.since and not lag.names.isdisjoint(self.parameters)
        ]

    def _typical(self, node: Node, levels: Array, x: Sequence[Array]) -> float:
        """Return a node's median over some rows."""
        values = self._values(node, levels, x)
        return float(np.median(values) if values.ndim else values)

    def _values(self, node: Node, levels: Array, x: Sequence[Array]) -> Array:
        known = dict(zip((*self.parameters, *self.covariates), (*levels, *x), strict=True))
        with np.errstate(all="ignore"):
            return np.asarray(node.evaluate(known))

    def propose(self, x: Covariates, held: Mapping[str, Array], y: Array, count: int) -> Proposals:
        known = dict(zip(self.covariates, x, strict=True)) | dict(held)
        parts = branches(self._tree, known, np.ones(len(y), dtype=bool))
        # A branch with few parameters and enough rows says most about each of those parameters.
        parts.sort(key=lambda part: (part[1].sum() < _FEW_ROWS, len(part[0].names)))
        proposer = Proposer(known, y, count)
        for node in distinct_nodes(self._tree):
            if node.op == "_positive_cube":
                proposer.draw_near_zero(node.args[0])
        for branch, rows in parts:
            if not rows.all():
                proposer.look_at({name: column[rows] for name, column in known.items()}, y[rows])
            nodes = set(distinct_nodes(branch))
            for use in self._uses:
                if use.node in nodes:
                    proposer.draw_shapes(use, branch)
            proposer.draw_rest(branch)
        proposer.draw_rest(self._tree)
        return Proposals(proposer.drawn, proposer.magnitudes)

    @property
    def has_starter(self) -> bool:
        return any(starter(use.name, use.model) for use in self._uses)

    def ask_starter(self, known: Mapping[str, Array], y: Array) -> Hints:
        for at, use in enumerate(self._uses):
            inputs = [use.slots[name] for name in use.model.inputs]
            if starter(use.name, use.model) and all(node.names <= known.keys() for node in inputs):
                own = dict(unwrap(self._tree, y, known)).get(use.node)
                if own is not None:
                    x = [node.evaluate(known) + np.zeros(len(y)) for node in inputs]
                    return {at: _started(use, x, own.copy())}
        return {}

    def hinted(
        self, hints: Hints, known: Mapping[str, Array], y: Array, count: int
    ) -> dict[str, Array]:
        proposer = Proposer(known, y, count)
        for at, values in hints.items():
            for name, value in values.items():
                proposer.aim(self._uses[at].slots[name], Goal(np.full(count, value)))
        return proposer.drawn


def _started(use: Use, x: list[Array], y: Array) -> dict[str, float]:
    """Call the start function that a user registered with a model, and check its answer."""
    function = starter(use.name, use.model)
    assert function is not None
    try:
        answer = function(*x, y)
        values = {name: float(answer[name]) for name in answer.keys()}  # noqa: SIM118
    except Exception as error:
        raise EstimationError(
            f"The start function of {use.name} failed with {error!r}. It is called as "
            f"start({', '.join([*use.model.inputs, 'y'])}) and must return a dict of numbers."
        ) from error
    if unknown := [name for name in values if name not in use.model.parameters]:
        raise EstimationError(
            f"The start function of {use.name} returned {unknown}, but the model's parameters "
            f"are {list(use.model.parameters)}. Return values for those only."
        )
    return values
