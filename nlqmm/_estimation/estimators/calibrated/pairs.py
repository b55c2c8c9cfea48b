"""Step 2's data: every row, paired with each node of its cluster."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.blocks import Block, blocks_of
from nlqmm._core.errors.joint_errors import FullErrors, learnt_parts
from nlqmm._core.errors.learnt_errors import scatter_of
from nlqmm._core.problem import Problem, ResponsePart
from nlqmm._estimation.estimators.calibrated.paired_block import (
    PairedBlock,
    censoring_limits,
    paired,
)
from nlqmm._estimation.numerics.threads import over_blocks
from nlqmm._estimation.quadrature.nodes import Nodes
from nlqmm._typing import Array, Indices

_ONE_THREAD = 400_000  # pairs that are not worth sharing among threads


class Loss(NamedTuple):
    """The weighted loss (G,) of each of G sets of clusters, and minus its gradient (G, d) in θ."""

    values: Array
    descents: Array


class Projection(NamedTuple):
    """The normal equations for raising the curve by s, for each of R responses.

    ``gram`` (R, d, d) is Σ w·J·Jᵀ/s², and ``right`` (R, d) is Σ w·J/s.
    """

    gram: Array
    right: Array


class Pairs:
    """The pairs' standardised residuals, as a function of θ = (β, λ), where Λ = diag(tied·λ).

    Step 1's ``beta`` and ``errors`` fix each pair's scale, and give censored and rounded
    rows likely values. ``shapes`` has the distribution of each response's errors. In a batch of
    resamples each cluster has its own β, errors and θ, and only `loss` can be used.
    """

    def __init__(self, problem: Problem, beta: Array, errors: FullErrors, nodes: Nodes) -> None:
        self.problem, self.tied = problem, _tied(problem)
        self.shapes = [each.shape for each in learnt_parts(errors)]
        count = nodes.weight.shape[1]
        self._map = over_blocks if count * len(problem.y) > _ONE_THREAD else map

        def blocks(part: ResponsePart) -> list[tuple[ResponsePart, PairedBlock]]:
            own, own_errors = part.problem, learnt_parts(errors)[part.number]
            limits = None if own.censored is None else censoring_limits(own)
            own_nodes = Nodes(nodes.u[part.clusters], nodes.weight[part.clusters])

            def pair(block: Block) -> tuple[ResponsePart, PairedBlock]:
                return part, paired(own, block, beta, own_errors, own_nodes, limits)

            return list(self._map(pair, blocks_of(own, own.sizes, count)))

        self._blocks = [each for part in problem.by_response for each in blocks(part)]
        self._clusters = np.concatenate(
            [part.clusters[pairs.block.clusters] for part, pairs in self._blocks]
        )

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return β and the diagonal of Λ."""
        return theta[..., : self.problem.p], theta[..., self.problem.p :] @ self.tied.T

    def _in_theta(self, values: Array) -> Array:
        """Turn derivatives (p + q, ...) in β and Λ into those in θ."""
        return np.concatenate([values[: self.problem.p], self.tied.T @ values[self.problem.p :]])

    def projection(self, theta: Array) -> Projection:
        """Return the normal equations at θ."""
        beta, loadings = self.split(theta)
        gram = np.zeros((len(self.shapes), len(theta), len(theta)))
        right = np.zeros(gram.shape[:2])
        systems = self._map(lambda each: each[1].projection(beta, loadings), self._blocks)
        for (part, _), system in zip(self._blocks, systems, strict=True):
            gram[part.number] += self._in_theta(self._in_theta(system[:, :-1]).T)
            right[part.number] += self._in_theta(system[:, -1])
        return Projection(gram, right)

    def loss(self, theta: Array, tau: float, windows: Array, sets: Indices | None = None) -> Loss:
        """Return the check loss, averaged over each response's window (R,) and divided by it.

        ``sets`` (M,) numbers the set that each cluster is summed into. By default there is one.
        """
        beta, loadings = self.split(theta)

        def by_cluster(each: tuple[ResponsePart, PairedBlock]) -> Array:
            part, pairs = each
            return pairs.loss(beta, loadings, tau, windows[part.number])

        found = np.concatenate(list(self._map(by_cluster, self._blocks)))
        if sets is None:
            sums = found.sum(axis=0)[:, None]
        else:
            own = sets[self._clusters]
            sums = np.array([np.bincount(own, column) for column in found.T])
        return Loss(sums[0], self._in_theta(sums[1:]).T)

    def share_below(self, theta: Array, tau: float, part: ResponsePart) -> tuple[float, float]:
        """Return the share of one response's rows below the curve, and its standard error."""
        beta, loadings = self.split(theta)
        sums, tied = np.zeros((self.problem.n_units, 2)), scatter_of(part.problem).tied
        for own, pairs in self._blocks:
            if own.number == part.number:
                units = self.problem.unit[part.clusters[pairs.block.clusters]]
                np.add.at(sums, units, pairs.weights_below(beta, loadings, tau, tied))
        below, total = sums.T
        share = below.sum() / total.sum()
        # A few units can agree by chance, so the error is at least that of independent rows.
        rows = part.problem.counted_rows.sum()
        error = np.linalg.norm(below - share * total) / total.sum()
        return float(share), float(max(error, np.sqrt(tau * (1 - tau) / rows)))

    def as_rows(self, tau: float, factors: Array) -> Problem:
        """Return the pairs of a model with no random effects, as rows of a single response.

        Each is weighted by its response's factor (R,) over s.
        """
        found = []
        for part, pairs in self._blocks:
            rows, y, weights = pairs.at_only_node(tau)
            found.append((part.rows[rows], y, factors[part.number] * weights))
        rows, y, weights = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(rows, kind="stable")
        single = self.problem.regrouped(rows[order], np.ones_like(rows))
        return replace(single, y=y[order], weights=weights[order], responses=None)


def _tied(problem: Problem) -> Array:
    """Give all the effects of a level one loading, if the structure gives them one variance."""
    if problem.covariance not in ("identity", "compound") or not problem.q:
        return np.eye(problem.q)
    outer = np.ones(problem.q, bool) if problem.nesting is None else problem.nesting.outer
    return 1.0 * (outer[:, None] == np.unique(outer))
