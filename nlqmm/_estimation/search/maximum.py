"""From the user's start to the best fit that the search finds."""

from dataclasses import replace

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.findings import Finding, Rival
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Settings, Start, Try
from nlqmm._estimation.diagnosis.identification import (
    Unidentified,
    require_identified,
    unidentified,
)
from nlqmm._estimation.estimators.nlme import NLME
from nlqmm._estimation.estimators.nlrq import NLRQ
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.numerics.attempts import attempt
from nlqmm._estimation.numerics.bounds import clipped
from nlqmm._estimation.search.record import Search, Stage
from nlqmm._estimation.search.rivals import other_maxima
from nlqmm._estimation.search.stages import STAGES
from nlqmm._estimation.starts.candidates import candidates, more_candidates
from nlqmm._typing import Array

_MEAN_MODEL = Settings(NLME.name, control=Control(tol=1e-2, max_iter=100))
_REFUTED = 2.0  # in log-likelihood


def best_fit(problem: Problem, settings: Settings, start: Start) -> Estimate:
    """Return the best maximum, with the maxima that rival it and the record of every try.

    A model leaves its conventional form only if no start asks for it, and the data refute it.
    """
    start = replace(start, beta=clipped(problem, start.beta))
    best, other = _searched(problem, settings, start), problem.curve.other_form
    given = not np.isnan(start.beta).all()
    if other is None or given or estimator_for(problem, settings).follows_start:
        return best
    second = attempt(_searched, replace(problem, curve=other), settings, start)
    if not isinstance(second, Estimate):
        failed = Try("other form", len(problem.y), start.beta, np.nan, str(second))
        return replace(best, tries=(*best.tries, failed))
    refuted = second.converged and second.loglik > best.loglik + _REFUTED * best.converged
    return replace(second if refuted else best, tries=best.tries + second.tries)


def _searched(problem: Problem, settings: Settings, start: Start) -> Estimate:
    first = candidates(problem, start.beta)
    given = np.array_equal(first[0], start.beta)
    search = Search(problem, settings, start, first if given else _identified(problem, first))
    if estimator_for(problem, settings).follows_start:
        others = _follow(search, given)
    else:
        others = other_maxima(search) if search.run(STAGES).leader else []
    if given:
        if search.leader is None:  # the cause may be the model, and not the user's values
            _identified(problem, _own_starts(search))
        require_identified(problem, search.best.beta)
    best = search.best
    return replace(best, findings=(*best.findings, *others), tries=tuple(search.tries))


def _own_starts(search: Search) -> list[Array]:
    return candidates(search.problem, np.full(search.problem.p, np.nan))


def _identified(problem: Problem, starts: list[Array]) -> list[Array]:
    """Return the starts, or better ones if the data cannot determine β at the first.

    A poor start can hide a parameter, as a breakpoint beyond the data does. So the model is
    refused only if no start determines it.
    """
    if not (lost := unidentified(problem, starts[0])):
        return starts
    if sound := [b for b in starts[1:] + more_candidates(problem) if not unidentified(problem, b)]:
        return sound
    raise Unidentified(lost)


def _follow(search: Search, given: bool) -> list[Finding]:
    """Run the paper's algorithm, whose answer is defined by its start, and return any rivals.

    Its own log-likelihood cannot choose among starts, since it rises when a variance collapses.
    So nlrq chooses among the pooled fits, and the mean model among the wider search's starts.
    """
    problem, start, beta, others = search.problem, search.start, search.first[0], []
    if search.first[1:]:
        beta = _searched(problem.pooled(), Settings(NLRQ.name, search.settings.tau), start).beta
    if not (given or problem.curve.traits.is_easy):
        mean = Search(problem, _MEAN_MODEL, start, [beta], search.tries).run(STAGES)
        if mean.leader:
            found = other_maxima(mean)
            others = [replace(f, model="mean") if isinstance(f, Rival) else f for f in found]
            same = (e for e in mean.entries if mean.repeats(e.estimate.beta, mean.best.beta, False))
            beta = next(same, mean.leader).start
    search.run(
        (
            Stage("first start", lambda _: True, lambda _: [beta]),
            Stage("pooled fits", lambda s: given and not s.leader, lambda s: _own_starts(s)[:1]),
        )
    )
    return others
