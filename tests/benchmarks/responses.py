"""Two responses in one calibrated model: are the curves at their level, and the forecasts right?

    python tests/benchmarks/responses.py [data sets] [subjects]

Each data set gets a line of CSV as soon as it is done, and a summary follows. "Early" and "late"
are the halves of the range of log time.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1]))
import drug_and_effect as study


def coverage(levels, rows, **options):
    """Return the share of new rows within their 80% forecasts, by response and by time."""
    forecasts = levels.forecast(rows.drop(columns="y"), **options).to_numpy()
    inside = pd.Series((rows.y >= forecasts[:, 0]) & (rows.y <= forecasts[:, -1]))
    return inside.groupby([rows.DVID, np.where(rows.t < study.times(0.5), "early", "late")]).mean()


def one(seed, subjects):
    data, u = study.draw(seed, subjects)
    began = time.process_time()
    levels = nlqmm.fit(data=data, tau=[0.1, 0.5, 0.9], method="calibrated", **study.MODEL)
    found = {"seconds": time.process_time() - began, "notes": sum(len(r.notes) for r in levels)}
    for result in levels:
        shares = study.true_levels(result.params, u)
        found |= {f"{key} at {result.tau}": share for key, share in shares.items()}
    again = study.measured(np.random.default_rng(seed + 1000), u, 10)
    others = study.draw(seed + 2000, 2000, rows=1)[0]
    for name, rows, level in [("known", again, 1), ("new", others, 0)]:
        shares = coverage(levels, rows, level=level)
        found |= {f"{name} {key} {when}": share for (key, when), share in shares.items()}
    return found


def main(count=5, subjects=200):
    lines = []
    for seed in range(int(count)):
        lines.append(one(seed, int(subjects)))
        line = pd.DataFrame(lines[-1], pd.Index([seed], name="seed")).round(3)
        print(line.to_csv(header=not seed), end="", flush=True)
    print(pd.DataFrame(lines).agg(["mean", "min", "max"]).T.round(3))


if __name__ == "__main__":
    main(*sys.argv[1:])
