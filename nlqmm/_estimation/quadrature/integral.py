"""Each cluster's integral over its effects (eq. 6), by adaptive importance quadrature.

The nodes are tied to a working model whose conditional mean and root follow β and L, so they stay
where the integrand is as the parameters move. While their placement is frozen, the sum over them
is a smooth function of the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from nlqmm._core.blocks import Stack, stacks_of
from nlqmm._core.covariance import Structure
from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.working import Conditional, along, row_times, times, transposed
from nlqmm._estimation.quadrature.integrand import NodeSums, Request, sum_over_nodes
from nlqmm._estimation.quadrature.nodes import Rule, products, rule, shift_from
from nlqmm._estimation.quadrature.placement import Placement, place_nodes
from nlqmm._typing import Array, Indices


@dataclass(frozen=True, eq=False)
class Integral:
    """The integrals of some independent units, on the nodes v = node_map·basis(z).

    Attributes
    ----------
    request : Request
    form : Structure
        That of the request's L.
    placement : Placement
    conditional : Conditional
        The placement's working model, under that L.
    node_map : (M, q, F) array
    sums : NodeSums
    """

    request: Request
    form: Structure
    placement: Placement
    conditional: Conditional
    node_map: Array
    sums: NodeSums

    @classmethod
    def of(
        cls,
        request: Request,
        form: Structure,
        placement: Placement,
        sum_over: Callable[[Array], NodeSums],
    ) -> "Integral":
        """Move the nodes with β and L, and sum over them."""
        given = placement.given.working.given(request.factor)
        node_map = given.root @ placement.local
        node_map[:, :, 0] += given.mean(request.beta - placement.beta)
        return cls(request, form, placement, given, node_map, sum_over(node_map))

    @cached_property
    def by_unit(self) -> Array:
        """Each unit's log-likelihood, (M,)."""
        return self.sums.log_integral + self.conditional.log_root + self.placement.log_volume

    @cached_property
    def scores(self) -> Array:
        """Each unit's exact gradient in (β, ξ, η), which includes the nodes' own movement."""
        place, given, means = self.placement, self.conditional, self.sums.slopes
        assert means is not None, "the gradient was not requested"
        working, factor, root = given.working, given.factor, given.root
        eye = np.eye(factor.shape[-1])
        step = self.request.beta - place.beta
        # The log integrand's slope in v, times the basis. With exact integrals the terms made from
        # it would vanish; here they cancel most of the noise in the direct terms.
        slope = transposed(factor) @ means.effects + means.prior
        by_root = place.local @ transposed(slope) @ root + eye
        by_mean = times(given.cov, slope[:, :, 0])
        by_precision = root @ (by_root * (np.tri(len(eye)) - eye / 2)) @ transposed(root)
        by_precision += by_mean[:, :, None] * given.mean(step)[:, None]
        by_factor = (
            means.effects @ transposed(self.node_map)
            + (working.score_u - along(working.b, step))[:, :, None] * by_mean[:, None]
            - given.loaded @ (by_precision + transposed(by_precision))
        )
        by_beta = means.beta - times(transposed(working.b), row_times(by_mean, transposed(factor)))
        return np.concatenate([by_beta, self.form.chain(by_factor), means.eta], axis=1)

    def without_nodes(self) -> Self:
        """Return it without the nodes that were kept, which take much memory."""
        if self.sums.nodes is None:
            return self
        return replace(self, sums=self.sums._replace(nodes=None))

    @property
    def score_u(self) -> Array | None:
        """The mean slope (M, q) in u of the rows' log density, if the gradient was requested."""
        return None if self.sums.slopes is None else self.sums.slopes.effects[:, :, 0]

    def _basis_moments(self) -> tuple[Array, Array]:
        mean = self.sums.moments[:, 0]
        return mean, self.sums.moments - mean[:, :, None] * mean[:, None]

    def moments(self) -> tuple[Array, Array]:
        """Return v's conditional means (M, q) and covariances (M, q, q)."""
        mean, cov = self._basis_moments()
        return times(self.node_map, mean), self.node_map @ cov @ transposed(self.node_map)

    def effects(self) -> tuple[Array, Array]:
        """Return u's conditional means and SDs in each cluster, (M, q) each."""
        factor, (mean, cov) = self.conditional.factor, self.moments()
        return mean @ factor.T, np.sqrt(np.abs(np.einsum("mkk->mk", factor @ cov @ factor.T)))

    def ridge(self) -> tuple[Array, Array]:
        """Return the integrand's centres (M, q), and its covariances (M, q, q) once unbent."""
        q = self.node_map.shape[1]
        mean, cov = self._basis_moments()
        mean, cov = mean[:, 1 : 1 + q], cov[:, 1 : 1 + q, 1 : 1 + q]
        # With few effective nodes their own covariance is poor, so the old one is mixed in.
        share = (2 * q / (2 * q + self.sums.effective))[:, None, None]
        cov = (1 - share) * cov + share * np.eye(q)
        tangent = self.node_map[:, :, 1 : 1 + q].copy()
        centre = self.node_map[:, :, 0] + times(tangent, mean)
        for k, (a, b) in enumerate(products(q), start=1 + q):
            bend = self.node_map[:, :, k]
            centre += bend * (mean[:, a] * mean[:, b])[:, None]
            tangent[:, :, a] += bend * mean[:, b, None]
            tangent[:, :, b] += bend * mean[:, a, None]
        return centre, tangent @ cov @ transposed(tangent)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The clusters of a problem with one level, and their nodes.

    Attributes
    ----------
    problem : Problem
    placement : Placement
        Where the nodes lie.
    counts : (M,) array of int
        How many each cluster has.
    stacks : list of Stack
        The rows, laid out for so many.
    variant : int
        Which shift of the lattice gives them.
    kept_shifts : (M,) array of int, or None
        In a resample, each cluster's further shift in all the data. So it keeps its nodes.
    """

    problem: Problem
    placement: Placement
    counts: Indices
    stacks: list[Stack]
    variant: int = 0
    kept_shifts: Indices | None = None

    @classmethod
    def about(
        cls, problem: Problem, counts: Indices, at: Request, mean: Array, cov: Array
    ) -> "Quadrature":
        """Put the nodes about v's approximate means (M, q) and covariances (M, q, q)."""
        placement = place_nodes(problem, at.beta, at.factor, at.errors, mean, cov)
        return cls(problem, placement, counts, stacks_of(problem, counts))

    @classmethod
    def joined(cls, problem: Problem, parts: Sequence["Quadrature"]) -> "Quadrature":
        """Return that of a problem which has the clusters of some parts, one after another."""
        placement = Placement.joined([part.placement for part in parts])
        counts = np.concatenate([part.counts for part in parts])
        shifts = np.concatenate([part.shifts for part in parts])
        stacks = stacks_of(problem, counts, shifts)
        return cls(problem, placement, counts, stacks, parts[0].variant, shifts)

    def following(self, seen: Integral) -> Self:
        """Move the nodes onto the integrand that an integral saw."""
        beta, factor, errors = seen.request[:3]
        placement = place_nodes(self.problem, beta, factor, errors, *seen.ridge(), seen.score_u)
        return replace(self, placement=placement)

    def with_rule(self, counts: Indices, variant: int) -> Self:
        """Return the same placement with other numbers of nodes, or another shift of them."""
        same = np.array_equal(counts, self.counts)
        stacks = self.stacks if same else stacks_of(self.problem, counts, self.kept_shifts)
        return replace(self, counts=counts, stacks=stacks, variant=variant)

    def resampled(self, copies: Array) -> Self:
        """Return that of a resample, which takes each unit so many times."""
        problem, units = self.problem.resample(copies), np.flatnonzero(copies)
        placement, counts = self.placement.take(units, problem.weights), self.counts[units]
        shifts = self.shifts[units]
        stacks = stacks_of(problem, counts, shifts)
        return type(self)(problem, placement, counts, stacks, self.variant, shifts)

    @cached_property
    def shifts(self) -> Indices:
        """What is added to the variant of each cluster's rule, (M,)."""
        if self.kept_shifts is not None:
            return self.kept_shifts
        shifts = np.zeros(len(self.counts), int)
        for stack in self.stacks:
            shifts[stack.clusters] = shift_from(int(stack.clusters[0]), self.problem.q)
        return shifts

    @cached_property
    def _rules(self) -> list[Rule]:
        q, variants = self.problem.q, self.variant + self.shifts
        return [rule(q, stack.nodes, int(variants[stack.clusters[0]])) for stack in self.stacks]

    def integrate(self, request: Request) -> Integral:
        """Return each cluster's integral."""

        def sum_over(node_map: Array) -> NodeSums:
            return sum_over_nodes(self.problem, self.stacks, self._rules, node_map, request)

        return Integral.of(request, self.problem.form, self.placement, sum_over)


def expected_curvature(problem: Problem, placement: Placement, errors: ErrorModel) -> Array:
    """Return the working model's stand-in for minus the Hessian in θ."""
    given = placement.whole
    # The effects use up some of the rows' degrees of freedom.
    used = problem.squared_length(np.ones(given.cov.shape[:2]))
    used -= problem.squared_length(np.linalg.norm(given.cov, axis=2))
    spare = max(problem.weights @ (problem.observed - used), 0.01 * problem.total)
    return block_diag(
        given.beta_system()[0],
        given.covariance_system(problem.form).curvature(),
        errors.information(problem, placement.fitted, spare),
    )
