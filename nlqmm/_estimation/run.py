"""The one entry to the estimators: starting values, the fit, and its diagnosis."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._errors import EstimationError
from nlqmm._estimation.diagnosis import Unidentified, flags, require_identified
from nlqmm._estimation.laplace import fit_laplace
from nlqmm._estimation.nlme import fit_nlme
from nlqmm._estimation.nlrq import fit_nlrq, minimise_smoothed
from nlqmm._estimation.nls import fit_nls
from nlqmm._estimation.ordering import in_order, in_order_of, other_orders, start_in_order_of
from nlqmm._estimation.pilot import cold_pilot, warm_pilot
from nlqmm._estimation.quadrature import fit_quadrature, refit_quadrature, require_integrable
from nlqmm._estimation.records import Estimate, Settings, Start
from nlqmm._estimation.starts import candidates
from nlqmm._typing import Array, Indices

__all__ = ["Unidentified", "estimate", "refit"]

# With so few clusters a resample's likelihood often has several maxima. Refits would cling to the
# one next to the estimate and shrink the standard errors, so they start from a pooled curve.
_FEW_CLUSTERS = 10


def estimate(problem: Problem, settings: Settings, start: Start) -> Estimate:
    """Fit a problem. A fit that does not converge is returned, and says so."""
    if settings.method == "quadrature":
        require_integrable(problem, settings.control)
    if (unit := _weight_unit(problem, settings)) != 1:
        fitted = estimate(replace(problem, weights=problem.weights / unit), settings, start)
        error = fitted.integration_error
        return replace(
            fitted,
            loglik=unit * fitted.loglik,
            history=tuple(step._replace(loglik=unit * step.loglik) for step in fitted.history),
            integration_error=None if error is None else unit * error,
        )

    def attempt(beta: Array) -> Estimate:
        fitted = in_order(problem, _fit(problem, settings, start, beta))
        return replace(fitted, flags=fitted.flags + flags(problem, fitted, settings.tau))

    with np.errstate(all="ignore"):
        starts = candidates(problem, start.beta)
        if not np.array_equal(starts[0], start.beta):
            require_identified(problem, starts[0])
            if np.isnan(start.beta).all():
                starts += other_orders(problem, starts[0])
            return _best(starts, attempt)
        # The user's start stands unless it leads nowhere. The paper's algorithm is defined by it.
        with suppress(EstimationError):
            fitted = _best(starts, attempt)
            doubtful = not fitted.converged or any(f.kind == "unidentified" for f in fitted.flags)
            if not doubtful or settings.method == "laplace":
                require_identified(problem, fitted.beta)
                return fitted
        with suppress(EstimationError):
            starts += candidates(problem, np.full(problem.p, np.nan))
        require_identified(problem, starts[-1])
        return _best(starts, attempt)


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
    if (unit := _weight_unit(problem, settings)) != 1:
        problem = replace(problem, weights=problem.weights / unit)
    sample, tau = problem.resample(counts), settings.tau

    def attempt(beta: Array) -> Estimate:
        if settings.method != "quadrature" or tau is None or not sample.q:
            return _fit(sample, settings, _restart(sample, start), beta)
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
        return in_order_of(sample, _best(starts, attempt), fitted.beta)


def _weight_unit(problem: Problem, settings: Settings) -> float:
    """Return what to divide the weights by, so that tolerances in log-likelihood keep their sense.

    A quantile fit does not depend on the weights' unit. Those that look like counts are left.
    """
    mean = float(problem.weights.mean())
    return 1.0 if settings.tau is None or 0.5 < mean < 5 else mean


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


def _fit(problem: Problem, settings: Settings, start: Start, beta: Array) -> Estimate:
    tau, control = settings.tau, settings.control
    if tau is None:
        if problem.q or settings.variance == "power":
            return fit_nlme(problem, beta, settings.variance == "power", control)
        return fit_nls(problem, beta, control)
    if not problem.q:
        return fit_nlrq(problem, beta, tau, control)
    if settings.method == "laplace":
        return fit_laplace(problem, beta, start, tau, control)
    return fit_quadrature(problem, cold_pilot(problem, beta, tau), tau, control)


def _best(starts: list[Array], fit: Callable[[Array], Estimate]) -> Estimate:
    """Fit from each start, and return the best fit that converged, or else the best."""
    found: list[Estimate] = []
    failure = EstimationError(
        "The fit broke down numerically from every start. Give start=, or simplify the model."
    )
    for beta in starts:
        try:
            found.append(fit(beta))
        except EstimationError as error:
            failure = error
        except np.linalg.LinAlgError:
            continue
    found = [e for e in found if np.isfinite([*e.beta, *e.cov.ravel(), e.scale, e.loglik]).all()]
    if not found:
        raise failure
    return max(found, key=lambda e: e.loglik + 0.5 * e.converged)
