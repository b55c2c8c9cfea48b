"""Step 1 of the calibrated estimator: learn the clusters, once for all levels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlqmm._core.learnt_errors import LearntErrors, scatter_of
from nlqmm._core.loss import normal_check
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit, Settings, Start
from nlqmm._errors import EstimationError
from nlqmm._estimation.estimators.calibrated.quantile import fit_levels
from nlqmm._estimation.estimators.record import Estimator, Shortcut
from nlqmm._estimation.quadrature.large import maximum
from nlqmm._estimation.quadrature.maximum import quick_maximum, require_integrable
from nlqmm._estimation.quadrature.pilot import Pilot, cold_pilot
from nlqmm._estimation.quadrature.posterior import conditional_means
from nlqmm._estimation.quadrature.shards import nodes_at, place_for
from nlqmm._estimation.replicates.expansion import suits_refits
from nlqmm._estimation.replicates.two_steps import TwoSteps
from nlqmm._typing import Array, Indices


def fit_full(problem: Problem, settings: Settings, start: Start, beta: Array) -> Estimate:
    """Maximise the penalised likelihood of y = f(β, u) + s·e, from a pooled curve's β (p,).

    ℓ = Σ_i log E_u Π_j g(e_ij)/s_ij, where e = (y − f)/s has the density g of `Shape`, and s is as
    in `Scatter`. A censored row has the chance of lying beyond its limit in place of g/s.
    """
    found = maximum(problem, lambda part: _pilot(part, beta), settings.control)
    # A trend can imitate proportional scatter, and so hide the higher maximum that has it.
    assert found.errors is not None
    if other := found.errors.as_proportional(problem, problem.predict(found.beta)):
        with suppress(EstimationError, np.linalg.LinAlgError):
            second = maximum(
                problem, lambda part: _pilot(part, found.beta, other), settings.control
            )
            if second.converged and _penalised(second) > _penalised(found) + 0.05:
                found = second
    return _named(problem, found)


def _penalised(estimate: Estimate) -> float:
    return estimate.loglik - (estimate.errors.penalty()[0] if estimate.errors else 0.0)


def _refit(sample: Problem, fit: Fit, beta: Array, counts: Indices, warm: bool) -> Estimate:
    pilot = _pilot(sample, beta, fit.estimate.errors if warm else None)
    return _named(sample, quick_maximum(sample, pilot, fit.settings.control))


def _shortcut(problem: Problem, fits: Sequence[Fit], linear: bool) -> Shortcut | None:
    if not (linear or all(suits_refits(problem, fit.estimate) for fit in fits)):
        return None
    steps = TwoSteps(problem, fits, linear)
    return steps if linear or steps.sound else None


def _pilot(problem: Problem, beta: Array, errors: LearntErrors | None = None) -> Pilot:
    """Start from the robust pilot of the median, by default with nearly normal errors."""
    pilot = cold_pilot(problem, beta, 0.5)
    sd = pilot.errors.scale / normal_check(0.5)
    return replace(pilot, errors=errors or LearntErrors.initial(scatter_of(problem), sd))


def _named(problem: Problem, estimate: Estimate) -> Estimate:
    assert estimate.errors is not None
    estimate = replace(estimate, extra=estimate.errors.named(scatter_of(problem)))
    return estimate if problem.q else replace(estimate, nodes=None, integration_error=None)


def _at_levels(problem: Problem, fit: Fit, taus: Sequence[float], rough: bool) -> list[Estimate]:
    full = fit.estimate
    assert full.errors is not None
    nodes = nodes_at(place_for(problem, full, full.errors, fit.settings.control.nodes, rough=rough))
    return fit_levels(problem, full, nodes, taus, fit.settings.control)


_POOLED = Estimator(
    name="calibrated",
    function="fit",
    fit=fit_full,
    title="Quantile Regression",
    algorithm="quantile regression weighted by the learnt scatter, with no random effects",
    meaning="the centile curve of the whole population",
    caption="Centile curve{s} of the population",
    likelihood="density",
    interpolates=True,
    refit=_refit,
    shortcut=_shortcut,
    at_levels=_at_levels,
)
CALIBRATED = replace(
    _POOLED,
    title="Quantile Mixed Model",
    algorithm="quantile regression on the clusters that a full model of the errors has learnt",
    meaning="the quantile curve of a typical cluster (u = 0)",
    caption="Quantile curve{s} of a typical cluster (u = 0)",
    pooled=_POOLED,
    effects="conditional mean",
    interpolates=False,
    effects_of=conditional_means,
    require=require_integrable,
)
