"""What the equations make of a dose: when it arrives, how much of it, and for how long."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nlqmm._curves.function import Function
from nlqmm._curves.timeline import MODELLED_DURATION, MODELLED_RATE, NO_DOSE, Records
from nlqmm._formula.equations import ONE, ZERO, Equations
from nlqmm._formula.tree import Node, apply, leaf
from nlqmm._typing import Array, Indices

_INJECTION, _CONSTANT, _GIVEN_RATE, _GIVEN_DURATION, _OWN_RATE, _OWN_DURATION = range(6)
_OF_RECORD = ("`amount", "`rate", "`duration")  # no user's name can hold a backtick
_UNDEFINED = Node("number", constant=np.nan)


@dataclass(frozen=True, eq=False)
class SolverDoses:
    """D doses. What may depend on φ has the shape (D, K or 1, 1 + P), with its slopes last.

    Attributes
    ----------
    run, record, rank : (D,) arrays of int
        Each dose's run, its record, and that record's position in its course.
    target : (D,) array of int
        As in `SolverEvents`: a state, or its rate of infusion.
    infused, constant : (D,) arrays of bool
        Whether it is an infusion, and whether that is a constant one which ends at its record.
    lag, size, length : arrays
        The size is the amount that arrives, or an infusion's rate.
    """

    run: Indices
    record: Indices
    rank: Indices
    target: Indices
    infused: Array
    constant: Array
    lag: Array
    size: Array
    length: Array

    def at(self, index: Array) -> Self:
        """Return some of the doses, which may repeat."""
        return type(self)(*(each[index] for each in vars(self).values()))

    @property
    def valid(self) -> Array:
        """Whether each dose makes sense at each node, (D, K or 1)."""
        lag, size, length = self.lag[..., 0], self.size[..., 0], self.length[..., 0]
        return np.isfinite(lag + size + length) & (lag >= 0) & (length >= 0)


class Delivery:
    """The lines f, alag, rate and dur of some equations, as functions of φ and of a dose's row."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        lines = (equations.bioavailability, equations.lag, equations.rate, equations.duration)
        trees = [each.get(state, ZERO) for each in lines for state in equations.solved]
        self.has_parameters = any(not tree.names.isdisjoint(equations.parameters) for tree in trees)
        # A dose into a state that the formula does not need is left out.
        places = [_position(state, equations.solved) for state in equations.states]
        self._state = np.array([*places, NO_DOSE])
        self._functions: dict[tuple[int, int], list[Function]] = {}

    def doses(
        self, records: Records, run: Indices, record: Indices, rank: Indices, phi: Array, parts: int
    ) -> SolverDoses:
        """Return the doses among the records of some runs, whose φ is (S, K, P).

        ``parts`` is 1 + P if slopes are wanted, and else 1.
        """
        state = self._state[records.compartment[record]]
        run, record, rank, state = (each[state != NO_DOSE] for each in (run, record, rank, state))
        kind = _kinds(records, record)
        if not self.has_parameters:
            phi = phi[:, :1]
        found = np.zeros((3, len(record), phi.shape[1], parts))
        for key in set(zip(state.tolist(), kind.tolist(), strict=True)):
            chosen = np.flatnonzero((state == key[0]) & (kind == key[1]))
            own = record[chosen]
            table = (records.time, records.amount, records.rate, records.duration)
            columns = [*(each[own] for each in table), *records.columns[own].T]
            inputs = [*np.moveaxis(phi[run[chosen]], 2, 0), *(each[:, None] for each in columns)]
            for into, function in zip(found, self._of(*key), strict=True):
                for part, values in enumerate(function(inputs, parts > 1, True)):
                    into[chosen, :, part] = values
        infused = kind != _INJECTION
        target = state + infused * len(self._equations.solved)
        return SolverDoses(run, record, rank, target, infused, kind == _CONSTANT, *found)

    def _of(self, state: int, kind: int) -> list[Function]:
        if (state, kind) not in self._functions:
            equations = self._equations
            covariates = [equations.time, *_OF_RECORD, *equations.columns]
            trees = _trees(equations, equations.solved[state], kind)
            functions = [Function(tree, equations.parameters, covariates) for tree in trees]
            self._functions[state, kind] = functions
        return self._functions[state, kind]


def _position(state: str, solved: tuple[str, ...]) -> int:
    return solved.index(state) if state in solved else NO_DOSE


def _kinds(records: Records, record: Indices) -> Indices:
    rate = records.rate[record]
    cases = {
        _CONSTANT: records.steady[record] & (records.interval[record] == 0),
        _OWN_RATE: rate == MODELLED_RATE,
        _OWN_DURATION: rate == MODELLED_DURATION,
        _GIVEN_RATE: rate > 0,
        _GIVEN_DURATION: records.duration[record] > 0,
    }
    return np.select(list(cases.values()), list(cases), _INJECTION)


def _trees(equations: Equations, state: str, kind: int) -> tuple[Node, Node, Node]:
    """Return a dose's lag, size and length. As in NONMEM, f scales whichever is not given."""
    amount, rate, duration = map(leaf, _OF_RECORD)
    amount = apply("*", [equations.bioavailability.get(state, ONE), amount])
    lag = equations.lag.get(state, ZERO)
    if kind == _INJECTION:
        return lag, amount, ZERO
    if kind == _CONSTANT:
        own = equations.rate.get(state, _UNDEFINED)
        return ZERO, apply("_ifelse", [apply(">", [rate, ZERO]), rate, own]), ZERO
    if kind in (_GIVEN_RATE, _OWN_RATE):
        rate = rate if kind == _GIVEN_RATE else equations.rate.get(state, _UNDEFINED)
        return lag, rate, apply("/", [amount, rate])
    duration = duration if kind == _GIVEN_DURATION else equations.duration.get(state, _UNDEFINED)
    return lag, apply("/", [amount, duration]), duration
