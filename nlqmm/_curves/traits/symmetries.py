"""Parameters that a formula lets change places, such as those of two exponentials."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from nlqmm._curves.structure import linear_parameters
from nlqmm._curves.traits.base import Swap
from nlqmm._formula.tree import Node, Use


def declared_swaps(tree: Node, uses: Sequence[Use], parameters: Sequence[str]) -> tuple[Swap, ...]:
    """Keep a model's symmetry only if its slots hold bare parameters that nothing else uses."""
    swaps = []
    for use in uses:
        sides = [[use.slots[slot].name for slot in side] for side in use.model.exchangeable]
        inside = {name for side in sides for name in side}
        if (
            sides
            and inside <= set(parameters)
            and sum(bool(slot.names & inside) for slot in use.slots.values()) == len(inside)
            and not _used_outside(tree, use.node, inside)
        ):
            first, second = (tuple(map(parameters.index, side)) for side in sides)
            swaps.append((first, second))
    return tuple(swaps)


def _used_outside(node: Node, call: Node, names: set[str]) -> bool:
    if node is call or not node.names & names:
        return False
    return node.op == "name" or any(_used_outside(arg, call, names) for arg in node.args)


def found_swaps(tree: Node, parameters: Sequence[str]) -> tuple[Swap, ...]:
    """Try swaps of a nonlinear pair, alone or with another pair, at a few random points."""
    rng, count = np.random.default_rng(0), len(parameters)
    point = {name: rng.uniform(0.5, 1.5, 4) for name in sorted({*tree.names, *parameters})}
    values = np.array([point[name] for name in parameters])

    def harmless(swaps: list[Swap]) -> list[Swap]:
        """Return those that leave the curve as it is. One evaluation serves them all."""
        moved = np.tile(values[:, None], (1, len(swaps), 1))
        for at, (one, other) in enumerate(swaps):
            moved[list(one + other), at] = values[list(other + one)]
        with np.errstate(all="ignore"):
            after = tree.evaluate(point | dict(zip(parameters, moved, strict=True)))
            same = np.isclose(after, tree.evaluate(point), rtol=1e-10, atol=0)
        return [swaps[at] for at in np.flatnonzero(np.broadcast_to(same, moved[0].shape).all(1))]

    found: list[Swap] = []
    for a, b in combinations(range(count), 2):
        known = any(a in first and b in second for first, second in found)
        if known or linear_parameters(tree, [parameters[a]]):
            continue
        rest = [k for k in range(count) if k not in (a, b)]
        swaps: list[Swap] = [((a,), (b,)), *(((a, c), (b, d)) for c, d in combinations(rest, 2))]
        found += harmless(swaps)[:1]
    return tuple(found)
