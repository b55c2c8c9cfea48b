"""How often a fit with no starting values reaches the optimum that the true values lead to.

Run ``python tests/benchmarks/convergence.py``; ``--with-r`` adds R's nlme and nlrq.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
from curves import ERRORS, FAMILIES, draw

TAUS = (0.1, 0.5, 0.9)
KEYS = ["model", "clusters", "errors", "seed"]


def attempt(**arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
        try:
            result = nlqmm.fit(**arguments)
        except nlqmm.NlqmmError:
            return False, float("-inf")
    return result.converged, result.llf


def ours(key):
    arguments, truth = draw(*key)
    rows = []
    for tau in TAUS:
        began = time.perf_counter()
        converged, llf = attempt(**arguments, tau=tau)
        seconds = time.perf_counter() - began
        _, reference = attempt(**arguments, tau=tau, start=truth)
        rows.append((*key, tau, converged, reference - llf, seconds))
    return rows


def theirs(keys):
    """Return whether R's fits ended without an error, a row for each data set and level."""
    sets = []
    for key in keys:
        arguments, truth = draw(*key)
        start = truth if FAMILIES[key[0]].by_hand else None
        sets.append({**arguments, "data": arguments["data"].to_dict("list"), "start": start})
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "sets.json"), Path(folder, "found.csv")
        given.write_text(json.dumps(sets))
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, given, found], check=True, capture_output=True)
        table = pd.read_csv(found)
    return pd.concat(
        [pd.DataFrame([keys[k - 1] for k in table.pop("set")], columns=KEYS), table], axis=1
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--with-r", action="store_true")
    parser.add_argument("--output", help="a CSV file for the outcome of every fit")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.replicates)
    keys = list(itertools.product(FAMILIES, (6, 20, 100), ERRORS, seeds))
    parallel = Parallel(n_jobs=-1, return_as="generator")

    found = tqdm(parallel(map(delayed(ours), keys)), total=len(keys), disable=None)
    columns = [*KEYS, "tau", "converged", "shortfall", "seconds"]
    table = pd.DataFrame(itertools.chain.from_iterable(found), columns=columns)
    table["nlqmm"] = table.converged & (table.shortfall <= 0.5)
    fitters = ["nlqmm"]
    if options.with_r:
        batches = [keys[k::20] for k in range(20)]
        table = table.merge(pd.concat(parallel(map(delayed(theirs), batches))), on=[*KEYS, "tau"])
        fitters += ["R_nlme", "R_nlrq"]
    if options.output:
        table.to_csv(options.output, index=False)

    print(f"Success, in per cent of {len(table)} fits")
    for by in ("clusters", "model", "errors", "tau"):
        print(100 * table.groupby(by)[fitters].mean().round(4), end="\n\n")
    print("Failures", table[~table.nlqmm][columns].round(2).to_string(index=False), sep="\n")


if __name__ == "__main__":
    main()
