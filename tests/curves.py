"""Seeded data with varied true values for each self-starting model, and for two other curves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import exp, log
from scipy.linalg import expm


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


def kinetics(x, lCl, lV1, lQ=-np.inf, lV2=0.0, lKa=None, duration=None):
    """Solve the compartments' differential equations for a dose of 4, by the matrix exponential."""
    x, k10, k12, k21, ka = np.broadcast_arrays(
        x, exp(lCl - lV1), exp(lQ - lV1), exp(lQ - lV2), 0.0 if lKa is None else exp(lKa)
    )
    rates = np.zeros((len(x), 3, 3))  # the depot, the centre and the periphery
    rates[:, 0, 0], rates[:, 1, 0] = -ka, ka
    rates[:, 1, 1], rates[:, 1, 2], rates[:, 2, 1], rates[:, 2, 2] = -k10 - k12, k21, k12, -k21
    if duration is None:
        amounts = expm(rates * x[:, None, None])[:, 1, int(lKa is None)]
    else:
        pumping = rates + np.outer([0, 1 / duration, 0], [1, 0, 0])
        during = expm(pumping * np.minimum(x, duration)[:, None, None])
        amounts = (expm(rates * np.maximum(x - duration, 0)[:, None, None]) @ during)[:, 1, 0]
    return 4 * amounts / exp(lV1)


def beta_growth(x, wmax, te, tm):
    return np.where(x < te, wmax * (1 + (te - x) / (te - tm)) * (x / te) ** (te / (te - tm)), wmax)


DOSES = (0, 0.03, 0.1, 0.2, 0.4, 0.8, 1.5, 3, 5, 10)
RICH = (0.05, 0.1, 0.2, 0.35, 0.5, 0.8, 1.2, 2, 3, 4.5, 7, 10)
ONE = {"lCl": (-1, 0), "lV": (0.5, 1)}
TWO = {"lCl": (-0.3, 0.2), "lV1": (-0.2, 0.2), "lQ": (0.1, 0.6), "lV2": (0.8, 1.3)}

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
    "SSemax": Family(
        "SSemax(x, E0, Emax, ED50, h)",
        lambda x, E0, Emax, ED50, h: E0 + Emax - Emax / (1 + (x / ED50) ** h),
        {"E0": (0, 8), "Emax": (15, 30), "ED50": (0.4, 1.5), "h": (1, 3)},
        {"E0": 1.5, "Emax": 2.5},
        DOSES,
        in_r=False,
    ),
    "SSll4": Family(
        "SSll4(x, b, c, d, e)",
        lambda x, b, c, d, e: c + (d - c) * x**-b / (x**-b + e**-b),
        {"b": (-3, -1), "c": (0, 5), "d": (20, 30), "e": (0.4, 1.5)},
        {"d": 2.5, "e": 0.08},
        DOSES,
        in_r=False,
    ),
    "SSll5": Family(
        "SSll5(x, b, c, d, e, f)",
        lambda x, b, c, d, e, f: c + (d - c) / (1 + (x / e) ** b) ** f,
        {"b": (1.5, 3), "c": (0, 5), "d": (20, 30), "e": (0.3, 0.8), "f": (0.4, 1.5)},
        {"d": 2.5},
        DOSES,
        in_r=False,
    ),
    "SSrichards": Family(
        "SSrichards(x, Asym, xmid, k, nu)",
        lambda x, Asym, xmid, k, nu: Asym / (1 + nu * exp(-k * (x - xmid))) ** (1 / nu),
        {"Asym": (15, 30), "xmid": (3.5, 5.5), "k": (0.8, 1.4), "nu": (0.5, 2)},
        {"Asym": 2.5, "xmid": 0.5},
        in_r=False,
    ),
    "SSchapman": Family(
        "SSchapman(x, Asym, k, m)",
        lambda x, Asym, k, m: Asym * (1 - exp(-k * x)) ** m,
        {"Asym": (15, 30), "k": (0.3, 0.7), "m": (1, 4)},
        {"Asym": 2.5, "k": 0.05},
        in_r=False,
    ),
    "SSbeta": Family(
        "SSbeta(x, wmax, te, tm)",
        beta_growth,
        {"wmax": (15, 30), "te": (7, 9), "tm": (3, 5)},
        {"wmax": 2.5, "tm": 0.4},
        in_r=False,
    ),
    "SSlinplateau": Family(
        "SSlinplateau(x, a, b, xs)",
        lambda x, a, b, xs: np.where(x < xs, a + b * x, a + b * xs),
        {"a": (0, 8), "b": (2, 5), "xs": (3, 7)},
        {"a": 1.5, "xs": 0.5},
        in_r=False,
    ),
    "SSquadplateau": Family(
        "SSquadplateau(x, a, b, xs)",
        lambda x, a, b, xs: a + b * xs / 2 - np.where(x < xs, b * (xs - x) ** 2 / (2 * xs), 0),
        {"a": (0, 8), "b": (4, 8), "xs": (4, 8)},
        {"a": 1.5, "b": 0.6},
        in_r=False,
    ),
    "SSpreece": Family(
        "SSpreece(x, h1, htheta, s0, s1, theta)",
        lambda x, h1, htheta, s0, s1, theta: (
            h1 - 2 * (h1 - htheta) / (exp(s0 * (x - theta)) + exp(s1 * (x - theta)))
        ),
        {
            "h1": (170, 176),
            "htheta": (155, 160),
            "s0": (0.15, 0.2),
            "s1": (1.8, 2.5),
            "theta": (6, 7.5),
        },
        {"h1": 1.5, "theta": 0.4},
        tuple(np.linspace(0.5, 10, 14)),
        in_r=False,
    ),
    "SSbolus1": Family(
        "SSbolus1(dose, x, lCl, lV)",
        lambda x, lCl, lV: kinetics(x, lCl, lV),
        ONE,
        {"lCl": 0.25, "lV": 0.2},
        EARLY,
        in_r=False,
    ),
    "SSoral1": Family(
        "SSoral1(dose, x, lKa, lCl, lV)",
        lambda x, lKa, lCl, lV: kinetics(x, lCl, lV, lKa=lKa),
        {"lKa": (0.4, 1.2), **ONE},
        {"lKa": 0.3, "lCl": 0.25, "lV": 0.2},
        EARLY,
        in_r=False,
    ),
    "SSinfusion1": Family(
        "SSinfusion1(dose, 1, x, lCl, lV)",
        lambda x, lCl, lV: kinetics(x, lCl, lV, duration=1),
        ONE,
        {"lCl": 0.25, "lV": 0.2},
        EARLY,
        in_r=False,
    ),
    "SSbolus2": Family(
        "SSbolus2(dose, x, lCl, lV1, lQ, lV2)",
        kinetics,
        TWO,
        {"lCl": 0.25, "lV1": 0.2},
        RICH,
        in_r=False,
    ),
    "SSoral2": Family(
        "SSoral2(dose, x, lKa, lCl, lV1, lQ, lV2)",
        kinetics,
        {"lKa": (2.2, 2.8), **TWO},
        {"lCl": 0.25, "lV1": 0.2},
        RICH,
        in_r=False,
    ),
    "SSinfusion2": Family(
        "SSinfusion2(dose, 0.5, x, lCl, lV1, lQ, lV2)",
        lambda x, **values: kinetics(x, **values, duration=0.5),
        TWO,
        {"lCl": 0.25, "lV1": 0.2},
        RICH,
        in_r=False,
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
