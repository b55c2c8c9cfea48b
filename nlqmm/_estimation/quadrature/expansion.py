"""Bootstrap replicates from the likelihood near its maximum.

A resample only reweights the units: ℓ*(θ) = Σ_i c_i ℓ_i(θ). So replicates share the fit's nodes,
and each unit's score S_i and curvature H_i give the one-step estimate
θ* = θ̂ + (Σ c_i H_i)⁻¹ Σ (c_i − 1) S_i. A refit climbs on from there.
"""

from typing import NamedTuple

import numpy as np

from nlqmm._core.error_model import ErrorModel
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._estimation.numerics.newton import inverse, inverse_root, maximise, newton_step
from nlqmm._estimation.quadrature.ascent import required
from nlqmm._estimation.quadrature.curvature import Curvature, Probe, sample_of
from nlqmm._estimation.quadrature.nested import coarse_count, first_count
from nlqmm._estimation.quadrature.posterior import Nodes
from nlqmm._estimation.quadrature.shards import Shards, Totals, place_for
from nlqmm._typing import Array, Indices

# With so few units a resample's likelihood often has several maxima. Refits would cling to the one
# next to the estimate and shrink the standard errors, so they start from a pooled curve.
FEW_UNITS = 10
_FREE_WORK = 15_000  # rows times nodes, below which overheads outweigh the arithmetic
_CLOSE = 0.08  # a gain that one more Newton step takes up, to within a few % of a standard error
_FLATTEST = 0.15  # a resample's curvature over the fit's, in any direction
_MOST_STEPS = 12
_UNUSUAL = ("several_peaks", "ties", "unidentified", "rough_integral")


class Reweighted(NamedTuple):
    """A resample's log-likelihood at θ, and the evaluation that it is made from."""

    theta: Array
    value: float
    gradient: Array
    totals: Totals


def suits_refits(problem: Problem, estimate: Estimate) -> bool:
    """Tell whether refits may start from an expansion of this fit."""
    usual = not any(flag.kind in _UNUSUAL for flag in estimate.flags)
    return bool(problem.q) and problem.n_units > FEW_UNITS and estimate.converged and usual


class Expansion:
    """Each unit's score at an estimate, with its ``nodes`` if they are ``kept``.

    Differences are taken on ``sample``: the likelihood, on few nodes, of a ``part`` of the problem
    whose units ``stand_for`` all. Call `measure` before asking for replicates.
    """

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        errors: ErrorModel,
        count: int | None,
        kept: bool = False,
    ) -> None:
        fine, self.theta, most = place_for(problem, estimate, errors, count)
        self.layout, home = fine.layout, required(fine(self.theta, most * kept))
        self.scores, self.nodes = home.weights[:, None] * home.scores, home.nodes
        self._left, self._usual = home.gradient, count or first_count(problem)
        free = 0 if problem.nesting or not problem.q else min(_FREE_WORK // len(problem.y), 89)
        count = count or max(coarse_count(problem), free)
        self._usual = max(self._usual, count)
        # With few units the likelihood is further from quadratic, so refits must climb higher.
        self._close = _CLOSE * np.clip(problem.n_units / 100, 0.25, 1) ** 2
        self._coarse = fine.with_count(count)
        self.part, self.sample, self.stand_for = problem, self._coarse, np.ones(problem.n_units)
        if chosen := sample_of(problem):
            self.part, self.stand_for = problem.take(chosen[0]), chosen[1]
            effects = estimate.effects[chosen[0]]
            self.sample = Shards.placed(self.part, estimate, errors, effects, count, 2)[0]

    def measure(self, refits: bool, most: int = 0, probe: Probe | None = None) -> None:
        """Find the curvature, and for ``refits`` the errors of the few nodes that they use."""
        at = self.theta, self.stand_for
        self.curvature = Curvature.of(self.sample, *at, None, most, probe)
        self._bend = 0 * self.curvature.total
        if self.layout.errors.width:
            # A kinked loss needs more nodes, and its mean curvature over the replicates' spread.
            cov = inverse(self.curvature.total)
            spread = cov @ (self.scores.T @ self.scores) @ cov * np.median(self.stand_for)
            self.curvature = Curvature.of(self.sample.with_count(self._usual), *at, spread)
            if refits:
                self._bend = self.curvature.total - Curvature.of(self.sample, *at, spread).total
        self._root = inverse_root(self.curvature.total)
        self._own_root = inverse_root(
            self.curvature.total[: self.layout.xi.stop, : self.layout.xi.stop]
        )
        if refits:
            rough = required(self._coarse(self.theta))
            self._errors = self.scores - rough.weights[:, None] * rough.scores
            self._effective = rough.effective

    def coarse_nodes(self, most: int) -> Nodes | None:
        """Return the nodes that refits use, at the estimate."""
        return required(self._coarse(self.theta, most, gradient=False)).nodes

    def one_step(self, counts: Indices) -> Array:
        """Return θ after one Newton step on the resampled scores, with the fit's curvature."""
        return self.theta + self._root @ ((counts - 1.0) @ self.scores @ self._root)

    def refit(self, counts: Indices, most: int = 0) -> tuple[Array, Reweighted] | None:
        """Return a resample's maximum and the last evaluation, or None if it is not trusted."""
        curvature = self.curvature.total
        if len(self.curvature.by_unit) == len(counts):
            curvature = curvature + np.tensordot(counts - 1.0, self.curvature.by_unit, 1)
        # A lost level of a factor, or a variance about to leave zero, flattens some direction.
        own = slice(self.layout.xi.stop)
        if (
            np.linalg.eigvalsh(self._own_root.T @ curvature[own, own] @ self._own_root)[0]
            < _FLATTEST
        ):
            return None
        values, vectors = np.linalg.eigh(self._root.T @ curvature @ self._root)
        back = vectors.T @ self._root.T @ self.curvature.total
        curvature = (back.T * np.maximum(values, 0.4)) @ back
        tilt = counts @ self._errors - self._left

        def objective(theta: Array) -> Reweighted | None:
            if (at := self._coarse(theta, most)) is None:
                return None
            weights, (penalty, slopes) = counts * at.weights, at.penalty
            bent = self._bend @ (theta - self.theta)
            value = weights @ at.by_unit - penalty + (tilt - bent / 2) @ (theta - self.theta)
            return Reweighted(theta, float(value), weights @ at.scores - slopes + tilt - bent, at)

        first = objective(self.theta + newton_step(curvature, (counts - 1.0) @ self.scores))
        if first is None:
            return None
        run = maximise(objective, first, curvature, tol=self._close, max_steps=_MOST_STEPS)
        strayed = run.point.totals.effective < 0.3 * self._effective
        if run.remaining > _CLOSE or counts @ strayed > 0.03 * len(counts):
            return None
        theta = run.point.theta + newton_step(run.curvature, run.point.gradient)
        # The corrections hold only nearby, so the climb may not go far beyond the first step.
        step, more = first.theta - self.theta, theta - first.theta
        near = more @ curvature @ more < 1 + 0.5 * step @ curvature @ step
        return (theta, run.point) if near else None
