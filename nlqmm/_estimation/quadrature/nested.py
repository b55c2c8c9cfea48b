"""The integrals of nested groups.

L_g = ∫ p(v₀) Π_i ∫ p(v₁) p(y_i | v₀, v₁) dv₁ dv₀ for group g and its clusters i. At each node v₀
the outer effects act as fixed effects that differ between groups, and a cluster's own nodes follow
them as they follow β. The cost is linear in the number of clusters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nlqmm._core.blocks import stacks_of
from nlqmm._core.covariance import cholesky
from nlqmm._core.nesting import Nesting
from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.two_levels import NestedConditional
from nlqmm._estimation.numerics.working import Conditional, times, transposed
from nlqmm._estimation.quadrature.integral import Integral, Quadrature
from nlqmm._estimation.quadrature.integrand import MeanSlopes, NodeSums, Request
from nlqmm._estimation.quadrature.nested_rules import Rules, centre_of, gauss_inside, rules_for
from nlqmm._estimation.quadrature.nested_sums import (
    Batch,
    ClusterSums,
    GroupSums,
    NodeMaps,
    batch_numbers,
    batches_of,
    sum_over_batches,
)
from nlqmm._estimation.quadrature.nodes import Nodes, Rule, node_count, products
from nlqmm._estimation.quadrature.placement import Placement, place_nodes, working_at
from nlqmm._typing import Array, Indices

_GAUSS_ERROR = 0.003  # the most that Gauss's rule may miss an average cluster's log integral by


@dataclass(frozen=True, eq=False)
class NestedPlacement(Placement):
    """The groups' nodes, with the working model of ``both`` levels."""

    both: NestedConditional

    @property
    def whole(self) -> Conditional:
        """The working model of all the random effects."""
        return self.both


@dataclass(frozen=True, eq=False)
class NestedIntegral(Integral):
    """The groups' integrals. Its ``request`` has the groups' part of L.

    Attributes
    ----------
    whole_request : Request
        The same with all of L.
    nesting : Nesting
    astray : (G,) array of bool
        The groups whose few nodes lie too far from their integrand to measure its moments.
    inner_effects : pair of (M, q₁) arrays
        The conditional means and SDs of the clusters' own u.
    """

    whole_request: Request
    nesting: Nesting
    astray: Array
    inner_effects: tuple[Array, Array]

    def effects(self) -> tuple[Array, Array]:
        """Return u's conditional means and SDs at both levels, (M, q) each."""
        outer, group = self.nesting.outer, self.nesting.group
        found = np.empty((2, len(group), len(outer)))
        found[:, :, outer] = np.array(super().effects())[:, group]
        found[:, :, ~outer] = self.inner_effects
        return found[0], found[1]


class _Levels:
    """Splits a problem into its groups' effects, and the problem ``within`` groups given those."""

    def __init__(self, problem: Problem) -> None:
        assert problem.nesting is not None
        self.problem, self.nesting, outer = problem, problem.nesting, problem.nesting.outer
        self._blocks = list(zip(problem.fixed, problem.random, problem.random_slices, strict=True))
        # Which of the inner problem's coefficients are outer effects.
        self.is_effect = np.concatenate(
            [np.repeat([False, True], [f.shape[1], outer[at].sum()]) for f, _, at in self._blocks]
        )
        self.outer_form, self.inner_form = map(problem.form.of_level, (outer, ~outer))

    def within(self) -> Problem:
        """Return the problem of the clusters alone, with the outer effects among the fixed."""
        problem, outer = self.problem, self.nesting.outer
        return replace(
            problem,
            fixed=tuple(np.hstack([f, g[:, outer[at]]]) for f, g, at in self._blocks),
            random=tuple(g[:, ~outer[at]] for _, g, at in self._blocks),
            blocks=problem.blocks and tuple(np.array(problem.blocks)[~outer].tolist()),
            nesting=None,
        )

    def above(self, request: Request) -> Request:
        """Return the request with only the groups' part of L."""
        outer = self.nesting.outer
        return request._replace(factor=request.factor[np.ix_(outer, outer)])

    def below(self, request: Request, u: Array) -> Request:
        """Return the request for the problem within groups whose effects are u (G, q₀)."""
        inner, beta = ~self.nesting.outer, np.empty((len(u), len(self.is_effect)))
        beta[:, ~self.is_effect], beta[:, self.is_effect] = request.beta, u
        factor = request.factor[np.ix_(inner, inner)]
        return request._replace(beta=beta[self.nesting.group], factor=factor)


class _Followers:
    """The clusters' own nodes, as they follow β, L and their groups' effects u = ``group_map``·b₀.

    Attributes
    ----------
    given : Conditional
        Their working model.
    centres, spread : (M, q₁, F₀) and (M, q₁, F₁) arrays
        Their v is centres·b₀ + spread·b₁.
    """

    def __init__(
        self, levels: _Levels, placement: Placement, request: Request, group_map: Array
    ) -> None:
        self._levels, self._placement = levels, placement
        below, working = levels.below(request, group_map[:, :, 0]), placement.given.working
        self.given = working.given(below.factor)
        # The working model's slope at u₁ = 0, for each part of b₀.
        self._pull = -working.b[:, :, levels.is_effect] @ group_map[levels.nesting.group]
        self._pull[:, :, 0] = working.score_u - times(working.b, below.beta - placement.beta)
        self.centres = self.given.cov @ below.factor.T @ self._pull
        self.spread = self.given.root @ placement.local

    @property
    def log_volume(self) -> Array:
        """The log Jacobian (M,) of each cluster's nodes."""
        return self.given.log_root + self._placement.log_volume

    def gradients(self, by_effects: Array, by_prior: Array) -> tuple[Array, Array]:
        """Return the gradient in the inner ξ, and what the nodes' movement adds to the others.

        The arguments (M, q₁, F₀ + F₁) are the mean slopes in u₁ and in v₁. The second result
        (M, p + q₀, F₀) is in the coefficients within groups, times b₀. This is `Integral.scores`,
        for a mean that differs between the outer nodes.
        """
        given, split = self.given, [self.centres.shape[2]]
        root, eye = given.root, np.eye(len(given.factor))
        on_outer, on_inner = np.split(given.factor.T @ by_effects + by_prior, split, axis=2)
        by_mean = given.cov @ on_outer
        by_root = self._placement.local @ transposed(on_inner) @ root + eye
        by_precision = root @ (by_root * (np.tri(len(eye)) - eye / 2)) @ transposed(root)
        by_precision += by_mean @ transposed(self.centres)
        by_factor = (
            by_effects @ transposed(np.concatenate([self.centres, self.spread], axis=2))
            + self._pull @ transposed(by_mean)
            - given.loaded @ (by_precision + transposed(by_precision))
        )
        moved = -transposed(given.working.b) @ (given.factor @ by_mean)
        return self._levels.inner_form.chain(by_factor), moved


@dataclass(frozen=True, eq=False)
class NestedQuadrature:
    """The groups of a problem and their nodes, with the methods of a `Quadrature`.

    Attributes
    ----------
    problem : Problem
    placement, inner : Placement
        Where the groups' nodes lie, and where the clusters' lie given those.
    counts : (G,) array of int
        The nodes of each of a group's clusters. The group's own grow with them.
    numbers : (G,) array of int
        Each group's batch. A resample keeps them, so that each group keeps its nodes.
    variant : int
        Which shift of the lattices gives them.
    stand_in : int
        The nodes of the lattice that replaces Gauss's rule if that fails the clusters, or else 0.
    """

    problem: Problem
    placement: Placement
    inner: Placement
    counts: Indices
    numbers: Indices
    variant: int = 0
    stand_in: int = 0

    @classmethod
    def about(
        cls, problem: Problem, counts: Indices, at: Request, mean: Array, cov: Array
    ) -> "NestedQuadrature":
        """Put the nodes about v's approximate means (M, q) and covariances at both levels."""
        levels = _Levels(problem)
        outer, first = levels.nesting.outer, levels.nesting.offsets
        shared, link = cov[:, outer][:, :, outer], cov[:, outer][:, :, ~outer]
        own = cov[:, ~outer][:, :, ~outer] - transposed(link) @ np.linalg.solve(shared, link)
        centre = mean[first][:, outer]
        below = levels.below(at, centre @ levels.above(at).factor.T)
        inner = place_nodes(
            levels.within(), below.beta, below.factor, below.errors, mean[:, ~outer], own
        )
        placement = _place(problem, at, mean @ at.factor.T, centre, shared[first], inner)
        return cls(problem, placement, inner, counts, batch_numbers(problem, counts))

    def following(self, seen: Integral) -> Self:
        """Put the groups' nodes onto their integrand, and the clusters' on theirs at its centre."""
        assert isinstance(seen, NestedIntegral)
        levels, outer = self._levels, seen.nesting.outer
        at, (centre, cov) = seen.whole_request._replace(keep_nodes=False), seen.ridge()
        groups, within = centre @ seen.request.factor.T, levels.within()
        # With one outer node, a lattice that can find a cluster's integrand costs little.
        lattice = node_count(within, coarse=True)
        counts = np.maximum(self.problem.by_cluster(self.counts), lattice)
        clusters = Quadrature(within, self.inner, counts, stacks_of(within, counts), self.variant)
        middle = clusters.integrate(levels.below(at, groups))
        u = np.empty((len(within.sizes), len(outer)))
        u[:, outer], u[:, ~outer] = self.problem.by_cluster(groups), middle.effects()[0]
        inner = clusters.following(middle).placement
        placement = _place(self.problem, at, u, centre, cov, inner, seen)
        return replace(self, placement=placement, inner=inner).tried_against(lattice, at)

    def tried_against(self, lattice: int, at: Request) -> Self:
        """Keep Gauss's inner rule only if it agrees with a lattice, at the groups' centres."""
        problem, at, few = self.problem, at._replace(gradient=False), gauss_inside(self.problem)
        if not ((self.counts <= few) | (self.counts == self.stand_in)).all():
            return self
        outer, gauss = rules_for(problem, few, 0)

        def logs(inner: Rule) -> Array:
            rules = Rules(centre_of(outer), inner)
            batch = Batch.of(problem, np.full(problem.n_units, True), rules)
            return self._integrate(at, [batch]).by_unit

        gaps = logs(gauss) - logs(rules_for(problem, few, 0, lattice).inner)
        agrees = problem.unit_weights @ np.abs(gaps) < _GAUSS_ERROR * problem.weights.sum()
        counts = np.full_like(self.counts, few if agrees else lattice)
        return replace(self, stand_in=0 if agrees else lattice).with_rule(counts, self.variant)

    def with_rule(self, counts: Indices, variant: int) -> Self:
        """Return the same placement with other numbers of nodes, or another shift of them."""
        numbers = batch_numbers(self.problem, counts, self.stand_in)
        return replace(self, counts=counts, numbers=numbers, variant=variant)

    def resampled(self, copies: Array) -> Self:
        """Return that of a resample, which takes each group so many times."""
        problem, groups = self.problem.resample(copies), np.flatnonzero(copies)
        placement = self.placement.take(groups, problem.unit_weights)
        inner = self.inner.take(np.flatnonzero(self.problem.by_cluster(copies)), problem.weights)
        counts, numbers = self.counts[groups], self.numbers[groups]
        return type(self)(problem, placement, inner, counts, numbers, self.variant, self.stand_in)

    @cached_property
    def _levels(self) -> _Levels:
        return _Levels(self.problem)

    @cached_property
    def _batches(self) -> list[Batch]:
        return batches_of(self.problem, self.counts, self.numbers, self.variant, self.stand_in)

    def integrate(self, request: Request) -> Integral:
        """Return each group's integral."""
        return self._integrate(request, self._batches)

    def _integrate(self, request: Request, batches: list[Batch]) -> Integral:
        levels, above = self._levels, self._levels.above(request)
        given = self.placement.given.working.given(above.factor)
        node_map = given.root @ self.placement.local
        node_map[:, :, 0] += given.mean(request.beta - self.placement.beta)
        followers = _Followers(levels, self.inner, request, above.factor @ node_map)
        maps = NodeMaps(node_map, followers.centres, followers.spread)
        groups, clusters = sum_over_batches(batches, maps, request)

        constant, by_eta = request.errors.constant(self.problem)
        log_integral = groups.log_integral + levels.nesting.total(constant + followers.log_volume)
        slopes = nodes = None
        if request.gradient:
            slopes = self._slopes(followers, groups, clusters, by_eta, request.errors.score_unit)
        if clusters.u is not None and clusters.weight is not None:
            nodes = Nodes(clusters.u, clusters.weight)
        return NestedIntegral(
            above,
            levels.outer_form,
            self.placement,
            given,
            node_map,
            NodeSums(log_integral, groups.effective, groups.moments, slopes, nodes),
            whole_request=request,
            nesting=levels.nesting,
            astray=groups.astray,
            inner_effects=(clusters.mean, clusters.sd),
        )

    def _slopes(
        self,
        followers: _Followers,
        groups: GroupSums,
        clusters: ClusterSums,
        by_eta: Array,
        score_unit: float,
    ) -> MeanSlopes:
        """Return the groups' mean slopes, in which the inner ξ stands at the head of η."""
        assert clusters.coefficients is not None
        assert clusters.prior is not None
        assert groups.prior is not None
        nesting, is_effect = self._levels.nesting, self._levels.is_effect
        by_beta, by_u = np.split(clusters.coefficients / score_unit, [self.problem.p], axis=1)
        by_xi, moved = followers.gradients(by_u[:, ~nesting.outer], clusters.prior)
        by_outer = by_u[:, nesting.outer, : moved.shape[2]] + moved[:, is_effect]
        return MeanSlopes(
            beta=nesting.total(by_beta[:, :, 0] + moved[:, ~is_effect, 0]),
            eta=nesting.total(np.hstack([by_xi, clusters.eta + by_eta])),
            effects=nesting.total(by_outer),
            prior=groups.prior,
        )


def _place(
    problem: Problem,
    at: Request,
    u: Array,
    centre: Array,
    cov: Array,
    inner: Placement,
    seen: NestedIntegral | None = None,
) -> NestedPlacement:
    """Put the groups' nodes about centres (G, q₀) of v, where all the effects are u (M, q)."""
    assert problem.nesting is not None
    own, below = np.zeros((*u.shape, u.shape[1])), ~problem.nesting.outer
    own[:, np.outer(below, below)] = inner.given.effects_cov.reshape(len(u), -1)
    fitted, _, _, working = working_at(problem, at.beta, u, at.errors, own)
    both = working.given(at.factor)
    assert isinstance(both, NestedConditional)
    given = both.groups
    if seen is not None:
        if seen.score_u is not None:
            score_u = seen.score_u + times(given.working.a, centre @ given.factor.T)
            given = replace(given.working, score_u=score_u).given(given.factor)
        # Nodes beside the peak still have slopes that point to it, and the working model follows.
        centre = np.where(seen.astray[:, None], given.mean(), centre)
        cov = np.where(seen.astray[:, None, None], given.cov, cov)
    root = cholesky(cov)
    bends = np.zeros((*centre.shape, len(products(centre.shape[1]))))
    columns = np.concatenate([(centre - given.mean())[..., None], root, bends], axis=2)
    log_volume = np.log(np.einsum("mkk->mk", root)).sum(axis=1) - given.log_root
    local = np.linalg.solve(given.root, columns)
    return NestedPlacement(at.beta, fitted, given, local, log_volume, both)
