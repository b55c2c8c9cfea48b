"""How likely each fitted row is to lie below its cluster's true curve."""

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit
from nlqmm._estimation.quadrature.nodes import FIRST_NODES
from nlqmm._estimation.quadrature.posterior import error_model_of, nodes_of, pair_up, place_for
from nlqmm._typing import Array


def chances_below(problem: Problem, fit: Fit) -> Array | None:
    """Average "y lies below the curve" over what its cluster's rows say about u: (N,).

    A curve with each cluster's predicted effects bends toward that cluster's few rows, so the plain
    share below it is not near τ even when the model is right. The mean of these chances is. They
    are None for a mean model, and where there are too many effects to integrate.
    """
    estimate = fit.estimate
    if fit.settings.tau is None or problem.q > max(FIRST_NODES):
        return None
    model = estimate.full or estimate
    with np.errstate(all="ignore"):
        nodes = nodes_of(*place_for(problem, model, error_model_of(fit)))
        rows, node = pair_up(problem, nodes)
        pairs, u, y = problem.at(rows), nodes.u[node], problem.y[rows]
        curve = pairs.predict(
            estimate.beta, u * (1 if estimate.full is None else estimate.loadings)
        )
        below = 1.0 * (y < curve)
        if problem.censored is not None and model.errors is not None:
            median, sides = pairs.predict(model.beta, u), problem.censored[rows]
            sd = model.errors.sd(pairs, median)
            under, limit = model.errors.shape.cdf((np.array([curve, y]) - median) / sd)
            hidden = np.where(sides > 0, under / limit, (under - limit) / (1 - limit))
            below = np.where(sides == 0, below, np.nan_to_num(hidden).clip(0, 1))
    return np.bincount(rows, nodes.weight[node] * below)
