"""Which rows bear on each coefficient, as the curve's Jacobian shows, however it is spelt."""

from collections.abc import Iterator

import numpy as np

from nlqmm._core.findings import Undetermined
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._design.model import BuiltModel
from nlqmm._errors import BootstrapWarning, EstimateWarning
from nlqmm._inference.notes.note import Note, joined
from nlqmm._typing import Array

NULL = 1e-9  # a singular value of columns of length 1
_FEW = 0.28  # of the information on a coefficient, which each of up to three units holds
_SEVERAL = 0.1  # the same, for up to nine


class Leverage:
    """The directions (r, p) in β along which the bootstrap can measure no error, by their cause.

    A resample varies only through the units that it takes. So it says nothing of a direction that
    changes no measured row, nor of one that changes the rows of a single unit.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        model, counted = estimate.full_model, problem.counted_rows
        measured = counted & (problem.sides == 0)
        with np.errstate(all="ignore"):
            jacobian = problem.linearise(model.beta, model.effects[problem.cluster])[1]
        self._scaled, size = unit_columns(jacobian * counted[:, None])
        # A direction then moves the rows by about their own size.
        self._size = size / np.linalg.norm(problem.y[counted])
        self._unit = problem.unit[problem.cluster][measured]
        self._n_units = problem.counted_units.sum()
        self._basis, values, vectors = np.linalg.svd(self._scaled[measured], full_matrices=False)
        null = values < NULL
        self._basis, self._back = self._basis[:, ~null], vectors[~null] / values[~null, None]
        self._unseen = vectors[null]

    def _in_beta(self, directions: Array) -> Array:
        size = np.abs(directions)
        return directions * (size > 1e-6 * size.max(axis=1, keepdims=True)) / self._size

    def censored(self) -> Array:
        """Return the directions that change censored rows alone."""
        _, values, vectors = np.linalg.svd(self._scaled @ self._unseen.T, full_matrices=False)
        return self._in_beta(vectors[values > 1e3 * NULL] @ self._unseen)

    def dominant(self, share: float) -> list[int]:
        """Return the units that hold at least a share of the information on some direction."""
        least, leverage = (1 - 1e-10) * share, np.bincount(self._unit, (self._basis**2).sum(axis=1))
        return [
            unit
            for unit in np.flatnonzero(leverage > least).tolist()
            if np.linalg.norm(self._basis[self._unit == unit], 2) ** 2 > least
        ]

    def alone(self, units: list[int]) -> Array:
        """Return the directions that change the measured rows of these units, and of no others."""
        rows = self._basis[np.isin(self._unit, units)]
        _, values, vectors = np.linalg.svd(rows, full_matrices=False)
        return self._in_beta(vectors[values**2 > 1 - 1e-10] @ self._back)

    def of_minority(self, share: float, left_out: list[int]) -> Array:
        """Return the directions that change only `dominant` units, if those are under half."""
        few = [unit for unit in self.dominant(share) if unit not in left_out]
        return self.alone(few) if 0 < 2 * len(few) < self._n_units else self._unseen[:0]

    def non_estimable(self) -> Array:
        """Return the directions that change the measured rows of one unit at most."""
        lone = (self.alone([unit]) for unit in self.dominant(1))
        return np.vstack([self._in_beta(self._unseen), *lone])


def plateaus(problem: Problem, estimate: Estimate) -> Array:
    """Return the directions (r, p) of coefficients that have run off, where refits cannot move."""
    beta, lost = estimate.beta, estimate.finding(Undetermined) or Undetermined(())
    with np.errstate(all="ignore"):
        fitted, jacobian, _ = problem.linearise(beta, estimate.effects[problem.cluster])
    rows = problem.counted_rows
    flat = np.linalg.norm(jacobian[rows] * beta, axis=0) < 0.1 * np.std((problem.y - fitted)[rows])
    return np.diag(beta)[[at for at in lost.coefficients if flat[at]]]


def censoring_notes(model: BuiltModel, estimate: Estimate) -> Iterator[Note]:
    """Yield the caveat of coefficients on which only censored rows bear."""
    if model.problem.censored is not None and len(
        d := Leverage(model.problem, estimate).censored()
    ):
        yield Note(
            f"The data do not determine {_names(model, d)}: a change in it can move censored rows "
            "alone, as when a whole arm lies beyond the limit. The estimate only shows on which "
            "side those rows lie, and no interval can be had. Report that they are all censored.",
            EstimateWarning,
        )


def cluster_notes(model: BuiltModel, estimate: Estimate) -> Iterator[Note]:
    """Yield the caveats of coefficients that rest on one unit, or on a few."""
    leverage = Leverage(model.problem, estimate)
    word = "row" if model.group is None else "group" if model.problem.nesting else "cluster"
    advice = f"If a factor has a level with so few {word}s, merge it with another."
    if lone := leverage.dominant(1):
        names = _names(model, np.vstack([leverage.alone([unit]) for unit in lone]))
        yield Note(
            f"The estimate of {names} rests on a single {word} "
            f"({joined([str(model.units[unit]) for unit in lone])}), and cannot be told from that "
            f"{word}'s own variation. No standard error or interval can be had. {advice}",
            BootstrapWarning,
        )
    if len(d := leverage.of_minority(_FEW, lone)):
        yield Note(
            f"The estimate of {_names(model, d)} rests on very few {word}s, so its "
            f"standard error and p-value can be far too small. {advice}",
            BootstrapWarning,
        )
    elif len(d := leverage.of_minority(_SEVERAL, lone)):
        yield Note(
            f"The estimate of {_names(model, d)} rests on fewer than ten {word}s, but its test "
            "counts them all, so its p-value is somewhat too small and its interval too narrow. "
            "emmeans and wald_test_terms(type=3) allow for that."
        )


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """Return the columns at a length of 1, with zeros for undefined values, and their lengths."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    largest = np.abs(matrix).max(axis=0, initial=0)
    size = np.ones(len(largest))
    used = largest > 0
    # Dividing first keeps the squares from overflowing.
    size[used] = largest[used] * np.linalg.norm(matrix[:, used] / largest[used], axis=0)
    return matrix / size, size


def _names(model: BuiltModel, directions: Array) -> str:
    return joined([model.fixed_names[at] for at in np.flatnonzero(directions.any(axis=0))])
