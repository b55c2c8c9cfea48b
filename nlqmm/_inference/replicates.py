"""The cluster bootstrap: which clusters each replicate takes, and what its refits give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate, Fit
from nlqmm._errors import NlqmmError
from nlqmm._estimation.refit import refit
from nlqmm._typing import Array, Indices

# With more clusters than this, two resamples are hardly ever equal.
_MOST_FOR_REPEATS = 16


class Draw(NamedTuple):
    """A good refit's β (p,), Σ (q, q), σ, and its other parameters by name."""

    beta: Array
    cov: Array
    scale: float
    extra: dict[str, float]


Outcome: TypeAlias = Draw | str
"""A good refit, or a sentence on why there is none."""


def resample_counts(seed: int, replicate: int, strata: Indices) -> Indices:
    """Return how often each cluster is taken, (M,), given each cluster's stratum (M,).

    Every stratum keeps its size. The stream depends only on ``(seed, replicate)``, so a
    replicate is the same whichever worker runs it and however many others there are.
    """
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))
    order = np.argsort(strata, kind="stable")
    sizes = np.bincount(strata)
    first = np.cumsum(sizes) - sizes
    slots = strata[order]
    taken = order[first[slots] + rng.integers(sizes[slots])]
    return np.bincount(taken, minlength=len(strata))


def distinct_resamples(
    seed: int, replicates: Sequence[int], strata: Indices
) -> dict[int, list[int]]:
    """Map the first replicate of each distinct resample to all that take the same clusters.

    Six clusters have only 462 resamples, so many of 200 are repeats, which need no refit.
    """
    if len(strata) > _MOST_FOR_REPEATS:
        return {b: [b] for b in replicates}
    equal: dict[bytes, list[int]] = {}
    for b in replicates:
        equal.setdefault(resample_counts(seed, b, strata).tobytes(), []).append(b)
    return {same[0]: same for same in equal.values()}


@dataclass(frozen=True, eq=False)
class Replicator:
    """A picklable function from a replicate's number to its outcome for each of several fits."""

    problem: Problem
    fits: tuple[Fit, ...]
    seed: int
    strata: Indices
    warm: bool

    def __call__(self, replicate: int) -> tuple[Outcome, ...]:
        """Refit every fit to one resample."""
        counts = resample_counts(self.seed, replicate, self.strata)
        return tuple(self._outcome(fit, counts) for fit in self.fits)

    def _outcome(self, fit: Fit, counts: Indices) -> Outcome:
        try:
            new = refit(self.problem, fit, counts, warm=self.warm)
        except NlqmmError as error:
            return str(error)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            return f"A numerical step failed ({error})."
        if not new.converged:
            return f"No convergence: {new.message}"
        if not (np.isfinite(new.beta).all() and np.isfinite(new.cov).all() and new.scale < np.inf):
            return "The estimates were not finite."
        return Draw(new.beta, new.cov, new.scale, new.extra)


class Draws:
    """One fit's outcomes as arrays, with a row for each of the B good refits.

    Attributes
    ----------
    replicates : (B,) array of int
    beta : (B, p) array
    cov : (B, q, q) array
    scale : (B,) array
    extra : dict of (B,) arrays
    failures : dict
        The reason for each other replicate.
    """

    def __init__(self, outcomes: Mapping[int, Outcome], fitted: Estimate) -> None:
        p, q = len(fitted.beta), len(fitted.cov)
        ordered = sorted(outcomes.items())
        good = {b: draw for b, draw in ordered if isinstance(draw, Draw)}
        self.failures = {b: reason for b, reason in ordered if isinstance(reason, str)}
        self.replicates = np.array(list(good), dtype=np.intp)
        self.beta = np.array([draw.beta for draw in good.values()]).reshape(len(good), p)
        self.cov = np.array([draw.cov for draw in good.values()]).reshape(len(good), q, q)
        self.scale = np.array([draw.scale for draw in good.values()], dtype=float)
        self.extra = {
            k: np.array([d.extra.get(k, np.nan) for d in good.values()]) for k in fitted.extra
        }
