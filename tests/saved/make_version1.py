"""The script that wrote version1.json, and the figures that it must always give.

Both files stand for those that users hold, so they are never written again: a new format gets
a new pair beside them.
"""

import json
from pathlib import Path

import nlqmm

HERE = Path(__file__).parent
NEW = {
    "Time": [20.0, 50.0, 80.0],
    "Variety": ["P", "F", "P"],
    "Year": ["1989", "1988", "1988"],
    "Plot": ["1989P1", "1988F3", "1988P2"],
}


def figures(result):
    return {
        "names": list(result.params.index),
        "params": result.params.tolist(),
        "bse": result.bse.tolist(),
        "conf_int": result.conf_int().to_numpy().tolist(),
        "cov_re": result.cov_re.to_numpy().tolist(),
        "criteria": [result.scale, result.llf, result.aic, result.bic],
        "resid": result.resid.tolist()[::20],
        "level0": result.predict(NEW, level=0).tolist(),
        "level1": result.predict(NEW, level=1).tolist(),
    }


if __name__ == "__main__":
    soy = nlqmm.datasets.load("soybean")
    soy = soy[soy["Year"].astype(str) != "1990"]
    results = nlqmm.fit(
        "weight ~ SSlogis(Time, Asym, xmid, scal)",
        soy,
        tau=[0.25, 0.75],
        fixed=["Asym ~ Year + Variety", "scal ~ scale(Time)"],
        random="Asym + xmid ~ 1",
        group="Plot",
        covariance="full",
    )
    results.bootstrap(12, seed=3, strata=["Year", "Variety"], interval="t")
    results.save(HERE / "version1.json")
    frozen = {str(res.tau): figures(res) for res in results}
    (HERE / "version1_figures.json").write_text(json.dumps(frozen, indent=1) + "\n")
