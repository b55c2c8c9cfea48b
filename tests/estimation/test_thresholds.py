"""A shortcut that depends on the size of the data only saves time: the answer stays the same.

test_large.py has the thresholds of sampling, and test_blocks.py those of the blocks.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from designs import Design
from numpy.testing import assert_allclose

import nlqmm
from nlqmm._estimation.estimators.calibrated import pairs
from nlqmm._estimation.quadrature import likelihood, maximum, modes, nodes, posterior
from nlqmm._estimation.replicates import expansion

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
DESIGN = Design(clusters=40, rows=5)
CALL = DESIGN.model() | {"tau": 0.75, "method": "calibrated", "censored": {"below": 10}}


def analysis():
    return nlqmm.fit(data=DESIGN.draw(0)[0], **CALL).bootstrap(10, n_jobs=1)


as_small = cache(analysis)
# Each sets some thresholds so that the same small data lie beyond them.
BEYOND = {
    "few nodes": [
        (maximum, "_FREE_WORK", 0),
        (posterior, "_CHEAP_PAIRS", 0),
        (expansion, "_CHEAP_PAIRS", 0),
        (modes, "_MOST_ROWS", 0),
    ],
    "a rough start": [(maximum, "_COSTLY_WORK", 0)],
    "thinned nodes": [(posterior, "_PAIRS", 0)],
    "parts": [(likelihood, "_PART_ROWS", 110), (pairs, "_ONE_THREAD", 0)],
    "the rule of many effects": [(nodes, "_FEW_EFFECTS", 1), (nodes, "_MOST_PRODUCTS", 0)],
}


@pytest.mark.parametrize("name", BEYOND)
def test_both_sides_give_the_same_estimates_and_standard_errors(name, monkeypatch, request):
    small = as_small()
    for module, threshold, value in BEYOND[name]:
        monkeypatch.setattr(module, threshold, value)
    nodes.rule.cache_clear()
    request.addfinalizer(nodes.rule.cache_clear)
    large = analysis()
    assert not large.params.equals(small.params)
    assert ((large.params - small.params).abs() / small.bse).max() < 0.15
    assert large.llf == pytest.approx(small.llf, abs=0.1)
    assert_allclose(large.bse, small.bse, rtol=0.15)


@pytest.mark.parametrize("clusters", [10, 11])
def test_refits_on_both_sides_of_ten_clusters_equal_cold_ones(clusters):
    design = Design("linear", "constant", clusters=clusters, rows=8)
    warm, cold = (
        nlqmm.fit(data=design.draw(0)[0], **design.model()).bootstrap(12, warm=choice, n_jobs=1)
        for choice in (True, False)
    )
    assert_allclose(warm.bse, cold.bse, rtol=0.1)


def test_a_rare_covariate_in_the_curve_keeps_its_standard_error_in_large_data():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(4200), 10)
    x, rare = rng.uniform(0, 20, len(g)), 1.0 * (g % 280 == 7)
    y = rng.normal(50, 5, 4200)[g] / (1 + np.exp((10 - 4 * rare - x) / 3)) + rng.normal(size=len(g))
    data = pd.DataFrame({"g": g, "x": x, "rare": rare, "y": y})
    call = {"formula": "y ~ SSlogis(x, A, m + shift * rare, s)", "fixed": "m + shift ~ 1"}
    # The common clusters hardly bear on the shift, so a twentieth of them give the same answer.
    large, small = (
        nlqmm.fit(data=rows, **call, random="A ~ 1 | g").bootstrap(linear=True)
        for rows in (data, data[(g % 20 == 0) | (rare > 0)])
    )
    assert large.history.stage.iloc[-1] == "Newton" != small.history.stage.iloc[-1]
    assert large.params["shift"] == pytest.approx(small.params["shift"], abs=large.bse["shift"])
    assert large.bse["shift"] == pytest.approx(small.bse["shift"], rel=0.25)


def test_errors_that_are_first_learnt_on_a_part_lead_to_the_same_maximum(monkeypatch):
    design = Design(clusters=150, rows=6, errors="skewed")
    call = design.model() | {"data": design.draw(0)[0], "tau": 0.75, "method": "calibrated"}
    plain = nlqmm.fit(**call).bootstrap(linear=True)
    monkeypatch.setattr(maximum, "_COSTLY_WORK", 0)
    monkeypatch.setattr("nlqmm._estimation.quadrature.large._SHAPE_ROWS", 200)
    quick = nlqmm.fit(**call)
    assert quick.history.loglik.iloc[1] != plain.history.loglik.iloc[1]
    assert ((quick.params - plain.params).abs() / plain.bse).max() < 0.1
    assert quick.llf == pytest.approx(plain.llf, abs=0.1)
