"""Standardised residuals, which are standard normal if the model is right."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nlqmm._core.blocks import stacks_of
from nlqmm._core.errors.error_shape import Forecast
from nlqmm._core.errors.kalman import Chain, Pass
from nlqmm._core.errors.loss import normal_check
from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit
from nlqmm._design.model import BuiltModel
from nlqmm._inference.bootstrap.progress import advance, waiting
from nlqmm._inference.prediction.full_model import FullModel, has_full_model, tied_rows
from nlqmm._inference.prediction.learning import Learnt, conditional_nodes
from nlqmm._inference.prediction.mixture import mixtures
from nlqmm._inference.prediction.predict import curves_at
from nlqmm._inference.prediction.targets import Targets
from nlqmm._typing import Array

_FAR = 1e8  # an error that stands for an infinite one
_LEAST_CHANCE = 1e-15


class Standardised(NamedTuple):
    """The ``fitted`` curve and the ``residuals`` about it, (N,) each in the problem's order.

    A residual is NaN where the row says nothing of the errors.
    """

    fitted: Array
    residuals: Array


def standardised(model: BuiltModel, fit: Fit, depth: int) -> Standardised:
    """Return the residuals at a depth of prediction.

    From a cluster's own curve, a mean model's are nlme's normalised residuals. All others of a full
    model are the normal scores of the rows' centiles. A censored or rounded row gets a centile at
    random within its interval (Dunn and Smyth 1996, JCGS 5, 236–244), from a fixed seed. A fit of
    one quantile has only a scale to divide by.
    """
    problem, estimate, rng = model.problem, fit.estimate.full_model, np.random.default_rng(0)
    n, innermost = len(problem.y), depth == len(model.level_names)
    clusters = problem.cluster if depth else np.full(n, -1)
    targets = Targets(
        problem, clusters, np.full(n, innermost), problem, np.arange(len(problem.sizes))
    )
    fitted = curves_at(targets, [fit._replace(estimate=estimate)])[:, 0]
    if not has_full_model(fit):
        residuals = (problem.y - fitted) * normal_check(fit.settings.level) / estimate.scale
        return Standardised(fitted, residuals)

    full = FullModel.of(problem, estimate)
    learnt = Learnt(estimate.effects, np.ones(len(problem.sizes)))
    with np.errstate(all="ignore"):
        if problem.q and not innermost:
            residuals = _scores(_marginal_chances(targets, full, learnt), rng)
        elif estimate.has_learnt_errors:
            curve = _drawn_curve(targets, full, learnt, rng) if problem.q else fitted
            residuals = _scores(_conditional_chances(problem, full, curve), rng)
        else:
            residuals = (problem.y - fitted) / full.errors.sd(problem, fitted)
            residuals = _innovations(problem, full, residuals)
    return Standardised(
        fitted, np.where(problem.counted_rows & ~tied_rows(problem), residuals, np.nan)
    )


def _innovations(problem: Problem, full: FullModel, z: Array) -> Array:
    if full.errors.process is None:
        return z
    return Chain(problem, full.errors.process).innovations(z[:, None])[:, 0]


def _scores(chances: Array, rng: np.random.Generator) -> Array:
    """Return the normal score of a point between each row's two chances (2, N)."""
    low, high = chances
    return ndtri((low + rng.random(len(low)) * (high - low)).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))


def _marginal_chances(targets: Targets, full: FullModel, learnt: Learnt) -> Array:
    """Return the chances (2, N) below the ends of each row, over the effects that are unknown."""
    ends = targets.known.ends.T
    found = np.empty(ends.shape)
    with waiting("Residuals", len(targets.clusters), "row"):
        for rows, mixture in mixtures(targets, full, learnt):
            found[:, rows] = [mixture.cdf(end[rows]) for end in ends]
    return found


def _drawn_curve(
    targets: Targets, full: FullModel, learnt: Learnt, rng: np.random.Generator
) -> Array:
    """Return the curve (N,) at one draw of each cluster's effects, given its rows.

    The estimated effects bend toward a cluster's few rows, and leave residuals that are too small
    and too symmetric. A draw leaves ones with just the errors' distribution (Waagepetersen 2006,
    Scandinavian Journal of Statistics 33, 721–731).
    """
    problem, effects = targets.known, np.empty_like(learnt.effects)
    with waiting("Residuals", len(effects), "cluster"):
        for chosen, _, nodes in conditional_nodes(targets, full, learnt, fineness=2):
            passed = np.cumsum(nodes.weight, axis=1)[:, :-1] < rng.random((len(chosen), 1))
            effects[chosen] = nodes.u[np.arange(len(chosen)), passed.sum(axis=1)]
            advance("cluster", len(chosen))
    return problem.predict(full.beta, effects[problem.cluster])


def _conditional_chances(problem: Problem, full: FullModel, curve: Array) -> Array:
    """Return the chances (2, N) below the ends of each row, given a curve and the earlier rows."""
    errors, given = full.errors, None
    sd = errors.sd(problem, curve)
    if errors.process is not None:
        chain, z = Chain(problem, errors.process), errors.shape.at((problem.y - curve) / sd).z
        given = Forecast(np.empty(len(z)), chain.sd)
        for stack in stacks_of(problem, np.ones_like(problem.sizes)):
            (block,) = stack.blocks
            real = np.ones(block.rows.shape, bool) if block.real is None else block.real[..., 0] > 0
            given.mean[block.rows[real]] = Pass(chain, block.rows, z[block.rows, None]).mean[
                real, 0
            ]
    return errors.shape.cdf(((problem.ends.T - curve) / sd).clip(-_FAR, _FAR), given)
