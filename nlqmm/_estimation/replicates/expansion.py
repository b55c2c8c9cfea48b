"""Bootstrap replicates by a few Newton steps from the estimate (Andrews 2002, Econometrica 70).

A resample only reweights the units: ℓ*(θ) = Σ_i c_i ℓ_i(θ). So replicates share the fit's nodes and
its curvature H, and each unit's score S_i gives the first step without a pass over the data:
θ* = θ̂ + H⁻¹ Σ (c_i − 1) S_i. A refit climbs on from there, on as few nodes as will do.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit
from nlqmm._errors import EstimationError, NlqmmError
from nlqmm._estimation.diagnosis.identification import (
    RUN_OFF,
    drift,
    require_determined,
    require_identified,
)
from nlqmm._estimation.numerics.newton import Point, climbing, inverse, inverse_root, newton_step
from nlqmm._estimation.numerics.subsample import Subsample
from nlqmm._estimation.quadrature.curvature import Curvature, Probe, off_zero, sample_of
from nlqmm._estimation.quadrature.likelihood import Evaluation, Likelihood, required
from nlqmm._estimation.quadrature.maximum import is_costly
from nlqmm._estimation.quadrature.nodes import node_count, work_of
from nlqmm._estimation.quadrature.posterior import affordable, place_at, place_for
from nlqmm._estimation.replicates.batches import Reading, Resample, batch_of, batch_size
from nlqmm._estimation.replicates.lockstep import Question, Routine, in_lockstep
from nlqmm._typing import Array

# A resample's maximum lies a usual amount above its value at θ̂. These are shares of that amount:
_CLOSE = 0.0125  # what may be left to the last step; more would shrink the draws in curved valleys
_CLOSE_NESTED = 0.05  # the same for costly nested data under a smooth density
REACH = 2.0  # what one step may aim at
LEAST_GAIN = 1e-4  # the usual amount, if the units are all alike
_NODE_ERROR = 0.1  # in standard errors; half of it where more nodes cost little
_LATTICES = (3, 5, 8, 13, 21, 34, 55, 89, 144, 233, 377, 610)  # Fibonacci's numbers give the best
_CHEAP_PAIRS = 25_000  # rows times nodes
_ROUNDS = 20
_LOST = 0.1  # the share of clusters whose integrands may leave their nodes, before those follow
_DRIFT, _EXACT = 1.5, 0.002  # once a slope has changed by that factor, the tolerance is this


class ExpansionPoint(NamedTuple):
    """A fit's likelihood at its estimate θ̂.

    Attributes
    ----------
    fit : Fit
    fine : Likelihood
        That of all the data, on as many nodes as the fit had.
    at : Evaluation
        Its evaluation at θ̂.
    sample, sampled : Subsample and Likelihood
        The units on which differences are taken, and their likelihood.
    """

    fit: Fit
    fine: Likelihood
    at: Evaluation
    sample: Subsample
    sampled: Likelihood

    @classmethod
    def of(cls, problem: Problem, fit: Fit, errors: ErrorModel, linear: bool) -> Self:
        """Place the nodes. For a ``linear`` bootstrap, large data get their scores on few."""
        estimate, given = fit.estimate.full_model, fit.settings.control.nodes
        if is_costly(problem, errors):
            problem = problem.in_single_precision()
        sample = sample_of(problem, estimate.beta)
        large, coarse = sample.problem is not problem, node_count(problem, coarse=True)
        count = given or (coarse if linear and large else None)
        fine, theta = place_for(problem, estimate, errors, count)
        at = required(fine(theta, keep=0 if errors.kinked else affordable(problem)))
        # A refit corrects its curvature as it goes. One step cannot, so it needs more nodes.
        if linear:
            count = node_count(problem, coarse=not errors.kinked)
        elif _is_costly_nested(problem, errors):
            count = coarse
        else:
            count = max(coarse // 3, min(coarse, 13))
        if large:
            part, effects = sample.problem, estimate.effects[sample.clusters]
            model = estimate.beta, estimate.cov, errors
            sampled = place_at(part, *model, effects, given or count, 2)[0]
        else:
            sampled = fine if linear else fine.with_rule(given or count)
        return cls(fit, fine, at, sample, sampled)


class Refit(NamedTuple):
    """A resample's maximum θ."""

    theta: Array
    resample: Resample


class Expansion:
    """Each unit's score and the curvature at an estimate, and the replicates that follow.

    Attributes
    ----------
    theta : array
        The estimate.
    layout : Layout
    curvature : Curvature
    coarse : Likelihood
        That of all the data, on the nodes that the refits use.
    batch_size : int
        How many resamples `refits` takes at a time.
    """

    def __init__(self, point: ExpansionPoint, linear: bool, probe: Probe | None = None) -> None:
        self._fit, fine, at, sample, sampled = point
        self.theta, self.layout, kinked = at.theta, fine.layout, at.errors.kinked
        # No resample's gradient would lead away from a zero variance.
        origin = self.theta if linear else off_zero(fine, self.theta)
        self._scores = at.weights[:, None] * at.scores
        spread = np.zeros((len(origin),) * 2)  # long steps would change a density's shape too much
        if kinked:
            # A working likelihood's own curvature does not give the spread of the replicates.
            coarse = sampled.with_rule(node_count(sample.problem, coarse=True))
            cov = inverse(Curvature.of(coarse, origin, sample.sampling_weights).total)
            sandwich = cov @ (self._scores.T @ self._scores) @ cov
            spread = sandwich * np.median(sample.sampling_weights)
        self.curvature = Curvature.of(sampled, origin, sample.sampling_weights, spread, probe)
        self._root = inverse_root(self.curvature.total)
        self._usual_gain = max(0.5 * ((self._scores @ self._root) ** 2).sum(), LEAST_GAIN)
        rough = not kinked and _is_costly_nested(fine.problem, at.errors)
        self._tol = self._usual_gain * (_CLOSE_NESTED if rough else _CLOSE)
        self.coarse = fine if linear or self._fit.settings.control.nodes else self._coarsened(fine)
        self._at_origin = at if linear else required(self.coarse(origin))
        self.batch_size = 1 if linear else batch_size(self.coarse)

    def _coarsened(self, fine: Likelihood) -> Likelihood:
        """Return the smallest rule that steps as the fine one does, at a typical replicate."""
        problem, errors = fine.problem, self.layout.errors
        *fewer, most = _ladder(problem, errors)
        if not fewer:
            return fine.with_rule(most)
        cov, tries = self._root @ self._root.T, 1 if _is_costly_nested(problem, errors) else 3
        resamples = np.random.default_rng(0).poisson(size=(tries, problem.n_units))
        seen = [(counts, point) for counts in resamples if (point := fine(self.one_step(counts)))]
        variances = ((self._scores @ cov) ** 2).sum(axis=0)

        def error(coarse: Likelihood, counts: Array, point: Evaluation) -> float:
            """Return how far the coarse rule moves a Newton step, in standard errors."""
            if (other := coarse(point.theta)) is None:
                return np.inf
            step = counts * point.weights @ (other.scores - point.scores) @ cov
            return float(np.sqrt(np.mean(step**2 / variances)))

        for count in fewer:
            coarse, cheap = fine.with_rule(count), 2 * work_of(problem, count) <= _CHEAP_PAIRS
            allowed = _NODE_ERROR / 2 if cheap else _NODE_ERROR
            if seen and np.median([error(coarse, *each) for each in seen]) < allowed:
                return coarse
        return fine.with_rule(most)

    def one_step(self, counts: Array) -> Array:
        """Return θ after one Newton step on the resampled scores."""
        return self.theta + self._root @ ((counts - 1.0) @ self._scores @ self._root)

    def refits(self, batch: Sequence[Array]) -> list[Refit | NlqmmError]:
        """Return the maximum of each resample of a batch, from its counts, or why it has none."""
        whole = self.coarse.problem
        climbs = [self._climb(counts) for counts in batch]
        return in_lockstep(climbs, lambda resamples: batch_of(whole, resamples).readings)

    def _climb(self, counts: Array) -> Routine[Refit]:
        origin, fitted = self._at_origin, self._fit.estimate.full_model
        resample = Resample(np.flatnonzero(counts), self.coarse.resampled(counts))
        sample, effective = resample.problem, origin.effective[resample.units]
        require_identified(sample, fitted.beta)

        def ask(theta: Array) -> Routine[Reading | None]:
            reading: Reading | None = yield Question(resample, theta)
            return reading

        added = (counts - 1) * origin.weights
        point: Point | Reading = Point(
            origin.theta,
            origin.value + float(added @ origin.by_unit),
            origin.gradient + added @ origin.scores,
        )
        curvature, tol, reach = self.curvature.total, self._tol, REACH * self._usual_gain
        shares = sample.unit_weights / sample.unit_weights.sum()
        for _ in range(_ROUNDS):
            run = yield from climbing(ask, point, curvature, tol, max_steps=4, reach=reach)
            point, curvature = run.point, run.curvature
            if not isinstance(point, Reading):  # no step was taken
                point = required((yield from ask(origin.theta)))
            if shares @ (point.effective < effective / 2) > _LOST:
                followed = resample.likelihood.following(required(point.whole()))
                resample = Resample(resample.units, followed)
                point = required((yield from ask(point.theta)))
                effective = point.effective
            elif run.remaining < tol:
                theta = point.theta + newton_step(curvature, point.gradient)
                beta = theta[self.layout.beta]
                # A coefficient on its way to a plateau gains little at each step.
                if (moved := drift(sample, beta, fitted.beta)) < _DRIFT or tol <= _EXACT:
                    break
                tol = _EXACT
        else:
            raise EstimationError("No convergence: The log-likelihood kept rising.")
        if moved > RUN_OFF:
            learnt = fitted.errors and fitted.errors.at(theta[self.layout.eta])
            effects = required(point.whole()).effects()[0]
            new = replace(fitted, beta=beta, effects=effects, errors=learnt)
            require_determined(sample, new, fitted, self._fit.settings.tau)
        return Refit(theta, resample)


def _is_costly_nested(problem: Problem, errors: ErrorModel) -> bool:
    return problem.nesting is not None and is_costly(problem, errors)


def _ladder(problem: Problem, errors: ErrorModel) -> list[int]:
    """Return the numbers of nodes that a refit may use, from the fewest."""
    usual, coarse = node_count(problem), node_count(problem, coarse=True)
    if _is_costly_nested(problem, errors):
        return [coarse, usual]
    if errors.kinked:  # on few nodes its kinks would hold the refits back
        return [usual]
    # Beyond the coarse rule, nodes are added only while they cost little.
    most = np.clip(_CHEAP_PAIRS // len(problem.y), coarse, 2 * coarse)
    return [count for count in _LATTICES if coarse / 3 <= count <= most]
