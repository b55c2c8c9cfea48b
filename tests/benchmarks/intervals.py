"""How often 95% bootstrap intervals cover the truth.

Run ``python tests/benchmarks/intervals.py``, or name a part. ``calibrated`` has logistic curves
with proportional scatter. ``default`` has the paper's scenario 1. Finished data sets
are kept in .runs/, so the study can be interrupted and extended.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import nlqmm
from nlqmm.simulation import generate, specification, truth

sys.path.insert(0, str(Path(__file__).parents[1]))
from designs import Design

KINDS = ("t", "percentile", "basic")
# Clusters, rows and levels.
CELLS = {
    "calibrated": [(m, n, [0.1, 0.5, 0.9]) for m, n in ((30, 10), (100, 10), (200, 4))],
    "default": [(30, 10, [0.5, 0.9]), (6, 10, [0.5])],
}


def one(part, clusters, rows, taus, seed, n_boot):
    """Return, for each level and parameter, whether each kind of interval covers it."""
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    design = Design(clusters=clusters, rows=rows)
    if part == "default":
        results = nlqmm.fit(
            data=generate(1, clusters=clusters, seed=seed), tau=taus, **specification(1)
        )
    else:
        results = nlqmm.fit(data=design.draw(seed)[0], tau=taus, method=part, **design.model())
    found = []
    for result in results.bootstrap(n_boot, seed, n_jobs=1):
        true = truth(1, result.tau)
        if part == "calibrated":
            variances = design.sds(result.tau).rename("var({})".format) ** 2
            true = pd.concat([design.coefficients(result.tau), variances])
        tables = {
            kind: pd.concat([result.conf_int(kind=kind), result.conf_int_re(kind=kind)])
            for kind in KINDS
        }
        for name in tables["t"].index.intersection(true.index):
            covers = {
                k: bool(t.lower[name] <= true[name] <= t.upper[name]) for k, t in tables.items()
            }
            about = {
                "part": part,
                "clusters": clusters,
                "rows": rows,
                "seed": seed,
                "tau": result.tau,
            }
            found.append(about | covers | {"name": name, "failed": result.boot.n_failed / n_boot})
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(CELLS))
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--n-boot", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--checkpoint", type=Path, default=Path(".runs/intervals.jsonl"))
    options = parser.parse_args()
    path = options.checkpoint
    path.parent.mkdir(exist_ok=True)
    sets = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    done = {tuple(each[0][key] for key in ("part", "clusters", "seed")) for each in sets}
    tasks = [
        (part, *cell, seed, options.n_boot)
        for seed in range(options.sets)
        for part in options.parts
        for cell in CELLS[part]
        if (part, cell[0], seed) not in done
    ]
    found = Parallel(options.jobs, return_as="generator")(delayed(one)(*task) for task in tasks)
    for rows in tqdm(found, total=len(tasks), disable=None):
        sets.append(rows)
        with path.open("a") as file:
            print(json.dumps(rows), file=file)

    for part, table in pd.DataFrame(row for rows in sets for row in rows).groupby("part"):
        print(f"\n{part}: {table.seed.nunique()} sets; {table.failed.mean():.2%} of refits failed")
        for kind in KINDS:
            shares = table.pivot_table(kind, ["clusters", "rows", "tau"], "name", sort=False)
            print(f"Coverage of {kind} intervals, %\n{(100 * shares).round(1).to_string()}")


if __name__ == "__main__":
    main()
