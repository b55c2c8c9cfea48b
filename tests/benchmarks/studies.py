"""Censored values, nested groups and wild clusters, against known truth and R.

Run ``python tests/benchmarks/studies.py``, or name some parts. The part ``against_r`` needs R, and
reads the Oats and Wafer data from its nlme package.
"""

import io
import itertools
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
from designs import CURVES, GRID, Design

SETS = 10
LOGISTIC = "y ~ SSlogis(x, Asym, xmid, scal)"


def censoring():
    rows = []
    designs = [
        Design("linear", "constant", rows=6),
        Design(rows=6),
        Design("oral", errors="skewed", rows=6),
    ]
    for design, side, seed in itertools.product(designs, ("below", "above"), range(SETS)):
        data, u = design.draw(seed)
        limit = data.y.quantile(0.25 if side == "below" else 0.75)
        clipped = data.assign(y=data.y.clip(**{"lower" if side == "below" else "upper": limit}))
        ways = {
            "censored": {"data": clipped, "censored": {side: limit}},
            "substituted": {"data": clipped},
            "dropped": {"data": data[clipped.y == data.y]},
        }
        for way, call in ways.items():
            taus = [0.5, 0.9 if side == "below" else 0.1]
            for result in nlqmm.fit(**call, tau=taus, method="calibrated", **design.model()):
                level = design.levels(result.predict(design.places(GRID), 0).to_numpy(), u.mean())
                rows.append((design.curve, side, result.tau, way, level.mean()))
    table = pd.DataFrame(rows, columns=["curve", "side", "tau", "way", "level"])
    print("True levels with 25% of rows censored")
    print(table.pivot_table("level", ["curve", "side", "tau"], "way").round(3).to_string())


def blocks(seed, count=30):
    """Blocks of 4 plots of 8 rows, with an SD of 8 in Asym between blocks and 1 in xmid within."""
    rng = np.random.default_rng(seed)
    block, plot, _ = np.indices((count, 4, 8)).reshape(3, -1)
    asym, xmid, x = (
        rng.normal(100, 8, count),
        rng.normal(10, 1, (count, 4)),
        rng.uniform(2, 20, len(plot)),
    )
    y = CURVES["logistic"][1](x, asym[block], xmid[block, plot], 3) + rng.normal(0, 3, len(x))
    return pd.DataFrame({"Block": block, "Plot": plot, "x": x, "y": y})


def nested():
    random = ["Asym ~ 1 | Block", "xmid ~ 1 | Block:Plot"]
    for method in ("quadrature", "calibrated"):
        rows = []
        for data in map(blocks, range(2 * SETS)):
            times = [time.process_time()]
            nlqmm.fit(LOGISTIC, data, random=random[1], method=method)
            times.append(time.process_time())
            result = nlqmm.fit(LOGISTIC, data, random=random, method=method)
            one, two = np.diff([*times, time.process_time()])
            rows.append(
                [two / one, result.converged, *(c.iloc[0, 0] for c in result.cov_re.values())]
            )
        means, ratio = np.mean(rows, axis=0), np.median(rows, axis=0)[0]
        print(
            f"Nested, {method}: {ratio:.1f} times one level's time; {means[1]:.0%} converged; "
            f"variances {means[2] / 64:.2f} and {means[3]:.2f} of the truth"
        )


def wild():
    design, rows = Design(scatter="constant", clusters=60, rows=8), []
    for seed in range(6 * SETS):
        rng = np.random.default_rng(seed)
        u = design.effects(rng, 60)
        u.iloc[:3] *= 5
        data = design.responses(rng, u, np.repeat(u.index, 8))
        for method, law in itertools.product(
            ("quadrature", "calibrated"), ("normal", "laplace", "t")
        ):
            result = nlqmm.fit(data=data, method=method, effects=law, **design.model(False))
            rows.append({"method": method, "effects": law, **(result.params - [100, 10, 3]) ** 2})
    print("Root mean squared errors when 5% of 60 clusters have five times the effects")
    print((pd.DataFrame(rows).groupby(["method", "effects"]).mean() ** 0.5).round(3).to_string())


def against_r():
    def r(code):
        return subprocess.check_output(["Rscript", "-e", f"library(nlme); {code}"], text=True)

    for name, fixed, random, group in [
        ("Oats", "yield ~ nitro", "~ 1", "Block/Variety"),
        ("Wafer", "current ~ voltage + I(voltage^2)", "~ voltage", "Wafer/Site"),
    ]:
        data = pd.read_csv(io.StringIO(r(f"write.csv({name})")))
        levels = ", ".join(f"{each} = pdDiag({random})" for each in group.split("/"))
        model = f"m <- lme({fixed}, as.data.frame({name}), list({levels}), method = 'ML')"
        llf, *beta = map(
            float, r(f"{model}; cat(format(c(logLik(m), fixef(m)), digits = 12))").split()
        )
        response, terms = fixed.split("~")
        ours = nlqmm.nlme(
            f"{response} ~ a", data, fixed=f"a ~ {terms}", random=f"a {random} | {group}"
        )
        gap = ((ours.params - beta) / ours.bse).abs().max()
        print(f"{name}: llf {ours.llf:.4f}, R's {llf:.4f}; coefficients within {gap:.1g} SE")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    parts = {part.__name__: part for part in (against_r, censoring, nested, wild)}
    for name in sys.argv[1:] or parts:
        parts[name]()
