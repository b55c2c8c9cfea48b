"""The levels of an estimator that first fits one full model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit
from nlqmm._estimation.diagnosis import flags
from nlqmm._estimation.driver import weight_unit
from nlqmm._estimation.table import estimator_for


def estimate_levels(
    problem: Problem, full: Fit, taus: Sequence[float], diagnose: bool = True
) -> list[Estimate]:
    """Return an estimate at each level, with the full model's flags and its own."""
    at_levels = estimator_for(problem, full.settings).at_levels
    assert at_levels is not None
    if (unit := weight_unit(problem, full.settings)) != 1:
        problem = replace(problem, weights=problem.weights / unit)
    with np.errstate(all="ignore"):
        found = at_levels(problem, full, taus)
        for at, (tau, each) in enumerate(zip(taus, found, strict=True) if diagnose else ()):
            known = {flag.kind for flag in each.flags}
            own = (flag for flag in flags(problem, each, tau) if flag.kind not in known)
            found[at] = replace(each, flags=(*each.flags, *own))
    return found
