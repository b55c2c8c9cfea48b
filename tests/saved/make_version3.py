"""The script that wrote the folder version3, and the figures that its files must always give.

They stand for those that users hold, so they are never written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

HERE = Path(__file__).parent
TAUS = [0.25, 0.75]
CYCLE = "follicles ~ a + b * sin(2 * pi * Time) + c * cos(2 * pi * Time)"
MARES = {"fixed": "a + b + c ~ 1", "random": "a ~ 1 | Mare"}
VISITS = {"Time": [0.51, 1.2], "Mare": [1, 2]}
NEW = {
    "serial": VISITS,
    "nlme": VISITS,
    "doses": {
        "Subject": 1,
        "time": [0, 30, 100],
        "dose": [20, 0, 0],
        "ADDL": [3, 0, 0],
        "II": [24, 0, 0],
        "Wt": 1.4,
    },
    "rounded": {"week": [0.5, 4.0], "id": [0, 1]},
}


def scores():
    """Return whole scores of a skewed population, whose centiles need correcting."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(60), 5), "week": np.tile(range(5), 60)})
    level = 3 + 2 * rng.exponential(size=60)[data.id]
    return data.assign(score=(level - 0.3 * data.week + rng.normal(0, 0.5, 300)).round())


def fits():
    ovary, calibrated = nlqmm.datasets.load("ovary"), {"tau": TAUS, "method": "calibrated"}
    return {
        "serial": nlqmm.fit(CYCLE, ovary, **MARES, **calibrated, correlation="~ Time"),
        "nlme": nlqmm.nlme(
            CYCLE, ovary, **MARES, correlation="corExp(form = ~ Time, nugget = TRUE)"
        ),
        "doses": nlqmm.fit(
            "log(conc) ~ log(superpose(SSbolus1(dose, time, lCl, lV), dose, time))",
            nlqmm.datasets.load("phenobarb"),
            fixed="lV ~ log(Wt)",
            random="lCl + lV ~ 1 | Subject",
            **calibrated,
        ),
        "rounded": nlqmm.lqmm("score ~ week", scores(), group="id", **calibrated),
    }


def figures(name, results):
    new = pd.DataFrame(NEW[name])
    found = {
        "params": results.params,
        "bse": results.bse,
        "conf_int_re": results.conf_int_re(kind="percentile"),
        "chi-squared": results.conf_int_re(),
        "criteria": [results.scale, results.llf, results.aic],
        "resid": results.resid[::20],
        "predict": results.predict(new),
    }
    if results.method == "calibrated":
        found |= {
            "forecast": results.get_forecast(new)[["predicted", "upper"]],
            "forecast, population": results.get_forecast(new, level=0)[["predicted", "upper"]],
            "forecast, model's own": results.forecast(new, level=0, adjust=False),
            "forecast, centile": results.centile(level=0)[::20],
            "simulate": results.simulate(new, n=2, seed=1),
        }
    return {k: np.asarray(v).tolist() for k, v in found.items()} | {"notes": len(results.notes)}


if __name__ == "__main__":
    folder, frozen = HERE / "version3", {}
    folder.mkdir()
    for name, results in fits().items():
        results.bootstrap(6, seed=3).save(folder / f"{name}.json")
        frozen[name] = figures(name, results)
    (folder / "figures.json").write_text(json.dumps(frozen) + "\n")
