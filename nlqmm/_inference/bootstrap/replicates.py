"""The refits of the cluster bootstrap, and what they give."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Draw, Estimate, Fit
from nlqmm._errors import BootstrapWarning, EstimationError, NlqmmError, warn
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.numerics import attempts
from nlqmm._estimation.replicates.refit import Steps, refit, steps_for
from nlqmm._estimation.starts.starters import starter_hints
from nlqmm._inference.bootstrap.parallel import run_tasks
from nlqmm._inference.bootstrap.progress import showing_progress
from nlqmm._inference.bootstrap.resamples import Resamples
from nlqmm._typing import Array

Outcome: TypeAlias = Draw | str
"""A good refit, or a sentence on why there is none."""


def run_replicates(
    problem: Problem,
    fits: tuple[Fit, ...],
    resamples: Resamples,
    replicates: Sequence[int],
    *,
    warm: bool,
    linear: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> Generator[tuple[int, tuple[Outcome, ...]], None, None]:
    """Yield each replicate with its outcome for every fit, in the order in which they finish."""
    with showing_progress("Preparing the bootstrap", shown=progress):
        replicator = Replicator(problem, fits, resamples, warm, linear)
    if replicator.batch_size == 1:
        repeats = resamples.distinct(replicates)
    else:
        repeats = {b: [b] for b in replicates}
    finished = run_tasks(
        replicator,
        replicator.batches(repeats),
        n_jobs=1 if linear else n_jobs,  # workers would take longer to start
        progress=progress,
        description="Bootstrap",
        size=len,
    )
    with closing(finished):
        for batch, outcomes in finished:
            for replicate, outcome in zip(batch, outcomes, strict=True):
                yield from ((same, outcome) for same in repeats[replicate])


class Replicator:
    """A picklable function from some replicates' numbers to their outcomes for each of the fits.

    A warm replicate takes a few Newton steps from the estimate where the fit allows that, and a
    ``linear`` one takes only the first. Any other is fitted afresh.

    Steps may be taken for ``batch_size`` consecutive replicates at once. A batch is always worked
    out whole, so that no draw depends on which others were asked for, or on the workers.
    """

    def __init__(
        self,
        problem: Problem,
        fits: tuple[Fit, ...],
        resamples: Resamples,
        warm: bool,
        linear: bool = False,
    ) -> None:
        problem = problem.in_usual_weights() if fits[0].settings.tau else problem
        self.problem, self.resamples, self.warm = problem, resamples, warm
        # A registered starter is asked here, since workers do not have it.
        self.hints = {} if warm else starter_hints(problem)
        self.sets = [fits] if fits[0].estimate.shares_full_model else [(fit,) for fit in fits]
        self.steps = [_steps(problem, each, linear) if warm else None for each in self.sets]
        # Only the levels of one full model go in batches, and they are the only set.
        self.batch_size = self.steps[0].batch_size if self.steps[0] else 1

    def batches(self, replicates: Iterable[int]) -> list[tuple[int, ...]]:
        """Group replicates, which are in order, into the tasks that this function takes."""
        return [tuple(some) for _, some in groupby(replicates, lambda b: b // self.batch_size)]

    def __call__(self, replicates: Sequence[int]) -> list[tuple[Outcome, ...]]:
        """Refit every fit to the resample of each replicate, which are all of one batch."""
        first = replicates[0] - replicates[0] % self.batch_size
        batch = [self.resamples.counts(first + k) for k in range(self.batch_size)]
        outcomes: dict[int, list[Outcome]] = {b: [] for b in replicates}
        for fits, steps in zip(self.sets, self.steps, strict=True):
            stepped = attempt(steps.draws, batch) if steps else None
            for b, own in outcomes.items():
                found = stepped[b - first] if isinstance(stepped, list) else stepped
                found = found or self._afresh(fits, batch[b - first])
                own += found if isinstance(found, list) else [str(found)] * len(fits)
        return list(map(tuple, outcomes.values()))

    def _afresh(self, fits: Sequence[Fit], counts: Array) -> list[Outcome]:
        settings, start, first = fits[0]
        if not first.shares_full_model:
            return [_outcome(attempt(self._refit, fits[0], counts))]
        full = attempt(
            self._refit, Fit(replace(settings, tau=0.5), start, first.full_model), counts
        )
        if isinstance(outcome := _outcome(full), str):
            return [outcome] * len(fits)
        sample, taus = self.problem.resample(counts), [fit.settings.level for fit in fits]
        at_levels = estimator_for(sample, settings).at_levels
        assert at_levels is not None
        found = attempt(at_levels, sample, Fit(settings, start, full), taus, True)
        return [found] * len(taus) if isinstance(found, str) else list(map(_outcome, found))

    def _refit(self, fit: Fit, counts: Array) -> Estimate:
        return refit(self.problem, fit, counts, warm=self.warm, hints=self.hints)


def _steps(problem: Problem, fits: Sequence[Fit], linear: bool) -> Steps | None:
    if not isinstance(steps := attempt(steps_for, problem, fits, linear), str):
        return steps
    reason = f"The bootstrap cannot take steps from the estimate. {steps}"
    if linear:
        raise EstimationError(f"{reason} Call bootstrap() without linear=True.")
    warn(f"{reason} Each resample is fitted afresh, which is slower.", BootstrapWarning)
    return None


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return what a function gives, or the reason for its failure."""
    found = attempts.attempt(function, *arguments)
    return str(found) if isinstance(found, NlqmmError) else found


def _outcome(new: Estimate | str) -> Outcome:
    if isinstance(new, str):
        return new
    if not new.converged:
        return f"No convergence: {new.message}"
    if not (np.isfinite(new.beta).all() and np.isfinite(new.cov).all() and new.scale < np.inf):
        return "The estimates were not finite."
    return as_draw(new)


def as_draw(estimate: Estimate) -> Draw:
    """Keep the parameters of an estimate."""
    full = None if estimate.full is None else as_draw(estimate.full)
    return Draw(estimate.beta, estimate.cov, estimate.scale, estimate.extra, estimate.errors, full)


class Draws:
    """One fit's outcomes as arrays, with a row for each of the B good refits.

    Attributes
    ----------
    replicates : (B,) array of int
    beta : (B, p) array
    cov : (B, q, q) array
    scale : (B,) array
    extra : dict of (B,) arrays
    good : list of Draw
    failures : dict
        The reason for each other replicate.
    """

    def __init__(self, outcomes: Mapping[int, Outcome], fitted: Estimate) -> None:
        p, q = len(fitted.beta), len(fitted.cov)
        ordered = sorted(outcomes.items())
        good = {b: draw for b, draw in ordered if isinstance(draw, Draw)}
        self.failures = {b: reason for b, reason in ordered if isinstance(reason, str)}
        self.replicates = np.array(list(good), dtype=np.intp)
        self.beta = np.array([draw.beta for draw in good.values()]).reshape(len(good), p)
        self.cov = np.array([draw.cov for draw in good.values()]).reshape(len(good), q, q)
        self.scale = np.array([draw.scale for draw in good.values()], dtype=float)
        self.good = list(good.values())
        self.extra = {
            k: np.array([d.extra.get(k, np.nan) for d in good.values()]) for k in fitted.extra
        }
