"""The linear Gaussian working model with nested groups.

Each cluster's own effects are integrated out first, given its group's. What is left is a working
model for the groups, of the same form. So the cost is linear in the number of clusters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlqmm._core.covariance import Structure
from nlqmm._core.nesting import Nesting
from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.working import (
    Conditional,
    CovarianceSystem,
    Working,
    fisher,
    times,
    total,
    transposed,
)
from nlqmm._typing import Array


def build_working(
    problem: Problem, jac_beta: Array, jac_u: Array, u: Array, score: Array, weight: Array
) -> Working:
    """Return `Working.build` for a problem with one level or two."""
    w = Working.build(problem, jac_beta, jac_u, u, score, weight)
    if problem.nesting is None:
        return w
    return NestedWorking(w.weights, w.a, w.b, w.c, w.score_u, w.score_beta, problem.nesting)


@dataclass(frozen=True, eq=False)
class NestedWorking(Working):
    """A working model in which the clusters of a group share their outer effects."""

    nesting: Nesting

    def given(self, factor: Array) -> "NestedConditional":
        """Combine with the prior, for an L that links no effects of different levels."""
        nesting, outer = self.nesting, self.nesting.outer
        inner = Working.given(self, factor * ~outer)
        lost = inner.loaded @ inner.cov @ inner.factor.T  # what a cluster's own effects absorb
        c, score_beta = inner.beta_system() if len(self.c) else (self.c, self.score_beta)
        groups = Working(
            self.weights[nesting.offsets],
            nesting.total(inner.precision[:, outer][:, :, outer]),
            nesting.total((self.b - lost @ self.b)[:, outer]),
            c,
            nesting.total(inner.marginal_score()[:, outer]),
            score_beta,
        ).given(factor[np.ix_(outer, outer)])
        # How all of a cluster's v move with its group's, (M, q, q_outer).
        follows = (
            np.eye(len(outer))[:, outer] - inner.cov @ transposed(inner.loaded) @ factor[:, outer]
        )
        cov = inner.cov * np.outer(~outer, ~outer)
        cov += follows @ groups.cov[nesting.group] @ transposed(follows)
        loaded = self.a @ factor
        return NestedConditional(
            self, factor, loaded, inner.root, cov, nesting, inner, groups, follows
        )


@dataclass(frozen=True, eq=False)
class NestedConditional(Conditional):
    """The distribution of each cluster's v at both levels, given all its group's data.

    ``inner`` is that of the clusters' own effects when the groups' are zero, and ``groups`` that
    of the groups' effects.
    """

    nesting: Nesting
    inner: Conditional
    groups: Conditional
    follows: Array

    def _solve(self, right: Array) -> Array:
        """Solve (I + LᵀAL)v = right (M, q, k), whose outer rows count once for each cluster."""
        own = self.inner.cov @ (right * ~self.nesting.outer[:, None])
        shared = self.groups.cov @ self.nesting.total(transposed(self.follows) @ right)
        return own + self.follows @ shared[self.nesting.group]

    @cached_property
    def log_root(self) -> Array:
        """Each cluster's share of the log-determinant of R, (M,)."""
        return self.inner.log_root + (self.groups.log_root / self.nesting.sizes)[self.nesting.group]

    @cached_property
    def response(self) -> Array:
        """How far v's mean falls for a unit step of β, (M, q, p)."""
        return self._solve(self.factor.T @ self.working.b)

    def mean(self, step: Array | None = None) -> Array:
        """Return v's means (M, q), after a step (p,) of β."""
        w = self.working
        score_u = w.score_u if step is None else w.score_u - w.b @ step
        return self._solve((score_u @ self.factor)[..., None])[..., 0]

    def carry(self, v: Array, u: Array) -> Array:
        """Re-express effects u = L₀v for this L, holding u wherever the data determine it."""
        right = times(transposed(self.loaded), u) + v * self.nesting.shares
        return self._solve(right[..., None])[..., 0]

    def beta_system(self) -> tuple[Array, Array]:
        """Return β's information (p, p) and score (p,), with both levels integrated out."""
        return self.groups.beta_system()

    def marginal_score(self, step: Array | None = None) -> Array:
        """Return the slopes (M, q), scaled so that a group's square counts once in all."""
        nesting, score = self.nesting, super().marginal_score(step)
        shared = nesting.total(score)[nesting.group] * np.sqrt(nesting.shares)
        return np.where(nesting.outer, shared, score)

    def covariance_system(
        self, form: Structure, step: Array | None = None, dispersion: float = 1.0
    ) -> CovarianceSystem:
        """Return the derivatives in ξ. The information leaves out the links between clusters."""
        nesting, outer, weights = self.nesting, self.nesting.outer, self.working.weights
        link = self.inner.precision[:, :, outer]
        spread = link @ self.groups.effects_cov[nesting.group]
        precision = self.inner.precision - spread @ transposed(link)
        cross = link - spread @ self.groups.working.a[nesting.group]
        precision[:, :, outer], precision[:, outer] = cross, transposed(cross)
        shared = (slice(None), *np.ix_(outer, outer))
        own, sizes = self.groups.precision[nesting.group], nesting.sizes[nesting.group, None, None]
        precision[shared] = own / sizes
        score = self.marginal_score(step)
        slope = score.T @ (weights[:, None] * score) / dispersion - total(weights, precision)
        precision[shared] = own / np.sqrt(sizes)
        return CovarianceSystem(form, self.factor, 0.5 * slope, fisher(weights, precision))
