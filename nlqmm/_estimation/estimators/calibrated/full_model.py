"""Step 1 of the calibrated estimator: learn the clusters, once for all levels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nlqmm._core.errors.joint_errors import (
    FullErrors,
    JointErrors,
    initial_errors,
    joined,
    learnt_parts,
    named_parameters,
    parts_of,
)
from nlqmm._core.errors.learnt_errors import LearntErrors
from nlqmm._core.errors.loss import normal_check
from nlqmm._core.problem import Problem
from nlqmm._core.progress import report
from nlqmm._core.records import Estimate, Fit, Settings, Start
from nlqmm._estimation.estimators.calibrated.quantile import fit_levels
from nlqmm._estimation.estimators.pilot import pilot_from
from nlqmm._estimation.estimators.quadrature import conditional_means, error_model_of
from nlqmm._estimation.estimators.record import Estimator
from nlqmm._estimation.quadrature.ascent import Maximum, Pilot
from nlqmm._estimation.quadrature.large import maximum
from nlqmm._estimation.quadrature.maximum import quick_maximum, require_integrable
from nlqmm._estimation.quadrature.posterior import nodes_at
from nlqmm._typing import Array


def fit_full(problem: Problem, settings: Settings, start: Start, beta: Array) -> Estimate:
    """Maximise the penalised likelihood of y = f(β, u) + s·e, from a pooled curve's β (p,).

    ℓ = Σ_i log E_u Π_j g(e_ij)/s_ij, where e = (y − f)/s has the density g of `Shape`, and s is as
    in `Scatter`. A censored row has the chance of lying beyond its limit in place of g/s.
    """
    return _named(problem, maximum(problem, beta, _pilot, settings.control))


def _with_proportional_scatter(
    problem: Problem, settings: Settings, found: Estimate
) -> Estimate | None:
    """Fit again if a trend imitates proportional scatter, which can hide a higher maximum."""
    assert found.errors is not None
    fitted, parts = problem.predict(found.beta), list(learnt_parts(found.errors))
    others = [
        (own.number, parts[own.number].as_proportional(own.problem, fitted[own.rows]))
        for own in problem.by_response
    ]
    if not any(errors for _, errors in others):
        return None
    for number, errors in others:
        parts[number] = errors or parts[number]
    other = joined(problem, parts)
    second = maximum(problem, found.beta, partial(_pilot, errors=other), settings.control)
    return _named(problem, second)


def _refit(sample: Problem, fit: Fit, beta: Array, warm: bool) -> Estimate:
    pilot = _pilot(sample, beta, fit.estimate.errors if warm else None)
    return _named(sample, quick_maximum(sample, pilot, fit.settings.control))


def _pilot(problem: Problem, beta: Array, errors: FullErrors | None = None) -> Pilot:
    """Start from the robust pilot of the median, by default with nearly normal errors."""
    pilot = pilot_from(problem, beta, 0.5)
    sds = np.array([part.scale for part in parts_of(pilot.errors)]) / normal_check(0.5)
    return replace(pilot, errors=errors or initial_errors(problem, sds))


def _named(problem: Problem, found: Maximum) -> Estimate:
    estimate, errors = found
    assert isinstance(errors, LearntErrors | JointErrors)
    estimate = replace(estimate, errors=errors, extra=named_parameters(problem, errors))
    return estimate if problem.q else replace(estimate, nodes=None, integration_error=None)


def _at_levels(
    problem: Problem, fit: Fit, taus: Sequence[float], for_refit: bool
) -> list[Estimate]:
    control = fit.settings.control
    report("levels")
    nodes = nodes_at(problem, fit.estimate, error_model_of(fit), control.nodes, for_refit=for_refit)
    return fit_levels(problem, fit.estimate, nodes, taus, control)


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
    errors_of=error_model_of,
    polish=_with_proportional_scatter,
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
