"""The numerical problem that every estimator takes: arrays sorted by cluster."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlqmm._core.covariance import Blocks, Structure, nested_structure, structure
from nlqmm._core.effects import LAWS, EffectsLaw
from nlqmm._core.nesting import Nesting
from nlqmm._core.responses import ErrorDesign, Responses
from nlqmm._core.scatter import Scatter
from nlqmm._core.serial import Serial
from nlqmm._core.variance.functions import Variance
from nlqmm._curves.covariates import Covariates
from nlqmm._curves.curve import Curve
from nlqmm._typing import Array, Indices

Precision = type[np.floating[Any]]

_NEGLIGIBLE = 1e-3  # of one usual weight


@dataclass(frozen=True, eq=False)
class Rows:
    """N rows at which a curve can be evaluated, with φ = Fβ + Gu.

    F and G are block diagonal, with a block for each of the curve's parameters, so only the
    blocks are kept.

    Attributes
    ----------
    curve : Curve
    x : Covariates
    fixed, random : tuple of (N, p_s) and of (N, q_s) arrays
        One for each of ``curve.parameters``. A block of G may have no columns.
    scatter : Scatter or None
        What a scale that is learnt may depend on.
    serial : Serial or None
        The times along which a cluster's errors are correlated.
    phi_offsets : tuple of (N,) arrays, or None
        A known term of each parameter, which is added to φ.
    variance : Variance or None
        A mean model's variance function.
    responses : Responses or None
        If several responses are stacked, each row's. It then has their scatter, serial correlation
        and variance functions.
    """

    curve: Curve
    x: Covariates
    fixed: tuple[Array, ...]
    random: tuple[Array, ...]
    scatter: Scatter | None = field(default=None, kw_only=True)
    serial: Serial | None = field(default=None, kw_only=True)
    phi_offsets: tuple[Array, ...] | None = field(default=None, kw_only=True)
    variance: Variance | None = field(default=None, kw_only=True)
    responses: Responses | None = field(default=None, kw_only=True)

    def at(self, rows: Indices | slice) -> Rows:
        """Return some of the rows, which may repeat."""
        return Rows(self.curve, **self._row_fields(rows))

    def _row_fields(self, rows: Indices | slice) -> dict[str, Any]:
        """Return the fields of `Rows` that have an entry for each row, at some of the rows."""
        return {
            "x": self.x.at(rows),
            "fixed": tuple(block[rows] for block in self.fixed),
            "random": tuple(block[rows] for block in self.random),
            **self.error_design.take(rows)._asdict(),
            "responses": self.responses and self.responses.take(rows),
            "phi_offsets": self.phi_offsets and tuple(each[rows] for each in self.phi_offsets),
        }

    @property
    def error_design(self) -> ErrorDesign:
        """What the errors may depend on, if there is one response."""
        return ErrorDesign(self.scatter, self.serial, self.variance)

    @property
    def n_responses(self) -> int:
        """Number of responses in the model, whether or not each has rows here."""
        return 1 if self.responses is None else len(self.responses.names)

    @property
    def response_numbers(self) -> Indices:
        """Each row's response, (N,)."""
        return self.responses.number if self.responses else np.zeros(len(self.fixed[0]), int)

    def of_response(self, number: int) -> tuple[Indices, Rows]:
        """Return where one response's rows lie, and those rows with it as the only one."""
        rows = np.flatnonzero(self.response_numbers == number)
        if self.responses is None:
            return rows, self
        design = self.responses.designs[number]._asdict()
        return rows, replace(self.at(rows), responses=None, **design)

    @cached_property
    def fixed_slices(self) -> tuple[slice, ...]:
        """Where each parameter's coefficients lie in β."""
        return _slices(self.fixed)

    @cached_property
    def random_slices(self) -> tuple[slice, ...]:
        """Where each parameter's random effects lie in u."""
        return _slices(self.random)

    @property
    def p(self) -> int:
        """Number of fixed effects."""
        return self.fixed_slices[-1].stop

    @property
    def q(self) -> int:
        """Number of random effects."""
        return self.random_slices[-1].stop

    def phi(self, beta: Array, u: Array | None = None) -> list[Array]:
        """Return each parameter's (N,) values, from β (p,) or (N, p) and effects u (N, q)."""
        pairs = zip(self.fixed, self.fixed_slices, strict=True)
        if beta.ndim == 1:
            phi = [block @ beta[at] for block, at in pairs]
        else:
            phi = [np.einsum("nk,nk->n", block, beta[:, at]) for block, at in pairs]
        if self.phi_offsets is not None:
            phi = [each + offset for each, offset in zip(phi, self.phi_offsets, strict=True)]
        if u is not None:
            for s, (block, at) in enumerate(zip(self.random, self.random_slices, strict=True)):
                if block.shape[1]:
                    phi[s] += np.einsum("nk,nk->n", block, u[:, at])
        return phi

    def predict(self, beta: Array, u: Array | None = None) -> Array:
        """Return the curve (N,), eq. 4."""
        return self.curve.value(self.phi(beta, u), self.x)

    def linearise(self, beta: Array, u: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the curve (N,) and its Jacobians in β (N, p) and in u (N, q)."""
        value, slopes = self.curve.value_and_jacobian(self.phi(beta, u), self.x)
        return value, _chain(slopes, self.fixed), _chain(slopes, self.random)


@dataclass(frozen=True, eq=False)
class Problem(Rows):
    """Rows with a response, sorted into M clusters. With no group, each row is a cluster.

    Attributes
    ----------
    y : (N,) array
    sizes : (M,) array of int
        Rows in each cluster.
    weights : (M,) array
        How many times each cluster counts.
    covariance : {"diag", "full", "identity", "compound"}
    effects_law : EffectsLaw
    censored : (N,) array of int, or None
        1 where the response is known only to be at most y, −1 where it is at least y, and else 0.
    nesting : Nesting or None
        The groups in which the clusters lie, if there are two levels.
    bounds : (N, 2) array or None
        The `limits` of every row, censored or not, if the model has any.
    intervals : (N, 2) array or None
        If the responses are coarsely rounded, the ends between which each one lies.
    weight_unit : float
        The user's weight that a weight of 1 stands for.
    beta_bounds : (p, 2) array or None
        The lowest and highest value of each coefficient, infinite where it has none.
    blocks : tuple of int, or None
        The block of each effect, if a "full" covariance links effects only within blocks.
    precision : numpy.float64 or numpy.float32
        That of a learnt density's arithmetic at the nodes. The curve and the residuals always have
        double precision.
    """

    y: Array
    sizes: Indices
    weights: Array
    covariance: str
    effects_law: EffectsLaw = LAWS["normal"]
    censored: Array | None = None
    nesting: Nesting | None = None
    bounds: Array | None = None
    intervals: Array | None = None
    weight_unit: float = 1.0
    beta_bounds: Array | None = None
    blocks: Blocks = field(default=None, kw_only=True)
    precision: Precision = field(default=np.float64, kw_only=True)

    @property
    def form(self) -> Structure:
        """The structure of Σ."""
        if self.nesting is None:
            return structure(self.covariance, self.q, self.blocks)
        return nested_structure(self.covariance, tuple(self.nesting.outer.tolist()), self.blocks)

    @property
    def n_units(self) -> int:
        """Number of independent units: the clusters, or the groups that hold them."""
        return len(self.sizes if self.nesting is None else self.nesting.sizes)

    @cached_property
    def unit(self) -> Indices:
        """Each cluster's independent unit, (M,)."""
        return self.by_cluster(np.arange(self.n_units))

    @cached_property
    def unit_weights(self) -> Array:
        """Each independent unit's weight."""
        return self.weights if self.nesting is None else self.weights[self.nesting.offsets]

    @cached_property
    def counted_units(self) -> Array:
        """Mark the independent units whose weight is `not_negligible`."""
        return not_negligible(self.unit_weights)

    @cached_property
    def counted_rows(self) -> Array:
        """Mark the rows (N,) of the `counted_units`."""
        return self.counted_units[self.unit[self.cluster]]

    @property
    def by_response(self) -> tuple[ResponsePart, ...]:
        """A problem of one response for each that has rows. With only one, that is this problem."""
        if self.responses is None:
            return (ResponsePart(0, "", np.arange(len(self.y)), np.arange(len(self.sizes)), self),)
        return self._response_parts

    @cached_property
    def _response_parts(self) -> tuple[ResponsePart, ...]:
        assert self.responses is not None
        parts = []
        for number in np.unique(self.responses.number).tolist():
            rows = np.flatnonzero(self.responses.number == number)
            own = self.keep_rows(rows)
            rounded = (own.ends[:, 1] > own.ends[:, 0])[own.sides == 0].any()
            own = replace(
                own,
                responses=None,
                censored=own.censored if own.sides.any() else None,
                intervals=own.intervals if rounded else None,
                **self.responses.designs[number]._asdict(),
            )
            name, clusters = self.responses.names[number], np.unique(self.cluster[rows])
            parts.append(ResponsePart(number, name, rows, clusters, own))
        return tuple(parts)

    @property
    def is_serial(self) -> bool:
        """Whether the errors of any response are correlated."""
        designs = self.responses.designs if self.responses else [self]
        return any(each.serial is not None for each in designs)

    def mean_by_response(self, values: Array) -> Array:
        """Return each response's weighted mean (R,) of values (N,), or 1 if it has no rows."""
        if self.responses is None:
            return np.array([self.row_weights @ values / self.total])
        number, count = self.responses.number, self.n_responses
        sums = np.bincount(number, self.row_weights * values, count)
        totals = np.bincount(number, self.row_weights, count)
        return np.divide(sums, totals, out=np.ones(count), where=totals > 0)

    def response_means(self, values: Array) -> Array:
        """Return for each row the weighted mean of values (N,) over its own response."""
        return self.mean_by_response(values)[self.response_numbers]

    @cached_property
    def observed(self) -> Array:
        """Number of each cluster's rows that are not censored, (M,)."""
        if self.censored is None:
            return self.sizes
        return np.add.reduceat(1 * (self.censored == 0), self.offsets)

    @cached_property
    def sides(self) -> Array:
        """``censored``, with zeros in place of None."""
        return np.zeros(len(self.y), np.int8) if self.censored is None else self.censored

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """Each row's lower and upper limit of measurement, (N,) each; infinite where none."""
        if self.bounds is not None:
            return self.bounds[:, 0], self.bounds[:, 1]
        return np.where(self.sides > 0, self.y, -np.inf), np.where(self.sides < 0, self.y, np.inf)

    @cached_property
    def ends(self) -> Array:
        """The ends (N, 2) between which each response lies. They are equal if it is exact."""
        if self.intervals is not None:
            return self.intervals
        beyond = self.sides[:, None] * [1, -1] > 0
        return np.where(beyond, [-np.inf, np.inf], self.y[:, None])

    @cached_property
    def sequence(self) -> Indices:
        """The rows (N,), with each cluster's in order of time if their errors are correlated."""
        if self.serial is None:
            return np.arange(len(self.y))
        return np.lexsort([self.serial.times, self.cluster])

    def squared_length(self, v: Array) -> Array:
        """Return each cluster's share (M,) of |v|², in which a group's effects count once."""
        shared = v if self.nesting is None else v * self.nesting.shares
        return np.einsum("mk,mk->m", shared, v)

    def over_unit(self, values: Array) -> Array:
        """Return for each cluster the sum of some values (M,) over its independent unit."""
        return values if self.nesting is None else self.nesting.total(values)[self.nesting.group]

    @cached_property
    def offsets(self) -> Indices:
        """Each cluster's first row, (M,)."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def cluster(self) -> Indices:
        """Each row's cluster, (N,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def row_weights(self) -> Array:
        """Each row's weight, (N,)."""
        return self.weights[self.cluster]

    @cached_property
    def total(self) -> float:
        """Number of rows, counted with their weights."""
        return float(self.weights @ self.sizes)

    @cached_property
    def resolution(self) -> float:
        """The size of residual below which a fit is exact but for rounding."""
        sizes, number = np.abs(self.y) * self.counted_rows, self.response_numbers
        return 1e-13 * float(min(sizes[number == r].max() for r in np.unique(number)))

    @property
    def penalty_weight(self) -> float:
        """The weight of a penalty, which is that of one copy. Small weights are not copies."""
        return 1 / max(self.weight_unit, 1.0)

    def in_usual_weights(self) -> Problem:
        """Return it with weights near 1, so that tolerances in log-likelihood keep their sense."""
        unit = float(self.weights @ self.weights / self.weights.sum())
        if 0.5 < unit < 5:
            return self
        return replace(self, weights=self.weights / unit, weight_unit=unit)

    def in_single_precision(self) -> Problem:
        """Return it for work to which an error of 1e-7 in each row's log density is nothing.

        The density then takes half the time. A rounded row's chance is a difference, which needs
        all its digits.
        """
        return self if self.intervals is not None else replace(self, precision=np.float32)

    def means(self, beta: Array) -> Array:
        """Return each parameter's mean (s,) over the rows."""
        return np.array([self.row_weights @ phi for phi in self.phi(beta)]) / self.total

    def copies(self, count: int) -> Problem:
        """Return so many copies of the problem, one after another."""
        if count == 1:
            return self
        copies = self.take(np.tile(np.arange(len(self.sizes)), count))
        groups = (np.arange(count)[:, None] * self.n_units + self.unit).ravel()
        return replace(copies, nesting=self.nesting and replace(self.nesting, group=groups))

    def pooled(self) -> Problem:
        """Return the problem without its random effects."""
        random = tuple(block[:, :0] for block in self.random)
        return replace(
            self,
            random=random,
            nesting=None,
            blocks=None,
            serial=None,
            variance=None,
            responses=self.responses and self.responses.independent(),
        )

    def take(self, clusters: Indices) -> Problem:
        """Return the problem made of these clusters, which may repeat."""
        return self._of_clusters(clusters, members(self.sizes, clusters), self.sizes[clusters])

    def keep_rows(self, rows: Indices) -> Problem:
        """Return the problem made of some rows, in order. Clusters that have none left go."""
        clusters, sizes = np.unique(self.cluster[rows], return_counts=True)
        return self._of_clusters(clusters, rows, sizes)

    def _of_clusters(self, clusters: Indices, rows: Indices, sizes: Indices) -> Problem:
        nesting = self.nesting and self.nesting.take(clusters)
        return replace(self.regrouped(rows, sizes), weights=self.weights[clusters], nesting=nesting)

    def regrouped(self, rows: Indices | slice, sizes: Indices) -> Problem:
        """Return some rows as clusters of these sizes, with weights of 1 and no nesting."""
        return replace(
            self,
            **self._row_fields(rows),
            intervals=None if self.intervals is None else self.intervals[rows],
            y=self.y[rows],
            sizes=sizes,
            weights=np.ones(len(sizes)),
            censored=None if self.censored is None else self.censored[rows],
            bounds=None if self.bounds is None else self.bounds[rows],
            nesting=None,
        )

    def followed_by(self, other: Problem) -> Problem:
        """Return the clusters of both problems, with no nesting."""
        sides = np.append(self.sides, other.sides)
        return replace(
            self,
            x=self.x.followed_by(other.x),
            fixed=_joined(self.fixed, other.fixed),
            random=_joined(self.random, other.random),
            phi_offsets=self.phi_offsets and _joined(self.phi_offsets, other.phi_offsets or ()),
            **self.error_design.followed_by(other.error_design)._asdict(),
            responses=self.responses
            and other.responses
            and self.responses.followed_by(other.responses),
            intervals=None if self.intervals is None else np.vstack([self.intervals, other.ends]),
            y=np.append(self.y, other.y),
            sizes=np.append(self.sizes, other.sizes),
            weights=np.append(self.weights, other.weights),
            censored=sides if sides.any() else None,
            bounds=np.hstack([self.limits, other.limits]).T,
            nesting=None,
        )

    def resample(self, counts: Array) -> Problem:
        """Return the problem with independent unit i taken ``counts[i]`` times, as a weight."""
        counts = self.by_cluster(counts)
        return replace(self, weights=self.weights * counts).take(np.flatnonzero(counts))

    def by_cluster(self, values: Array) -> Array:
        """Return each cluster's value (M, ...), from those of the independent units."""
        return values if self.nesting is None else values[self.nesting.group]


class ResponsePart(NamedTuple):
    """One response of a problem: its ``rows`` and ``clusters`` there, and its own ``problem``."""

    number: int
    name: str
    rows: Indices
    clusters: Indices
    problem: Problem


def not_negligible(weights: Array) -> Array:
    """Mark all the weights but the lightest, which together are far less than a usual one."""
    ordered, usual = np.sort(weights), weights @ weights / weights.sum()
    return weights >= ordered[np.searchsorted(np.cumsum(ordered), _NEGLIGIBLE * usual)]


def members(sizes: Indices, chosen: Indices) -> Indices:
    """Return the positions of the members of some runs, when runs of these sizes lie end to end."""
    own = sizes[chosen]
    return np.arange(own.sum()) + np.repeat(np.cumsum(sizes)[chosen] - np.cumsum(own), own)


def _joined(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(np.concatenate, zip(first, second, strict=True)))


def _slices(blocks: tuple[Array, ...]) -> tuple[slice, ...]:
    ends = np.cumsum([block.shape[1] for block in blocks]).tolist()
    return tuple(slice(start, end) for start, end in zip([0, *ends], ends, strict=False))


def _chain(slopes: tuple[Array, ...], blocks: tuple[Array, ...]) -> Array:
    # Stacking rows and transposing gives column-major storage, which later sums prefer.
    return np.concatenate([s * block.T for s, block in zip(slopes, blocks, strict=True)]).T
