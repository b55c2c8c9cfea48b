"""The marginal log-likelihood (eq. 6) and its gradient, by adaptive importance quadrature.

The parameters are x = (β, ξ, log σ). The nodes are tied to a working model whose conditional mean
and root follow β and ξ, so they stay where the integrand is as the parameters move. While their
placement is frozen, the sum over them is a smooth function of x.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from nlqmm._design.problem import Problem
from nlqmm._estimation.covariance import Structure, structure
from nlqmm._estimation.integrand import Integrand, Sums
from nlqmm._estimation.nodes import products
from nlqmm._estimation.placement import Placement
from nlqmm._estimation.working import Conditional, times, transposed
from nlqmm._typing import Array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood at x, with each cluster's share (M,) and nodes v = nodes·basis(z)."""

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

    def _basis_moments(self) -> tuple[Array, Array]:
        mean = self.sums.moments[:, 0]
        return mean, self.sums.moments - mean[:, :, None] * mean[:, None]

    def moments(self) -> tuple[Array, Array]:
        """Return v's conditional means (M, q) and covariances (M, q, q)."""
        mean, cov = self._basis_moments()
        return times(self.nodes, mean), self.nodes @ cov @ transposed(self.nodes)

    def effects(self) -> tuple[Array, Array]:
        """Return u's conditional means and SDs, (M, q) each."""
        factor, (mean, cov) = self.conditional.factor, self.moments()
        return mean @ factor.T, np.sqrt(np.abs(np.einsum("mkk->mk", factor @ cov @ factor.T)))

    def ridge(self) -> tuple[Array, Array]:
        """Return the integrand's centres (M, q), and its covariances (M, q, q) once unbent."""
        q = self.nodes.shape[1]
        mean, cov = self._basis_moments()
        mean, cov = mean[:, 1 : 1 + q], cov[:, 1 : 1 + q, 1 : 1 + q]
        # With few effective nodes their own covariance is poor, so the old one is mixed in.
        share = (2 * q / (2 * q + self.sums.effective))[:, None, None]
        cov = (1 - share) * cov + share * np.eye(q)
        tangent = self.nodes[:, :, 1 : 1 + q].copy()
        centre = self.nodes[:, :, 0] + times(tangent, mean)
        for k, (a, b) in enumerate(products(q), start=1 + q):
            bend = self.nodes[:, :, k]
            centre += bend * (mean[:, a] * mean[:, b])[:, None]
            tangent[:, :, a] += bend * mean[:, b, None]
            tangent[:, :, b] += bend * mean[:, a, None]
        return centre, tangent @ cov @ transposed(tangent)

    @cached_property
    def gradient(self) -> Array:
        """The gradient in x."""
        return self.conditional.working.weights @ self.scores

    @cached_property
    def scores(self) -> Array:
        """Each cluster's exact gradient (M, len(x)), the nodes' own movement included."""
        place, given, sums = self.placement, self.conditional, self.sums
        working, factor, root = given.working, given.factor, given.root
        eye = np.eye(len(factor))
        step = self.beta - place.beta
        # The log integrand's slope in v, times the basis. With exact integrals the terms made from
        # it would vanish; here they cancel most of the noise in the direct terms.
        slope = factor.T @ sums.effects - self.nodes @ sums.moments
        by_root = place.local @ transposed(slope) @ root + eye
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
            given = place.given.working.given(factor)
        except np.linalg.LinAlgError:
            return None
        nodes = given.root @ place.local
        nodes[:, :, 0] += given.mean(beta - place.beta)
        prior = -0.5 * transposed(nodes) @ nodes
        sums = self.integrand.integrate(
            self.variant, beta, factor @ nodes, prior, self.tau, scale, self.width
        )
        by_cluster = (
            sums.log_integral
            + given.log_root
            + place.log_volume
            + problem.sizes * (np.log(self.tau * (1 - self.tau)) - x[-1])
        )
        value = float(problem.weights @ by_cluster)
        if not np.isfinite(value):
            return None
        return Evaluation(x, value, by_cluster, form, place, given, nodes, sums)


def expected_curvature(problem: Problem, given: Conditional) -> Array:
    """Return the working model's stand-in for minus the Hessian in x."""
    form = structure(problem.covariance, problem.q)
    spare = problem.sizes - problem.q + np.einsum("mab,mab->m", given.cov, given.cov)
    return block_diag(
        given.beta_system()[0],
        given.covariance_system(form).curvature(),
        max(problem.weights @ spare, 0.01 * problem.total),
    )
