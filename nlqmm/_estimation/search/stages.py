"""The stages of the search for the best maximum, in order: when each runs, and from where.

A built-in model is fitted from its pooled fits, and searched further only if the result is in
doubt. Any other curve always gets the wider search, unless the user gave every starting value. On
large data that search runs on a subsample. The user's values choose among mirror images.
"""

from dataclasses import replace

import numpy as np

from nlqmm._core.findings import Misfit, RoughIntegral, SeveralPeaks, Undetermined
from nlqmm._core.records import Estimate
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._estimation.numerics.bounds import holding, is_within, on_bound, with_held
from nlqmm._estimation.numerics.subsample import thinned
from nlqmm._estimation.search import wider
from nlqmm._estimation.search.ranking import has_run_off, lead
from nlqmm._estimation.search.record import Search, Stage
from nlqmm._estimation.search.rivals import rivals
from nlqmm._estimation.starts.common import BLIND, STUBBORN
from nlqmm._typing import Array

_SEARCH_ROWS = 1200
_UNDECIDED = 8.0  # a lead on a subsample that more data could overturn


def _search_rows(search: Search) -> int:
    return max(_SEARCH_ROWS, 30 * search.problem.p)


def _is_large(search: Search) -> bool:
    return not search.on_subsample and len(search.problem.y) > 2 * _search_rows(search)


def _is_given(search: Search) -> bool:
    """Tell whether the user gave every starting value, and the curve is finite there."""
    return np.array_equal(search.first[0], search.start.beta)


def _is_free(search: Search) -> bool:
    """Tell whether the user gave no starting value at all."""
    return bool(np.isnan(search.start.beta).all())


def _start_is_trusted(search: Search) -> bool:
    easy = search.problem.curve.traits.is_easy and not (search.first[1:] and _is_large(search))
    return easy or _is_given(search)


def _in_wrong_basin(search: Search) -> bool:
    best = search.leader and search.best
    return not best or not best.converged or has_run_off(best) or bool(best.finding(Misfit))


def _has_local_maxima(estimate: Estimate) -> bool:
    return bool(estimate.finding(SeveralPeaks, RoughIntegral))


def _may_have_other_basins(search: Search) -> bool:
    traits = search.problem.curve.traits
    if search.leader and (_is_large(search) or traits.is_linear):
        return False
    if _in_wrong_basin(search):
        return True
    if _is_given(search):
        return False
    if not search.mirror.is_conventional(search.best.beta):
        return True
    return not traits.is_costly and (not traits.is_easy or _has_local_maxima(search.best))


def _may_have_stopped_short(search: Search) -> bool:
    if search.leader is None:
        return False
    start, best = search.leader
    if not best.converged or _has_local_maxima(best):
        return True
    traits = search.problem.curve.traits
    if traits.is_easy or traits.is_costly or _is_large(search) or _has_random_kinks(search):
        return False
    # The variances and the clusters' modes were first learnt about the start's curve.
    return not (search.has_plain_summit and search.mirror.similar_curves(best.beta, start))


def _has_random_kinks(search: Search) -> bool:
    return bool(search.leader and wider.random_kinks(search.problem)) and not _is_large(search)


def _across_kinks(search: Search) -> list[Array]:
    return wider.across_kinks(search.mirror, search.best.beta, search.residual_sd())


def _can_be_polished(search: Search) -> bool:
    polish = estimator_for(search.problem, search.settings).polish
    return bool(polish and search.leader and search.best.converged)


def _has_images(search: Search) -> bool:
    easy = search.problem.curve.traits.is_easy
    return bool(search.leader) and not (easy and search.mirror.is_conventional(search.best.beta))


def _images(search: Search, starts: list[Array]) -> list[Array]:
    """Replace each start by its mirror images, or by those that lie nearest to given values."""
    given = search.start.beta
    found, known = [], ~np.isnan(given)
    for beta in starts:
        images = search.mirror.images(beta)
        if known.any():
            values = np.array([beta, *images])[:, known]
            sizes = np.abs(values) + np.abs(given[known]) + 1e-300
            gaps = (np.abs(values - given[known]) / sizes).sum(axis=1)
            pairs = zip([beta, *images], gaps, strict=True)
            images = [image for image, gap in pairs if gap <= gaps.min() + 1e-3]
        found += images
    return found


def _oriented(search: Search, starts: list[Array]) -> list[Array]:
    """Replace each start by its preferred image, unless it is known to be that."""
    easy = search.problem.curve.traits.is_easy
    if _is_given(search) or (easy and not _is_free(search)):
        return starts
    return [
        beta if easy and search.mirror.is_conventional(beta) else _images(search, [beta])[0]
        for beta in starts
    ]


def _on_a_subsample(search: Search, stages: tuple[Stage, ...], first: list[Array]) -> list[Array]:
    """Return the best β on a subsample, and those of the rivals that more data might favour."""
    part = thinned(search.problem, _search_rows(search), first[0])
    small = Search(part, search.settings, search.start, first, search.tries, on_subsample=True)
    small.run(stages)
    if small.leader is None:
        return first
    others = [] if small.best.finding(Undetermined) else rivals(small, _UNDECIDED)[:2]
    return [each.beta for each in (small.best, *others)]


def _single_clusters(search: Search) -> list[Array]:
    starts = wider.from_single_clusters(search.mirror)
    keep_order = search.leader and search.mirror.is_conventional(search.best.beta)
    usual = [beta for beta in starts[1:] if not keep_order or search.mirror.is_conventional(beta)]
    return _images(search, starts[:1]) + usual


def _without_clusters(search: Search) -> list[Array]:
    best = search.leader and search.best
    stubborn = _in_wrong_basin(search) and not search.problem.curve.traits.is_costly
    starts = wider.without_clusters(search.problem, best, STUBBORN if stubborn else BLIND)
    return _images(search, [best.beta, *starts] if best else starts)


def _preferred_image(search: Search) -> list[Array]:
    """Return the first image that is preferred to the leader, and may fit just as well."""
    best = search.best
    close = [e.estimate.beta for e in search.entries if lead(best, e.estimate) < 0.5]
    for image in search.mirror.images(best.beta):
        if image is best.beta:
            break
        reached = [beta for beta in close if search.repeats(image, beta, relabelled=False)]
        if reached or search.mirror.same_model(best.beta, image):
            return reached[:1] or [image]
    return []


def _other_orientations(search: Search) -> list[Array]:
    images = search.mirror.images(search.best.beta)
    if _is_large(search) and images[1:]:
        stages = (Stage("leader", lambda _: True, lambda s: s.first), STAGES[-1])
        return _on_a_subsample(search, stages, [search.best.beta])[1:]
    return images


def _leader(search: Search) -> list[Array]:
    return [search.best.beta]


def _polished(search: Search, beta: Array) -> Estimate | None:
    polish = estimator_for(search.problem, search.settings).polish
    assert polish is not None
    problem, held = search.problem, on_bound(search.problem, beta)
    free = replace(search.best, beta=beta[~held])
    if (found := polish(holding(problem, beta, held), search.settings, free)) is None:
        return None
    found = with_held(found, beta, held)
    return found if is_within(problem, found.beta) else None


STAGES: tuple[Stage, ...] = (
    Stage("first starts", _start_is_trusted, lambda s: _oriented(s, s.first)),
    Stage(
        "subsample",
        lambda s: _is_large(s) and _in_wrong_basin(s),
        lambda s: _on_a_subsample(s, STAGES[:-1], s.first),
        most=3,
    ),
    Stage(
        "pooled fits and their images",
        lambda s: not (s.entries or _start_is_trusted(s)),
        lambda s: _images(s, s.first),
        most=12,
    ),
    Stage("without the clusters' effects", _may_have_other_basins, _without_clusters, 6, rounds=3),
    Stage("single clusters", _may_have_other_basins, _single_clusters, most=2),
    # A late leader may have the right curve, but its random effects on the wrong terms.
    Stage(
        "images of the leader",
        lambda s: bool(s.leader) and _may_have_other_basins(s),
        lambda s: _images(s, _leader(s)),
        most=3,
    ),
    Stage("across kinks", _has_random_kinks, _across_kinks, rounds=2),
    Stage("restart", _may_have_stopped_short, _leader, rounds=4),
    Stage("preferred image", lambda s: _is_free(s) and _has_images(s), _preferred_image, margin=-5),
    Stage("polish", _can_be_polished, _leader, rounds=5, margin=0.0, fit=_polished),
    # The user's orientation stands, but they should hear of a better one.
    Stage(
        "other orientations",
        lambda s: bool(s.leader) and not (_is_free(s) or s.problem.curve.traits.is_easy),
        _other_orientations,
        most=3,
        margin=np.inf,
    ),
)
