"""Which of two fits is the better."""

import numpy as np

from nlqmm._core.findings import Coincident, Misfit, RoughIntegral, Undetermined
from nlqmm._core.records import Estimate
from nlqmm._estimation.diagnosis.misfit import GRAVE


def is_settled(estimate: Estimate) -> bool:
    """Tell whether a fit converged, on a likelihood that was integrated well."""
    return estimate.converged and not estimate.finding(RoughIntegral)


def lead(estimate: Estimate, other: Estimate) -> float:
    """Return by how much a fit beats another in log-likelihood. Being settled is worth a unit.

    A learnt scatter can pass off as noise a curve that misses the data or has run away. Such a fit
    loses to any sound one.
    """
    for sign, one, two in ((1, estimate, other), (-1, other, estimate)):
        if one.errors and one.converged and _misses_data(two) and not _misses_data(one):
            return sign * np.inf
    values = [e.loglik - e.penalty + (e.converged + is_settled(e)) / 2 for e in (estimate, other)]
    return values[0] - values[1]


def _misses_data(estimate: Estimate) -> bool:
    grave = any(isinstance(each, Misfit) and each.share >= GRAVE for each in estimate.findings)
    return grave or has_run_off(estimate)


def has_run_off(estimate: Estimate) -> bool:
    """Tell whether some coefficients are undetermined, and not merely two rates that have met."""
    return bool(estimate.finding(Undetermined)) and not estimate.finding(Coincident)


def noise(*estimates: Estimate) -> float:
    """Return the difference in log-likelihood that integration or rounding could explain."""
    errors = [each.integration_error for each in estimates if each.integration_error is not None]
    return min(0.05 + float(np.linalg.norm(errors)), 0.3) if errors else 2e-4
