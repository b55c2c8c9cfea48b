"""Seeded data for twelve curves with varied true values, for tests and benchmarks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import exp, log


@dataclass(frozen=True)
class Family:
    """A curve for x from 0 to 10: ranges of its true values, and its random effects' SDs."""

    formula: str
    function: object
    ranges: dict
    sds: dict
    times: tuple = (0.3, 1, 2, 3, 4, 5, 6.5, 8, 10)
    by_hand: bool = False
    in_r: bool = True


EARLY = (0.1, 0.25, 0.5, 0.8, 1.2, 2, 3, 4.5, 7, 10)

FAMILIES = {
    "SSasymp": Family(
        "SSasymp(x, Asym, R0, lrc)",
        lambda x, Asym, R0, lrc: Asym + (R0 - Asym) * exp(-exp(lrc) * x),
        {"Asym": (15, 30), "R0": (-5, 5), "lrc": (log(0.2), log(0.8))},
        {"Asym": 2.5, "lrc": 0.2},
    ),
    "SSasympOff": Family(
        "SSasympOff(x, Asym, lrc, c0)",
        lambda x, Asym, lrc, c0: Asym * (1 - exp(-exp(lrc) * (x - c0))),
        {"Asym": (15, 30), "lrc": (log(0.2), log(0.8)), "c0": (-1, 0.5)},
        {"Asym": 3},
    ),
    "SSasympOrig": Family(
        "SSasympOrig(x, Asym, lrc)",
        lambda x, Asym, lrc: Asym * (1 - exp(-exp(lrc) * x)),
        {"Asym": (15, 30), "lrc": (log(0.2), log(0.8))},
        {"Asym": 2.5, "lrc": 0.25},
    ),
    "SSbiexp": Family(
        "SSbiexp(x, A1, lrc1, A2, lrc2)",
        lambda x, A1, lrc1, A2, lrc2: A1 * exp(-exp(lrc1) * x) + A2 * exp(-exp(lrc2) * x),
        {"A1": (15, 30), "lrc1": (0.3, 1.0), "A2": (6, 12), "lrc2": (-2.0, -1.3)},
        {"A1": 3, "lrc1": 0.2, "A2": 1.2},
        EARLY,
    ),
    "SSfol": Family(
        "SSfol(dose, x, lKe, lKa, lCl)",
        lambda x, lKe, lKa, lCl: (
            (4 * exp(lKe + lKa - lCl) * (exp(-exp(lKe) * x) - exp(-exp(lKa) * x)))
            / (exp(lKa) - exp(lKe))
        ),
        {"lKe": (-2.0, -1.2), "lKa": (0.2, 1.0), "lCl": (-3.6, -2.8)},
        {"lKa": 0.35, "lCl": 0.2},
        EARLY,
    ),
    "SSfpl": Family(
        "SSfpl(x, A, B, xmid, scal)",
        lambda x, A, B, xmid, scal: A + (B - A) / (1 + exp((xmid - x) / scal)),
        {"A": (18, 30), "B": (-3, 5), "xmid": (3.5, 6.5), "scal": (0.6, 1.4)},
        {"A": 2, "xmid": 0.6},
    ),
    "SSgompertz": Family(
        "SSgompertz(x, Asym, b2, b3)",
        lambda x, Asym, b2, b3: Asym * exp(-b2 * b3**x),
        {"Asym": (15, 30), "b2": (2, 6), "b3": (0.5, 0.7)},
        {"Asym": 2.5, "b2": 0.4},
    ),
    "SSlogis": Family(
        "SSlogis(x, Asym, xmid, scal)",
        lambda x, Asym, xmid, scal: Asym / (1 + exp((xmid - x) / scal)),
        {"Asym": (15, 30), "xmid": (3.5, 7), "scal": (0.6, 1.6)},
        {"Asym": 2.5, "xmid": 0.6, "scal": 0.1},
    ),
    "SSmicmen": Family(
        "SSmicmen(x, Vm, K)",
        lambda x, Vm, K: Vm * x / (K + x),
        {"Vm": (15, 30), "K": (1, 3)},
        {"Vm": 3},
    ),
    "SSweibull": Family(
        "SSweibull(x, Asym, Drop, lrc, pwr)",
        lambda x, Asym, Drop, lrc, pwr: Asym - Drop * exp(-exp(lrc) * x**pwr),
        {"Asym": (20, 30), "Drop": (15, 25), "lrc": (-3.4, -2.4), "pwr": (1.7, 2.4)},
        {"Asym": 2, "lrc": 0.25},
        (0, 1, 2, 3, 4, 5, 6.5, 8, 10),
    ),
    "Emax": Family(
        "E0 + Emax * x^h / (ED50^h + x^h)",
        lambda x, E0, Emax, ED50, h: E0 + Emax * x**h / (ED50**h + x**h),
        {"E0": (0, 8), "Emax": (15, 30), "ED50": (1.5, 3.5), "h": (1.2, 3)},
        {"E0": 1.5, "Emax": 2.5},
        (0, 0.4, 0.8, 1.5, 2, 3, 4.5, 7, 10),
        by_hand=True,
    ),
    "Richards": Family(
        "A / (1 + nu * exp(-k * (x - x0)))^(1 / nu)",
        lambda x, A, nu, k, x0: A / (1 + nu * exp(-k * (x - x0))) ** (1 / nu),
        {"A": (15, 30), "nu": (0.5, 2), "k": (0.8, 1.4), "x0": (3.5, 5.5)},
        {"A": 2.5, "x0": 0.5},
        by_hand=True,
    ),
}

# Each has mean 0 and variance 1.
ERRORS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "skewed": lambda rng, n: (rng.chisquare(3, n) - 3) / np.sqrt(6),
    "heavy": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
}


def draw(name, clusters=20, errors="normal", seed=0):
    """Return the keyword arguments of a fit, with new data, and the true parameters.

    The residual SD is 2% to 6% of the curve's range, and the units of y vary 10,000-fold where
    the curve allows.
    """
    family = FAMILIES[name]
    rng = np.random.default_rng(
        [list(FAMILIES).index(name), clusters, len(errors), ord(errors[0]), seed]
    )
    truth = {key: rng.uniform(*limits) for key, limits in family.ranges.items()}
    sds, unit = dict(family.sds), 10 ** rng.uniform(-2, 2)
    for key in truth.keys() & {"Asym", "R0", "A1", "A2", "A", "B", "Vm", "Drop", "E0", "Emax"}:
        truth[key] *= unit
        if key in sds:
            sds[key] *= unit
    cluster = np.repeat(np.arange(clusters), len(family.times))
    x = np.tile(family.times, clusters) * rng.uniform(0.9, 1.1, len(cluster))
    own = {key: truth[key] + rng.normal(0, sd, clusters)[cluster] for key, sd in sds.items()}
    noise = rng.uniform(0.02, 0.06) * np.ptp(family.function(x, **truth))
    y = family.function(x, **{**truth, **own}) + noise * ERRORS[errors](rng, len(x))
    arguments = {
        "formula": f"y ~ {family.formula}",
        "data": pd.DataFrame({"id": cluster, "dose": 4.0, "x": x, "y": y}),
        "fixed": " + ".join(truth) + " ~ 1",
        "random": " + ".join(sds) + " ~ 1",
        "group": "id",
    }
    return arguments, truth
