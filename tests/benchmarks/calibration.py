"""Are the curves at their level? The calibrated method, the default, and nlme's normal quantiles.

Run ``python tests/benchmarks/calibration.py``. A cell is a curve, a kind of scatter, a kind of
errors, a number of rows and a level. ``--cache`` keeps finished fits, so that a run can resume.

A curve's true level is the share of a typical cluster's rows that lie below it, averaged over x.
The typical cluster has the mean of the data set's own effects, which keeps the luck of that draw
out of the figure. A curve's error is its root mean squared distance from the true quantile curve.
"""

import argparse
import itertools
import sys
import time
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy.special import ndtri

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
from designs import CURVES, ERRORS, GRID, SCATTERS, Design

TAUS = [0.1, 0.5, 0.9]
METHODS = ("calibrated", "quadrature", "nlme")
CELL = ["curve", "scatter", "errors", "rows", "tau"]


def curves(method, design, data, new, model):
    """Return the curve and the variances at each level, and whether the fit converged."""
    if method != "nlme":
        fits = nlqmm.fit(data=data, tau=TAUS, method=method, **model)
        return [(r.predict(new, level=0), np.diag(r.cov_re), r.converged) for r in fits]
    variance = "power" if design.scatter == "proportional" else "constant"
    mean = nlqmm.nlme(data=data, variance=variance, **model)
    f = mean.predict(new, level=0)
    sd = mean.scale * np.abs(f) ** (mean.power or 0)
    return [(f + ndtri(tau) * sd, np.diag(mean.cov_re), mean.converged) for tau in TAUS]


def trial(method, design, seed, widened):
    warnings.simplefilter("ignore")
    (data, u), began = design.draw(seed), time.process_time()
    try:
        found = curves(method, design, data, design.places(GRID), design.model(widened))
    except nlqmm.NlqmmError:
        return [{**asdict(design), "method": method, "tau": t, "converged": False} for t in TAUS]
    return [
        {
            **asdict(design),
            "method": method,
            "tau": tau,
            "converged": converged,
            "level": design.levels(curve.to_numpy(), u.mean()).mean(),
            "error": design.squared_error(curve.to_numpy(), tau),
            # Each variance over the truth, with the luck of the effects' draw taken out.
            **dict(
                zip(
                    ("var1", "var2"),
                    variances / (design.sds(tau) / design.sds(0.5) * u.std()) ** 2,
                    strict=True,
                )
            ),
            "seconds": time.process_time() - began,
        }
        for tau, (curve, variances, converged) in zip(TAUS, found, strict=True)
    ]


def report(table):
    cells = table.drop(columns="clusters").groupby(["method", *CELL]).mean()
    cells["error"] **= 0.5
    cells["miss"] = cells["level"] - cells.index.get_level_values("tau")
    cells["level ok"] = cells["miss"].abs() <= 0.02
    cells["variances ok"] = (cells[["var1", "var2"]] - 1).abs().max(axis=1) <= 0.25
    reference = "quadrature" if "quadrature" in cells.index else table["method"].iloc[0]
    cells["error ratio"] = (
        cells["error"].div(cells.loc[reference, "error"]).reorder_levels(cells.index.names)
    )
    cells["error ok"] = cells["error ratio"] <= 1.1
    checks = ["level ok", "variances ok", "error ok"]
    summary = cells.groupby("method")[[*checks, "converged", "seconds"]].mean()
    summary["median error ratio"] = cells.groupby("method")["error ratio"].median()
    summary["worst level"] = cells["miss"].abs().groupby("method").max()
    print(summary.round(3).to_string())
    ours = cells.loc["calibrated"]
    checks = checks if table["clusters"].iloc[0] > 50 else checks[2:]
    shown = ours.loc[~ours[checks].all(axis=1), ["level", "var1", "var2", "error ratio"]]
    print(f"\nThe calibrated method's misses, of {len(ours)} cells\n{shown.round(3).to_string()}\n")


def two_treatments(method, seed):
    """Errors skewed to the right in one arm and to the left in the other, which step 1 denies."""
    warnings.simplefilter("ignore")
    arms = {
        "a": Design(errors="skewed", clusters=100),
        "b": Design(errors="left-skewed", clusters=100),
    }
    drawn = {arm: design.draw(seed) for arm, design in arms.items()}
    data = pd.concat(d.assign(arm=k, g=k + d["g"].astype(str)) for k, (d, _) in drawn.items())
    model = arms["a"].model() | {"fixed": ["Asym ~ arm", "xmid + scal ~ 1"]}
    rows = []
    for result in nlqmm.fit(data=data, tau=TAUS, method=method, **model):
        for arm, design in arms.items():
            curve = result.predict(design.places(GRID).assign(arm=arm), level=0).to_numpy()
            level = design.levels(curve, drawn[arm][1].mean()).mean()
            rows.append((method, result.tau, arm, level, design.squared_error(curve, result.tau)))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["200", "12", "plain", "treatments"])
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--replicates", type=int, default=8, help="twice as many for 12 clusters")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cache", help="a folder")
    options = parser.parse_args()
    parallel = Parallel(n_jobs=options.jobs)
    for part in options.parts:
        count = options.replicates * (2 if part in ("12", "treatments") else 1)
        seeds = range(options.first_seed, options.first_seed + count)
        if part == "treatments":
            tasks = itertools.product(METHODS[:2], seeds)
            rows = itertools.chain(*parallel(itertools.starmap(delayed(two_treatments), tasks)))
            table = pd.DataFrame(rows, columns=["method", "tau", "arm", "level", "error"])
            table = (
                table.groupby(["tau", "arm", "method"]).mean().assign(error=lambda t: t.error**0.5)
            )
            print(f"Skewness that differs between treatments\n{table.unstack().round(3)}\n")
            continue
        if part == "plain":  # the true quantile curve lies outside the fitted family
            designs = itertools.product(list(CURVES)[:2], SCATTERS[::2], ERRORS[:2], [200], [4])
        else:
            designs = itertools.product(CURVES, SCATTERS, ERRORS, [int(part)], (4, 10))
        cached = {
            m: Memory(options.cache and f"{options.cache}/{m}", verbose=0).cache(trial)
            for m in METHODS
        }
        tasks = itertools.product(itertools.starmap(Design, designs), options.methods, seeds)
        rows = parallel(delayed(cached[m])(m, d, s, part != "plain") for d, m, s in tasks)
        print(f"Part {part}: {count} data sets a cell")
        report(pd.DataFrame(itertools.chain(*rows)))


if __name__ == "__main__":
    main()
