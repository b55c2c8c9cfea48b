"""Fixed rules for integrals over q dimensions against a roughly standard normal density."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, stdtrit

from nlqmm._core.errors.joint_errors import learns_scatter
from nlqmm._core.problem import Problem
from nlqmm._estimation.quadrature.gauss import MOST_GAUSS_EFFECTS, gauss_count
from nlqmm._typing import Array

# Student's tails cover the conditional density's exponential ones. They also make the integrand
# vanish at the faces of the unit cube, which is what lattice rules need.
_DF = 8
_WIDTH = 1.4
# Width wastes a share of the nodes in each dimension. With more effects than this, it costs more
# than it gains.
_FEW_EFFECTS = 6
_NARROW_WIDTH = 1.2
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)

MOST_EFFECTS = len(_PRIMES)
# By number of effects. The narrower rule needs fewer.
_FIRST_NODES = (1, 21, 55, 128, 256, 512, 1024, *[512] * 6)
_COARSE_NODES = (1, 13, 21, 55, 144, 233, 610, *[377] * 6)
# A group's, when nested. The inner integrals smooth its integrand, so it needs fewer than they do.
OUTER_NODES = (1, 13, 34, 89, 144, 233, *[377] * 6)
_FEW_NESTED_ROWS = 400  # with one effect at each level, these lose no time on lattices

# Its multiples spread evenly over (0, 1). The golden ratio's would repeat the lattices' pattern.
STRIDE = 2**0.5 - 1
_NEGLIGIBLE = 1e-9  # a node's weight
_VARIANTS = 4  # callers choose among this many rules of each size
_SHIFT_EVERY = 256  # clusters
_FEW_NODES = 24  # fewer are moved to match the moments of those that they stand for
_MOST_PRODUCTS = 50_000  # that a rule keeps


class Nodes(NamedTuple):
    """K values u (M, K, q) of each cluster's effects, and weights (M, K) that sum to 1 in each."""

    u: Array
    weight: Array

    @classmethod
    def joined(cls, parts: list["Nodes"]) -> "Nodes":
        """Return those of all the parts' clusters. Any that have fewer get weightless copies."""
        if len(parts) == 1:
            return parts[0]
        places = np.arange(max(part.weight.shape[1] for part in parts))
        u = [part.u.take(places, axis=1, mode="clip") for part in parts]
        weight = [np.pad(w, [(0, 0), (0, len(places) - w.shape[1])]) for _, w in parts]
        return cls(np.concatenate(u), np.concatenate(weight))

    def thinned(self, most: int) -> "Nodes":
        """Return ``most`` of each cluster's nodes if it has many more, and otherwise them all."""
        u, weight = self
        clusters = np.arange(len(u))[:, None]
        if weight.shape[1] > 1.5 * most:
            # Systematic resampling. Offsets that differ between clusters let its errors cancel.
            marks = clusters + (np.arange(most) + (0.5 + clusters * STRIDE) % 1) / most
            at = np.searchsorted((np.cumsum(weight, axis=1) + clusters).ravel(), marks)
            chosen = u.reshape(weight.size, -1)[at]
            chosen = self._matched(chosen) if most < _FEW_NODES else chosen
            return Nodes(chosen, np.full(at.shape, 1 / most))
        # The curve may be undefined at a node that has no weight.
        unused, best = weight < _NEGLIGIBLE, u[clusters, weight.argmax(axis=1)[:, None]]
        return Nodes(np.where(unused[..., None], best, u), np.where(unused, 0.0, weight))

    def _matched(self, chosen: Array) -> Array:
        """Give a few nodes (M, k, q) the mean and SD of them all, which halves their error."""
        weight = self.weight[:, None]
        mean = weight @ self.u
        wanted, own = weight @ (self.u - mean) ** 2, chosen.var(axis=1, keepdims=True)
        ratio = np.divide(wanted, own, out=np.zeros_like(own), where=own > 1e-12 * wanted)
        return mean + (chosen - chosen.mean(axis=1, keepdims=True)) * np.sqrt(ratio)


def node_count(problem: Problem, work: int = 0, *, coarse: bool = False) -> int:
    """Return the usual nodes for a cluster, doubled while rows times nodes stay within ``work``.

    ``coarse`` ones serve where their error cancels or is mended later.
    """
    q = problem.q if problem.nesting is None else int(np.sum(~problem.nesting.outer))
    if problem.nesting and suits_gauss(problem):
        small = problem.q == 2 and len(problem.y) <= _FEW_NESTED_ROWS
        if coarse and q <= MOST_GAUSS_EFFECTS and not small:
            return gauss_count(q)  # which stands for Gauss's rule at both levels
    count = (_COARSE_NODES if coarse else _FIRST_NODES)[q]
    while q and not problem.nesting and 2 * count <= min(work / problem.total, 512):
        count *= 2
    return count


def suits_gauss(problem: Problem) -> bool:
    """Tell whether nested clusters may start on Gauss's few nodes.

    Their density must be smooth. It must also have no serial process, which can trade places with
    a cluster's effect: an ascent then feeds on the rule's error.
    """
    serial = any(part.problem.serial is not None for part in problem.by_response)
    return learns_scatter(problem) and not serial


def work_of(problem: Problem, count: int) -> int:
    """Return about how many rows times nodes one pass has, with so many nodes for a cluster."""
    outer = int(problem.nesting.outer.sum()) if problem.nesting else 0
    return len(problem.y) * count * OUTER_NODES[outer]


@dataclass(frozen=True, eq=False)
class Rule:
    """K nodes z, with ∫h(z)dz/(2π)^(q/2) ≈ Σ exp(log_weights)·h(z).

    Attributes
    ----------
    log_weights : (K,) array
    basis : (F, K) array
        1, z, and the `products` of z's first coordinates.
    """

    log_weights: Array
    basis: Array

    def moments(self, weights: Array) -> Array:
        """Return the means (c, F, F) of the basis's products, under each of weights (c, K)."""
        size, count = self.basis.shape
        if size * size * count > _MOST_PRODUCTS:
            return (weights[:, None] * self.basis) @ self.basis.T
        return (weights @ self._products.T).reshape(-1, size, size)

    @cached_property
    def _products(self) -> Array:
        return (self.basis[:, None] * self.basis).reshape(-1, self.basis.shape[1])


def products(q: int) -> list[tuple[int, int]]:
    """Return the coordinates of z whose products are in the basis."""
    return [(a, b) for a, b in ((0, 0), (1, 1), (0, 1)) if b < q - 1]


def shift_from(cluster: int, q: int) -> int:
    """Return what is added to the variant of the rule, for a stack that begins at this cluster.

    One rule's small bias would add up over many clusters, where those of shifted rules cancel. In
    many dimensions it is larger, so the shift changes sooner.
    """
    return _VARIANTS * (cluster // _SHIFT_EVERY % 64 if q <= _FEW_EFFECTS else cluster % 24)


@lru_cache(maxsize=128)
def rule(q: int, count: int, variant: int = 0) -> Rule:
    """Return a rank-1 lattice rule, exact for a standard normal's mass.

    In up to six dimensions it is exact for the mean and covariance too. Variants are shifts of one
    lattice, and share no nodes.
    """
    if not q:
        return Rule(np.zeros(1), np.ones((1, 1)))
    few = q <= _FEW_EFFECTS
    # The plain lattice has a node in the cube's corner, which in many dimensions is too far out.
    t = stdtrit(_DF, _lattice(q, count, variant if few else variant + 1))
    log_density = -(_DF + 1) / 2 * np.log1p(t * t / _DF).sum(axis=1)
    z = (_WIDTH if few else _NARROW_WIDTH) * t
    mass = -log_density - 0.5 * (z * z).sum(axis=1)
    mass -= logsumexp(mass)
    if few:  # in many dimensions this would give a few far nodes too much weight
        z = _standardised(z, np.exp(mass))
    z = z.T
    basis = np.vstack([np.ones(count), z, *(z[a] * z[b] for a, b in products(q))])
    return Rule(mass + 0.5 * (z * z).sum(axis=0), basis)


def _standardised(z: Array, mass: Array) -> Array:
    """Return nodes (K, q) moved so that, under these masses, their mean is 0 and covariance I."""
    z = z - mass @ z
    values, vectors = np.linalg.eigh(z.T @ (mass[:, None] * z))
    return z @ (vectors / np.sqrt(values)) @ vectors.T


def _lattice(q: int, count: int, variant: int) -> Array:
    """Return the points (K, q) of a shifted lattice in the unit cube."""
    steps = np.arange(count)[:, None] * _generator(q, count) % count
    if not variant:
        return (steps + 0.5) / count
    # Irrational shifts, kept off the cube's faces, where the quantile function is infinite.
    offset = variant * np.sqrt(_PRIMES[:q]) % 1 * count
    return ((steps + offset.astype(int)) % count + 0.15 + 0.7 * (offset % 1)) / count


@cache
def _generator(q: int, count: int) -> Array:
    """Choose a generating vector, one coordinate at a time, by the P₂ criterion."""
    k = np.arange(count)
    fraction = k / count
    factor = 1 + 2 * np.pi**2 * (fraction**2 - fraction + 1 / 6) * 0.3
    options = k[1 : count // 2 + 1]
    options = options[np.gcd(options, count) == 1]
    options = options[:: max(1, len(options) // 64)]
    table = factor[np.outer(options, k) % count]
    chosen, product = [1], factor
    for _ in range(q - 1):
        # Rounding settles ties in the same way on every machine.
        best = int(np.argmin(np.round(table @ product, 6)))
        chosen.append(options[best])
        product = product * table[best]
    return np.array(chosen)
