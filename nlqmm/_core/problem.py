"""The numerical problem that every estimator takes: arrays sorted by cluster."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlqmm._core.covariance import Structure, structure
from nlqmm._core.effects import NORMAL, EffectsLaw
from nlqmm._formula.curve import Curve
from nlqmm._typing import Array, Indices


@dataclass(frozen=True, eq=False)
class Rows:
    """N rows at which a curve can be evaluated, with φ = Fβ + Gu.

    F and G are block diagonal, with a block for each of the curve's parameters, so only the
    blocks are kept.

    Attributes
    ----------
    curve : Curve
    x : tuple of (N,) arrays
        One for each of ``curve.covariates``.
    fixed, random : tuple of (N, p_s) and of (N, q_s) arrays
        One for each of ``curve.parameters``. A block of G may have no columns.
    """

    curve: Curve
    x: tuple[Array, ...]
    fixed: tuple[Array, ...]
    random: tuple[Array, ...]

    @cached_property
    def fixed_slices(self) -> tuple[slice, ...]:
        """Where each parameter's coefficients lie in β."""
        return _slices(self.fixed)

    @cached_property
    def random_slices(self) -> tuple[slice, ...]:
        """Where each parameter's random effects lie in u."""
        return _slices(self.random)

    @property
    def p(self) -> int:
        """Number of fixed effects."""
        return self.fixed_slices[-1].stop

    @property
    def q(self) -> int:
        """Number of random effects."""
        return self.random_slices[-1].stop

    def phi(self, beta: Array, u: Array | None = None) -> list[Array]:
        """Return each parameter's (N,) values, from β (p,) and each row's effects u (N, q)."""
        phi = [block @ beta[at] for block, at in zip(self.fixed, self.fixed_slices, strict=True)]
        if u is not None:
            for s, (block, at) in enumerate(zip(self.random, self.random_slices, strict=True)):
                if block.shape[1]:
                    phi[s] += np.einsum("nk,nk->n", block, u[:, at])
        return phi

    def predict(self, beta: Array, u: Array | None = None) -> Array:
        """Return the curve (N,), eq. 4."""
        return self.curve.value(self.phi(beta, u), self.x)

    def linearise(self, beta: Array, u: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the curve (N,) and its Jacobians in β (N, p) and in u (N, q)."""
        value, slopes = self.curve.value_and_jacobian(self.phi(beta, u), self.x)
        return value, _chain(slopes, self.fixed), _chain(slopes, self.random)


@dataclass(frozen=True, eq=False)
class Problem(Rows):
    """Rows with a response, sorted into M clusters. With no group, each row is a cluster.

    Attributes
    ----------
    y : (N,) array
    sizes : (M,) array of int
        Rows in each cluster.
    weights : (M,) array
        How many times each cluster counts.
    covariance : {"diag", "full", "identity", "compound"}
    effects_law : EffectsLaw
    """

    y: Array
    sizes: Indices
    weights: Array
    covariance: str
    effects_law: EffectsLaw = NORMAL

    @property
    def form(self) -> Structure:
        """The structure of Σ."""
        return structure(self.covariance, self.q)

    @cached_property
    def offsets(self) -> Indices:
        """Each cluster's first row, (M,)."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def cluster(self) -> Indices:
        """Each row's cluster, (N,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def row_weights(self) -> Array:
        """Each row's weight, (N,)."""
        return self.weights[self.cluster]

    @cached_property
    def total(self) -> float:
        """Number of rows, counted with their weights."""
        return float(self.weights @ self.sizes)

    @cached_property
    def resolution(self) -> float:
        """The size of residual below which a fit is exact but for rounding."""
        return 1e-13 * float(np.abs(self.y).max())

    def pooled(self) -> Problem:
        """Return the problem without its random effects."""
        return replace(self, random=tuple(block[:, :0] for block in self.random))

    def take(self, clusters: Indices) -> Problem:
        """Return the problem made of these clusters, which may repeat."""
        sizes = self.sizes[clusters]
        shifts = self.offsets[clusters] - (np.cumsum(sizes) - sizes)
        rows = np.arange(sizes.sum()) + np.repeat(shifts, sizes)
        return replace(
            self,
            x=tuple(column[rows] for column in self.x),
            fixed=tuple(block[rows] for block in self.fixed),
            random=tuple(block[rows] for block in self.random),
            y=self.y[rows],
            sizes=sizes,
            weights=self.weights[clusters],
        )

    def resample(self, counts: Indices) -> Problem:
        """Return the problem with cluster i taken ``counts[i]`` times, as a weight."""
        return replace(self, weights=self.weights * counts).take(np.flatnonzero(counts))


def _slices(blocks: tuple[Array, ...]) -> tuple[slice, ...]:
    ends = np.cumsum([block.shape[1] for block in blocks]).tolist()
    return tuple(slice(start, end) for start, end in zip([0, *ends], ends, strict=False))


def _chain(slopes: tuple[Array, ...], blocks: tuple[Array, ...]) -> Array:
    # Stacking rows and transposing gives column-major storage, which later sums prefer.
    return np.concatenate([s * block.T for s, block in zip(slopes, blocks, strict=True)]).T
