"""How likely each fitted row is to lie below its cluster's true curve."""

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit
from nlqmm._estimation.estimators.quadrature import error_model_of
from nlqmm._estimation.quadrature.nodes import FIRST_NODES
from nlqmm._estimation.quadrature.shards import nodes_at, place_for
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
    model, errors = estimate.full or estimate, error_model_of(fit)
    with np.errstate(all="ignore"):
        u, weight = (each[problem.cluster] for each in nodes_at(place_for(problem, model, errors)))
        loadings, y = 1 if estimate.loadings is None else estimate.loadings, problem.y[:, None]
        curve = problem.at_nodes(estimate.beta, u * loadings)
        below = 1.0 * (y < curve)
        if problem.censored is not None and model.errors is not None:
            median, sides = problem.at_nodes(model.beta, u), problem.censored[:, None]
            sd = model.errors.sd(problem, median)
            under, limit = (model.errors.shape.cdf((each - median) / sd) for each in (curve, y))
            hidden = np.where(sides > 0, under / limit, (under - limit) / (1 - limit))
            below = np.where(sides == 0, below, np.nan_to_num(hidden).clip(0, 1))
    return (weight * below).sum(axis=1)
