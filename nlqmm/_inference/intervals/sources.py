"""The degrees of freedom of estimates that draw on several responses.

Each response r has the dfᵣ that it would have by itself, and gives a share sᵣ of an estimate's
variance. The estimate then has 1 / (Σ sᵣ/√dfᵣ)² degrees of freedom. That is Satterthwaite's rule
for parts whose errors go together, as they may when the responses come from the same subjects. So
an estimate never has more than its richest response, nor fewer than its sparsest.
"""

from typing import NamedTuple, Self

import numpy as np

from nlqmm._inference.intervals.linearisation import Linearisation
from nlqmm._typing import Array

_DECIMALS = 3  # so that an estimate that rests on one response has exactly its whole number


class VarianceSources(NamedTuple):
    """m independent sources of the error of k estimates.

    Attributes
    ----------
    noise : (m,) array
        1/√df, for the variance of each source.
    loadings : (m, k) array
        How far one SD of each source moves each estimate.
    """

    noise: Array
    loadings: Array

    @classmethod
    def of(cls, linear: Linearisation, df: Array) -> Self:
        """Return those of β, given each response's own degrees of freedom (R,)."""
        by_row = df[linear.problem.response_numbers] ** -0.5
        noise, vectors = np.linalg.eigh((linear.unit_x.T * by_row) @ linear.unit_x)
        return cls(noise.clip(by_row.min(), by_row.max()), (linear.root @ vectors).T)

    def derived(self, slopes: Array) -> Self:
        """Return those of r other estimates, whose ``slopes`` in these are (r, k)."""
        return self._replace(loadings=self.loadings @ slopes.T)

    @property
    def df(self) -> Array:
        """Each estimate's degrees of freedom, (k,). One that has no variance gets the fewest."""
        with np.errstate(all="ignore"):
            squares = self.loadings**2
            noise = self.noise @ squares / squares.sum(axis=0)
        return np.round(np.where(np.isfinite(noise), noise, self.noise.max()) ** -2, _DECIMALS)

    @property
    def joint_df(self) -> float:
        """The fewest that any combination of the estimates has, which a joint test must use."""
        noise, length = self.noise.max(), np.linalg.norm(self.loadings, axis=0)
        if np.isfinite(length).all() and length.all():
            basis = np.linalg.qr(self.loadings / length)[0]
            noise = np.linalg.eigvalsh((basis.T * self.noise) @ basis)[-1]
        return round(float(noise**-2), _DECIMALS)
