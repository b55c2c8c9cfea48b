"""Propose parameter values from the form of a curve, in whatever units the data have.

The walk goes down the tree with a target for each node at one row of the data. The whole curve
should pass near that row's response; the argument of exp should be near 1; the c in x − c should
lie among the x; the K in K + x should be about as large as they are.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from nlqmm._curves.function import Function
from nlqmm._curves.structure import INVERSES, solve_for, unwrap
from nlqmm._curves.traits.shapes import MAGNITUDES, SHAPES, VOLUMES, Shapes, between, signs
from nlqmm._formula.definitions import KINETIC_MODELS, Definition
from nlqmm._formula.tree import Expander, Node, Use, apply
from nlqmm._typing import Array

_CONTRASTS = ("-", "<", "<=", ">", ">=", "==", "!=", "_min", "_max")
_STRIDES = ((5**0.5 - 1) / 2, 2**0.5, 3**0.5, 11**0.5)


class Goal(NamedTuple):
    """K values for a node.

    If not ``exact`` only their size matters. A ``magnitude`` is best searched on a log scale.
    ``unit`` is the size of a sum's terms, where that is not the size of the values.
    """

    values: Array
    exact: bool = True
    magnitude: bool = True
    unit: float | None = None


@cache
def _bare_model(name: str, model: Definition) -> Function:
    """Return a built-in model as a function of its own arguments."""
    tree = Expander({name: model}, stable=True).expand(f"{name}({', '.join(model.arguments)})")
    return Function(tree, model.parameters, model.inputs)


class Proposer:
    """Draws K values of each parameter, the same on every run.

    ``known`` has the (n,) values of the covariates and of the parameters that are held, and
    ``y`` a smooth guess at the curve. Where only a value's size is aimed at, ``negative_share`` of
    the draws are negative: people mostly write curves so that their parameters are positive.
    """

    def __init__(
        self, known: Mapping[str, Array], y: Array, count: int, negative_share: float = 0.3
    ) -> None:
        self.count, self._negative_share = count, negative_share
        self.drawn: dict[str, Array] = {}
        self.magnitudes: set[str] = set()
        self._rng = np.random.default_rng(0)
        self._strides = list(_STRIDES)
        self.look_at(known, y)

    def look_at(self, known: Mapping[str, Array], y: Array) -> None:
        """Aim at these rows from now on."""
        self.known, self._smooth = known, y
        self._varying = {name for name, column in known.items() if np.ptp(column) > 0}
        # Each proposal looks at two rows: one to aim at, and another for contrast.
        self._rows = self._rng.integers(len(y), size=(2, self.count))
        self._values = {name: column[self._rows] for name, column in known.items()} | self.drawn
        self._y = y[self._rows[0]]

    def assume(self, name: str, values: Array) -> None:
        """Take a name for a covariate that has these values, (K,) or at both rows (2, K)."""
        self._values[name] = values
        self._varying.add(name)

    def draw_shapes(self, use: Use, tree: Node) -> None:
        """Fill a built-in model's slots with its own plausible shapes, if its input is known."""
        source = use.slots[use.model.inputs[-1]] if use.built_in else None
        if source is None or not source.names <= self.known.keys():
            return
        x = np.unique(source.evaluate(self.known))
        x = x[np.isfinite(x)]
        if len(x) > 1:
            shapes = SHAPES[use.name](x, self._uniform)
            if use.name in KINETIC_MODELS:
                shapes = self._at_the_right_height(use, tree, shapes)
            for slot, values in shapes.items():
                # A shift added in the slot should be small beside the range of the values.
                unit = float(np.sort(np.abs(np.diff(values)))[self.count // 2]) / 10
                self.aim(use.slots[slot], Goal(values, True, slot in MAGNITUDES, unit))

    def _at_the_right_height(self, use: Use, tree: Node, shapes: Shapes) -> Shapes:
        """Scale a kinetic model's volumes and clearances so that its mean is the data's."""
        model, inputs = use.model, [use.slots[name] for name in use.model.inputs]
        if not all(node.names <= self.known.keys() for node in inputs):
            return shapes
        y = dict(unwrap(tree, self._smooth, self.known)).get(use.node, self._smooth)
        x = [node.evaluate(self.known) + np.zeros(len(y)) for node in inputs]
        phi = [shapes[slot][:, None] for slot in model.parameters]
        (values,) = _bare_model(use.name, model)([*phi, *x], slopes=False, repair=False)
        shift = np.log(np.abs(values).mean(axis=1) / np.abs(y).mean())
        return {slot: each + shift * (slot in VOLUMES) for slot, each in shapes.items()}

    def draw_near_zero(self, from_knot: Node) -> None:
        """Keep a spline's argument near its values at zero, if those lie on both sides of a knot.

        The knots were then placed for those values, and far from them the spline is just a line.
        """
        zeros = dict.fromkeys(sorted(from_knot.names - self.known.keys()), np.float64(0))
        if not (zeros and self._has_data(from_knot)):
            return
        centre = from_knot.evaluate({**self.known, **zeros})
        if not centre.min() < 0 < centre.max():
            return
        for name in (name for name in zeros if name not in self.drawn):
            moved = from_knot.evaluate({**self.known, **zeros, name: np.float64(1e-6)})
            slope = np.abs(moved - centre).max() / 1e-6 or 1.0
            values = 0.2 * np.ptp(centre) / slope * (2 * self._uniform() - 1)
            self._assign(name, Goal(values, magnitude=False))

    def draw_rest(self, tree: Node) -> None:
        """Draw every parameter that has no values yet."""
        self.aim(tree, Goal(self._y))

    def aim(self, node: Node, target: Goal | None) -> None:
        """Draw the node's undrawn parameters; with no target, so that it merely has a shape."""
        if not self._is_open(node):
            return
        op, args = node.op, node.args
        if op == "name":
            self._assign(node.name, target or self._near_one())
        elif op in ("*", "/"):
            self._aim_product(node, target)
        elif op in ("+", "-") and target is not None:
            self._aim_sum(node, target)
        elif op == "+" or op in _CONTRASTS:
            self._aim_contrast(node)
        elif op == "^":
            self._aim_power(node, target)
        elif op in ("exp", "expm1"):
            self._aim_exponent(args[0], target, 1.0)
        elif op in ("_logistic", "_pnorm", "tanh", "atan", "sinh", "cosh"):
            self._aim_exponent(args[0], None, 1.0)
        elif op in ("sin", "cos", "tan"):
            self.aim(args[0], Goal(between(self._uniform(), 0.5, 60), False, unit=10.0))
        elif op in INVERSES and target is not None:
            values = INVERSES[op](target.values)
            self.aim(args[0], target._replace(values=values) if op == "neg" else Goal(values))
        else:
            for at, arg in enumerate(args):
                self.aim(arg, target if op == "_ifelse" and at else None)

    def _assign(self, name: str, target: Goal) -> None:
        values = target.values
        if not target.exact:
            values = np.abs(values) * signs(self._uniform(), self._negative_share)
        self.drawn[name] = self._values[name] = values
        if target.magnitude:
            self.magnitudes.add(name)

    def _aim_product(self, node: Node, target: Goal | None) -> None:
        last = self._last(node)
        first = node.args[1 - last]
        if target is None and first.constant is not None:
            return self.aim(node.args[last], None)
        target = target or self._near_one()
        # In c·min(x, −b/2c)², c is a coefficient of x² before it is part of the corner.
        if node.args[last].names <= first.names:
            plain = self._without_corners(first)
            if self._is_open(first) and not self._is_open(plain):
                size = solve_for(node.op, last, target.values, self._at_rows(plain)[0])
                self.aim(node.args[last], Goal(size, exact=False))
        self.aim(first, None)
        here, there = self._at_rows(first)
        other = np.where(here == 0, there, here)
        # Beside an intercept, a covariate far from zero (a year) acts through its differences.
        slope = not target.exact and target.unit is not None
        if slope:
            other = np.where(here == there, other, here - there)
        values = solve_for(node.op, last, target.values, other)
        if self._has_data(first):
            target = target._replace(magnitude=not slope, unit=None)
        return self.aim(node.args[last], target._replace(values=values))

    def _without_corners(self, node: Node) -> Node:
        """Return a tree with x in place of each min(x, c) and max(x, c) whose c is still open."""
        if not (node.args and self._is_open(node)):
            return node
        if node.op in ("_min", "_max"):
            axes = [arg for arg in node.args if self._has_data(arg) and not self._is_open(arg)]
            return axes[0] if axes else node
        return apply(node.op, [self._without_corners(arg) for arg in node.args])

    def _aim_sum(self, node: Node, target: Goal) -> None:
        last = self._last(node)
        first = node.args[1 - last]
        if self._is_open(first):
            if target.unit is None:
                self.aim(first, Goal(target.values * self._uniform(), target.exact))
            else:
                self.aim(first, Goal(target.unit * self._moderate(), False, False, target.unit))
        values = solve_for(node.op, last, target.values, self._at_rows(first)[0])
        self.aim(node.args[last], Goal(values, True, False, target.unit))

    def _aim_contrast(self, node: Node) -> None:
        last = self._last(node)
        first = node.args[1 - last]
        self.aim(first, None)
        here, there = self._at_rows(first)
        if node.op != "+" and self._has_data(first):
            target = Goal(there + (here - there) * (self._uniform() - 0.6), magnitude=False)
        elif first.constant == 0:
            return self.aim(node.args[last], None)
        else:
            size = np.where(there == 0, here, there) * between(self._uniform(), 0.1, 10)
            target = Goal(size, exact=False)
        return self.aim(node.args[last], target)

    def _aim_power(self, node: Node, target: Goal | None) -> None:
        base, exponent = node.args
        if not self._is_open(base) and not self._has_data(base):
            return self._aim_exponent(exponent, target, np.log(self._at_rows(base)[0]))
        if self._has_data(exponent) and not self._has_data(base):
            self.aim(exponent, None)
            return self.aim(base, Goal(np.exp(self._moderate() / self._at_rows(exponent)[0])))
        self.aim(exponent, Goal(between(self._uniform(), 0.3, 6), False, False))
        if target is None or (self._has_data(base) and base.op in ("+", "-")):
            return self.aim(base, None)
        size = np.abs(target.values) ** (1 / self._at_rows(exponent)[0])
        return self.aim(base, Goal(size))

    def _aim_exponent(self, node: Node, target: Goal | None, log_base: Array | float) -> None:
        """Aim z in base^z: at the target if it can shift, and otherwise so that it bends."""
        if target is not None and self._can_shift(node):
            goal = Goal(np.log(np.abs(target.values)) / log_base, True, False, 1.0)
        elif self._can_shift(node):
            goal = Goal((4 * self._uniform() - 2) / log_base, True, False, 1.0)
        else:
            goal = Goal(self._moderate() / log_base, exact=False)
        self.aim(node, goal)

    def _can_shift(self, node: Node) -> bool:
        if node.op in ("+", "-", "neg") and self._has_data(node):
            return any(self._can_shift(arg) for arg in node.args)
        return self._is_open(node) and not self._has_data(node)

    def _last(self, node: Node) -> int:
        """Return the operand to solve for once the other is drawn: one free of data if possible."""
        left, right = ((self._is_open(arg), not self._has_data(arg)) for arg in node.args)
        return int(right > left)

    def _is_open(self, node: Node) -> bool:
        return not node.names <= self._values.keys()

    def _has_data(self, node: Node) -> bool:
        return not node.names.isdisjoint(self._varying)

    def _at_rows(self, node: Node) -> Array:
        return node.evaluate(self._values) + np.zeros((2, self.count))

    def _near_one(self) -> Goal:
        return Goal(between(self._uniform(), 0.15, 6), exact=False)

    def _moderate(self) -> Array:
        return between(self._uniform(), 0.1, 12) * signs(self._uniform(), 0.5)

    def _uniform(self) -> Array:
        # The first few draws, which shape a built-in model, fill their space evenly.
        if self._strides:
            return (0.5 + np.arange(self.count) * self._strides.pop(0)) % 1
        return self._rng.random(self.count)
