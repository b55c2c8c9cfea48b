"""Fits and readers shared by the tests of plots."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nlqmm

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

LEVELS = [0.1, 0.5, 0.9]


def decay(clusters):
    """Draw log(y) = 2 + u − 0.4 t + e, with SDs of 0.5 for u and 0.2 for e."""
    rng = np.random.default_rng(0)
    cluster, t = np.repeat(np.arange(clusters), 6), np.tile(np.arange(6.0), clusters)
    y = np.exp(2 + rng.normal(0, 0.5, clusters)[cluster] - 0.4 * t + rng.normal(0, 0.2, len(t)))
    return pd.DataFrame({"y": y, "t": t, "id": cluster, "arm": np.where(cluster % 2, "b", "a")})


@cache
def calibrated():
    return nlqmm.lqmm("log(y) ~ t", decay(100), LEVELS, group="id", method="calibrated")


@cache
def censored_decay():
    options = {"group": "id", "method": "calibrated", "censored": {"below": 1.5}}
    return nlqmm.lqmm("log(y) ~ t", decay(40), LEVELS, **options)


@cache
def nested():
    data = pd.read_csv(Path(__file__).parent / "reference" / "nested.csv")
    random = ["Asym ~ 1 | Block", "Asym + xmid ~ 1 | Block:Plot"]
    return nlqmm.fit("y ~ SSlogis(x, Asym, xmid, scal)", data, random=random, method="calibrated")


def dots(ax, which=0):
    return np.asarray(ax.collections[which].get_offsets())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def words(ax):
    """Return all the text of a figure, on one line."""
    found = ax.figure.findobj(matplotlib.text.Text)
    return " ".join(word for text in found for word in text.get_text().split())
