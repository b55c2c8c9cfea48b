"""Time whole calls, with no starting values, beside R's nlme on the same data.

Run ``python tests/benchmarks/speed.py`` on an idle machine, or name some of its parts:
fits, bootstrap, scaling, memory, startup. The first part needs R.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import pandas as pd

import nlqmm
from nlqmm.simulation import generate, specification

TAUS = (0.1, 0.5, 0.9)
INDOMETH = {
    "formula": "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)",
    "random": "A1 + lrc1 + A2 ~ 1 | Subject",
}
R_SCRIPT = """
library(nlme)
for (path in commandArgs(TRUE)) {
  data <- read.csv(path)
  cat(system.time(nlme(y ~ SSfpl(x, lower, upper, xmid, scal), data,
      fixed = lower + upper + xmid + scal ~ 1, random = upper + xmid ~ 1 | cluster,
      start = c(10, 70, 10, 3)))[["elapsed"]], "")
}
"""


def seconds(call, *arguments, **options):
    began = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - began


def typical(sets, **options):
    """Return the median time of a fit, after one that warms the process."""
    return median([seconds(nlqmm.fit, data=data, **options) for data in sets[:1] + sets][1:])


def fits():
    sets = {k: [generate(k, seed=seed) for seed in range(15)] for k in (1, 4)}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.csv") for k in range(len(sets[1]))]
        for data, path in zip(sets[1], paths, strict=True):
            data.to_csv(path)
        script = Path(folder, "nlme.R")
        script.write_text(R_SCRIPT)
        output = subprocess.check_output(["Rscript", script, paths[0], *paths], text=True)
    r = median(map(float, output.split()[1:]))
    print(f"Scenario 1, R's nlme from the true values: {r:.3f} s")
    for scenario, method in ((1, "laplace"), (1, "quadrature"), (4, "quadrature")):
        for tau in TAUS:
            t = typical(sets[scenario], tau=tau, method=method, **specification(scenario))
            print(f"Scenario {scenario}, {method}, tau {tau}: {t:.3f} s, {t / r:.1f} times R")


def bootstrap():
    models = {
        "Indomethacin": {**INDOMETH, "data": nlqmm.datasets.load("indometh")},
        "Scenario 1": {**specification(1), "data": generate(1)},
    }
    first = seconds(nlqmm.fit(**models["Indomethacin"]).bootstrap)
    print(f"Indomethacin, the first bootstrap of a process, default n_jobs: {first:.1f} s")
    nlqmm.fit(**models["Indomethacin"]).bootstrap(20, n_jobs=2)
    for name, model in models.items():
        for method in ("quadrature", "laplace"):
            for tau in TAUS:
                options = {**model, "tau": tau, "method": method}
                one = median(seconds(nlqmm.fit, **options) for _ in range(7))
                t = seconds(nlqmm.fit(**options).bootstrap, 200, n_jobs=2)
                print(f"{name}, {method}, tau {tau}: {t:.1f} s, {t / one:.0f} fits of {one:.3f} s")


def scaling():
    for method in ("quadrature", "laplace"):
        for tau in (0.5, 0.9):
            times = {}
            for clusters, rows in ((100, 10), (1000, 10), (10_000, 10), (100, 100), (100, 1000)):
                sets = [generate(1, clusters=clusters, rows=rows, seed=k) for k in range(3)]
                options = {"tau": tau, "method": method, **specification(1)}
                times[f"{clusters} x {rows}"] = round(typical(sets, **options), 3)
            print(f"{method}, tau {tau}, seconds by clusters x rows: {times}")


def large(shape, method):
    """Fit one large data set, in a process of its own so that its peak memory is its own."""
    import resource

    if shape == "many":
        data = generate(1, clusters=100_000)
    else:
        data = pd.concat([generate(1), generate(1, clusters=1, rows=50_000).assign(cluster=0)])
    began = time.perf_counter()
    result = nlqmm.fit(data=data, method=method, **specification(1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{len(data):,} rows in {result.ngroups:,} clusters, {method}: "
        f"{time.perf_counter() - began:.1f} s, {peak:.2f} GB, converged {result.converged}"
    )


def python(code):
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parent)


def memory():
    for shape in ("many", "lopsided"):
        for method in ("quadrature", "laplace"):
            python(f"import speed; speed.large({shape!r}, {method!r})")


def startup():
    libraries = "import pandas, scipy.optimize, sympy, formulaic"
    ours = f"import nlqmm; nlqmm.fit(data=nlqmm.datasets.load('indometh'), **{INDOMETH!r})"
    for code in (libraries, ours):
        print(f"{median(seconds(python, code) for _ in range(7)):.2f} s: {code[:47]}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    parts = {part.__name__: part for part in (fits, bootstrap, scaling, memory, startup)}
    for name in sys.argv[1:] or parts:
        parts[name]()
