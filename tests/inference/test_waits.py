"""Whatever can take long says how much work it has, and counts it off."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tqdm.auto
from numpy.testing import assert_allclose

import nlqmm
from nlqmm._inference.bootstrap import progress

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")
CURVE = "y ~ SSlogis(t, A, m, s)"


def growth(clusters, first=0):
    rng, (g, visit) = np.random.default_rng(first), np.indices((clusters, 6)).reshape(2, -1)
    t = 2.0 + 3 * visit
    y = rng.normal(20, 3, clusters)[g] / (1 + np.exp((9 - t) / 2)) + rng.normal(0, 0.5, len(g))
    return pd.DataFrame({"g": first + g, "arm": g % 2, "t": t, "y": y})


@pytest.fixture(scope="module")
def levels():
    call = {"fixed": "A ~ arm", "random": "A ~ 1 | g", "method": "calibrated"}
    return nlqmm.fit(CURVE, growth(12), [0.25, 0.75], **call).bootstrap(5, linear=True)


@pytest.fixture
def bars(monkeypatch):
    """Record the bars of a machine on which everything is slow."""
    found = {}

    def bar(desc, total, initial=0, **_):
        own = found[desc] = SimpleNamespace(total=total, n=0, counts=[initial], close=lambda: None)
        own.update, own.set_postfix_str = own.counts.append, lambda *_, **__: None
        return own

    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(tqdm.auto, "tqdm", bar)
    return found


@pytest.mark.parametrize(
    ("name", "work"),
    [
        ("Estimates", lambda fit: fit.emmeans("~ arm")),
        ("Estimates", lambda fit: fit.emmeans("~ arm", "area(t, 2, 17) + slope(t, 9)")),
        ("Estimates", lambda fit: fit.emmeans("~ arm", "steepest_at(t, 2, 17)")),
        ("Parameters", lambda fit: fit.parameters(["peak(t, 2, 17)", "reach(t, A / 2)"])),
        ("Learning the clusters", lambda fit: fit.predict(given=growth(260, first=100))),
        ("Bands", lambda fit: fit.get_prediction()),
        ("Bands", lambda fit: fit.get_forecast({"t": [5], "arm": [0]}, 0, adjust=False)),
        ("Simulating", lambda fit: fit.simulate(n=3)),
        ("Fitting", lambda _: nlqmm.nls_list(f"{CURVE} | g", growth(3))),
    ],
)
def test_the_bar_moves_in_steps_to_its_end(levels, bars, name, work):
    work(levels)
    assert len(bars[name].counts) > 1
    assert sum(bars[name].counts) == bars[name].total


def test_many_new_clusters_are_learnt_as_a_few_are(levels):
    many = growth(260, first=100)
    few = many[many.g % 50 == 9]
    assert_allclose(levels.predict(few, given=many), levels.predict(given=few), rtol=1e-3)
