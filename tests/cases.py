"""The reference cases, with each curve written out in numpy, and the paper's two models."""

import json
from pathlib import Path

from numpy import exp

import nlqmm

REFERENCE = Path(__file__).parent / "reference"
CASES = json.loads((REFERENCE / "cases.json").read_text())
PUBLISHED = json.loads((REFERENCE / "published.json").read_text())

CURVES = {
    "indometh": lambda time, A1, lrc1, A2, lrc2, **_: (
        A1 * exp(-exp(lrc1) * time) + A2 * exp(-exp(lrc2) * time)
    ),
    "soybean": lambda Time, Asym, xmid, scal, **_: Asym / (1 + exp((xmid - Time) / scal)),
    "orange": lambda age, Asym, xmid, scal, **_: Asym / (1 + exp((xmid - age) / scal)),
    "theoph": lambda Dose, Time, lKe, lKa, lCl, **_: (
        Dose
        * exp(lKe + lKa - lCl)
        * (exp(-exp(lKe) * Time) - exp(-exp(lKa) * Time))
        / (exp(lKa) - exp(lKe))
    ),
    "loblolly": lambda age, Asym, R0, lrc, **_: Asym + (R0 - Asym) * exp(-exp(lrc) * age),
    "co2": lambda conc, Asym, lrc, c0, **_: Asym * (1 - exp(-exp(lrc) * (conc - c0))),
}

SOYBEAN = {
    "formula": "weight ~ SSlogis(Time, Asym, xmid, scal)",
    "fixed": ["Asym ~ Year * Variety", "xmid ~ Year + Variety", "scal ~ Year"],
    "random": "Asym ~ 1",
    "group": "Plot",
}


def arguments(name):
    """Return the keyword arguments of a case's mixed model, with its data."""
    case = CASES[name]
    return {
        "formula": case["formula"],
        "data": nlqmm.datasets.load(name),
        "random": " + ".join(case["random"]) + " ~ 1",
        "group": case["group"],
    }


def response(name):
    return CASES[name]["formula"].split("~")[0].strip()
