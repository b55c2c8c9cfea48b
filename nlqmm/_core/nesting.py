"""Two levels of random effects: clusters within groups."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nlqmm._typing import Array, Indices


@dataclass(frozen=True, eq=False)
class Nesting:
    """Which of q effects belong to groups, and which group each of M clusters lies in.

    Effects are held as an (M, q) array at both levels, so a group's stand in each of its clusters.

    Attributes
    ----------
    outer : (q,) array of bool
    group : (M,) array of int
        It counts up from 0, as the clusters are sorted by group.
    """

    outer: Array
    group: Indices

    @cached_property
    def sizes(self) -> Indices:
        """Number of clusters in each group, (G,)."""
        return np.bincount(self.group)

    @cached_property
    def offsets(self) -> Indices:
        """Each group's first cluster, (G,)."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def shares(self) -> Array:
        """Each cluster's share (M, q) of each effect: all of its own, and part of its group's."""
        return np.where(self.outer, 1 / self.sizes[self.group, None], 1.0)

    def total(self, values: Array) -> Array:
        """Sum values (M, ...) within each group."""
        return np.add.reduceat(values, self.offsets)

    def take(self, clusters: Indices) -> Self:
        """Return the nesting of some clusters. Each run from one group makes a group."""
        group = self.group[clusters]
        return replace(self, group=np.cumsum(np.diff(group, prepend=group[:1]) != 0))
