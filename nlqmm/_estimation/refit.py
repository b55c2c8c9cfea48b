"""The fit of one bootstrap resample."""

from dataclasses import replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._estimation.diagnosis import require_identified
from nlqmm._estimation.nlme import fit_nlme
from nlqmm._estimation.nlrq import minimise_smoothed
from nlqmm._estimation.ordering import in_order_of, start_in_order_of
from nlqmm._estimation.pilot import cold_pilot, warm_pilot
from nlqmm._estimation.quadrature import refit_quadrature
from nlqmm._estimation.records import Estimate, Settings, Start
from nlqmm._estimation.run import best_of, fit_from, weight_unit
from nlqmm._estimation.starts import candidates
from nlqmm._typing import Array, Indices

# With so few clusters a resample's likelihood often has several maxima. Refits would cling to the
# one next to the estimate and shrink the standard errors, so they start from a pooled curve.
_FEW_CLUSTERS = 10


def refit(
    problem: Problem,
    settings: Settings,
    start: Start,
    fitted: Estimate,
    counts: Indices,
    *,
    warm: bool = True,
) -> Estimate:
    """Fit a bootstrap resample, in which cluster i is taken ``counts[i]`` times.

    A warm refit starts from ``fitted``, and a cold one from the resample alone.
    """
    if (unit := weight_unit(problem, settings)) != 1:
        problem = replace(problem, weights=problem.weights / unit)
    sample, tau = problem.resample(counts), settings.tau

    def attempt(beta: Array) -> Estimate:
        if settings.method != "quadrature" or tau is None or not sample.q:
            return fit_from(sample, settings, _restart(sample, start), beta)
        if not warm:
            pilot = cold_pilot(sample, beta, tau)
        elif len(counts) <= _FEW_CLUSTERS:
            pilot = cold_pilot(sample, _pooled_median(sample, beta), tau)
        else:
            pilot = warm_pilot(sample, replace(fitted, effects=fitted.effects[counts > 0]), tau)
        return refit_quadrature(sample, pilot, tau, settings.control)

    with np.errstate(all="ignore"):
        require_identified(sample, fitted.beta)
        starts = [fitted.beta] if warm else candidates(sample, start.beta)
        starts = [start_in_order_of(sample, beta, fitted.beta) for beta in starts]
        return in_order_of(sample, best_of(starts, attempt), fitted.beta)


def _pooled_median(sample: Problem, beta: Array) -> Array:
    """Return a rough median curve through all the rows, from β (p,)."""
    omega = 2 * float(np.median(np.abs(sample.y - sample.predict(beta)))) + sample.resolution
    return minimise_smoothed(sample.pooled(), beta, 0.5, omega, tol=1e-3, max_steps=8).beta


def _restart(sample: Problem, start: Start) -> Start:
    """Refit a start that was itself a mean model: the paper's algorithm inherits its noise."""
    if start.source is None or start.source.method != "nlme" or np.isnan(start.beta).any():
        return start
    mean = fit_nlme(sample, start.beta, start.source.variance == "power", start.source.control)
    return replace(
        start, beta=mean.beta, cov=None if start.cov is None else mean.cov, scale=mean.scale
    )
