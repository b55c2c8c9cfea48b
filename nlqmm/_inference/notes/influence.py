"""Which responses and clusters each coefficient and each random effect acts on."""

from functools import cached_property

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._inference.notes.leverage import NULL, unit_columns
from nlqmm._typing import Array


class Influence:
    """What the slopes of a typical cluster's curve show. They are found once, if at all."""

    def __init__(self, problem: Problem, beta: Array) -> None:
        self._problem, self._beta = problem, beta

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The slopes in β, (N, p), and in the effects, (N, q)."""
        with np.errstate(all="ignore"):
            return self._problem.linearise(self._beta)[1:]

    def coefficients_by_response(self) -> Array:
        """Count the coefficients that each response's curve depends on, (R,)."""
        problem = self._problem
        if problem.responses is None:
            return np.array([problem.p])
        used, numbers = np.abs(self._slopes[0]) > 0, range(problem.n_responses)
        return np.array([used[problem.response_numbers == r].any(axis=0).sum() for r in numbers])

    def rows_with(self, coefficients: slice) -> Array:
        """Mark the rows (N,) of the responses that depend on any of some coefficients."""
        numbers = self._problem.response_numbers
        if self._problem.responses is None:
            return np.ones(len(numbers), dtype=bool)
        used = (np.abs(self._slopes[0][:, coefficients]) > 0).any(axis=1)
        return np.isin(numbers, numbers[used]) | ~used.any()

    def effects_by_response(self) -> Array:
        """Mark the random effects (q,) that act on each response that has rows."""
        acts = np.abs(self._slopes[1]) > 0
        return np.array([acts[part.rows].any(axis=0) for part in self._problem.by_response])

    def clusters_with_effect(self) -> Array:
        """Mark, (M, q), the clusters that have a response on which each random effect acts."""
        problem = self._problem
        if problem.responses is None:
            return np.ones((len(problem.sizes), problem.q), dtype=bool)
        found = np.zeros((len(problem.sizes), problem.q), dtype=bool)
        for part, acts in zip(problem.by_response, self.effects_by_response(), strict=True):
            found[part.clusters] |= acts
        return found

    def shared_coefficients(self) -> Array:
        """Count the coefficients (q,) that each random effect could stand in for, in every cluster.

        For a random intercept they are the intercept, and the terms that are constant within
        clusters.
        """
        problem = self._problem
        if not problem.q:
            return np.zeros(0, dtype=int)
        counted = problem.counted_rows[:, None]
        x, by_effect = (unit_columns(each * counted)[0] for each in self._slopes)
        counts = np.full(problem.q, np.linalg.matrix_rank(x, NULL))
        for a, z in enumerate(by_effect.T[:, :, None]):
            outer = problem.nesting is not None and problem.nesting.outer[a]
            owner = problem.unit[problem.cluster] if outer else problem.cluster
            first = np.flatnonzero(np.diff(owner, prepend=-1))
            taken = np.add.reduceat(z * x, first) / np.add.reduceat(z * z, first).clip(1e-300)
            counts[a] -= np.linalg.matrix_rank(x - z * taken[owner], NULL)
        return counts


def units_with_response(problem: Problem) -> Array:
    """Mark, (R, units), the independent units that have each response and that count."""
    found = np.zeros((problem.n_responses, problem.n_units), dtype=bool)
    found[problem.response_numbers, problem.unit[problem.cluster]] = True
    return found & problem.counted_units
