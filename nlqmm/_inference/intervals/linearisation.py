"""The linear mixed model that approximates a fit, from which degrees of freedom are counted."""

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit
from nlqmm._estimation.estimators.nlme import standardise
from nlqmm._typing import Array, Indices


class Linearisation:
    """A fit's model, linearised in β and in the effects, with normal errors.

    It stands in coordinates γ whose information matrix is the identity, with β = ``root`` γ.

    Attributes
    ----------
    x, z : (N, m) and (N, q) arrays
        The slopes in γ and in the effects, whitened by each cluster's own covariance.
    unit_x : (N, m) array
        The slopes in γ, whitened by each independent unit's whole covariance, and weighted.
    root : (p, m) array
    unit : (N,) array of int
        Each row's independent unit.
    outer, outer_cov : (q,) and (q, q) arrays
        Which effects are those of an outer group, and their part of Σ.
    steps : (p,) array
        For each coefficient, a change that is small against the noise in the data.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, estimate = problem, fit.estimate.full_model
        self.outer = np.zeros(problem.q, bool) if problem.nesting is None else problem.nesting.outer
        self.outer_cov = estimate.cov * np.outer(self.outer, self.outer)
        self.unit = problem.unit[problem.cluster]

        slopes, inner_cov = _standardised_slopes(problem, fit), estimate.cov - self.outer_cov
        slopes = _whitened(slopes, slopes[:, problem.p :], inner_cov, problem.cluster)
        x, self.z = np.split(slopes, [problem.p], axis=1)
        whole = _whitened(x, self.z, self.outer_cov, self.unit)
        whole = whole * np.sqrt(problem.row_weights)[:, None]

        length = np.linalg.norm(whole, axis=0)
        length = np.where(length > 0, length, 1.0)
        self.steps = 0.05 * np.minimum(1 / length, np.maximum(np.abs(estimate.beta), 1.0))
        _, values, vectors = np.linalg.svd(np.linalg.qr(whole / length, mode="r"))
        kept = values > 1e-9 * values[0]
        self.root = (vectors[: len(values)][kept] / values[kept, None] / length).T
        self.x, self.unit_x = x @ self.root, whole @ self.root


def _standardised_slopes(problem: Problem, fit: Fit) -> Array:
    """Return the curve's slopes (N, p + q) in β and in the effects, in SDs of the errors."""
    estimate = fit.estimate.full_model
    with np.errstate(all="ignore"):
        fitted, x, z = problem.linearise(estimate.beta, estimate.effects[problem.cluster])
        slopes = np.hstack([x, z])
        for part in problem.by_response:
            own = slopes[part.rows]
            if fit.settings.tau is None:
                slopes[part.rows] = standardise(part.problem, estimate.of_response(part), own)
            else:
                sd = np.std(part.problem.y - fitted[part.rows])
                slopes[part.rows] = own / max(sd, part.problem.resolution)
    return np.where(np.isfinite(slopes), slopes, 0.0)


def cross_products(left: Array, right: Array, starts: Indices) -> Array:
    """Return the cross-products (M, a, b) of columns (N, a) and (N, b), in each run of rows."""
    return np.stack([np.add.reduceat(each[:, None] * right, starts) for each in left.T], axis=1)


def _whitened(columns: Array, z: Array, cov: Array, owner: Indices) -> Array:
    """Multiply each owner's rows of some columns by (I + ZΣZ')^(−1/2)."""
    if not cov.any():
        return columns
    sd = np.sqrt(np.diag(cov))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    z = z @ (sd[:, None] * vectors * np.sqrt(values.clip(0)))
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    values, vectors = np.linalg.eigh(cross_products(z, z, starts))
    root = np.sqrt(1 + values.clip(0))
    middle = vectors / (root * (1 + root))[:, None] @ vectors.transpose(0, 2, 1)
    removed = middle @ cross_products(z, columns, starts)
    return columns - sum(each[:, None] * removed[owner, a] for a, each in enumerate(z.T))
