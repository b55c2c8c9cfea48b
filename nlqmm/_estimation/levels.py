"""The fits of one model at several levels, which may share one full model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit, Settings, Start
from nlqmm._estimation.diagnosis import flags
from nlqmm._estimation.driver import estimate, weight_unit
from nlqmm._estimation.table import estimator_for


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
