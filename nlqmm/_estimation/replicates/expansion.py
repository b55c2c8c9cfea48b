"""Bootstrap replicates from the likelihood near its maximum.

A resample only reweights the units: ℓ*(θ) = Σ_i c_i ℓ_i(θ). So replicates share the fit's nodes,
and each unit's score S_i and curvature H_i give the one-step estimate
θ* = θ̂ + (Σ c_i H_i)⁻¹ Σ (c_i − 1) S_i. A refit climbs on from there.
"""

from typing import NamedTuple

import numpy as np

from nlqmm._core.error_model import ErrorModel
from nlqmm._core.findings import RoughIntegral, SeveralPeaks, Ties, Undetermined
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._estimation.estimators.quadrature import FEW_UNITS
from nlqmm._estimation.numerics.newton import (
    inverse,
    inverse_root,
    maximise,
    newton_step,
    possible_gain,
    raised,
)
from nlqmm._estimation.quadrature.ascent import required
from nlqmm._estimation.quadrature.curvature import Curvature, Probe, sample_of
from nlqmm._estimation.quadrature.nodes import node_count
from nlqmm._estimation.quadrature.posterior import Nodes
from nlqmm._estimation.quadrature.shards import Shards, Totals, place_for
from nlqmm._typing import Array, Indices

_FREE_WORK = 17_000  # rows times nodes, below which overheads outweigh the arithmetic
_CLOSE = 0.08  # a gain that one more Newton step takes up, to within a tenth of a standard error
_FLATTEST = 0.15  # a resample's curvature over the fit's, in any direction
_MOST_STEPS = 12


class Reweighted(NamedTuple):
    """A resample's log-likelihood at θ, and the evaluation that it is made from."""

    theta: Array
    value: float
    gradient: Array
    totals: Totals


def suits_refits(problem: Problem, estimate: Estimate) -> bool:
    """Tell whether refits may start from an expansion of this fit."""
    usual = not estimate.finding(SeveralPeaks, Ties, Undetermined, RoughIntegral)
    return bool(problem.q) and problem.n_units > FEW_UNITS and estimate.converged and usual


class Expansion:
    """Each unit's score at an estimate, with its ``nodes`` if they are ``kept``.

    Differences are taken on ``sample``: the likelihood of a ``part`` of the problem, whose units
    ``stand_for`` all. If ``rough``, large data get their scores on few nodes.
    Call `measure` before asking for replicates.
    """

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        errors: ErrorModel,
        count: int | None,
        *,
        rough: bool,
        kept: bool = False,
    ) -> None:
        self.part, chosen, self.stand_for = sample_of(problem)
        sampled = self.part is not problem
        few = node_count(problem, coarse=True) if rough and sampled else None
        fine, self.theta, most = place_for(problem, estimate, errors, count or few)
        self.layout, home = fine.layout, required(fine(self.theta, most * kept))
        self.scores, self.nodes = home.weights[:, None] * home.scores, home.nodes
        self._left = home.gradient
        if not count:
            # On few nodes a kinked loss has the wrong curvature, by up to a fifth.
            count = node_count(problem, coarse=not errors.kinked)
            if problem.q and not problem.nesting:
                count = max([count, *(k for k in (34, 55, 89) if k * len(problem.y) <= _FREE_WORK)])
        # With few units the likelihood is further from quadratic, so refits must climb higher.
        self._close = _CLOSE * np.clip(problem.n_units / 100, 0.25, 1) ** 2
        self._shards = fine.with_count(count)
        self.sample = self._shards
        if sampled:
            effects = estimate.effects[chosen]
            self.sample = Shards.placed(self.part, estimate, errors, effects, count, 2)[0]

    def measure(self, refits: bool, most: int = 0, probe: Probe | None = None) -> None:
        """Find the curvature, and for ``refits`` the errors of the nodes that they use."""
        at, own, spread = (self.theta, self.stand_for), slice(self.layout.xi.stop), None
        if self.layout.errors.kinked:
            # A working likelihood's own curvature does not give the spread of the replicates.
            few = self.sample.with_count(node_count(self.part, coarse=True))
            cov = inverse(Curvature.of(few, *at).total)
            spread = cov @ (self.scores.T @ self.scores) @ cov * np.median(self.stand_for)
        elif not refits:
            # Long steps can change a density's shape out of all recognition. A refit notices a
            # wrong curvature and a single step does not, so it takes the shortest differences.
            spread = np.zeros((len(self.theta),) * 2)
        self.curvature = Curvature.of(self.sample, *at, spread, most, probe)
        self._root = inverse_root(self.curvature.total)
        self._own_root = inverse_root(self.curvature.total[own, own])
        if refits:
            # The nodes' error in each score is nearly constant, so refits can take it out.
            home = required(self._shards(self.theta))
            self._errors = self.scores - home.weights[:, None] * home.scores
            self._effective = home.effective

    def refit_nodes(self, most: int) -> Nodes | None:
        """Return the nodes that refits use, at the estimate."""
        return required(self._shards(self.theta, most, gradient=False)).nodes

    def one_step(self, counts: Indices) -> Array:
        """Return θ after one Newton step on the resampled scores, with the fit's curvature."""
        return self.theta + self._root @ ((counts - 1.0) @ self.scores @ self._root)

    def refit(self, counts: Indices, most: int = 0) -> tuple[Array, Reweighted] | None:
        """Return a resample's maximum and the last evaluation, or None if it is not trusted."""
        if (curvature := self._curvature_of(counts)) is None:
            return None
        step = newton_step(curvature, (counts - 1.0) @ self.scores)
        shards, tilt = self._shards.only(counts > 0), counts @ self._errors - self._left

        def objective(theta: Array) -> Reweighted | None:
            if (at := shards(theta, most)) is None:
                return None
            weights, (penalty, slopes) = counts * at.weights, at.parts[0].penalty
            value = weights @ at.by_unit - penalty + tilt @ (theta - self.theta)
            return Reweighted(theta, float(value), weights @ at.scores - slopes + tilt, at)

        if (first := objective(self.theta + step)) is None:
            return None
        run = maximise(objective, first, curvature, tol=self._close, max_steps=_MOST_STEPS)
        theta = run.point.theta + newton_step(run.curvature, run.point.gradient)
        # The frozen nodes and their corrections hold only nearby.
        more = theta - self.theta - step
        strayed = counts @ (run.point.totals.effective < 0.3 * self._effective) / len(counts)
        near = more @ curvature @ more < 1 + 0.5 * step @ curvature @ step and strayed <= 0.03
        left = max(run.remaining, possible_gain(curvature, run.point.gradient) / 4)
        return (theta, run.point) if near and left <= _CLOSE else None

    def _curvature_of(self, counts: Indices) -> Array | None:
        """Return a resample's curvature, or None if β or ξ has too little in some direction.

        A lost level of a factor does that, and so does a variance that is about to leave zero.
        """
        curvature, own = self.curvature.total, slice(self.layout.xi.stop)
        if len(self.curvature.by_unit) == len(counts):
            curvature = curvature + np.tensordot(counts - 1.0, self.curvature.by_unit, 1)
        if (
            np.linalg.eigvalsh(self._own_root.T @ curvature[own, own] @ self._own_root)[0]
            < _FLATTEST
        ):
            return None
        return raised(self._root.T @ curvature @ self._root, self._root, 0.4)
