"""The estimators, by name."""

from nlqmm._core.problem import Problem
from nlqmm._core.records import Settings
from nlqmm._estimation.estimators.calibrated.full_model import CALIBRATED
from nlqmm._estimation.estimators.laplace import LAPLACE
from nlqmm._estimation.estimators.nlme import NLME
from nlqmm._estimation.estimators.nlrq import NLRQ
from nlqmm._estimation.estimators.nls import NLS
from nlqmm._estimation.estimators.quadrature import QUADRATURE
from nlqmm._estimation.estimators.record import Estimator

ESTIMATORS = {each.name: each for each in (CALIBRATED, QUADRATURE, LAPLACE, NLRQ, NLME, NLS)}
METHODS = tuple(name for name, each in ESTIMATORS.items() if each.function == "fit")


def estimator_for(problem: Problem, settings: Settings) -> Estimator:
    """Return the estimator that in effect runs: with no random effects, a mixed one is pooled."""
    named = ESTIMATORS[settings.method]
    return named if problem.q or named.pooled is None else named.pooled
