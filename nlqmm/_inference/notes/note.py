"""Caveats in words, and those of standard errors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nlqmm._design.model import BuiltModel
from nlqmm._errors import BootstrapWarning, NlqmmWarning, warn
from nlqmm._inference.bootstrap.record import Bootstrap
from nlqmm._inference.bootstrap.resamples import Resamples
from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._typing import Indices

_FEW_REFITS = 50
_ENOUGH_FOR_LINEAR = 1000  # clusters
_SMALL_STRATA_BIAS = 0.05
_SMALL_STRATUM = 5  # units, with fewer of which a stratum's own variance is poorly known
_MOST_LISTED = 6
_MOST_REASONS = 3


class Note(NamedTuple):
    """A caveat, and the warning that announces it if it is grave enough for one."""

    text: str
    warning: type[NlqmmWarning] | None = None


def give_warnings(notes: Iterable[Note], tau: float | None = None) -> None:
    """Warn of the grave notes, saying which τ they are about if there are several."""
    for text, category in notes:
        if category is not None:
            warn(text if tau is None else at_level(tau, text), category)


def at_level(tau: float, text: str) -> str:
    """Say which τ a note is about."""
    return f"For tau = {tau:g}: {text}"


def for_response(key: str, note: Note) -> Note:
    """Say which of several responses a note is about."""
    return note._replace(text=f"For the response {key!r}: {note.text}")


def model_based_notes(model: BuiltModel, sampling: SamplingDistribution) -> Iterator[Note]:
    """Yield the caveats of a mean model's own standard errors."""
    if np.isnan(sampling.se[~sampling.unknown]).any():
        yield Note("The model-based standard errors could not be computed. Call bootstrap().")
    if model.group is not None and not model.random_names and not model.problem.is_serial:
        yield Note(
            "The standard errors take the rows as independent. Call bootstrap() for ones that "
            f"allow for the clusters of {model.group}."
        )


def bootstrap_notes(
    model: BuiltModel,
    boot: Bootstrap,
    requested: int,
    resamples: Resamples,
    sampling: SamplingDistribution,
) -> Iterator[Note]:
    """Yield the caveats of one fit's bootstrap."""
    good = boot.n_boot - boot.n_failed
    if boot.n_boot < requested:
        yield Note(
            f"The bootstrap was interrupted after {boot.n_boot} of {requested} replicates. Call "
            "bootstrap() again with the same arguments to finish it.",
            BootstrapWarning,
        )
    if boot.n_failed:
        effect = (
            "so there are no standard errors"
            if good < 2
            else "and are left out, which can make the standard errors too small"
        )
        yield Note(
            f"{boot.n_failed} of {boot.n_boot} bootstrap refits failed or did not converge"
            f"{',' if good < 2 else ''} {effect}. {_reasons(boot.failures.tolist())}",
            BootstrapWarning,
        )
    if 2 <= good < _FEW_REFITS:
        yield Note(
            f"The standard errors rest on only {good} refits, so chance alone moves them by about "
            f"{(2 * (good - 1)) ** -0.5:.0%} or more. Raise n_boot before reporting them."
        )
    yield from sampling_notes(sampling, model.fixed_names)
    if boot.linear:
        few = resamples.sizes.sum() < _ENOUGH_FOR_LINEAR
        caveat = " With this few clusters, its standard errors can be too small." if few else ""
        yield Note(
            "The bootstrap is linear: each replicate is one Newton step on the resampled clusters' "
            f"scores, with no refit.{caveat} Call bootstrap() for refits."
        )
    if boot.robust:
        yield Note("Standard errors are the refits' interquartile range divided by 1.349.")
    if model.group is None:
        yield Note("With no group, the bootstrap resamples rows, which it takes as independent.")
    if model.weights is not None:
        yield Note(
            "The bootstrap draws each cluster with equal probability, and it carries its weight. "
            "So in the standard errors a cluster of weight 2 is one cluster, not two."
        )
    if boot.strata:
        yield from _strata_notes(resamples)


def _strata_notes(resamples: Resamples) -> Iterator[Note]:
    """Yield the caveat of small strata."""
    sizes = resamples.sizes
    if not resamples.rescaled:
        shortfall = 1 - np.sqrt(1 - len(sizes) / sizes.sum())
        if shortfall > _SMALL_STRATA_BIAS:
            yield Note(
                f"Resampling within strata this small makes standard errors about {shortfall:.0%} "
                "too small. An earlier release saved this result: fit it again to correct that.",
                BootstrapWarning,
            )
    elif sizes.min() < _SMALL_STRATUM:
        yield Note(
            f"Some strata hold only {sizes.min()} clusters. Tests take their degrees of freedom "
            "from all the strata, so a p-value that rests on one or two small ones is somewhat "
            "too small."
        )


def sampling_notes(
    sampling: SamplingDistribution, labels: Sequence[str], *, uses_se: bool = True
) -> Iterator[Note]:
    """Yield what is wrong with the draws of some quantities, and with their standard errors."""
    if not sampling.resampled:
        return
    total, undefined, far = len(sampling.sample), sampling.undefined(), sampling.runaways()
    if undefined.any():
        yield Note(
            f"Up to {undefined.max()} of {total} refits give no finite value of "
            f"{_where(undefined, labels)}, and are left out of its interval.",
            BootstrapWarning,
        )
    if uses_se and far.any():
        text = (
            f"A few refits (up to {far.max()} of {total}) lie far from the rest, and make up most "
            f"of the bootstrap variance of {_where(far, labels)}."
        )
        if sampling.robust:
            yield Note(f"{text} The interquartile scale does not reflect them.")
        else:
            remedy = "Compare bootstrap(robust=True), or percentile intervals."
            yield Note(f"{text} {remedy}", BootstrapWarning)
    if sampling.constant.any():
        yield Note(
            f"The refits show no spread in {_where(sampling.constant, labels)}. Ties in the data "
            "or an estimate on its boundary can cause this, so it does not show certainty.",
            BootstrapWarning,
        )


def _reasons(reasons: Sequence[str]) -> str:
    common = Counter(reasons).most_common(_MOST_REASONS)
    parts = [f"{reason.rstrip('.')} ({count})" for reason, count in common]
    if others := len(reasons) - sum(count for _, count in common):
        parts.append(f"others, listed in boot.failures ({others})")
    return f"Reasons: {'; '.join(parts)}."


def _where(marked: Indices, labels: Sequence[str]) -> str:
    return joined([labels[at] for at in np.flatnonzero(marked).tolist()])


def joined(names: Sequence[str]) -> str:
    """Write the first few names as "a, b and c"."""
    if len(names) > _MOST_LISTED:
        names = [*names[: _MOST_LISTED - 1], f"{len(names) - _MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
