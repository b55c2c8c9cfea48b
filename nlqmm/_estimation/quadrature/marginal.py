"""The marginal log-likelihood (eq. 6) and its gradient, by adaptive importance quadrature.

The parameters are θ = (β, ξ, η). The nodes are tied to a working model whose conditional mean
and root follow β and ξ, so they stay where the integrand is as the parameters move. While their
placement is frozen, the sum over them is a smooth function of θ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from nlqmm._core.error_model import ErrorModel
from nlqmm._core.layout import Layout
from nlqmm._core.problem import Problem
from nlqmm._estimation.numerics.working import Conditional, times, transposed
from nlqmm._estimation.quadrature.integrand import Integrand, Sums
from nlqmm._estimation.quadrature.nodes import products
from nlqmm._estimation.quadrature.placement import Placement
from nlqmm._typing import Array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood at θ, with each cluster's share (M,) and nodes v = nodes·basis(z)."""

    theta: Array
    value: float
    by_cluster: Array
    layout: Layout
    errors: ErrorModel
    placement: Placement
    conditional: Conditional
    nodes: Array
    sums: Sums

    @property
    def beta(self) -> Array:
        """β, (p,)."""
        return self.theta[self.layout.beta]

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
        """The gradient in θ."""
        return self.conditional.working.weights @ self.scores

    @cached_property
    def scores(self) -> Array:
        """Each cluster's exact gradient (M, len(θ)), the nodes' own movement included."""
        place, given, sums = self.placement, self.conditional, self.sums
        working, factor, root = given.working, given.factor, given.root
        eye = np.eye(len(factor))
        step = self.beta - place.beta
        # The log integrand's slope in v, times the basis. With exact integrals the terms made from
        # it would vanish; here they cancel most of the noise in the direct terms.
        slope = factor.T @ sums.effects + sums.prior
        by_root = place.local @ transposed(slope) @ root + eye
        by_mean = times(given.cov, slope[:, :, 0])
        by_precision = root @ (by_root * (np.tri(len(eye)) - eye / 2)) @ transposed(root)
        by_precision += by_mean[:, :, None] * given.mean(step)[:, None]
        by_factor = (
            sums.effects @ transposed(self.nodes)
            + (working.score_u - working.b @ step)[:, :, None] * by_mean[:, None]
            - given.loaded @ (by_precision + transposed(by_precision))
        )
        by_beta = sums.beta - times(transposed(working.b), by_mean @ factor.T)
        return self.layout.join(by_beta, self.layout.form.chain(by_factor), sums.eta)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The log-likelihood under one rule and one placement of its nodes, with its ``gradient``."""

    integrand: Integrand
    variant: int
    placement: Placement
    layout: Layout
    gradient: bool = True

    def __call__(self, theta: Array) -> Evaluation | None:
        """Evaluate at θ, or return None where that is impossible."""
        problem, place = self.integrand.problem, self.placement
        beta, factor, errors = self.layout.split(theta)
        try:
            given = place.given.working.given(factor)
        except np.linalg.LinAlgError:
            return None
        nodes = given.root @ place.local
        nodes[:, :, 0] += given.mean(beta - place.beta)
        sums = self.integrand.integrate(self.variant, beta, factor, nodes, errors, self.gradient)
        by_cluster = sums.log_integral + given.log_root + place.log_volume
        value = float(problem.weights @ by_cluster)
        if not np.isfinite(value):
            return None
        return Evaluation(theta, value, by_cluster, self.layout, errors, place, given, nodes, sums)


def expected_curvature(problem: Problem, placement: Placement, errors: ErrorModel) -> Array:
    """Return the working model's stand-in for minus the Hessian in θ."""
    given = placement.given
    spare = problem.sizes - problem.q + np.einsum("mab,mab->m", given.cov, given.cov)
    spare = max(problem.weights @ spare, 0.01 * problem.total)
    return block_diag(
        given.beta_system()[0],
        given.covariance_system(problem.form).curvature(),
        errors.information(problem, placement.fitted, spare),
    )
