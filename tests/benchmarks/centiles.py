"""Do the population's centiles hold at every x, whatever the population's shape?

Run ``python tests/benchmarks/centiles.py``, or name a part. ``shapes`` has effects that are not
normal, ``correct`` measures what the correction costs where it is not needed, ``bands`` the
coverage of get_forecast, and ``speed`` the time for 100,000 rows.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parents[1]))
from populations import GRID, LAWS, TAUS, draw, fit, loss, misses, truth

ODD = [(law, clusters, 0.04) for law in LAWS if law != "normal" for clusters in (150, 600)]


def trial(law, clusters, noise, seed):
    warnings.simplefilter("ignore")
    results, fresh = fit(draw(law, clusters, seed, noise)), truth(law, noise)
    both = [results.forecast(GRID, 0, adjust=adjust) for adjust in (False, True)]
    noted = any("misses the population" in note for note in results.notes)
    return [misses(fresh, each) for each in both], [loss(fresh, each) for each in both], noted


def compare(options, cases, sets):
    for case in cases:
        seeds = range(round(options.size * sets[case[1]]))
        found = Parallel(options.jobs)(delayed(trial)(*case, seed) for seed in seeds)
        missed, losses, noted = (np.mean(each, axis=0) for each in zip(*found, strict=True))
        own, corrected = np.abs(missed).max(axis=(1, 2))
        print(
            "{}, {} clusters, CV {}".format(*case),
            f"({len(seeds)} sets): worst miss {own:.3f}, corrected {corrected:.3f};",
            f"loss ratio {losses[1] / losses[0]:.4f}; note in {noted:.0%}",
            flush=True,
        )


def shapes(options):
    compare(options, ODD, {150: 30, 600: 10})


def correct(options):
    cases = [("normal", clusters, noise) for clusters in (12, 40, 200) for noise in (0.04, 0.2)]
    compare(options, cases, {12: 100, 40: 60, 200: 20})


def covered(law, clusters, noise, seed):
    warnings.simplefilter("ignore")
    results = fit(draw(law, clusters, seed, noise))
    bands = results.bootstrap(50, linear=clusters > 200, n_jobs=1).get_forecast(GRID, 0)
    true = np.quantile(truth(law, noise), TAUS, axis=1).ravel()
    return ((bands.lower < true) & (true < bands.upper)).groupby("tau").mean()


def bands(options):
    for case in [*ODD, ("normal", 12, 0.04), ("normal", 40, 0.04), ("normal", 200, 0.04)]:
        seeds = range(round(options.size * (4 if case[1] > 200 else 10)))
        found = pd.DataFrame(Parallel(options.jobs)(delayed(covered)(*case, s) for s in seeds))
        print(
            "{}, {} clusters".format(*case),
            f"({len(seeds)} sets): {found.mean(axis=None):.3f} covered;",
            f"by level {found.mean().round(2).tolist()}",
            flush=True,
        )


def speed(options):
    results, new = fit(draw("skewed", 150)), draw("skewed", 16_667, seed=1)
    for name in ("forecast", "centile"):
        start = time.process_time()
        getattr(results, name)(new, level=0)
        print(f"{name}, {len(new):,} rows: {time.process_time() - start:.1f} processor seconds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["shapes", "correct", "bands", "speed"])
    parser.add_argument("--size", type=float, default=1, help="scales the number of data sets")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for part in options.parts:
        {"shapes": shapes, "correct": correct, "bands": bands, "speed": speed}[part](options)
