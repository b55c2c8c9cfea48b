"""Starting values for β: robust fits of one curve to all the rows, found with no help.

Coefficients in which the curve is linear are always solved for. The other parameters are first
searched at one level for all rows, and then with their covariates.
"""

from dataclasses import replace

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._curves.traits.transformed import inner_curve
from nlqmm._errors import EstimationError
from nlqmm._estimation.numerics.bounds import clipped
from nlqmm._estimation.starts.coefficients import release
from nlqmm._estimation.starts.common import BLIND, LAST_RESORT, Effort, common_space, search_common
from nlqmm._estimation.starts.refine import Fits
from nlqmm._estimation.starts.sample import Sample, search_rows
from nlqmm._estimation.starts.space import Hints, Space
from nlqmm._typing import Array

_MOST = 4
# How far behind the best another basin may be, in units of log-likelihood.
_COMPETITIVE = 6.0


class UndefinedRows(EstimationError):
    """The curve has no finite value on the ``rows`` (N,) that are marked, whatever β is."""

    def __init__(self, message: str, rows: Array) -> None:
        super().__init__(message)
        self.rows = rows


def candidates(problem: Problem, given: Array, hints: Hints | None = None) -> list[Array]:
    """Return one to four starting vectors (p,), best first, where the curve is finite.

    ``given`` has NaN where a value is unknown. If complete and usable it is the only candidate;
    if partial it leads one search, whose answer comes first unless a free search clearly beats it.
    """
    with np.errstate(all="ignore"):
        missing = np.isnan(given)
        if not missing.any() and _is_usable(problem, given):
            return [given.astype(float)]
        sample, unknown = search_rows(problem), np.full(problem.p, np.nan)
        partial = missing.any() and not missing.all()
        found = _search(common_space(sample, given, hints)) if partial else []
        space = common_space(sample, unknown, hints)
        found += _search(space) + _untransformed(sample)
        across = sample.across_ties()
        tied = _search(common_space(across, unknown, hints))[:1] if across else []
        if found := found or _search(space, LAST_RESORT):
            return _distinct(sample, found)[: _MOST - 1 if tied else _MOST] + tied
        wanted = ", ".join(f"{name!r}: ..." for name in problem.curve.parameters)
        if reason := _failure(sample, given):
            raise EstimationError(
                f"The equations could not be solved at any values that were tried. {reason} If "
                f"the model is right, give start={{{wanted}}}."
            )
        undefined = _undefined_rows(sample)
    raise UndefinedRows(
        f"No starting values were found at which {problem.curve.text!r} is finite on every row. "
        "Check that the curve is defined for all the data (log of zero or less, division "
        f"by zero), put very large or small covariates in other units, or give start={{{wanted}}}.",
        undefined,
    )


def _failure(sample: Sample, given: Array) -> str | None:
    """Say why equations cannot be solved, at the user's start or else at most plausible values."""
    curve = sample.problem.curve
    if np.isnan(given).any():
        proposed = curve.traits.propose(sample.x, {}, sample.smooth, 8).values
        return curve.failure([proposed[name][:, None] for name in curve.parameters], sample.x)
    return curve.failure(sample.problem.phi(given), sample.problem.x)


def _undefined_rows(sample: Sample) -> Array:
    """Mark the problem's rows (N,) at which no plausible parameters give a finite curve."""
    problem, curve = sample.problem, sample.problem.curve
    count = 20 if curve.traits.is_costly else 200
    proposed = curve.traits.propose(sample.x, {}, sample.smooth, count).values
    undefined = np.ones(len(problem.y), dtype=bool)
    for k in range(count):
        phi = [proposed[name][k] for name in curve.parameters]
        undefined[undefined] = ~np.isfinite(curve.value(phi, problem.x.at(undefined)))
    return undefined


def more_candidates(problem: Problem, effort: Effort = BLIND) -> list[Array]:
    """Return up to four starts (p,) from a search that leans less on the curve's form."""
    sample, unknown = search_rows(problem), np.full(problem.p, np.nan)
    space = common_space(sample, unknown, hints={})
    found = _search(space, effort) + _untransformed(sample)
    return _distinct(sample, found, 4 * _COMPETITIVE) if found else []


def _untransformed(sample: Sample) -> list[Array]:
    """Search inside a logarithm, where amplitudes can be solved for, whatever their signs."""
    problem = sample.problem
    if (inner := inner_curve(problem.curve)) is None:
        return []
    # These weights keep each row's residual about as large as it is on the transformed scale.
    step = 1e-4 * np.ptp(sample.y)
    weights = sample.weights / np.abs(inner.undo(sample.y + step) - inner.undo(sample.y))
    if not np.isfinite(weights.sum()):
        return []
    plain = replace(problem, curve=inner.curve, y=inner.undo(problem.y))
    rows = Sample(plain, sample.rows, weights * sample.weights.sum() / weights.sum())
    found = _search(common_space(rows, np.full(problem.p, np.nan), hints={}))
    return [beta for beta in found if _is_usable(problem, beta)]


def _search(space: Space, effort: Effort | None = None) -> list[Array]:
    """Return usable fits, best first, from a search that holds the given values until its end."""
    problem = space.problem
    if (found := search_common(space, effort)) is None:
        return []
    region, points = found
    betas = [clipped(problem, space.beta(point)) for point in points]
    if points.shape[1] == problem.p:
        return [beta for beta in betas if _is_usable(problem, beta)]
    released = [release(space, region, *pair) for pair in zip(points, betas, strict=True)]
    usable = [beta for beta in released if _is_usable(problem, beta)]
    return usable or [beta for beta in betas if _is_usable(problem, beta)]


def _distinct(sample: Sample, betas: list[Array], within: float = _COMPETITIVE) -> list[Array]:
    """Drop repeats and poor fits. The order is kept unless a later fit is clearly better."""
    if len(betas) == 1:
        return betas
    residuals = np.array([sample.residuals(beta) for beta in betas])
    scale = min(sample.scale(each) for each in residuals)
    costs = np.sqrt(1 + np.square(residuals / scale)) @ sample.weights
    behind = np.nan_to_num(costs - costs.min())
    order = np.argsort(behind > _COMPETITIVE / 2, kind="stable")
    fits = Fits(np.array(betas), residuals, behind, scale)
    fits = fits.take(order[behind[order] <= within])
    return list(fits.points[fits.basins(np.inf, _MOST)])


def _is_usable(problem: Problem, beta: Array) -> bool:
    return bool(np.isfinite(beta).all() and np.isfinite(problem.predict(beta)).all())
