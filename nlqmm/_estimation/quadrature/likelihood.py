"""The marginal log-likelihood of θ = (β, ξ, η) on frozen nodes, with its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.layout import Layout
from nlqmm._core.problem import Problem
from nlqmm._errors import EstimationError
from nlqmm._estimation.numerics.threads import over_blocks
from nlqmm._estimation.quadrature.integral import Integral, Quadrature, expected_curvature
from nlqmm._estimation.quadrature.integrand import Request
from nlqmm._estimation.quadrature.nested import NestedQuadrature
from nlqmm._estimation.quadrature.nodes import Nodes
from nlqmm._typing import Array, Indices

Part = Quadrature | NestedQuadrature
Point = TypeVar("Point")

_PART_ROWS = 40_000  # that one thread works on at a time


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The penalised log-likelihood at θ.

    Attributes
    ----------
    theta : array
    layout : Layout
    problem : Problem
    integrals : list of Integral
        One for each part of the `Likelihood`.
    nodes : Nodes or None
        Each cluster's nodes with their weights, if they were asked for.
    """

    theta: Array
    layout: Layout
    problem: Problem
    integrals: list[Integral]
    nodes: Nodes | None

    def joined(self, of_part: Callable[[Integral], Array]) -> Array:
        """Return an array of each integral, one after another."""
        return _joined([of_part(each) for each in self.integrals])

    def joined_pair(
        self, of_part: Callable[[Integral], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Return two arrays of each integral, as `joined` does."""
        first, second = zip(*map(of_part, self.integrals), strict=True)
        return np.concatenate(first), np.concatenate(second)

    @property
    def errors(self) -> ErrorModel:
        """The error model at θ."""
        return self.integrals[0].request.errors

    @property
    def weights(self) -> Array:
        """Each independent unit's weight."""
        return self.problem.unit_weights

    @cached_property
    def by_unit(self) -> Array:
        """Each unit's log-likelihood."""
        return self.joined(lambda each: each.by_unit)

    @cached_property
    def scores(self) -> Array:
        """Each unit's gradient in θ."""
        return self.joined(lambda each: each.scores)

    @property
    def effective(self) -> Array:
        """Each unit's effective number of nodes."""
        return self.joined(lambda each: each.sums.effective)

    @cached_property
    def penalty(self) -> float:
        """What is taken from the log-likelihood to keep the errors moderate."""
        return self.problem.penalty_weight * self.errors.penalty()[0]

    @property
    def penalty_gradient(self) -> Array:
        """Its gradient in θ."""
        slopes = self.problem.penalty_weight * self.errors.penalty()[1]
        return np.append(np.zeros(len(self.theta) - len(slopes)), slopes)

    @cached_property
    def value(self) -> float:
        """The log-likelihood, less the penalty."""
        return float(self.weights @ self.by_unit) - self.penalty

    @cached_property
    def gradient(self) -> Array:
        """The gradient of `value`."""
        return self.weights @ self.scores - self.penalty_gradient

    def effects(self) -> tuple[Array, Array]:
        """Return u's conditional means and SDs in each cluster, (M, q) each."""
        return self.joined_pair(lambda each: each.effects())


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A function from θ to its `Evaluation`.

    Each of the ``parts`` holds the nodes of some units. A small problem has one part, and those of
    a large one are shared among threads.
    """

    problem: Problem
    layout: Layout
    parts: list[Part]

    @classmethod
    def about(
        cls,
        problem: Problem,
        layout: Layout,
        theta: Array,
        counts: Indices | int,
        first_guess: Callable[[Problem, Indices], tuple[Array, Array]],
    ) -> Self:
        """Place so many nodes for each unit at θ.

        ``first_guess`` takes a part's problem and its clusters' positions. It gives the approximate
        means (m, q) and covariances (m, q, q) of their v.
        """
        at, counts = Request(*layout.split(theta), False), np.full(problem.n_units, counts)
        nesting = problem.nesting
        first_rows = problem.offsets[nesting.offsets] if nesting else problem.offsets
        part_of = first_rows // _PART_ROWS

        def place(number: int) -> Part:
            clusters = np.flatnonzero(problem.by_cluster(part_of) == number)
            own = problem.take(clusters) if part_of[-1] else problem
            kind = NestedQuadrature if nesting else Quadrature
            return kind.about(own, counts[part_of == number], at, *first_guess(own, clusters))

        parts = over_blocks(place, np.unique(part_of).tolist())
        return cls(problem, layout, parts).with_rule(counts)

    @property
    def counts(self) -> Indices:
        """Each unit's number of nodes."""
        return _joined([part.counts for part in self.parts])

    def _split(self, by_unit: Array) -> list[Array]:
        if len(self.parts) == 1:
            return [by_unit]
        return np.split(by_unit, np.cumsum([len(part.counts) for part in self.parts])[:-1])

    def with_rule(self, counts: Indices | int, variant: int = 0) -> Self:
        """Return the same placement with another rule, which each part shifts in its own way."""
        each = self._split(np.full(self.problem.n_units, counts))

        def changed(k: int) -> Part:
            return self.parts[k].with_rule(each[k], variant + 64 * (k % 4))

        return replace(self, parts=over_blocks(changed, range(len(self.parts))))

    def smoothed(self, width: float) -> Self:
        """Return it with any kink of the density smoothed over another width."""
        return replace(self, layout=replace(self.layout, errors=self.layout.errors.smoothed(width)))

    def following(self, point: Evaluation) -> Self:
        """Move the nodes onto the integrands that an evaluation saw."""

        def moved(k: int) -> Part:
            return self.parts[k].following(point.integrals[k])

        return replace(self, parts=over_blocks(moved, range(len(self.parts))))

    def resampled(self, copies: Array) -> Self:
        """Return the likelihood of a resample, which takes each unit so many times."""
        pairs = zip(self.parts, self._split(copies), strict=True)
        parts = [part.resampled(own) for part, own in pairs if own.any()]
        sample = parts[0].problem if len(parts) == 1 else self.problem.resample(copies)
        return type(self)(sample, self.layout, parts)

    def expected_curvature(self, errors: ErrorModel) -> Array:
        """Return the working model's stand-in for minus the Hessian in θ."""
        each = [expected_curvature(part.problem, part.placement, errors) for part in self.parts]
        return np.sum(each, axis=0)

    def __call__(self, theta: Array, *, gradient: bool = True, keep: int = 0) -> Evaluation | None:
        """Evaluate at θ, and keep about so many nodes of each cluster. None if it is impossible."""
        request = Request(*self.layout.split(theta), gradient, keep > 0)

        def integrate(part: Part) -> tuple[Integral, Nodes | None] | None:
            integral = part.integrate(request)
            if not np.isfinite(integral.by_unit.sum()):
                return None
            nodes = integral.sums.nodes and integral.sums.nodes.thinned(keep)
            integral = integral.without_nodes()
            if gradient and not np.isfinite(integral.scores.sum()):
                return None
            return integral, nodes

        found = [each for each in over_blocks(integrate, self.parts) if each]
        if len(found) < len(self.parts):
            return None
        integrals, kept = zip(*found, strict=True)
        nodes = Nodes.joined([each for each in kept if each]) if keep else None
        point = Evaluation(theta, self.layout, self.problem, list(integrals), nodes)
        return point if np.isfinite(point.value) else None


def required(point: Point | None) -> Point:
    """Return an evaluation that the fit cannot do without."""
    if point is None:
        raise EstimationError(
            "The curve cannot be computed for any likely value of some cluster's random effects. "
            "Write a parameter that must be positive as exp(...), or give start=."
        )
    return point


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
