"""Bootstrap standard errors from warm refits beside those from cold ones.

Run ``python tests/benchmarks/warm_starts.py``. The cold refits take about ten minutes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import real_series

import nlqmm
from nlqmm.simulation import generate, specification


def paired_ratios(warm, cold):
    """Return the ratios of the SDs of the draws that both have, and the noise of those ratios."""
    draws = [pd.concat({r.tau: r.boot.draws for r in each}, axis=1) for each in (warm, cold)]
    both = draws[0].dropna().index.intersection(draws[1].dropna().index)

    def ratios(replicates):
        return draws[0].loc[replicates].std() / draws[1].loc[replicates].std()

    again = np.random.default_rng(0).choice(both, (200, len(both)))
    return ratios(both), pd.DataFrame(map(ratios, again)).std()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--more", type=Path, help=real_series.HELP)
    parser.add_argument("--method", default="calibrated")
    parser.add_argument("--n-boot", type=int, default=200)
    parser.add_argument("--only", nargs="+", help="the names of some of the series")
    options = parser.parse_args()
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    models = {k: real_series.arguments(v) for k, v in real_series.calls(options.more).items()}
    models["Scenario 1"] = {**specification(1), "data": generate(1), "tau": [0.1, 0.5, 0.9]}
    print("Warm over cold standard errors, least and greatest, on the same resamples")
    for name in options.only or models:
        model = models[name] | {"method": options.method}
        warm, cold = (
            nlqmm.fit(**model).bootstrap(options.n_boot, warm=choice) for choice in (True, False)
        )
        ratios, noise = paired_ratios(warm, cold)
        ends = (f"{ratios[k]:.2f} ± {noise[k]:.2f}" for k in (ratios.idxmin(), ratios.idxmax()))
        failed = [each[0.5].boot.n_failed for each in (warm, cold)]
        print(f"{name}: {' to '.join(ends)}; failed {failed}", flush=True)


if __name__ == "__main__":
    main()
