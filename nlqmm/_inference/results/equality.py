"""Tests that estimates are equal across quantile levels."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from nlqmm._checks import check_names
from nlqmm._errors import SpecificationError
from nlqmm._inference.intervals.hypotheses import unknown_coefficient
from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._inference.intervals.wald import f_tests
from nlqmm._inference.results.view import FitView
from nlqmm._typing import Array


def equal_coefficients(views: Sequence[FitView], names: str | Sequence[str] | None) -> pd.DataFrame:
    """Return an F test for each named coefficient, and one for them all."""
    known = views[0].model.fixed_names
    chosen = known if names is None else tuple(dict.fromkeys(check_names("names", names)))
    for name in chosen:
        if name not in known:
            raise unknown_coefficient(name, known)
    _check_several(views)
    groups = {name: [known.index(name)] for name in chosen}
    if len(chosen) > 1:
        groups["(joint)"] = [known.index(name) for name in chosen]
    samplings = [view.sampling for view in views]
    changes = [_changes(views, samplings, positions) for positions in groups.values()]
    return f_tests(changes, list(groups), "test of equality")


def equal_across_levels(
    views: Sequence[FitView], samplings: Sequence[SamplingDistribution], labels: Sequence[str]
) -> pd.DataFrame:
    """Return an F test for each of some estimates, of which each level has a distribution."""
    _check_several(views)
    changes = [_changes(views, samplings, [at]) for at in range(len(labels))]
    return f_tests(changes, labels, "test of equality").reset_index(drop=True)


def _check_several(views: Sequence[FitView]) -> None:
    if len(views) < 2:
        raise SpecificationError("A test across levels needs at least two. Give tau a longer list.")


def _changes(
    views: Sequence[FitView], samplings: Sequence[SamplingDistribution], positions: list[int]
) -> SamplingDistribution:
    """Return how some estimates change from level to level, in the replicates good at them all."""
    replicates = [view.analysis.draws(view.position).replicates for view in views]
    shared = reduce(np.intersect1d, replicates)
    pairs = zip(samplings, replicates, strict=True)
    sample = np.hstack([each.sample[:, positions][np.isin(own, shared)] for each, own in pairs])
    whole = SamplingDistribution(
        np.concatenate([each.estimate[positions] for each in samplings]),
        min(each.each_df[positions].min() for each in samplings).item(),
        sample[np.isfinite(sample).all(axis=1)],
        True,
        samplings[0].robust,
        block_diag(*(_non_estimable(each)[:, positions] for each in samplings)),
        on_bound=np.concatenate([_on_bound(each)[positions] for each in samplings]),
    )
    # Differences of neighbouring levels, so that the order in which they were given is immaterial.
    order = np.argsort([view.tau or 0.0 for view in views])
    return whole.linear(np.kron(np.diff(np.eye(len(order))[order], axis=0), np.eye(len(positions))))


def _non_estimable(sampling: SamplingDistribution) -> Array:
    found = sampling.non_estimable
    return np.zeros((0, len(sampling.estimate))) if found is None else found


def _on_bound(sampling: SamplingDistribution) -> Array:
    found = sampling.on_bound
    return np.zeros(len(sampling.estimate), dtype=bool) if found is None else found
