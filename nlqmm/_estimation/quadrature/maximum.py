"""Maximise a marginal likelihood, and check the maximum.

The checks are a search for peaks that the nodes missed, and a step on four times as many fresh
nodes. Each sends the ascent back to work when it fails.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.findings import SeveralPeaks
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._errors import SpecificationError
from nlqmm._estimation.numerics.newton import inverse, maximise, possible_gain
from nlqmm._estimation.quadrature.ascent import FIRST_WIDTH, SLIGHT, Ascent, Maximum, Pilot
from nlqmm._estimation.quadrature.likelihood import Likelihood, required
from nlqmm._estimation.quadrature.modes import Peaks, other_peaks
from nlqmm._estimation.quadrature.nodes import MOST_EFFECTS, node_count, work_of
from nlqmm._typing import Array, Indices

_MAX_NODES = 16384
_FREE_WORK = 12_000  # up to this many rows times nodes, overheads outweigh the arithmetic
_COSTLY_WORK = 100_000  # beyond this many, a smooth density's ascent starts roughly
_NEARBY = 2e-3  # a gain for each row that changes little but the log-likelihood
_ROUNDING = 2e-7  # of a row's log density in single precision, with room to spare
_CLUSTER_ERROR = 0.03  # of one cluster's share of the reported log-likelihood
_MAX_CHECKS = 8
_NEAR = 1.0  # a gain that leaves the parameters within about a standard error


def require_integrable(problem: Problem, control: Control) -> None:
    """Refuse more random effects than the nodes can cover."""
    if problem.q > MOST_EFFECTS:
        raise SpecificationError(
            f"This method integrates over at most {MOST_EFFECTS} random effects, and "
            f"this model has {problem.q}. Name fewer in random=, or use method='laplace'."
        )
    if control.nodes and control.nodes < 8 * problem.q:
        raise SpecificationError(
            f"{problem.q} random effects need at least {8 * problem.q} nodes, not {control.nodes}."
        )


def is_costly(problem: Problem, errors: ErrorModel) -> bool:
    """Return whether a pass is so much work that it pays to begin roughly.

    Kinks would hold an ascent back on coarse nodes, unless an outer integral smooths them.
    """
    smooth = not errors.kinked or problem.nesting is not None
    return smooth and work_of(problem, node_count(problem)) > _COSTLY_WORK


def checked_maximum(
    problem: Problem, pilot: Pilot, control: Control, *, final: bool = True
) -> Maximum:
    """Maximise the marginal likelihood from a pilot, until the checks pass.

    A maximum that is not ``final`` only starts a larger fit. It need be no nearer than its own
    standard errors, and its log-likelihood stays that of the last nodes.
    """
    slight = SLIGHT if final else _NEAR
    count, tol = node_count(problem, _FREE_WORK), 10 * control.tol
    if is_costly(problem, pilot.errors):
        ascent = _rough_ascent(problem, pilot, control)
        tol = max(tol, _ROUNDING * problem.total)
    else:
        ascent = Ascent(problem, pilot, control.nodes or count, control.max_iter)
    ascent.climb(0.02, FIRST_WIDTH)
    for _ in range(_MAX_CHECKS):
        settled, peaks = _climb_highest_peaks(ascent, tol)
        promised, counts = _check(ascent, tol)
        if ascent.exhausted or (settled and promised < slight):
            break
        no_more = control.nodes or np.array_equal(counts, ascent.likelihood.counts)
        if no_more or (not settled and counts.max() > 16 * count):
            break
        ascent.use(np.maximum(counts, count))
    # Lesser peaks are left out of the likelihood, so their mass counts as error.
    missed = 0.0
    if peaks is not None:
        odds = peaks.logs - ascent.point.by_unit[peaks.clusters]
        missed = problem.weights[peaks.clusters] @ np.logaddexp(0, odds)
    findings = (SeveralPeaks(),) if ascent.jumped or missed > 0.2 else ()
    message = verdict(settled, promised, slight)
    found, errors = ascent.estimate(settled and promised < slight, message)
    found = replace(found, findings=findings)
    if final:
        exact = exact_loss(ascent.likelihood, ascent.point.theta, 4)
        found = exact.fill(found, problem.unit_weights, missed)
    return Maximum(found, errors)


def _rough_ascent(problem: Problem, pilot: Pilot, control: Control) -> Ascent:
    """Start in single precision, and on coarse nodes where that saves half of them."""
    usual, coarse = node_count(problem), node_count(problem, coarse=True)
    count = control.nodes or (coarse if problem.nesting or 2 * coarse <= usual else usual)
    nearby = max(_NEARBY * problem.total, 1.0)
    return Ascent(problem.in_single_precision(), pilot, count, control.max_iter, nearby)


def verdict(settled: bool, promised: float, slight: float = SLIGHT) -> str:
    """Say how an ascent ended, given what a step on fresh nodes promised."""
    if not settled:
        return "The log-likelihood was still rising."
    if promised < slight:
        return "The log-likelihood is at a maximum, confirmed on fresh nodes."
    return f"On fresh nodes the log-likelihood could still rise by {promised:.2g}."


def quick_maximum(problem: Problem, pilot: Pilot, control: Control) -> Maximum:
    """Maximise the likelihood of a bootstrap resample.

    There is no check on fresh nodes, as integration error is slight beside the resamples' spread.
    """
    coarse = problem.nesting is not None and is_costly(problem, pilot.errors)
    count = control.nodes or node_count(problem, coarse=coarse)
    ascent = Ascent(problem, pilot, count, control.max_iter)
    ascent.climb(0.02, FIRST_WIDTH)
    settled = ascent.climb(30 * control.tol)
    if not settled and not control.nodes:
        ascent.use(_on_lattices(problem, 4 * ascent.likelihood.counts))
        settled = ascent.climb(30 * control.tol)
    return ascent.estimate(
        settled, f"The log-likelihood {'settled' if settled else 'kept rising'}."
    )


def _climb_highest_peaks(ascent: Ascent, tol: float) -> tuple[bool, Peaks | None]:
    """Climb until no cluster has a higher peak; return whether it settled, and lesser peaks."""
    for attempt in range(_MAX_CHECKS):
        settled = ascent.climb(tol)
        peaks = other_peaks(ascent.problem, ascent.point, thorough=attempt > 0)
        if peaks is None:
            return settled, None
        higher = peaks.logs > ascent.point.by_unit[peaks.clusters] + 0.3
        if not higher.any():
            return settled, peaks
        ascent.jump(peaks.only(higher))
    return False, None


def _check(ascent: Ascent, tol: float) -> tuple[float, Indices]:
    """Return what a step on fresh nodes promises, and node counts that would lower that."""
    coarse, counts, weights = ascent.point, ascent.likelihood.counts, ascent.problem.unit_weights
    ascent.place()
    likelihood = ascent.likelihood.with_rule(_on_lattices(ascent.problem, 4 * counts), variant=1)
    fine = required(likelihood(coarse.theta))
    promised = possible_gain(ascent.curvature, fine.gradient)
    # The finer gradient is at hand, so a step with it is nearly free accuracy.
    steps = 2 if promised < _NEAR else 0
    ascent.point = maximise(likelihood, fine, ascent.curvature, tol=5 * tol, max_steps=steps).point
    ascent.record("check", likelihood, done=0.8)
    errors = fine.scores - coarse.scores
    error_share = np.einsum("ma,ma->m", errors @ inverse(ascent.curvature), errors)
    inaccurate = error_share > 0.5 * np.average(error_share, weights=weights)
    inaccurate &= ascent.problem.counted_units
    return promised, np.minimum(np.where(inaccurate, 4, 1) * counts, _MAX_NODES)


def _on_lattices(problem: Problem, counts: Indices) -> Indices:
    """Raise nested counts to the usual one. A smaller lattice is no better than Gauss's rule."""
    return np.maximum(counts, node_count(problem)) if problem.nesting else counts


class Exact(NamedTuple):
    """Each unit's unsmoothed log-likelihood and its error, and the effects with their SDs."""

    by_unit: Array
    errors: Array
    effects: Array
    effects_sd: Array

    def fill(self, estimate: Estimate, weights: Array, missed: float = 0.0) -> Estimate:
        """Put these into an estimate. ``missed`` is a further error in its log-likelihood."""
        # Clusters' errors are mostly independent, but a shared one shows in their sum.
        error = np.max([np.linalg.norm(weights * self.errors), abs(weights @ self.errors)])
        return replace(
            estimate,
            effects=self.effects,
            effects_sd=self.effects_sd,
            loglik=float(weights @ self.by_unit),
            integration_error=math.hypot(error, missed),
        )


def exact_loss(likelihood: Likelihood, theta: Array, finer: int) -> Exact:
    """Integrate with the exact loss, on two fresh rules with ``finer`` times the nodes or more.

    Nested groups have smaller lattices, whose shifts share a bias. So that it shows in the error,
    their first rule has half the nodes, and only the second gives the result.
    """
    likelihood, problem = likelihood.smoothed(0.0), likelihood.problem
    weights, ratio = problem.unit_weights, 2 if problem.nesting else 1
    counts = _on_lattices(problem, finer * likelihood.counts // ratio)
    for _ in range(4):
        likelihood = likelihood.with_rule(counts, 2)
        one = required(likelihood(theta, gradient=False))
        other = required(likelihood.with_rule(ratio * counts, 3)(theta, gradient=False))
        errors = (one.by_unit - other.by_unit) / 2
        inaccurate = (np.abs(errors) > _CLUSTER_ERROR) & (ratio * counts <= _MAX_NODES)
        if weights @ (inaccurate * errors**2) <= 0.1 * weights @ errors**2:
            break
        counts = np.where(inaccurate, 4, 1) * counts
    if problem.nesting:
        return Exact(other.by_unit, errors, *other.effects())
    by_unit = np.logaddexp(one.by_unit, other.by_unit) - np.log(2)
    return Exact(by_unit, errors, *np.mean([one.effects(), other.effects()], axis=0))
