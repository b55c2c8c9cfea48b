"""The calibrated method's error model: y = f + s·e, with the scale and the shape both learnt."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_ndtr

from nlqmm._core.blocks import Block, dot_rows
from nlqmm._core.errors.error_shape import Shape
from nlqmm._core.errors.kalman import Chain, chain_of
from nlqmm._core.errors.loss import RowLoss
from nlqmm._core.errors.row_likelihood import RowLikelihood
from nlqmm._core.problem import Precision, Problem, Rows
from nlqmm._core.scatter import SCATTER_TERM, Scatter
from nlqmm._core.serial import Process
from nlqmm._typing import Array, Indices

# For ε, log δ, logit π and logit ρ: the value at η = 0, the SD of the penalty on η, and how far the
# value can move. The penalties keep small samples near the normal, and large ones hardly feel them.
_CENTRES = (0.0, 0.0, -7.0, 0.0)
_SDS = (0.6, 0.25, 2.5, 3.0)
_REACH = (4.0, 1.0, 6.5, 14.0)
_SERIAL_SDS, _SERIAL_REACH = (1.0, 3.0), (8.0, 12.0)  # for the log range, and the nugget's logit
_FIRST_OUTLIERS = 3.5  # about 2%, so that wild rows are seen as such from the start
_PROPORTIONAL = 7.0  # a logit ρ at which the scatter follows the curve down to 3% of its height
_TIED_SCALE = 0.01  # of the height: tied rows' scale starts here, and has no say in σ
_DF = 5.0  # of the Student's t whose weights stand in for the true ones when nodes are placed


def scatter_of(rows: Rows) -> Scatter:
    """Return the design of the scale at some rows."""
    assert rows.scatter is not None, "the rows were encoded without their scatter"
    return rows.scatter


def _rounding_variance(problem: Problem) -> Array | float:
    if problem.intervals is None:
        return 0.0
    return np.where(problem.sides == 0, np.diff(problem.intervals)[:, 0] ** 2 / 12, 0.0)


@dataclass(frozen=True, eq=False)
class LearntErrors:
    """The `ErrorModel` with the scale of `Scatter`, the shape of `Shape`, and any serial process.

    η is log σ, and then ε, log δ, logit π, logit ρ (if the scale follows the curve), γ, and the
    parameters of any serial process. Each of those is its centre plus reach·tanh(η/reach), so that
    tied responses cannot send it to infinity.

    η is (t,). In a batch of resamples it is each cluster's own, (M, t), and then only `constant`
    and the methods that take a block can be used.
    """

    parameters: Array
    centres: Array
    sds: Array
    reach: Array
    height: float | None
    first_process: Process | None
    kinked = False
    width = 0.0
    score_unit = 1.0

    @classmethod
    def initial(cls, rows: Rows, sd: float) -> Self:
        """Return nearly normal errors with a constant SD."""
        scatter, process = scatter_of(rows), rows.serial.process if rows.serial else None
        own, serial = 3 if scatter.height is None else 4, process.parameters if process else ()
        centres = np.concatenate([_CENTRES[:own], np.zeros(len(scatter.sds)), serial])
        parameters = np.zeros(1 + len(centres))
        parameters[[0, 3]] = math.log(sd), _FIRST_OUTLIERS
        parameters[4 : 1 + own] = -2.0
        sds = np.concatenate([_SDS[:own], scatter.sds, _SERIAL_SDS[: len(serial)]])
        reach = np.concatenate([_REACH[:own], scatter.reach, _SERIAL_REACH[: len(serial)]])
        return cls(parameters, centres, sds, reach, scatter.height, process)

    @cached_property
    def _values(self) -> tuple[Array, Array]:
        """The values after log σ, and the slope of each value in its η."""
        bent = np.tanh(self.parameters[..., 1:] / self.reach)
        slopes = np.ones(self.parameters.shape)
        slopes[..., 1:] -= bent * bent
        return self.centres + self.reach * bent, slopes

    def _number(self, value: Array) -> Any:
        """Return a float, or clusters' own values as (c, 1, 1), in the precision of η."""
        return value.astype(self.parameters.dtype)[:, None, None] if value.ndim else float(value)

    @cached_property
    def scale(self) -> float:
        """σ."""
        scale: float = self._number(np.exp(self.parameters[..., 0]))
        return scale

    @cached_property
    def shape(self) -> Shape:
        """The distribution of e."""
        skewness, log_delta, outliers = self._values[0].T[:3]
        return Shape(*map(self._number, (skewness, np.exp(log_delta), expit(outliers))))

    @cached_property
    def proportional(self) -> float:
        """ρ: the share of the variance at the typical height that is proportional to f²."""
        return 0.0 if self.height is None else self._number(expit(self._values[0][..., 3]))

    @property
    def gamma(self) -> Array:
        """γ."""
        return self._values[0][..., 3 if self.height is None else 4 : self._serial]

    def _in_block(self, block: Block, dtype: Precision = np.float64) -> Self:
        """Return the errors of a block's clusters."""
        if self.parameters.ndim == 1:
            return self
        return self.at(self.parameters[block.clusters].astype(dtype))

    @property
    def _serial(self) -> int:
        """Where the process's parameters begin among the values."""
        return len(self.centres) - (len(self.first_process.parameters) if self.first_process else 0)

    @cached_property
    def process(self) -> Process | None:
        """The serial correlation of the scores z."""
        return self.first_process and self.first_process.at(self._values[0][self._serial :])

    def _chain(self, problem: Problem) -> Chain | None:
        return chain_of(problem, self.process) if self.process else None

    def as_proportional(self, rows: Problem, fitted: Array) -> Self | None:
        """Return it with proportional scatter, if its trend is imitating that; or else None."""
        scatter = scatter_of(rows)
        trend = len(self.gamma) - len(scatter.names) - int(scatter.tied.any())
        free = ~scatter.tied & rows.counted_rows
        shift = scatter.columns[free, :trend] @ self.gamma[:trend]
        sizes = np.log(np.abs(fitted[free]) + 0.01 * (self.height or 1.0))
        if self.height is None or shift.std() < 0.25 or not np.corrcoef(shift, sizes)[0, 1] > 0.5:
            return None
        parameters = self.parameters.copy()
        parameters[4], parameters[5 : 5 + trend] = _PROPORTIONAL, 0.0
        new = self.at(parameters.copy())
        parameters[0] += np.median(np.log(self.sd(rows, fitted) / new.sd(rows, fitted))[free])
        return self.at(parameters)

    def named(self, scatter: Scatter) -> dict[str, float]:
        """Return the parameters that tables show, as an estimate's ``extra``."""
        shape, terms = self.shape, self.gamma[len(self.gamma) - len(scatter.names) :].tolist()
        own = {"skewness": shape.skewness, "tails": 1 / shape.delta, "outliers": shape.outliers}
        own |= self.process.named() if self.process else {}
        return own | {SCATTER_TERM + k: v for k, v in zip(scatter.names, terms, strict=True)}

    def at(self, parameters: Array) -> Self:
        """Return the same model at another η."""
        return replace(self, parameters=parameters)

    def smoothed(self, width: float) -> Self:
        """Return itself, as the density has no kink."""
        return self

    def penalty(self) -> tuple[float, Array]:
        """Return the normal penalty on all of η but log σ, and its slopes."""
        z = self.parameters[1:] / self.sds
        return 0.5 * float(z @ z), np.append(0.0, z / self.sds)

    def variances(self, scatter: Scatter, rows: Indices | slice) -> tuple[Array, Array, Array]:
        """Return Z, and the A and B of s² = σ²(A + B·f²), at some rows; A and B as columns."""
        columns, tied = scatter.columns[rows], scatter.tied[rows, None]
        size = np.exp(2 * (columns @ self.gamma[..., None])) * scatter.taper[rows, None] ** 2
        share: Array | float = self.proportional
        if tied.any():
            size *= np.where(tied, (_TIED_SCALE * (self.height or 1.0) / self.scale) ** 2, 1.0)
            share = np.where(tied, 0.0, share)
        return columns, size * (1 - share), size * share / (self.height or 1.0) ** 2

    def sd(self, rows: Rows, fitted: Array) -> Array:
        """Return s at a curve (N,) or (N, K). For normal errors it is their SD."""
        _, a, b = self.variances(scatter_of(rows), slice(None))
        return self.scale * np.sqrt(a[:, 0] + b[:, 0] * fitted.T**2).T

    def block_sd(self, rows: Rows, block: Block, fitted: Array) -> Array:
        """Return s at a block's curve (c, n, K)."""
        own = self._in_block(block)
        _, *parts = own.variances(scatter_of(rows), block.rows)
        a, b = (np.asarray(part * own.scale**2, order=block.memory) for part in parts)
        return np.sqrt(a + b * fitted**2)

    def constant(self, problem: Problem) -> tuple[Array, Array]:
        """Return nothing, as all of the density is in the loss."""
        m = len(problem.sizes)
        return np.zeros(m), np.zeros((m, self.parameters.shape[-1]))

    def loss(self, problem: Problem, block: Block, fitted: Array) -> Array:
        """Return minus the log-likelihood of the rows."""
        return self._evaluate(problem, block, fitted, slopes=False)[0][0]

    def scores(self, problem: Problem, block: Block, fitted: Array) -> tuple[list[Array], Array]:
        """Return the loss with the scores in η, and the scores in the curve."""
        return self._evaluate(problem, block, fitted, slopes=True)

    def _evaluate(
        self, problem: Problem, block: Block, fitted: Array, *, slopes: bool
    ) -> tuple[list[Array], Array]:
        # A wild row or an extreme unit can leave the range of single precision.
        for dtype in (problem.precision, np.float64):
            own = self._in_block(block, dtype)
            sums, psi = own.sums_in(dtype, problem, block, fitted, slopes)
            if dtype is np.float64 or np.isfinite(sums.sum()):
                break
        return [sums], psi

    def sums_in(
        self, dtype: Precision, problem: Problem, block: Block, fitted: Array, slopes: bool
    ) -> tuple[Array, Array]:
        """Return, in some precision, the joined sums of `scores` or only the loss; and ψ."""
        scatter = scatter_of(problem)
        columns, *parts = self.variances(scatter, block.rows)
        a, b = (np.asarray(part * self.scale**2, dtype) for part in parts)
        if self.height is None:
            inverse = np.sqrt(1 / a)
        else:
            curve = fitted.astype(dtype, copy=False)
            growth = b * curve  # half the slope of s² in f
            inverse_variance = 1 / (growth * curve + a)
            inverse = np.sqrt(inverse_variance)
        rows = RowLikelihood(self.shape, self._chain(problem), problem, block, fitted, inverse)
        loss = -rows.total().astype(float)
        if not slopes:
            return loss, fitted
        psi, by_scale, own, serial = rows.slopes()
        by_sigma = (~scatter.tied[block.rows]).astype(dtype)[:, None] @ by_scale
        sums = [loss, by_sigma, own]
        if self.height is not None:
            carried = by_scale * inverse_variance
            carried *= growth
            psi += carried
            sums.append(0.5 * (dot_rows(carried, curve) - self.proportional * by_sigma))
        sums += [columns.astype(dtype, copy=False).swapaxes(1, 2) @ by_scale, *serial]
        joined = np.concatenate(sums, axis=1)
        joined[:, 1:] *= self._values[1][..., None]
        return joined, psi.astype(float, copy=False)

    def innovations(self, problem: Problem, fitted: Array, values: Array) -> Array:
        """Return the values' innovations, each scaled to have its row's own SD."""
        if (chain := self._chain(problem)) is None:
            return values
        sd = self.sd(problem, fitted)[:, None]
        return chain.innovations(values / sd) * sd

    def _residuals(self, problem: Problem, fitted: Array) -> Array:
        """Return the residuals' innovations (N,). A wild one is not passed on in full."""
        r = problem.y - fitted
        if self.process is None:
            return r
        tame = r.clip(*np.outer([-4, 4], self.sd(problem, fitted)))
        tame = np.where(problem.sides * r > 0, 0.0, tame)
        return r - tame + self.innovations(problem, fitted, tame[:, None])[:, 0]

    def working(self, problem: Problem, fitted: Array, variances: Array) -> tuple[Array, Array]:
        """Return the weights of a Student's t, and for censored rows those of a normal."""
        noise = self.sd(problem, fitted) ** 2 / self.shape.information[0, 0]
        noise = noise + _rounding_variance(problem)
        r, total = self._residuals(problem, fitted), noise + variances
        weight = (_DF + 1) / (_DF + r * r / total) / noise
        score = weight * r
        if problem.censored is not None:
            at, side = problem.censored != 0, problem.censored
            z = (side * r / np.sqrt(total)).clip(-4, 6)
            hazard = np.exp(-0.5 * z * z - log_ndtr(z)) / math.sqrt(2 * math.pi)
            score = np.where(at, -side * hazard / np.sqrt(total), score)
            weight = np.where(at, np.minimum(hazard * (hazard + z) / total, 1 / noise), weight)
        return score, weight

    def blurred(self, problem: Problem, fitted: Array, blur: float) -> tuple[RowLoss, Array]:
        """Return a loss that is quadratic near zero and then linear, with the scale held."""
        sd, bend = np.sqrt(self.sd(problem, fitted) ** 2 + _rounding_variance(problem)), 1 + blur
        sides = problem.sides

        def loss(r: Array) -> tuple[Array, Array, Array]:
            counts = sides * r <= 0  # a censored row costs nothing beyond its limit
            e = counts * r / sd
            root = np.sqrt(1 + (e / bend) ** 2)
            return 2 * bend * (root - 1), 2 * e / (bend * root * sd), 2 / (bend * root * sd * sd)

        peak = np.where(sides == 0, -np.log(sd * math.sqrt(2 * math.pi)), 0.0)
        return loss, np.add.reduceat(peak, problem.offsets)

    def information(self, problem: Problem, fitted: Array, spare: float) -> Array:
        """Return the rows' expected information, with the penalty's curvature."""
        scatter, each = scatter_of(problem), self.shape.information
        columns, a, b = self.variances(scatter, slice(None))
        by_log_scale = [1.0 * ~scatter.tied[:, None], np.zeros((len(a), 3)), columns]
        if self.height is not None:
            growing = b * fitted[:, None] ** 2
            part = growing / (a + growing) - self.proportional * ~scatter.tied[:, None]
            by_log_scale.insert(2, 0.5 * part)
        if chain := self._chain(problem):
            by_log_scale.append(chain.by_log_sd)
        design, weights = np.hstack(by_log_scale), problem.row_weights * (spare / problem.total)
        # The curve takes up what the errors say about their location.
        each = each[1:, 1:] - np.outer(each[0, 1:], each[0, 1:]) / each[0, 0]
        information = each[0, 0] * (design.T * weights) @ design
        cross = np.outer(each[0, 1:], weights @ design)
        information[1:4] += cross
        information[:, 1:4] += cross.T
        information[1:4, 1:4] = spare * each[1:, 1:]
        if chain:
            own = slice(1 + self._serial, None)
            information[own, own] += chain.mean_information(weights)
        slopes = self._values[1]
        penalty = np.append(0.0, problem.penalty_weight / self.sds**2)
        return information * np.outer(slopes, slopes) + np.diag(penalty)
