"""How often a fit with no starting values reaches the maximum that the true values lead to.

``python tests/benchmarks/convergence.py`` fits the hand-written curves of tests/hand_written.py:
each at every set of true values, with the random effect on each parameter in turn, at three levels.
``--suite built-in`` fits the self-starting models of tests/curves.py, and ``--with-r`` then adds
R's nlme and nlrq.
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
from nlqmm._api.base import views_of

sys.path.insert(0, str(Path(__file__).parents[1]))
import hand_written
from curves import ERRORS, FAMILIES, draw

TAUS = (0.1, 0.5, 0.9)
KEYS = ["model", "clusters", "errors", "seed"]
# Other warnings, such as those of small clusters, are no sign of a missed maximum.
DOUBTS = ("did not converge", "maximum", "barely determine")
OUTCOME = ["tau", "converged", "shortfall", "warned", "seconds", "stage"]


def attempt(**arguments):
    """Return whether a fit converged, its log-likelihood, any doubt, and the stage that won."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nlqmm.NlqmmWarning)
        try:
            result = nlqmm.fit(**arguments)
        except nlqmm.NlqmmError:
            return False, float("-inf"), True, ""
    warned = any(words in str(each.message) for each in caught for words in DOUBTS)
    tries = views_of(result)[0].fit.estimate.tries
    stage = next((each.stage for each in tries if each.loglik > result.llf - 0.5), "")
    return result.converged, result.llf, warned, stage


def outcome(arguments, truth, tau):
    began = time.process_time()
    converged, llf, warned, stage = attempt(**arguments, tau=tau)
    seconds = time.process_time() - began
    reference = attempt(**arguments, tau=tau, start=truth)[1]
    return tau, converged, reference - llf, warned, seconds, stage


def ours(key):
    arguments, truth = draw(*key)
    return [(*key, *outcome(arguments, truth, tau)) for tau in TAUS]


def by_hand(number, case, seed, levels):
    """Fit one case at some levels. The numbers of clusters and the errors take turns."""
    rows = []
    for turn in range(number, number + levels):
        clusters, errors = (8, 15, 30)[(turn + number // 3) % 3], list(ERRORS)[number // 9 % 3]
        arguments, truth = hand_written.draw(case, 3 * seed + turn % 3, clusters, errors)
        key = (case.name, case.variant, "+".join(case.random), clusters, errors, seed)
        rows.append((*key, *outcome(arguments, truth, TAUS[turn % 3])))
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


def hand_written_table(options, seeds, parallel):
    cases = list(enumerate(hand_written.cases()))
    cases = [(k, case) for k, case in cases if case.name in (options.only or [case.name])]
    jobs = [delayed(by_hand)(*each, seed, options.levels) for seed in seeds for each in cases]
    found = itertools.chain.from_iterable(tqdm(parallel(jobs), total=len(jobs), disable=None))
    return pd.DataFrame(found, columns=["model", "variant", "random", *KEYS[1:], *OUTCOME])


def built_in_table(options, seeds, parallel):
    keys = list(itertools.product(options.only or FAMILIES, (6, 20, 100), ERRORS, seeds))
    found = tqdm(parallel(map(delayed(ours), keys)), total=len(keys), disable=None)
    table = pd.DataFrame(itertools.chain.from_iterable(found), columns=[*KEYS, *OUTCOME])
    if options.with_r:
        keys = [key for key in keys if FAMILIES[key[0]].in_r]
        batches = [keys[k::20] for k in range(20)]
        r = pd.concat(parallel(map(delayed(theirs), batches)))
        table = table.merge(r, how="left", on=[*KEYS, "tau"])
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=("hand-written", "built-in"), default="hand-written")
    parser.add_argument("--replicates", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--levels", type=int, default=3, help="of the three, for each case by hand")
    parser.add_argument("--only", nargs="+", help="the names of some curves")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--with-r", action="store_true")
    parser.add_argument("--output", help="a CSV file for the outcome of every fit")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.replicates)
    make = hand_written_table if options.suite == "hand-written" else built_in_table
    table = make(options, seeds, Parallel(n_jobs=options.jobs, return_as="generator"))
    table["nlqmm"] = table.converged & (table.shortfall <= 0.5)
    if options.output:
        table.to_csv(options.output, index=False)

    fitters = [name for name in ("nlqmm", "R_nlme", "R_nlrq") if name in table]
    print(f"Success, in per cent of {len(table)} fits of {table.model.nunique()} curves")
    for by in ("clusters", "errors", "tau", *(["model"] if options.suite == "built-in" else [])):
        print(100 * table[fitters].astype(float).groupby(table[by]).mean().round(4), end="\n\n")
    print("The stage that first reached the maximum", table.stage.value_counts(), sep="\n")
    missed = table[~table.nlqmm]
    print("Failures", missed.drop(columns=fitters).round(2).to_string(index=False), sep="\n")
    print(f"Reached the maximum: {table.nlqmm.sum()} ({table.nlqmm.mean():.2%})")
    silent = (~missed.warned).sum()
    print(f"Missed it with no warning: {silent} ({silent / len(table):.2%})")
    print(f"Reached it with a warning: {table.warned[table.nlqmm].mean():.2%}")
    print(f"CPU seconds a fit: median {table.seconds.median():.2f}, most {table.seconds.max():.1f}")


if __name__ == "__main__":
    main()
