"""The marginal log-likelihood on dense grids. It shares no code with the package."""

import numpy as np
from scipy.special import logsumexp


def cluster_integral(curve, y, cov, scale, tau, points):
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
            r = y[:, None] - curve(root @ v)
            loss = np.nan_to_num(np.maximum(tau * r, (tau - 1) * r).sum(axis=0), nan=np.inf)
            log = -loss / scale - 0.5 * (v**2).sum(axis=0)
        total = logsumexp(log)
        value = total + q * np.log(step / np.sqrt(2 * np.pi)) + np.linalg.slogdet(frame)[1]
        weights = np.exp(log - total)
        centre = v @ weights
        spread = (weights * (v - centre[:, None])) @ (v - centre[:, None]).T
        frame = np.linalg.cholesky(1.2 * spread + (step / 3) ** 2 * frame @ frame.T)
    return value + len(y) * np.log(tau * (1 - tau) / scale), root @ centre, root @ spread @ root.T


def marginal(function, data, response, group, params, random, cov, scale, tau):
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

        value, *moments[label] = cluster_integral(
            curve, rows[response].to_numpy(float), cov, scale, tau, points
        )
        total += value
    return total, moments
