"""How often 95% bootstrap intervals of the default method cover the truth in scenario 1.

Run ``python tests/benchmarks/intervals.py``. Finished data sets are kept in .runs/, so the study
can be interrupted and extended.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import nlqmm
from nlqmm.simulation import generate, specification, truth

CELLS = [(30, 0.5), (30, 0.9), (6, 0.5)]
KINDS = ("t", "percentile", "basic")


def one(clusters, tau, seed):
    """Return whether each kind of interval covers each true value."""
    true = truth(1, tau)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
        result = nlqmm.fit(
            data=generate(1, clusters=clusters, seed=seed), tau=tau, **specification(1)
        )
        result.bootstrap(200, seed, n_jobs=1)
        intervals = {
            kind: pd.concat([result.conf_int(kind=kind), result.conf_int_re(kind=kind)])
            for kind in KINDS
        }
    row = {"clusters": clusters, "tau": tau, "seed": seed, "failed": result.boot.n_failed}
    for kind, table in intervals.items():
        for name in table.index.intersection(true.index):
            row[f"{kind} {name}"] = bool(table.lower[name] <= true[name] <= table.upper[name])
    for name, estimate in result.params.items():
        row |= {f"error {name}": estimate - true[name], f"se {name}": result.bse[name]}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--checkpoint", type=Path, default=Path(".runs/coverage.jsonl"))
    options = parser.parse_args()
    path = options.checkpoint
    path.parent.mkdir(exist_ok=True)
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    done = {(row["clusters"], row["tau"], row["seed"]) for row in rows}
    tasks = [(*cell, k) for k in range(options.sets) for cell in CELLS if (*cell, k) not in done]
    found = Parallel(n_jobs=-1, return_as="generator")(delayed(one)(*task) for task in tasks)
    for row in tqdm(found, total=len(tasks), disable=None):
        rows.append(row)
        with path.open("a") as file:
            print(json.dumps(row), file=file)

    for (clusters, tau), cell in pd.DataFrame(rows).groupby(["clusters", "tau"]):
        failed = cell.failed.mean() / 200
        print(f"\n{clusters} clusters, tau {tau}: {len(cell)} sets, {failed:.2%} of refits failed")
        part = {
            kind: cell.filter(regex=f"^{kind} ").rename(columns=lambda name: name.split(" ", 1)[1])
            for kind in (*KINDS, "error", "se")
        }
        table = pd.DataFrame({kind: 100 * part[kind].mean() for kind in KINDS})
        table["MC error of t"] = np.sqrt(table.t * (100 - table.t) / len(cell))
        table["bias / SD"] = part["error"].mean() / part["error"].std()
        table["median SE / SD"] = part["se"].median() / part["error"].std()
        table["% of SEs over 5 SD"] = 100 * (part["se"] > 5 * part["error"].std()).mean()
        print(table.round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
