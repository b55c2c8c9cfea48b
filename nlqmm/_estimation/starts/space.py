"""The coordinates in which the search moves, and the curve as a function of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._estimation.starts.sample import Sample
from nlqmm._typing import Array

Hints = Mapping[int, Mapping[str, float]]


class Term(NamedTuple):
    """One parameter's coefficients, as ``held + basis @ coordinates``; shapes (p_s,), (p_s, k)."""

    held: Array
    basis: Array


def free_term(block: Array) -> Term:
    """Return the term in which every coefficient moves."""
    return Term(np.zeros(block.shape[1]), np.eye(block.shape[1]))


def common_term(block: Array, given: Array, weights: Array) -> Term:
    """Return the term with one coordinate: the parameter's level, as even over rows as F allows.

    It has no coordinate if the given coefficients settle the level.
    """
    free = np.isnan(given)
    held = np.where(free, 0.0, given)
    if not free.any() or (not free.all() and _constant(block[:, ~free], weights)[1] > 1 - 1e-8):
        return Term(held, np.zeros((len(given), 0)))
    basis = np.zeros((len(given), 1))
    basis[free, 0] = _constant(block[:, free], weights)[0]
    return Term(held, basis)


def _constant(block: Array, weights: Array) -> tuple[Array, float]:
    """Return the coefficients that come nearest to a column of ones, and the share explained."""
    ones = (block == 1).all(axis=0)
    if ones.any():
        return np.eye(len(ones))[ones.argmax()], 1.0
    weighted = block.T * (weights / weights.sum())
    gram, means = weighted @ block, weighted.sum(axis=1)
    coefficients = solve_normal(gram, means)
    share = float(coefficients @ means)
    if share < 0.01:
        # Centred columns have no level; any direction of about unit size will do.
        return 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)), share
    return coefficients, share


def solve_normal(gram: Array, right: Array) -> Array:
    """Solve stacked normal equations (..., k, k) in any units; singular or undefined ones too."""
    size = np.sqrt(gram.diagonal(axis1=-2, axis2=-1))
    size = np.where(size > 0, size, 1.0)
    if size.shape[-1] == 1:
        return right / size / size
    scaled = gram / size[..., None] / size[..., None, :]
    if not np.isfinite(scaled.sum()):
        scaled[~np.isfinite(scaled).all(axis=(-2, -1))] = 0.0
    np.einsum("...ii->...i", scaled)[...] += 1e-12
    return np.linalg.solve(scaled, (right / size)[..., None])[..., 0] / size


@dataclass(frozen=True, eq=False)
class Space:
    """K points at once: coordinates (K, d) that are searched, and (K, l) that are solved for.

    ``terms`` has one entry for each of the curve's parameters. ``searched`` and ``linear`` list
    positions in it; the curve is linear in the latter. ``hints`` stand in for the answers of the
    registered models' starters, by the position of each call; with None, the starters are asked.
    """

    sample: Sample
    terms: tuple[Term, ...]
    searched: tuple[int, ...]
    linear: tuple[int, ...]
    hints: Hints | None = None

    @property
    def problem(self) -> Problem:
        """The whole problem."""
        return self.sample.problem

    @cached_property
    def slices(self) -> dict[int, slice]:
        """Where each parameter's coordinates lie, with the searched before the linear."""
        order = self.searched + self.linear
        ends = np.cumsum([0] + [self.terms[s].basis.shape[1] for s in order]).tolist()
        return {s: slice(ends[i], ends[i + 1]) for i, s in enumerate(order)}

    @cached_property
    def n_linear(self) -> int:
        """Number of linear coordinates."""
        return sum(self.terms[s].basis.shape[1] for s in self.linear)

    @cached_property
    def offsets(self) -> list[Array]:
        """Each parameter's (n,) values when its coordinates are zero."""
        return [b @ term.held for b, term in zip(self._blocks, self.terms, strict=True)]

    @cached_property
    def columns(self) -> dict[int, Array]:
        """Each parameter's slope in its coordinates, (k, n)."""
        return {s: (self._blocks[s] @ self.terms[s].basis).T for s in self.slices}

    @cached_property
    def _blocks(self) -> list[Array]:
        return [block[self.sample.rows] for block in self.problem.fixed]

    @cached_property
    def _plain(self) -> set[int]:
        """The parameters that equal their one coordinate on every row."""
        ones = (s for s, c in self.columns.items() if len(c) == 1 and (c == 1).all())
        return {s for s in ones if not self.terms[s].held.any()}

    def beta(self, point: Array) -> Array:
        """Return β (p,) from one point's coordinates (d + l,)."""
        parts = [term.held for term in self.terms]
        for s, at in self.slices.items():
            parts[s] = parts[s] + self.terms[s].basis @ point[at]
        return np.concatenate(parts)

    def linearise(self, points: Array, which: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the residuals (K, n), and the slopes (K, k, n) in some parameters' coordinates."""
        phi = list(self.offsets)
        for s, at in self.slices.items():
            part = points[:, at]
            phi[s] = part if s in self._plain else phi[s] + part @ self.columns[s]
        curve, x, y = self.problem.curve, self.sample.x, self.sample.y
        jacobian = np.empty((len(points), sum(len(self.columns[s]) for s in which), len(y)))
        if not which:
            return y - curve.value(phi, x) + np.zeros((len(points), 1)), jacobian
        for repair in (False, True):
            value, slopes = curve.value_and_jacobian(phi, x, repair)
            first = 0
            for s in which:
                columns = self.columns[s]
                slope = slopes[s][:, None] if slopes[s].ndim == 2 else slopes[s]
                np.multiply(slope, columns, out=jacobian[:, first : first + len(columns)])
                first += len(columns)
            broken = ~np.isfinite(jacobian.sum(axis=(1, 2)))
            if not broken.any() or not (broken & np.isfinite(value.sum(axis=-1))).any():
                break
        return y - value, jacobian

    def profile(self, searched: Array, weights: Array, passes: int = 1) -> tuple[Array, Array]:
        """Solve for the linear coordinates; return all coordinates (K, d + l) and the residuals.

        The first pass uses the given row weights, (n,) or (K, n). Later passes reweight.
        """
        points = np.concatenate([searched, np.zeros((len(searched), self.n_linear))], axis=1)
        start, basis = self.linearise(points, self.linear)
        residuals = start
        for done in range(passes if self.linear else 0):
            if done:
                scale = self.sample.scale(residuals[best(residuals, self.sample)])
                weights = self.sample.weights / np.sqrt(1 + np.square(residuals / scale))
            weighted = basis * weights[..., None, :]
            linear = solve_normal(
                weighted @ basis.swapaxes(1, 2), (weighted @ start[..., None])[..., 0]
            )
            points[:, searched.shape[1] :] = linear
            residuals = start - (linear[:, None] @ basis)[:, 0]
        return points, residuals


def losses(residuals: Array, sample: Sample) -> Array:
    """Return each point's absolute loss (K,), infinite where the curve is undefined."""
    loss = np.abs(residuals) @ sample.weights
    return np.where(np.isnan(loss), np.inf, loss)


def best(residuals: Array, sample: Sample) -> int:
    """Return the point with the least absolute loss."""
    return int(losses(residuals, sample).argmin())
