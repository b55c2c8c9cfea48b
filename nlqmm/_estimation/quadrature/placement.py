"""Where each cluster's nodes lie.

The rule's z run along the integrand's principal axes, widest first. Where the curve is nonlinear
the integrand is a bent ridge, so the narrow axes are shifted by products of the wide ones. That
map is triangular, and leaves volumes unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.two_levels import build_working
from nlqmm._estimation.numerics.working import (
    Conditional,
    Working,
    row_variances,
    times,
    transposed,
)
from nlqmm._estimation.quadrature.nodes import products
from nlqmm._typing import Array, Indices

_REACH = 1.5  # conditional SDs at which the ridge's bend is measured
_SHARPEST = 0.3  # the largest shift at one SD along a wide axis, over that SD


@dataclass(frozen=True, eq=False)
class Placement:
    """Nodes v = m + R·local·basis(z), for the mean m and root R of a working model.

    Attributes
    ----------
    beta, fitted : (p,) and (N,) arrays
        The coefficients and the curve about which the working model was made.
    given : Conditional
        The working model, with the L at which the nodes were placed.
    local : (M, q, F) array
    log_volume : (M,) array
        The log Jacobian of z ↦ local·basis(z).
    """

    beta: Array
    fitted: Array
    given: Conditional
    local: Array
    log_volume: Array

    @property
    def whole(self) -> Conditional:
        """The working model of all the random effects."""
        return self.given

    @staticmethod
    def joined(parts: Sequence["Placement"]) -> "Placement":
        """Return the nodes of several sets of clusters, each of which keeps its own β and L.

        It serves only to integrate: what is not kept by cluster is the first set's.
        """
        sizes, models = [len(part.local) for part in parts], [part.given.working for part in parts]
        by_cluster = {
            name: np.concatenate([getattr(model, name) for model in models])
            for name in ("weights", "a", "b", "score_u")
        }
        factors = np.repeat([part.given.factor for part in parts], sizes, axis=0)
        return Placement(
            beta=np.repeat([part.beta for part in parts], sizes, axis=0),
            fitted=parts[0].fitted,
            given=replace(models[0], **by_cluster).given(factors),
            local=np.concatenate([part.local for part in parts]),
            log_volume=np.concatenate([part.log_volume for part in parts]),
        )

    def take(self, units: Indices, weights: Array) -> Self:
        """Return the nodes of some units, which may repeat, with new weights."""
        old = self.given.working
        parts = {name: getattr(old, name)[units] for name in ("a", "b", "score_u")}
        return replace(
            self,
            beta=self.beta if self.beta.ndim == 1 else self.beta[units],
            given=replace(old, weights=weights, **parts).given(self.given.factor),
            local=self.local[units],
            log_volume=self.log_volume[units],
        )


class Linearised(NamedTuple):
    """The curve (N,), the innovations of its slopes (N, q) in u, their weights, and the model."""

    fitted: Array
    jac_u: Array
    weight: Array
    working: Working


def working_at(
    problem: Problem, beta: Array, u: Array, errors: ErrorModel, cov: Array
) -> Linearised:
    """Return the working model about effects u (M, q) that are known to covariances (M, q, q)."""
    fitted, *slopes = problem.linearise(beta, u[problem.cluster])
    jac_beta, jac_u = (errors.innovations(problem, fitted, each) for each in slopes)
    score, weight = errors.working(problem, fitted, row_variances(problem, jac_u, cov))
    return Linearised(
        fitted, jac_u, weight, build_working(problem, jac_beta, jac_u, u, score, weight)
    )


def conditional_at(
    problem: Problem, beta: Array, u: Array, factor: Array, errors: ErrorModel
) -> Conditional:
    """Return the working model's distribution of v about effects u (M, q), with no nodes."""
    cov = np.zeros((*u.shape, problem.q))
    for _ in range(2):
        given = working_at(problem, beta, u, errors, cov).working.given(factor)
        cov = given.effects_cov
    return given


def place_nodes(
    problem: Problem,
    beta: Array,
    factor: Array,
    errors: ErrorModel,
    centre: Array,
    cov: Array,
    score_u: Array | None = None,
) -> Placement:
    """Put nodes about centres (M, q) of v, with covariances (M, q, q) before bending.

    β is (p,), or (M, p) if each cluster has its own.
    ``score_u`` (M, q) is the mean gradient in u of the data log-likelihood, if it is known.
    """
    u = centre @ factor.T
    by_row = beta if beta.ndim == 1 else beta[problem.cluster]
    fitted, jac_u, weight, working = working_at(problem, by_row, u, errors, factor @ cov @ factor.T)
    if score_u is not None:
        working = replace(working, score_u=score_u + times(working.a, u))
    given = working.given(factor)

    variances, axes = np.linalg.eigh(cov)
    sds = np.sqrt(np.maximum(variances, 1e-16 * variances[:, -1:]))[:, ::-1]
    # Orienting the axes by the data gives a mirrored problem exactly mirrored nodes.
    upward = (problem.row_weights * problem.y) @ jac_u @ factor
    axes = axes[:, :, ::-1] * np.where(upward @ axes[:, :, ::-1] < 0, -1, 1)[:, None]
    spread = axes * sds[:, None]

    def bulge(direction: Array) -> Array:
        """Return the curve's second-order change (N,) along a direction (M, q) of v."""
        step = _REACH * direction @ factor.T
        ends = [problem.predict(by_row, (u + s)[problem.cluster]) for s in (step, -step)]
        change = (ends[0] + ends[1] - 2 * fitted) / (2 * _REACH**2)
        return errors.innovations(problem, fitted, change[:, None])[:, 0]

    columns, bulges = [centre - given.mean(), *spread.transpose(2, 0, 1)], {}
    for a, b in products(problem.q):
        if a == b:
            change = bulges[a] = bulge(spread[:, :, a])
        else:
            change = bulge(spread[:, :, a] + spread[:, :, b]) - bulges[a] - bulges[b]
        # The Gauss-Newton step that undoes this change, along the narrower axes only.
        push = np.add.reduceat(jac_u.T * (weight * change), problem.offsets, axis=1).T @ factor
        shift = -np.nan_to_num(times(transposed(axes), times(given.cov, push)), posinf=0, neginf=0)
        shift[:, : b + 1] = 0
        limit = _SHARPEST * sds[:, a, None]
        columns.append(times(axes, shift.clip(-limit, limit)))
    local = np.linalg.solve(given.root, np.stack(columns, axis=2))
    return Placement(beta, fitted, given, local, np.log(sds).sum(axis=1) - given.log_root)
