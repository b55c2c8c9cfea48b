"""Time fits to event tables, and score forecasts of a regimen that the fit has not seen.

Run ``python tests/benchmarks/doses.py``, or name some parts: speed, regimen.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
from regimens import ORAL, TRUTH, study

RANDOM = "lCl + lV ~ 1 | ID"
ERRORS = {
    "lognormal": lambda rng, c: c * rng.lognormal(0, 0.15, c.shape),
    "additive": lambda rng, c: c + rng.normal(0, 0.2, c.shape),
    "combined, t": lambda rng, c: c + (0.05 + 0.1 * c) * rng.standard_t(5, c.shape),
}


def speed():
    rng = np.random.default_rng(0)
    year = study(rng, 100, 365, lambda rng: np.sort(rng.uniform(0, 365 * 24, 10)), 24.0)
    late = year.assign(TIME=year.TIME + year.EVID * rng.uniform(0, 0.3, len(year)))
    missed = (year.EVID == 1) & (year.TIME > 0) & (rng.random(len(year)) < 0.1)
    phenobarb = "conc ~ superpose(SSbolus1(dose, time, lCl, lV), dose, time)"
    cases = {
        "Phenobarb": (phenobarb, nlqmm.datasets.load("phenobarb"), "lCl + lV ~ 1 | Subject"),
        "a year of daily doses": (ORAL, year, RANDOM),
        "the same, with a tenth missed": (ORAL, year[~missed], RANDOM),
        "the same, at irregular times": (ORAL, late.sort_values(["ID", "TIME"]), RANDOM),
    }
    for name, (formula, events, random) in cases.items():
        began = time.process_time()
        nlqmm.fit(formula, events, [0.1, 0.5, 0.9], random=random, method="calibrated")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        print(f"{name}: {time.process_time() - began:.1f} s, {peak} MB so far", flush=True)


def concentrations(rng, subjects, times, doses):
    logs = rng.normal([*TRUTH.values()], [0, 0.3, 0.2], (subjects, 3))
    (ka, cl, v), since = np.exp(logs.T)[..., None, None], times[:, None] - 12 * np.arange(doses)
    return (100 * ka / (v * ka - cl) * (np.exp(-cl / v * since) - np.exp(-ka * since))).sum(axis=2)


def regimen(studies=16, subjects=100):
    """Fit single doses, and count new subjects' values below the centiles after ten doses."""
    first, later = np.array([0.5, 1, 2, 4, 6, 8, 12, 24]), 108 + np.array([1, 2, 4, 8, 11.9])
    new = pd.DataFrame({"TIME": [0, *later], "AMT": [100, *0 * later], "ADDL": 9, "II": 12})
    one = pd.DataFrame({"TIME": [0, *first], "AMT": [100, *0 * first]})
    events = pd.concat([one.assign(ID=k, DV=0.0) for k in range(subjects)], ignore_index=True)
    for name, error in ERRORS.items():
        shares = []
        for rng in map(np.random.default_rng, range(studies)):
            values = error(rng, concentrations(rng, subjects, first, 1))
            events.loc[events.AMT == 0, "DV"] = values.ravel()
            result = nlqmm.fit(ORAL, events, [0.1, 0.9], random=RANDOM, method="calibrated")
            values = error(rng, concentrations(rng, 20_000, later, 10))
            centiles = result.forecast(new, level=0).to_numpy()[1:]
            shares.append((values[..., None] < centiles).mean(axis=0))
        misses = np.array(shares) - [0.1, 0.9]
        print(
            f"{name}: shares {np.mean(shares, axis=(0, 1)).round(3)}; the worst time misses by "
            f"{np.abs(misses.mean(axis=0)).max():.3f}, and the worst study by "
            f"{np.abs(misses.mean(axis=1)).max():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("speed", "regimen"):
        {"speed": speed, "regimen": regimen}[part]()
