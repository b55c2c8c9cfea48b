"""Fits with no starting values on curves and data that defeat other tools."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, arguments
from curves import ERRORS, FAMILIES, draw
from numpy.testing import assert_allclose

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")


def distance(result, model, name, truth):
    """Return the fitted curve's largest gap from the true one, over the true one's range."""
    true = FAMILIES[name].function(model["data"].x, **truth)
    return (result.predict(level=0) - true).abs().max() / np.ptp(true)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("errors", "tau"), list(zip(ERRORS, (0.1, 0.5, 0.9), strict=True)))
def test_every_curve_reaches_the_optimum_that_the_truth_leads_to(name, errors, tau):
    model, truth = draw(name, 20, errors, seed=1000)
    result = nlqmm.fit(**model, tau=tau)
    assert result.converged
    assert result.llf > nlqmm.fit(**model, tau=tau, start=truth).llf - 0.5
    assert distance(result, model, name, truth) < 0.2


@pytest.mark.parametrize("name", FAMILIES)
def test_a_tenth_of_gross_outliers_leaves_the_median_curve(name):
    model, truth = draw(name, 30, seed=1001)
    data, rng = model["data"], np.random.default_rng(0)
    wild = rng.random(len(data)) < 0.1
    data.loc[wild, "y"] += np.ptp(data.y) * rng.uniform(2, 10, wild.sum())
    result = nlqmm.fit(**model)
    assert result.converged
    assert distance(result, model, name, truth) < 0.15


@pytest.mark.parametrize("method", ["quadrature", "laplace"])
def test_heavy_ties(method):
    model, truth = draw("SSlogis", 30, seed=1002)
    step = truth["Asym"] / 5
    model["data"]["y"] = (model["data"].y / step).round() * step
    result = nlqmm.fit(**model, method=method)
    assert result.converged
    assert distance(result, model, "SSlogis", truth) < 0.15


@pytest.mark.parametrize("tau", [0.01, 0.99])
def test_extreme_levels_fit_with_a_warning(tau):
    model, _ = draw("SSasymp", 20, seed=1003)
    with pytest.warns(nlqmm.EstimateWarning, match="beyond"):
        result = nlqmm.fit(**model, tau=tau)
    assert result.converged
    assert (result.resid < 0).mean() == pytest.approx(tau, abs=0.03)


def test_a_logistic_far_out_on_its_plateau():
    model, truth = draw("SSlogis", seed=1004)
    data = model["data"]
    far = pd.concat([data.query("x > 9").assign(x=5000.0), data.query("x < 0.5").assign(x=-5000.0)])
    result = nlqmm.fit(**{**model, "data": pd.concat([data, far])})
    assert result.converged
    assert_allclose(result.params, list(truth.values()), rtol=0.15)


def test_first_order_absorption_where_the_rates_meet():
    rng = np.random.default_rng(0)
    data = draw("SSfol")[0]["data"]
    true = 4 * 0.25 * data.x * np.exp(-0.5 * data.x + 3)
    data["y"] = true * np.exp(rng.normal(0, 0.1, 20))[data.id] + rng.normal(0, 0.2, len(data))
    result = nlqmm.fit("y ~ SSfol(dose, x, lKe, lKa, lCl)", data, random="lCl ~ 1 | id")
    assert result.converged
    assert_allclose(result.predict(level=0), true, atol=0.06 * true.max())
    assert result.params["lKa"] >= result.params["lKe"]


def test_a_self_starting_model_inside_an_expression():
    data = nlqmm.datasets.load("theoph").query("Time > 0")
    formula = "log(conc) ~ log(SSfol(Dose, Time, lKe, lKa, lCl))"
    result = nlqmm.fit(formula, data, random="lKa + lCl ~ 1 | Subject")
    assert result.converged
    assert_allclose(result.params, [-2.46, 0.47, -3.23], atol=0.2)  # R's nlme, on the plain scale


@pytest.mark.parametrize("fitter", [nlqmm.fit, nlqmm.nlme])
def test_a_hopeless_start_is_not_the_end(fitter):
    model, _ = draw("SSlogis", seed=1005)
    result = fitter(**model, start={"Asym": 1, "xmid": 900, "scal": 1})
    assert result.llf == pytest.approx(fitter(**model).llf, abs=0.1)


def test_exponentials_come_out_fastest_first():
    model, truth = draw("SSbiexp", seed=1006)
    swapped = dict(zip(["A2", "lrc2", "A1", "lrc1"], truth.values(), strict=True))
    model["random"] = "A1 + A2 ~ 1"
    result, expected = nlqmm.fit(**model, start=swapped), nlqmm.fit(**model)
    assert result.params["lrc1"] > result.params["lrc2"]
    assert_allclose(np.sqrt(result.cov_re), np.sqrt(expected.cov_re), atol=0.2 * expected.scale)
    assert_allclose(result.fittedvalues, expected.fittedvalues, atol=0.2 * expected.scale)


def test_an_asymptote_that_the_data_never_approach_is_flagged():
    rng = np.random.default_rng(0)
    data = draw("SSmicmen")[0]["data"]
    data["y"] = data.x**1.1 * rng.normal(1, 0.1, 20)[data.id] + rng.normal(0, 0.2, len(data))
    with pytest.warns(nlqmm.NlqmmWarning):
        result = nlqmm.fit("y ~ SSasympOrig(x, Asym, lrc)", data, random="lrc ~ 1 | id")
    assert any("barely determine Asym" in note for note in result.notes)


@pytest.mark.parametrize("code", [1e5, 1e9])
def test_a_code_for_a_missing_value_leaves_nlrq_alone_and_is_named_by_fit(code, tmp_path):
    data = nlqmm.datasets.load("loblolly").sample(frac=1, random_state=0)
    formula, row = "height ~ SSasymp(age, Asym, R0, lrc)", data.height.idxmax()
    coded = data.assign(height=data.height.mask(data.index == row, code))
    assert_allclose(nlqmm.nlrq(formula, coded).params, nlqmm.nlrq(formula, data).params, rtol=1e-3)
    with pytest.warns(nlqmm.NlqmmWarning):
        nlqmm.fit(formula, coded, random="Asym ~ 1 | Seed").save(tmp_path / "fit.json")
    assert any(note.startswith(f"Row {row},") for note in nlqmm.load(tmp_path / "fit.json").notes)


@pytest.mark.parametrize("fitter", [nlqmm.fit, nlqmm.nlme])
def test_nearly_exact_data_converge_to_the_truth(fitter):
    rng = np.random.default_rng(0)
    data, heights = draw("SSlogis", 12)[0]["data"], rng.normal(20, 2, 12)
    data["y"] = heights[data.id] / (1 + np.exp((5 - data.x) / 1.2)) + rng.normal(0, 1e-5, len(data))
    result = fitter("y ~ SSlogis(x, Asym, xmid, scal)", data, random="Asym ~ 1 | id")
    assert result.converged
    assert_allclose(result.coef(), [(height, 5, 1.2) for height in heights], atol=1e-4)


@pytest.mark.parametrize("name", ["indometh", "theoph"])
def test_a_hand_written_curve_gives_its_effects_to_the_right_terms(name):
    case, model = CASES[name], arguments(name)
    model["formula"] = f"conc ~ {case['expr']}"
    result = nlqmm.fit(**model, fixed=" + ".join(case["params"]) + " ~ 1")
    assert result.llf > case["marginal"][1]["loglik"] - 0.2


def test_clusters_with_two_peaks_are_flagged_and_count_as_error():
    # A sign that the curve ignores gives each cluster two peaks, of which the prior favours one.
    rng = np.random.default_rng(0)
    cluster, x = np.repeat(np.arange(15), 6), np.tile(np.linspace(1, 2, 6), 15)
    y = rng.normal(1.2, 1, 15)[cluster] ** 2 * x + rng.normal(0, 0.02, len(x))
    data = pd.DataFrame({"g": cluster, "x": x, "y": y})
    with pytest.warns(nlqmm.EstimateWarning, match="two very different ways"):
        result = nlqmm.fit("y ~ a^2 * x", data, random="a ~ 1 | g")
    assert result.integration_error > 0.2


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_a_pooled_tail_curve_of_another_kind_than_the_median_is_found(seed):
    # At this level the slow exponential's amplitude changes sign.
    data = nlqmm.simulation.generate(4, seed=seed)
    formula = nlqmm.simulation.specification(4)["formula"]
    helped = nlqmm.nlrq(formula, data, 0.1, start=[2, 0.8, -0.1, -1.4])
    assert nlqmm.nlrq(formula, data, 0.1).llf > helped.llf - 0.5
