"""The linear mixed model that approximates the nonlinear one about its clusters' curves.

It is y ≈ f + X(β − β̂) + Z(u − û) + e. Its parameters θ are the ξ of Σ/σ², and then the errors' η.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nlqmm._estimation.estimators.nlme_algorithm.errors import NormalErrors, Whitening
from nlqmm._estimation.numerics.newton import newton_step
from nlqmm._estimation.numerics.two_levels import build_working
from nlqmm._estimation.numerics.working import Conditional, CovarianceSystem, Working
from nlqmm._typing import Array

_STEP = 1e-7  # of the finite differences in η
_RIDGE = 1e-3  # the curvature of an η that the data say nothing about


@dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood at θ, maximised over σ and perhaps β.

    Attributes
    ----------
    theta, gradient : (t,) arrays
    value : float
    curvature : (t, t) array
        A positive definite stand-in for minus the Hessian.
    variance : float
        That of the whitened errors.
    conditional : Conditional
        The distribution of the effects given the data.
    system : CovarianceSystem
        The derivatives in Σ.
    """

    theta: Array
    value: float
    gradient: Array
    curvature: Array
    variance: float
    conditional: Conditional
    system: CovarianceSystem


class _Whitened(NamedTuple):
    """A model's residuals (N,) and its slopes in u and in a free β, as whitened at some η."""

    eta: Array
    whiten: Whitening
    residuals: Array
    jac_u: Array
    jac_beta: Array
    working: Working


class LinearisedModel:
    """The linear mixed model about β (p,) and effects u (M, q).

    With ``fix_beta`` its likelihood is not maximised over β. That is the same once β has settled,
    and safer: where two slopes coincide, as two rates' do when they are equal, the linear model
    would gain from an endless step that the curve does not follow.
    """

    def __init__(self, errors: NormalErrors, beta: Array, u: Array, *, fix_beta: bool) -> None:
        problem = errors.problem
        self.problem, self.errors, self.u = problem, errors, u
        self.fitted, self._jac_beta, self._jac_u = problem.linearise(beta, u[problem.cluster])
        self._residuals = problem.y - self.fitted
        self._free = self._jac_beta[:, :0] if fix_beta else self._jac_beta
        errors.require_scatter(self.fitted, self._jac_u)
        self._last: _Whitened | None = None

    def profile(self, theta: Array) -> Profile | None:
        """Return the profile log-likelihood at θ, or None where it cannot be computed."""
        problem, form = self.problem, self.problem.form
        factor, eta = form.factor(theta[: form.size]), theta[form.size :]
        if self._last is None or not np.array_equal(self._last.eta, eta):
            self._last = self._whitened(eta, self._free)
        white = self._last
        given = white.working.given(factor)
        step = newton_step(*given.beta_system()) if self._free.size else np.zeros(0)
        v = given.mean(step)

        moved = (v @ factor.T - self.u)[problem.cluster]
        left = white.residuals - white.jac_beta @ step - np.einsum("nk,nk->n", white.jac_u, moved)
        squares = problem.row_weights @ left**2
        squares += problem.weights @ problem.squared_length(v)
        variance = max(squares / problem.total, problem.resolution**2)
        value = problem.weights @ given.log_root
        value -= 0.5 * problem.total * (np.log(2 * np.pi * variance) + 1)
        if not np.isfinite(value):
            return None

        system = given.covariance_system(form, step, variance)
        gradient, curvature = system.gradient, system.curvature()
        if len(eta):
            plain = self._residuals - self._free @ step - np.einsum("nk,nk->n", self._jac_u, moved)
            slope, information = self._in_eta(white, plain, left, given, variance)
            gradient, curvature = np.append(gradient, slope), block_diag(curvature, information)
        if not np.isfinite(gradient).all():
            return None
        return Profile(theta, float(value), gradient, curvature, variance, given, system)

    def beta_information(self, point: Profile) -> Array:
        """Return β's information (p, p) at a point, times the whitened errors' variance."""
        white = self._whitened(point.theta[self.problem.form.size :], self._jac_beta)
        return white.working.given(point.conditional.factor).beta_system()[0]

    def _whitened(self, eta: Array, jac_beta: Array) -> _Whitened:
        whiten, problem = self.errors.whitening(eta, self.fitted), self.problem
        white = whiten(np.vstack([self._residuals, self._jac_u.T, jac_beta.T]).T)
        r, jac_u, jac_beta = white[:, 0], white[:, 1 : 1 + problem.q], white[:, 1 + problem.q :]
        working = build_working(problem, jac_beta, jac_u, self.u, r, np.ones(len(r)))
        return _Whitened(eta, whiten, r, jac_u, jac_beta, working)

    def _in_eta(
        self, white: _Whitened, plain: Array, left: Array, given: Conditional, variance: float
    ) -> tuple[Array, Array]:
        """Return the gradient and the curvature in η.

        ``plain`` (N,) are the errors at the effects' means, and ``left`` the same when whitened.
        The gradient is that of the expected squares, with the effects' distribution held.
        """
        weights, eta = self.problem.row_weights, white.eta
        columns, before = np.vstack([plain, self._jac_u.T]).T, np.vstack([left, white.jac_u.T]).T
        spread = np.einsum("nab,nb->na", given.effects_cov[self.problem.cluster], white.jac_u)
        gradient = np.zeros(len(eta))
        by_error, by_log_sd = np.zeros((2, len(eta), len(weights)))
        for k, move in enumerate(_STEP * np.eye(len(eta))):
            other = self.errors.whitening(eta + move, self.fitted)
            slope = (other(columns) - before) / _STEP
            from_effects = np.einsum("na,na->n", slope[:, 1:], spread)
            gradient[k] = -weights @ (slope[:, 0] * left / variance + from_effects)
            by_error[k] = slope[:, 0] / np.sqrt(variance)
            by_log_sd[k] = (other.log_sds - white.whiten.log_sds) / _STEP
        information = (by_error * weights) @ by_error.T + (by_log_sd * weights) @ by_log_sd.T
        # As a logarithm runs towards a limit the information vanishes, and the slope is the bend.
        return gradient, information + np.diag(np.abs(gradient) + _RIDGE)
