"""Fits of one problem from many starts, and the distinct maxima that they reach."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._errors import EstimationError
from nlqmm._estimation.diagnosis.identification import information, residual_sd
from nlqmm._estimation.diagnosis.misfit import GRAVE
from nlqmm._estimation.quadrature.pilot import cold_pilot
from nlqmm._estimation.search.images import Mirror
from nlqmm._estimation.search.wider import from_single_clusters
from nlqmm._typing import Array

Fitter = Callable[[Problem, Array], Estimate]

# Two points of one hill that are 2 units of log-likelihood apart lie within 2 standard errors.
_APART = 4.0
_NEAR = 0.4  # a distance between curves, in residual SDs, at which two starts are the same
_HOPELESS = 20.0, 0.1  # how far a start's pilot may trail the best: in all, and for each row


class Entry(NamedTuple):
    """A fit, and the start (p,) that led to it."""

    start: Array
    estimate: Estimate


class Contest:
    """Fits a problem from each start that is new and not hopeless, and keeps the best."""

    def __init__(self, problem: Problem, fit: Fitter, tau: float | None) -> None:
        self.problem, self.fit, self.tau = problem, fit, tau
        self.mirror = Mirror(problem)
        self.entries: list[Entry] = []
        self.leader: Entry | None = None
        self._tried: list[Array] = []
        self._pilots: dict[bytes, float] = {}
        self._failure = breakdown()

    @property
    def best(self) -> Estimate:
        """The leading fit. If every start broke down, the reason is raised."""
        if self.leader is None:
            raise self._failure
        return self.leader.estimate

    @property
    def origin(self) -> Array:
        """The first start (p,) that led to the leader's maximum."""
        best = self.best
        return next(
            entry.start
            for entry in self.entries
            if entry is self.leader
            or self._repeats(entry.estimate.beta, best.beta, relabelled=False)
        )

    def run(self, beta: Array, *, may_lead: bool = True, strict: bool = False) -> Entry | None:
        """Fit from β (p,). If ``strict``, it leads only by more than the integration error."""
        self._tried.append(beta)
        try:
            entry = Entry(beta, best_of([beta], lambda b: self.fit(self.problem, b)))
        except EstimationError as error:
            self._failure = error
            return None
        self.entries.append(entry)
        if may_lead:
            margin = noise(self.best, entry.estimate) if strict and self.leader else 0.0
            if self.leader is None or lead(entry.estimate, self.best) > 1e-4 + margin:
                self.leader = entry
        return entry

    def enter(self, starts: Iterable[Array], most: int, *, may_lead: bool = True) -> None:
        """Fit from the most promising few of the starts that differ from those already tried."""
        fresh: list[Array] = []
        for beta in starts:
            known = [*self._tried, *(entry.estimate.beta for entry in self.entries), *fresh]
            if not any(self._repeats(beta, other) for other in known):
                fresh.append(beta)
        for beta in self._promising(fresh)[:most]:
            self.run(beta, may_lead=may_lead, strict=True)
        self._tried += fresh

    def prefer_settled(self) -> bool:
        """Give the lead to the best settled fit within a unit of it; return whether one exists."""
        near = [e for e in self.entries if abs(e.estimate.loglik - self.best.loglik) < 1]
        if settled := [entry for entry in near if is_settled(entry.estimate)]:
            self.leader = max(settled, key=lambda entry: entry.estimate.loglik)
        return bool(settled)

    def preview(self, starts: list[Array]) -> None:
        """Learn the starts' rough likelihoods, beside which others may prove hopeless."""
        for beta in starts:
            if (key := beta.tobytes()) not in self._pilots:
                self._pilots[key] = -np.inf
                with suppress(EstimationError, np.linalg.LinAlgError, ArithmeticError):
                    value = cold_pilot(self.problem, beta, 0.5).loglik
                    self._pilots[key] = value if np.isfinite(value) else -np.inf

    @cached_property
    def cluster_starts(self) -> list[Array]:
        """The fits of single clusters, after their median."""
        return from_single_clusters(self.mirror)

    def rivals(self, behind: float) -> list[Entry]:
        """Return the other maxima that trail the leader by at most so much, the best first."""
        close = [
            entry
            for entry in self.entries
            if entry is not self.leader
            and entry.estimate.loglik >= self.best.loglik - behind
            and lead(self.best, entry.estimate) < np.inf
        ]
        kept: list[Entry] = []
        for entry in sorted(close, key=lambda each: -each.estimate.loglik):
            others = [self.best, *(each.estimate for each in kept)]
            if all(self.differs(entry.estimate, other) for other in others):
                kept.append(entry)
        return kept

    def reached_near(self, beta: Array) -> Entry | None:
        """Return the best fit whose curve and orientation are those of β (p,), if there is one."""
        near = [entry for entry in self.entries if self._repeats(beta, entry.estimate.beta, False)]
        return max(near, key=lambda entry: entry.estimate.loglik, default=None)

    def differs(self, estimate: Estimate, other: Estimate) -> bool:
        """Tell whether a fit lies on another hill, and is no mere relabelling of the other fit."""
        precision = information(self.problem, other, self.tau)

        def far(beta: Array) -> bool:
            return bool((beta - other.beta) @ precision @ (beta - other.beta) > _APART**2)

        if not far(estimate.beta):
            return False
        images = self.mirror.images(estimate.beta)
        return all(far(b) or not self.mirror.same_model(estimate.beta, b) for b in images)

    def _repeats(self, beta: Array, other: Array, relabelled: bool = True) -> bool:
        """Tell whether two β (p,) give nearly one curve, in one orientation or one model."""
        rows = self.mirror.rows
        curve = rows.predict(other)
        if self.leader is None:
            sd = self.mirror.sample.scale(self.mirror.sample.y - curve) / 3
        else:
            sd = residual_sd(self.best, self.tau)
        gaps = [
            np.sqrt(np.mean((rows.predict(b) - curve) ** 2)) for b in (beta, (beta + other) / 2)
        ]
        near = _NEAR * sd if self.problem.q else _NEAR * sd / 4
        return gaps[0] < near and (
            gaps[1] < near or (relabelled and self.mirror.same_model(other, beta))
        )

    def _promising(self, starts: list[Array]) -> list[Array]:
        """Rank starts by a rough mixed likelihood, and drop those that are far behind."""
        if not (self.problem.q and starts):
            return starts
        self.preview([*starts, self.best.beta] if self.leader else starts)
        values = np.array([self._pilots[beta.tobytes()] for beta in starts])
        lowest = max(self._pilots.values()) - _HOPELESS[0] - _HOPELESS[1] * self.problem.total
        return [starts[at] for at in np.argsort(-values, kind="stable") if values[at] >= lowest]


def best_of(starts: list[Array], fit: Callable[[Array], Estimate]) -> Estimate:
    """Fit from each start, and return the best fit that converged, or else the best."""
    found: list[Estimate] = []
    failure = breakdown()
    for beta in starts:
        try:
            found.append(fit(beta))
        except EstimationError as error:
            failure = error
        except (np.linalg.LinAlgError, ArithmeticError):
            continue
    found = [e for e in found if np.isfinite([*e.beta, *e.cov.ravel(), e.scale, e.loglik]).all()]
    if not found:
        raise failure
    return reduce(lambda first, second: second if lead(second, first) > 1e-4 else first, found)


def is_settled(estimate: Estimate) -> bool:
    """Tell whether a fit converged, on a likelihood that was integrated well."""
    return estimate.converged and not any(f.kind == "rough_integral" for f in estimate.flags)


def lead(estimate: Estimate, other: Estimate) -> float:
    """Return by how much a fit beats another in log-likelihood. Convergence counts too.

    A learnt scatter can pass off as noise a curve that misses the data or has run away. Such a fit
    loses to any sound one.
    """
    if estimate.errors and _is_astray(other) and estimate.converged and not _is_astray(estimate):
        return np.inf
    if estimate.errors and _is_astray(estimate) and other.converged and not _is_astray(other):
        return -np.inf
    return estimate.loglik - other.loglik + 0.5 * (estimate.converged - other.converged)


def _is_astray(estimate: Estimate) -> bool:
    return any(
        flag.kind == "unidentified" or (flag.kind == "misfit" and flag.values[0] >= GRAVE)
        for flag in estimate.flags
    )


def noise(*estimates: Estimate) -> float:
    """Return the difference in log-likelihood that integration error could explain."""
    errors = [each.integration_error for each in estimates if each.integration_error is not None]
    return min(0.05 + float(np.linalg.norm(errors)), 0.3) if errors else 0.0


def breakdown() -> EstimationError:
    """Return the error for a fit that no start can begin."""
    return EstimationError(
        "The fit broke down numerically from every start. Give start=, or simplify the model."
    )
