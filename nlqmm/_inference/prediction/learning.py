"""Learn clusters' effects from their rows, and find the rows that those effects do not follow.

A calibrated model takes a value that is far from all expectation for an outlier. That is right for
a value that the cluster's other rows contradict. But if most of its rows stray, and unusual effects
would explain them all, then it is the cluster that is unusual, and its rows are followed.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nlqmm._core.errors.loss import normal_check
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit
from nlqmm._errors import SpecificationError
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.quadrature.nodes import Nodes
from nlqmm._estimation.quadrature.posterior import weighted_effects
from nlqmm._inference.bootstrap.progress import advance, waiting
from nlqmm._inference.prediction.full_model import FullModel, has_full_model
from nlqmm._inference.prediction.targets import Targets
from nlqmm._typing import Array, Indices

STRAY = 3.0  # SDs from its cluster's curve, beyond which a row is not followed
_INFLATIONS = (3.0, 9.0)  # of an unusual cluster's SDs of effects, tried in this order
_UNITS = 32  # whose effects are integrated together
_NEW_UNITS = 256  # that are learnt together


class Learnt(NamedTuple):
    """The effects (M, q) of the known clusters, in the full model if the fit has one.

    ``inflation`` (M,) is the factor by which the effects' SDs were multiplied to learn each. It is
    1 but for unusual clusters.
    """

    effects: Array
    inflation: Array


def learn(targets: Targets, fit: Fit, *, keep_fitted: bool = False) -> Learnt:
    """Learn the targets' clusters. With ``keep_fitted``, the fit's own stay as it has them."""
    known, estimate = targets.known, fit.estimate.full_model
    effects, new = estimate.effects[targets.fitted], targets.fitted < 0
    if new.any() and known.q:
        with waiting("Learning the clusters", int(new.sum()), "new cluster"):
            block = np.unique(known.unit[new], return_inverse=True)[1] // _NEW_UNITS
            for chosen in np.split(np.flatnonzero(new), np.flatnonzero(np.diff(block)) + 1):
                effects[chosen] = _effects_of(known.take(chosen), fit, estimate)
                advance("new cluster", len(chosen))
    inflation = np.ones(len(effects))
    free = targets.asked & (new | (not keep_fitted))
    if not (known.q and estimate.has_learnt_errors and free.any()):
        return Learnt(effects, inflation)

    stray = np.abs(distances(targets, fit, effects)) > STRAY
    # A new cluster's only row has nothing to contradict it.
    suspects = free & mostly(known, stray, alone=new)
    for factor in _INFLATIONS:
        if not len(chosen := np.flatnonzero(known.over_unit(1 * suspects))):
            break
        part = known.take(chosen)
        wider = _effects_of(part, fit, replace(estimate, cov=factor**2 * estimate.cov))
        stray = np.abs(_distances(part, fit, wider)) > STRAY
        left = np.add.reduceat(1 * stray, part.offsets) * suspects[chosen]
        explained = part.over_unit(left) == 0
        effects[chosen[explained]], inflation[chosen[explained]] = wider[explained], factor
        suspects[chosen[explained]] = False
    return Learnt(effects, inflation)


def _effects_of(problem: Problem, fit: Fit, estimate: Estimate) -> Array:
    estimator = estimator_for(problem, fit.settings)
    if estimator.effects_of is None:
        raise SpecificationError(
            f"method={estimator.name!r} cannot learn a new cluster from given= rows, as its "
            "effects depend on where its smoothing stopped. Use method='calibrated' or the "
            "default method."
        )
    with np.errstate(all="ignore"):
        return estimator.effects_of(problem, fit._replace(estimate=estimate))


def mostly(problem: Problem, marked: Array, alone: Array | None = None) -> Array:
    """Mark the clusters (M,) in which at least two of a response's rows, and half, are marked.

    In the clusters that are marked ``alone``, a response's only row is enough.
    """
    found = np.zeros(len(problem.sizes), dtype=bool)
    for part in problem.by_response:
        sizes = part.problem.sizes
        counts = np.add.reduceat(1 * marked[part.rows], part.problem.offsets)
        enough = counts >= 2
        if alone is not None:
            enough |= alone[part.clusters] & (sizes == 1)
        found[part.clusters] |= enough & (2 * counts >= sizes)
    return found


def distances(targets: Targets, fit: Fit, effects: Array) -> Array:
    """Return how far each known row (N,) lies above its cluster's curve, in SDs.

    It is 0 in the clusters that no target belongs to.
    """
    known, asked = targets.known, targets.asked
    found = np.zeros(len(known.y))
    if has_full_model(fit):
        chosen = np.flatnonzero(asked)
        found[asked[known.cluster]] = _distances(known.take(chosen), fit, effects[chosen])
        return found
    # A fit of one quantile has no model of the scatter, so its own rows show what is usual.
    tau, estimate = fit.settings.level, fit.estimate
    residuals = _residuals(known, known.predict(estimate.beta, effects[known.cluster]))
    scales = estimate.scales(known)[known.response_numbers]
    found = np.nan_to_num(residuals * normal_check(tau) / scales + ndtri(tau))
    for part in known.by_response:
        usual = np.abs(found[part.rows])[targets.fitted[known.cluster[part.rows]] >= 0]
        if len(usual):
            found[part.rows] /= max(np.quantile(usual, 0.995) / STRAY, 1.0)
    return found * asked[known.cluster]


def _distances(problem: Problem, fit: Fit, effects: Array) -> Array:
    model = FullModel.of(problem, fit.estimate)
    with np.errstate(all="ignore"):
        curve = problem.predict(model.beta, effects[problem.cluster])
        e = _residuals(problem, curve) / model.errors.sd(problem, curve)
        z = np.empty(len(e))
        for part in problem.by_response:
            z[part.rows] = model.parts[part.number].shape.at(e[part.rows]).z
    # A heavy tail discounts a far value too, though its normal score stays moderate.
    return np.nan_to_num(np.where(np.abs(e) > 2 * np.abs(z), e / 2, z))


def _residuals(problem: Problem, curve: Array) -> Array:
    """Return the residuals. A censored or rounded row counts from its interval's nearest end."""
    return curve.clip(*problem.ends.T) - curve


class KnownClusters(NamedTuple):
    """Some of the known ``clusters``, as a ``problem``, with the ``nodes`` of their effects."""

    clusters: Indices
    problem: Problem
    nodes: Nodes


def conditional_nodes(
    targets: Targets, model: FullModel, learnt: Learnt | None, fineness: int, *, fixed: bool = True
) -> Iterator[KnownClusters]:
    """Yield the targets' clusters in blocks, with their effects' distribution given their rows.

    ``fineness`` multiplies the usual number of nodes. With ``fixed``, the blocks do not depend on
    which clusters are asked for, so that a row's forecast does not depend on the other rows.
    """
    known = targets.known
    unit = known.unit
    inflation = np.ones(len(unit)) if learnt is None else learnt.inflation
    block = (unit if fixed else np.searchsorted(np.unique(unit[targets.asked]), unit)) // _UNITS
    wanted = fixed | np.isin(unit, unit[targets.asked])
    for number in np.unique(block[targets.asked]):
        for factor in np.unique(inflation[targets.asked & (block == number)]):
            chosen = np.flatnonzero(wanted & (block == number) & (inflation == factor))
            part, start = known.take(chosen), None if learnt is None else learnt.effects[chosen]
            cov = factor**2 * model.cov
            nodes = weighted_effects(part, model.beta, cov, model.errors, start, fineness)
            yield KnownClusters(chosen, part, nodes)
