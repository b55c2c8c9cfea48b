"""The search for the best maximum: which starts enter the contest, and when it ends.

A built-in model is fitted from its pooled fits, and searched further only if the result is in
doubt. Any other curve always gets the wider search: mirror images, a second pooled search, fits of
single clusters, and restarts. On large data all of that runs on a subsample of the clusters.
"""

import numpy as np

from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._estimation.diagnosis.identification import information
from nlqmm._estimation.numerics.subsample import subsample
from nlqmm._estimation.search.contest import Contest, Fitter, lead, noise
from nlqmm._estimation.search.images import Mirror
from nlqmm._estimation.search.preference import is_conventional
from nlqmm._estimation.search.wider import along_ridge, without_clusters
from nlqmm._estimation.starts.difficulty import is_easy, is_linear
from nlqmm._typing import Array

_SEARCH_ROWS = 1200
_UNDECIDED = 8.0  # a lead on a subsample that more data could overturn
_MOST_FITS = 6  # from one batch of starts
_MOST_ROUNDS = 3
_MOST_RESTARTS = 4
_USUAL_ROUNDS = 20  # a smooth likelihood is climbed in about five
_LOST = ("unidentified", "misfit")
_SHAKY = ("several_peaks", "rough_integral")


def search(
    problem: Problem, fit: Fitter, tau: float | None, starts: list[Array], given: Array
) -> Contest:
    """Return a contest that the best maximum leads.

    ``given`` (p,) has the user's values, and NaN elsewhere. They choose among mirror images, and
    if they are the only start they are left only when they lead nowhere.
    """
    contest, part = Contest(problem, fit, tau), subsample(problem, _SEARCH_ROWS)
    easy, follow = is_easy(problem.curve), np.array_equal(starts[0], given)
    if part is problem:
        _begin(contest, starts, given, easy or follow)
        _pursue(contest, given, easy, follow)
    else:
        _search_large(contest, Contest(part, fit, tau), starts, given)
    if contest.leader and not easy and not np.isnan(given).all():
        # The user's orientation stands, but they should hear of a better one.
        images = contest.mirror.images(contest.best.beta)
        if part is not problem and len(images) > 1:
            small = Contest(part, fit, tau)
            small.run(contest.best.beta)
            small.enter(images, 3, may_lead=False)
            images = _contenders(small)[1:]
        contest.enter(images, 3, may_lead=False)
    return contest


def _search_large(contest: Contest, small: Contest, starts: list[Array], given: Array) -> None:
    """Search a subsample, and take to all the data only what larger subsamples leave undecided."""
    problem = contest.problem
    easy, follow = is_easy(problem.curve), np.array_equal(starts[0], given)
    if follow or (easy and len(starts) == 1):
        _begin(contest, starts, given, True)
        if not _is_lost(contest):
            if _is_shaky(contest.best) and not easy:
                _restart(contest)
            return
    _begin(small, starts, given, easy or follow)
    _pursue(small, given, easy and not contest.entries, False)
    size, starts = _SEARCH_ROWS, _contenders(small) or starts
    while len(starts) > 1 and (part := subsample(problem, size := 6 * size)) is not problem:
        small = Contest(part, contest.fit, contest.tau)
        for beta in starts:
            small.run(beta, strict=True)
        starts = _contenders(small) or starts
    for beta in starts:
        if contest.leader is None:
            contest.run(beta)
        else:
            contest.enter([beta], 1)
    if contest.leader and not contest.best.converged:
        _restart(contest)


def _contenders(small: Contest) -> list[Array]:
    """Return the leader's β on a subsample, and those of the rivals that more data might favour."""
    if small.leader is None:
        return []
    rivals = [] if _has(small.best, ("unidentified",)) else small.rivals(_UNDECIDED)[:2]
    return [entry.estimate.beta for entry in (small.leader, *rivals)]


def enter_with_ties_broken(contest: Contest, starts: list[Array], given: Array) -> None:
    """Fit from more starts, in the orientation that the rule for ties or the user prefers."""
    plain = is_easy(contest.problem.curve)
    for beta in starts:
        contest.run(_oriented(contest.mirror, beta, given, plain))


def _begin(contest: Contest, starts: list[Array], given: Array, plain: bool) -> None:
    """Fit from the first starts; unless they are ``plain``, from their mirror images too."""
    if plain:
        for beta in starts:
            contest.run(_oriented(contest.mirror, beta, given, plain))
    else:
        contest.preview(contest.cluster_starts[:1])  # a pooled fit that ran off is slow to refit
        contest.enter(_with_images(contest.mirror, starts, given), 2 * _MOST_FITS)
        if contest.leader is None:
            contest.enter(_with_images(contest.mirror, contest.cluster_starts, given, 1), 2)
        if contest.leader is None:
            contest.run(starts[0])


def _oriented(mirror: Mirror, beta: Array, given: Array, plain: bool) -> Array:
    """Return β's preferred image. A ``plain`` start is kept unless it breaks a convention."""
    problem = mirror.problem
    if plain and (
        not np.isnan(given).all() or is_conventional(problem.curve, _levels(problem, beta))
    ):
        return beta
    return _with_images(mirror, [beta], given)[0]


def _pursue(contest: Contest, given: Array, easy: bool, follow: bool) -> None:
    """Search on from the first fits, for as long as that pays."""
    if is_linear(contest.problem.curve):
        if contest.leader and (not contest.best.converged or _has(contest.best, _SHAKY)):
            _restart(contest)
        return
    if easy and not _is_lost(contest) and not _is_shaky(contest.best):
        levels = _levels(contest.problem, contest.best.beta)
        if follow or is_conventional(contest.problem.curve, levels):
            return
    _restart(contest)
    if not follow or _is_lost(contest):
        for done in range(_MOST_ROUNDS):
            before = contest.leader and contest.best
            _widen(contest, given, first=not done)
            if contest.leader is None or (before and lead(contest.best, before) < 1):
                break
            _restart(contest)
    if contest.leader is None:
        return
    if not follow and _is_rugged(contest):
        _hop(contest)
    if np.isnan(given).all():
        _break_ties(contest)


def _widen(contest: Contest, given: Array, first: bool) -> None:
    mirror, leader = contest.mirror, contest.leader and contest.best
    starts = without_clusters(contest.problem, leader)
    contest.enter(
        _with_images(mirror, ([leader.beta] if leader else []) + starts, given), _MOST_FITS
    )
    if first:
        contest.enter(_with_images(mirror, contest.cluster_starts, given, 1), 2)


def _restart(contest: Contest) -> None:
    """Start again from the leader's own result, until that gains nothing."""
    for _ in range(_MOST_RESTARTS if contest.leader else 0):
        before = contest.best
        contest.run(before.beta, strict=True)
        if lead(contest.best, before) < 0.1:
            return


def _hop(contest: Contest) -> None:
    """Start from either side of the leader along its flattest direction, while that gains."""
    for _ in range(_MOST_ROUNDS):
        before = contest.best
        precision = information(contest.problem, before, contest.tau)
        for beta in along_ridge(contest.problem, before.beta, precision):
            contest.run(beta, strict=True)
        if lead(contest.best, before) < 0.5:
            return
        _restart(contest)


def _is_rugged(contest: Contest) -> bool:
    """Tell whether the likelihood has shown signs of several maxima on one hill."""
    best = contest.best
    close = [each.estimate for each in contest.entries if lead(best, each.estimate) < _UNDECIDED]
    return not _has(best, ("unidentified",)) and any(map(_is_shaky, close))


def _is_shaky(estimate: Estimate) -> bool:
    """Tell whether an integrated likelihood was hard to climb."""
    slow = estimate.nodes is not None and len(estimate.history) > _USUAL_ROUNDS
    return slow or _has(estimate, _SHAKY)


def _break_ties(contest: Contest) -> None:
    """Among mirror images that fit equally well, let the preferred one lead."""
    mirror, best = contest.mirror, contest.best
    for image in mirror.images(best.beta):
        if image is best.beta:
            return
        if mirror.same_model(best.beta, image) or not best.cov.any():
            entry = contest.run(image, may_lead=False)
        else:
            entry = contest.reached_near(image)
        if entry and lead(best, entry.estimate) <= 1e-3 + noise(best, entry.estimate):
            contest.leader = entry
            return


def _with_images(
    mirror: Mirror, starts: list[Array], given: Array, most: int | None = None
) -> list[Array]:
    """Replace each of the first ``most`` starts by its images that are nearest to given values."""
    found, known = [], ~np.isnan(given)
    for beta in starts[:most]:
        images = mirror.images(beta)
        if known.any():
            values = np.array([beta, *images])[:, known]
            sizes = np.abs(values) + np.abs(given[known]) + 1e-300
            gaps = (np.abs(values - given[known]) / sizes).sum(axis=1)
            pairs = zip([beta, *images], gaps, strict=True)
            images = [image for image, gap in pairs if gap <= gaps.min() + 1e-3]
        found += images
    return found + starts[len(starts[:most]) :]


def _levels(problem: Problem, beta: Array) -> Array:
    return np.array([problem.row_weights @ phi for phi in problem.phi(beta)]) / problem.total


def _is_lost(contest: Contest) -> bool:
    """Tell whether there is no fit, or one that shows signs of being in the wrong basin."""
    return contest.leader is None or not contest.best.converged or _has(contest.best, _LOST)


def _has(estimate: Estimate, kinds: tuple[str, ...]) -> bool:
    return any(flag.kind in kinds for flag in estimate.flags)
