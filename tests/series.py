"""Simulated series with correlated errors, for tests and benchmarks."""

import numpy as np
import pandas as pd

MODEL = {"formula": "y ~ SSlogis(t, Asym, xmid, scal)", "random": "Asym + xmid ~ 1 | g"}
TRUE = {"Asym": 100.0, "xmid": 10.0, "scal": 3.0}
SDS = {"Asym": 8.0, "xmid": 1.0}
CV = 0.06


def smooth(gaps, reach, nugget):
    """Return the correlation of different rows."""
    h = np.abs(gaps) / reach
    return (1 - nugget) * (1 + h) * np.exp(-h)


def curve(t, Asym, xmid, scal):
    return Asym / (1 + np.exp((xmid - t) / scal))


def draw(seed, clusters=40, rows=10, reach=2.0, nugget=0.15, span=24.0):
    """Return rows at unequal times, with normal errors in proportion to the curve."""
    rng = np.random.default_rng(seed)
    t = 2 + span * (np.arange(rows) + rng.random((clusters, rows))) / rows
    cov = smooth(t[:, :, None] - t[:, None], reach, nugget) + nugget * np.eye(rows)
    e = np.einsum("mij,mj->mi", np.linalg.cholesky(cov), rng.standard_normal(t.shape))
    own = {k: TRUE[k] + rng.normal(0, sd, (clusters, 1)) for k, sd in SDS.items()}
    f, g = curve(t, **TRUE | own), np.repeat(np.arange(clusters), rows)
    return pd.DataFrame({"g": g, "t": t.ravel(), "y": (f * (1 + CV * e)).ravel(), "f": f.ravel()})
