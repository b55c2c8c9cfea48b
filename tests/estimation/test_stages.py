"""Each stage of the search earns its place: some analysis is worse without it."""

from dataclasses import replace
from pathlib import Path

import hand_written
import numpy as np
import pandas as pd
import pytest
import twins
from hand_written import Case

import nlqmm
from nlqmm._api.base import views_of
from nlqmm._estimation.estimators.table import ESTIMATORS
from nlqmm._estimation.search import maximum, wider
from nlqmm._estimation.search.stages import STAGES
from nlqmm._formula import registry

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")

THEOPH = nlqmm.datasets.load("theoph")
ORAL = "conc ~ Dose * ka / (V * (ka - ke)) * (exp(-ke * Time) - exp(-ka * Time))"
MIXED = {"fixed": "ke ~ 1", "random": "ka + V ~ 1 | Subject"}
REVERSED = {"ka": 0.08, "ke": 1.5, "V": 0.03}


def by_hand(case, seed, clusters, tau):
    return lambda: nlqmm.fit(**hand_written.draw(case, seed, clusters)[0], tau=tau).llf


def thrift(result):
    """Return a score that gains 1 when the curve is evaluated half as often."""
    return -np.log2(views_of(result)[0].fit.estimate.evaluations)


def a_built_in_model_needs_no_wide_search():
    return thrift(nlqmm.nls("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", THEOPH))


def large_data_get_the_wider_search():
    model = hand_written.draw(Case("two growth spurts", 0, ("A2",)), 1, 120)[0]
    return nlqmm.nlme(**model).llf


def after_a_slip(slip, start=None):
    """Return the least-squares fit of a peak, by an optimiser whose first answer is spoilt."""
    real, slips = ESTIMATORS["nls"], [slip]

    def fit(*arguments):
        found = real.fit(*arguments)
        return slips.pop()(found) if slips else found

    x = np.linspace(0, 10, 40)
    y = 4 * np.exp(-((x - 6) ** 2) / 4) + np.random.default_rng(0).normal(0, 0.1, 40)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(ESTIMATORS, "nls", replace(real, fit=fit))
        curve, data = "y ~ A * exp(-((x - m) / s)^2)", {"x": x, "y": y}
        return nlqmm.nls(curve, data, fixed="A + m + s ~ 1", start=start)


def a_stop_short_is_made_good():
    return after_a_slip(lambda found: replace(found, loglik=found.loglik - 3), [2, 5, 3]).llf


def a_change_of_sign_is_undone():
    flip = np.array([1, 1, -1])
    return after_a_slip(lambda e: replace(e, beta=e.beta * flip, loglik=e.loglik + 1e-4)).params[
        "s"
    ]


def a_registered_start_function_is_followed():
    x = np.random.default_rng(0).uniform(0, 10, 200)
    nlqmm.register_model("ripple", "m + sin(w * t)", ["m", "w"], start=lambda t, y: {"w": 500.02})
    y = 3 + np.sin(500 * x) + np.random.default_rng(1).normal(0, 0.1, 200)
    return nlqmm.nls("y ~ ripple(x, m, w)", {"x": x, "y": y}).llf


def a_late_find_is_turned_round():
    """Only one cluster's fit has the right curve, and it has the two spurts the other way round."""
    blurred = np.array([600, 6, 0.11, -149, -520, 0.12, -150])
    swapped = np.array([30, 0, 0.22, -176, 50, 0.16, -130])
    call = twins.spurts(2, spread=2, noise=0.5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maximum, "candidates", lambda *_: [blurred])
        patch.setattr(wider, "without_clusters", lambda *_: [])
        patch.setattr(wider, "from_single_clusters", lambda _: [blurred, swapped])
        return nlqmm.nlme(twins.SPURTS, **call, control=nlqmm.Control(max_iter=20)).llf


def lag_leaves_its_kink():
    random = "lKa + lCl + lV + lLag ~ 1 | ID"
    return nlqmm.fit(twins.LAGGED, twins.lagged_tablets(4), random=random, method="calibrated").llf


def lowest_check_loss():
    data = pd.read_csv(Path(__file__).parents[1] / "reference" / "tails.csv")
    curve = "y ~ SSbiexp(x, a, b, c, d)"
    return 1000 * sum(nlqmm.nlrq(curve, rows, tau).llf for tau, rows in data.groupby("tau"))


def hears_of_the_better_order():
    notes = nlqmm.nlme(ORAL, THEOPH, **MIXED, start=REVERSED).notes
    return float(any("higher than the one that start= leads to" in note for note in notes))


# What each stage wins, as a score that is higher with it.
WINS = {
    "first starts": a_built_in_model_needs_no_wide_search,
    "subsample": large_data_get_the_wider_search,
    "pooled fits and their images": a_registered_start_function_is_followed,
    "without the clusters' effects": by_hand(Case("two growth spurts", 0, ("A2",)), 1, 30, 0.5),
    "single clusters": by_hand(Case("five-parameter log-logistic", 1, ("b",)), 2, 15, 0.9),
    "images of the leader": a_late_find_is_turned_round,
    "across kinks": lag_leaves_its_kink,
    "restart": a_stop_short_is_made_good,
    "preferred image": a_change_of_sign_is_undone,
    "polish": lowest_check_loss,
    "other orientations": hears_of_the_better_order,
}


@pytest.mark.parametrize("name", [stage.name for stage in STAGES])
def test_an_analysis_is_worse_without_a_stage(name, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    whole = WINS[name]()
    monkeypatch.setattr(maximum, "STAGES", tuple(each for each in STAGES if each.name != name))
    assert whole > WINS[name]() + 0.5
