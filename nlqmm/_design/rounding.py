"""Responses that are rounded to a step which is coarse beside their scatter.

A density can grow without bound on such ties, so the calibrated method takes each value for the
interval that rounds to it. What is decided here is part of the meaning of a saved result.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nlqmm._design.censoring import at_limits
from nlqmm._design.specification import Specification
from nlqmm._typing import Array, Indices

_ON_GRID = 0.9  # the least share of the values
_FEWEST = 8
_IN_LINE = 0.125  # of triples of neighbours. Normal errors give this if the step is 0.8 SDs.


class Rounding(NamedTuple):
    """The measured values are an ``origin`` plus whole numbers of a ``step``."""

    origin: float
    step: float

    @classmethod
    def of(cls, values: Array) -> "Rounding | None":
        """Return the grid on which nearly all of some values (n,) lie, if there is one."""
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2 or len(distinct) > len(values) / 2:
            return None
        gaps, support = np.diff(distinct), np.minimum(counts[1:], counts[:-1])
        order = np.argsort(gaps)
        step = gaps[order[np.searchsorted(np.cumsum(support[order]), support.sum() / 2)]]
        grid = cls(float(distinct[counts.argmax()]), float(step))
        return grid if np.mean(grid._holds(values)) >= _ON_GRID else None

    def _holds(self, values: Array) -> Array:
        places = (values - self.origin) / self.step
        return np.abs(places - np.rint(places)) < 0.02

    def is_coarse(self, values: Array, along: Array, cluster: Indices) -> bool:
        """Tell whether three neighbouring values of a cluster are often exactly in line."""
        if np.median(np.bincount(cluster)[cluster]) < 3:
            cluster = 0 * cluster
        # Rows at one place must not stay sorted by their values.
        order = np.random.default_rng(0).permutation(np.lexsort([values, along, cluster]))
        order = order[np.lexsort([along[order], cluster[order]])]
        bends = np.abs(np.diff(values[order], 2))[cluster[order][2:] == cluster[order][:-2]]
        return len(bends) >= _FEWEST and np.mean(bends < self.step / 2) > _IN_LINE

    def intervals(
        self, spec: Specification, data: pd.DataFrame, y: Array, sides: Array | None
    ) -> Array:
        """Return the ends (n, 2) of responses y, on the scale of the formula's left side.

        A limit that lies on the grid takes in all that rounds to it.
        """
        name, sides = spec.measured, np.zeros(len(y)) if sides is None else sides
        limits = spec.arguments.get("censored")
        declared = limits if sides.any() and isinstance(limits, dict) else {}
        values = at_limits(data, name, declared)[0]
        frame = data[list(spec.response.columns)]
        ends = [
            spec.response.at(frame.assign(**{name: values + s * self.step / 2})) for s in (-1, 1)
        ]
        # An end outside the left side's domain mirrors the other.
        half = np.array(ends) - y
        half = np.sort(np.where(np.isfinite(half), half, -half[::-1]), axis=0)
        least = 1e-6 * np.nanmax(np.abs(half), initial=0)
        half = np.array([np.fmin(half[0], -least), np.fmax(half[1], least)])
        half *= (sides == 0) | self._holds(values)
        return np.where(sides[:, None] * [1, -1] > 0, [-np.inf, np.inf], (y + half).T)
