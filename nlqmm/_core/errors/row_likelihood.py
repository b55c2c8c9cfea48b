"""The likelihood of a block of rows under the learnt shape: exact, censored, rounded or serial."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from nlqmm._core.blocks import Block, dot_rows, sum_rows
from nlqmm._core.errors.error_shape import Errors, Forecast, RowScores, Shape
from nlqmm._core.errors.kalman import Chain, Pass
from nlqmm._core.problem import Problem
from nlqmm._typing import Array

_FAR = 1e8  # an error that stands for an infinite one


class Slopes(NamedTuple):
    """The log-likelihood's slopes (c, n, K) in f with s held and in log s; and in the shape.

    ``own`` (c, 3, K) are summed over rows, and are in ε, log δ and logit π. So are those in the
    ``serial`` parameters.
    """

    by_fitted: Array
    by_scale: Array
    own: Array
    serial: list[Array]


class RowLikelihood:
    """Rows' likelihoods (c, n, K) about a curve, in the precision of ``inverse``, which is 1/s.

    An exact row has its density, a censored one its chance of lying beyond the limit, and a rounded
    one its interval's chance over its width. With a ``chain``, each is given the earlier rows.
    """

    def __init__(
        self,
        shape: Shape,
        chain: Chain | None,
        problem: Problem,
        block: Block,
        fitted: Array,
        inverse: Array,
    ) -> None:
        self._shape, self._inverse, dtype = shape, inverse, inverse.dtype
        self._real = None if block.real is None else block.real.astype(dtype, copy=False)
        sides = problem.sides[block.rows]
        self._exact = (sides == 0)[..., None] & (problem.intervals is None)
        self._pass, given, self._parts = None, None, []
        if chain or problem.intervals is None:
            residuals = problem.y[block.rows, None] - fitted
            centre = shape.at(residuals.astype(dtype, copy=False) * inverse)
            if chain:
                self._pass = Pass(chain, block.rows, centre.z)
                given = Forecast(self._pass.mean.astype(dtype), self._pass.sd.astype(dtype))
        if problem.intervals is None:
            scores = shape.scores(centre, given)
            self._parts, self._likelihood = [(centre, scores)], scores.likelihood * inverse
            if sides.any():
                _censor(shape, centre, scores, sides, given)
                self._likelihood[sides != 0] = scores.likelihood[sides != 0]
            return
        ends = np.moveaxis(problem.intervals[block.rows], 2, 0)[..., None]
        low, high = (shape.at(((end - fitted) * inverse).clip(-_FAR, _FAR)) for end in ends)
        # Each chance is taken from the nearer tail, so that their difference keeps its digits.
        side = np.where(low.z > (0 if given is None else given.mean), -1.0, 1.0)
        below, above = shape.tail(low, side, given), shape.tail(high, side, given)
        chance = np.maximum(side * (above.likelihood - below.likelihood), 1e-100)
        self._parts = [(low, below.times(-side / chance)), (high, above.times(side / chance))]
        self._parts += [(centre, below.times(np.zeros(())))] if chain else []
        self._likelihood = chance / np.where(sides[..., None] == 0, ends[1] - ends[0], 1.0)

    def total(self) -> Array:
        """Return the log-likelihood (c, 1, K) of each cluster's rows, without the padding."""
        logs = np.log(self._likelihood)
        return sum_rows(logs) if self._real is None else self._real.swapaxes(1, 2) @ logs

    def slopes(self) -> Slopes:
        """Return the slopes. The rows that pad a short cluster have none."""
        shape, real, parts, serial = self._shape, self._real, self._parts, []
        exact, count = self._exact.astype(self._inverse.dtype), self._exact.shape[1]
        if real is not None:
            parts = [(at, s.times(real)) for at, s in parts]
            exact, count = exact * real, sum_rows(real)
        if self._pass:
            by_mean = -reduce(add, (s.by_normal for _, s in parts))
            sd = self._pass.sd
            by_sd = -reduce(add, (s.by_normal * s.normal * sd + s.regular for _, s in parts))
            by_z, by_process = self._pass.back(by_mean, by_sd)
            at, s = parts[-1]
            by_normal = s.by_normal + by_z.astype(s.by_normal.dtype, copy=False)
            parts, serial = [*parts[:-1], (at, s._replace(by_normal=by_normal))], [by_process]
        found = []
        for at, s in parts:
            by_error, *own = shape.slopes(at, s, _dot)
            by_shape = np.concatenate([*own, sum_rows(s.outlying)], axis=1)
            found.append((by_error, at.e * by_error, by_shape))
        by_error, stretched, own = (reduce(add, each) for each in zip(*found, strict=True))
        own[:, 2:] -= shape.outliers * count
        return Slopes(-(by_error * self._inverse), -exact - stretched, own, serial)


def _dot(a: Array, b: Array | None = None) -> Array:
    return sum_rows(a) if b is None else dot_rows(a, b)


def _censor(
    shape: Shape, errors: Errors, scores: RowScores, sides: Array, given: Forecast | None
) -> None:
    """Put the censored rows' chances in place of their densities."""
    at = sides != 0
    own = given and Forecast(given.mean[at], given.sd[at])
    side = sides[at][:, None].astype(errors.e.dtype)
    tail = shape.tail(Errors(*(part[at] for part in errors)), side, own)
    for whole, part in zip(scores, tail.times(1 / tail.likelihood), strict=True):
        whole[at] = part
