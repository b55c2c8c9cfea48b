"""Which rule each of two nested levels gets.

The cost is outer nodes times inner ones, so the coarsest choice is Gauss's rule. A group's
integrand is a product of smooth inner integrals, and nearly always suits it. A cluster's suits it
only if its density has no kink or sharp edge.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._estimation.quadrature.gauss import MOST_GAUSS_EFFECTS, gauss_count, gauss_points
from nlqmm._estimation.quadrature.nodes import (
    OUTER_NODES,
    Rule,
    node_count,
    products,
    rule,
    suits_gauss,
)
from nlqmm._typing import Array

_MOST_GROWTH = 6  # of the outer lattice, over its usual size
_FINER = 1.6  # each good size of lattice over the one before


@dataclass(frozen=True, eq=False)
class GaussRule(Rule):
    """The rule of `gauss_points`, with their ``masses`` (K,)."""

    masses: Array


class Rules(NamedTuple):
    """The rule for a group's effects, and that for each of its clusters' own."""

    outer: Rule
    inner: Rule

    @property
    def pairs(self) -> int:
        """The number of nodes that each row meets."""
        return len(self.outer.log_weights) * len(self.inner.log_weights)


def gauss_inside(problem: Problem) -> int:
    """Return the count that stands for Gauss's rule at both levels, or 0 if none does."""
    assert problem.nesting is not None
    q = int(np.sum(~problem.nesting.outer))
    return gauss_count(q) if suits_gauss(problem) and q <= MOST_GAUSS_EFFECTS else 0


def rules_for(problem: Problem, count: int, variant: int, stand_in: int = 0) -> Rules:
    """Return the rules that a ``count`` of inner nodes stands for. The outer ones grow with it.

    If Gauss's rule has failed the clusters, a lattice of ``stand_in`` nodes takes its place, and
    every other count gets a finer one.
    """
    assert problem.nesting is not None
    above = int(problem.nesting.outer.sum())
    below = problem.q - above
    if coarsest := (count <= gauss_inside(problem) or count == stand_in):
        inner = rule(below, stand_in, variant) if stand_in else _gauss_rule(below)
    else:
        coarsest = not suits_gauss(problem) and count == node_count(problem, coarse=True)
        count = max(count, round(_FINER * stand_in))
        inner = rule(below, count, variant)
    if coarsest and above <= MOST_GAUSS_EFFECTS:
        return Rules(_gauss_rule(above), inner)
    growth = min(math.sqrt(count / node_count(problem)), _MOST_GROWTH)
    return Rules(rule(above, round(OUTER_NODES[above] * growth), variant), inner)


@cache
def _gauss_rule(q: int) -> GaussRule:
    z, masses = gauss_points(q)
    basis = np.vstack([np.ones(len(masses)), z, *(z[a] * z[b] for a, b in products(q))])
    return GaussRule(np.log(masses) + 0.5 * (z * z).sum(axis=0), basis, masses)


def centre_of(points: Rule) -> Rule:
    """Return the rule that has the same basis, and a single node at the centre."""
    return Rule(np.zeros(1), np.eye(len(points.basis), 1))


def effective_nodes(points: Rule, weight: Array) -> Array:
    """Return the effective number (c, n) of a rule's nodes, from their weights (c, K, n).

    Gauss's nodes have uneven masses, and all count in full if their weights equal those.
    """
    expected = len(points.masses) * points.masses if isinstance(points, GaussRule) else 1.0
    return 1 / (np.ones(weight.shape[1]) / expected @ weight**2)
