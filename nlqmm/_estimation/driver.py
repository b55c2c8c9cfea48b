"""The one entry to the estimators: starting values, the fit, and its diagnosis."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit, Flag, Settings, Start
from nlqmm._errors import EstimationError, SpecificationError
from nlqmm._estimation.diagnosis.identification import (
    Unidentified,
    flags,
    integration_flags,
    require_identified,
)
from nlqmm._estimation.diagnosis.misfit import GRAVE, SUSPECT, misfit
from nlqmm._estimation.estimators.nlme import NLME
from nlqmm._estimation.estimators.nlrq import NLRQ
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.quadrature.nested import first_count
from nlqmm._estimation.search.contest import Contest, Fitter, best_of, is_settled
from nlqmm._estimation.search.rivals import mirror_flags, reversal_flags, rival_flags
from nlqmm._estimation.search.stages import enter_with_ties_broken, search
from nlqmm._estimation.search.symmetry import in_order
from nlqmm._estimation.starts.candidates import candidates, more_candidates
from nlqmm._estimation.starts.difficulty import is_easy, is_linear
from nlqmm._typing import Array

_MOST_ROWS_FOR_MORE_NODES = 20_000


def fit_all(
    problem: Problem, settings: Sequence[Settings], starts: Sequence[Start]
) -> tuple[Fit, ...]:
    """Fit a problem at each level."""
    pairs = zip(settings, starts, strict=True)
    if estimator_for(problem, settings[0]).at_levels is None:
        return tuple(_fit(problem, *pair) for pair in pairs)
    full = _fit(problem, replace(settings[0], tau=0.5), starts[0])
    found = estimate_levels(problem, full, [each.level for each in settings])
    return tuple(Fit(one, full.start, new) for one, new in zip(settings, found, strict=True))


def _fit(problem: Problem, settings: Settings, start: Start) -> Fit:
    found = estimate(problem, settings, start)
    if doubts := estimator_for(problem, settings).doubts:
        with np.errstate(all="ignore"):
            found = replace(found, flags=(*found.flags, *doubts(problem, found, settings.level)))
    return Fit(settings, start, found)


def estimate_levels(
    problem: Problem, full: Fit, taus: Sequence[float], diagnose: bool = True
) -> list[Estimate]:
    """Return an estimate at each level, with the full model's flags and its own."""
    at_levels = estimator_for(problem, full.settings).at_levels
    assert at_levels is not None
    if (unit := weight_unit(problem, full.settings)) != 1:
        problem = replace(problem, weights=problem.weights / unit)
    with np.errstate(all="ignore"):
        found = at_levels(problem, full, taus, not diagnose)
        for at, (tau, each) in enumerate(zip(taus, found, strict=True) if diagnose else ()):
            known = {flag.kind for flag in each.flags}
            own = (flag for flag in flags(problem, each, tau) if flag.kind not in known)
            found[at] = replace(each, flags=(*each.flags, *own))
    return found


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
            flags=tuple(_in_unit(flag, unit) for flag in fitted.flags),
            integration_error=None if error is None else unit * error,
        )

    with np.errstate(all="ignore"):
        starts = candidates(problem, start.beta)
        if not np.array_equal(starts[0], start.beta):
            starts = _identified(problem, starts)
        if estimator.follows_start:
            fitted = _following(problem, settings, start, starts)
        else:
            fitted = _highest(problem, settings, start, starts)
    mild = [flag for flag in fitted.flags if flag.kind == "misfit" and flag.values[0] < GRAVE]
    return replace(fitted, flags=tuple(flag for flag in fitted.flags if flag not in mild))


def _in_unit(flag: Flag, unit: float) -> Flag:
    """Rescale a flag whose first value is a log-likelihood."""
    if flag.kind not in ("rival", "reversed", "rough_integral"):
        return flag
    return replace(flag, values=(unit * flag.values[0], *flag.values[1:]))


def _fitter(settings: Settings, start: Start) -> Fitter:
    """Return the function that fits a problem from one β, and diagnoses the fit."""

    def fit(problem: Problem, beta: Array) -> Estimate:
        estimator = estimator_for(problem, settings)
        fitted = in_order(problem, estimator.fit(problem, settings, start, beta))
        found = [*flags(problem, fitted, settings.tau), *integration_flags(problem, fitted)]
        if not is_linear(problem.curve):
            curve = problem.predict(fitted.beta, fitted.effects[problem.cluster])
            least = GRAVE if is_easy(problem.curve) else SUSPECT
            found += misfit(problem, curve, settings.level, least)
        return replace(fitted, flags=(*fitted.flags, *found))

    return fit


def _identified(problem: Problem, starts: list[Array]) -> list[Array]:
    """Return the starts, or better ones if the data cannot determine β at the first.

    A poor start can hide a parameter, as a breakpoint beyond the data does. So the model is
    refused only if no start determines it.
    """
    try:
        require_identified(problem, starts[0])
    except Unidentified:
        sound = []
        for beta in starts[1:] + more_candidates(problem):
            with suppress(Unidentified):
                require_identified(problem, beta)
                sound.append(beta)
        if not sound:
            raise
        return sound
    return starts


def _highest(problem: Problem, settings: Settings, start: Start, starts: list[Array]) -> Estimate:
    """Return the best maximum that the search finds, with flags for those that rival it."""
    given = np.array_equal(starts[0], start.beta)
    contest = search(problem, _fitter(settings, start), settings.tau, starts, start.beta)
    # A pooled tail curve can differ in kind from the median curve that it started at.
    if settings.level != 0.5 and not problem.q and not given:
        with suppress(EstimationError):
            tail = candidates(_tail(problem, contest.best.beta, settings.level), start.beta)
            enter_with_ties_broken(contest, tail, start.beta)
    _settle(contest, settings, start)
    if given and contest.leader is None:
        _identified(problem, candidates(problem, np.full(problem.p, np.nan)))
    elif given:
        require_identified(problem, contest.best.beta)
    best, polish = contest.best, estimator_for(problem, settings).polish
    found = (*best.flags, *_other_maxima(contest, start))
    if polish and best.converged and not is_linear(problem.curve):
        best = in_order(problem, polish(problem, settings, best))
    return replace(best, flags=found)


def _settle(contest: Contest, settings: Settings, start: Start) -> None:
    """Replace a leader that is unsettled by a settled fit that is nearly as high, if there is one.

    Integration error is the usual cause, so a small problem also gets a fit on many more nodes.
    """
    problem = contest.problem
    if contest.leader is None or is_settled(contest.best) or contest.prefer_settled():
        return
    adrift = any(flag.kind == "unidentified" for flag in contest.best.flags)
    free = contest.best.nodes and not settings.control.nodes
    if free and not adrift and len(problem.y) <= _MOST_ROWS_FOR_MORE_NODES:
        control = replace(settings.control, nodes=8 * first_count(problem))
        contest.fit = _fitter(replace(settings, control=control), start)
        contest.run(contest.best.beta, strict=True)
        contest.prefer_settled()


def _other_maxima(contest: Contest, start: Start) -> list[Flag]:
    found = rival_flags(contest)
    if np.isnan(start.beta).all() and not is_easy(contest.problem.curve):
        found = found or reversal_flags(contest)
        found += mirror_flags(contest.mirror, contest.best.beta)
    return found


def _following(problem: Problem, settings: Settings, start: Start, starts: list[Array]) -> Estimate:
    """Run the paper's algorithm, whose answer is defined by its start.

    Its own log-likelihood cannot choose among starts, since it rises when a variance collapses.
    So nlrq chooses among the pooled fits, and the mean model among the wider search's starts.
    """
    fit = _fitter(settings, start)

    def run(beta: Array) -> Estimate:
        others: list[Flag] = []
        if not is_easy(problem.curve):
            with suppress(EstimationError):
                mean = _fitter(Settings(NLME.name, control=Control(tol=1e-2, max_iter=100)), start)
                contest = search(problem, mean, None, [beta], start.beta)
                others = [replace(f, detail="mean") for f in _other_maxima(contest, start)]
                beta = contest.origin
        fitted = best_of([beta], lambda beta: fit(problem, beta))
        return replace(fitted, flags=(*fitted.flags, *others))

    if np.array_equal(starts[0], start.beta):
        try:
            fitted = best_of(starts, lambda beta: fit(problem, beta))
        except EstimationError:
            starts = _identified(problem, candidates(problem, np.full(problem.p, np.nan)))
            return best_of(starts, lambda beta: fit(problem, beta))
        require_identified(problem, fitted.beta)
        return fitted
    if len(starts) == 1:
        fitted = run(starts[0])
        if fitted.converged and not any(flag.kind == "unidentified" for flag in fitted.flags):
            return fitted
    return run(estimate(problem.pooled(), Settings(NLRQ.name, settings.tau), start).beta)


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
