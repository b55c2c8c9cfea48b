"""The linear Gaussian mixed model that approximates the problem near one point.

Random effects are written u = Lv with standard normal v, so that L may be singular.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlqmm._core.covariance import Structure
from nlqmm._core.problem import Problem
from nlqmm._typing import Array


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix (M, a, b) by its vector (M, b)."""
    return np.einsum("mab,mb->ma", matrices, vectors)


def along(matrices: Array, step: Array) -> Array:
    """Multiply each matrix (M, a, p) by one step (p,), or by its own (M, p)."""
    return matrices @ step if step.ndim == 1 else times(matrices, step)


def row_times(vectors: Array, matrix: Array) -> Array:
    """Multiply each row of (M, a) by one matrix (a, b), or by its own (M, a, b)."""
    return vectors @ matrix if matrix.ndim == 2 else np.einsum("ma,mab->mb", vectors, matrix)


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of (M, a, b)."""
    return matrices.swapaxes(-1, -2)


def total(weights: Array, values: Array) -> Array:
    """Sum values (M, ...) over clusters, with weights (M,)."""
    return (weights @ values.reshape(len(weights), values[0].size)).reshape(values.shape[1:])


def fisher(weights: Array, precision: Array) -> Array:
    """Return the information (q, q, q, q) on Σ, from each cluster's precision (M, q, q)."""
    flat = precision.reshape(len(weights), precision[0].size)
    return 0.5 * (flat.T @ (weights[:, None] * flat)).reshape(precision.shape[1:] * 2)


def _inverse_root(information: Array) -> Array:
    """Return the upper triangular R (M, q, q) for which RRᵀ = (I + information)⁻¹.

    Each pivot is at least 1 in exact arithmetic, and is kept above its own rounding error. So
    unlike LAPACK's factorisation this cannot fail, and a wild cluster spoils only its own R.
    """
    m, q = information.shape[:2]
    rows = np.empty((q, 2 * q, m))
    rows[:, q:] = np.eye(q)[..., None]
    rows[:, :q] = information.transpose(1, 2, 0) + rows[:, q:]
    floors = np.maximum(2e-15 * np.einsum("kkm->km", rows[:, :q]), 1)
    for k in range(q):
        rows[k] /= np.sqrt(np.maximum(rows[k, k], floors[k]))
        rows[k + 1 :] -= rows[k, k + 1 : q, None] * rows[k]
    return np.ascontiguousarray(rows[:, q:].T)


def row_variances(problem: Problem, jac_u: Array, cov: Array) -> Array:
    """Return zᵀCz (N,) for Jacobian rows z (N, q) and each cluster's covariance C (M, q, q)."""
    spread = np.repeat(cov.transpose(1, 2, 0), problem.sizes, axis=2)
    return np.maximum(np.einsum("an,abn,bn->n", jac_u.T, spread, jac_u.T), 0)


@dataclass(frozen=True, eq=False)
class Working:
    """A quadratic approximation of each cluster's data log-likelihood, in u and a step Δ of β.

    It is uᵀ(score_u − BΔ) − uᵀAu/2, plus Δᵀscore_beta − ΔᵀCΔ/2 over all clusters.

    Attributes
    ----------
    weights : (M,) array
    a, b, c : (M, q, q), (M, q, p) and (p, p) arrays
        A = ZᵀWZ and B = ZᵀWX in each cluster, and C = XᵀWX over all. X and Z are the curve's slopes
        in β and u, and W the rows' weights.
    score_u, score_beta : (M, q) and (p,) arrays
        The log-likelihood's slopes at u = 0 and Δ = 0.
    """

    weights: Array
    a: Array
    b: Array
    c: Array
    score_u: Array
    score_beta: Array

    @classmethod
    def build(
        cls, problem: Problem, jac_beta: Array, jac_u: Array, u: Array, score: Array, weight: Array
    ) -> "Working":
        """Expand a row loss, with derivative ``score`` and ``weight`` (N,), about effects u.

        ``jac_beta`` (N, p) and ``jac_u`` (N, q) are the curve's Jacobians in β and u.
        """
        q, p = jac_u.shape[1], jac_beta.shape[1]
        columns = np.concatenate([jac_u.T * weight, jac_beta.T * weight, score[None]])
        sums = np.empty((len(u), q, q + p + 1))
        for k in range(q):
            sums[:, k] = np.add.reduceat(columns * jac_u[:, k], problem.offsets, axis=1).T
        a, b = np.ascontiguousarray(sums[:, :, :q]), np.ascontiguousarray(sums[:, :, q:-1])
        fixed = columns[q:] @ (jac_beta * problem.row_weights[:, None])
        score_beta = fixed[-1] + np.einsum("m,mq,mqp->p", problem.weights, u, b)
        return cls(problem.weights, a, b, fixed[:-1], sums[:, :, -1] + times(a, u), score_beta)

    def given(self, factor: Array) -> "Conditional":
        """Combine with the prior u ~ N(0, LLᵀ). L is (q, q), or each cluster's (M, q, q)."""
        loaded = self.a @ factor
        root = _inverse_root(transposed(factor) @ loaded)
        return Conditional(self, factor, loaded, root, root @ transposed(root))

    def unit_variances(self) -> Array:
        """Return the variances (q,) at which prior and data say as much about each effect."""
        information = total(self.weights, np.einsum("mkk->mk", self.a)) / self.weights.sum()
        return 1 / np.maximum(information, 1e-200)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The working model's normal distribution of each cluster's v, given its data.

    Attributes
    ----------
    working : Working
    factor : (q, q) array
        L.
    loaded, root, cov : (M, q, q) arrays
        AL; the upper triangular R; and v's covariance RRᵀ = (I + LᵀAL)⁻¹.
    """

    working: Working
    factor: Array
    loaded: Array
    root: Array
    cov: Array

    @cached_property
    def effects_cov(self) -> Array:
        """Covariances of u, (M, q, q)."""
        return self.factor @ self.cov @ self.factor.T

    @cached_property
    def log_root(self) -> Array:
        """Log-determinants of R, (M,)."""
        return np.log(np.einsum("mkk->mk", self.root)).sum(axis=1)

    @cached_property
    def response(self) -> Array:
        """How far v's mean falls for a unit step of β, (M, q, p)."""
        return self.cov @ (self.factor.T @ self.working.b)

    def mean(self, step: Array | None = None) -> Array:
        """Return v's means (M, q), after a step (p,) of β."""
        score_u = (
            self.working.score_u
            if step is None
            else self.working.score_u - along(self.working.b, step)
        )
        return times(self.cov, row_times(score_u, self.factor))

    def carry(self, v: Array, u: Array) -> Array:
        """Re-express effects u = L₀v for this L, holding u wherever the data determine it."""
        return times(self.cov, times(transposed(self.loaded), u) + v)

    def beta_system(self) -> tuple[Array, Array]:
        """Return β's information (p, p) and score (p,), with the effects integrated out."""
        w = self.working
        m, q, p = self.response.shape
        coupling = (w.weights[:, None, None] * (self.factor.T @ w.b)).reshape(m * q, p).T
        information = w.c - coupling @ self.response.reshape(m * q, p)
        # The subtraction can cancel to rounding error when the data pin the effects down.
        information.flat[:: p + 1] = np.maximum(information.diagonal(), 0) + 1e-14 * w.c.diagonal()
        return information, w.score_beta - coupling @ self.mean().ravel()

    @cached_property
    def precision(self) -> Array:
        """The precision (M, q, q) of what a cluster's rows say about u, with u integrated out."""
        return self.working.a - self.loaded @ self.cov @ transposed(self.loaded)

    def marginal_score(self, step: Array | None = None) -> Array:
        """Return the slope (M, q) in u of the data log-likelihood, at u's mean."""
        w = self.working
        score_u = w.score_u if step is None else w.score_u - w.b @ step
        return score_u - times(self.loaded, self.mean(step))

    def covariance_system(
        self, form: Structure, step: Array | None = None, dispersion: float = 1.0
    ) -> "CovarianceSystem":
        """Return the derivatives in ξ. ``dispersion`` divides the quadratic approximation."""
        weights, score = self.working.weights, self.marginal_score(step)
        observed = score.T @ (weights[:, None] * score) / dispersion
        return CovarianceSystem(
            form,
            self.factor,
            0.5 * (observed - total(weights, self.precision)),
            fisher(weights, self.precision),
        )


@dataclass(frozen=True, eq=False)
class CovarianceSystem:
    """The working log-likelihood's gradient (q, q) and Fisher information (q, q, q, q) in Σ."""

    form: Structure
    factor: Array
    slope: Array
    fisher: Array

    @property
    def gradient(self) -> Array:
        """The gradient in ξ, (m,)."""
        return self.form.chain(2 * self.slope @ self.factor)

    def curvature(self) -> Array:
        """Return a positive definite stand-in (m, m) for minus the Hessian in ξ.

        Fisher's information vanishes at a zero variance. There the bend of ξ ↦ Σ takes over.
        """
        information, bend, unit = self._scaled_parts()
        values, vectors = np.linalg.eigh(bend)
        return (information + (vectors * np.abs(values)) @ vectors.T) * np.outer(unit, unit)

    def escape(self, worthwhile: float) -> Array | None:
        """Return a step (m,) away from a zero variance that is only a saddle point, or None."""
        information, bend, unit = self._scaled_parts()
        values, vectors = np.linalg.eigh(bend - information)
        if not (values > 0).any():
            return None
        direction = vectors[:, -1] / unit
        change = self.form.factor(direction)
        change = (change @ change.T)[None]
        rise, fall = np.sum(self.slope * change), self._information(change)[0, 0]
        if not (fall > 0 and rise**2 > 2 * fall * worthwhile):
            return None
        return direction * np.copysign(np.sqrt(rise / fall), direction @ self.gradient)

    def _information(self, changes: Array) -> Array:
        size = self.factor.size
        flat = changes.reshape(len(changes), size)
        return flat @ self.fisher.transpose(0, 2, 1, 3).reshape(size, size) @ flat.T

    def _scaled_parts(self) -> tuple[Array, Array, Array]:
        basis = self.form.basis
        half = basis @ self.factor.T
        information = self._information(half + transposed(half))
        bend = 2 * np.einsum("aij,bij->ab", basis, self.slope @ basis)
        unit = np.sqrt(np.abs(information.diagonal()) + np.abs(bend.diagonal()) + 1e-290)
        return information / unit / unit[:, None], bend / unit / unit[:, None], unit
