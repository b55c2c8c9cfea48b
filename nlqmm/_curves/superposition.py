"""Sum a one-dose curve over a row's earlier doses, with a regular series in closed form."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._curves.covariates import History
from nlqmm._curves.function import Function
from nlqmm._curves.structure import linear_arguments
from nlqmm._formula.tree import Dosing, Expander, Node, Use, apply, leaf
from nlqmm._typing import Array

# The count of a steady state's doses. Whole numbers are still exact at this size.
ENDLESS = 1e15
_FROM_TIME_ZERO = ("SSfol", "SSbiexp")
_SERIES = ("`count", "`interval")  # no user's name can hold a backtick


class _Sum(NamedTuple):
    """One sum over doses: the positions of its ``parameters``, and its terms as functions.

    ``single`` gives one dose's term, as does ``as_written`` but for the models that are made 0
    during a lag. ``series`` gives a whole regular series, if that has a closed form.
    ``running`` gives a constant infusion, if the series would delay it or leave gaps in it.
    """

    parameters: list[int]
    single: Function
    as_written: Function
    series: Function | None
    running: Function | None


class Superposition:
    """A curve that holds sums over doses: an outer function of the parameters and of those sums.

    ``stable`` and ``plain`` have the sums' bodies in the two forms that `Expander` gives. A
    table of `DoseTerms` holds the columns of the ``dosing``.
    """

    def __init__(
        self,
        tree: Node,
        stable: Sequence[Node],
        plain: Expander,
        names: tuple[Sequence[str], Sequence[str]],
        dosing: Dosing,
        stable_uses: Sequence[Use],
    ) -> None:
        (parameters, covariates), inside, time = names, list(dosing.columns), dosing.since
        totals = [f"`sum{k}" for k in range(len(stable))]
        outer = substituted(tree, dict(zip(stable, map(leaf, totals), strict=True)))
        self._outer = Function(outer, [*parameters, *totals], covariates)
        self._direct = [name in outer.names for name in parameters]
        uses = {use.node: use for use in plain.uses}
        closed = [_series(body, time, uses) for body in plain.sums]
        awaiting = _awaiting_doses(stable_uses)
        self.closed = None not in closed and not awaiting
        infusions = [use for use in plain.uses if use.model.series and "Tinf" in use.slots]
        altered = any(use.slots[slot].op != "name" for use in infusions for slot in ("Tinf", "t"))
        self.alters_infusions = self.closed and altered
        self._sums: list[_Sum] = []
        for body, written, series in zip(stable, plain.sums, closed, strict=True):
            own = [name for name in parameters if name in body.names]
            single = as_written = Function(body, own, inside)
            if awaiting:
                single = Function(substituted(body, awaiting), own, inside)
            unbroken = _series(written, time, uses, running=True) if self.alters_infusions else None
            whole, running = (
                Function(each, own, [*inside, *_SERIES]) if self.closed and each else None
                for each in (series, unbroken)
            )
            positions = list(map(parameters.index, own))
            self._sums.append(_Sum(positions, single, as_written, whole, running))

    def __call__(
        self, inputs: list[Array], history: History, slopes: bool, repair: bool
    ) -> list[Array]:
        """Return what `Function` does, by the chain rule through each sum."""
        count = len(self._direct)
        phi, x = inputs[:count], inputs[count:]
        sums = [
            _total(each, [phi[s] for s in each.parameters], history, slopes, repair)
            for each in self._sums
        ]
        value, *outer = self._outer([*phi, *(each[0] for each in sums), *x], slopes, repair)
        if not slopes:
            return [value]
        found = {s: outer[s] for s in range(count) if self._direct[s]}
        with np.errstate(all="ignore"):
            for each, (_, *inner), through in zip(self._sums, sums, outer[count:], strict=True):
                for s, slope in zip(each.parameters, inner, strict=True):
                    found[s] = found[s] + through * slope if s in found else through * slope
        return [value, *(found[s] for s in range(count))]


def _total(
    summed: _Sum,
    phi: Sequence[Array],
    history: History,
    slopes: bool,
    repair: bool,
) -> list[Array]:
    """Return one sum and its slopes. The axes on which only the parameters vary are the nodes."""
    own = history.since.shape
    shape = np.broadcast_shapes(own, *(each.shape for each in phi))
    own = (1,) * (len(shape) - len(own)) + own
    axes = np.argsort([a != b for a, b in zip(own, shape, strict=True)], kind="stable")
    rows = math.prod(own)
    nodes = math.prod(shape) // max(rows, 1)
    flat = [np.broadcast_to(each, shape).transpose(axes).reshape(rows, nodes) for each in phi]
    total = np.zeros((1 + slopes * len(phi), rows, nodes))
    kinds = [(summed.single if history.zero_before_dose else summed.as_written, history.single)]
    if summed.series is not None:
        kinds.append((summed.series, history.series))
    if summed.running is not None:
        kinds.append((summed.running, history.running))
    with np.errstate(all="ignore"):
        for function, terms in kinds:
            for at, columns, weights in terms.blocks(nodes):
                parts = function([each[at] for each in flat] + columns, slopes, repair)
                for into, part in zip(total, parts, strict=True):
                    into[at] += (weights * part).sum(axis=0)
    return [each.reshape(np.take(shape, axes)).transpose(np.argsort(axes)) for each in total]


def _series(node: Node, time: str, uses: Mapping[Node, Use], running: bool = False) -> Node | None:
    """Return the node's sum at t, t + ii, ... for n doses, if it has a closed form.

    It has one if it is linear in the compartment models, and in exponentials of the time. If the
    doses stand for an infusion that is ``running`` all the while, they keep only their rate.
    """
    n, ii = map(leaf, _SERIES)
    if time not in node.names:
        return _written("n*a", n=n, a=node)
    if (use := uses.get(node)) and use.model.series:
        pace = _slope(use.slots["t"], time)
        others = (slot for name, slot in use.slots.items() if name != "t")
        if pace is None or (pace.constant or 0) <= 0 or any(time in s.names for s in others):
            return None
        scope = use.slots | {"n": n, "ii": _written("a*ii", a=pace, ii=ii)}
        if running and "Tinf" in scope:
            scope["Dose"] = _written("Dose/Tinf*ii", **scope)
            scope["Tinf"], scope["t"] = scope["ii"], _written("a*t", a=pace, t=leaf(time))
        for step, text in use.model.where:
            scope[step] = _written(text, **scope)
        return _written(use.model.series, **scope)
    if node.op == "exp" and (pace := _slope(node.args[0], time)) is not None:
        return _written("a*expm1(n*ii*b)/expm1(ii*b)", a=node, b=pace, n=n, ii=ii)
    return _through(node, time, lambda arg: _series(arg, time, uses, running))


def _slope(node: Node, time: str) -> Node | None:
    """Return the node's slope in time, if it is linear in it."""
    if node.op == "name" or time not in node.names:
        return Node("number", constant=float(node.name == time))
    return _through(node, time, lambda arg: _slope(arg, time))


def _through(node: Node, time: str, rule: Callable[[Node], Node | None]) -> Node | None:
    """Apply a linear rule to the arguments of an operation, if that is linear in the timed ones."""
    if (linear := linear_arguments(node, {time})) is None:
        return None
    args = [rule(arg) if own else arg for arg, own in zip(node.args, linear, strict=True)]
    return None if None in args else apply(node.op, [arg for arg in args if arg])


def _written(text: str, /, **scope: Node) -> Node:
    # A closed form repeats its arguments, which must not count against the user's limit of size.
    return Expander().expand(text, {k: replace(v, size=1, depth=1) for k, v in scope.items()})


def is_zero_before_dose(use: Use) -> bool:
    """Tell whether a call inside a sum adds nothing at a negative time."""
    return bool(use.model.series) or (use.built_in and use.name in _FROM_TIME_ZERO)


def _awaiting_doses(uses: Sequence[Use]) -> dict[Node, Node]:
    """Return what makes R's models of one dose 0 during a lag. As written, they are far from 0."""
    found = {}
    for use in uses:
        if use.built_in and use.name in _FROM_TIME_ZERO and _has_sum(time := use.slots["input"]):
            arrived = substituted(use.node, {time: _written("pmax(t, 0)", t=time)})
            found[use.node] = _written("(t >= 0)*a", t=time, a=arrived)
    return found


def _has_sum(node: Node) -> bool:
    return node.op in ("+", "-") or any(map(_has_sum, node.args))


def substituted(node: Node, new: Mapping[Node, Node]) -> Node:
    """Return the tree with some of its parts replaced."""
    if node in new or not node.args:
        return new.get(node, node)
    args = [substituted(arg, new) for arg in node.args]
    return node if args == list(node.args) else apply(node.op, args)
