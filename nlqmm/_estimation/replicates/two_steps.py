"""Bootstrap replicates of both steps, from their expansion about the estimate.

Step 2 solves Σ_i c_i g_i(θ₂; θ₁) = 0. Let A = −∂g/∂θ₂, and let B be the change of g with θ₁ when
β₂ moves along with β₁, which is Pθ₁. Both are summed over the units. The one-step estimate is then
θ₂* = θ̂₂ + Pδ + A⁻¹(Σ (c_i − 1) g_i + Bδ), for step 1's move δ = θ₁* − θ̂₁.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.learnt_errors import LearntErrors, scatter_of
from nlqmm._core.problem import Problem
from nlqmm._core.records import Draw, Estimate, Fit
from nlqmm._estimation.estimators.calibrated.pairs import Pairs
from nlqmm._estimation.estimators.calibrated.quantile import Objective, Point
from nlqmm._estimation.numerics.newton import inverse_root, maximise, newton_step, raised
from nlqmm._estimation.quadrature.ascent import required
from nlqmm._estimation.quadrature.curvature import cubature
from nlqmm._estimation.quadrature.posterior import Nodes
from nlqmm._estimation.quadrature.shards import Totals, affordable
from nlqmm._estimation.replicates.expansion import Expansion
from nlqmm._typing import Array, Indices

_CLOSE = 0.02  # a gain that one more Newton step takes up
_FLATTEST = 0.2  # of the curvature that the full model expects


class _Level(NamedTuple):
    """θ̂₂; each unit's g_i, and the coarse nodes' error in it; the gradient at θ̂₂; A; and B."""

    tau: float
    theta: Array
    scores: Array
    errors: Array
    left: Array
    curvature: Array
    coupling: Array


class TwoSteps:
    """A function from a resample's counts to its draw at each level, or None if not trusted."""

    def __init__(self, problem: Problem, fits: Sequence[Fit], linear: bool) -> None:
        full, count = fits[0].estimate.full, fits[0].settings.control.nodes
        assert full is not None
        assert full.errors is not None
        self._problem, self._linear, self._errors = problem, linear, full.errors
        self._first = first = Expansion(problem, full, full.errors, count, rough=linear, kept=True)
        self._most = affordable(problem)
        pairs, first.nodes = self._pairs(problem, first.theta, first.nodes), None
        self._tied, self._start = pairs.tied, np.append(full.beta, np.ones(pairs.tied.shape[1]))
        self._system = pairs.projection(self._start)
        self._follow = np.eye(len(self._start), len(first.theta)) * (
            np.arange(len(first.theta)) < problem.p
        )
        thetas = {fit.settings.level: self._theta(fit.estimate) for fit in fits}
        stand_for = first.part.by_cluster(first.stand_for)
        part = replace(first.part, weights=first.part.weights * stand_for)
        most, changes = affordable(part), []

        def gradients(at: Totals) -> Array:
            moved, errors = self._pairs(part, at.theta, at.nodes), self._errors_at(at.theta)
            along = self._follow @ (at.theta - first.theta)
            points = (self._objective(moved, errors, tau)(t + along) for tau, t in thetas.items())
            return np.array([required(point).gradient for point in points])

        first.measure(not linear, most, lambda a, b: changes.append(gradients(b) - gradients(a)))
        self.sound = first.curvature.sound
        couplings = np.stack(changes, axis=2) @ np.linalg.inv(2 * first.curvature.steps)
        sampled = self._pairs(part, first.theta, required(first.sample(first.theta, most)).nodes)
        coarse = None
        if not linear:
            coarse = self._pairs(problem, first.theta, first.refit_nodes(self._most))
        self._levels = [
            self._level(tau, theta, coupling, pairs, coarse, sampled)
            for (tau, theta), coupling in zip(thetas.items(), couplings, strict=True)
        ]

    def _theta(self, level: Estimate) -> Array:
        return np.append(level.beta, level.loadings @ self._tied / self._tied.sum(axis=0))

    def _errors_at(self, theta: Array) -> LearntErrors:
        return self._errors.at(theta[self._first.layout.eta])

    def _pairs(self, problem: Problem, theta: Array, nodes: Nodes | None) -> Pairs:
        assert nodes is not None
        return Pairs(problem, theta[self._first.layout.beta], self._errors_at(theta), nodes)

    def _objective(self, pairs: Pairs, errors: LearntErrors, tau: float) -> Objective:
        return Objective(pairs, errors.shape, self._start, self._system, tau)

    def _level(
        self,
        tau: float,
        theta: Array,
        coupling: Array,
        pairs: Pairs,
        coarse: Pairs | None,
        sampled: Pairs,
    ) -> _Level:
        whole, home = (self._objective(each, self._errors, tau) for each in (pairs, sampled))
        errors = scores = whole.scores(theta)
        if coarse is not None:
            errors = scores - self._objective(coarse, self._errors, tau).scores(theta)
        left = scores.sum(axis=0) - whole.prior @ (theta - whole.implied)
        # As in step 1, the curvature is averaged over about the sample's standard errors.
        root = inverse_root(whole.curvature(self._system[0]))
        steps = cubature(np.eye(len(root))) * np.sqrt(np.median(self._first.stand_for))
        low, high = (
            np.array([required(home(theta + side * root @ step)).gradient for step in steps.T])
            for side in (-1, 1)
        )
        scaled = np.linalg.solve(steps.T, (low - high) @ root) / 2
        curvature = raised((scaled + scaled.T) / 2, root, _FLATTEST)
        return _Level(tau, theta, scores, errors, left, curvature, coupling)

    def __call__(self, counts: Indices) -> list[Draw] | None:
        """Return the draw at each level."""
        if self._linear:
            theta = self._first.one_step(counts)
            found = [self._one_step(level, counts, theta) for level in self._levels]
            return self._draws(theta, found)
        if (refit := self._first.refit(counts, self._most)) is None:
            return None
        theta, last = refit
        pairs = self._pairs(self._problem.resample(counts), last.theta, last.totals.nodes)
        errors, found = self._errors_at(last.theta), []
        for level in self._levels:
            objective = self._objective(pairs, errors, level.tau)
            tilt = counts @ level.errors - level.left
            own = _climb(objective, level, tilt, self._one_step(level, counts, last.theta))
            if own is None:
                return None
            # The pairs are those of step 1's last evaluation, which its last step then left.
            found.append(own + self._carried(level, theta - last.theta))
        return self._draws(theta, found)

    def _one_step(self, level: _Level, counts: Indices, first: Array) -> Array:
        own = newton_step(level.curvature, (counts - 1.0) @ level.scores)
        return level.theta + own + self._carried(level, first - self._first.theta)

    def _carried(self, level: _Level, move: Array) -> Array:
        """Return how far a move of θ₁ takes θ₂."""
        return self._follow @ move + newton_step(level.curvature, level.coupling @ move)

    def _draws(self, theta: Array, levels: Sequence[Array]) -> list[Draw]:
        beta, factor, _ = self._first.layout.split(theta)
        errors, p = self._errors_at(theta), len(beta)
        extra = errors.named(scatter_of(self._problem))
        full = Draw(beta, factor @ factor.T, errors.scale, extra, errors)
        loadings = [self._tied @ each[p:] for each in levels]
        return [
            full._replace(beta=each[:p], cov=full.cov * np.outer(own, own), errors=None, full=full)
            for each, own in zip(levels, loadings, strict=True)
        ]


def _climb(objective: Objective, level: _Level, tilt: Array, start: Array) -> Array | None:
    """Maximise a resample's objective, with the coarse nodes' error taken out of its gradient."""

    def tilted(theta: Array) -> Point | None:
        at = objective(theta)
        return at and Point(theta, at.value + tilt @ (theta - level.theta), at.gradient + tilt)

    if (first := tilted(start)) is None:
        return None
    run = maximise(tilted, first, level.curvature, tol=_CLOSE, max_steps=40)
    if run.remaining > _CLOSE:
        return None
    return run.point.theta + newton_step(run.curvature, run.point.gradient)
