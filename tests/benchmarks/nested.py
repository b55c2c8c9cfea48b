"""Nested groups: the time of two analyses, and whether the quick refits can be trusted.

Run ``python tests/benchmarks/nested.py PART``.

- ``times`` fits and summarises a field trial and a study with two occasions.
- ``refits`` compares the standard errors with those of fresh refits to the same resamples.
- ``coverage`` counts how often 95% intervals cover the truth. Finished data sets are kept in
  .runs/, so the study can be interrupted and extended.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
from designs import Design
from nested_designs import NestedDesign

COVERED = NestedDesign(blocks=20, plots=3, rows=7)
LEVELS = [0.5, 0.9]


def trial(sites=14, plots=20):
    """Return a trial of two varieties at several sites, where each plot has seven rates."""
    rng = np.random.default_rng(1)
    site, plot, step = np.indices((sites, plots, 7)).reshape(3, -1)
    variety, rate = plot % 2, 35.0 * step
    top, base, log_rate = rng.normal([11, 5, -4.3], [1.2, 0.9, 0.25], (sites, 3))[site].T
    top = top + 0.6 * variety + rng.normal(0, 0.6, (sites, plots))[site, plot]
    y = top + (base - top) * np.exp(-np.exp(log_rate) * rate) + rng.normal(0, 0.4, len(rate))
    return {
        "formula": "y ~ SSasymp(rate, top, base, lrc)",
        "data": pd.DataFrame(
            {"site": site, "plot": plot, "variety": variety, "rate": rate, "y": y}
        ),
        "tau": [0.1, 0.5, 0.9],
        "fixed": "top + base + lrc ~ variety",
        "random": ["top + base + lrc ~ 1 | site", "top ~ 1 | site:plot"],
        "method": "calibrated",
    }


def occasions(subjects=100):
    """Return a biexponential decay, seen twice in each subject with another late rate."""
    rng = np.random.default_rng(2)
    subject, visit, sample = np.indices((subjects, 2, 12)).reshape(3, -1)
    t = 0.1 * 160 ** (sample / 11)
    lA1, lrc1, lA2, lrc2 = rng.normal([4.5, 0.7, 3, -2], 0.25, (subjects, 4))[subject].T
    lrc2 = lrc2 + rng.normal(0, 0.15, (subjects, 2))[subject, visit]
    curve = np.exp(lA1 - np.exp(lrc1) * t) + np.exp(lA2 - np.exp(lrc2) * t)
    y = curve * np.exp(rng.normal(0, 0.12, len(t)))
    return {
        "formula": "y ~ SSbiexp(t, A1, lrc1, A2, lrc2)",
        "data": pd.DataFrame({"subject": subject, "visit": visit, "t": t, "y": y}),
        "random": ["A1 + lrc1 + A2 + lrc2 ~ 1 | subject", "lrc2 ~ 1 | subject:visit"],
        "method": "calibrated",
    }


def times(options):
    for study in (trial, occasions):
        call, began = study(), time.process_time()
        result = nlqmm.fit(**call)
        fitted = time.process_time()
        str(result.bootstrap(options.n_boot or 200, n_jobs=1).summary())
        print(
            f"{study.__name__}, {len(call['data'])} rows: fit {fitted - began:.1f} s, "
            f"summary {time.process_time() - fitted:.1f} s",
            flush=True,
        )


def refits(options):
    calibrated = {"method": "calibrated", "tau": 0.9}
    skewed, outliers = Design(errors="skewed"), Design("oral", errors="outliers")
    calls = {
        "trial": trial(12, 4) | calibrated,
        "occasions": occasions(14),
        "skewed errors": NestedDesign(skewed, 24, rows=6).call(0) | calibrated,
        "outliers": NestedDesign(outliers, 30, plots=2).call(0) | calibrated,
        "default method": COVERED.call(0) | {"tau": 0.9},
    }
    for name, call in calls.items():
        result = nlqmm.fit(**call)
        warm, cold = (
            result.bootstrap(options.n_boot or 24, warm=choice, n_jobs=1).boot.draws
            for choice in (True, False)
        )
        warm, cold = warm.align(cold, join="inner")
        ratios, gaps = warm.std() / cold.std(), (warm - cold).std() / cold.std()
        table = pd.DataFrame({"SE over the fresh one": ratios, "gap, in SEs": gaps})
        print(f"\n{name}, {len(warm)} pairs\n{table.dropna().round(2).to_string()}", flush=True)


def one_set(seed, n_boot):
    """Return, for each level and parameter, whether its default interval covers it."""
    results = nlqmm.fit(**COVERED.call(seed), tau=LEVELS, method="calibrated")
    found = []
    for result in results.bootstrap(n_boot, seed, n_jobs=1):
        table = pd.concat([result.conf_int(), result.conf_int_re()])
        about = {"seed": seed, "tau": result.tau, "failed": result.boot.n_failed / n_boot}
        for name, true in COVERED.truth(result.tau).items():
            covers = bool(table.lower[name] <= true <= table.upper[name])
            found.append(about | {"name": name, "covers": covers, "converged": result.converged})
    return found


def coverage(options):
    path = options.checkpoint
    path.parent.mkdir(exist_ok=True)
    sets = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for seed in range(len(sets), options.sets):
        sets.append(one_set(seed, options.n_boot or 60))
        with path.open("a") as file:
            print(json.dumps(sets[-1]), file=file)
    table = pd.DataFrame(row for rows in sets for row in rows)
    print(
        f"{len(sets)} sets; {table.converged.mean():.1%} converged; "
        f"{table.failed.mean():.2%} of refits failed. Coverage, %"
    )
    print((100 * table.pivot_table("covers", "name", "tau", sort=False)).round(1).to_string())


def main():
    parts = {part.__name__: part for part in (times, refits, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--n-boot", type=int)
    parser.add_argument("--checkpoint", type=Path, default=Path(".runs/nested.jsonl"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    parts[options.part](options)


if __name__ == "__main__":
    main()
