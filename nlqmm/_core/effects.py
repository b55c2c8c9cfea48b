"""The law of the random effects: u = Lv, where v has independent parts of variance 1.

So Σ = LLᵀ is the covariance of u under every law.
"""

import math
from typing import Protocol

import numpy as np
from scipy.special import log_ndtr, ndtr, stdtrit

from nlqmm._typing import Array


class EffectsLaw(Protocol):
    """The distribution of each part of v, with the words for it."""

    @property
    def label(self) -> str:
        """What a summary calls it."""

    def log_density(self, v: Array, smooth: bool) -> tuple[Array, Array]:
        """Return the log density plus ½ log 2π, and its slope, with any kink rounded or not."""

    def from_normal(self, z: Array) -> Array:
        """Return the v at the same centile as a standard normal z, for sampling."""


class NormalEffects:
    """The paper's law."""

    label = "normal"

    def log_density(self, v: Array, smooth: bool) -> tuple[Array, Array]:
        """Return −v²/2 and −v."""
        return -0.5 * v * v, -v

    def from_normal(self, z: Array) -> Array:
        """Return z."""
        return z


class LaplaceEffects:
    """The double exponential, with density exp(−√2·|v|)/√2."""

    label = "double exponential"
    _WINDOW = 0.1  # the kink is rounded this far to each side

    def log_density(self, v: Array, smooth: bool) -> tuple[Array, Array]:
        """Return the log density, whose rounded form is renormalised."""
        window = self._WINDOW if smooth else 1e-150
        sign = (v / window).clip(-1, 1)
        size = sign * (v - 0.5 * window * sign) + 0.5 * window
        constant = 0.5 * math.log(math.pi) + window**2 / 3
        return constant - math.sqrt(2) * size, -math.sqrt(2) * sign

    def from_normal(self, z: Array) -> Array:
        """Return the quantile of the same level."""
        return -np.sign(z) * (log_ndtr(-np.abs(z)) + math.log(2)) / math.sqrt(2)


class StudentEffects:
    """Student's t with 4 degrees of freedom, divided by √2."""

    label = "Student's t with 4 degrees of freedom"

    def log_density(self, v: Array, smooth: bool) -> tuple[Array, Array]:
        """Return the log density, which has no kink."""
        base = 1 + 0.5 * v * v
        return math.log(0.75 * math.sqrt(math.pi)) - 2.5 * np.log(base), -2.5 * v / base

    def from_normal(self, z: Array) -> Array:
        """Return the quantile of the same level."""
        return -np.sign(z) * stdtrit(4, ndtr(-np.abs(z))) / math.sqrt(2)


LAWS: dict[str, EffectsLaw] = {
    "normal": NormalEffects(),
    "laplace": LaplaceEffects(),
    "t": StudentEffects(),
}
