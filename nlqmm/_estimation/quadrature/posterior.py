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
from nlqmm._estimation.numerics.working import row_variances, times
from nlqmm._estimation.quadrature.ascent import WIDTH, required
from nlqmm._estimation.quadrature.marginal import Evaluation, Marginal
from nlqmm._estimation.quadrature.nested import first_count, quadrature_for
from nlqmm._estimation.quadrature.nodes import rule
from nlqmm._typing import Array, Indices

# Its multiples spread evenly over (0, 1). The golden ratio's would repeat the lattices' pattern.
STRIDE = 2**0.5 - 1
_NEGLIGIBLE = 1e-9  # a node's weight
_MOST_DESCENTS = 15
_SETTLED = 4.0  # a squared step in conditional SDs, after which the next is slight
_SEARCHED = 20_000  # rows up to which modes are searched for from several starts


class Nodes(NamedTuple):
    """K values u (M, K, q) of each cluster's effects, and weights (M, K) that sum to 1 in each."""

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
) -> Nodes:
    """Return each cluster's nodes, on a rule ``fineness`` times the usual size."""
    count = first_count(problem) * (1 if problem.nesting else fineness)
    objective, theta = place_at(problem, beta, cov, errors, effects, count, 2)
    point, nodes = with_nodes(replace(objective, gradient=False), theta, max(count, 256 * fineness))
    required(point)
    assert nodes is not None
    return nodes


def _modes(problem: Problem, beta: Array, factor: Array, errors: ErrorModel) -> Array:
    """Descend from zero and from a few scattered v, and keep each unit's best end, (M, q)."""
    best, least = np.zeros((len(problem.sizes), problem.q)), np.full(len(problem.sizes), np.inf)
    scattered = rule(problem.q, 45).basis[1 : 1 + problem.q, 4::9].T if problem.q else ()
    # With the scale held at one curve, the ends of different starts can be compared.
    reference = np.where(np.isfinite(fitted := problem.predict(beta)), fitted, 0.0)
    reference = np.maximum(np.abs(reference), np.abs(problem.y))
    for start in (0.0, *(scattered if len(problem.y) <= _SEARCHED else ())):
        v = inside_domain(problem, beta, np.zeros_like(best) + start, factor)
        for blur in (32, 4, 0.7):
            v, value = _settle(problem, beta, factor, errors, reference, blur, v)
        better = value < least - 0.01
        best[better], least[better] = v[better], value[better]
    return best


def _settle(
    problem: Problem,
    beta: Array,
    factor: Array,
    errors: ErrorModel,
    reference: Array,
    blur: float,
    v: Array,
) -> tuple[Array, Array]:
    """Descend on a blurred loss until no unit moves; return v, and its unit's objective (M,)."""
    value, moving, part = np.zeros(len(v)), np.arange(len(v)), problem
    for _ in range(_MOST_DESCENTS):
        loss, _ = errors.blurred(part, reference[members(problem.sizes, moving)], blur)
        step = descend(part, loss, beta, v[moving], factor, fix_beta=True)
        full = step.conditional.mean() - v[moving]
        # The length of a full step, in conditional SDs.
        bent = (full @ factor.T) * times(step.conditional.loaded, full)
        far = part.over_unit(part.squared_length(full) + bent.sum(axis=1)) > _SETTLED
        v[moving], value[moving] = step.v, part.over_unit(step.by_cluster)
        if not far.any():
            break
        part = problem.take(moving := moving[far])
    return v, value


def with_nodes(
    objective: Marginal, theta: Array, most: int
) -> tuple[Evaluation | None, Nodes | None]:
    """Evaluate at θ, and keep each cluster's nodes, thinned to ``most`` if it has many more."""
    lots: list[tuple[Indices, Array, Array]] = []
    point = objective(theta, lambda *lot: lots.append(lot))
    if point is None:
        return None, None
    # Nested groups give a cluster's nodes in several lots, each with its part of the weight.
    clusters, u, weight = map(np.concatenate, zip(*lots, strict=True))
    m, order = len(np.unique(clusters)), np.argsort(clusters, kind="stable")
    weight, rows = weight[order].reshape(m, -1), np.arange(m)[:, None]
    u = u[order].swapaxes(1, 2).reshape(*weight.shape, u.shape[1])
    weight /= weight.sum(axis=1, keepdims=True)
    if weight.shape[1] > 1.5 * most:
        # Systematic resampling. Offsets that differ between clusters let its errors cancel.
        marks = rows + (np.arange(most) + (0.5 + rows * STRIDE) % 1) / most
        at = np.searchsorted((np.cumsum(weight, axis=1) + rows).ravel(), marks)
        return point, Nodes(u.reshape(weight.size, -1)[at], np.full((m, most), 1 / most))
    # The curve may be undefined at a node that has no weight.
    unused, best = weight < _NEGLIGIBLE, u[rows, weight.argmax(axis=1)[:, None]]
    return point, Nodes(np.where(unused[..., None], best, u), np.where(unused, 0.0, weight))
