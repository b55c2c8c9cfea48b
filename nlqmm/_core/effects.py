"""The law of the random effects: u = Lv, where v has independent parts of variance 1."""

from typing import Protocol

from nlqmm._typing import Array


class EffectsLaw(Protocol):
    """The distribution of each part of v."""

    def log_density(self, v: Array) -> tuple[Array, Array]:
        """Return the log density plus ½ log 2π, and its slope, at each element of v."""


class NormalEffects:
    """The paper's law."""

    def log_density(self, v: Array) -> tuple[Array, Array]:
        """Return −v²/2 and −v."""
        return -0.5 * v * v, -v


NORMAL = NormalEffects()
