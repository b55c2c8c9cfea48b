"""Other maxima that fit about as well as the leader, and tell a different story."""

import numpy as np

from nlqmm._core.findings import Finding, Flipped, MirrorImage, Reversed, Rival, Undetermined
from nlqmm._core.records import Estimate
from nlqmm._estimation.diagnosis.identification import information
from nlqmm._estimation.numerics.newton import inverse
from nlqmm._estimation.search.images import Mirror
from nlqmm._estimation.search.ranking import lead
from nlqmm._estimation.search.record import Search
from nlqmm._typing import Array

_CLOSE = 2.0  # in log-likelihood
_CLEAR = 8.0
_WORTH_TELLING = 20.0  # how far the expected orientation may trail
# Two points of one hill that are 2 units of log-likelihood apart lie within 2 standard errors.
_APART = 4.0


def other_maxima(search: Search) -> list[Finding]:
    """Return the closest rival, and any image of the leader that the user may have meant."""
    beta, found = search.best.beta, _closest_rival(search)
    if not np.isnan(search.start.beta).all():
        return found
    if not search.mirror.is_conventional(beta):
        return found + _flip(search)
    if search.problem.curve.traits.is_easy:
        return found
    return [*(found or _reversal(search)), *_mirror_image(search.mirror, beta)]


def _closest_rival(search: Search) -> list[Finding]:
    best = search.best
    for rival in rivals(search, _CLOSE):
        # Where coefficients are undetermined, that finding says that other values fit as well.
        ahead = rival.loglik > best.loglik + _CLOSE
        if ahead or (rival.converged and not best.finding(Undetermined)):
            return [_finding(Rival, search, rival)]
    return []


def rivals(search: Search, behind: float) -> list[Estimate]:
    """Return the other maxima that trail the leader by at most so much, the best first."""
    kept = [best := search.best]
    for other in sorted((entry.estimate for entry in search.entries), key=lambda e: -e.loglik):
        close = other is not best and other.loglik >= best.loglik - behind
        if close and lead(best, other) < np.inf and all(_differ(search, other, e) for e in kept):
            kept.append(other)
    return kept[1:]


def _differ(search: Search, estimate: Estimate, other: Estimate) -> bool:
    """Tell whether a fit lies on another hill, and is no mere relabelling of the other fit."""
    precision, mirror = information(search.problem, other, search.settings.tau), search.mirror

    def far(beta: Array) -> bool:
        return bool((beta - other.beta) @ precision @ (beta - other.beta) > _APART**2)

    return far(estimate.beta) and all(
        far(b) or not mirror.same_model(estimate.beta, b) for b in mirror.images(estimate.beta)
    )


def _flip(search: Search) -> list[Finding]:
    """Return the usual orientation of a reversed built-in model: a maximum, or else an image."""
    mirror, beta = search.mirror, search.best.beta
    for rival in rivals(search, _WORTH_TELLING):
        if mirror.is_conventional(rival.beta):
            return [_finding(Reversed, search, rival)]
    image = mirror.images(beta)[0]
    return [_image(Flipped, beta, image)] if mirror.is_conventional(image) else []


def _reversal(search: Search) -> list[Finding]:
    """Find whether the leader is the twin that a hand-written curve's author hardly meant.

    Its top lies below its bottom, or a written difference or a rate is negative. The likelihood
    can prefer that image for a small reason, such as a correlation that Σ leaves out. The user may
    know that it is wrong, so the other one is reported: as a maximum, or else as an image.
    """
    mirror, beta = search.mirror, search.best.beta
    own = mirror.tie_break(beta)
    for image in mirror.images(beta):
        if image is beta or mirror.same_model(beta, image):
            continue
        # If only the law of the effects tells the two apart, no lead shows which is the true one.
        alike = mirror.same_effects(beta, image) and not _covariates_refute(search, image)

        def is_more_usual(other: Array, alike: bool = alike) -> bool:
            key = mirror.tie_break(other)
            if key.reversals != own.reversals:
                return key.reversals < own.reversals
            return alike and key.signs[:2] < own.signs[:2]

        if is_more_usual(image):
            for rival in rivals(search, np.inf if alike else _WORTH_TELLING):
                if is_more_usual(rival.beta) and mirror.similar_curves(beta, rival.beta):
                    return [_finding(Reversed, search, rival)]
            if alike:
                return [_image(Flipped, beta, image)]
    return []


def _covariates_refute(search: Search, image: Array) -> bool:
    """Tell whether an image (p,) clearly cannot follow what the leader's covariates do."""
    mirror = search.mirror
    gaps = (mirror.curve(image) - mirror.curve(search.best.beta)) / search.residual_sd()
    loss = 0.5 * search.problem.total * np.average(gaps**2, weights=mirror.sample.weights)
    return bool(loss > _CLEAR)


def _finding(kind: type[Rival], search: Search, rival: Estimate) -> Rival:
    """Record how far a rival trails, and its coefficients that differ by a standard error."""
    best = search.best
    se = np.sqrt(inverse(information(search.problem, best, search.settings.tau)).diagonal())
    gaps = np.nan_to_num(np.abs(rival.beta - best.beta) / se)
    at = np.flatnonzero(gaps >= min(1.0, gaps.max()))
    return kind(tuple(at.tolist()), best.loglik - rival.loglik, tuple(rival.beta[at].tolist()))


def _mirror_image(mirror: Mirror, beta: Array) -> list[MirrorImage]:
    """Find an image that is the very same model, and has as good a claim to be the one meant.

    An image has no such claim if it only reorders terms, wraps a phase, or needs more negative
    rates or amplitudes, unless it is the one in which a written difference is positive.
    """
    own, means = mirror.tie_break(beta), mirror.means(beta)
    for image in mirror.images(beta):
        other, moved = mirror.tie_break(image), mirror.means(image)
        reordered = np.allclose(np.sort(np.abs(moved)), np.sort(np.abs(means)), rtol=1e-4, atol=0)
        wrapped = np.sum(~np.isclose(moved, means, rtol=1e-4, atol=0)) < 2
        plausible = other.signs <= own.signs and not (reordered or wrapped)
        if (plausible or other.reversals < own.reversals) and mirror.same_model(beta, image):
            return [_image(MirrorImage, beta, image)]
    return []


def _image(kind: type[MirrorImage], beta: Array, image: Array) -> MirrorImage:
    at = np.flatnonzero(~np.isclose(image, beta, rtol=1e-4, atol=0))
    return kind(tuple(at.tolist()), tuple(image[at].tolist()))
