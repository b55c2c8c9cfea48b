"""Simulated growth studies whose clusters need not be normal, and their true centiles."""

import numpy as np
import pandas as pd

import nlqmm

TAUS = np.array([0.03, 0.1, 0.5, 0.9, 0.97])
GRID = pd.DataFrame({"x": 2 + 18 * (np.arange(12) + 0.5) / 12})
LAWS = {
    "normal": lambda rng, m: rng.normal(size=(2, m)),
    "skewed": lambda rng, m: (rng.gamma(1.5, 1, (2, m)) - 1.5) / 1.5**0.5,
    "heavy-tailed": lambda rng, m: rng.standard_t(3, (2, m)) / 3**0.5,
    "two subgroups": lambda rng, m: (
        rng.normal(size=(2, m)) * [[0.4], [1]] + [[2], [0]] * ((rng.random(m) < 0.3) - 0.3)
    ),
}


def _responses(rng, x, v, noise):
    curve = (100 + 15 * v[0]) / (1 + np.exp((10 + 0.7 * v[1] - x) / 3))
    return curve * (1 + noise * rng.normal(size=curve.shape))


def draw(law, clusters, seed=0, noise=0.04):
    """Return six rows a cluster, at random x."""
    rng, g = np.random.default_rng([seed, clusters]), np.repeat(np.arange(clusters), 6)
    x = rng.uniform(2, 20, len(g))
    y = _responses(rng, x, LAWS[law](rng, clusters)[:, g], noise)
    return pd.DataFrame({"g": g, "x": x, "y": y})


def truth(law, noise=0.04):
    """Return 40,000 fresh responses at each point of `GRID`."""
    rng = np.random.default_rng(0)
    return _responses(rng, GRID.to_numpy(), LAWS[law](rng, 40_000)[:, None], noise)


def fit(data, **options):
    call = {"formula": "y ~ SSlogis(x, Asym, xmid, scal)", "random": "Asym + xmid ~ 1 | g"}
    return nlqmm.fit(data=data, tau=list(TAUS), method="calibrated", **call | options)


def misses(fresh, centiles):
    """Return the share of fresh rows below each centile, less its level, in each third of x."""
    below = fresh[:, :, None] < np.asarray(centiles)[:, None]
    return below.mean(axis=1).reshape(3, -1, len(TAUS)).mean(axis=1) - TAUS


def loss(fresh, centiles):
    r = fresh[:, :, None] - np.asarray(centiles)[:, None]
    return (r * (TAUS - (r < 0))).mean()
