"""Replicates that start from the one-step estimate, and the linear bootstrap, against full fits."""

import numpy as np
import pandas as pd
import pytest
from designs import Design
from numpy.testing import assert_allclose

import nlqmm
from nlqmm import simulation
from nlqmm._estimation.replicates import two_steps
from nlqmm._inference.bootstrap import replicates
from nlqmm._inference.bootstrap.resamples import Resamples
from nlqmm._inference.results import analysis

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
DESIGN = Design(errors="skewed", clusters=100, rows=5)
DATA = DESIGN.draw(0)[0].assign(w=lambda d: 1 + d.g // 4 % 2, block=lambda d: d.g // 4)
CALLS = {
    "default": {"tau": [0.8]},
    "weighted": {"tau": [0.5], "weights": "w", "effects": "t", "covariance": "full"},
    "calibrated": {"tau": [0.1, 0.9], "method": "calibrated"},
    "censored": {"tau": [0.5], "method": "calibrated", "censored": {"below": 15}},
}


def fit(name, data=DATA):
    return nlqmm.fit(data=data, **DESIGN.model() | CALLS[name])


@pytest.mark.filterwarnings("ignore::nlqmm.BootstrapWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_draw_is_the_fit_to_copies_of_its_clusters(name, monkeypatch):
    monkeypatch.setattr(replicates.Replicator, "_afresh", lambda s, fits, _: ["slow"] * len(fits))
    results = fit(name).bootstrap(20, n_jobs=1)
    for b in range(3):
        taken = np.repeat(np.arange(100), Resamples(0, np.zeros(100, int)).counts(b).astype(int))
        copies = pd.concat(DATA[DATA.g == g].assign(g=k) for k, g in enumerate(taken))
        for result, cold in zip(results, fit(name, copies), strict=True):
            assert ((result.boot.draws.loc[b] - cold.params).abs() / result.bse).max() < 0.4


@pytest.mark.parametrize("name", CALLS)
def test_linear_errors_are_near_refitted_ones(name):
    refitted, linear = (fit(name).bootstrap(60, n_jobs=1, linear=k) for k in (False, True))
    ratios = (linear.bse / refitted.bse).to_numpy()
    # In a long tail one step falls short: at 0.9 its errors are 0.81 to 0.84 of fresh refits'.
    assert ratios.min() > (0.8 if name == "calibrated" else 0.85)
    assert ratios.max() < 1.15


def test_linear_errors_hold_where_the_errors_shape_is_far_from_normal():
    call = {"data": simulation.generate(2), "method": "calibrated", **simulation.specification(2)}
    refitted, linear = (nlqmm.fit(**call).bootstrap(30, n_jobs=1, linear=k) for k in (False, True))
    assert_allclose(linear.bse, refitted.bse, rtol=0.15)


def test_the_linear_bootstrap_of_nested_groups_gives_the_error_of_their_mean():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 3, 25)[DATA.block] + rng.normal(0, 1, 100)[DATA.g] + rng.normal(0, 1, 500)
    result = nlqmm.lqmm("y ~ 1", DATA.assign(y=y), group="block/g").bootstrap(1000, linear=True)
    assert result.bse.item() == pytest.approx(
        pd.Series(y).groupby(DATA.block).mean().sem(), rel=0.1
    )


def test_many_clusters_get_the_linear_bootstrap_unless_refits_are_asked_for(monkeypatch, tmp_path):
    monkeypatch.setattr(analysis, "LINEAR_FROM", 100)
    result = fit("default")[0.8]
    assert "linear cluster bootstrap" in str(result.summary())
    assert any("bootstrap is linear" in note for note in result.notes)
    result.save(tmp_path / "fit.json")
    loaded = nlqmm.load(tmp_path / "fit.json").bootstrap(210, linear=True)
    assert_allclose(loaded.boot.draws, result.bootstrap(210, linear=True).boot.draws)
    assert not result.bootstrap(5, n_jobs=1).boot.linear
    assert (
        not nlqmm.nlrq("y ~ SSlogis(x, A, m, s)", DATA[:120]).summary().as_text().count("linear c")
    )


def test_no_refit_is_drawn_along_a_plateau_of_the_check_loss():
    formula, data = "conc ~ SSoral1(Dose, Time, lKa, lCl, lV)", nlqmm.datasets.load("theoph")
    result = nlqmm.fit(formula, data, 0.9, group="Subject", method="calibrated")
    assert result.bootstrap(25, n_jobs=1).boot.n_failed == 0
    assert result.boot.draws.lKa.max() < 3


def test_a_first_step_out_of_the_curves_domain_is_not_taken_for_a_maximum(monkeypatch):
    def draws():
        call = {"fixed": "a + b ~ 1", "random": "a ~ 1 | g", "method": "calibrated"}
        result = nlqmm.fit("y ~ log(a + b * x)", DATA.assign(y=np.log(DATA.y + 50)), 0.1, **call)
        return result.bootstrap(8, n_jobs=1).boot.draws

    expected, climb = draws(), two_steps._climb
    monkeypatch.setattr(two_steps, "_climb", lambda *given: climb(*given[:-1], -50 * given[-1]))
    assert ((draws() - expected).abs() < 0.3 * expected.std()).all(axis=None)


def test_workers_give_the_serial_draws():
    serial, shared = (fit("calibrated").bootstrap(4, n_jobs=k)[0.9] for k in (1, 2))
    assert_allclose(serial.boot.draws, shared.boot.draws, rtol=1e-7)


def test_a_resample_that_loses_a_level_still_fails():
    data = DATA.assign(rare=DATA.g == 0)
    result = nlqmm.fit(data=data, **DESIGN.model() | {"fixed": ["Asym ~ rare", "xmid + scal ~ 1"]})
    with pytest.warns(nlqmm.BootstrapWarning, match="cannot tell"):
        failures = result.bootstrap(10, n_jobs=1).boot.failures
    lost = [b for b in range(10) if not Resamples(0, np.zeros(100, int)).counts(b)[0]]
    assert failures.index.tolist() == lost


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [("laplace", {}, "this laplace fit lacks"), ("quadrature", {"warm": False}, "no refits")],
)
def test_a_linear_bootstrap_that_has_no_meaning_is_refused(method, options, words):
    with pytest.raises(nlqmm.SpecificationError, match=words):
        nlqmm.fit(data=DATA, method=method, **DESIGN.model()).bootstrap(linear=True, **options)
