"""Whether the design can tell the variances of a mixed model apart.

To first order a cluster's rows have the covariance ZΣZᵀ + σ²I, where Z is the curve's slope in the
random effects. That is linear in Σ and σ², so they are identified exactly when the matrices ZBZᵀ,
for the patterns B that Σ may hold, and I are linearly independent over the clusters.
"""

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Flag
from nlqmm._typing import Array

_SINGULAR = 1e-11
_FIRST_CLUSTERS = 500


def confounded_variances(problem: Problem, beta: Array) -> list[Flag]:
    """Flag the random effects whose variances or covariances other values could replace."""
    # What some of the clusters identify, all of them do.
    many = len(problem.sizes) > 4 * _FIRST_CLUSTERS
    if many and not confounded_variances(problem.take(np.arange(_FIRST_CLUSTERS)), beta):
        return []
    slopes = problem.linearise(beta)[2]
    sizes = np.linalg.norm(slopes, axis=0)
    if not (np.isfinite(sizes).all() and sizes.all()):
        return []
    mixing = _whitening(problem, slopes / sizes)
    if problem.covariance in ("identity", "compound"):
        sizes = sizes.max()  # these structures tie the effects' units together
    patterns = problem.form.basis + problem.form.basis.swapaxes(1, 2)
    gram = _gram(problem, slopes / sizes @ mixing, patterns)
    norms = np.sqrt(np.maximum(gram.diagonal(), _SINGULAR * gram.diagonal().max()))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    null = vectors[:, values < _SINGULAR]
    if not null.size:
        return []
    changes = mixing @ np.einsum("ak,aij->kij", null[:-1] / norms[:-1, None], patterns) @ mixing.T
    shares = np.abs(changes).max(axis=(0, 2))
    index = tuple(np.flatnonzero(shares > 1e-4 * shares.max()).tolist())
    return [Flag("confounded", index, values=(float(np.abs(null[-1]).max() > 1e-4),))]


def _whitening(problem: Problem, slopes: Array) -> Array:
    """Return a mixing (q, q) of the effects that keeps Σ's structure and makes Z orthogonal.

    Without it a covariate far from zero, such as a year, would pass for a second intercept.
    """
    if problem.covariance != "full":
        return np.eye(problem.q)
    linked = problem.form.basis.sum(axis=0)
    gram = (slopes.T @ slopes) * (linked + linked.T > 0)
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(np.maximum(values, 1e-13))) @ vectors.T * (gram != 0)


def _gram(problem: Problem, slopes: Array, patterns: Array) -> Array:
    """Return the inner products (m + 1, m + 1) of each pattern's ZBZᵀ, and last of I."""
    own = np.stack([np.add.reduceat(slopes * z[:, None], problem.offsets) for z in slopes.T], 1)

    def products(moments: Array) -> Array:
        flat = moments.reshape(len(moments), -1)
        fourth = (flat.T @ flat).reshape(moments.shape[1:] * 2).transpose(0, 2, 1, 3)
        rows = patterns.reshape(len(patterns), -1)
        return rows @ fourth.reshape(flat.shape[1], -1) @ rows.T

    gram = np.full((len(patterns) + 1,) * 2, float(len(slopes)))
    gram[:-1, :-1] = products(own)
    gram[-1, :-1] = gram[:-1, -1] = np.einsum("aij,ij->a", patterns, own.sum(axis=0))
    if problem.nesting is not None:
        # A group's effects also link the rows of its different clusters.
        outer = np.flatnonzero(patterns[:, problem.nesting.outer].any(axis=(1, 2)))
        gram[np.ix_(outer, outer)] = products(problem.nesting.total(own))[np.ix_(outer, outer)]
    return gram
