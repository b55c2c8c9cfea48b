"""The one entry to the estimators: starting values, the fit, and its diagnosis."""

from dataclasses import replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._errors import SpecificationError
from nlqmm._estimation.laplace import fit_laplace
from nlqmm._estimation.nlme import fit_nlme
from nlqmm._estimation.nlrq import fit_nlrq
from nlqmm._estimation.nls import fit_nls
from nlqmm._estimation.quadrature import fit_quadrature
from nlqmm._estimation.records import Estimate, Settings, Start
from nlqmm._estimation.starts import candidates
from nlqmm._typing import Array, Indices


class Unidentified(SpecificationError):
    """The data cannot tell the fixed effects at ``index`` apart."""

    def __init__(self, index: tuple[int, ...]) -> None:
        super().__init__(index)
        self.index = index

    def __str__(self) -> str:
        return "The data cannot tell some of the coefficients apart."


def estimate(problem: Problem, settings: Settings, start: Start) -> Estimate:
    """Fit a problem."""
    with np.errstate(all="ignore"):
        return _run(problem, settings, start, candidates(problem, start.beta)[0])


def refit(
    problem: Problem,
    settings: Settings,
    start: Start,
    fitted: Estimate,
    counts: Indices,
    *,
    warm: bool = True,
) -> Estimate:
    """Fit a bootstrap resample, in which cluster i is taken ``counts[i]`` times."""
    with np.errstate(all="ignore"):
        return _run(problem.resample(counts), settings, start, fitted.beta)


def _run(problem: Problem, settings: Settings, start: Start, beta: Array) -> Estimate:
    method, tau, control = settings.method, settings.tau, settings.control
    if tau is None:
        if problem.q or settings.variance == "power":
            return fit_nlme(problem, beta, settings.variance == "power", control)
        return fit_nls(problem, beta, control)
    if not problem.q:
        return fit_nlrq(problem, beta, tau, control)
    if method == "laplace":
        return fit_laplace(problem, beta, start, tau, control)
    return fit_quadrature(problem, beta, tau, control)
