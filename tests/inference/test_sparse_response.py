"""A response that few subjects have borrows no certainty from one that shares nothing with it."""

import re
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nlqmm

FORMULAS = {"y": "y ~ a + b * t", "z": "z ~ c + e * t"}
ENDS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(30), 4)
    t = np.tile([0.0, 1, 2, 3], 30)
    y, z = rng.normal(size=(2, 30))[:, subject] + t + rng.normal(0, 0.3, (2, 120))
    return pd.DataFrame({"id": subject, "t": t, "y": y, "z": np.where(subject < 4, z, np.nan)})


@pytest.fixture(scope="module")
def joint(data):
    return nlqmm.nlme(FORMULAS, data, fixed="b + e ~ 1", random="a + c ~ 1 | id")


@pytest.fixture(scope="module")
def alone(data):
    return nlqmm.nlme(FORMULAS["z"], data.dropna(), fixed="e ~ 1", random="c ~ 1 | id")


def test_least_squares_has_the_separate_fits_tests_and_intervals(data):
    both = nlqmm.nls(FORMULAS, data, fixed="a + b + c + e ~ 1")
    dense = nlqmm.nls(FORMULAS["y"], data, fixed="a + b ~ 1")
    sparse = nlqmm.nls(FORMULAS["z"], data.dropna(), fixed="c + e ~ 1")
    assert both.df_inference.to_dict() == {"a": 118, "b": 118, "c": 14, "e": 14}
    assert both.tidy().df.tolist() == [118, 118, 14, 14]
    assert any("Only 16 rows have the response 'z'" in note for note in both.notes)
    assert re.search(r"\ne +[\d.]+ +[\d.]+ +14\.0 ", str(both.summary()))

    def answers(fit, key, first, second):
        return [
            fit.conf_int().loc[[first, second]],
            fit.t_test(f"{first} + 2 * {second} = 1")[ENDS],
            fit.derived(f"{first} / {second}")[ENDS],
            fit.get_prediction({"t": [2.0], "response": [key]}),
            fit.emmeans("~ 1", param=second).tidy()[ENDS],
            astuple(fit.wald_test(f"{first} = 0.2, {second} = 1")),
        ]

    for alone, names in ((dense, "yab"), (sparse, "zce")):
        for ours, theirs in zip(answers(both, *names), answers(alone, *names), strict=True):
            assert_allclose(ours, theirs, rtol=1e-3)


def test_a_coefficient_has_the_df_of_what_it_rests_on_however_the_model_is_spelt(data):
    """The gap appears only in the dense response's curve, but is known no better than z's level."""
    formulas = {"y": "y ~ c + gap + b * t", "z": FORMULAS["z"]}
    shifted = nlqmm.nls(formulas, data, fixed="gap + b + c + e ~ 1")
    plain = nlqmm.nls(FORMULAS, data, fixed="a + b + c + e ~ 1")
    df = shifted.df_inference
    assert df["c"] == 14 < df["gap"] < 25
    assert df["gap"] == pytest.approx(plain.t_test("a - c").df.item(), rel=1e-3)
    assert shifted.t_test("c + gap").df.item() == 120 - 3
    assert shifted.wald_test("gap = 0, c + gap = 0").df_denom == 14


def test_a_mixed_model_counts_only_the_subjects_that_have_it(joint, alone):
    assert joint.df_inference.to_dict() == {"a": 89, "b": 89, "c": 11, "e": alone.df_inference}
    assert joint.shrinkage["c"] == pytest.approx(alone.shrinkage["c"], abs=1e-3)
    new, tails = {"t": [1.0]}, [0.05, 0.95]
    forecasts = [each.forecast(new, level=0, tau=tails).to_numpy()[-1] for each in (joint, alone)]
    assert forecasts[0] == pytest.approx(forecasts[1], abs=0.01)
    for name in "ce":
        ours, theirs = (fit.emmeans("~ 1", name).tidy() for fit in (joint, alone))
        width = (ours.upper - ours.lower) / (theirs.upper - theirs.lower)
        assert width.item() == pytest.approx(1, abs=0.05)


def test_a_response_that_is_measured_once_has_as_many_df_as_subjects(data):
    once = data.assign(z=(data.y + data.id % 3).where(data.t == 3))
    fit = nlqmm.nlme({**FORMULAS, "z": "z ~ a + c"}, once, fixed="b + c ~ 1", random="a ~ 1 | id")
    assert 28 <= fit.df_inference["c"] < 35


@pytest.mark.filterwarnings("ignore::nlqmm.BootstrapWarning")
def test_so_does_its_bootstrap(joint):
    fit = joint.update().bootstrap(4, n_jobs=1)
    assert fit.df_inference.to_dict() == {"a": 29, "b": 29, "c": 3, "e": 3}
    bands = fit.get_forecast({"t": [1.0]}, level=0, adjust=False)
    assert_allclose((bands.upper - bands.predicted) / bands.se, stats.t.ppf(0.975, [29, 3]))
    sigmas = fit.conf_int_re().loc[["y: sigma", "z: sigma"]]
    draws = fit._view.analysis.draws(0).extra
    errors = [np.std(draws[name], ddof=1) for name in sigmas.index]
    assert_allclose((sigmas.upper - sigmas.estimate) / errors, stats.t.ppf(0.975, [29, 3]))


@pytest.mark.parametrize("blank", ["t", "response"])
def test_a_given_measurement_that_cannot_be_used_is_named(joint, blank):
    given = pd.DataFrame({"t": [0.0, 1.0], "y": [0.5, 1.5], "response": "y"})
    given.loc[1, blank] = None
    with pytest.warns(nlqmm.DataWarning, match=f"not used.*index 1.*'{blank}' is missing"):
        joint.predict({"t": [2.0]}, given=given)


def test_so_it_is_with_one_response(alone):
    with pytest.warns(nlqmm.DataWarning, match="not used.*'t' is missing"):
        alone.predict({"t": [2.0]}, given={"t": [0.0, None], "z": [0.5, 1.5]})


def test_a_table_of_several_responses_says_which_is_on_the_log_scale(data):
    formulas = {"y": FORMULAS["y"], "z": "log(z) ~ c + e * t"}
    result = nlqmm.nls(formulas, data.assign(z=np.exp(data.z)), fixed="a + b + c + e ~ 1")
    assert "Estimates of y, log(z)" in str(result.emmeans("~ 1", at={"t": 1}))


def test_a_response_that_is_wholly_censored_is_named(data):
    model = {"fixed": "b + e ~ 1", "random": "a + c ~ 1 | id", "method": "calibrated"}
    with pytest.raises(nlqmm.DataError, match=r"'y ~ a \+ b \* t' has 0 measured.*by its key"):
        nlqmm.fit(FORMULAS, data.assign(z=data.z + 100), censored={"below": 50}, **model)
