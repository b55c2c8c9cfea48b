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


def error(z, skewed=False):
    """Return the errors that have these normal scores, as shares of the curve."""
    return CV * (np.expm1(0.4 * z) / 0.4 if skewed else z)


def draw(seed, clusters=40, rows=10, reach=2.0, nugget=0.15, span=24.0, rough=False, skewed=False):
    """Return rows at unequal times, with errors in proportion to the curve.

    A ``rough`` process has an exponential correlation, which correlation="~ t" cannot express.
    """
    rng = np.random.default_rng(seed)
    t = 2 + span * (np.arange(rows) + rng.random((clusters, rows))) / rows
    gaps = np.abs(t[:, :, None] - t[:, None])
    cov = (1 - nugget) * np.exp(-gaps / reach) if rough else smooth(gaps, reach, nugget)
    cov += nugget * np.eye(rows)
    z = np.einsum("mij,mj->mi", np.linalg.cholesky(cov), rng.standard_normal(t.shape))
    own = {k: TRUE[k] + rng.normal(0, sd, (clusters, 1)) for k, sd in SDS.items()}
    f, g = curve(t, **TRUE | own), np.repeat(np.arange(clusters), rows)
    y = f * (1 + error(z, skewed))
    data = pd.DataFrame({"g": g, "t": t.ravel(), "y": y.ravel(), "f": f.ravel()})
    return data.assign(**{f"own {k}": v[g, 0] for k, v in own.items()})
