"""Do fits with correlated errors recover the truth, and what does asking for them cost?

Run ``python tests/benchmarks/serial.py``, or name a part. ``levels`` judges curves, centiles and
variances, ``needless`` has independent errors, ``intervals`` measures the bootstrap's coverage,
``hessian`` that of `nlme`'s own intervals, and ``long`` the time and memory of long clusters.

In ``levels`` the population has the mean of the data set's own effects, which keeps the luck of
that draw out of the figures.
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtri

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
from series import MODEL, SDS, TRUE, curve, draw, error

TAUS = np.array([0.1, 0.5, 0.9])
GRID = pd.DataFrame({"t": np.arange(3.0, 26, 2)})
SCORES = ndtri(np.linspace(0.0005, 0.9995, 1000))
PROCESSES = {
    "smooth": {},
    "rough": {"rough": True, "reach": 3.0},
    "skewed": {"skewed": True},
    "short": {"rows": 4, "clusters": 250},
    "long range": {"reach": 10.0},
    "very long range": {"reach": 40.0},
}


def fit(data, correlation="~ t"):
    warnings.simplefilter("ignore")
    call = MODEL | {"method": "calibrated", "correlation": correlation}
    return nlqmm.fit(data=data, tau=list(TAUS), **call)


def noted(results, words):
    return any(words in note for note in results.notes)


def by_third(below):
    """Return the misses of the shares (times, rows, levels) in each third of the times."""
    return below.mean(axis=1).reshape(3, -1, len(TAUS)).mean(axis=1) - TAUS


def recovered(process, seed):
    data, skewed = draw(seed, **{"clusters": 100} | process), "skewed" in process
    results, plain, rng = fit(data), fit(data, None), np.random.default_rng(0)
    t, factors = GRID.to_numpy(), 1 + error(SCORES, skewed)
    means = {k: data[f"own {k}"].mean() for k in SDS}
    typical = curve(t, **TRUE | means) * factors
    effects = {k: means[k] + sd * rng.standard_normal(50_000) for k, sd in SDS.items()}
    everyone = curve(t, **TRUE | effects) * np.tile(factors, 50)
    found = {}
    for name, each in (("with", results), ("without", plain)):
        curves, centiles = (f(GRID, 0).to_numpy()[:, None] for f in (each.predict, each.forecast))
        found[name] = {
            "curves": by_third(typical[..., None] < curves),
            "centiles": by_third(everyone[..., None] < centiles),
            "variances": np.diag(each[0.5].cov_re) / np.square(list(SDS.values())),
            "note": noted(each, "so long a range" if each is results else "correlation="),
        }
    return found


def levels(options):
    for name, process in PROCESSES.items():
        seeds = range(round(20 * options.size))
        found = Parallel(options.jobs)(delayed(recovered)(process, seed) for seed in seeds)
        for model in found[0]:
            mean = {k: np.mean([f[model][k] for f in found], axis=0) for k in found[0][model]}
            print(
                f"{name}, {model} correlation= ({len(seeds)} sets): worst miss of a curve",
                f"{abs(mean['curves'].mean(axis=0)).max():.3f},",
                f"in a third of t {abs(mean['curves']).max():.3f},",
                f"of a centile there {abs(mean['centiles']).max():.3f};",
                f"variances {mean['variances'].round(2)} of the truth; note in {mean['note']:.0%}",
                flush=True,
            )


def losses(clusters, rows, seed):
    """Return the loss of a fresh row given its cluster's earlier ones, without and with."""
    data, fresh = draw(seed, clusters, rows, nugget=1), draw(10**6 + seed, 64, rows, nugget=1)
    fresh["g"] += 1000
    ahead = fresh.groupby("g").cumcount() - (2 + fresh.g % (rows - 2))
    fits, new = [fit(data, None), fit(data)], fresh[ahead == 0]
    found = []
    for each in fits:
        limits = each.forecast(new, given=fresh[ahead < 0]).to_numpy()
        r = np.outer(new.f, 1 + error(SCORES))[..., None] - limits[:, None]
        found.append((r * (TAUS - (r < 0))).mean())
    return *found, noted(fits[0], "correlation="), noted(fits[1], "so long a range")


def needless(options):
    for clusters, rows, sets in ((12, 8, 60), (40, 4, 40), (100, 10, 15)):
        seeds = range(round(sets * options.size))
        found = np.array(Parallel(options.jobs)(delayed(losses)(clusters, rows, s) for s in seeds))
        plain, serial, asked, doubted = found.mean(axis=0)
        se = np.diff(found[:, :2]).std() / np.sqrt(len(seeds)) / plain
        print(
            f"{clusters} clusters of {rows} ({len(seeds)} sets): loss ratio {serial / plain:.4f}",
            f"± {se:.4f}; the note to add correlation= in {asked:.0%}, of its range {doubted:.0%}",
            flush=True,
        )


def covered(seed):
    found = {}
    for result in fit(draw(seed, 100)).bootstrap(60, seed, n_jobs=1):
        stretch = 1 + error(ndtri(result.tau))
        true = TRUE | {"Asym": TRUE["Asym"] * stretch, "range": 2.0, "nugget": 0.15}
        true |= {"sd(Asym)": SDS["Asym"] * stretch, "sd(xmid)": SDS["xmid"]}
        ends = pd.concat([result.conf_int(), result.conf_int_re()])
        found |= {(k, result.tau): ends.lower[k] <= v <= ends.upper[k] for k, v in true.items()}
    return found


def intervals(options):
    seeds = range(round(120 * options.size))
    found = pd.DataFrame(Parallel(options.jobs)(map(delayed(covered), seeds))).mean()
    table = found.set_axis(pd.MultiIndex.from_tuples(found.index)).unstack()
    print(f"Coverage in {len(seeds)} sets\n{table.assign(all=table.mean(axis=1)).round(3)}")


def covered_by_nlme(seed):
    warnings.simplefilter("ignore")
    data, began = draw(seed, reach=3.0, nugget=0, rough=True), time.process_time()
    result = nlqmm.nlme(data=data, **MODEL, correlation="corExp(form = ~ t)", variance="power")
    fitted = time.process_time()
    text = str(result.summary())
    seconds = {"fit, s": fitted - began, "summary, s": time.process_time() - fitted}
    ends = result.conf_int()
    row = next(line for line in text.splitlines() if line.startswith("range"))
    ends.loc["range"] = [float(each) for each in row.split()[2:]]
    true = TRUE | {"range": 3.0}
    return {k: ends.lower[k] <= v <= ends.upper[k] for k, v in true.items()} | seconds


def hessian(options):
    seeds = range(round(300 * options.size))
    found = pd.DataFrame(Parallel(options.jobs)(map(delayed(covered_by_nlme), seeds)))
    print(f"Coverage and mean times in {len(seeds)} sets\n{found.mean().round(3)}")


def long(options):
    fit(draw(0)).forecast(GRID, 0)  # so that imports are not timed
    for rows in (125, 250, 500, 1000):
        data, seconds = draw(0, 12, rows), []

        def timed(function, *arguments, seconds=seconds):
            start, found = time.process_time(), function(*arguments)
            seconds.append(time.process_time() - start)
            return found

        timed(fit, data, None)
        timed(timed(fit, data).forecast, data[:rows])
        tracemalloc.start()
        fit(data)
        print(
            "12 clusters of {}: {:.1f} s without, {:.1f} s with,".format(rows, *seconds),
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB;",
            f"{seconds[2]:.1f} s to forecast one cluster",
            flush=True,
        )
        tracemalloc.stop()


if __name__ == "__main__":
    parts = {each.__name__: each for each in (levels, needless, intervals, hessian, long)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--size", type=float, default=1, help="scales the number of data sets")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options)
