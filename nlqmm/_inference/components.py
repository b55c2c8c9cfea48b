"""Intervals for the variance components."""

from collections.abc import Sequence

import numpy as np

from nlqmm._inference.spread import Spread
from nlqmm._typing import Array


def components(cov: Array, scale: Array, pairs: Sequence[tuple[int, int]]) -> Array:
    """Return the SDs, the pairs' correlations and σ side by side, (B, q + pairs + 1).

    ``cov`` is (B, q, q) and ``scale`` (B,). A correlation with an effect that has no variance
    is NaN.
    """
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).clip(0))
    with np.errstate(all="ignore"):
        correlations = [cov[:, i, j] / (sd[:, i] * sd[:, j]) for i, j in pairs]
    return np.column_stack([sd, *(r.clip(-1, 1) for r in correlations), scale])


def component_table(spread: Spread, q: int, n_pairs: int, alpha: float, kind: str) -> Array:
    """Return estimates and interval ends, (q + k, 3): the variances, then the k of ``spread``.

    ``spread`` holds the columns of `components`, and may have more after them. Ends are cut
    back to the values that a component can take, and a variance's are the squares of its SD's.
    """
    table = np.column_stack([spread.estimate, *spread.interval(alpha, kind)])
    table[:q] = table[:q].clip(0)
    table[q : q + n_pairs] = table[q : q + n_pairs].clip(-1, 1)
    table[q + n_pairs] = table[q + n_pairs].clip(0)
    with np.errstate(over="ignore"):
        return np.vstack([table[:q] ** 2, table])
