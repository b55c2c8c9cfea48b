"""The estimators, by name."""

from nlqmm._core.problem import Problem
from nlqmm._core.records import Settings
from nlqmm._estimation.calibrated.full_model import CALIBRATED
from nlqmm._estimation.estimator import Estimator
from nlqmm._estimation.laplace import LAPLACE
from nlqmm._estimation.nlme import NLME
from nlqmm._estimation.nlrq import NLRQ
from nlqmm._estimation.nls import NLS
from nlqmm._estimation.quadrature.default import QUADRATURE

ESTIMATORS = {each.name: each for each in (CALIBRATED, QUADRATURE, LAPLACE, NLRQ, NLME, NLS)}
METHODS = tuple(name for name, each in ESTIMATORS.items() if each.function == "fit")


def estimator_for(problem: Problem, settings: Settings) -> Estimator:
    """Return the estimator that in effect runs: with no random effects, a mixed one is pooled."""
    named = ESTIMATORS[settings.method]
    return named if problem.q or named.pooled is None else named.pooled
