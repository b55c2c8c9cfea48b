"""The correlation in time of a cluster's errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from nlqmm._typing import Array, Indices

Kind = Literal["smooth", "corAR1", "corCAR1", "corExp"]

_LEAST_NOISE = 1e-9  # so that a row never foretells another exactly


@dataclass(frozen=True)
class Process:
    """A stationary process of variance 1, of which a ``nugget`` may be independent noise.

    At a gap of h ranges the rest has the correlation (1 + h)·exp(−h) if it is "smooth", which is
    Matérn's with ν = 3/2, and else exp(−h). For "corAR1" it is φ to the power of the gap.

    Attributes
    ----------
    kind : str
    unit : float
        A typical range, in the time's units.
    parameters : tuple of float
        log(range/unit), or atanh φ for "corAR1"; and with a nugget, minus its logit.
    """

    kind: Kind
    unit: float
    parameters: tuple[float, ...]

    def at(self, parameters: Array) -> Self:
        """Return the same process at other parameters."""
        return replace(self, parameters=tuple(parameters.tolist()))

    def named(self) -> dict[str, float]:
        """Return the parameters that tables show, as an estimate's ``extra``."""
        first, *rest = np.clip(self.parameters, -300, 300).tolist()
        reach = self.unit * math.exp(first)
        own = {"corAR1": {"phi": math.tanh(first)}, "corCAR1": {"phi": math.exp(-1 / reach)}}
        found = own.get(self.kind, {}) | ({} if self.kind == "corAR1" else {"range": reach})
        return found | ({"nugget": 1 / (1 + math.exp(rest[0]))} if rest else {})

    def from_named(self, extra: Mapping[str, float]) -> Self:
        """Return the process that `named` describes."""
        with np.errstate(divide="ignore"):
            ar1 = self.kind == "corAR1"
            first = np.arctanh(extra["phi"]) if ar1 else np.log(extra["range"] / self.unit)
            rest = [np.log(1 / np.float64(extra["nugget"]) - 1) for _ in self.parameters[1:]]
        return self.at(np.clip([first, *rest], -300, 300))

    def transitions(self, gaps: Array, parameters: Array) -> tuple[Array, Array]:
        """Return how two states carry over gaps (n,), (n, P, 2, 2), and their variance (P,).

        The first state is the process less its noise. ``parameters`` (P, ·) may be complex.
        """
        first = parameters[:, 0]
        share = 1 / (1 + np.exp(-parameters[:, 1])) if parameters.shape[1] > 1 else 1 + 0 * first
        moves = np.zeros((len(gaps), len(first), 2, 2), parameters.dtype)
        h = gaps[:, None] / self.unit * np.exp(-first)
        if self.kind == "corAR1":
            sign = np.where(first.real < 0, -1.0, 1.0)
            # The cosine is sign ** gaps, and also serves a new row between two whole times.
            turns = np.cos(np.pi * gaps[:, None] * (sign < 0))
            moves[..., 0, 0] = (sign * np.tanh(first) + 1e-12) ** gaps[:, None] * turns
        elif self.kind == "smooth":
            decay = np.exp(-h)
            moves[..., 0, 1] = h * decay
            moves[..., 1, 0] = -moves[..., 0, 1]
            moves[..., 0, 0], moves[..., 1, 1] = decay + h * decay, decay - h * decay
        else:
            moves[..., 0, 0] = np.exp(-h)
        return moves, share * (1 - _LEAST_NOISE)

    def correlation(self, gaps: Array) -> Array:
        """Return the correlation of two different rows, at gaps of any shape."""
        moves, share = self.transitions(np.abs(gaps).ravel(), np.array([self.parameters]))
        return (share * moves[:, 0, 0, 0]).reshape(gaps.shape)


@dataclass(frozen=True, eq=False)
class Serial:
    """The ``times`` (N,) of some rows, and the ``process`` at its starting values.

    Times that only ``count`` give the rows' order, and successive rows then lie 1 apart.
    """

    times: Array
    process: Process
    count: bool = False

    def take(self, rows: Indices | slice) -> Self:
        """Return the times of some rows."""
        return replace(self, times=self.times[rows])

    def followed_by(self, other: Self) -> Self:
        """Return these rows' times and then the other's."""
        return replace(self, times=np.append(self.times, other.times))
