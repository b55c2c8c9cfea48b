"""How far a standard error falls short with few clusters, and on how many of them it rests.

A comparison of treatments that whole clusters were given rests on those clusters, however many rows
they have. Both maximum likelihood and the bootstrap then understate its variance, since the fitted
treatments have used up some of the clusters' variation. The corrections here are worked out for the
linear mixed model that approximates the fit, and are exact for balanced designs.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._inference.intervals.linearisation import Linearisation, cross_products
from nlqmm._inference.results.view import FitView
from nlqmm._typing import Array, Indices

_BLOCK_VALUES = 2_000_000  # rows times estimates that are held in memory at once


class Correction(NamedTuple):
    """The factors by which to multiply some variances, and their degrees of freedom."""

    inflation: Array
    df: Array


class LinearModel(Linearisation):
    """The linearisation of the fit in a ``view``, with the corrections that follow from it."""

    def __init__(self, view: FitView) -> None:
        super().__init__(view.model.problem, view.fit)
        self.view, self._coefficients = view, view.sampling

    def correction(self, gradients: Array) -> Correction:
        """Return the corrections (k,) of single estimates, from their gradients (k, p) in β."""
        gradients, sources = np.nan_to_num(gradients), self._coefficients.sources
        directions = gradients @ self.root
        length = np.linalg.norm(directions, axis=1, keepdims=True)
        most = self._most_df if sources is None else sources.derived(gradients).df
        return self._corrected((directions / np.where(length > 0, length, 1.0))[:, None], most)

    def joint_correction(self, matrix: Array) -> Correction:
        """Return the one correction (1,) of a joint test of the rows of a matrix (r, p)."""
        sources = self._coefficients.sources
        most = self._most_df if sources is None else sources.derived(matrix).joint_df
        return self._corrected(np.linalg.qr((matrix @ self.root).T)[0].T[None], most)

    @property
    def _most_df(self) -> float:
        """The most degrees of freedom that an estimate can have, with one response."""
        if self.view.analysis.model_based and self.problem.q:
            return self.problem.total - self.problem.p
        return self._coefficients.joint_df

    def _corrected(self, tests: Array, most: float | Array) -> Correction:
        """Correct k tests, each of r orthonormal directions in γ, (k, r, p)."""
        with np.errstate(all="ignore"):
            if not self.view.analysis.model_based:
                inflation, df = self._of_bootstrap(tests)
            elif self.problem.q:
                inflation, df = self._variances.correction(tests)
            else:
                inflation, df = np.ones(len(tests)), np.full(len(tests), np.inf)
        return Correction(np.fmax(inflation, 1.0), np.fmax(np.fmin(df, most), 1.0))

    @cached_property
    def _variances(self) -> _VarianceParameters:
        return _VarianceParameters(self)

    def _of_bootstrap(self, tests: Array) -> Correction:
        """Correct a bootstrap's variance, which is a sum of squares over the independent units.

        Their leverage shrinks it, and it rests on those units that bear on the estimate. These are
        the first terms of the corrections of Bell and McCaffrey (2002).
        """
        roots, unit, squared = self._unit_information
        count, r, p = tests.shape
        weights = (self.problem.unit_weights / self.problem.unit_weights.mean())[unit]
        starts = np.flatnonzero(np.diff(unit, prepend=-1))
        units, restored = np.empty(count), np.empty(count)
        step = max(_BLOCK_VALUES // (len(roots) * r), 1)
        for at in (slice(first, first + step) for first in range(0, count, step)):
            along = (roots @ tests[at].reshape(-1, p).T).reshape(len(roots), -1, r)
            shares = np.add.reduceat((along**2).sum(axis=-1), starts)
            spread = weights[starts] ** 2 @ shares**2
            spread += spread if r == 1 else _squared_products(along, unit, weights)
            units[at] = (r + 1) / r * (weights[starts] @ shares) ** 2 / spread
            restored[at] = self._restored @ shares / r
        leverage = ((tests.reshape(-1, p) @ squared).reshape(tests.shape) * tests).sum((1, 2)) / r
        left = (1 - leverage).clip(0.05)
        refits = len(self.view.analysis.draws(self.view.position).replicates)
        return Correction((1 - restored) / left, 1 / (1 / (units * left) + 1 / max(refits - 1, 1)))

    @cached_property
    def _unit_information(self) -> tuple[Array, Indices, Array]:
        """Rows whose cross-products are the units' information, each row's unit, and ΣH²."""
        sizes = np.bincount(self.unit)
        firsts = np.cumsum(sizes) - sizes
        roots, owners, squares = [], [], []
        for size in np.unique(sizes):
            units = np.flatnonzero(sizes == size)
            blocks = self.unit_x[firsts[units, None] + np.arange(size)]
            _, values, vectors = np.linalg.svd(blocks, full_matrices=False)
            kept = values >= 1e-3 * values[:, :1]
            roots.append(values[kept, None] * vectors[kept])
            squares.append(values[kept, None] * roots[-1])
            owners.append(units[np.nonzero(kept)[0]])
        owner, squared = np.concatenate(owners), np.vstack(squares)
        order = np.argsort(owner, kind="stable")
        return np.vstack(roots)[order], owner[order], squared.T @ squared

    @cached_property
    def _restored(self) -> Array:
        """The leverage of each unit that resampling within strata has already made up for."""
        analysis = self.view.analysis
        if analysis.strata is None or not (
            analysis.ready().strata and analysis.conventions.rescaled_strata
        ):
            return np.zeros(self.problem.n_units)
        return 1 / np.bincount(analysis.strata)[analysis.strata]


class _VarianceParameters:
    """The bias and the noise of the maximum-likelihood estimates of Σ and σ².

    One scoring step of restricted maximum likelihood removes the bias, and Satterthwaite's rule
    turns the noise into degrees of freedom. With V the covariance of the rows and V_k its slope in
    one parameter, Kenward and Roger (1997) write P_k for X'V⁻¹V_kV⁻¹X, and Q_kl for
    X'V⁻¹V_kV⁻¹V_lV⁻¹X. The last parameter scales the whole of V.
    """

    def __init__(self, model: Linearisation) -> None:
        problem = model.problem
        basis = problem.form.basis + problem.form.basis.transpose(0, 2, 1)
        is_outer = np.array([each[model.outer].any() for each in basis])
        weights = problem.weights[:, None, None]

        # Z'V⁻¹Z between clusters i and j of one group is zz_i − zz_i·shrink·zz_j if i = j, and else
        # that without its first term. With one level of clusters, shrink is zero.
        zz = cross_products(model.z, model.z, problem.offsets)
        zx = cross_products(model.z, model.x, problem.offsets)
        eye = np.eye(problem.q)
        shrink = model.outer_cov @ np.linalg.inv(eye + problem.over_unit(zz) @ model.outer_cov)

        def beyond_group(values: Array) -> Array:
            return values - zz @ shrink @ problem.over_unit(values)

        zx = beyond_group(zx)
        moved = np.array(
            [b @ (problem.over_unit(zx) if o else zx) for b, o in zip(basis, is_outer, strict=True)]
        )
        p_terms = np.array([np.tensordot(weights * zx, each, ([0, 1], [0, 1])) for each in moved])
        q_traces = [np.tensordot(moved, weights * beyond_group(zz @ each), 3) for each in moved]
        traces, pair_traces = _traces(problem, zz, shrink, basis, is_outer)

        size = model.x.shape[1]
        flat = p_terms.reshape(len(basis), -1)
        with_scale = (traces - np.einsum("kaa->k", p_terms))[:, None] / 2
        information = np.block(
            [
                [pair_traces / 2 - np.array(q_traces) + flat @ flat.T / 2, with_scale],
                [with_scale.T, (problem.total - size) / 2],
            ]
        )
        scale = np.sqrt(np.abs(np.diag(information))).clip(1e-150)
        scale = np.outer(scale, scale)
        self.p_terms = np.concatenate([p_terms, np.eye(size)[None]])
        self.cov = np.linalg.pinv(information / scale, 1e-10, hermitian=True) / scale
        self.bias = self.cov @ np.einsum("kaa->k", self.p_terms) / 2

    def correction(self, tests: Array) -> Correction:
        """Correct k tests, each of r orthonormal directions, (k, r, p)."""
        slopes = np.stack(
            [(np.tensordot(tests, each, 1) * tests).sum(-1) for each in self.p_terms], -1
        )
        noise = ((slopes @ self.cov) * slopes).sum(axis=-1).mean(axis=1)
        return Correction(1 + (slopes @ self.bias).mean(axis=1), 2 / noise)


def _traces(
    problem: Problem, zz: Array, shrink: Array, basis: Array, is_outer: Array
) -> tuple[Array, Array]:
    """Return tr(V⁻¹V_k), (m,), and tr(V⁻¹V_kV⁻¹V_l), (m, m), for the m parameters of Σ."""
    weights = problem.weights[:, None, None]
    taken = zz @ shrink @ zz
    with_group = zz - zz @ shrink @ problem.over_unit(zz)  # between a cluster and its whole group
    traces, pairs = np.empty(len(basis)), np.empty((len(basis), len(basis)))
    for k, b in enumerate(basis):
        if is_outer[k]:
            own = with_group
            inner = with_group @ b @ with_group.transpose(0, 2, 1)
            outer = with_group @ b @ problem.over_unit(with_group)
        else:
            own = zz - taken
            shared = zz @ shrink @ problem.over_unit(zz @ b @ zz) @ shrink @ zz
            inner = zz @ b @ zz - 2 * taken @ b @ zz + shared
            outer = with_group.transpose(0, 2, 1) @ b @ with_group
        traces[k] = (weights * own * b).sum()
        by_level = [np.tensordot(basis, (weights * each).sum(axis=0), 2) for each in (outer, inner)]
        pairs[k] = np.where(is_outer, *by_level)
    return traces, pairs


def _squared_products(rows: Array, unit: Indices, weights: Array) -> Array:
    """Sum the squared inner products (k,) of all pairs of weighted rows (n, k, r) in one unit."""
    total = np.zeros(rows.shape[1])
    for gap in range(np.bincount(unit).max()):
        first = np.flatnonzero(unit[: len(unit) - gap] == unit[gap:])
        products = (rows[first] * rows[first + gap]).sum(axis=-1)
        total += (2 if gap else 1) * weights[first] ** 2 @ products**2
    return total
