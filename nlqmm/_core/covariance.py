"""The structures that the random effects' covariance Σ may have.

Each writes Σ = LLᵀ with L linear in free parameters ξ. So a zero variance or a perfect
correlation is an ordinary point, where a log-Cholesky form would have to run to infinity.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from nlqmm._typing import Array

Blocks = tuple[int, ...] | None


@dataclass(frozen=True, eq=False)
class Structure:
    """A covariance structure: L = Σ_a ξ_a E_a, with orthogonal E_a in ``basis`` (m, q, q).

    A "full" structure leaves out the links between effects of different blocks or levels.
    """

    name: str
    basis: Array

    @property
    def size(self) -> int:
        """Number of free parameters."""
        return len(self.basis)

    @property
    def on_diagonal(self) -> Array:
        """Which of the parameters (m,) move the diagonal of L."""
        return np.einsum("akk->a", self.basis) > 0

    @property
    def linked(self) -> Array:
        """Which entries (q, q) of Σ may differ from zero."""
        used = np.abs(self.basis).sum(axis=0)
        return used + used.T > 0

    def factor(self, xi: Array) -> Array:
        """Return L (q, q), or one for each row of ξ (M, m)."""
        return self.basis.T.dot(xi.T).T

    def chain(self, gradient: Array) -> Array:
        """Turn gradients in L (..., q, q) into those in ξ (..., m)."""
        return np.einsum("aij,...ij->...a", self.basis, gradient)

    def fit(self, moments: Array) -> Array:
        """Return the ξ that is most likely for normal effects with these second moments (q, q)."""
        if self.name == "full":
            return self.chain(cholesky(moments * self.linked))
        # The other bases are projections that sum to the identity.
        squares = np.einsum("aij,aij->a", self.basis, self.basis)
        return np.sqrt(np.maximum(self.chain(moments) / squares, 0))

    def root(self, cov: Array) -> Array:
        """Return the L (q, q) of a Σ that has this structure."""
        return self.factor(self.fit(cov))

    def of_level(self, effects: Array) -> "Structure":
        """Return the structure of one nested level, whose effects a mask (q,) picks."""
        basis = self.basis[:, effects][:, :, effects]
        return Structure(self.name, basis[basis.any(axis=(1, 2))])


@cache
def structure(name: str, q: int, blocks: Blocks = None) -> Structure:
    """Return the structure of this name for q random effects.

    ``blocks`` may give each effect of a "full" structure the number of its block.
    """
    eye = np.eye(q)
    if name == "full":
        block = blocks or (0,) * q
        pairs = [(i, j) for i in range(q) for j in range(i + 1) if block[i] == block[j]]
        basis = [np.outer(eye[i], eye[j]) for i, j in pairs]
    elif name == "diag" or q < 2:
        basis = [np.outer(row, row) for row in eye]
    elif name == "identity":
        basis = [eye]
    else:
        mean = np.full((q, q), 1 / q)
        basis = [mean, eye - mean]
    return Structure(name, np.reshape(basis, (len(basis), q, q)))


@cache
def nested_structure(name: str, outer: tuple[bool, ...], blocks: Blocks = None) -> Structure:
    """Return a structure at each of two independent levels, with the ``outer`` one's ξ first."""
    eye, bases = np.eye(len(outer)), []
    for level in (np.array(outer), ~np.array(outer)):
        own_blocks = blocks and tuple(np.array(blocks)[level].tolist())
        own = structure(name, int(level.sum()), own_blocks)
        bases.append(eye[:, level] @ own.basis @ eye[level])
    return Structure(name, np.concatenate(bases))


def cholesky(cov: Array) -> Array:
    """Return lower Cholesky factors of covariances (..., q, q) that may be singular."""
    eye = np.eye(cov.shape[-1])
    return np.linalg.cholesky(cov * (1 + 1e-12 * eye) + 1e-290 * eye)
