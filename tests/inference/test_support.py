"""Coefficients of which the data, or their resamples, say nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")


def sites(first, clusters=60):
    """Return lines with no effect of site, whose first clusters have the given sites."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(clusters), 4)
    site = np.array([*first, *"BC" * clusters])[g]
    data = pd.DataFrame({"g": g, "x": np.tile(np.arange(4.0), clusters), "site": site})
    return data.assign(y=5 + data.x + rng.normal(size=clusters)[g] + rng.normal(0, 0.5, len(g)))


@pytest.mark.parametrize("kind", ["t", "percentile"])
def test_a_level_of_one_cluster_has_no_interval_and_the_others_keep_theirs(kind):
    results = nlqmm.lqmm("y ~ x + site", sites("D"), [0.3, 0.7], group="g", method="calibrated")
    result = results.bootstrap(40, linear=True, interval=kind)[0.7]
    table, new = result.tidy().set_index("term").iloc[:, 2:], {"x": [1, 1], "site": ["B", "D"]}
    assert table.loc["site[T.D]"].isna().all()
    assert table.drop("site[T.D]").notna().all(axis=None)
    for bands in (result.get_prediction(new), result.get_forecast(new, 0)):
        assert bands.lower.isna().tolist() == [False, True]
    assert result.derived(["2 * x", "x * `site[T.D]`"]).se.isna().tolist() == [False, True]
    assert results.equality_test(["x", "site[T.D]"]).pvalue.isna().tolist() == [False, True, True]
    assert any("site[T.D] rests on a single cluster (0)" in note for note in result.notes)
    with pytest.raises(nlqmm.SpecificationError, match="has no standard error"):
        result.wald_test("site[T.C] = 0, site[T.D] = 0")


def test_a_lone_baseline_leaves_the_contrast_of_the_other_levels():
    result = nlqmm.lqmm("y ~ x + site", sites("A"), group="g").bootstrap(200, linear=True)
    assert result.bse.isna().tolist() == [True, False, True, True]
    contrast = result.t_test("site[T.B] - site[T.C] = 0")
    assert contrast.se.item() == pytest.approx(np.sqrt(1.0625 * 2 / 30), rel=0.3)


def test_a_dummy_in_the_curve_counts_too_and_a_mean_model_keeps_its_own_error():
    data = sites("D").assign(lone=lambda d: 1.0 * (d.g == 0))
    call = {"fixed": "a + b + c ~ 1", "random": "a ~ 1 | g"}
    result = nlqmm.nlme("y ~ a + b * x + c * lone", data, **call)
    assert result.bse["c"] == pytest.approx(1.03, rel=0.25)
    assert result.bootstrap(10, n_jobs=1).bse.isna().tolist() == [False, False, True]


@pytest.mark.parametrize(("first", "noted"), [("DD", True), ("DDD", True), ("D" * 8, False)])
def test_a_level_of_very_few_clusters_gets_a_note(first, noted):
    result = nlqmm.lqmm("y ~ x + site", sites(first), group="g").bootstrap(20, linear=True)
    assert result.bse.notna().all()
    assert any("site[T.D] rests on very few clusters" in note for note in result.notes) == noted


@pytest.mark.parametrize(("side", "shift", "limit"), [("below", -12, 2), ("above", 12, 11)])
def test_an_arm_that_is_wholly_censored_has_no_interval(side, shift, limit):
    data = sites("D" * 10, 30).assign(y=lambda d: d.y + shift * (d.site == "D"))
    call = {"group": "g", "method": "calibrated", "censored": {side: limit}}
    with pytest.warns(nlqmm.EstimateWarning, match=r"do not determine site\[T.D\]: .* censored"):
        result = nlqmm.lqmm("y ~ x + site", data, **call)
    assert result.bootstrap(8, n_jobs=1).conf_int().lower.isna().tolist() == [0, 0, 0, 1]


def test_forecasts_are_widened_alike_for_any_spelling_and_for_weights_as_for_copies():
    data, call = sites("", 6).assign(w=2.0), {"tau": [0.05, 0.95], "method": "calibrated"}
    fixed, new = ["a ~ site", "b ~ 1"], {"x": [1.0], "site": ["B"]}
    usual = {"formula": "y ~ a + b * x", "fixed": fixed, "random": "a ~ 1 | g"}
    eta = {"formula": "y ~ a + eta + b * x", "fixed": [*fixed, "eta ~ 0"], "random": "eta ~ 1 | g"}
    negligible = pd.concat([data, data.assign(g=data.g + 6, w=1e-9)])

    def forecast(model, data, **more):
        return nlqmm.fit(data=data, **model, **call, **more).forecast(new, 0)

    expected = forecast(usual, data)
    assert_allclose(forecast(eta, data), expected, rtol=2e-3)
    assert_allclose(
        nlqmm.lqmm("y ~ x + site", data, group="g", **call).forecast(new, 0), expected, rtol=2e-3
    )
    copies = forecast(usual, pd.concat([data, data.assign(g=data.g + 6)]))
    assert_allclose(forecast(usual, data, weights="w"), copies, rtol=2e-3)
    assert_allclose(forecast(usual, negligible, weights="w"), copies, rtol=2e-3)


@pytest.mark.parametrize(("small", "noted"), [(5, True), (20, False)])
def test_a_small_arm_gets_a_note_and_its_own_df_from_emmeans(small, noted):
    data = sites("D" * small).assign(treated=lambda d: d.site == "D")
    result = nlqmm.lqmm("y ~ x + treated", data, group="g").bootstrap(100, linear=True)
    assert any("rests on fewer than ten clusters" in note for note in result.notes) == noted
    assert (result.wald_test_terms(3).df_denom["treated"] < 6) == noted
