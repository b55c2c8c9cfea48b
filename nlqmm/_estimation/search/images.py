"""Mirror images: other values of the coefficients that give the same curve.

Pooled data cannot tell them apart. A mixed model often can, because its random effects and
covariates then belong to other features of the curve.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlqmm._core.problem import Problem, Rows
from nlqmm._curves.covariates import Covariates
from nlqmm._estimation.numerics.bounds import clipped
from nlqmm._estimation.search.matching import nearest_match
from nlqmm._estimation.search.preference import TieBreak, tie_break
from nlqmm._estimation.search.twins import TwinFinder, Twins, slopes_at
from nlqmm._estimation.search.uniform import nearest_coefficients
from nlqmm._estimation.starts.sample import GOLDEN, Sample, distinct_rows
from nlqmm._typing import Array

_MOST_POINTS = 48  # at which two curves are compared
_MOST_IMAGES = 12
_SEARCHES_IN_VAIN = 2
_SIMILAR = 0.25  # a distance between curves, in SDs of their values
_NEARLY = 0.1  # the share of a slope that may differ between inexact twins


class _Search(NamedTuple):
    """The ``twins`` of β (p,), and whether they are only those of a ``typical`` subject."""

    beta: Array
    twins: Twins
    typical: bool


class Mirror:
    """Finds and compares the images of one problem's coefficients."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._found: dict[bytes, list[Array]] = {}
        self._searches: list[_Search] = []

    @cached_property
    def sample(self) -> Sample:
        """The rows on which models are compared."""
        return distinct_rows(self.problem).thin(max(300, 20 * self.problem.p))

    @property
    def rows(self) -> Rows:
        """The same rows, with their designs."""
        return self.sample.design

    @cached_property
    def _points(self) -> Rows:
        """A few rows with distinct covariates, in order of the main one."""
        return _few_distinct(self.rows)

    @cached_property
    def _typical_points(self) -> Rows | None:
        """The same for a typical subject, or None if the subjects' covariates are all alike."""
        problem, columns = self.problem, []
        within = [(x != x[problem.offsets][problem.cluster]).any() for x in problem.x]
        for name, x, varies in zip(problem.curve.covariates, self.sample.x, within, strict=True):
            of_subject = name in problem.curve.traits.modifiers or (any(within) and not varies)
            columns.append(np.full(len(x), np.sort(x)[len(x) // 2]) if of_subject else x)
        if self.sample.x.timeline or all(map(np.array_equal, columns, self.sample.x)):
            return None
        return _few_distinct(replace(self.rows, x=Covariates(tuple(columns))))

    def curve(self, beta: Array, u: Array | None = None) -> Array:
        """Return the curve (n,) at the rows, with several responses on one scale."""
        return self.sample.units.standardised(self.rows.predict(beta, u))

    def _linearised(self, beta: Array) -> tuple[Array, Array, Array]:
        value, fixed, random = self.rows.linearise(beta)
        size = self.sample.units.size[:, None]
        return self.sample.units.standardised(value), fixed / size, random / size

    def means(self, beta: Array) -> Array:
        """Return each parameter's mean (s,) over the rows."""
        return np.average(self.rows.phi(beta), axis=1, weights=self.sample.weights)

    def tie_break(self, beta: Array) -> TieBreak:
        """Return the key by which ties are broken."""
        return tie_break(self.problem.curve, self.means(beta), self._points.x)

    def is_conventional(self, beta: Array) -> bool:
        """Tell whether β (p,) puts each built-in model in its usual orientation."""
        return self.problem.curve.traits.is_conventional(self.means(beta), self._points.x)

    def images(self, beta: Array) -> list[Array]:
        """Return β (p,) and its images, the preferred first.

        Aliases are left out, and so are images that the bounds rule out or that reverse a built-in
        model. That may leave out β itself.
        """
        if (key := beta.tobytes()) not in self._found:
            found = (self._within_bounds(each) for each in self._all_images(beta))
            usable = [b for b in found if b is not None and np.isfinite(self.rows.predict(b)).all()]
            usable = list(filter(self.is_conventional, usable)) or usable
            self._found[key] = usable[:_MOST_IMAGES] or [beta]
        return self._found[key]

    def _within_bounds(self, beta: Array) -> Array | None:
        """Return β (p,) within the bounds, unless the move there changes the curve much."""
        if (moved := clipped(self.problem, beta)) is beta or self.similar_curves(beta, moved):
            return moved
        return None

    def similar_curves(self, first: Array, second: Array) -> bool:
        """Tell whether two β (p,) give roughly one curve, and so one kind of fit."""
        curve = self.curve(first)
        gaps = self.curve(second) - curve
        return bool(np.sqrt(np.mean(gaps**2)) < _SIMILAR * np.std(curve))

    def _all_images(self, beta: Array) -> list[Array]:
        if self.problem.curve.traits.is_costly and self.is_conventional(beta):
            return [beta]
        # Having twins is a matter of the curve's form, so a few searches in vain settle it.
        in_vain = [each.twins.alone for each in self._searches]
        if len(in_vain) >= _SEARCHES_IN_VAIN and all(in_vain):
            return [beta]
        own = self.means(beta)
        if (found := self._followed(beta, own) or self._searched(beta, own)) is None:
            return [beta]
        return [
            beta if each is own else self._lifted(beta, own, each, found.typical)
            for each in found.twins.levels
        ]

    def _followed(self, beta: Array, own: Array) -> _Search | None:
        """Find the twins from those of a similar curve, which takes a few steps and no search."""
        for earlier in self._searches:
            if self.similar_curves(earlier.beta, beta):
                finder = self._finder(own, earlier.typical)
                if twins := finder and finder.follow(earlier.twins):
                    return _Search(beta, twins, earlier.typical)
        return None

    def _searched(self, beta: Array, own: Array) -> _Search | None:
        """Search for the twins, and keep the outcome.

        A covariate inside the curve, such as body weight, makes a twin inexact but no less real. So
        if the rows show none, those of a typical subject are tried.
        """
        found = None
        for typical in (False, True):
            finder = self._finder(own, typical)
            if twins := finder and finder.search():
                found = _Search(beta, twins, typical)
                if not twins.alone:
                    break
        if found:
            self._searches.append(found)
        return found

    def _finder(self, own: Array, typical: bool) -> TwinFinder | None:
        rows = self._typical_points if typical else self._points
        return TwinFinder.at(self.problem, own, rows, hold_redundant=typical) if rows else None

    def same_effects(self, first: Array, second: Array) -> bool:
        """Tell whether the random effects can move the curve in the same ways at two β (p,)."""
        one, other = (self._linearised(beta)[2] for beta in (first, second))
        return bool(self.problem.q) and _mixing(one, other, _NEARLY) is not None

    def same_model(self, first: Array, second: Array) -> bool:
        """Tell whether two β (p,) describe one mixed model, so that no data can choose."""
        value, fixed, random = self._linearised(first)
        other, other_fixed, other_random = self._linearised(second)
        size = np.linalg.norm(value - value.mean())
        if not np.linalg.norm(other - value) <= 1e-5 * size:
            return False
        mixing = _mixing(other_random, random)
        if mixing is None or _mixing(other_fixed, fixed) is None:
            return False
        # Normal effects stay normal only if the map between them is linear.
        for step in np.diag(0.2 * size / np.maximum(np.linalg.norm(random, axis=0), 1e-300)):
            here, there = (np.tile(u, (len(value), 1)) for u in (step, mixing @ step))
            gap = self.curve(first, here) - self.curve(second, there)
            if np.linalg.norm(np.nan_to_num(gap)) > 1e-4 * size:
                return False
        return _keeps_structure(self.problem, mixing, np.linalg.norm(other_random, axis=0))

    def _lifted(self, beta: Array, own: Array, image: Array, typical: bool) -> Array:
        """Carry an image of the levels over to all the coefficients, as far as F allows."""
        at = (typical and self._typical_points) or self._points
        phi = np.array(self.rows.phi(beta))
        offsets = phi - own[:, None]
        mixing = np.zeros((len(own), len(own)))
        if np.ptp(phi, axis=1).any():
            slopes = [slopes_at(self.problem.curve, levels, at.x) for levels in (image, own)]
            mixing = _regression(*slopes)
        phi = image[:, None] + mixing @ offsets
        lifted = nearest_coefficients(self.rows, list(phi), self.sample.weights)
        if not (typical or mixing.any()):
            return lifted
        return nearest_match(self.rows, self.rows.predict(beta), lifted)


def _few_distinct(rows: Rows) -> Rows:
    if not rows.x:
        return rows
    first = np.sort(np.unique(np.array(rows.x), axis=1, return_index=True)[1])
    if len(first) > _MOST_POINTS:
        shares = np.arange(_MOST_POINTS) + np.arange(_MOST_POINTS) * GOLDEN % 1
        first = first[(shares * len(first) / _MOST_POINTS).astype(int)]
    return rows.at(first)


def _regression(columns: Array, targets: Array) -> Array:
    sizes = np.linalg.norm(columns, axis=0)
    sizes[sizes == 0] = 1.0  # a column of zeros, as a rare covariate can leave, explains nothing
    if not np.isfinite(sizes.sum() + targets.sum()):  # values so wild that their slopes overflow
        return np.full((columns.shape[1], targets.shape[1]), np.nan)
    return np.linalg.lstsq(columns / sizes, targets, rcond=1e-9)[0] / sizes[:, None]


def _mixing(columns: Array, targets: Array, within: float = 1e-4) -> Array | None:
    """Return the T for which ``columns @ T`` equals ``targets``, if there is one."""
    if not (np.isfinite(columns).all() and np.isfinite(targets).all()):
        return None
    mixing = _regression(columns, targets)
    left = np.linalg.norm(columns @ mixing - targets, axis=0)
    return mixing if (left <= within * np.linalg.norm(targets, axis=0)).all() else None


def _keeps_structure(problem: Problem, mixing: Array, sizes: Array) -> bool:
    """Tell whether TΣTᵀ has Σ's structure. ``sizes`` (q,) put the effects in common units."""
    if not problem.q:
        return True
    patterns = problem.form.basis + problem.form.basis.swapaxes(1, 2)
    allowed, mixed = (
        (each * np.outer(sizes, sizes)).reshape(len(patterns), -1).T
        for each in (patterns, mixing @ patterns @ mixing.T)
    )
    return _mixing(allowed, mixed) is not None
