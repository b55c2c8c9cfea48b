"""A cheap, robust approximation of the quantile mixed model, from which quadrature starts.

Each cluster's effects get a normal distribution, and the curve is linearised. The expected check
loss then has a closed form, so a round costs about as much as a single node would.
"""

from dataclasses import dataclass, replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._estimation.covariance import structure
from nlqmm._estimation.loss import blurred_loss, check, laplace_loglik, normal_check
from nlqmm._estimation.newton import solve
from nlqmm._estimation.penalised import descend
from nlqmm._estimation.records import Estimate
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


def cold_pilot(problem: Problem, beta: Array, tau: float) -> Pilot:
    """Approximate the fit from a pooled curve's β (p,) alone."""
    m, q = len(problem.sizes), problem.q
    fitted, _, z = problem.linearise(beta)
    scale = float(problem.row_weights @ check(problem.y - fitted, 0.5)) / problem.total
    scale = max(scale, problem.resolution)
    variances = broad_variances(problem, z, scale / normal_check(0.5)) / q
    xi = structure(problem.covariance, q).fit(np.diag(variances))
    pilot = Pilot(beta, xi, scale, np.zeros((m, q)), np.tile(np.eye(q) / q, (m, 1, 1)))
    # The linearisation is biased, most of all while Σ is too wide, and given many rounds it can
    # carry a weakly determined β away. So β waits for the variances, and then gets only a few.
    pilot = _refine(problem, pilot, 0.5, blur=0.5, rounds=30, fix_beta=True)
    pilot = replace(pilot, scale=pilot.scale * normal_check(tau) / normal_check(0.5))
    return _refine(problem, pilot, tau, blur=0.2, rounds=3, fix_beta=False)


def warm_pilot(problem: Problem, earlier: Estimate, tau: float) -> Pilot:
    """Approximate the fit from an earlier estimate at this τ, with the same clusters' effects."""
    m, q = len(problem.sizes), problem.q
    form = structure(problem.covariance, q)
    z = problem.linearise(earlier.beta)[2]
    detectable = broad_variances(problem, z, earlier.scale / normal_check(tau))
    xi = form.fit(_floored(earlier.cov, _FLOOR * detectable / np.mean(problem.sizes)))
    inverse = np.linalg.inv(form.factor(xi))
    v = inside_domain(problem, earlier.beta, earlier.effects @ inverse.T, form.factor(xi))
    pilot = Pilot(earlier.beta, xi, earlier.scale, v, np.zeros((m, q, q)))
    return _refine(problem, pilot, tau, blur=0.4, rounds=2, fix_beta=False)


def _refine(
    problem: Problem, pilot: Pilot, tau: float, *, blur: float, rounds: int, fix_beta: bool
) -> Pilot:
    """Update everything in turn. ``blur`` is extra smoothing of the loss, in residual SDs."""
    form = structure(problem.covariance, problem.q)
    beta, xi, scale, v, loglik = pilot.beta, pilot.xi, pilot.scale, pilot.mean, -np.inf
    factor, cov = form.factor(xi), pilot.cov
    z = problem.linearise(beta, (v @ factor.T)[problem.cluster])[2]
    for _ in range(rounds):
        variances = row_variances(problem, z, factor @ cov @ factor.T)
        width = np.sqrt(variances + (blur * scale / normal_check(tau)) ** 2)
        step = descend(problem, blurred_loss(tau, scale, width), beta, v, factor, fix_beta=fix_beta)
        given, z = step.conditional, step.z
        penalty = 0.5 * problem.weights @ np.einsum("mk,mk->m", step.v, step.v)
        scale = max(float(scale * (step.value - penalty) / problem.total), problem.resolution)
        previous = loglik
        loglik = laplace_loglik(problem.total, tau, scale) - penalty
        loglik += problem.weights @ (given.log_root + 0.5 * (problem.q - np.einsum("mkk->m", cov)))

        system = given.covariance_system(form, None if fix_beta else step.beta - beta)
        moved = form.factor(xi + solve(system.curvature(), system.gradient))
        floor = np.minimum(_FLOOR * given.working.unit_variances(), (factor**2).sum(axis=1))
        xi = form.fit(_floored(moved @ moved.T, floor))
        u, factor = step.v @ factor.T, form.factor(xi)
        given = given.working.given(factor)
        beta, cov = step.beta, given.cov
        v = inside_domain(problem, beta, given.carry(step.v, u), factor)
        if abs(loglik - previous) < (0.05 if fix_beta else 0.01) * problem.total:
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
