"""The one entry to the estimators: starting values, the fit, and its diagnosis."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Settings, Start
from nlqmm._errors import EstimationError, SpecificationError
from nlqmm._estimation.diagnosis import flags, require_identified
from nlqmm._estimation.nlme import fit_nlme
from nlqmm._estimation.nlrq import NLRQ
from nlqmm._estimation.starts.candidates import candidates
from nlqmm._estimation.starts.symmetry import in_order, other_orders, start_in_order_of
from nlqmm._estimation.table import estimator_for
from nlqmm._typing import Array


def estimate(problem: Problem, settings: Settings, start: Start) -> Estimate:
    """Fit a problem. A fit that does not converge is returned, and says so."""
    estimator = estimator_for(problem, settings)
    if estimator.require:
        estimator.require(problem, settings.control)
    if settings.tau is None and problem.total <= problem.p:
        raise SpecificationError(
            f"The weights count copies, and add up to only {problem.total:.3g} rows for "
            f"{problem.p} coefficients. Divide them by their mean."
        )
    if (unit := weight_unit(problem, settings)) != 1:
        fitted = estimate(replace(problem, weights=problem.weights / unit), settings, start)
        error = fitted.integration_error
        return replace(
            fitted,
            loglik=unit * fitted.loglik,
            history=tuple(step._replace(loglik=unit * step.loglik) for step in fitted.history),
            integration_error=None if error is None else unit * error,
        )

    def attempt(beta: Array) -> Estimate:
        fitted = in_order(problem, estimator.fit(problem, settings, start, beta))
        return replace(fitted, flags=fitted.flags + flags(problem, fitted, settings.tau))

    with np.errstate(all="ignore"):
        starts = candidates(problem, start.beta)
        if np.array_equal(starts[0], start.beta):
            return _from_given(problem, settings, start.beta, attempt)
        require_identified(problem, starts[0])
        if estimator.follows_start:
            return _from_pooled(problem, settings, start, starts, attempt)
        if np.isnan(start.beta).all():
            starts += other_orders(problem, starts[0])
        fitted = best_of(starts, attempt)
        # A pooled tail curve can differ in kind from the median curve that it started at.
        if settings.tau is not None and settings.tau != 0.5 and not problem.q:
            with suppress(EstimationError):
                starts = candidates(_tail(problem, fitted.beta, settings.tau), start.beta)
                fitted = _better(fitted, best_of(starts, attempt))
        return fitted


def _from_pooled(
    problem: Problem,
    settings: Settings,
    start: Start,
    starts: list[Array],
    attempt: Callable[[Array], Estimate],
) -> Estimate:
    """Run the paper's algorithm from the start that nlrq prefers, and nlme among its orders.

    Its own log-likelihood cannot choose, since it rises when a variance collapses.
    """

    def run(beta: Array) -> Estimate:
        if np.isnan(start.beta).all() and (orders := other_orders(problem, beta)):
            with suppress(EstimationError):
                mean = best_of([beta, *orders], lambda b: fit_nlme(problem, b, False, Control()))
                beta = start_in_order_of(problem, beta, mean.beta)
        return best_of([beta], attempt)

    if len(starts) == 1 and not _doubtful(fitted := run(starts[0])):
        return fitted
    return run(estimate(problem.pooled(), Settings(NLRQ.name, settings.tau), start).beta)


def _from_given(
    problem: Problem, settings: Settings, beta: Array, attempt: Callable[[Array], Estimate]
) -> Estimate:
    """Fit from the user's β (p,), and search for another start only if it leads nowhere."""
    starts = [beta]
    with suppress(EstimationError):
        fitted = best_of(starts, attempt)
        # The paper's algorithm is defined by its start.
        if not _doubtful(fitted) or estimator_for(problem, settings).follows_start:
            require_identified(problem, fitted.beta)
            return fitted
    with suppress(EstimationError):
        starts += candidates(problem, np.full(problem.p, np.nan))
    require_identified(problem, starts[-1])
    return best_of(starts, attempt)


def _doubtful(fitted: Estimate) -> bool:
    return not fitted.converged or any(flag.kind == "unidentified" for flag in fitted.flags)


def _tail(problem: Problem, beta: Array, tau: float) -> Problem:
    """Return the rows whose median is the τ-quantile of all: the outer 2τ about a curve."""
    outward = np.sign(tau - 0.5) * (problem.y - problem.predict(beta))
    order = np.argsort(-outward, kind="stable")
    share = max(2 * min(tau, 1 - tau), 5 * problem.p / problem.total)
    beyond = np.cumsum(problem.row_weights[order]) - problem.row_weights[order]
    rows = replace(problem.pooled(), sizes=np.ones_like(order), weights=problem.row_weights)
    return rows.take(np.sort(order[beyond < share * problem.total]))


def weight_unit(problem: Problem, settings: Settings) -> float:
    """Return what to divide the weights by, so that tolerances in log-likelihood keep their sense.

    A quantile fit does not depend on the weights' unit. Those that look like counts are left.
    """
    mean = float(problem.weights.mean())
    return 1.0 if settings.tau is None or 0.5 < mean < 5 else mean


def best_of(starts: list[Array], fit: Callable[[Array], Estimate]) -> Estimate:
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
    return reduce(_better, found)


def _better(first: Estimate, second: Estimate) -> Estimate:
    """Keep the first unless the second beats it by more than rounding. Convergence counts too."""
    lead = second.loglik - first.loglik + 0.5 * (second.converged - first.converged)
    return second if lead > 1e-4 else first
