"""The curvature of the marginal likelihood, by differences of its gradient on a sample of units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.newton import inverse_root
from nlqmm._estimation.numerics.subsample import Subsample, subsample
from nlqmm._estimation.quadrature.ascent import required
from nlqmm._estimation.quadrature.marginal import expected_curvature
from nlqmm._estimation.quadrature.shards import Shards, Totals
from nlqmm._typing import Array

Probe = Callable[[Totals, Totals], None]

_SAMPLE_ROWS = 15_000
_FEWEST_UNITS = 500
_SPREADS = (0.1, 9.0)  # the least and most that is averaged over, in the working model's variances
_FLATTEST = 0.02  # of the working model's curvature


def sample_of(problem: Problem) -> Subsample:
    """Return the units on which a curvature is measured, and a large fit is begun."""
    return subsample(problem, _SAMPLE_ROWS, _FEWEST_UNITS)


@dataclass(frozen=True, eq=False)
class Curvature:
    """Minus the Hessian in θ.

    Attributes
    ----------
    sds : (d,) array
        The working model's standard errors in the sample.
    steps : (d, d) array
        In each column, a move of θ over which a difference was taken.
    by_unit : (units, d, d) array
        Each sampled unit's part, times its weight.
    total : (d, d) array
        That of all the data, with the penalty's, made positive definite.
    sound : bool
        Whether it was positive definite as found.
    """

    sds: Array
    steps: Array
    by_unit: Array
    total: Array
    sound: bool

    @classmethod
    def of(
        cls,
        shards: Shards,
        theta: Array,
        stand_for: Array | float = 1.0,
        spread: Array | None = None,
        most: int = 0,
        probe: Probe | None = None,
    ) -> Self:
        """Average the curvature over a ``spread`` (d, d) of θ, by central differences.

        By default the spread is the working model's covariance, since shorter steps would see the
        kinks of single rows. A smooth density's sample has none, and gets short steps.
        A ``probe`` is shown each pair of evaluations, with ``most`` nodes kept.
        """
        errors = shards.layout.split(theta)[2]
        expected = [
            expected_curvature(p.quadrature.problem, p.placement, errors) for p in shards.parts
        ]
        root = inverse_root(np.sum(expected, axis=0))
        back = np.linalg.inv(root)
        usual = np.eye(len(root)) / (1 if errors.kinked else np.median(stand_for) ** 2)
        steps = root @ cubature(usual if spread is None else back @ spread @ back.T)
        columns, penalties = [], []
        for step in steps.T:
            for _ in range(4):
                if all(ends := [shards(theta + side * step, most) for side in (-1, 1)]):
                    break
                step /= 4
            low, high = map(required, ends)
            if probe:
                probe(low, high)
            columns.append((low.scores - high.scores) * (low.weights / 2)[:, None])
            penalties.append((high.parts[0].penalty[1] - low.parts[0].penalty[1]) / 2)
        # In units of the root, all the directions are alike.
        solve = np.linalg.inv(back @ steps)
        scaled = root.T @ np.stack(columns, axis=2) @ solve
        scaled = (scaled + scaled.swapaxes(1, 2)) / 2
        whole = np.tensordot(np.broadcast_to(stand_for, len(scaled)), scaled, 1)
        values, vectors = np.linalg.eigh(whole + root.T @ np.transpose(penalties) @ solve)
        total = back.T @ (vectors * np.maximum(np.abs(values), _FLATTEST)) @ vectors.T @ back
        return cls(
            np.linalg.norm(root, axis=1),
            steps,
            back.T @ scaled @ back,
            total,
            bool(values[0] > _FLATTEST),
        )


def cubature(spread: Array) -> Array:
    """Return d steps, as columns, which with their opposites have this covariance (d, d).

    Each moves every direction a little, as a bootstrap draw does. The spread must be in units in
    which it is not far from the identity.
    """
    d = len(spread)
    values, vectors = np.linalg.eigh(spread)
    angles = 2 * np.pi * np.outer(np.arange(d), np.arange(d)) / d
    return (vectors * np.sqrt(values.clip(*_SPREADS))) @ (np.cos(angles) + np.sin(angles))
