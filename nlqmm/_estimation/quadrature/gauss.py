"""Rules of very few nodes, for integrands that are smooth and nearly normal."""

from functools import cache
from itertools import product

import numpy as np

from nlqmm._typing import Array

MOST_GAUSS_EFFECTS = 5  # with more, a lattice needs hardly more nodes


@cache
def gauss_points(q: int) -> tuple[Array, Array]:
    """Return nodes (q, K) and positive masses (K,) with a standard normal's moments to degree 5.

    In one or two dimensions they are Gauss and Hermite's three points along each axis. In more they
    are a point on each half-axis and one in each corner, which is 2q + 2^q in all.
    """
    if q <= 2:
        nodes = np.array(list(product((-1, 0, 1), repeat=q))) * np.sqrt(3)
        return nodes.T, np.where(nodes == 0, 2 / 3, 1 / 6).prod(axis=1)
    axes = np.vstack([np.eye(q), -np.eye(q)]) * np.sqrt((q + 2) / 2)
    corners = np.array(list(product((-1, 1), repeat=q))) * np.sqrt((q + 2) / (q - 2))
    masses = np.repeat([4, (q - 2) ** 2 / 2**q], [len(axes), len(corners)]) / (q + 2) ** 2
    return np.vstack([axes, corners]).T, masses


def gauss_count(q: int) -> int:
    """Return the number of `gauss_points`."""
    return len(gauss_points(q)[1])
