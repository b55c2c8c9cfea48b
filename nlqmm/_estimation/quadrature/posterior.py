"""The distribution of each cluster's effects given its rows, at known values of the parameters."""

import numpy as np

from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.layout import Layout
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._estimation.numerics.penalised import inside_domain
from nlqmm._estimation.quadrature.ascent import WIDTH
from nlqmm._estimation.quadrature.likelihood import Evaluation, Likelihood, required
from nlqmm._estimation.quadrature.modes import modes
from nlqmm._estimation.quadrature.nodes import Nodes, node_count, work_of
from nlqmm._estimation.quadrature.placement import conditional_at
from nlqmm._typing import Array, Indices

_PAIRS = 400_000  # rows times nodes that can be afforded without thinning
_CHEAP_PAIRS = 120_000
_PAIRS_A_CLUSTER = 48  # with fewer, the thinning would add to an estimate's variance


def place_at(
    problem: Problem,
    beta: Array,
    cov: Array,
    errors: ErrorModel,
    effects: Array | None,
    count: int,
    rounds: int,
) -> tuple[Likelihood, Array]:
    """Return the likelihood with ``count`` nodes on each cluster's integrand, and θ.

    The nodes start at ``effects`` (M, q), or else at modes that are searched for. They are then
    moved to the integrand ``rounds`` times.
    """
    layout = Layout(problem.p, problem.form, errors.smoothed(WIDTH))
    xi = layout.form.fit(cov)
    theta, factor = layout.join(beta, xi, errors.parameters), layout.form.factor(xi)

    def first_guess(part: Problem, clusters: Indices) -> tuple[Array, Array]:
        if effects is None:
            v = modes(part, beta, factor, errors)
        else:
            sds = np.sqrt(np.maximum(cov.diagonal(), 1e-290))
            v = (effects[clusters] / sds) @ np.linalg.pinv(factor / sds[:, None], 1e-5).T
            v = inside_domain(part, beta, v, factor)
        given = conditional_at(part, beta, v @ factor.T, factor, errors)
        if part.is_serial and effects is None:  # the modes are those of independent errors
            v = inside_domain(part, beta, given.mean(), factor)
        return v, 1.2 * given.cov

    likelihood = Likelihood.about(problem, layout, theta, count, first_guess)
    for _ in range(rounds if problem.q else 0):
        likelihood = likelihood.following(required(likelihood(theta)))
    return likelihood, theta


def place_for(
    problem: Problem,
    estimate: Estimate,
    errors: ErrorModel,
    count: int | None = None,
    *,
    for_refit: bool = False,
) -> tuple[Likelihood, Array]:
    """Place nodes at an estimate: as many as are cheap, or just enough for a refit; and θ."""
    count = count or node_count(problem, 0 if for_refit else _CHEAP_PAIRS)
    # Few nodes are enough to find where each integrand lies.
    work = work_of(problem, count) if problem.nesting else count * problem.total
    cheap = work <= _CHEAP_PAIRS and not for_refit
    first, rounds = (count, 2) if cheap else (node_count(problem, coarse=True), 1)
    likelihood, theta = place_at(
        problem, estimate.beta, estimate.cov, errors, estimate.effects, first, rounds
    )
    return likelihood.with_rule(count), theta


def exact_at(
    problem: Problem, estimate: Estimate, errors: ErrorModel, effects: Array | None
) -> Evaluation:
    """Integrate at an estimate on many nodes, with no smoothing. ``effects`` are a start."""
    count = node_count(problem) * (4 if problem.nesting else 8)
    likelihood, theta = place_at(problem, estimate.beta, estimate.cov, errors, effects, count, 3)
    return required(likelihood.smoothed(errors.width)(theta, gradient=False))


def nodes_at(
    problem: Problem,
    full: Estimate,
    errors: ErrorModel,
    count: int | None = None,
    *,
    for_refit: bool = False,
) -> Nodes:
    """Return each cluster's nodes at an estimate, as many as its rows can be paired with."""
    likelihood, theta = place_for(problem, full, errors, count, for_refit=for_refit)
    return kept_nodes(likelihood, theta, affordable(problem))


def weighted_effects(
    problem: Problem,
    beta: Array,
    cov: Array,
    errors: ErrorModel,
    effects: Array | None,
    fineness: int,
) -> Nodes:
    """Return each cluster's nodes, on a rule ``fineness`` times the usual size."""
    count = max(node_count(problem), 13) if problem.nesting else node_count(problem) * fineness
    likelihood, theta = place_at(problem, beta, cov, errors, effects, count, 2)
    return kept_nodes(likelihood, theta, max(count, 256 * fineness))


def kept_nodes(likelihood: Likelihood, theta: Array, most: int) -> Nodes:
    """Return each cluster's nodes at θ, thinned to ``most`` if it has many more."""
    return required(required(likelihood(theta, gradient=False, keep=most)).nodes)


def affordable(problem: Problem) -> int:
    """Return how many nodes each row can be paired with."""
    n = len(problem.y)
    return max(_PAIRS // n, min(round(_PAIRS_A_CLUSTER * len(problem.sizes) / n), 12), 2)
