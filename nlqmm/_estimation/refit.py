"""The fit of one bootstrap resample."""

from dataclasses import replace

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit, Start
from nlqmm._estimation.contest import best_of
from nlqmm._estimation.diagnosis import require_identified
from nlqmm._estimation.driver import weight_unit
from nlqmm._estimation.nlme import NLME, fit_nlme
from nlqmm._estimation.starts.candidates import candidates
from nlqmm._estimation.starts.symmetry import in_order_of, start_in_order_of
from nlqmm._estimation.table import estimator_for
from nlqmm._typing import Array, Indices


def refit(problem: Problem, fit: Fit, counts: Indices, *, warm: bool = True) -> Estimate:
    """Fit a bootstrap resample, in which cluster i is taken ``counts[i]`` times.

    A warm refit starts from the fit of all the data, and a cold one from the resample alone.
    """
    settings, start, fitted = fit
    if (unit := weight_unit(problem, settings)) != 1:
        problem = replace(problem, weights=problem.weights / unit)
    sample, estimator = problem.resample(counts), estimator_for(problem, settings)

    def attempt(beta: Array) -> Estimate:
        if estimator.refit:
            return estimator.refit(sample, fit, beta, counts, warm)
        return estimator.fit(sample, settings, _restart(sample, start), beta)

    with np.errstate(all="ignore"):
        require_identified(sample, fitted.beta)
        starts = [fitted.beta] if warm else candidates(sample, start.beta)
        starts = [start_in_order_of(sample, beta, fitted.beta) for beta in starts]
        return in_order_of(sample, best_of(starts, attempt), fitted.beta)


def _restart(sample: Problem, start: Start) -> Start:
    """Refit a start that was itself a mean model: the paper's algorithm inherits its noise."""
    if start.source is None or start.source.method != NLME.name or np.isnan(start.beta).any():
        return start
    mean = fit_nlme(sample, start.beta, start.source.variance == "power", start.source.control)
    return replace(
        start, beta=mean.beta, cov=None if start.cov is None else mean.cov, scale=mean.scale
    )
