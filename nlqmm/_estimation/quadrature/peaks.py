"""A search for peaks of a cluster's integrand that its nodes have not seen.

A curve that is far from linear in its random effects can fit one cluster in two distant ways.
Nodes around the lesser peak pass every local check, and understate the likelihood.
"""

from typing import NamedTuple

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.penalised import descend, inside_domain
from nlqmm._estimation.numerics.working import times
from nlqmm._estimation.quadrature.marginal import Evaluation, Integral, Marginal, Quadrature
from nlqmm._estimation.quadrature.nodes import rule
from nlqmm._estimation.quadrature.placement import place_nodes
from nlqmm._formula.structure import linear_parameters
from nlqmm._typing import Array, Indices

# The worst-fitting clusters, and starts in each, for a first look and for a full search.
_GLANCE = (8, 8)
_SEARCH = (200, 32)
_MOST_ROWS = 500_000  # of all the starts together
_APART = 6.0  # conditional SDs between two peaks that share no mass


class Peaks(NamedTuple):
    """Other peaks of R clusters: log integrals (R,), and v's means (R, q) and covariances."""

    clusters: Indices
    log_integrals: Array
    mean: Array
    cov: Array


def other_peaks(problem: Problem, point: Evaluation, *, thorough: bool) -> Peaks | None:
    """Return the best other peak of each cluster that has one, or None if there is no sign of any.

    A first look at a few clusters becomes a full search as soon as it finds one.
    """
    random = [n for n, g in zip(problem.curve.parameters, problem.random, strict=True) if g.size]
    if linear_parameters(problem.curve.tree, random) == random or problem.nesting:
        return None  # the curve can fit in only one way, or the clusters are not independent
    if not thorough and not len(_candidates(problem, point, *_GLANCE)[0]):
        return None
    clusters, mean, cov = _candidates(problem, point, *_SEARCH)
    if not len(clusters):
        return None
    chosen, factor = problem.take(clusters), point.integral.conditional.factor
    quadrature = Quadrature(chosen, np.full(len(clusters), 128 * problem.q))
    for _ in range(3):
        placement = place_nodes(chosen, point.integral.beta, factor, point.errors, mean, cov)
        found = Marginal(quadrature, 0, placement, point.layout, gradient=False)(point.theta)
        if found is None:
            return None
        (mean, cov), log_integrals = found.integral.ridge(), found.integral.by_cluster
    kept = _apart(point.integral, clusters, mean)
    return Peaks(clusters[kept], log_integrals[kept], mean[kept], cov[kept])


def _candidates(
    problem: Problem, point: Evaluation, most: int, starts: int
) -> tuple[Indices, Array, Array]:
    """Descend from scattered starts; return the clusters, v and covariances of hopeful ends."""
    typical = point.value / problem.total
    suspects = np.argsort(
        (point.integral.by_cluster - typical * problem.sizes) / np.sqrt(problem.sizes)
    )
    suspects = suspects[starts * problem.sizes[suspects] <= _MOST_ROWS / 8][:most]
    suspects = suspects[starts * np.cumsum(problem.sizes[suspects]) <= _MOST_ROWS]
    if not len(suspects):
        return suspects, np.empty(0), np.empty(0)
    owners = np.repeat(suspects, starts)
    copies, factor = problem.take(owners), point.integral.conditional.factor

    v = np.tile(rule(problem.q, 9 * starts).basis[1 : 1 + problem.q, 4::9].T, (len(suspects), 1))
    v = inside_domain(copies, point.integral.beta, v, factor)
    fitted = copies.predict(point.integral.beta, point.effects()[0][owners][copies.cluster])
    for blur in (16, 8, 4, 2, 1, 0.5, 0.5):
        loss, constant = point.errors.blurred(copies, fitted, blur)
        step = descend(copies, loss, point.integral.beta, v, factor, fix_beta=True)
        v = step.v

    # A peak whose top is far below the known one's whole integral cannot matter.
    height = constant - step.by_cluster
    hopeful = _apart(point.integral, owners, v) & (height > point.integral.by_cluster[owners] - 3)
    best = np.where(hopeful, height, -np.inf).reshape(-1, starts).argmax(axis=1)
    picks = best + starts * np.arange(len(suspects))
    picks = picks[hopeful[picks]]
    return owners[picks], v[picks], step.conditional.cov[picks]


def _apart(point: Integral, clusters: Indices, v: Array) -> Array:
    """Return whether each v (R, q) lies outside the peak that its cluster's nodes cover."""
    mean, cov = point.moments()
    gap = v - mean[clusters]
    precision = np.linalg.inv(cov[clusters] + 0.01 * point.conditional.cov[clusters])
    return np.einsum("mk,mk->m", gap, times(precision, gap)) > _APART**2
