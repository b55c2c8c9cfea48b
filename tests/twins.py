"""Data whose curves have a meaningless twin, or a lower maximum beside the right one."""

import numpy as np
import pandas as pd

SCHOOLFIELD = (
    "rate ~ r * exp(e / 8.62e-5 * (1/293.15 - 1/K)) "
    "/ (1 + exp(eh / 8.62e-5 * (1/(th + 273.15) - 1/K)))"
)
LAGGED = "DV ~ SSoral1(100, TIME - exp(lLag), lKa, lCl, lV)"


def cultures(seed=0, count=30):
    """Thermal curves in which the cultures that stand more heat are slower in the cold."""
    rng = np.random.default_rng(seed)
    kelvin, g = 273.15 + np.tile(np.arange(16, 50, 3.0), count), np.repeat(np.arange(count), 12)
    z = rng.normal(size=(2, count))[:, g]
    r, th = 0.2 * np.exp(0.1 * z[0] - 0.3 * z[1]), 40 + 0.7 * z[1]
    mean = r * np.exp(0.9 / 8.62e-5 * (1 / 293.15 - 1 / kelvin))
    mean /= 1 + np.exp(3.7 / 8.62e-5 * (1 / (th + 273.15) - 1 / kelvin))
    return pd.DataFrame({"K": kelvin, "g": g, "rate": mean + rng.normal(0, 0.03, len(g))})


def steady_state(seed=0, lag=0.8, interval=12.0):
    """One dosing interval of twelve subjects at a steady state."""
    rng, rows = np.random.default_rng(seed), []
    times = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11.9]) * interval / 12
    since = np.maximum(times[:, None] - lag + interval * np.arange(60), 0) * 12 / interval
    for subject in range(12):
        ke = 0.15 * np.exp(rng.normal(0, 0.2))
        level = (6 / (1.2 - ke) * (np.exp(-ke * since) - np.exp(-1.2 * since))).sum(axis=1)
        rows.append({"ID": subject, "TIME": 0, "AMT": 100, "SS": 1, "II": interval, "DV": np.nan})
        for time, value in zip(times, level + rng.normal(0, 0.1, len(times)), strict=True):
            rows.append({"ID": subject, "TIME": time, "AMT": 0, "SS": 0, "II": 0, "DV": value})
    return pd.DataFrame(rows)


def lagged_tablets(seed):
    """Tablets whose lag varies, with early samples from only 13 of 32 subjects."""
    rng, rows = np.random.default_rng(seed), []
    early = [[0.5, 1, 2, 3, 6, 9, 12], [1.5, 3, 6, 9], [3, 6, 9, 12]]
    for subject in range(32):
        lag, ka, cl, v = np.array([1, 1.4, 0.13, 8]) * np.exp(rng.normal(0, [0.5, 0.7, 0.29, 0.22]))
        t = np.array((early[subject % 3] if subject < 13 else []) + [24, 36, 48, 72, 96, 120])
        since = np.maximum(t - lag, 0)
        level = 100 * ka / (v * ka - cl) * (np.exp(-cl / v * since) - np.exp(-ka * since))
        measured = (level + rng.normal(0, np.where(t < 24, 0.12 * level, 0.35))).clip(0).round(1)
        rows.append(pd.DataFrame({"ID": subject, "TIME": t, "DV": measured}))
    return pd.concat(rows, ignore_index=True)


SPURTS = "y ~ (A1 + shift * rare) * plogis(k1 * (x - t1)) + A2 * plogis(k2 * (x - t2))"
SPURTS_TRUTH = {"A1": 50, "shift": 12, "k1": 0.16, "t1": -130, "A2": 30, "k2": 0.22, "t2": -176}


def spurts(seed, spread=14, noise=2.5):
    """Return the call for children with two growth spurts, the later of which varies in size."""
    rng, g = np.random.default_rng(seed), np.repeat(range(30), 7)
    x, rare = -200 + 100 * (np.tile(range(7), 30) + rng.random(210)) / 7, 1.0 * (g < 3)
    first = (50 + 12 * rare + rng.normal(0, spread, 30)[g]) / (1 + np.exp(-0.16 * (x + 130)))
    y = first + 30 / (1 + np.exp(-0.22 * (x + 176))) + rng.normal(0, noise, 210)
    data = pd.DataFrame({"g": g, "x": x, "rare": rare, "y": y})
    return {"data": data, "fixed": " + ".join(SPURTS_TRUTH) + " ~ 1", "random": "A1 ~ 1 | g"}
