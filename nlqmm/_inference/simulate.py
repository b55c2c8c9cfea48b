"""Responses drawn from a full model."""

import numpy as np

from nlqmm._core.records import Draw
from nlqmm._design.model import BuiltModel
from nlqmm._errors import EstimateWarning, warn
from nlqmm._inference.targets import PredictionRows
from nlqmm._typing import Array

_MOST_TRIES = 30
_SLIGHT = 0.01  # the share of clusters that may be drawn again without a word


def simulated(
    model: BuiltModel, targets: PredictionRows, full: Draw, n: int, seed: int, redraw: bool
) -> Array:
    """Return n sets of responses (rows, n), each for clusters that are drawn afresh.

    With ``redraw``, effects at which the curve is undefined are left out, as in a forecast.
    """
    problem, rows, errors = model.problem, targets.rows, full.errors
    assert errors is not None
    units = clusters = np.arange(len(targets.clusters))
    if model.groups is not None:
        units, clusters = map(targets.from_user, model.groups.partition(targets.frame))
    outer = np.zeros(problem.q, bool) if problem.nesting is None else problem.nesting.outer
    owners, factor = np.where(outer, units[:, None], clusters[:, None]), problem.form.root(full.cov)
    rng = np.random.default_rng(seed)

    def curves() -> Array:
        z = rng.standard_normal((owners.max(initial=0) + 1, problem.q))
        v = np.take_along_axis(problem.effects_law.from_normal(z), owners, axis=0)
        return rows.predict(full.beta, v @ factor.T)

    found, redrawn = np.empty((len(owners), n)), 0
    with np.errstate(all="ignore"):
        curable = redraw & np.isfinite(rows.predict(full.beta))
        for k in range(n):
            curve = curves()
            for attempt in range(_MOST_TRIES):
                if not len(lost := np.unique(units[curable & ~np.isfinite(curve)])):
                    break
                redrawn += len(lost) * (attempt == 0)
                curve = np.where(np.isin(units, lost), curves(), curve)
            e = errors.shape.quantile(rng.random(len(curve)))
            found[:, k] = curve + errors.sd(rows, curve) * e
    if redrawn > _SLIGHT * (total := n * len(np.unique(units))):
        warn(
            f"The curve is undefined at the effects of {redrawn / total:.0%} of the simulated "
            "clusters. They were drawn again, just as forecasts leave such effects out. Writing a "
            "parameter that must be positive as exp(...) avoids this.",
            EstimateWarning,
        )
    return found
