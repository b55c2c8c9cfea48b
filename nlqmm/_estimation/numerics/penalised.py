"""Gauss-Newton steps for a row loss plus the penalty |v|²/2 on effects u = Lv (eq. 12 and 15)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlqmm._core.errors.loss import RowLoss
from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.newton import bfgs, newton_step
from nlqmm._estimation.numerics.two_levels import build_working
from nlqmm._estimation.numerics.working import Conditional, times
from nlqmm._typing import Array

Whiten = Callable[[Array], Array]

_MAX_CUTS = 12
_CUT = 0.35  # what is left of a step that failed
_EXPLODED = 10.0  # a value of the curve, over the largest response or typical value
_PROBE = 0.01  # the length of a finite difference, in standard errors


class Demand(NamedTuple):
    """The shares of its promise that a step must keep: one with β, and one of a cluster alone.

    With ``true_bend``, a step in β that fails is planned anew from the objective's true curvature.
    """

    with_beta: float
    cluster: float
    true_bend: bool


# Enough for a start, or for the paper's algorithm, which need no exact minimum.
ROUGH = Demand(0.1, 0.0, true_bend=False)
# Where the residuals bend the objective, a full step can land as high on the far side of the
# minimum. Unless it is refused, it can swing there for hundreds of steps.
EXACT = Demand(0.25, 0.25, true_bend=True)


@dataclass(frozen=True, eq=False)
class Descent:
    """The outcome of a step.

    Attributes
    ----------
    beta, v : (p,) and (M, q) arrays
    residuals, jac_u : (N,) and (N, q) arrays
        The residuals after the step, and the Jacobian in u before it.
    conditional : Conditional
        The working model before the step.
    by_cluster, falls : (M,) arrays
        Each cluster's objective after the step, and the fall that a full step in v promised.
    value, promised, gained : float
        The objective after the step, the fall that a full step promised, and the actual fall.
    """

    beta: Array
    v: Array
    residuals: Array
    jac_u: Array
    conditional: Conditional
    by_cluster: Array
    falls: Array
    value: float
    promised: float
    gained: float


class _Position(NamedTuple):
    """β (p,) and v (M, q), with their whitened residuals (N,) and each cluster's objective (M,)."""

    beta: Array
    v: Array
    residuals: Array
    by_cluster: Array


class _Linear(NamedTuple):
    """The residuals (N,) at some position, and the curve's slopes in β (N, p) and in u (N, q)."""

    residuals: Array
    jac_beta: Array
    jac_u: Array


@dataclass(frozen=True, eq=False)
class _Objective:
    """The loss of the whitened residuals, plus |v|²/2."""

    problem: Problem
    loss: RowLoss
    factor: Array
    whiten: Whiten | None
    demand: Demand

    def by_cluster(self, losses: Array, v: Array) -> Array:
        """Return each cluster's objective (M,), from its rows' losses (N,)."""
        problem = self.problem
        return np.add.reduceat(losses, problem.offsets) + 0.5 * problem.squared_length(v)

    def at(self, beta: Array, v: Array) -> _Position:
        """Evaluate it."""
        problem = self.problem
        r = problem.y - problem.predict(beta, (v @ self.factor.T)[problem.cluster])
        if self.whiten:
            r = self.whiten(r[:, None])[:, 0]
        return _Position(beta, v, r, self.by_cluster(self.loss(r)[0], v))

    def linearise(self, beta: Array, u: Array, fix_beta: bool = False) -> _Linear:
        """Return the whitened residuals and slopes at β (p,) and effects u (M, q)."""
        problem, whiten = self.problem, self.whiten
        fitted, jac_beta, jac_u = problem.linearise(beta, u[problem.cluster])
        r, jac_beta = problem.y - fitted, jac_beta[:, :0] if fix_beta else jac_beta
        if whiten:
            return _Linear(whiten(r[:, None])[:, 0], whiten(jac_beta), whiten(jac_u))
        return _Linear(r, jac_beta, jac_u)

    def fall(self, before: _Position, after: _Position) -> float:
        """Return how much lower it is at one position than at another."""
        return float(self.problem.weights @ (before.by_cluster - after.by_cluster))

    def step_effects(self, start: _Position, step: Array, falls: Array) -> _Position:
        """Take a step (M, q) in v, which promises each cluster one of the ``falls`` (M,).

        Each cluster shortens its own step, so that one hard cluster does not hold up the rest.
        """
        problem, (beta, v, r, current) = self.problem, start
        pending = np.full(len(v), problem.q > 0)
        for length in _CUT ** np.arange(_MAX_CUTS):
            if not pending.any():
                break
            trial = self.at(beta, v + length * step * pending[:, None])
            needed = current - self.demand.cluster * length * falls + 1e-13 * np.abs(current)
            better = pending & (problem.over_unit(trial.by_cluster - needed) <= 0)
            v = np.where(better[:, None], trial.v, v)
            r = np.where(better[problem.cluster], trial.residuals, r)
            current = np.where(better, trial.by_cluster, current)
            pending &= ~better
        return _Position(beta, v, r, current)


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """The Gauss-Newton model of an objective about a ``start``, and the steps that it suggests.

    ``score`` (N,) is the loss's slope in each residual.
    """

    objective: _Objective
    start: _Position
    linear: _Linear
    score: Array
    conditional: Conditional

    @cached_property
    def v_step(self) -> Array:
        """The full step (M, q) in v alone."""
        return self.conditional.mean() - self.start.v

    @cached_property
    def falls(self) -> Array:
        """What that step promises each cluster, (M,)."""
        objective, step = self.objective, self.v_step
        from_rows = ((step @ objective.factor.T) * times(self.conditional.loaded, step)).sum(axis=1)
        return 0.5 * (objective.problem.squared_length(step) + from_rows)

    def step_effects(self) -> tuple[_Position, float]:
        """Move v alone. Return where that ends, and the fall that a full step promised."""
        end = self.objective.step_effects(self.start, self.v_step, self.falls)
        return end, float(self.objective.problem.weights @ self.falls)

    def step_both(self) -> tuple[_Position, float]:
        """Move β and v together, or in turn if that fails. Return as `step_effects` does."""
        information, slope = self.conditional.beta_system()
        end, promised = self._full_step(information, slope)
        smooth = not self.objective.problem.curve.traits.has_kinks
        if end is None and self.objective.demand.true_bend and smooth:
            bent = self._with_true_bend(information, slope)
            if bent is not information:
                information = bent
                end, promised = self._full_step(information, slope)
        return end or self._step_beta(self.step_effects()[0], information, slope), promised

    def _full_step(self, information: Array, slope: Array) -> tuple[_Position | None, float]:
        """Return the end of a full step, or None if it gains too little, and its promise."""
        objective, start, step = self.objective, self.start, newton_step(information, slope)
        promised = float(objective.problem.weights @ self.falls) + 0.5 * float(step @ slope)
        v = start.v + self.v_step - self.conditional.response @ step
        end = objective.at(start.beta + step, v)
        kept = objective.fall(start, end) > objective.demand.with_beta * promised
        return end if kept else None, promised

    def _step_beta(self, start: _Position, information: Array, slope: Array) -> _Position:
        """Take the least damped step in β that gains enough. v follows it."""
        objective = self.objective
        for damping in 0.01 * 6.0 ** np.arange(_MAX_CUTS):
            step = newton_step(information, slope, damping)
            trial = objective.at(start.beta + step, start.v - self.conditional.response @ step)
            if objective.fall(start, trial) > objective.demand.with_beta * 0.5 * step @ slope:
                return trial
        return start

    def _with_true_bend(self, information: Array, slope: Array) -> Array:
        """Return β's information, raised wherever the objective bends far more along its step.

        Gauss-Newton leaves out the curve's second derivatives. Where two slopes coincide, as two
        rates' do when they are equal, those are all the curvature that there is. Without them an
        endless step would always promise a gain.
        """
        bent = information
        for _ in slope:
            step = newton_step(bent, slope)
            change = information @ step + self._left_out(step)
            if not step @ change > 2 * step @ bent @ step:
                break
            bent = bfgs(bent, step, change)
        return bent

    def _left_out(self, step: Array) -> Array:
        """Return the Hessian's term in the second derivatives, times a step (p,) that v follows."""
        objective, start, response = self.objective, self.start, self.conditional.response
        problem, factor = objective.problem, objective.factor
        variance = 2 * (problem.weights @ start.by_cluster) / problem.total
        length = np.sqrt(self.conditional.working.c.diagonal() @ step**2 / variance)
        share = min(_PROBE / length, 1.0)
        v = start.v - share * response @ step
        moved = objective.linearise(start.beta + share * step, v @ factor.T)
        pull = problem.row_weights * self.score / share
        in_u = np.add.reduceat((self.linear.jac_u - moved.jac_u) * pull[:, None], problem.offsets)
        in_beta = pull @ (self.linear.jac_beta - moved.jac_beta)
        return in_beta - np.einsum("mq,mqp->p", in_u @ factor, response)


def descend(
    problem: Problem,
    loss: RowLoss,
    beta: Array,
    v: Array,
    factor: Array,
    *,
    fix_beta: bool = False,
    whiten: Whiten | None = None,
    demand: Demand = ROUGH,
) -> Descent:
    """Take one step in v (M, q) and β (p,) that does not raise the objective.

    ``whiten`` is a linear map of each cluster's residuals, which is applied before the loss.
    """
    objective, u = _Objective(problem, loss, factor, whiten, demand), v @ factor.T
    r, jac_beta, jac_u = linear = objective.linearise(beta, u, fix_beta)
    losses, score, weight = loss(r)
    start = _Position(beta, v, r, objective.by_cluster(losses, v))
    conditional = build_working(problem, jac_beta, jac_u, u, score, weight).given(factor)
    model = _Quadratic(objective, start, linear, score, conditional)
    end, promised = model.step_effects() if fix_beta else model.step_both()
    return Descent(
        beta=end.beta,
        v=end.v,
        residuals=end.residuals,
        jac_u=jac_u,
        conditional=conditional,
        by_cluster=end.by_cluster,
        falls=model.falls,
        value=float(problem.weights @ end.by_cluster),
        promised=promised,
        gained=objective.fall(start, end),
    )


def minimise(
    problem: Problem,
    loss: RowLoss,
    beta: Array,
    v: Array,
    factor: Array,
    *,
    tol: float,
    max_steps: int,
    fix_beta: bool = False,
    whiten: Whiten | None = None,
    demand: Demand = ROUGH,
) -> Descent:
    """Take steps until one gains less than ``tol`` times the objective."""
    for _ in range(max_steps):
        last = descend(
            problem, loss, beta, v, factor, fix_beta=fix_beta, whiten=whiten, demand=demand
        )
        beta, v = last.beta, last.v
        if not last.gained > tol * last.value:
            break
    return last


def broad_variances(problem: Problem, jac_u: Array, spread: float) -> Array:
    """Return variances (q,) at which each effect alone would scatter the curve by ``spread``."""
    squares = problem.row_weights @ (jac_u * jac_u) / problem.total
    return spread**2 / np.where(squares > 0, squares, 1.0)


def inside_domain(problem: Problem, beta: Array, v: Array, factor: Array) -> Array:
    """Shrink the effects of clusters at which the curve is undefined, or has exploded.

    It does that where an effect makes a rate negative, and no step could come back from so far.
    """
    sizes = np.abs(problem.predict(beta, (v @ factor.T)[problem.cluster]))
    largest = np.abs(problem.y).max()
    if sizes.max() <= _EXPLODED * largest:
        return v
    typical = np.abs(problem.predict(beta))
    limit = _EXPLODED * typical[np.isfinite(typical)].max(initial=largest)
    for _ in range(30):
        broken = problem.over_unit(np.add.reduceat(1.0 * ~(sizes <= limit), problem.offsets)) > 0
        if not broken.any():
            break
        v = np.where(broken[:, None], 0.7 * v, v)
        sizes = np.abs(problem.predict(beta, (v @ factor.T)[problem.cluster]))
    return v
