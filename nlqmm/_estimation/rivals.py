"""Flags for other maxima that fit about as well and tell a different story."""

import numpy as np

from nlqmm._core.records import Flag
from nlqmm._estimation.contest import Contest
from nlqmm._estimation.diagnosis import information
from nlqmm._estimation.numerics.newton import inverse
from nlqmm._estimation.starts.images import Mirror
from nlqmm._typing import Array

_CLOSE = 2.0  # in log-likelihood


def rival_flags(contest: Contest) -> list[Flag]:
    """Flag the best other maximum, if it is close behind the leader or ahead of it."""
    best = contest.best
    adrift = any(flag.kind == "unidentified" for flag in best.flags)
    for _, rival in contest.rivals(_CLOSE):
        behind = best.loglik - rival.loglik
        # Where coefficients are adrift, their own flag says that other values fit as well.
        if behind < -_CLOSE or (rival.converged and not adrift):
            se = np.sqrt(inverse(information(contest.problem, best, contest.tau)).diagonal())
            gaps = np.nan_to_num(np.abs(rival.beta - best.beta) / se)
            index = np.flatnonzero(gaps >= min(1.0, gaps.max()))
            return [
                Flag("rival", tuple(index.tolist()), values=(behind, *rival.beta[index].tolist()))
            ]
    return []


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
        ordered = other.negative_differences < own.negative_differences and other[0] <= own[0]
        if (plausible or ordered) and mirror.same_model(beta, image):
            index = np.flatnonzero(~np.isclose(image, beta, rtol=1e-4, atol=0))
            return [Flag("mirror", tuple(index.tolist()), values=tuple(image[index].tolist()))]
    return []
