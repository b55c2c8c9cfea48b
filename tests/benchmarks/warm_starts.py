"""Bootstrap standard errors from warm refits beside those from cold ones.

Run ``python tests/benchmarks/warm_starts.py``. The cold refits take about ten minutes.
"""

import argparse
import warnings
from pathlib import Path

import real_series

import nlqmm
from nlqmm.simulation import generate, specification


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--more", type=Path, help=real_series.HELP)
    parser.add_argument("--method", default="calibrated")
    parser.add_argument("--n-boot", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    models = {k: real_series.arguments(v) for k, v in real_series.calls(options.more).items()}
    models["Scenario 1"] = {**specification(1), "data": generate(1), "tau": [0.1, 0.5, 0.9]}
    print("Warm over cold standard errors, least and greatest, on the same resamples")
    for name, model in models.items():
        warm, cold = (
            nlqmm.fit(**model | {"method": options.method}).bootstrap(options.n_boot, warm=choice)
            for choice in (True, False)
        )
        ratios = (warm.bse / cold.bse).stack()
        failed = [each[0.5].boot.n_failed for each in (warm, cold)]
        print(f"{name}: {ratios.min():.2f} to {ratios.max():.2f}; failed {failed}")


if __name__ == "__main__":
    main()
