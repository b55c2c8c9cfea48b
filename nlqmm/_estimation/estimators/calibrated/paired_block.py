"""Step 2's arithmetic on one block of rows, each paired with every node of its cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nlqmm._core.blocks import Block, dot_rows
from nlqmm._core.errors.learnt_errors import LearntErrors
from nlqmm._core.problem import Problem
from nlqmm._estimation.quadrature.nodes import STRIDE, Nodes
from nlqmm._typing import Array, Indices

_IMPUTED = 24  # values that stand for a censored row, at the least
_UNSEEN = 0.05  # the weight of a pair whose quantile lies beyond a limit of measurement
_POOR_FIT = 30.0  # the standardised residual of a pair at which the curve is undefined


class _Imputed(NamedTuple):
    """The h censored or rounded rows of a block, with J values ``y`` (J, h, K) for each pair."""

    at: tuple[Indices, ...]
    y: Array
    inverse_sd: Array


@dataclass(frozen=True, eq=False)
class PairedBlock:
    """A block of rows at its clusters' K nodes.

    Attributes
    ----------
    block : Block
    u : (c, q, K) array
    y, weight, inverse_sd : arrays that broadcast to (c, n, K)
        Each pair's response, its weight, and 1/s.
    imputed : _Imputed or None
        What takes the place of ``y`` at rows that were not measured exactly.
    beyond : pair of (c, n, K) arrays, or None
        The chances of lying below and above the limits of measurement.
    """

    block: Block
    u: Array
    y: Array
    weight: Array
    inverse_sd: Array
    imputed: _Imputed | None
    beyond: tuple[Array, Array] | None
    _weights: dict[float, tuple[Array, Array]] = field(default_factory=dict)

    def weights_at(self, tau: float) -> tuple[Array, Array]:
        """Return the pairs' weights at a level, and the same over s.

        They are small where the τ-quantile lies beyond a limit. There only imputed values bear on
        the curve, and their law is known least well.
        """
        if tau not in self._weights:
            weight = self.weight
            if self.beyond is not None:
                below, above = self.beyond
                inside = 1.5 - np.maximum(below / tau, above / (1 - tau))
                weight = weight * inside.clip(_UNSEEN, 1)
            self._weights.clear()
            self._weights[tau] = weight, weight * self.inverse_sd
        return self._weights[tau]

    def loss(self, beta: Array, loadings: Array, tau: float, window: float) -> Array:
        """Return each cluster's loss over the window, and its descent in (β, Λ): (c, 1 + p + q).

        β and Λ's diagonal are (p,) and (q,), or each cluster's own, (M, p) and (M, q).
        """
        weight, weight_over_sd = self.weights_at(tau)

        def summary(fitted: Array, slopes: tuple[Array, ...]) -> Array:
            loss, psi = self._check_loss(fitted, tau, window)
            total = np.einsum("cnk,cnk->c", weight, loss)
            if not np.isfinite(total.sum()):  # Λ has moved a node out of the curve's domain
                defined = np.isfinite(loss)
                loss = np.where(defined, loss, tau * (_POOR_FIT / window - tau / 2))
                total, psi = (weight * loss).sum(axis=(1, 2)), np.where(defined, psi, 0.0)
            psi *= weight_over_sd
            descents = np.concatenate(self._chain(slopes, psi), axis=1)
            return np.column_stack([total, descents / window])

        u = self.u * _of_block(self.block, loadings)[..., None]
        return self.block.summarise(_of_block(self.block, beta), u, summary)

    def projection(self, beta: Array, loadings: Array) -> Array:
        """Return Σ w·J·Jᵀ/s² beside Σ w·J/s, for the Jacobian J in (β, Λ): (p + q, p + q + 1)."""
        root = np.broadcast_to(np.sqrt(self.weight), self.inverse_sd.shape)

        def summary(_: Array, slopes: tuple[Array, ...]) -> Array:
            jacobian = self._jacobian(slopes, root * self.inverse_sd)
            return np.column_stack([jacobian @ jacobian.T, jacobian @ root.ravel()])

        return self.block.summarise(beta, self.u * loadings[:, None], summary)

    def weights_below(self, beta: Array, loadings: Array, tau: float, tied: Array) -> Array:
        """Return each cluster's weight below the curve and in all, (c, 2), without tied rows."""
        fitted = self.block.value(beta, self.u * loadings[:, None])
        below = tau - self._check_loss(fitted, tau, 1e-9)[1]
        weight = self.weights_at(tau)[0] * np.isfinite(below) * ~tied[self.block.rows, None]
        return np.column_stack([np.nansum(weight * each, axis=(1, 2)) for each in (below, 1)])

    def at_only_node(self, tau: float) -> tuple[Indices, Array, Array]:
        """Return flat arrays of the rows, their values and their weights over s, if K is 1."""
        rows, weight = self.block.rows, self.weights_at(tau)[1][:, :, 0].copy()
        found = [[rows, self.y, weight]]
        if self.imputed:
            at, y, _ = self.imputed
            found.append(list(np.broadcast_arrays(rows[at], y[:, :, 0], weight[at] / len(y))))
            weight[at] = 0
        rows, y, weight = (np.concatenate(each, axis=None) for each in zip(*found, strict=True))
        return rows[weight > 0], y[weight > 0], weight[weight > 0]

    def _check_loss(self, fitted: Array, tau: float, window: float) -> tuple[Array, Array]:
        """Return each pair's smoothed loss over the window, and its slope ψ in the residual."""
        if self.imputed is None:
            return _smoothed_check(self.y - fitted, self.inverse_sd, tau, window)
        at, y, inverse_sd = self.imputed
        if len(inverse_sd) < self.block.rows.size:
            loss, psi = _smoothed_check(self.y - fitted, self.inverse_sd, tau, window)
        else:
            loss, psi = np.empty_like(self.inverse_sd), np.empty_like(self.inverse_sd)
        residuals = y - np.broadcast_to(fitted, loss.shape)[at]
        own_loss, own_psi = _smoothed_check(residuals, inverse_sd, tau, window)
        loss[at], psi[at] = own_loss.sum(axis=0) / len(y), own_psi.sum(axis=0) / len(y)
        return loss, psi

    def _chain(self, slopes: Sequence[Array], factor: Array) -> list[Array]:
        """Sum the Jacobian in (β, Λ), times a factor (c, n, K), within clusters.

        Side by side, the arrays are (c, p + q).
        """
        by_beta, by_loading = [], []
        for slope, design in zip(slopes, self.block.designs, strict=True):
            fixed, random, u = design.fixed, design.random, self.u[:, design.in_u]
            if design.varies == "row":
                product = factor * slope
                by_beta.append(np.einsum("cnp,cn->cp", fixed, product.sum(axis=2)))
                for effect, column in zip(u.swapaxes(0, 1), np.moveaxis(random, 2, 0), strict=True):
                    by_row = np.einsum("cnk,ck->cn", product, effect)
                    by_loading.append((by_row * column).sum(axis=1, keepdims=True))
            else:
                sums = dot_rows(factor, slope if slope.ndim == 3 else np.full((1, 1, 1), slope))
                by_beta.append(fixed[:, 0] * sums.sum(axis=2))
                by_loading.append(random[:, 0] * (sums * u).sum(axis=2))
        return by_beta + by_loading

    def _jacobian(self, slopes: Sequence[Array], factor: Array) -> Array:
        """Return the Jacobian in (β, Λ) times a factor (c, n, K), as (p + q, c·n·K)."""
        by_beta, by_loading = [], []
        for slope, design in zip(slopes, self.block.designs, strict=True):
            product = factor * slope
            by_beta += [product * column[..., None] for column in np.moveaxis(design.fixed, 2, 0)]
            for column, effect in enumerate(range(design.in_u.start, design.in_u.stop)):
                by_loading.append(product * (design.random[..., [column]] * self.u[:, [effect]]))
        return np.reshape(by_beta + by_loading, (-1, factor.size))


def _of_block(block: Block, parameters: Array) -> Array:
    """Return parameters that all the clusters share, or else those of a block's clusters."""
    return parameters if parameters.ndim == 1 else block.own(parameters)


def _smoothed_check(
    residuals: Array, inverse_sd: Array, tau: float, window: float
) -> tuple[Array, Array]:
    """Return the check loss of r/s, averaged over a window and divided by it, and its slope ψ."""
    t = residuals * inverse_sd
    t *= 1 / window
    t += tau - 0.5
    psi = t.clip(tau - 1, tau)
    t -= 0.5 * psi
    t *= psi
    return t, psi


def paired(
    problem: Problem,
    block: Block,
    beta: Array,
    errors: LearntErrors,
    nodes: Nodes,
    limits: Array | None,
) -> PairedBlock:
    """Pair a block's rows with their nodes, under step 1's β and errors."""
    u = block.own(nodes.u.swapaxes(1, 2))
    weight = (block.own(nodes.weight) * block.own(problem.weights)[:, None])[:, None]
    if block.real is not None:
        weight = weight * block.real
    median = block.value(_of_block(block, beta), u)
    median = np.broadcast_to(median, (*block.rows.shape, u.shape[2]))
    if not np.isfinite(median.sum()):  # thinning can move a node out of the curve's domain
        defined = np.isfinite(median)
        weight, median = weight * defined, np.where(defined, median, problem.y[block.rows, None])
    sd = errors.block_sd(problem, block, median)
    beyond = imputed = None
    if limits is not None:
        low, high = (_chance_below(each[block.rows, None], errors, median, sd) for each in limits)
        beyond = low, 1 - high
    if problem.censored is not None or problem.intervals is not None:
        low, high = problem.ends[block.rows].transpose(2, 0, 1)
        at = np.nonzero(high > low)
        if len(at[0]):
            y = _imputed(problem, block.rows[at], errors, median[at], sd[at])
            imputed = _Imputed(at, y, 1 / sd[at])
    return PairedBlock(block, u, problem.y[block.rows, None], weight, 1 / sd, imputed, beyond)


def censoring_limits(problem: Problem) -> Array:
    """Return the limits (2, N) at which rows were censored, where those of all the rows are known.

    A limit that only censored rows had would make their weights depend on their responses.
    """
    limits, counted = np.array(problem.limits), problem.counted_rows
    y, sides = problem.y[counted], problem.sides[counted]
    for own, side in zip(limits, (1, -1), strict=True):
        seen = np.unique(y[sides == side])
        if len(seen) == 1 and (side * (y - seen) >= 0).all():
            own[:] = seen
        elif not (len(seen) and np.isfinite(own[counted]).all()):
            own[:] = -side * np.inf
    return limits


def _chance_below(limit: Array, errors: LearntErrors, median: Array, sd: Array) -> Array:
    """Return the chance of a response below a limit, which may be infinite."""
    if np.isinf(limit).all():
        return 1.0 * (limit > 0)
    return errors.shape.cdf(((limit - median) / sd).clip(-1e8, 1e8))


def _imputed(
    problem: Problem, rows: Indices, errors: LearntErrors, median: Array, sd: Array
) -> Array:
    """Spread J values (J, h, K) of each pair evenly over its distribution between its ends."""
    nodes, ends = median.shape[1], problem.ends[rows].T[..., None]
    copies = -(-_IMPUTED // nodes)
    low, high = (_chance_below(end, errors, median, sd) for end in ends)
    place = np.arange(copies * nodes).reshape(copies, 1, nodes) + copies * nodes * rows[:, None]
    share = (0.5 + place * STRIDE) % 1
    chance = (low + share * (high - low)).clip(1e-10, 1 - 1e-10)
    return (median + sd * errors.shape.quantile(chance)).clip(*ends)
