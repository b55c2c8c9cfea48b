"""The script that wrote the folder version2, and the figures that its files must always give.

They stand for those that users hold, so they are never written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

HERE = Path(__file__).parent
NEW = {"x": [5.0, 12.5], "Block": [4, 1], "Plot": [2, 1]}
CURVE = "SSlogis(x, Asym, xmid, scal)"
CALLS = {
    "calibrated": {
        "formula": f"log(y + 10) ~ log(10 + {CURVE})",
        "random": "Asym ~ 1 | Block:Plot",
        "method": "calibrated",
        "scatter": "~ Plot",
        "censored": {"below": 12},
        "effects": "t",
    },
    "nested": {
        "formula": "y ~ (Asym + eta) / (1 + exp(-z))",
        "where": {"z": "(x - xmid) / scal"},
        "fixed": ["Asym + xmid + scal ~ 1", "eta ~ 0"],
        "random": ["eta ~ 1 | Block", "xmid ~ 1 | Block:Plot"],
        "effects": "laplace",
    },
}


def figures(results):
    cov = results.cov_re
    found = {
        "params": results.params,
        "bse": results.bse,
        "conf_int_re": results.conf_int_re(kind="percentile"),
        "cov_re": np.hstack(list(cov.values())) if isinstance(cov, dict) else cov,
        "criteria": [results.scale, results.llf, results.aic],
        "resid": results.resid[::20],
        "predict": results.predict(NEW),
    }
    if results.method == "calibrated":
        found["forecast"] = results.get_forecast(NEW)[["predicted", "upper"]]
    return {k: np.asarray(v).tolist() for k, v in found.items()} | {"notes": len(results.notes)}


if __name__ == "__main__":
    data, folder, frozen = (
        pd.read_csv(HERE.parent / "reference" / "nested.csv"),
        HERE / "version2",
        {},
    )
    folder.mkdir()
    for name, call in CALLS.items():
        results = nlqmm.fit(data=data, tau=[0.25, 0.75], **call)
        results.bootstrap(6, seed=3, linear=name == "nested").save(folder / f"{name}.json")
        frozen[name] = figures(results)
    (folder / "figures.json").write_text(json.dumps(frozen, indent=1) + "\n")
