"""The loss of each cluster, and its derivatives, at many values of the cluster's effects.

This is the hot loop. Clusters of like size are stacked into (clusters, rows, nodes) blocks that
fit the processor's cache, and whatever does not vary along an axis keeps length 1 there.
"""

from dataclasses import dataclass

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._estimation.nodes import rule
from nlqmm._typing import Array, Indices

_BLOCK = 24_000  # elements of one temporary array
_VARIANTS = 4  # callers choose among this many rules of each size


@dataclass(frozen=True, eq=False)
class Sums:
    """Each cluster's integral, and expectations under the normalised integrand.

    Attributes
    ----------
    log_integral, effective : (M,) arrays
        The second is the effective number of nodes.
    moments : (M, F, F) array
        The means of the products of the rule's basis.
    beta, effects : (M, p) and (M, q, F) arrays
        The means of the data log-likelihood's gradient in β, and of that in u times the basis.
    log_scale : (M,) array
        The mean of its derivative in log σ.
    """

    log_integral: Array
    effective: Array
    moments: Array
    beta: Array
    effects: Array
    log_scale: Array


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some rows of c clusters, as (c, n, 1) arrays. ``real`` is 0 for padding."""

    y: Array
    real: Array | None
    x: tuple[Array, ...]
    designs: tuple[Array, ...]  # each parameter's [F G], (c, n or 1, p_s + q_s)


class Integrand:
    """A problem laid out for rules with ``counts`` (M,) nodes."""

    def __init__(self, problem: Problem, counts: Indices) -> None:
        self.problem, self.counts = problem, counts
        designs = [np.hstack(pair) for pair in zip(problem.fixed, problem.random, strict=True)]
        first = problem.offsets[problem.cluster]
        self._flat = [bool((design == design[first]).all()) for design in designs]
        self._common = [
            not random.shape[1] and bool((design == design[0]).all())
            for design, random in zip(designs, problem.random, strict=True)
        ]
        self._blocks = []
        for count in np.unique(counts).tolist():
            room = max(_BLOCK // count, 8)
            for clusters in _stack(np.flatnonzero(counts == count), problem.sizes, room):
                self._blocks.append((clusters, count, self._pieces(clusters, designs, room)))

    def _pieces(self, clusters: Indices, designs: list[Array], room: int) -> list[_Piece]:
        problem = self.problem
        sizes, offsets = problem.sizes[clusters, None], problem.offsets[clusters, None]
        pieces = []
        for begin in range(0, sizes.max(), room):
            within = np.arange(begin, min(begin + room, sizes.max()))
            rows, real = offsets + np.minimum(within, sizes - 1), within < sizes
            pieces.append(
                _Piece(
                    problem.y[rows, None],
                    None if real.all() else real[..., None].astype(float),
                    tuple(column[rows, None] for column in problem.x),
                    tuple(
                        design[offsets if flat else rows]
                        for design, flat in zip(designs, self._flat, strict=True)
                    ),
                )
            )
        return pieces

    def integrate(
        self,
        variant: int,
        beta: Array,
        effects: Array,
        prior: Array,
        tau: float,
        scale: float,
        width: float,
    ) -> Sums:
        """Integrate exp(prior − Σ_j loss(r_ij/σ)) over z, where u = effects·basis(z).

        ``effects`` is (M, q, F), and ``prior`` (M, F, F) is a quadratic form in the basis.
        The loss is the check loss averaged over a window of this ``width``. With a width of 0 it
        is exact, and the derivatives are left as zeros.
        """
        problem = self.problem
        m, q, size = effects.shape
        prior = prior.reshape(m, -1)
        # Each parameter's coefficients of [F G], in terms of the basis: (M, p_s + q_s, F).
        coefficients = []
        for fixed, random in zip(problem.fixed_slices, problem.random_slices, strict=True):
            constant = np.zeros((m, fixed.stop - fixed.start, size))
            constant[:, :, 0] = beta[fixed]
            coefficients.append(np.concatenate([constant, effects[:, random]], axis=1))

        log_integral, effective, log_scale = np.empty(m), np.empty(m), np.zeros(m)
        moments = np.empty_like(prior)
        gradients = [np.zeros_like(block) for block in coefficients]
        for clusters, count, pieces in self._blocks:
            # One rule's small bias would add up over thousands of clusters; shifted rules' cancel.
            nodes = rule(q, count, variant + _VARIANTS * (int(clusters[0]) // 256 % 64))
            basis = nodes.basis
            own = [block[clusters] for block in coefficients]
            terms = self._terms(pieces, own, basis, tau, scale, width, repair=False)
            if not np.isfinite(terms.sum()):
                terms = self._terms(pieces, own, basis, tau, scale, width, repair=True)
                broken = ~np.isfinite(terms.sum(axis=1))
                terms = np.where(broken[:, None], 0.0, terms)
                terms[:, 0][broken] = np.inf  # a node where the curve overflows has no weight
            weight = prior[clusters] @ nodes.pairs + nodes.log_weights - terms[:, 0]
            top = weight.max(axis=1)
            weight = np.exp(weight - top[:, None])
            mass = weight.sum(axis=1)
            weight /= mass[:, None]
            log_integral[clusters] = top + np.log(mass)
            effective[clusters] = 1 / np.einsum("ck,ck->c", weight, weight)
            moments[clusters] = weight @ nodes.pairs.T
            if width:
                means = (terms[:, 1:] * weight[:, None]) @ basis.T
                log_scale[clusters] = means[:, 0, 0]
                at = 1
                for gradient, design, flat in zip(
                    gradients, pieces[0].designs, self._flat, strict=True
                ):
                    end = at + (1 if flat else design.shape[2])
                    part, at = means[:, at:end], end
                    gradient[clusters] = design.swapaxes(1, 2) * part if flat else part

        counts = [block.shape[1] for block in problem.fixed]
        pairs = list(zip(gradients, counts, strict=True))
        return Sums(
            log_integral - problem.sizes * width * tau * (1 - tau) / 2,  # κ's constant offset
            effective,
            moments.reshape(m, size, size),
            np.concatenate([g[:, :n, 0] for g, n in pairs], axis=1) / scale,
            np.concatenate([g[:, n:] for g, n in pairs], axis=1) / scale,
            log_scale - problem.sizes,
        )

    def _terms(
        self,
        pieces: list[_Piece],
        coefficients: list[Array],
        basis: Array,
        tau: float,
        scale: float,
        width: float,
        *,
        repair: bool,
    ) -> Array:
        """Sum over rows, at each node: the loss, ψ·r/σ, and ψ times each slope. (c, ·, K)."""
        result: Array | float = 0.0
        for piece in pieces:
            phi = self._phi(piece, coefficients, basis)
            if width:
                terms = self._smooth_terms(piece, phi, tau, scale, width, repair)
            else:
                r = piece.y - self.problem.curve.value(phi, piece.x)
                if piece.real is not None:
                    r *= piece.real
                terms = (tau * _sum_rows(r) - _sum_rows(np.minimum(r, 0, out=r))) / scale
            result = result + terms
        return np.asarray(result)

    def _phi(self, piece: _Piece, coefficients: list[Array], basis: Array) -> list[Array]:
        phi = []
        for design, block, random, common in zip(
            piece.designs, coefficients, self.problem.random, self._common, strict=True
        ):
            if common:
                phi.append(design[0, 0] @ block[0, :, 0])
            elif random.shape[1]:
                mixed = design @ block
                phi.append((mixed.reshape(-1, len(basis)) @ basis).reshape(*mixed.shape[:2], -1))
            else:
                phi.append(design @ block[:, :, :1])
        return phi

    def _smooth_terms(
        self, piece: _Piece, phi: list[Array], tau: float, scale: float, width: float, repair: bool
    ) -> Array:
        t, slopes = self.problem.curve.value_and_jacobian(phi, piece.x, repair=repair)
        # With t = r/(σ·width) + τ − 1/2, the loss's derivative ψ is t clipped to [τ − 1, τ].
        unit, tilt = scale * width, tau - 0.5
        t = np.subtract(
            piece.y + tilt * unit, t, out=t if t.shape[:2] == piece.y.shape[:2] else None
        )
        t *= 1 / unit if piece.real is None else piece.real / unit
        psi = t.clip(tau - 1, tau)
        cross, square, plain = _dot_rows(psi, t), _dot_rows(psi, psi), _sum_rows(psi)
        terms = [width * (cross - 0.5 * square), width * (cross - tilt * plain)]
        for slope, design, flat in zip(slopes, piece.designs, self._flat, strict=True):
            if not flat:
                terms.append(design.swapaxes(1, 2) @ (psi * slope))
            elif np.ndim(slope) < 3:
                terms.append(plain * slope)
            else:
                terms.append(_dot_rows(psi, slope))
        return np.concatenate(terms, axis=1)


def _sum_rows(a: Array) -> Array:
    return np.ones((1, a.shape[1])) @ a


def _dot_rows(a: Array, b: Array) -> Array:
    return np.einsum("cnk,cnk->ck", a, b)[:, None]


def _stack(clusters: Indices, sizes: Indices, room: int) -> list[Indices]:
    """Group clusters, largest first, into blocks of about ``room`` rows with little padding."""
    order = clusters[np.argsort(-sizes[clusters], kind="stable")]
    blocks, at = [], 0
    while at < len(order):
        block = order[at : at + max(1, room // sizes[order[at]])]
        padding = np.cumsum(sizes[block[0]] - sizes[block])
        blocks.append(block[padding <= room // 4])
        at += len(blocks[-1])
    return blocks
