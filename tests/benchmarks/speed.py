"""Time whole calls, with no starting values, beside R's nlme and beside an earlier release.

Run ``python tests/benchmarks/speed.py --release FOLDER`` on an idle machine, or name some parts.
The folder holds that release's source, as ``git archive`` gives it. The part ``scenario`` needs R.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import real_series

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


def summarised(**options):
    return nlqmm.fit(**options).summary()


def typical(call, sets, **options):
    """Return the median time of a call, after one that warms the process."""
    return median([seconds(call, data=data, **options) for data in sets[:1] + sets][1:])


def elsewhere(release, function, *arguments):
    """Return what a function of this file gives in a new process, under a release or not."""
    path = os.pathsep.join(map(str, filter(None, [release, Path(__file__).parent, *sys.path])))
    code = f"import json, speed; print(json.dumps(speed.{function.__name__}(*{arguments!r})))"
    command = [sys.executable, "-P", "-W", "ignore", "-c", code]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))


def scenario(release):
    sets, model = [generate(1, seed=seed) for seed in range(7)], specification(1)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.csv") for k in range(len(sets))]
        for data, path in zip(sets, paths, strict=True):
            data.to_csv(path)
        script = Path(folder, "nlme.R")
        script.write_text(R_SCRIPT)
        output = subprocess.check_output(["Rscript", script, paths[0], *paths], text=True)
    r = median(map(float, output.split()[1:]))
    print(f"Scenario 1, R's nlme from the true values: {r:.3f} s")
    for method, levels in (("quadrature", [*TAUS, TAUS]), ("calibrated", [0.5, TAUS])):
        for tau in levels:
            fit, both = (
                typical(f, sets, tau=tau, method=method, **model) for f in (nlqmm.fit, summarised)
            )
            print(
                f"{method}, tau {tau}: fit {fit:.3f} s; with summary {both:.2f} s, {both / r:.0f} R"
            )
    for name, model, data in [
        ("Scenario 1, laplace", specification(1) | {"method": "laplace"}, sets),
        ("Scenario 4, quadrature", specification(4), [generate(4, seed=k) for k in range(5)]),
    ]:
        print(f"{name}: fit {typical(nlqmm.fit, data, **model):.3f} s")


def processor_times(call):
    """Return the processor seconds of a fit, and of that with its bootstrap, in one process."""
    first_fit()
    arguments, began = real_series.arguments(call), time.process_time()
    results = nlqmm.fit(**arguments)
    fitted = time.process_time()
    results.bootstrap(n_jobs=1).summary()
    return fitted - began, time.process_time() - began


def real(release):
    gains = []
    for name, call in real_series.calls(options.more).items():
        now, old = (elsewhere(each, processor_times, call) for each in (None, release))
        gains.append(old[1] / now[1])
        print(
            f"{name}: fit {now[0]:.1f} s, with summary {now[1]:.1f} s; the release's "
            f"{old[0]:.1f} s and {old[1]:.1f} s, which is {gains[-1]:.1f} times as long",
            flush=True,
        )
    print(f"Geometric mean {np.exp(np.mean(np.log(gains))):.1f}, least {min(gains):.1f}")


def small_times():
    data, one = [nlqmm.datasets.load("indometh")], [generate(1)]
    return [
        typical(nlqmm.fit, data * 15, **INDOMETH),
        typical(nlqmm.fit, one * 15, **specification(1)),
        typical(summarised, data * 3, **INDOMETH),
    ]


def small(release):
    runs = [[elsewhere(each, small_times) for each in (None, release)] for _ in range(2)]
    names = ("Indomethacin, fit", "Scenario 1, fit", "Indomethacin, fit and summary")
    for name, now, old in zip(names, *np.min(runs, axis=0), strict=True):
        print(f"{name}: {now:.3f} s, {now / old:.2f} times the release's")


def scaling(release):
    sets = {
        m: [generate(1, clusters=m, seed=k) for k in range(n)] for m, n in ((1000, 3), (30_000, 1))
    }
    for method, tau in [*(("quadrature", tau) for tau in TAUS), ("calibrated", 0.9)]:
        options = {"tau": tau, "method": method, **specification(1)}
        few = typical(nlqmm.fit, sets[1000], **options)
        many = seconds(nlqmm.fit, data=sets[30_000][0], **options)
        print(
            f"{method}, tau {tau}: 1,000 clusters {few:.2f} s; 30,000 {many / few:.1f} times that"
        )


def million_rows(method, call):
    """Return the seconds, and the process's peak memory in GB."""
    import resource

    call, data = {"fit": nlqmm.fit, "summary": summarised}[call], generate(1, clusters=100_000)
    taken = seconds(call, data=data, method=method, **specification(1))
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def million(release):
    old, peak = elsewhere(release, million_rows, "quadrature", "fit")
    print(f"A million rows, the release's fit alone: {old:.1f} s, {peak:.2f} GB")
    for method in ("quadrature", "calibrated"):
        now, peak = elsewhere(None, million_rows, method, "summary")
        print(f"{method}, fit and summary: {now:.1f} s, {now / old:.2f} of that, {peak:.2f} GB")


def linear(release, methods=("quadrature", "calibrated")):
    for method in methods:
        for k, clusters in ((1, 100), (2, 100), (3, 100), (1, 1000)):
            call = {"data": generate(k, clusters=clusters), "tau": TAUS, **specification(k)}
            one = median(seconds(nlqmm.fit, **call, method=method) for _ in range(3))
            results = nlqmm.fit(**call, method=method)
            taken, errors = seconds(results.bootstrap, linear=True), results.bse
            ratios = (errors / results.bootstrap().bse).to_numpy()
            print(
                f"{method}, scenario {k}, {clusters} clusters: {taken / one:.1f} fits' time; "
                f"{ratios.min():.2f} to {ratios.max():.2f} of the refitted errors"
            )


def first_fit():
    return nlqmm.fit(data=nlqmm.datasets.load("indometh"), **INDOMETH).llf


def startup(release):
    now, old = (
        min(seconds(elsewhere, each, first_fit) for _ in range(3)) for each in (None, release)
    )
    print(f"A new process's first fit: {now:.2f} s, and the release's {old:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    parts = {f.__name__: f for f in (real, scenario, small, scaling, million, linear, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--release", type=Path, required=True)
    parser.add_argument("--more", type=Path, help=real_series.HELP)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.release.resolve())
