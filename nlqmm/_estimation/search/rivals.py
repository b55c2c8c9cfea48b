"""Flags for other maxima that fit about as well and tell a different story."""

import numpy as np

from nlqmm._core.records import Estimate, Flag
from nlqmm._estimation.diagnosis.identification import information
from nlqmm._estimation.numerics.newton import inverse
from nlqmm._estimation.search.contest import Contest
from nlqmm._estimation.search.images import Mirror
from nlqmm._typing import Array

_CLOSE = 2.0  # in log-likelihood
_WORTH_TELLING = 20.0  # how far the expected orientation may trail


def rival_flags(contest: Contest) -> list[Flag]:
    """Flag the best other maximum, if it is close behind the leader or ahead of it."""
    best = contest.best
    adrift = any(flag.kind == "unidentified" for flag in best.flags)
    for _, rival in contest.rivals(_CLOSE):
        behind = best.loglik - rival.loglik
        # Where coefficients are adrift, their own flag says that other values fit as well.
        if behind < -_CLOSE or (rival.converged and not adrift):
            return [_flag("rival", contest, rival)]
    return []


def reversal_flags(contest: Contest) -> list[Flag]:
    """Flag a leader that has its top below its bottom, or a written difference negative.

    The likelihood can prefer that image for a small reason, such as a correlation that Σ leaves
    out. The user may know that it is wrong, so the maximum of the other one is reported.
    """
    mirror, best = contest.mirror, contest.best
    own = mirror.oddity(best.beta).reversals
    if any(mirror.oddity(image).reversals < own for image in mirror.images(best.beta)):
        for _, rival in contest.rivals(_WORTH_TELLING):
            if mirror.oddity(rival.beta).reversals < own:
                return [_flag("reversed", contest, rival)]
    return []


def _flag(kind: str, contest: Contest, rival: Estimate) -> Flag:
    """Record how far a rival trails, and its coefficients that differ by a standard error."""
    best = contest.best
    se = np.sqrt(inverse(information(contest.problem, best, contest.tau)).diagonal())
    gaps = np.nan_to_num(np.abs(rival.beta - best.beta) / se)
    index = np.flatnonzero(gaps >= min(1.0, gaps.max()))
    values = (best.loglik - rival.loglik, *rival.beta[index].tolist())
    return Flag(kind, tuple(index.tolist()), values=values)


def mirror_flags(mirror: Mirror, beta: Array) -> list[Flag]:
    """Flag an image that is the very same model, and has as good a claim to be the one meant.

    An image has no such claim if it only reorders terms, wraps a phase, or needs more negative
    rates or amplitudes, unless it is the one in which a written difference is positive.
    """
    own, levels = mirror.oddity(beta), mirror.levels(beta)
    for image in mirror.images(beta):
        other, moved = mirror.oddity(image), mirror.levels(image)
        reordered = np.allclose(np.sort(np.abs(moved)), np.sort(np.abs(levels)), rtol=1e-4, atol=0)
        wrapped = np.sum(~np.isclose(moved, levels, rtol=1e-4, atol=0)) < 2
        plausible = other[:3] <= own[:3] and not (reordered or wrapped)
        if (plausible or other.reversals < own.reversals) and mirror.same_model(beta, image):
            index = np.flatnonzero(~np.isclose(image, beta, rtol=1e-4, atol=0))
            return [Flag("mirror", tuple(index.tolist()), values=tuple(image[index].tolist()))]
    return []
