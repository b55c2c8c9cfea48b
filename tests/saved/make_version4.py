"""The script that wrote the folder version4, and the figures that its files must always give.

They stand for those that users hold, so they are never written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

HERE = Path(__file__).parent
CALIBRATED = {"tau": [0.25, 0.75], "method": "calibrated"}
NEW = {
    "equations": {"Subject": 1, "time": [0, 30, 100], "AMT": [20, 0, 0], "Wt": 1.4},
    "responses": {"child": [0, 1], "age": [3.0, 9.0]},
    "variance": {"Subject": [1, 2], "Time": [1.0, 9.0], "Dose": 4.0, "Wt": 70.0},
    "spline": {"Chick": [1, 30], "Time": [3.0, 15.0], "Diet": [1, 2]},
}
STRATA = {"spline": "Diet"}


def children():
    """Return heights, and weights that are sometimes missing or below a limit."""
    rng = np.random.default_rng(0)
    child, age = np.repeat(np.arange(24), 5), np.tile([2.0, 4, 6, 8, 10], 24)
    tall, heavy = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 24)[child].T
    height = 88 + 4 * tall + 6.5 * (age - 2) + rng.normal(0, 1, 120)
    weight = 12.5 * np.exp(0.12 * heavy + 0.12 * (age - 2) + rng.normal(0, 0.03, 120))
    weight = np.where(rng.random(120) < 0.2, np.nan, weight.clip(min=12))
    return pd.DataFrame({"child": child, "age": age, "height": height, "weight": weight})


def fits():
    load = nlqmm.datasets.load
    return {
        "equations": nlqmm.fit(
            "log(conc) ~ log(central / exp(lV))",
            load("phenobarb").rename(columns={"dose": "AMT"}).head(300),
            equations="d/dt(central) = -exp(lCl - lV) * central",
            fixed="lV ~ offset(log(Wt))",
            random="lCl + lV ~ 1 | Subject",
            **CALIBRATED,
        ),
        "responses": nlqmm.fit(
            {"height": "height ~ h + gain * age", "weight": "log(weight) ~ lw + rate * age"},
            children(),
            fixed="gain + rate ~ 1",
            random="h + lw ~ 1 | child",
            covariance="full",
            censored={"weight": {"below": 12}},
            **CALIBRATED,
        ),
        "variance": nlqmm.nlme(
            "conc ~ SSoral1(Dose, Time, lKa, lCl, lV)",
            load("theoph"),
            random="lKa + lCl + lV ~ 1 | Subject",
            covariance=[["lKa", "lCl"], ["lV"]],
            variance="varConstProp()",
            bounds={"lV": (None, 0)},
        ),
        "spline": nlqmm.fit(
            "log(weight) ~ a + ns(Time * exp(c), df=2)",
            load("chickweight"),
            fixed=["a ~ 1", "c ~ 0"],
            random="a + c ~ 1 | Chick",
            **CALIBRATED,
        ),
    }


def figures(name, results):
    new, curve = pd.DataFrame(NEW[name]), "solution" if name == "equations" else "curve"
    found = {
        "params": results.params,
        "bse": results.bse,
        "conf_int_re": results.conf_int_re(kind="percentile"),
        "chi-squared": results.conf_int_re(),
        "criteria": [results.llf, results.aic],
        f"{curve}, resid": results.resid[::20],
        f"{curve}, predict": results.predict(new),
        "forecast": results.forecast(new),
        "forecast, population": results.forecast(new, level=0),
    }
    return {k: np.asarray(v).tolist() for k, v in found.items()} | {"notes": len(results.notes)}


if __name__ == "__main__":
    folder, frozen = HERE / "version4", {}
    folder.mkdir()
    for name, results in fits().items():
        results.bootstrap(6, seed=3, strata=STRATA.get(name)).save(folder / f"{name}.json")
        frozen[name] = figures(name, results)
    (folder / "figures.json").write_text(json.dumps(frozen) + "\n")
