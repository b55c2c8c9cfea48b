"""The hot loop: the sum of each cluster's integrand over its nodes, with its derivatives."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from nlqmm._core.blocks import Block, Stack, sum_rows
from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.problem import Problem
from nlqmm._estimation.quadrature.nodes import Nodes, Rule
from nlqmm._typing import Array


class Request(NamedTuple):
    """The β, L and errors at which to integrate, and what is wanted besides the integrals.

    Each cluster may have its own: β is then (M, p), L is (M, q, q), and the errors' η is (M, t).
    """

    beta: Array
    factor: Array
    errors: ErrorModel
    gradient: bool
    keep_nodes: bool = False


class MeanSlopes(NamedTuple):
    """Means of the log integrand's slopes, under each cluster's normalised integrand.

    Attributes
    ----------
    beta, eta : (M, p) and (M, t) arrays
        The slopes in β, and in the error model's parameters.
    effects, prior : (M, q, F) arrays
        The slope of the rows' log density in u, and that of the effects' in v, each times the
        rule's basis.
    """

    beta: Array
    eta: Array
    effects: Array
    prior: Array


class NodeSums(NamedTuple):
    """What is summed over each cluster's nodes.

    Attributes
    ----------
    log_integral : (M,) array
    effective : (M,) array
        The effective number of nodes.
    moments : (M, F, F) array
        The means of the products of the rule's basis.
    slopes, nodes : MeanSlopes and Nodes, or None
        Each is there if it was requested.
    """

    log_integral: Array
    effective: Array
    moments: Array
    slopes: MeanSlopes | None
    nodes: Nodes | None


def sum_over_nodes(
    problem: Problem, stacks: list[Stack], rules: list[Rule], node_map: Array, request: Request
) -> NodeSums:
    """Integrate the joint density of y and v over z, where v = node_map·basis(z) and u = Lv.

    ``node_map`` is (M, q, F), and each stack has one of the ``rules``. Nodes can be kept only if
    all the clusters have equally many.
    """
    beta, factor, errors, gradient, keep_nodes = request
    m, q, size = node_map.shape
    effects_map = factor @ node_map
    constant, constant_slopes = errors.constant(problem)
    log_integral, effective, moments = np.zeros(m), np.ones(m), np.zeros((m, size, size))
    t = constant_slopes.shape[1]
    by_eta, by_prior = np.zeros((m, t)), np.zeros_like(node_map)
    by_coefficient = np.zeros((m, problem.p + q, size))
    shape = (m, stacks[0].nodes)
    kept = Nodes(np.empty((*shape, q)), np.empty(shape)) if keep_nodes else None

    for stack, points in zip(stacks, rules, strict=True):
        clusters = stack.clusters
        v, u = (_product(each[clusters], points.basis) for each in (node_map, effects_map))
        own_beta = beta if beta.ndim == 1 else beta[clusters]
        terms = row_sums(problem, stack, own_beta, u, errors, gradient)
        log_prior, prior_slope = problem.effects_law.log_density(v, smooth=gradient)
        logs = sum_rows(log_prior)[:, 0] + points.log_weights - terms[:, 0]
        log_integral[clusters], weight = normalised(logs)
        effective[clusters] = 1 / np.einsum("ck,ck->c", weight, weight)
        moments[clusters] = points.moments(weight)
        if kept:
            kept.u[clusters], kept.weight[clusters] = u.swapaxes(1, 2), weight
        if gradient:
            by_prior[clusters] = _product(prior_slope * weight[:, None], points.basis.T)
            means = _product(terms[:, 1:] * weight[:, None], points.basis.T)
            by_eta[clusters] = means[:, :t, 0]
            by_coefficient[clusters] = stack.blocks[0].gradients(means[:, t:])

    slopes = None
    if gradient:
        by_coefficient /= errors.score_unit
        by_beta, by_effects = by_coefficient[:, : problem.p, 0], by_coefficient[:, problem.p :]
        slopes = MeanSlopes(by_beta, by_eta + constant_slopes, by_effects, by_prior)
    return NodeSums(log_integral + constant, effective, moments, slopes, kept)


def normalised(logs: Array) -> tuple[Array, Array]:
    """Return the log (c,) of each sum of terms, and their shares (c, K), from their logs."""
    top = logs.max(axis=1)
    shares = np.exp(logs - top[:, None])
    total = shares.sum(axis=1)
    shares /= total[:, None]
    return top + np.log(total), shares


def row_sums(
    problem: Problem, stack: Stack, beta: Array, u: Array, errors: ErrorModel, gradient: bool
) -> Array:
    """Sum over rows, at each node: the loss, the scores in η, and those in φ. (c, ·, K)."""

    def of_block(block: Block, u: Array) -> Array:
        def with_scores(fitted: Array, slopes: tuple[Array, ...]) -> Array:
            sums, by_fitted = errors.scores(problem, block, fitted)
            return np.concatenate(sums + block.sum_slopes(slopes, by_fitted), axis=1)

        if gradient:
            return block.summarise(beta, u, with_scores)
        return errors.loss(problem, block, block.value(beta, u))

    parts = [
        reduce(add, (of_block(block, u[:, :, some]) for block in stack.blocks))
        for some in stack.node_ranges
    ]
    terms = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    if not np.isfinite(terms.sum()):
        undefined = ~np.isfinite(terms.sum(axis=1))
        terms = np.where(undefined[:, None], 0.0, terms)
        terms[:, 0][undefined] = np.inf  # a node where the curve overflows has no weight
    return terms


def _product(matrices: Array, matrix: Array) -> Array:
    """Multiply (c, a, b) by (b, d) in one call, which is faster than c small ones."""
    flat = matrices.reshape(-1, len(matrix)) @ matrix
    return flat.reshape(*matrices.shape[:2], matrix.shape[1])
