"""The fit of one bootstrap resample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nlqmm._core.errors.joint_errors import named_parameters
from nlqmm._core.findings import Ties, Undetermined
from nlqmm._core.problem import Problem
from nlqmm._core.records import Draw, Estimate, Fit, Start
from nlqmm._errors import EstimationError, NlqmmError
from nlqmm._estimation.diagnosis.identification import require_determined, require_identified
from nlqmm._estimation.estimators.nlme import NLME, fit_nlme
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.numerics.attempts import attempt
from nlqmm._estimation.numerics.bounds import clipped, fit_within_bounds, is_within, on_bound
from nlqmm._estimation.replicates.expansion import Expansion, ExpansionPoint
from nlqmm._estimation.replicates.two_steps import TwoSteps
from nlqmm._estimation.search.matching import nearest_match
from nlqmm._estimation.search.ranking import lead
from nlqmm._estimation.search.record import require_finite
from nlqmm._estimation.search.symmetry import in_order_of, start_in_order_of
from nlqmm._estimation.starts.candidates import candidates
from nlqmm._estimation.starts.sample import search_rows
from nlqmm._estimation.starts.space import Hints
from nlqmm._typing import Array

Found = list[Draw] | NlqmmError | None
"""A resample's draw at each level; or why it has none; or None if it must be fitted afresh."""

# With so few units a resample's likelihood often has several maxima. Steps would cling to the one
# next to the estimate and shrink the standard errors, so each resample is fitted afresh.
_FEW_UNITS = 10


class Steps(NamedTuple):
    """A function from the counts of a batch of resamples to what steps find for each."""

    draws: Callable[[Sequence[Array]], Sequence[Found]]
    batch_size: int


def refit(
    problem: Problem, fit: Fit, counts: Array, *, warm: bool = True, hints: Hints | None = None
) -> Estimate:
    """Fit a bootstrap resample, in which cluster i is taken ``counts[i]`` times.

    A warm refit starts from the fit of all the data, and a cold one from the resample alone, with
    the ``hints`` of any registered starter. A refit fails if one of its coefficients runs off.
    """
    settings, start, fitted = fit
    sample, estimator = problem.resample(counts), estimator_for(problem, settings)

    def unbounded(part: Problem, beta: Array) -> Estimate:
        if estimator.refit:
            return estimator.refit(part, fit, beta, warm)
        return estimator.fit(part, settings, _restart(sample, start), beta)

    def fit_from(beta: Array) -> Estimate:
        return require_finite(fit_within_bounds(sample, beta, unbounded))

    require_identified(sample, fitted.beta)
    starts = [fitted.beta] if warm else _cold_starts(sample, start.beta, fitted.beta, hints)
    found = [attempt(fit_from, each) for each in starts]
    if not (good := [each for each in found if isinstance(each, Estimate)]):
        raise EstimationError(str(found[0]))
    new = in_order_of(sample, max(good, key=lambda each: lead(each, good[0])), fitted.beta)
    require_determined(sample, new, fitted, settings.tau)
    return new


def steps_for(problem: Problem, fits: Sequence[Fit], linear: bool) -> Steps | None:
    """Return the function that takes Newton steps from the estimate, if the fit allows them."""
    errors_of = estimator_for(problem, fits[0].settings).errors_of
    # Several fits come together only as the levels of one full model.
    if errors_of is None or not (linear or _suits_steps(problem, fits[0].estimate.full_model)):
        return None
    estimates = [fits[0].estimate.full_model, *(fit.estimate for fit in fits)]
    if not linear and any(on_bound(problem, each.beta).any() for each in estimates):
        return None
    if fits[0].estimate.shares_full_model:
        both = TwoSteps(problem, fits, linear)
        steps = Steps(both, both.batch_size)
    else:
        point = ExpansionPoint.of(problem, fits[0], errors_of(fits[0]), linear)
        expansion = Expansion(point, linear)
        steps = Steps(partial(_replicates, problem, expansion, linear), expansion.batch_size)
    if problem.beta_bounds is None:
        return steps
    return steps._replace(draws=partial(_bounded, problem, steps, linear))


def _bounded(problem: Problem, steps: Steps, linear: bool, batch: Sequence[Array]) -> list[Found]:
    """Steps know nothing of bounds. A single one is cut short there, and a refit is made afresh."""

    def cut(draw: Draw) -> Draw:
        return draw._replace(beta=clipped(problem, draw.beta), full=draw.full and cut(draw.full))

    def bounded(draws: list[Draw]) -> Found:
        if linear:
            return list(map(cut, draws))
        inside = (is_within(problem, each.beta) for d in draws for each in (d, d.full or d))
        return draws if all(inside) else None

    return [bounded(each) if isinstance(each, list) else each for each in steps.draws(batch)]


def _suits_steps(problem: Problem, estimate: Estimate) -> bool:
    usual = estimate.converged and not estimate.finding(Ties, Undetermined)
    return usual and bool(problem.q) and problem.counted_units.sum() > _FEW_UNITS


def _replicates(
    problem: Problem, expansion: Expansion, linear: bool, batch: Sequence[Array]
) -> list[Found]:
    def draws(theta: Array) -> list[Draw]:
        beta, factor, errors = expansion.layout.split(theta)
        return [Draw(beta, factor @ factor.T, errors.scale, named_parameters(problem, errors))]

    if linear:
        return [draws(expansion.one_step(counts)) for counts in batch]
    refits = expansion.refits(batch)
    return [each if isinstance(each, NlqmmError) else draws(each.theta) for each in refits]


def _cold_starts(sample: Problem, given: Array, beta: Array, hints: Hints | None) -> list[Array]:
    """Return the resample's own starts, each as the mirror image that lies nearest to β (p,).

    β itself is added if it fits the resample clearly better: the fit of all the data had a wider
    search than a refit can afford.
    """
    starts = [start_in_order_of(sample, each, beta) for each in candidates(sample, given, hints)]
    if sample.curve.traits.is_easy:
        return starts
    some = search_rows(sample)
    rows = sample.at(some.rows)

    def scatter(beta: Array) -> float:
        residuals = some.y - rows.predict(beta)
        return some.scale(residuals - np.median(residuals))

    for at, each in enumerate(starts):
        curve = rows.predict(each)
        image = nearest_match(rows, curve, beta)
        if np.std(rows.predict(image) - curve) < 0.25 * scatter(each):
            starts[at] = image
    return starts if min(map(scatter, starts)) < 1.1 * scatter(beta) else [*starts, beta]


def _restart(sample: Problem, start: Start) -> Start:
    """Refit a start that was itself a mean model: the paper's algorithm inherits its noise."""
    if start.source is None or start.source.method != NLME.name or np.isnan(start.beta).any():
        return start
    mean = fit_nlme(sample, start.beta, start.source.variance == "power", start.source.control)
    return replace(
        start, beta=mean.beta, cov=None if start.cov is None else mean.cov, scale=mean.scale
    )
