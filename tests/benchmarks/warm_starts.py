"""Bootstrap standard errors from warm refits beside those from cold ones.

Run ``python tests/benchmarks/warm_starts.py``.
"""

import sys
import warnings
from pathlib import Path

import nlqmm
from nlqmm.simulation import generate, specification

sys.path.insert(0, str(Path(__file__).parents[1]))
from cases import SOYBEAN, arguments


def main():
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    models = {
        "Scenario 1, 30 clusters": {**specification(1), "data": generate(1, clusters=30)},
        "Soybean": {**SOYBEAN, "data": nlqmm.datasets.load("soybean")},
        "Theoph": arguments("theoph"),
        "Indomethacin": arguments("indometh"),
    }
    print("Warm over cold standard errors, least and greatest, on the same 200 resamples")
    for name, model in models.items():
        for tau in (0.1, 0.5, 0.9):
            warm, cold = (nlqmm.fit(**model, tau=tau).bootstrap(warm=w) for w in (True, False))
            ratios, failed = warm.bse / cold.bse, (warm.boot.n_failed, cold.boot.n_failed)
            print(f"{name}, tau {tau}: {ratios.min():.2f} to {ratios.max():.2f}; failed {failed}")


if __name__ == "__main__":
    main()
