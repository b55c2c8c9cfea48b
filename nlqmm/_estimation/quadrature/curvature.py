"""The curvature of the marginal likelihood, by differences of its gradient on a sample of units."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.progress import report
from nlqmm._estimation.numerics.newton import inverse_root
from nlqmm._estimation.numerics.subsample import Subsample, subsample
from nlqmm._estimation.quadrature.likelihood import Evaluation, Likelihood, required
from nlqmm._estimation.quadrature.posterior import affordable
from nlqmm._typing import Array

Probe = Callable[[Evaluation], Array]

_SAMPLE_ROWS = 15_000
_FEWEST_UNITS = 500
_SPREADS = (0.1, 9.0)  # the least and most that is averaged over, in the working model's variances
_AFTER_CURVATURE = 4  # the work that follows it, in its own steps, for the progress bar
_FLATTEST = 0.02  # of the working model's curvature


def sample_of(problem: Problem, beta: Array) -> Subsample:
    """Return the units on which a curvature is measured, and a large fit is begun, near β."""
    return subsample(problem, _SAMPLE_ROWS, _FEWEST_UNITS, beta)


def working_root(likelihood: Likelihood, theta: Array) -> Array:
    """Return a root (d, d) of the working model's covariance of θ."""
    return inverse_root(likelihood.expected_curvature(likelihood.layout.split(theta)[2]))


def off_zero(likelihood: Likelihood, theta: Array) -> Array:
    """Return θ with each effect's SD at least a standard error from zero, which is a trap."""
    theta, xi = theta.copy(), likelihood.layout.xi
    least = np.linalg.norm(working_root(likelihood, theta), axis=1)[xi]
    small = (np.abs(theta[xi]) < least) & likelihood.layout.form.on_diagonal
    theta[xi] = np.where(small, least, theta[xi])
    return theta


class Curvature(NamedTuple):
    """Minus the Hessian (d, d) of all the data, made positive definite; and a probe's slopes."""

    total: Array
    probed: Array

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        theta: Array,
        sampling_weights: Array,
        spread: Array | None = None,
        probe: Probe | None = None,
    ) -> Self:
        """Average a sample's curvature over a ``spread`` (d, d) of θ, by central differences.

        By default the spread is the working model's covariance, since shorter steps would see the
        kinks of single rows. A smooth density's sample has none, and gets short steps.
        A ``probe`` is a function of an evaluation with its nodes.
        """
        root, kinked = working_root(likelihood, theta), likelihood.layout.errors.kinked
        back = np.linalg.inv(root)
        usual = np.eye(len(root)) / (1 if kinked else np.median(sampling_weights) ** 2)
        steps = root @ cubature(usual if spread is None else back @ spread @ back.T)
        keep = affordable(likelihood.problem) if probe else 0
        columns, changes = [], []
        for number, step in enumerate(steps.T):
            report("curvature", number / (len(root) + _AFTER_CURVATURE))
            for _ in range(4):
                if all(ends := [likelihood(theta + side * step, keep=keep) for side in (-1, 1)]):
                    break
                step /= 4
            low, high = map(required, ends)
            changes.append((probe(high) - probe(low)) / 2 if probe else np.zeros(0))
            of_units = (low.scores - high.scores).T @ (sampling_weights * low.weights)
            columns.append((of_units + high.penalty_gradient - low.penalty_gradient) / 2)
        # In units of the root, all the directions are alike.
        solve = np.linalg.inv(back @ steps)
        scaled = root.T @ np.transpose(columns) @ solve
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        total = back.T @ (vectors * np.maximum(np.abs(values), _FLATTEST)) @ vectors.T @ back
        return cls(total, np.stack(changes, axis=-1) @ solve @ back)


def cubature(spread: Array) -> Array:
    """Return d steps, as columns, which with their opposites have this covariance (d, d).

    Each moves every direction a little, as a bootstrap draw does. The spread must be in units in
    which it is not far from the identity.
    """
    d = len(spread)
    values, vectors = np.linalg.eigh(spread)
    angles = 2 * np.pi * np.outer(np.arange(d), np.arange(d)) / d
    return (vectors * np.sqrt(values.clip(*_SPREADS))) @ (np.cos(angles) + np.sin(angles))
