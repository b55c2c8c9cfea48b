"""The marginal log-likelihood (eq. 6) and its gradient, by adaptive importance quadrature.

The parameters are x = (β, ξ, log σ). A cluster's nodes are v = m + R(centre + spread·z). The
working model's conditional mean m and root R follow β and ξ, so the nodes stay where the
integrand is as the parameters move. ``centre`` and ``spread`` correct them to the integrand's
own moments. While these and the working model are frozen, the sum is a smooth function of x.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from nlqmm._design.problem import Problem
from nlqmm._estimation.covariance import Structure, cholesky, structure
from nlqmm._estimation.integrand import Integrand, Sums
from nlqmm._estimation.loss import blurred_loss
from nlqmm._estimation.working import Conditional, Working, row_variances, times, transposed
from nlqmm._typing import Array


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the nodes lie: a working model about ``beta``, centre (M, q), spread (M, q, q)."""

    beta: Array
    working: Working
    centre: Array
    spread: Array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood at x, with each cluster's share (M,) and nodes v = nodes·(1, z)."""

    x: Array
    value: float
    by_cluster: Array
    form: Structure
    placement: Placement
    conditional: Conditional
    nodes: Array
    sums: Sums

    @property
    def beta(self) -> Array:
        """β, (p,)."""
        return self.x[: len(self.placement.beta)]

    @property
    def scale(self) -> float:
        """σ."""
        return float(np.exp(self.x[-1]))

    @cached_property
    def _second_moments(self) -> Array:
        """E[(1, z)(1, z)ᵀ], (M, 1 + q, 1 + q)."""
        m, q = self.placement.centre.shape
        powers = self.sums.powers
        moments = np.empty((m, 1 + q, 1 + q))
        moments[:, 0] = moments[:, :, 0] = powers[:, : 1 + q]
        moments[:, 1:, 1:] = powers[:, 1 + q :].reshape(m, q, q)
        return moments

    def moments(self, doubt: float = 0.0) -> tuple[Array, Array]:
        """Return v's conditional means (M, q) and covariances (M, q, q).

        The nodes' own covariance is mixed in, with the weight of ``doubt`` effective nodes.
        """
        mean = self._second_moments[:, 0]
        cov = self._second_moments[:, 1:, 1:] - mean[:, 1:, None] * mean[:, None, 1:]
        share = (doubt / (doubt + self.sums.effective))[:, None, None]
        cov = (1 - share) * cov + share * np.eye(cov.shape[1])
        spread = self.nodes[:, :, 1:]
        return times(self.nodes, mean), spread @ cov @ transposed(spread)

    @cached_property
    def gradient(self) -> Array:
        """The gradient in x."""
        return self.placement.working.weights @ self.scores

    @cached_property
    def scores(self) -> Array:
        """Each cluster's exact gradient (M, len(x)), the nodes' own movement included."""
        place, given, sums = self.placement, self.conditional, self.sums
        working, factor, root = place.working, given.factor, given.root
        eye = np.eye(len(factor))
        step = self.beta - place.beta
        # The log integrand's slope in v, times (1, z). With exact integrals the terms made from
        # it would vanish; here they cancel most of the noise in the direct terms.
        slope = factor.T @ sums.effects - self.nodes @ self._second_moments
        local = np.concatenate([place.centre[:, :, None], place.spread], axis=2)
        by_root = local @ transposed(slope) @ root + eye
        by_mean = times(given.cov, slope[:, :, 0])
        by_precision = root @ (by_root * (np.tri(len(eye)) - eye / 2)) @ transposed(root)
        by_precision += by_mean[:, :, None] * given.mean(step)[:, None]
        by_factor = (
            sums.effects @ transposed(self.nodes)
            + (working.pull - working.b @ step)[:, :, None] * by_mean[:, None]
            - given.loaded @ (by_precision + transposed(by_precision))
        )
        by_beta = sums.beta - times(transposed(working.b), by_mean @ factor.T)
        return np.column_stack([by_beta, self.form.pull_back(by_factor), sums.log_scale])


@dataclass(frozen=True, eq=False)
class Marginal:
    """The log-likelihood under one rule and one placement of its nodes.

    The check loss is averaged over a window of ``width`` times σ, which unlike the paper's κ_ω
    is centred on the kink and so shifts no quantile. A width of 0 gives the exact loss and no
    gradient.
    """

    integrand: Integrand
    variant: int
    placement: Placement
    tau: float
    width: float

    def __call__(self, x: Array) -> Evaluation | None:
        """Evaluate at x, or return None where that is impossible."""
        problem, place = self.integrand.problem, self.placement
        form = structure(problem.covariance, problem.q)
        beta, factor, scale = x[: problem.p], form.factor(x[problem.p : -1]), np.exp(x[-1])
        try:
            given = place.working.given(factor)
        except np.linalg.LinAlgError:
            return None
        origin = given.mean(beta - place.beta) + times(given.root, place.centre)
        spread = given.root @ place.spread
        nodes = np.concatenate([origin[:, :, None], spread], axis=2)
        square = transposed(nodes) @ nodes
        prior = -0.5 * np.hstack(
            [square[:, :1, 0], 2 * square[:, 0, 1:], square[:, 1:, 1:].reshape(len(nodes), -1)]
        )
        sums = self.integrand.integrate(
            self.variant, beta, factor @ nodes, prior, self.tau, scale, self.width
        )
        by_cluster = (
            sums.log_integral
            + given.log_root
            + np.log(np.abs(np.einsum("mkk->mk", place.spread))).sum(axis=1)
            + problem.sizes * (np.log(self.tau * (1 - self.tau)) - x[-1])
        )
        value = float(problem.weights @ by_cluster)
        if not np.isfinite(value):
            return None
        return Evaluation(x, value, by_cluster, form, place, given, nodes, sums)


def place_nodes(
    problem: Problem,
    tau: float,
    beta: Array,
    factor: Array,
    scale: float,
    mean: Array,
    cov: Array,
    pull: Array | None = None,
) -> tuple[Placement, Conditional]:
    """Put nodes on v's means (M, q) and covariances (M, q, q).

    ``pull`` (M, q) is the mean gradient in u of the data log-likelihood, if it is known.
    """
    u = mean @ factor.T
    fitted, x, z = problem.linearise(beta, u[problem.cluster])
    blur = np.sqrt(row_variances(problem, z, factor @ cov @ factor.T) + scale**2)
    _, score, weight = blurred_loss(tau, scale, blur)(problem.y - fitted)
    # The curvature seen at these residuals, steadied by the one that the model expects.
    weight = 0.7 * weight + 0.3 * tau * (1 - tau) / scale**2
    working = Working.build(problem, x, z, u, score, weight)
    if pull is not None:
        working = replace(working, pull=pull + times(working.a, u))
    given = working.given(factor)
    whiten = np.linalg.inv(given.root)
    centre = times(whiten, mean - given.mean())
    # Orienting each axis by the data gives a mirrored problem exactly mirrored nodes.
    signs = np.where((problem.row_weights * problem.y) @ z * factor.diagonal() < 0, -1, 1)
    spread = cholesky(whiten @ cov @ transposed(whiten)) * signs
    return Placement(beta, working, centre, spread), given


def expected_curvature(problem: Problem, given: Conditional) -> Array:
    """Return the working model's stand-in for minus the Hessian in x."""
    form = structure(problem.covariance, problem.q)
    spare = problem.sizes - problem.q + np.einsum("mab,mab->m", given.cov, given.cov)
    return block_diag(
        given.beta_system()[0],
        given.covariance_system(form).curvature(),
        max(problem.weights @ spare, 0.01 * problem.total),
    )
