"""How much wider forecasts must be, because the model's parameters are only estimates."""

from typing import NamedTuple, Self

import numpy as np

from nlqmm._core.conventions import Conventions
from nlqmm._core.problem import Problem
from nlqmm._inference.bootstrap.units import weight_unit
from nlqmm._inference.notes.influence import Influence
from nlqmm._inference.prediction.full_model import FullModel
from nlqmm._typing import Array


class VarianceInflation(NamedTuple):
    """The factors for the SDs of the ``effects`` (q,), and for each response's ``scatter`` (R,).

    They allow for the error of the estimates, as a normal prediction interval does. With n₀
    coefficients estimated from n units, a new unit's distance from the fit has (n + n₀) / (n − n₀)
    times the variance that maximum likelihood gives. That is applied to each effect, with its
    clusters and the coefficients that it could stand in for, and to the rows' scatter.
    """

    effects: Array
    scatter: Array

    @classmethod
    def of(cls, problem: Problem, influence: Influence, conventions: Conventions) -> Self:
        """Return those of a fit to a problem."""
        outer = np.zeros(problem.q, bool) if problem.nesting is None else problem.nesting.outer
        if conventions.weighted_inflation:
            weights = problem.weights * weight_unit(problem)
            shared = influence.shared_coefficients()
        else:
            weights, first = np.ones(len(problem.sizes)), problem.offsets[problem.cluster]
            between = [(block == block[first]).all(axis=0).sum() for block in problem.fixed]
            shared = np.where(outer, 1, np.repeat(between, [g.shape[1] for g in problem.random]))
        clusters = weights[:, None] * influence.clusters_with_effect()
        units = np.maximum.reduceat(clusters, np.unique(problem.unit, return_index=True)[1])
        rows = np.bincount(problem.response_numbers, weights[problem.cluster], problem.n_responses)
        return cls(
            _factor(np.where(outer, units.sum(axis=0), clusters.sum(axis=0)), shared),
            _factor(rows, influence.coefficients_by_response()),
        )

    def of_response(self, number: int) -> Self:
        """Return those for the model of one of several responses."""
        return self._replace(scatter=self.scatter[[number]])

    def __call__(self, model: FullModel) -> FullModel:
        """Return the model with wider effects and errors."""
        return model.widened(self.effects, self.scatter)


def _factor(n: Array, n0: Array) -> Array:
    n = np.where(n > 0, n, 1.0)
    n0 = np.minimum(n0, n / 2)
    return np.sqrt((n + n0) / (n - n0))
