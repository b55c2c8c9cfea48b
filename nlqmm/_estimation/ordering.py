"""A fixed order for terms that a curve lets change places, such as two exponentials."""

from dataclasses import replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._estimation.records import Estimate
from nlqmm._typing import Array, Indices


def in_order(problem: Problem, estimate: Estimate) -> Estimate:
    """Swap terms that came out in the wrong order, where that leaves the model unchanged."""
    for first, second in problem.curve.exchangeable:
        if not _reversed(problem, estimate.beta, first[0], second[0]):
            continue
        fixed = _swap(problem.fixed, problem.fixed_slices, first, second)
        random = _swap(problem.random, problem.random_slices, first, second)
        if fixed is None or random is None:
            continue
        cov_beta = estimate.cov_beta
        estimate = replace(
            estimate,
            beta=estimate.beta[fixed],
            cov=estimate.cov[np.ix_(random, random)],
            effects=estimate.effects[:, random],
            effects_sd=estimate.effects_sd[:, random],
            cov_beta=None if cov_beta is None else cov_beta[np.ix_(fixed, fixed)],
        )
    return estimate


def changed_places(problem: Problem, beta: Array, other: Array) -> bool:
    """Return whether some pair of terms is in one order at β (p,) and in the other at ``other``."""
    return any(
        _reversed(problem, beta, first[0], second[0])
        != _reversed(problem, other, first[0], second[0])
        for first, second in problem.curve.exchangeable
    )


def _reversed(problem: Problem, beta: Array, larger: int, smaller: int) -> bool:
    phi = problem.phi(beta)
    return bool(problem.row_weights @ (phi[larger] - phi[smaller]) < 0)


def _swap(
    blocks: tuple[Array, ...],
    slices: tuple[slice, ...],
    first: tuple[int, ...],
    second: tuple[int, ...],
) -> Indices | None:
    """Return the permutation of coefficients, or None if the terms' designs differ."""
    original = np.arange(slices[-1].stop)
    order = original.copy()
    for a, b in zip(first, second, strict=True):
        if not np.array_equal(blocks[a], blocks[b]):
            return None
        order[slices[a]], order[slices[b]] = original[slices[b]], original[slices[a]]
    return order
