"""Step 2 of the calibrated estimator: quantile regression with the effects as missing data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.error_shape import Shape
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Flag
from nlqmm._estimation.nlrq import fit_nlrq
from nlqmm._estimation.numerics.newton import maximise, newton_step
from nlqmm._estimation.quadrature.posterior import GOLDEN, Nodes, pair_up
from nlqmm._estimation.ties import onto_ties
from nlqmm._typing import Array

_WINDOW = 0.5  # the loss's smoothing, as a share of the errors that lie beyond the curve
_LOADING_SD = 0.2  # how far Λ is expected to lie from what the full model implies
_IMPUTED = 24  # values that stand for a censored row, at the least
_CHUNK = 16_000  # rows that are evaluated at once, to stay in the processor's cache


class _Chunk(NamedTuple):
    """Some pairs of a row and a node, each as a cluster of its own, with u, 1/s and step 1's f."""

    rows: Problem
    u: Array
    inverse_sd: Array
    median: Array


class _Point(NamedTuple):
    theta: Array
    value: float
    gradient: Array


def fit_levels(
    problem: Problem, full: Estimate, nodes: Nodes, taus: Sequence[float], control: Control
) -> list[Estimate]:
    """Minimise Σ_i Σ_k w_ik Σ_j ρ_τ((y_ij − f(β_τ, Λ_τ u_ik))/s_ijk) over β_τ and a diagonal Λ_τ.

    The nodes u, their weights w and the scale s are the full model's, and are held fixed. The
    estimating equation is that of Arellano and Bonhomme (2016, Econometrics Journal 19, C61–C94),
    with quadrature in place of their simulation.
    """
    assert full.errors is not None
    pairs = _pairs(problem, full, nodes)
    size = _CHUNK if problem.q else len(pairs.u)
    chunks = [_part(pairs, slice(at, at + size)) for at in range(0, len(pairs.u), size)]
    # One loading serves all the effects of a level if the structure gives them one variance.
    tied = np.eye(problem.q)
    if problem.covariance in ("identity", "compound") and problem.q:
        outer = np.ones(problem.q, bool) if problem.nesting is None else problem.nesting.outer
        tied = 1.0 * (outer[:, None] == np.unique(outer))
    regression = _Regression(chunks, tied, full.errors.shape)
    start = np.append(full.beta, np.ones(tied.shape[1]))
    system = regression.projection(start)
    return [_level(problem, full, regression, start, system, tau, control) for tau in taus]


def _pairs(problem: Problem, full: Estimate, nodes: Nodes) -> _Chunk:
    """Pair each row with each node of its cluster, and give censored rows likely values."""
    assert full.errors is not None
    rows, node = pair_up(problem, nodes)
    weights = problem.row_weights[rows] * nodes.weight[node]
    if problem.censored is not None:
        copies = np.where(problem.censored[rows], np.ceil(_IMPUTED * nodes.weight[node]), 1)
        rows, node, weights = (
            np.repeat(a, copies.astype(int)) for a in (rows, node, weights / copies)
        )
        order = np.argsort(rows, kind="stable")
        rows, node, weights = rows[order], node[order], weights[order]
    pairs, u = replace(problem.regrouped(rows, np.ones_like(rows)), weights=weights), nodes.u[node]
    median = pairs.predict(full.beta, u)
    sd = full.errors.sd(pairs, median)
    if pairs.censored is not None:
        at, shape, y = np.flatnonzero(pairs.censored), full.errors.shape, pairs.y.copy()
        limit, share = shape.cdf((y[at] - median[at]) / sd[at]), (0.5 + at * GOLDEN) % 1
        below = pairs.censored[at] > 0
        chance = np.where(below, share * limit, 1 - share * (1 - limit)).clip(1e-10, 1 - 1e-10)
        drawn = median[at] + sd[at] * shape.quantile(chance)
        y[at] = np.where(below, np.minimum(drawn, y[at]), np.maximum(drawn, y[at]))
        pairs = replace(pairs, y=y)
    return _Chunk(pairs, u, 1 / sd, median)


def _part(pairs: _Chunk, at: slice) -> _Chunk:
    whole = pairs.rows
    part = replace(whole.regrouped(at, whole.sizes[at]), weights=whole.weights[at])
    return _Chunk(part, pairs.u[at], pairs.inverse_sd[at], pairs.median[at])


@dataclass(frozen=True, eq=False)
class _Regression:
    """The pairs' standardised residuals, as a function of θ = (β, λ), where Λ = diag(tied·λ)."""

    chunks: list[_Chunk]
    tied: Array
    shape: Shape

    def split(self, theta: Array) -> tuple[Array, Array]:
        p = len(theta) - self.tied.shape[1]
        return theta[:p], self.tied @ theta[p:]

    def linearise(self, chunk: _Chunk, theta: Array) -> tuple[Array, Array]:
        """Return the curve (n,) and its Jacobian in θ, (len(θ), n)."""
        beta, loadings = self.split(theta)
        fitted, jac_beta, jac_u = chunk.rows.linearise(beta, chunk.u * loadings)
        return fitted, np.concatenate([jac_beta.T, self.tied.T @ (jac_u * chunk.u).T])

    def projection(self, theta: Array) -> tuple[Array, Array]:
        """Return Σ w·J·Jᵀ/s² and Σ w·J/s: the normal equations for raising the curve by s."""
        gram, total = np.zeros((len(theta),) * 2), np.zeros(len(theta))
        for chunk in self.chunks:
            jacobian = self.linearise(chunk, theta)[1] * chunk.inverse_sd
            gram += (jacobian * chunk.rows.weights) @ jacobian.T
            total += jacobian @ chunk.rows.weights
        return gram, total

    def loss(self, theta: Array, tau: float, window: float) -> tuple[float, Array]:
        """Return the check loss, averaged over a window about its kink, and minus its gradient."""
        value, descent = 0.0, np.zeros(len(theta))
        for chunk in self.chunks:
            fitted, jacobian = self.linearise(chunk, theta)
            t = (chunk.rows.y - fitted) * (chunk.inverse_sd / window) + (tau - 0.5)
            weights = chunk.rows.weights
            if not np.isfinite(t.sum()):
                # A node that Λ moves out of the curve's domain counts as a poor fit.
                lost = ~np.isfinite(t)
                t[lost], jacobian[:, lost] = 30 / window, 0.0
            psi = t.clip(tau - 1, tau)
            weighted = weights * psi
            value += window * float(weighted @ (t - 0.5 * psi))
            descent += jacobian @ (weighted * chunk.inverse_sd)
        return value, descent


def _level(
    problem: Problem,
    full: Estimate,
    regression: _Regression,
    start: Array,
    system: tuple[Array, Array],
    tau: float,
    control: Control,
) -> Estimate:
    p, (gram, total), shape = problem.p, system, regression.shape
    quantile = float(shape.quantile(tau))
    # The density is averaged about the quantile, so that a sharp edge does not set it.
    reach = 0.5 * _WINDOW * min(tau, 1 - tau)
    window = float(shape.quantile(tau + reach) - shape.quantile(tau - reach))
    density = 2 * reach / window
    # This turns the loss into units of log-likelihood, in which the penalty and tolerance are set.
    unit = density / (tau * (1 - tau))
    prior = np.diag(np.where(np.arange(len(start)) < p, 0.0, _LOADING_SD**-2))
    curvature = unit * density * gram + prior
    implied = start + newton_step(curvature, unit * density * quantile * total)

    def objective(theta: Array) -> _Point | None:
        value, descent = regression.loss(theta, tau, window)
        pulled = prior @ (theta - implied)
        value = -unit * value - 0.5 * float(pulled @ (theta - implied))
        return _Point(theta, value, unit * descent - pulled) if np.isfinite(value) else None

    points = [point for point in map(objective, (implied, start)) if point is not None]
    point, tol = max(points, key=lambda each: each.value), 10 * control.tol
    for _ in range(4):
        run = maximise(
            objective, point, curvature, tol=tol / 10, max_steps=min(control.max_iter, 40)
        )
        point, settled = run.point, run.remaining < tol
        if settled:
            break
        curvature = unit * density * regression.projection(point.theta)[0] + prior
    beta, loadings = regression.split(point.theta)
    if not problem.q:
        (pairs,) = regression.chunks
        weighted = replace(pairs.rows, weights=pairs.rows.weights * pairs.inverse_sd * full.scale)
        exact = fit_nlrq(weighted, beta, tau, control)
        beta, settled = exact.beta, exact.converged
    level = replace(
        full,
        beta=beta,
        cov=full.cov * np.outer(loadings, loadings),
        effects=full.effects * loadings,
        effects_sd=full.effects_sd * np.abs(loadings),
        converged=full.converged and settled,
        message=full.message if settled else "The check loss was still falling.",
        flags=tuple(flag for flag in full.flags if flag.kind != "thin_tail"),
        errors=None,
        full=full,
        loadings=loadings,
    )
    assert full.errors is not None
    smoothed = window * full.errors.sd(problem, problem.predict(full.beta))
    level = onto_ties(problem, level, smoothed if problem.q else 1e-3 * smoothed)
    return replace(level, flags=level.flags + _beyond_limits(problem, level))


def _beyond_limits(problem: Problem, level: Estimate) -> tuple[Flag, ...]:
    """Flag a curve that lies beyond a limit of measurement at many of the rows."""
    if problem.censored is None:
        return ()
    fitted = problem.predict(level.beta, level.effects[problem.cluster])
    beyond = (fitted < problem.limits[0]) | (fitted > problem.limits[1])
    share = float(np.average(beyond, weights=problem.row_weights))
    return (Flag("beyond_limits", values=(share,)),) if share > 1 / 3 else ()
