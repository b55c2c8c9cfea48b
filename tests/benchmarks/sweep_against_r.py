"""Compare `nlme`, given no start, with R's nlme started at the truth, on the sweep's analyses.

``python tests/benchmarks/sweep_against_r.py 200`` goes through the seeds whose estimator is `nlme`
until R has fitted 200, and lists those whose log-likelihood differs from R's by more than 0.1.
"""

import argparse
import itertools
import json
import math
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import joblib
import pandas as pd

from nlqmm._formula.definitions import R_MODELS

sys.path.insert(0, str(Path(__file__).parents[1]))
from sweep import plans, studies

# R's nlme has no weights of clusters and no event tables, and it is slow on many rows.
NOT_IN_R = ("weights", "event table", *plans.SINCE_0_4)
MOST_ROWS = 3_000
ALLOWED = 0.1


def studies_for_r():
    for seed in itertools.count():
        plan = plans.plan(seed, MOST_ROWS, NOT_IN_R)
        models = re.findall(r"SS\w+", plan.curve.text)
        if plan.estimator == "nlme" and all(model in R_MODELS for model in models):
            yield studies.simulate(plan)


def theirs(study):
    """Return R's log-likelihood, or NaN if it fails or takes over a minute."""
    names = [each.split(" ~ ")[0] for each in study.options["fixed"]]
    start = [v for name in names for k, v in study.truth.items() if k.split(".")[0] == name]
    call = study.options | {"formula": study.formula, "start": start}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call.json").write_text(json.dumps(call))
        study.data.to_csv(Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder]
        try:
            run = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
        except subprocess.SubprocessError:
            return float("nan")
    return float(run.stdout)


def ours(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = study.fit()
    said = any(re.search("converge|maximum", str(each.message)) for each in caught)
    return {"llf": result.llf, "converged": result.converged, "said": said}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--keep", type=Path, help="a JSON file that keeps R's values between runs")
    options = parser.parse_args()
    known = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    rows = []
    for study in studies_for_r():
        seed = study.plan.dice.seed
        # A change to the sweep may give a seed other data.
        key = joblib.hash((study.formula, study.options, study.data.to_csv()))
        if key not in known:
            known[key] = theirs(study)
            if options.keep:
                options.keep.write_text(json.dumps(known))
        rows.append({"seed": seed, "plan": str(study.plan), "R": known[key], **ours(study)})
        if sum(math.isfinite(row["R"]) for row in rows) == options.count:
            break
    table = pd.DataFrame(rows).assign(gap=lambda each: each.llf - each.R)
    below = table[table.gap < -ALLOWED]
    print(table[(table.gap.abs() > ALLOWED) | ~table.converged].round(2).to_string(index=False))
    print(f"{len(table)} fits, {table.converged.sum()} converged. R fitted {table.R.count()}.")
    print(f"Above R: {(table.gap > ALLOWED).sum()}. Below: {len(below)}.")
    print(f"Below without saying so: {(~below.said).sum()}.")


if __name__ == "__main__":
    main()
