"""Clustered straight lines, for which least squares gives a result's figures independently."""

import numpy as np
import pandas as pd

LINE = "y ~ a + b * x"
TERMS = ["a ~ arm", "b ~ 1"]
NAMES = ["a.Intercept", "a.arm[T.new]", "b"]


def make_lines(clusters=24, size=5, seed=1):
    """Return shuffled rows with a text index, so that any slip in their order shows."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(clusters), size)
    x = rng.uniform(0, 4, len(unit))
    y = 3 + unit % 2 + rng.normal(size=clusters)[unit] + 2 * x + rng.normal(0, 0.5, len(unit))
    data = pd.DataFrame(
        {
            "y": y,
            "x": x,
            "unit": [f"u{i:02d}" for i in unit],
            "arm": np.where(unit % 2, "new", "control"),
        },
        index=[f"row{i}" for i in range(len(unit))],
    )
    return data.iloc[rng.permutation(len(data))]


def design(data):
    return np.column_stack([np.ones(len(data)), data["arm"] == "new", data["x"]])


def least_squares(data):
    return np.linalg.lstsq(design(data), data["y"].to_numpy(), rcond=None)[0]
