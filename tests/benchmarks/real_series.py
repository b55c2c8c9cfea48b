"""Real series for timing the bootstrap, in a form that any release can read."""

import json
from pathlib import Path

import pandas as pd

SHIPPED = Path(__file__).parents[2] / "datasets"
CALLS = {
    "Ovary": {
        "csv": str(SHIPPED / "ovary.csv"),
        "formula": "follicles ~ A + B*sin(2*pi*Time) + D*cos(2*pi*Time)",
        "fixed": "A + B + D ~ 1",
        "random": "A + B ~ 1 | Mare",
    },
    "Theophylline": {
        "csv": str(SHIPPED / "theoph.csv"),
        "formula": "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
        "random": "lKa + lCl ~ 1 | Subject",
    },
    "ChickWeight": {
        "csv": str(SHIPPED / "chickweight.csv"),
        "formula": "weight ~ SSlogis(Time, Asym, xmid, scal)",
        "random": "Asym + xmid ~ 1 | Chick",
        "covariance": "full",
    },
}
HELP = 'a JSON file of more series, as {name: {"csv": path, and the arguments of nlqmm.fit}}'


def calls(more):
    return CALLS | (json.loads(more.read_text()) if more else {})


def arguments(call):
    """Return the arguments of a fit at three calibrated levels."""
    own = {key: value for key, value in call.items() if key != "csv"}
    return own | {"data": pd.read_csv(call["csv"]), "tau": [0.1, 0.5, 0.9], "method": "calibrated"}
