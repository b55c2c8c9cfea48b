"""A search for peaks of a cluster's integrand that its nodes have not seen.

A curve that is far from linear in its random effects can fit one cluster in two distant ways.
Nodes around the lesser peak pass every local check, and understate the likelihood.
"""

from typing import NamedTuple

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._estimation.integrand import Integrand
from nlqmm._estimation.loss import blurred_loss, normal_check
from nlqmm._estimation.marginal import Evaluation, Marginal, place_nodes
from nlqmm._estimation.nodes import rule
from nlqmm._estimation.penalised import descend
from nlqmm._estimation.pilot import inside_domain
from nlqmm._estimation.search.structure import linear_parameters
from nlqmm._estimation.working import times
from nlqmm._typing import Array, Indices

_SUSPECTS = 8  # at least this many clusters are searched, and a twentieth of them
_STARTS = 12
_APART = 6.0  # conditional SDs between two peaks that share no mass


class Peaks(NamedTuple):
    """Other peaks of R clusters: log integrals (R,), and v's means (R, q) and covariances."""

    clusters: Indices
    log_integrals: Array
    mean: Array
    cov: Array


def other_peaks(problem: Problem, point: Evaluation, tau: float, width: float) -> Peaks | None:
    """Descend from scattered starts in the worst-fitting clusters; return the best new peaks."""
    random = [n for n, g in zip(problem.curve.parameters, problem.random, strict=True) if g.size]
    if linear_parameters(problem.curve.tree, random) == random:
        return None  # the integrand is log-concave
    typical = point.value / problem.total
    misfit = (point.by_cluster - typical * problem.sizes) / np.sqrt(problem.sizes)
    suspects = np.argsort(misfit)[: max(_SUSPECTS, len(misfit) // 20)]
    owners = np.repeat(suspects, _STARTS)
    copies, factor, scale = problem.take(owners), point.conditional.factor, point.scale

    v = np.tile(rule(problem.q, 8 * _STARTS).powers[1 : 1 + problem.q, 4::8].T, (len(suspects), 1))
    v = inside_domain(copies, point.beta, v, factor)
    for blur in (16, 8, 4, 2, 1, 1, 0.5, 0.5):
        loss = blurred_loss(tau, scale, np.array(blur * scale / normal_check(tau)))
        step = descend(copies, loss, point.beta, v, factor, fix_beta=True)
        v = step.v

    known, spread = (moment[owners] for moment in point.moments(doubt=problem.q))
    precision = np.linalg.inv(spread)

    def apart(v: Array) -> Array:
        return np.einsum("mk,mk->m", v - known, times(precision, v - known)) > _APART**2

    best = -step.by_cluster.reshape(-1, _STARTS)
    # A peak this far below the known one's whole integral cannot matter.
    floor = point.by_cluster[owners] - copies.sizes * np.log(tau * (1 - tau) / scale) - 5
    hopeful = (apart(v) & (best.ravel() > floor)).reshape(best.shape)
    picks = np.where(hopeful, best, -np.inf).argmax(axis=1) + _STARTS * np.arange(len(best))
    picks = picks[hopeful.any(axis=1)]
    if not len(picks):
        return None

    chosen, mean, cov = copies.take(picks), v[picks], step.conditional.cov[picks]
    integrand = Integrand(chosen, np.full(len(picks), 128 * problem.q))
    for _ in range(3):
        placement, _ = place_nodes(chosen, tau, point.beta, factor, scale, mean, cov)
        found = Marginal(integrand, 0, placement, tau, width)(point.x)
        if found is None:
            return None
        mean, cov = found.moments(doubt=problem.q)
    v[picks] = mean
    kept = apart(v)[picks]
    return Peaks(owners[picks][kept], found.by_cluster[kept], mean[kept], cov[kept])
