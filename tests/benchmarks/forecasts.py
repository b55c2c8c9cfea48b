"""Do forecasts hold their share of rows that they have not seen?

Run ``python tests/benchmarks/forecasts.py``, or name a part. ``simulated`` draws fresh rows from
known designs. ``held-out`` cross-validates four methods on the shipped data sets; ``--more`` names
a JSON file of further ones, as {name: {"csv": path, and the arguments of nlqmm.fit}}.
"""

import argparse
import itertools
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
from designs import Design
from release.freeze import MODELS

TAUS = [0.05, 0.5, 0.95]


def fresh_shares(design, seed):
    """Return the shares of fresh rows below the forecasts for the population and for clusters."""
    warnings.simplefilter("ignore")
    (data, u), rng = design.draw(seed), np.random.default_rng(seed)
    fits = nlqmm.fit(data=data, tau=TAUS, method="calibrated", **design.model(widened=False))
    other = design.effects(rng, 1000).set_axis(range(10**6, 10**6 + 1000))
    own = design.responses(rng, u, np.resize(u.index, 2000))
    new, given = (design.responses(rng, other, np.tile(other.index, 2)) for _ in range(2))
    cases = {
        "population": (new, {"level": 0}),
        "known cluster": (own, {}),
        "given 2 rows": (new, {"given": given}),
    }
    return pd.concat(
        {
            k: fits.forecast(rows, **how).gt(rows.y, axis=0).mean()
            for k, (rows, how) in cases.items()
        }
    )


def simulated(options):
    pairs = [("constant", "normal"), ("proportional", "normal"), ("proportional", "skewed")]
    designs = [
        Design(curve, *pair, clusters=200, rows=3)
        for curve, pair in itertools.product(("logistic", "oral", "linear"), pairs)
    ]
    found = Parallel(options.jobs)(
        delayed(fresh_shares)(design, seed) for design in designs for seed in range(options.sets)
    )
    keys = [(d.curve, d.scatter, d.errors) for d in designs for _ in range(options.sets)]
    table = pd.DataFrame(found, pd.MultiIndex.from_tuples(keys)).groupby(level=[0, 1, 2]).mean()
    worst = (table - table.columns.get_level_values("tau")).abs().max(axis=None)
    print(f"{options.sets} data sets of 200 clusters of 3 rows; the worst miss is {worst:.4f}")
    print(table.round(3).to_string(), end="\n\n")


def validate(name, call):
    warnings.simplefilter("ignore")
    taus = [0.1, 0.5, 0.9]
    fits = {"calibrated": nlqmm.fit(**call, tau=taus, method="calibrated")}
    fits["default"] = nlqmm.fit(**call, tau=taus)
    pooled = {k: v for k, v in call.items() if k not in ("random", "covariance")}
    fits["nlrq"] = nlqmm.nlrq(**pooled, tau=taus, start=fits["calibrated"])
    fits["nlme"] = nlqmm.nlme(**call, start=fits["calibrated"])
    return nlqmm.cross_validate(fits, n_jobs=1).assign(data=name)


def held_out(options):
    calls = {
        name: {"formula": formula, "random": random, "group": group}
        | {"data": nlqmm.datasets.load(name), "fixed": "a + b ~ 1" if "age -" in formula else None}
        for name, (formula, random, group) in MODELS.items()
    }
    for name, call in (json.loads(options.more.read_text()) if options.more else {}).items():
        calls[name] = {"data": pd.read_csv(call.pop("csv")), **call}
    table = pd.concat(Parallel(options.jobs)(itertools.starmap(delayed(validate), calls.items())))
    for level, part in table.groupby("level"):
        tails = part[part.tau != 0.5].assign(below=lambda t: t.share_below * t.n)
        shares = tails.pivot_table("share_below", "data", ["model", "tau"], sort=False)
        sums = tails.groupby(["model", "tau"])[["below", "n"]].sum()
        shares.loc["pooled"] = sums.below / sums.n
        losses = part.pivot_table("loss", "data", "model", sort=False)
        print(f"Level {level}: shares below\n{shares.round(2).to_string()}")
        print(f"Pooled: {shares.loc['pooled', 'calibrated'].round(3).tolist()}\n")
        print(f"Check loss, mean of three levels\n{losses.map('{:.4g}'.format).to_string()}")
        print(f"Lowest: {losses.idxmin(axis=1).value_counts().to_dict()}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["simulated", "held-out"])
    parser.add_argument("--sets", type=int, default=12)
    parser.add_argument("--more", type=Path)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for part in options.parts:
        {"simulated": simulated, "held-out": held_out}[part](options)
