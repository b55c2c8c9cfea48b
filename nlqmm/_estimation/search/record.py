"""The record of a search: every try, the fits that they reached, and which of those leads."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlqmm._core.findings import Misfit, SeveralPeaks, Undetermined
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Settings, Start, Try
from nlqmm._errors import EstimationError, NlqmmError
from nlqmm._estimation.diagnosis.examination import examine
from nlqmm._estimation.diagnosis.identification import row_sds
from nlqmm._estimation.estimators.pilot import pilot_from
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.numerics.attempts import Breakdown, attempt
from nlqmm._estimation.numerics.bounds import clipped, fit_within_bounds
from nlqmm._estimation.numerics.units import Units
from nlqmm._estimation.search.images import Mirror
from nlqmm._estimation.search.ranking import is_settled, lead, noise
from nlqmm._estimation.search.symmetry import in_order
from nlqmm._typing import Array

_NEAR = 0.4  # a distance between curves, in residual SDs, at which two starts are the same
_HOPELESS = 20.0, 0.1  # how far a start's pilot may trail the best: in all, and for each row
_TRIAL_ROUNDS = 30  # after which a fit that trails as far is given up
_MOST_COSTLY = 2  # starts that one stage fits, if the curve solves equations


class Entry(NamedTuple):
    """A fit, and the start (p,) that led to it."""

    start: Array
    estimate: Estimate


class _Preview(NamedTuple):
    """The rough log-likelihood and the β (p,) that a pilot reaches from some start."""

    loglik: float
    beta: Array


def _usual_fit(search: "Search", beta: Array) -> Estimate:
    """Fit from β (p,). Beside a leader, a mixed model that is long hopeless is given up."""
    settings = search.settings
    if search.problem.q and search.leader and settings.control.max_iter > _TRIAL_ROUNDS:
        brief = replace(settings, control=replace(settings.control, max_iter=_TRIAL_ROUNDS))
        trial = _fit_with(search, brief, beta)
        cut_short = not trial.converged and len(trial.history) >= _TRIAL_ROUNDS
        if not cut_short or search.is_hopeless(trial.loglik, search.best.loglik):
            return trial
    return _fit_with(search, settings, beta)


def _fit_with(search: "Search", settings: Settings, beta: Array) -> Estimate:
    estimator = estimator_for(search.problem, settings)

    def fit(problem: Problem, beta: Array) -> Estimate:
        return estimator.fit(problem, settings, search.start, beta)

    return fit_within_bounds(search.problem, beta, fit)


class Stage(NamedTuple):
    """One way to look for a higher maximum.

    Attributes
    ----------
    name : str
    applies, propose : callable
        Whether a search needs this stage, and the starts that it then offers.
    most : int, optional
        If it is given, only so many starts are fitted: the new ones with the best pilots.
    rounds : int
        How often the stage may run, while it gains.
    margin : float
        By how many integration errors a fit must beat the leader. Below 0 it wins ties.
    fit : callable
        From a search and a start to an estimate, or to None if there is nothing to try.
    """

    name: str
    applies: Callable[["Search"], bool]
    propose: Callable[["Search"], list[Array]]
    most: int | None = None
    rounds: int = 1
    margin: float = 1.0
    fit: Callable[["Search", Array], Estimate | None] = _usual_fit


@dataclass(eq=False)
class Search:
    """Fits of one problem from many starts. ``first`` are the starts that it begins with.

    If ``on_subsample``, the problem is already a part of large data, and is never thinned again.
    """

    problem: Problem
    settings: Settings
    start: Start
    first: list[Array]
    tries: list[Try] = field(default_factory=list)
    on_subsample: bool = False
    entries: list[Entry] = field(default_factory=list)
    leader: Entry | None = None
    _previews: dict[bytes, _Preview] = field(default_factory=dict)
    _failure: NlqmmError | None = None
    _sd: tuple[Estimate | None, float] = (None, np.nan)

    @cached_property
    def mirror(self) -> Mirror:
        """The finder of mirror images."""
        return Mirror(self.problem)

    @property
    def best(self) -> Estimate:
        """The leading fit. If every start broke down, the reason is raised."""
        if self.leader is None:
            raise self._failure or EstimationError(
                "The fit broke down numerically from every start. Give start=, or simplify the "
                "model."
            )
        return self.leader.estimate

    def run(self, stages: tuple[Stage, ...]) -> "Search":
        """Go through some stages in order."""
        for stage in stages:
            for _ in range(stage.rounds):
                if not stage.applies(self):
                    break
                before, starts = self.leader, attempt(stage.propose, self)
                if isinstance(starts, NlqmmError):
                    self._record(stage, np.full(self.problem.p, np.nan), starts)
                    break
                for beta in starts if stage.most is None else self._promising(stage, starts):
                    self._try(stage, clipped(self.problem, beta))
                if self.leader is before:
                    break
                if before and lead(self.best, before.estimate) < stage.margin / 2:
                    break
        return self

    def _try(self, stage: Stage, beta: Array) -> None:
        def examined() -> Estimate | None:
            if (new := stage.fit(self, beta)) is None:
                return None
            new = in_order(self.problem, require_finite(new))
            return replace(new, findings=examine(self.problem, new, self.settings.tau))

        if (found := attempt(examined)) is not None:
            self._record(stage, beta, found)
        if isinstance(found, Estimate):
            self.entries.append(Entry(beta, found))
            if not self.leader or lead(found, self.best) > stage.margin * noise(found, self.best):
                self.leader = self.entries[-1]

    def _record(self, stage: Stage, beta: Array, found: Estimate | NlqmmError) -> None:
        if isinstance(found, Estimate):
            loglik, failure = found.loglik, "" if found.converged else found.message
        else:
            loglik, failure = np.nan, str(found)
            self._failure = self._failure if isinstance(found, Breakdown) else found
        self.tries.append(Try(stage.name, len(self.problem.y), beta, loglik, failure))

    def _promising(self, stage: Stage, starts: list[Array]) -> list[Array]:
        """Return the best few new starts by their pilots.

        A start is left out if its pilot is far behind, or ends where the leader's own pilot does.
        """
        fresh = self._untried(starts)
        if not self.problem.q or not (fresh and (self.leader or fresh[1:])):
            return fresh[: stage.most]
        previews = [self._preview(stage, beta) for beta in fresh]
        leader = self.leader and self._preview(stage, self.best.beta)
        highest = max(each.loglik for each in self._previews.values())
        most = _MOST_COSTLY if self.problem.curve.traits.is_costly else stage.most
        ranked = sorted(zip(fresh, previews, strict=True), key=lambda pair: -pair[1].loglik)
        chosen = [
            (beta, own) for beta, own in ranked[:most] if not self.is_hopeless(own.loglik, highest)
        ]
        if leader and self.has_plain_summit:
            return [beta for beta, own in chosen if not self.repeats(own.beta, leader.beta)]
        return [beta for beta, _ in chosen]

    def is_hopeless(self, loglik: float, highest: float) -> bool:
        """Tell whether a rough log-likelihood trails another too far to overtake it."""
        return loglik < highest - _HOPELESS[0] - _HOPELESS[1] * self.problem.total

    @property
    def has_plain_summit(self) -> bool:
        """Whether the leader is so sound a maximum that every start near it would end there."""
        best, traits = self.best, self.problem.curve.traits
        doubts = best.finding(SeveralPeaks, Undetermined, Misfit)
        return is_settled(best) and not (doubts or traits.has_kinks)

    def _untried(self, starts: list[Array]) -> list[Array]:
        """Drop the starts that repeat a fit, its start, or each other."""
        known = [beta for entry in self.entries for beta in (entry.start, entry.estimate.beta)]
        fresh: list[Array] = []
        for beta in starts:
            if not any(self.repeats(beta, other) for other in known + fresh):
                fresh.append(beta)
        return fresh

    def _preview(self, stage: Stage, beta: Array) -> _Preview:
        if (key := beta.tobytes()) not in self._previews:
            self._previews[key] = _Preview(-np.inf, beta)
            pilot = attempt(pilot_from, self.problem, beta, 0.5)
            if isinstance(pilot, NlqmmError):
                self._record(stage._replace(name=f"{stage.name} (pilot)"), beta, pilot)
            elif np.isfinite(pilot.loglik):
                self._previews[key] = _Preview(pilot.loglik, pilot.beta)
        return self._previews[key]

    def repeats(self, beta: Array, other: Array, relabelled: bool = True) -> bool:
        """Tell whether two β (p,) give nearly one curve, in one orientation or one model."""
        mirror, sample = self.mirror, self.mirror.sample
        curve = mirror.curve(other)
        sd = self.residual_sd() if self.leader else sample.scale(sample.residuals(other)) / 3
        near = _NEAR * sd if self.problem.q else _NEAR * sd / 4

        def is_near(beta: Array) -> bool:
            return bool(np.sqrt(np.mean((mirror.curve(beta) - curve) ** 2)) < near)

        if not is_near(beta):
            return False
        return is_near((beta + other) / 2) or (relabelled and mirror.same_model(other, beta))

    def residual_sd(self) -> float:
        """Return the leader's typical residual SD, with several responses on one scale."""
        best, problem = self.best, self.problem
        if self._sd[0] is not best:
            sds = row_sds(problem, best, problem.predict(best.beta), self.settings.tau)
            units = Units.of(problem)
            # Beside the scale of a fit that has run away, all curves would seem alike.
            spread = np.std(units.standardised(problem.y)[problem.counted_rows])
            self._sd = best, float(min(np.nanmedian(sds / units.size), spread))
        return self._sd[1]


def require_finite(estimate: Estimate) -> Estimate:
    """Return an estimate, unless it has run off to infinity."""
    if not np.isfinite([*estimate.beta, *estimate.cov.flat, estimate.scale, estimate.loglik]).all():
        raise Breakdown("The estimates were not finite.")
    return estimate
