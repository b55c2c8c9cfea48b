"""The distribution of each cluster's effects given its rows, at known values of the parameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.asymmetric_laplace import AsymmetricLaplace
from nlqmm._core.error_model import ErrorModel
from nlqmm._core.layout import Layout
from nlqmm._core.problem import Problem, members
from nlqmm._core.records import Estimate, Fit
from nlqmm._estimation.numerics.penalised import descend, inside_domain
from nlqmm._estimation.numerics.two_levels import build_working
from nlqmm._estimation.numerics.working import row_variances
from nlqmm._estimation.quadrature.ascent import WIDTH, required
from nlqmm._estimation.quadrature.marginal import Evaluation, Marginal
from nlqmm._estimation.quadrature.nested import first_count, quadrature_for
from nlqmm._estimation.quadrature.nodes import rule
from nlqmm._typing import Array, Indices

GOLDEN = (5**0.5 - 1) / 2
_NEGLIGIBLE = 1e-5  # a node's weight
_PAIRS = 120_000  # rows times nodes that can be afforded without thinning
_FEWEST_NODES = 2


class Nodes(NamedTuple):
    """R values u (R, q) of the effects, sorted by ``cluster``, whose weights sum to 1 in each."""

    cluster: Indices
    u: Array
    weight: Array


def place_at(
    problem: Problem,
    beta: Array,
    cov: Array,
    errors: ErrorModel,
    effects: Array | None,
    count: int,
    rounds: int,
) -> tuple[Marginal, Array]:
    """Return the likelihood with ``count`` nodes on each cluster's integrand, and θ.

    The nodes start at ``effects`` (M, q), or else at modes that are searched for. They are then
    moved to the integrand ``rounds`` times.
    """
    layout = Layout(problem.p, problem.form, errors.smoothed(WIDTH))
    xi = layout.form.fit(cov)
    theta, factor = layout.join(beta, xi, errors.parameters), layout.form.factor(xi)
    if effects is None:
        v = _modes(problem, beta, factor, errors)
    else:
        sds = np.sqrt(np.maximum(cov.diagonal(), 1e-290))
        v = (effects / sds) @ np.linalg.pinv(factor / sds[:, None], 1e-5).T
        v = inside_domain(problem, beta, v, factor)
    u = v @ factor.T
    fitted, jac_beta, jac_u = problem.linearise(beta, u[problem.cluster])
    variances = np.zeros(len(fitted))
    for _ in range(2):
        score, weight = errors.working(problem, fitted, variances)
        given = build_working(problem, jac_beta[:, :0], jac_u, u, score, weight).given(factor)
        variances = row_variances(problem, jac_u, given.effects_cov)
    quadrature = quadrature_for(problem, count)
    placement = quadrature.first_placement(beta, factor, layout.errors, v, 1.2 * given.cov)
    for _ in range(rounds if problem.q else 0):
        point = required(Marginal(quadrature, 0, placement, layout)(theta))
        placement = quadrature.placement_at(point)
    return Marginal(quadrature, 0, placement, layout), theta


def place_for(
    problem: Problem, estimate: Estimate, errors: ErrorModel, count: int | None = None
) -> tuple[Marginal, Array, int]:
    """Return `place_at` an estimate, and how many nodes each row can afford to be paired with."""
    count, most = count or first_count(problem), max(_PAIRS // len(problem.y), _FEWEST_NODES)
    while problem.q and not problem.nesting and 2 * count <= min(most, 512):
        count *= 2
    rounds = 2 if most > count else 1 if most > _FEWEST_NODES else 0
    placed = place_at(problem, estimate.beta, estimate.cov, errors, estimate.effects, count, rounds)
    return *placed, most


def error_model_of(fit: Fit) -> ErrorModel:
    """Return the errors under which a quantile fit learns its clusters."""
    model = fit.estimate.full or fit.estimate
    return model.errors or AsymmetricLaplace(fit.settings.level, model.scale)


def exact_at(
    problem: Problem, estimate: Estimate, errors: ErrorModel, effects: Array | None
) -> Evaluation:
    """Integrate at an estimate on many nodes, with no smoothing. ``effects`` are a start."""
    count = first_count(problem) * (4 if problem.nesting else 8)
    rough, theta = place_at(problem, estimate.beta, estimate.cov, errors, effects, count, 3)
    exact = replace(rough, layout=replace(rough.layout, errors=errors), gradient=False)
    return required(exact(theta))


def conditional_means(problem: Problem, fit: Fit) -> Array:
    """Return the effects (M, q) of clusters that need not have been in the fit."""
    model = fit.estimate.full or fit.estimate
    means = exact_at(problem, model, error_model_of(fit), None).effects()[0]
    return means if fit.estimate.loadings is None else means * fit.estimate.loadings


def weighted_effects(
    problem: Problem, beta: Array, cov: Array, errors: ErrorModel, effects: Array, fineness: int
) -> tuple[Array, Array]:
    """Return values (M, K, q) of each cluster's effects, and their weights (M, K)."""
    count = first_count(problem) * (1 if problem.nesting else fineness)
    placed = place_at(problem, beta, cov, errors, effects, count, 2)
    nodes = nodes_of(*placed, max(count, 256 * fineness))
    sizes = np.bincount(nodes.cluster)[:, None]
    slots = np.arange(sizes.max())
    at = np.cumsum(sizes)[:, None] - sizes + np.minimum(slots, sizes - 1)
    return nodes.u[at], nodes.weight[at] * (slots < sizes)


def pair_up(problem: Problem, nodes: Nodes) -> tuple[Indices, Indices]:
    """Return the row and the node of every pair of a row and a node of its cluster."""
    node = np.repeat(np.arange(len(nodes.cluster)), problem.sizes[nodes.cluster])
    return members(problem.sizes, nodes.cluster), node


def _modes(problem: Problem, beta: Array, factor: Array, errors: ErrorModel) -> Array:
    """Descend from zero and from a few scattered v, and keep each unit's best end, (M, q)."""
    best, least = np.zeros((len(problem.sizes), problem.q)), np.full(len(problem.sizes), np.inf)
    scattered = rule(problem.q, 45).basis[1 : 1 + problem.q, 4::9].T if problem.q else ()
    # With the scale held at one curve, the ends of different starts can be compared.
    reference = np.where(np.isfinite(fitted := problem.predict(beta)), fitted, 0.0)
    reference = np.maximum(np.abs(reference), np.abs(problem.y))
    for start in (0.0, *scattered):
        v = inside_domain(problem, beta, np.zeros_like(best) + start, factor)
        for blur in (16, 8, 4, 2, 1, 0.5, 0.5):
            loss, _ = errors.blurred(problem, reference, blur)
            step = descend(problem, loss, beta, v, factor, fix_beta=True)
            v = step.v
        value = problem.over_unit(step.by_cluster)
        better = value < least - 0.01
        best[better], least[better] = v[better], value[better]
    return best


def nodes_of(objective: Marginal, theta: Array, most: int) -> Nodes:
    """Return each cluster's weighted nodes, thinned to about ``most`` if it has more."""
    parts: list[Nodes] = []

    def keep(clusters: Indices, u: Array, weight: Array) -> None:
        # Nested groups give a cluster's nodes in several lots, each with its part of the weight.
        if weight.shape[1] > most or objective.quadrature.problem.nesting:
            # Systematic resampling. Offsets that differ between clusters let its errors cancel.
            offsets = (clusters * GOLDEN + len(parts) * 2**0.5) % 1
            taken = np.floor(most * np.cumsum(weight, axis=1) + offsets[:, None])
            weight = np.diff(taken, prepend=0) / most
        at, node = np.nonzero(weight > _NEGLIGIBLE)
        parts.append(Nodes(clusters[at], u[at, :, node], weight[at, node]))

    required(
        Marginal(objective.quadrature, 0, objective.placement, objective.layout, False)(theta, keep)
    )
    cluster, u, weight = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(cluster, kind="stable")
    return Nodes(cluster[order], u[order], (weight / np.bincount(cluster, weight)[cluster])[order])
