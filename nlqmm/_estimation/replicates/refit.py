"""The fit of one bootstrap resample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit, Start
from nlqmm._errors import EstimationError
from nlqmm._estimation.diagnosis.identification import require_identified, runaways
from nlqmm._estimation.driver import weight_unit
from nlqmm._estimation.estimators.nlme import NLME, fit_nlme
from nlqmm._estimation.estimators.record import Shortcut
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.search.contest import best_of
from nlqmm._estimation.search.matching import nearest_match
from nlqmm._estimation.search.symmetry import in_order_of, start_in_order_of
from nlqmm._estimation.starts.candidates import candidates
from nlqmm._estimation.starts.difficulty import is_easy, is_linear
from nlqmm._estimation.starts.sample import search_rows
from nlqmm._estimation.starts.space import Hints
from nlqmm._typing import Array, Indices


def refit(
    problem: Problem, fit: Fit, counts: Indices, *, warm: bool = True, hints: Hints | None = None
) -> Estimate:
    """Fit a bootstrap resample, in which cluster i is taken ``counts[i]`` times.

    A warm refit starts from the fit of all the data, and a cold one from the resample alone, with
    the ``hints`` of any registered starter. A refit fails if one of its coefficients runs off.
    """
    settings, start, fitted = fit
    if (unit := weight_unit(problem, settings)) != 1:
        problem = replace(problem, weights=problem.weights / unit)
    sample, estimator = problem.resample(counts), estimator_for(problem, settings)

    def attempt(beta: Array) -> Estimate:
        if estimator.refit:
            return estimator.refit(sample, fit, beta, counts, warm)
        return estimator.fit(sample, settings, _restart(sample, start), beta)

    with np.errstate(all="ignore"):
        require_identified(sample, fitted.beta)
        starts = [fitted.beta] if warm else _cold_starts(sample, start.beta, fitted.beta, hints)
        new = in_order_of(sample, best_of(starts, attempt), fitted.beta)
        if not is_linear(sample.curve):
            _require_determined(sample, new, fit)
        return new


def shortcut_for(problem: Problem, fits: Sequence[Fit], linear: bool) -> Shortcut | None:
    """Return the estimator's quick way to replicates, or None if each needs a careful refit."""
    settings = fits[0].settings
    build = estimator_for(problem, settings).shortcut
    if build is None:
        return None
    problem = replace(problem, weights=problem.weights / weight_unit(problem, settings))
    try:
        with np.errstate(all="ignore"):
            return build(problem, fits, linear)
    except (EstimationError, np.linalg.LinAlgError) as error:
        if linear:
            raise EstimationError(
                "The likelihood cannot be expanded about this estimate, so there is no linear "
                "bootstrap. Call bootstrap(), which refits."
            ) from error
        return None


def _cold_starts(sample: Problem, given: Array, beta: Array, hints: Hints | None) -> list[Array]:
    """Return the resample's own starts, each as the mirror image that lies nearest to β (p,).

    β itself is added if it fits the resample clearly better: the fit of all the data had a wider
    search than a refit can afford.
    """
    starts = [start_in_order_of(sample, each, beta) for each in candidates(sample, given, hints)]
    if is_easy(sample.curve):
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


def _require_determined(sample: Problem, new: Estimate, fit: Fit) -> None:
    """Refuse a refit in which a coefficient has run off, unless the estimate's had too."""
    known = {at for flag in fit.estimate.flags if flag.kind == "unidentified" for at in flag.index}
    if lost := runaways(sample, new, fit.estimate.beta, fit.settings.tau) - known:
        pairs = zip(sample.curve.parameters, sample.fixed_slices, strict=True)
        names = [name for name, at in pairs if lost.intersection(range(at.start, at.stop))]
        raise EstimationError(f"The resample does not determine {', '.join(names)}.")


def _restart(sample: Problem, start: Start) -> Start:
    """Refit a start that was itself a mean model: the paper's algorithm inherits its noise."""
    if start.source is None or start.source.method != NLME.name or np.isnan(start.beta).any():
        return start
    mean = fit_nlme(sample, start.beta, start.source.variance == "power", start.source.control)
    return replace(
        start, beta=mean.beta, cov=None if start.cov is None else mean.cov, scale=mean.scale
    )
