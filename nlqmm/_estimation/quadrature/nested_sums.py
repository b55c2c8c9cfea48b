"""The sums over nested nodes: each of a group's K₀ nodes, with each of a cluster's K₁.

A cluster's rows meet all K₁·K₀ pairs in one call of the one-level loop. Only the weights differ:
they are normalised first over the cluster's own nodes, and then over its group's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from nlqmm._core.blocks import Stack, stacks_of
from nlqmm._core.nesting import Nesting
from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.working import times
from nlqmm._estimation.quadrature.integrand import Request, normalised, row_sums
from nlqmm._estimation.quadrature.nested_rules import GaussRule, Rules, effective_nodes, rules_for
from nlqmm._estimation.quadrature.nodes import Rule
from nlqmm._typing import Array, Indices

_ASTRAY = 0.5  # with a smaller share effective, Gauss's nodes no longer cover their integrand
_BATCH = 300_000  # rows times nodes that are summed together
# One lattice's small bias would add up over the groups, so each batch has another shift of it.
_SHIFTS, _VARIANTS = 32, 4

Sums = TypeVar("Sums", "GroupSums", "ClusterSums", "_GivenGroup")


class NodeMaps(NamedTuple):
    """Where the nodes lie, for the rules' bases b₀ (F₀,) and b₁ (F₁,).

    A group's v is ``outer``·b₀, and its clusters' own are ``centres``·b₀ + ``inner``·b₁. The arrays
    are (G, q₀, F₀), (M, q₁, F₀) and (M, q₁, F₁).
    """

    outer: Array
    centres: Array
    inner: Array


class GroupSums(NamedTuple):
    """What is summed for each group, as in `NodeSums` and `MeanSlopes`.

    ``astray`` marks those whose few nodes lie too far from their integrand to measure its moments.
    """

    log_integral: Array
    astray: Array
    effective: Array
    moments: Array
    prior: Array | None


class ClusterSums(NamedTuple):
    """What is summed for each cluster, under its whole group's integrand.

    Attributes
    ----------
    mean, sd : (M, q₁) arrays
        Those of its own u.
    eta : (M, t) array or None
        The mean slope in η.
    coefficients, prior : (M, p + q, F₀ + F₁) and (M, q₁, F₀ + F₁) arrays, or None
        The mean slope of the rows' log density in β and u, and that of its own effects' in v. Each
        is times b₀, and then times b₁.
    u, weight : (M, K, q) and (M, K) arrays, or None
        Its nodes, if they were requested.
    """

    mean: Array
    sd: Array
    eta: Array | None
    coefficients: Array | None
    prior: Array | None
    u: Array | None
    weight: Array | None


class _GivenGroup(NamedTuple):
    """Some clusters' sums over their own nodes, at each of their groups' along the last axis.

    ``slopes`` (c, ·, F₁, K₀) are those of `row_sums` and then the prior's, each times b₁.
    """

    log_integral: Array
    effective: Array
    mean: Array
    variance: Array
    slopes: Array | None
    u: Array | None
    weight: Array | None


@dataclass(frozen=True, eq=False)
class Batch:
    """Whole ``groups`` that share their rules, and their ``clusters`` as a problem of their own."""

    groups: Indices
    clusters: Indices
    problem: Problem
    outer: Rule
    inner: Rule
    stacks: list[Stack]

    @classmethod
    def of(cls, whole: Problem, chosen: Array, rules: Rules) -> Self:
        """Lay out the groups that a mask (G,) has chosen."""
        clusters = np.flatnonzero(whole.by_cluster(chosen))
        problem = whole if chosen.all() else whole.take(clusters)
        stacks = stacks_of(problem, np.full(len(clusters), rules.pairs))
        return cls(np.flatnonzero(chosen), clusters, problem, rules.outer, rules.inner, stacks)

    @property
    def nesting(self) -> Nesting:
        """How its clusters lie in its groups."""
        assert self.problem.nesting is not None
        return self.problem.nesting

    def sums(self, maps: NodeMaps, request: Request) -> tuple[GroupSums, ClusterSums]:
        """Sum over the nodes of both levels."""
        nesting, basis = self.nesting, self.outer.basis
        v = maps.outer[self.groups] @ basis
        group_u = request.factor[np.ix_(nesting.outer, nesting.outer)] @ v
        given = _in_order(
            [self._given_group(stack, maps, group_u, request) for stack in self.stacks],
            [stack.clusters for stack in self.stacks],
        )
        log_prior, prior_slope = self.problem.effects_law.log_density(v, request.gradient)
        logs = nesting.total(given.log_integral) + log_prior.sum(axis=1) + self.outer.log_weights
        log_integral, weight = normalised(logs)
        shares = weight[nesting.group]
        effective = effective_nodes(self.outer, weight[..., None])[:, 0]
        # A group is only as well covered as its worst cluster, whose fewer nodes are scaled up.
        worst = np.minimum.reduceat((given.effective * shares).sum(axis=1), nesting.offsets)
        worst *= max(len(self.outer.log_weights) / len(self.inner.log_weights), 1)
        groups = GroupSums(
            log_integral,
            isinstance(self.outer, GaussRule) & (effective < _ASTRAY * weight.shape[1]),
            np.minimum(effective, worst),
            self.outer.moments(weight),
            (prior_slope * weight[:, None]) @ basis.T if request.gradient else None,
        )
        return groups, self._averaged(given, shares, len(request.errors.parameters))

    def _given_group(
        self, stack: Stack, maps: NodeMaps, group_u: Array, request: Request
    ) -> _GivenGroup:
        """Integrate a stack's clusters at each value (G, q₀, K₀) of their groups' effects."""
        beta, factor, errors, gradient, keep_nodes = request
        problem, outer, clusters = self.problem, self.nesting.outer, self.clusters[stack.clusters]
        # The nodes are (c, q, K₁, K₀).
        centres = maps.centres[clusters] @ self.outer.basis
        v = centres[:, :, None] + (maps.inner[clusters] @ self.inner.basis)[..., None]
        own_u = np.einsum("ab,cbjk->cajk", factor[np.ix_(~outer, ~outer)], v)
        u = np.empty((len(v), problem.q, *v.shape[2:]))
        u[:, outer], u[:, ~outer] = group_u[self.nesting.group[stack.clusters], :, None], own_u

        terms = row_sums(problem, stack, beta, u.reshape(*u.shape[:2], -1), errors, gradient)
        terms = terms.reshape(*terms.shape[:2], *v.shape[2:])
        log_prior, prior_slope = problem.effects_law.log_density(v, gradient)
        logs = log_prior.sum(axis=1) + self.inner.log_weights[:, None] - terms[:, 0]
        log_integral, weight = normalised(logs)
        if (undefined := np.isnan(log_integral)).any():  # at all of a cluster's own nodes
            log_integral[undefined], weight = -np.inf, np.nan_to_num(weight, nan=1 / v.shape[2])

        mean = np.einsum("cajk,cjk->cak", own_u, weight)
        variance = np.einsum("cajk,cjk->cak", (own_u - mean[:, :, None]) ** 2, weight)
        slopes = None
        if gradient:
            slopes = np.concatenate([terms[:, 1:], prior_slope], axis=1)
            slopes *= weight[:, None]
            slopes = self.inner.basis @ slopes
        nodes = (u, weight) if keep_nodes else (None, None)
        effective = effective_nodes(self.inner, weight)
        return _GivenGroup(log_integral, effective, mean, variance, slopes, *nodes)

    def _averaged(self, given: _GivenGroup, shares: Array, t: int) -> ClusterSums:
        """Average over the groups' nodes, by their shares (M, K₀). There are t parameters η."""
        problem, mean = self.problem, times(given.mean, shares)
        variance = times(given.variance + (given.mean - mean[..., None]) ** 2, shares)
        eta = coefficients = prior = u = weight = None
        if given.slopes is not None:
            by_outer = (given.slopes[:, :, 0] * shares[:, None]) @ self.outer.basis.T
            by_inner = np.einsum("msfk,mk->msf", given.slopes, shares)
            means = np.concatenate([by_outer, by_inner], axis=2)
            own, sums, prior = np.split(means, [t, means.shape[1] - mean.shape[1]], axis=1)
            eta = own[:, :, 0]
            coefficients = np.empty((len(means), problem.p + problem.q, means.shape[2]))
            for stack in self.stacks:
                coefficients[stack.clusters] = stack.blocks[0].gradients(sums[stack.clusters])
        if given.u is not None and given.weight is not None:
            u = given.u.transpose(0, 3, 2, 1).reshape(len(mean), -1, problem.q)
            weight = (given.weight * shares[:, None]).swapaxes(1, 2).reshape(len(mean), -1)
        return ClusterSums(mean, np.sqrt(variance), eta, coefficients, prior, u, weight)


def batch_numbers(problem: Problem, counts: Indices, stand_in: int = 0) -> Indices:
    """Return the batch (G,) of each group, whose clusters have ``counts`` (G,) nodes each."""
    rows, numbers = np.bincount(problem.unit, problem.sizes), np.full(len(counts), -1)
    for count in np.unique(counts).tolist():
        own = counts == count
        pairs = rules_for(problem, count, 0, stand_in).pairs
        work_before = (np.cumsum(rows[own]) - rows[own]) * pairs
        numbers[own] = numbers.max() + 1 + np.unique(work_before // _BATCH, return_inverse=True)[1]
    return numbers


def batches_of(
    problem: Problem, counts: Indices, numbers: Indices, variant: int, stand_in: int
) -> list[Batch]:
    """Lay out the groups by their `batch_numbers`, each batch with its own shift of `rules_for`."""
    batches = []
    for number, first in zip(*np.unique(numbers, return_index=True), strict=True):
        shifted = variant + _VARIANTS * int(number % _SHIFTS)
        rules = rules_for(problem, int(counts[first]), shifted, stand_in)
        batches.append(Batch.of(problem, numbers == number, rules))
    return batches


def sum_over_batches(
    batches: Sequence[Batch], maps: NodeMaps, request: Request
) -> tuple[GroupSums, ClusterSums]:
    """Return the sums of all the groups and clusters, without the errors' constant and unit."""
    groups, clusters = zip(*(batch.sums(maps, request) for batch in batches), strict=True)
    return (
        _in_order(groups, [batch.groups for batch in batches]),
        _in_order(clusters, [batch.clusters for batch in batches]),
    )


def _in_order(parts: Sequence[Sums], positions: Sequence[Indices]) -> Sums:
    """Join each array of some parts, whose entries belong at these positions."""
    order = np.argsort(np.concatenate(positions))
    fields = zip(*parts, strict=True)
    joined: list[Any] = [None if own[0] is None else np.concatenate(own)[order] for own in fields]
    return type(parts[0])(*joined)
