"""The long checks of the paper's scenarios. Run ``python tests/benchmarks/scenarios.py``."""

import itertools
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
import test_simulation as checks

if __name__ == "__main__":
    # In the tails the asymptote's variance runs 12% to 14% high. Only many replicates tell that
    # from the 15% that is allowed.
    for tau in (0.1, 0.9):
        checks.test_the_default_method_recovers_scenario_1(tau, 500)
        print(f"The default method recovers scenario 1 at tau = {tau}.")
    for scenario, tau in itertools.product((1, 2), (0.1, 0.5, 0.9)):
        checks.test_laplace_gives_the_papers_means(scenario, tau)
        print(f"The paper's algorithm gives its means in scenario {scenario} at tau = {tau}.")
