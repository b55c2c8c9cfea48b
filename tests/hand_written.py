"""Curves as users write them by hand, with known true values, for tests and benchmarks."""

import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from curves import ERRORS
from scipy.special import expit, ndtr

FUNCTIONS = {
    name: getattr(np, name)
    for name in ["exp", "log", "log10", "sqrt", "cos", "sin", "tanh", "pi", "abs"]
}
FUNCTIONS |= {"ifelse": np.where, "pmax": np.maximum, "pmin": np.minimum, "atan": np.arctan}
FUNCTIONS |= {"pnorm": ndtr, "plogis": expit}

DOSES = (0, 0.1, 0.3, 1, 3, 10, 30, 100)
DILUTIONS = (0.03, 0.1, 0.3, 1, 2, 5, 10, 30, 100, 300)
HOURS = (0.25, 0.5, 1, 2, 3, 6, 9, 12, 24, 48)
EARLY = (0.1, 0.25, 0.5, 0.8, 1.2, 2, 3, 4.5, 7, 10, 14)
LIGHT = (0, 25, 50, 100, 200, 400, 700, 1000, 1500, 2000)


def steps(low, high, count=10):
    return tuple(np.linspace(low, high, count))


# name: (curve, x, parameters, true values...). The sets of true values make the curve rise and
# fall where it can, and write each direction in both orientations where it has two.
# fmt: off
CURVES = {
    # Dose and response
    "log-logistic": ("c + (d - c) / (1 + exp(b * (log(x) - log(e))))", DOSES, "c d b e", (5, 90, 1.3, 2), (90, 5, -1.3, 2), (5, 90, -1.3, 2), (90, 5, 1.3, 2)),
    "log10 dose": ("Bottom + (Top - Bottom) / (1 + 10^((logEC50 - x) * Hill))", steps(-9, -4, 11), "Bottom Top logEC50 Hill", (10, 100, -6.5, 1.1), (100, 10, -6.5, -1.1), (10, 100, -6.5, -1.1), (100, 10, -6.5, 1.1)),
    "sigmoid Emax": ("E0 + Emax * x^h / (ED50^h + x^h)", DILUTIONS, "E0 Emax ED50 h", (8, 40, 4, 1.4), (48, -40, 4, -1.4), (48, -40, 4, 1.4), (8, 40, 4, -1.4)),
    "Imax": ("E0 * (1 - Imax * x / (IC50 + x))", DOSES, "E0 Imax IC50", (120, 0.8, 3), (60, -0.9, 3)),
    "five-parameter log-logistic": ("c + (d - c) / (1 + (x / e)^b)^f", DILUTIONS, "c d e b f", (0.1, 2, 2, 2, 0.4), (2, 0.1, 6, -2, 0.4), (0.1, 2, 6, -2, 0.4), (2, 0.1, 2, 2, 0.4)),
    "Weibull dose": ("c + (d - c) * exp(-exp(b * (log(x) - log(e))))", DILUTIONS, "c d b e", (2, 30, 0.9, 5), (30, 2, -0.9, 2), (2, 30, -0.9, 2), (30, 2, 0.9, 5)),
    "hormesis": ("c + (d - c + f * x) / (1 + (x / e)^b)", (0, 0.1, 0.3, 0.6, 1, 2, 4, 8, 20, 60), "c d f e b", (5, 60, 45, 1.5, 2.5)),
    "log-normal dose": ("c + (d - c) * pnorm(b * (log(x) - m))", DILUTIONS, "c d b m", (3, 50, 0.8, 1), (50, 3, -0.8, 1), (3, 50, -0.8, 1), (50, 3, 0.8, 1)),
    "bell-shaped dose": ("E0 + A / ((1 + (e1 / x)^1.5) * (1 + (x / e2)^1.5))", DILUTIONS, "E0 A e1 e2", (5, 60, 0.5, 40), (70, -60, 0.5, 40)),
    # Kinetics and binding
    "Michaelis-Menten": ("V * x / (K + x)", (0.02, 0.06, 0.11, 0.22, 0.56, 1.1), "V K", (210, 0.07)),
    "substrate inhibition": ("V * x / (K + x + x^2 / Ki)", DILUTIONS, "V K Ki", (50, 1, 40)),
    "two binding sites": ("B1 * x / (K1 + x) + B2 * x / (K2 + x)", DILUTIONS, "B1 K1 B2 K2", (30, 0.2, 50, 30), (50, 30, 30, 0.2)),
    "Sips isotherm": ("Q * (K * x)^n / (1 + (K * x)^n)", DILUTIONS, "Q K n", (12, 0.3, 0.8), (12, 0.3, -0.8)),
    "Arrhenius": ("k0 * exp(-Ea / 0.008314 * (1 / x - 1 / 298))", steps(278, 318, 9), "k0 Ea", (2, 45), (2, -30)),
    "titration": ("(lo + hi * 10^(n * (x - pK))) / (1 + 10^(n * (x - pK)))", steps(4, 10, 13), "lo hi n pK", (0.2, 1.1, 0.9, 7.2), (1.1, 0.2, -0.9, 7.2), (0.2, 1.1, -0.9, 7.2), (1.1, 0.2, 0.9, 7.2)),
    # Pharmacokinetics
    "bolus": ("500 / V * exp(-CL / V * x)", HOURS, "V CL", (30, 3)),
    "oral, clearance": ("250 * ka / (V * ka - CL) * (exp(-CL / V * x) - exp(-ka * x))", HOURS, "ka V CL", (1.2, 30, 2.7), (0.09, 2.25, 2.7)),
    "oral, log rates": ("300 * exp(la - lV) / (exp(la) - exp(le)) * (exp(-exp(le) * x) - exp(-exp(la) * x))", HOURS, "la lV le", (0.3, 3.4, -2.4), (-2.4, 0.7, 0.3)),
    "oral with a lag": ("A * (exp(-ke * pmax(x - lag, 0)) - exp(-ka * pmax(x - lag, 0)))", (0.25, 0.5, 1, 1.5, 2, 3, 5, 8, 12, 24), "A ke ka lag", (10, 0.1, 1.1, 0.7), (-10, 1.1, 0.1, 0.7)),
    "infusion": ("50 / CL * (1 - exp(-CL / V * pmin(x, 3))) * exp(-CL / V * pmax(x - 3, 0))", HOURS, "CL V", (4, 25)),
    "biexponential": ("A * exp(-a * x) + B * exp(-b * x)", EARLY, "A a B b", (25, 2, 9, 0.15), (9, 0.15, 25, 2), (-25, 2, 30, 0.1), (30, 0.1, -25, 2)),
    "viral decay": ("log10(exp(p1 - d1 * x) + exp(p2 - d2 * x))", (0, 2, 4, 7, 10, 14, 21, 28, 56, 84), "p1 d1 p2 d2", (12, 0.45, 8, 0.035), (8, 0.035, 12, 0.45)),
    "half-life": ("P + (Y0 - P) * 2^(-x / half)", steps(0, 60), "P Y0 half", (10, 80, 11), (80, 10, 11)),
    "gamma variate": ("A * (x / tp)^a * exp(a * (1 - x / tp))", steps(2, 40, 12), "A tp a", (60, 11, 2.5), (-60, 11, 2.5)),
    "tumour regrowth": ("B * (exp(-d * x) + exp(g * x) - 1)", steps(0, 300, 11), "B d g", (70, 0.02, 0.0025), (70, -0.0025, -0.02)),
    # Growth
    "logistic": ("K / (1 + (K / N0 - 1) * exp(-r * x))", steps(0, 24), "K N0 r", (900, 30, 0.35), (300, 900, 0.1)),
    "logistic in years": ("lo + (hi - lo) * plogis((x - m) / s)", steps(1960, 2020, 13), "lo hi m s", (2, 6.5, 1988, 6), (6.5, 2, 1988, -6), (2, 6.5, 1988, -6), (6.5, 2, 1988, 6)),
    "Gompertz": ("A * exp(-exp(-k * (x - ti)))", steps(0, 120), "A k ti", (3200, 0.045, 40), (3200, -0.045, 80)),
    "Zwietering": ("y0 + A * exp(-exp(mu * exp(1) / A * (lag - x) + 1))", steps(0, 36, 13), "y0 A mu lag", (3, 6, 0.5, 7), (9, -6, -0.5, 7)),
    "Baranyi": ("ymax - log(1 + (exp(ymax - y0) - 1) * (1 + q) / (1 + q * exp(mu * x)))", steps(0, 30, 13), "ymax y0 q mu", (20, 7, 0.03, 0.9)),
    "Richards": ("A * (1 + nu * exp(-k * (x - ti)))^(-1 / nu)", steps(0, 100, 14), "A nu k ti", (45, 2, 0.13, 50), (45, 2, -0.13, 50)),
    "Chapman-Richards": ("A * (1 - exp(-k * x))^m", steps(5, 100), "A k m", (32, 0.035, 1.8)),
    "von Bertalanffy weight": ("W * (1 - exp(-K * (x - t0)))^3", steps(1, 14), "W K t0", (5200, 0.28, -0.6)),
    "Morgan-Mercer-Flodin": ("(b * g + a * x^d) / (g + x^d)", steps(0.5, 12, 12), "b g a d", (4, 60, 50, 2.8), (50, 1 / 60, 4, -2.8), (50, 60, 4, 2.8), (4, 1 / 60, 50, -2.8)),
    "Weibull growth": ("A - D * exp(-(x / s)^p)", steps(0, 30, 11), "A D s p", (70, 60, 13, 2.2), (10, -60, 13, 2.2)),
    "beta growth": ("w * (1 + (te - x) / (te - tm)) * (x / te)^(te / (te - tm))", steps(5, 60, 12), "w te tm", (45, 55, 32)),
    "expolinear": ("cm / rm * log(1 + exp(rm * (x - tb)))", steps(5, 90, 12), "cm rm tb", (20, 0.13, 42), (-20, -0.13, 50)),
    "Jenss-Bayley": ("a + b * x - exp(c - d * x)", (0, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6), "a b c d", (76, 6.8, 3.25, 1.3)),
    "Preece-Baines": ("h1 - 2 * (h1 - hs) / (exp(s0 * (x - t)) + exp(s1 * (x - t)))", steps(2, 18, 17), "h1 hs s0 s1 t", (164, 152, 0.12, 1.1, 12), (164, 152, 1.1, 0.12, 12)),
    "two growth spurts": ("A1 / (1 + exp(-k1 * (x - t1))) + A2 / (1 + exp(-k2 * (x - t2)))", steps(0, 100, 21), "A1 k1 t1 A2 k2 t2", (30, 0.22, 22, 50, 0.16, 70), (50, 0.16, 70, 30, 0.22, 22)),
    "allometry": ("c + a * x^b", steps(2, 60), "c a b", (3, 0.8, 0.55), (3, 20, -0.7)),
    "Hossfeld": ("1.3 + x^c / (b + x^c / a)", steps(4, 50), "c b a", (1.7, 4, 30)),
    "Naslund": ("1.3 + x^2 / (a + b * x)^2", steps(4, 50), "a b", (1.4, 0.18), (-1.4, -0.18)),
    "Korf": ("a * exp(-b / x^c)", steps(5, 90), "a b c", (42, 8, 0.7)),
    # Agronomy and physiology
    "Mitscherlich": ("A * (1 - 10^(-c * (x + b)))", steps(0, 240, 7), "A c b", (11, 0.007, 35)),
    "linear plateau": ("ifelse(x < xs, a + b * x, a + b * xs)", steps(0, 270), "a b xs", (4, 0.04, 140), (12, -0.04, 140)),
    "quadratic plateau": ("ifelse(x < x0, top - c * (x - x0)^2, top)", steps(0, 270), "top c x0", (11, 0.0002, 170), (3, -0.0002, 170)),
    "quadratic plateau, by its slopes": ("a + b * pmin(x, -b / (2 * c)) + c * pmin(x, -b / (2 * c))^2", steps(0, 18), "a b c", (130, 34, -1.4), (400, -34, 1.4)),
    "two lines": ("a + b1 * pmin(x - k, 0) + b2 * pmax(x - k, 0)", steps(10, 40, 11), "a b1 b2 k", (50, 2.5, -1.5, 27), (20, -0.5, 3, 22)),
    "bent cable": ("a + b * (x - k) + d * (x - k) * tanh((x - k) / 2)", steps(0, 20, 11), "a b d k", (10, 0.8, 0.7, 9), (30, -0.8, -0.7, 9)),
    "yield loss": ("Y * (1 - i * x / (100 * (1 + i * x / A)))", (0, 2, 5, 10, 20, 40, 80, 160), "Y i A", (9, 4, 70)),
    "lactation": ("a + b * x + c * exp(-k * x)", (5, 12, 20, 35, 60, 90, 130, 180, 240, 300), "a b c k", (38, -0.07, -20, 0.06), (3.2, 0.004, 1.8, 0.06)),
    "rumen degradation": ("a + b * (1 - exp(-c * pmax(x - L, 0)))", (0, 2, 4, 8, 12, 18, 24, 48, 72, 96), "a b c L", (20, 55, 0.06, 5), (80, -55, 0.06, 5)),
    "light response": ("Pm * tanh(alpha * x / Pm) - R", LIGHT, "Pm alpha R", (20, 0.05, 1.5), (-20, 0.05, 1.5), (20, -0.05, -3)),
    "photoinhibition": ("Ps * (1 - exp(-a * x / Ps)) * exp(-b * x / Ps)", LIGHT, "Ps a b", (14, 0.08, 0.006), (-14, 0.08, -0.086)),
    "water retention": ("tr + (ts - tr) / (1 + (a * x)^n)^(1 - 1 / n)", (1, 10, 30, 60, 100, 330, 1000, 3000, 15000), "tr ts a n", (0.07, 0.45, 0.02, 1.6)),
    "thermal performance": ("a * x * (x - T0) * sqrt(pmax(Tm - x, 0))", steps(12, 36, 9), "a T0 Tm", (0.0002, 10, 37.5)),
    "Ricker": ("a * x * exp(-b * x)", steps(20, 900), "a b", (3.2, 0.004)),
    # Peaks, steps and rhythms
    "Gaussian peak": ("b + A * exp(-(x - m)^2 / (2 * s^2))", steps(400, 600, 15), "b A m s", (0.1, 0.9, 490, 25), (0.1, 0.9, 490, -25), (1, -0.8, 520, 25)),
    "Lorentzian peak": ("b + A * w / ((x - m)^2 + w^2)", steps(-5, 5, 15), "b A w m", (1, 12, 1.3, 0.6), (1, -12, -1.3, 0.6), (12, -12, 1.3, 0.6)),
    "two peaks": ("A * exp(-((x - m1) / s1)^2) + B * exp(-((x - m2) / s2)^2)", steps(0, 24, 21), "A m1 s1 B m2 s2", (10, 7, 2.5, 6, 17, 3.5), (6, 17, 3.5, 10, 7, 2.5)),
    "arctangent step": ("a + b * atan((x - m) / w)", steps(20, 80, 13), "a b m w", (5, 2, 52, 5), (5, -2, 52, -5), (5, -2, 52, 5), (5, 2, 52, -5)),
    "green-up and senescence": ("lo + (hi - lo) * (plogis(r1 * (x - s)) + plogis(-r2 * (x - a)) - 1)", steps(5, 360, 24), "lo hi r1 s r2 a", (0.25, 0.8, 0.09, 115, 0.06, 285), (0.25, 0.8, -0.06, 285, -0.09, 115), (0.8, 0.25, 0.09, 115, 0.06, 285)),
    "cosinor": ("M + A * cos(2 * pi * x / 24 + phi)", steps(0, 22, 12), "M A phi", (37, 0.6, 2), (37, -0.6, 2 - np.pi)),
    "free period": ("M + A * sin(2 * pi * (x - x0) / P)", steps(0, 60, 21), "M A x0 P", (50, 12, 6, 27), (50, -12, 6, -27)),
    "damped oscillation": ("c + A * exp(-g * x) * cos(w * x)", steps(0, 10, 21), "c A g w", (2, 5, 0.25, 1.9), (2, -5, 0.25, -1.9)),
    "stretched exponential": ("c + A * exp(-(k * x)^b)", DILUTIONS, "c A k b", (0.1, 1, 0.15, 0.6), (1.1, -1, 0.15, 0.6)),
    "learning": ("a + b * (x + d)^(-c)", (0, 1, 2, 4, 8, 16, 32, 64, 128), "a b d c", (300, 900, 2, 0.6), (95, -80, 2, 0.6)),
}
# fmt: on


class Case(NamedTuple):
    """A curve, which of its sets of true values, and the parameters that have random effects."""

    name: str
    variant: int
    random: tuple


def cases(curves=CURVES):
    """Return every curve at each set of true values, with the effect on each parameter in turn."""
    return [
        Case(name, variant, (parameter,))
        for name, (_, _, parameters, *truths) in curves.items()
        for variant in range(len(truths))
        for parameter in parameters.split()
    ]


def evaluate(curve, x, values):
    with np.errstate(all="ignore"):
        return eval(curve.replace("^", "**"), FUNCTIONS | values | {"x": x})


def draw(case, seed=0, clusters=15, errors="normal", curves=CURVES):
    """Return the keyword arguments of a fit, with new data, and the true parameters.

    An effect's SD moves the curve by about 8% of its range, but is at most a quarter of the
    parameter. The residual SD is 2% to 4% of the range.
    """
    curve, times, parameters, *truths = curves[case.name]
    truth = dict(zip(parameters.split(), map(float, truths[case.variant]), strict=True))
    rng = np.random.default_rng([zlib.crc32(repr(tuple(case)).encode()), seed])
    times = np.array(times, dtype=float)
    typical = evaluate(curve, times, truth)
    cluster, x = np.repeat(np.arange(clusters), len(times)), np.tile(times, clusters)
    sds = {}
    for name in case.random:
        step = 1e-6 * abs(truth[name])
        slope = (evaluate(curve, times, truth | {name: truth[name] + step}) - typical) / step
        sds[name] = min(0.08 * np.ptp(typical) / np.sqrt(np.mean(slope**2)), abs(truth[name]) / 4)
    y = np.full(len(x), np.nan)
    # A cluster outside the curve's domain has no values, or astronomical ones.
    while not (np.abs(y - np.tile(typical, clusters)) < 10 * np.ptp(typical)).all():
        own = {name: truth[name] + rng.normal(0, sd, clusters)[cluster] for name, sd in sds.items()}
        y = evaluate(curve, x, truth | own)
    y = y + rng.uniform(0.02, 0.04) * np.ptp(typical) * ERRORS[errors](rng, len(x))
    arguments = {
        "formula": f"y ~ {curve}",
        "data": pd.DataFrame({"id": cluster, "x": x, "y": y}),
        "fixed": " + ".join(truth) + " ~ 1",
        "random": " + ".join(case.random) + " ~ 1",
        "group": "id",
    }
    return arguments, truth
