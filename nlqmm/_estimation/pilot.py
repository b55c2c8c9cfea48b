"""A cheap, robust approximation of the quantile mixed model, from which quadrature starts.

Each cluster's effects get a normal distribution, and the curve is linearised. The expected check
loss then has a closed form, so a round costs about as much as a single node would.
"""

from dataclasses import dataclass

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._estimation.covariance import structure
from nlqmm._estimation.loss import blurred_loss, check, normal_check
from nlqmm._estimation.newton import solve
from nlqmm._estimation.penalised import descend
from nlqmm._estimation.working import row_variances
from nlqmm._typing import Array

# No variance ends below this multiple of the one that the data can just detect, since zero is a
# stationary point that later steps could not leave.
_FLOOR = 0.1


@dataclass(frozen=True, eq=False)
class Pilot:
    """β (p,), ξ (m,), σ, v's means (M, q) and covariances (M, q, q), and a rough likelihood."""

    beta: Array
    xi: Array
    scale: float
    mean: Array
    cov: Array
    loglik: float = -np.inf


def broad_variances(problem: Problem, z: Array, spread: float) -> Array:
    """Return variances (q,) at which each effect alone would scatter the curve by ``spread``."""
    squares = problem.row_weights @ (z * z) / problem.total
    return spread**2 / np.where(squares > 0, squares, 1.0)


def first_guess(problem: Problem, beta: Array) -> Pilot:
    """Return a median pilot that blames the scatter about a pooled curve on every source."""
    fitted, _, z = problem.linearise(beta)
    scale = float(problem.row_weights @ check(problem.y - fitted, 0.5)) / problem.total
    variances = broad_variances(problem, z, scale / normal_check(0.5))
    xi = structure(problem.covariance, problem.q).fit(np.diag(variances))
    m, q = len(problem.sizes), problem.q
    return Pilot(beta, xi, scale, np.zeros((m, q)), np.tile(np.eye(q) / q, (m, 1, 1)))


def refine(
    problem: Problem, pilot: Pilot, tau: float, *, blur: float, tol: float, max_rounds: int
) -> Pilot:
    """Update everything in turn, until a round changes the log-likelihood by less than ``tol``.

    ``blur`` is extra smoothing of the loss, in residual SDs.
    """
    form = structure(problem.covariance, problem.q)
    beta, xi, scale, v, loglik = pilot.beta, pilot.xi, pilot.scale, pilot.mean, -np.inf
    factor, cov = form.factor(xi), pilot.cov
    z = problem.linearise(beta, (v @ factor.T)[problem.cluster])[2]
    for _ in range(max_rounds):
        variances = row_variances(problem, z, factor @ cov @ factor.T)
        width = np.sqrt(variances + (blur * scale / normal_check(tau)) ** 2)
        step = descend(problem, blurred_loss(tau, scale, width), beta, v, factor)
        given, z = step.conditional, step.z
        penalty = 0.5 * problem.weights @ np.einsum("mk,mk->m", step.v, step.v)
        new_scale = float(scale * (step.value - penalty) / problem.total)
        previous = loglik
        loglik = problem.total * (np.log(tau * (1 - tau) / new_scale) - 1) - penalty
        loglik += problem.weights @ (given.log_root + 0.5 * (problem.q - np.einsum("mkk->m", cov)))

        system = given.covariance_system(form, step.beta - beta)
        moved = form.factor(xi + solve(system.curvature(), system.gradient))
        xi = form.fit(_floored(moved @ moved.T, _FLOOR * given.working.unit_variances()))
        u, factor = step.v @ factor.T, form.factor(xi)
        given = given.working.given(factor)
        beta, scale, v, cov = step.beta, new_scale, given.carry(step.v, u), given.cov
        v = inside_domain(problem, beta, v, factor)
        if abs(loglik - previous) < tol:
            break
    return Pilot(beta, xi, scale, v, cov, float(loglik))


def _floored(cov: Array, floor: Array) -> Array:
    """Raise a covariance's eigenvalues, in units of diag(floor), to at least 1."""
    unit = np.sqrt(np.outer(floor, floor))
    values, vectors = np.linalg.eigh(cov / unit)
    return (vectors * np.maximum(values, 1)) @ vectors.T * unit


def inside_domain(problem: Problem, beta: Array, v: Array, factor: Array) -> Array:
    """Shrink the effects of clusters at which the curve cannot be computed."""
    for _ in range(30):
        fitted = problem.predict(beta, (v @ factor.T)[problem.cluster])
        broken = ~np.isfinite(np.add.reduceat(fitted, problem.offsets))
        if not broken.any():
            break
        v = np.where(broken[:, None], 0.7 * v, v)
    return v
