"""The curves of one model's fits at some rows, with their clusters' effects."""

from collections.abc import Sequence

import numpy as np

from nlqmm._core.records import Fit
from nlqmm._data.frames import name_rows
from nlqmm._errors import DataWarning, warn
from nlqmm._inference.bootstrap.progress import waiting
from nlqmm._inference.prediction.learning import learn
from nlqmm._inference.prediction.strays import warn_of_strays
from nlqmm._inference.prediction.targets import PredictionRows, Targets
from nlqmm._typing import Array


def cluster_effects(targets: Targets, fits: Sequence[Fit]) -> list[Array]:
    """Return the known clusters' effects (M, q) in each fit, and warn of rows that they pass by."""
    new, shared = targets.fitted < 0, fits[0].estimate.shares_full_model
    learners, learnt = fits[:1] if shared else fits, []
    with waiting("Learning the clusters", len(learners) * int(new.sum()), "new cluster"):
        for fit in learners:
            learnt.append(learn(targets, fit, keep_fitted=True))
            if isinstance(targets, PredictionRows):
                warn_of_strays(targets, fit, learnt[-1], forecast=False)
    found = []
    for (_, _, estimate), own in zip(fits, learnt * len(fits) if shared else learnt, strict=True):
        effects = estimate.effects[targets.fitted]
        effects[new] = own.effects[new] * (1 if estimate.loadings is None else estimate.loadings)
        found.append(effects)
    return found


def row_effects(targets: Targets, fits: Sequence[Fit]) -> list[Array | None]:
    """Return each row's random effects (n, q) in each fit, or None if they are all zero."""
    if (targets.clusters < 0).all():
        return [None] * len(fits)
    nesting, used = targets.known.nesting, targets.clusters[:, None] >= 0
    if nesting is not None:
        used = used & (targets.own[:, None] | nesting.outer)
    return [np.where(used, each[targets.clusters], 0.0) for each in cluster_effects(targets, fits)]


def curves_at(targets: Targets, fits: Sequence[Fit]) -> Array:
    """Return the fitted curves, (n, fits)."""
    pairs = zip(fits, row_effects(targets, fits), strict=True)
    return np.column_stack([targets.rows.predict(fit.estimate.beta, u) for fit, u in pairs])


def predict(targets: PredictionRows, fits: Sequence[Fit]) -> Array:
    """Return the curves at each of the user's rows, with a column for each fit."""
    values = targets.to_user(curves_at(targets, fits))
    if (undefined := np.isnan(values).any(axis=1) & (targets.source >= 0)).any():
        warn(
            f"The curve is undefined in {name_rows(targets.index, undefined)}, and is NaN there. "
            "Check those rows' covariates.",
            DataWarning,
        )
    return values
