"""The marginal log-likelihood on dense grids. It shares no code with the package."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def asymmetric_laplace(y, scale, tau):
    """Return the log density of a cluster's rows, as a function of their curve (rows, K)."""

    def log_density(f):
        r = y[:, None] - f
        return np.log(tau * (1 - tau) / scale) - np.maximum(tau * r, (tau - 1) * r) / scale

    return log_density


def cluster_integral(curve, log_density, cov, points, law=stats.norm):
    """Return the log integral, and the effects' conditional mean and covariance.

    curve(u) maps effects (q, K) to fitted values (rows, K). The grid closes in on the
    integrand's mass over a few coarse passes, and the last pass is dense.
    """
    q = len(cov)
    root = np.linalg.cholesky(cov)
    centre, frame = np.zeros(q), np.eye(q)
    for count in [max(points // 3, 15)] * 5 + [points]:
        axis = np.linspace(-8, 8, count)
        step = axis[1] - axis[0]
        grid = np.stack(np.meshgrid(*[axis] * q)).reshape(q, -1)
        v = centre[:, None] + frame @ grid[:, (grid**2).sum(axis=0) <= 64]
        with np.errstate(all="ignore"):
            log = np.nan_to_num(log_density(curve(root @ v)).sum(axis=0), nan=-np.inf)
            log += (
                -0.5 * (v * v + np.log(2 * np.pi)).sum(0)
                if law is stats.norm
                else law.logpdf(v).sum(0)
            )
        total = logsumexp(log)
        value = total + q * np.log(step) + np.linalg.slogdet(frame)[1]
        weights = np.exp(log - total)
        centre = v @ weights
        spread = (weights * (v - centre[:, None])) @ (v - centre[:, None]).T
        frame = np.linalg.cholesky(1.2 * spread + (step / 3) ** 2 * frame @ frame.T)
    return value, root @ centre, root @ spread @ root.T


def marginal(function, data, response, group, params, random, cov, scale, tau, law=stats.norm):
    """Return the log-likelihood, and each cluster's (mean, covariance) by label.

    function(**columns, **parameters) is the curve, and `random` names the parameters with effects.
    """
    cov = np.asarray(cov) + 1e-14 * np.diag(np.diag(cov)) + 1e-30 * np.eye(len(random))
    points = {1: 3001, 2: 181, 3: 61, 4: 31}[len(random)]
    total, moments = 0.0, {}
    for label, rows in data.groupby(group, observed=True):
        columns = {k: v.to_numpy(float)[:, None] for k, v in rows.select_dtypes("number").items()}

        def curve(u, columns=columns):
            own = {name: params[name] + effect for name, effect in zip(random, u, strict=True)}
            return function(**{**columns, **params, **own})

        log_density = asymmetric_laplace(rows[response].to_numpy(float), scale, tau)
        value, *moments[label] = cluster_integral(curve, log_density, cov, points, law)
        total += value
    return total, moments


LAWS = {"normal": stats.norm, "laplace": stats.laplace(0, 0.5**0.5), "t": stats.t(4, 0, 0.5**0.5)}


def learnt_cdf(e, skewness, tails, outliers):
    """The distribution function of the calibrated method's errors, as the manual defines it."""
    median = np.sinh(skewness * tails)
    t = median + e * tails * np.hypot(1, median)
    z = np.sinh(np.arcsinh(t) / tails - skewness)
    return (1 - outliers) * stats.norm.cdf(z) + outliers * stats.t.cdf(e / 6, 4)


def learnt_log_likelihood(y, sides, scatter, shape):
    """Like `asymmetric_laplace`. The density is a finite difference of `learnt_cdf`."""

    def log_density(f):
        s = scatter(f)
        e = (y[:, None] - f) / s
        below = learnt_cdf(e, **shape)
        density = (learnt_cdf(e + 1e-4, **shape) - learnt_cdf(e - 1e-4, **shape)) / 2e-4 / s
        side = sides[:, None]
        return np.log(np.where(side == 0, density, np.where(side > 0, below, 1 - below)))

    return log_density
