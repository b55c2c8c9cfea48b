"""The likelihoods of a batch of resamples, each at its own θ, from one pass.

The resamples' clusters lie side by side in one problem, in which each cluster has its own β, L and
η. The integrator then treats them as it does any others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nlqmm._core.errors.learnt_errors import LearntErrors
from nlqmm._core.problem import Problem
from nlqmm._estimation.quadrature.integral import Integral, Quadrature
from nlqmm._estimation.quadrature.integrand import Request
from nlqmm._estimation.quadrature.likelihood import Evaluation, Likelihood
from nlqmm._estimation.quadrature.nodes import Nodes
from nlqmm._typing import Array, Indices

_BATCH = 20  # resamples
_MOST_PAIRS = 60_000  # rows times nodes of all the data, beyond which a batch saves little


@dataclass(frozen=True, eq=False)
class Resample:
    """The positions of the ``units`` that a resample takes, and its likelihood."""

    units: Indices
    likelihood: Likelihood

    @property
    def problem(self) -> Problem:
        """Its clusters, with their weights."""
        return self.likelihood.problem


class Reading(NamedTuple):
    """What a climb needs of a resample's `Evaluation`, and a function that gives the ``whole``."""

    theta: Array
    value: float
    gradient: Array
    effective: Array
    whole: Callable[[], Evaluation | None]


def batch_size(likelihood: Likelihood) -> int:
    """Return how many resamples of a likelihood go into one pass."""
    problem = likelihood.problem
    # These features have tables, filters or groups that serve one θ at a time.
    features = problem.nesting, problem.serial, problem.censored, problem.intervals
    plain = isinstance(likelihood.layout.errors, LearntErrors) and all(f is None for f in features)
    small = len(likelihood.parts) == 1 and len(problem.y) * likelihood.counts.max() <= _MOST_PAIRS
    return _BATCH if plain and small else 1


def side_by_side(whole: Problem, resamples: Sequence[Resample]) -> tuple[Problem, Indices]:
    """Return one problem of several resamples' clusters, and which resample each belongs to."""
    joint = whole.take(np.concatenate([each.units for each in resamples]))
    weights = np.concatenate([each.problem.weights for each in resamples])
    owner = np.repeat(np.arange(len(resamples)), [len(each.units) for each in resamples])
    return replace(joint, weights=weights), owner


class Alone:
    """A batch of one resample, which may have any feature."""

    def __init__(self, resample: Resample) -> None:
        self._likelihood = resample.likelihood

    def readings(self, thetas: Sequence[Array]) -> list[Reading | None]:
        """Evaluate at its θ. The reading is None if that is impossible."""
        if (at := self._likelihood(thetas[0])) is None:
            return [None]
        return [Reading(at.theta, at.value, at.gradient, at.effective, lambda: at)]

    def nodes(self, thetas: Sequence[Array], most: int) -> list[Nodes | None]:
        """Return its clusters' nodes, thinned to ``most`` if there are many more."""
        at = self._likelihood(thetas[0], gradient=False, keep=most)
        return [None if at is None else at.nodes]


class Together:
    """A batch of several resamples of the ``whole`` data, with the methods of `Alone`."""

    def __init__(self, whole: Problem, resamples: Sequence[Resample]) -> None:
        self._likelihoods = [each.likelihood for each in resamples]
        self._layout = self._likelihoods[0].layout
        joint, self._owner = side_by_side(whole.in_single_precision(), resamples)
        parts = [part for each in self._likelihoods for part in each.parts]
        self._quadrature = Quadrature.joined(joint, [p for p in parts if isinstance(p, Quadrature)])
        self._weights = joint.weights
        self._first = np.searchsorted(self._owner, np.arange(len(resamples)))
        self._clusters = list(map(slice, self._first, [*self._first[1:], None]))

    def _integral(self, thetas: Sequence[Array], *, gradient: bool) -> Integral:
        by_cluster = self._layout.split(np.array(thetas)[self._owner])
        return self._quadrature.integrate(Request(*by_cluster, gradient, keep_nodes=not gradient))

    def readings(self, thetas: Sequence[Array]) -> list[Reading | None]:
        """Evaluate each resample at its θ."""
        integral, eta = self._integral(thetas, gradient=True), self._layout.eta
        by_cluster = np.column_stack([integral.by_unit, integral.scores])
        totals = np.add.reduceat(self._weights[:, None] * by_cluster, self._first)
        found: list[Reading | None] = []
        for k, (theta, likelihood) in enumerate(zip(thetas, self._likelihoods, strict=True)):
            penalty, slopes = self._layout.errors.at(theta[eta]).penalty()
            weight, value, gradient = likelihood.problem.penalty_weight, totals[k, 0], totals[k, 1:]
            gradient[eta] -= weight * slopes
            effective = integral.sums.effective[self._clusters[k]]
            whole = partial(likelihood, theta)
            reading = Reading(theta, value - weight * penalty, gradient, effective, whole)
            found.append(reading if np.isfinite(totals[k].sum()) else None)
        return found

    def nodes(self, thetas: Sequence[Array], most: int) -> list[Nodes | None]:
        """Return each resample's nodes at its θ."""
        integral = self._integral(thetas, gradient=False)
        assert integral.sums.nodes is not None
        u, weight = integral.sums.nodes
        return [
            Nodes(u[own], weight[own]).thinned(most)
            if np.isfinite(integral.by_unit[own].sum())
            else None
            for own in self._clusters
        ]


def batch_of(whole: Problem, resamples: Sequence[Resample]) -> Alone | Together:
    """Lay out some resamples for a pass."""
    return Alone(resamples[0]) if len(resamples) == 1 else Together(whole, resamples)
