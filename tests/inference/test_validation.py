"""Cross-validation against refits by hand, and tests of whole terms."""

import numpy as np
import pandas as pd
import pytest
from designs import Design
from lines import LINE, make_lines
from numpy.testing import assert_allclose

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
DESIGN = Design(clusters=40, rows=6)
DATA = DESIGN.draw(0)[0]


def fit(tau=(0.1, 0.9), data=DATA, **options):
    return nlqmm.fit(data=data, tau=tau, **{"method": "calibrated"} | DESIGN.model() | options)


def test_leaving_out_each_cluster_equals_doing_so_by_hand():
    data = DATA[DATA.g < 6].sample(frac=1, random_state=0)
    call = {"formula": "y ~ a + b * x", "tau": 0.7, "fixed": "a + b ~ 1", "group": "g"}
    curves = [
        nlqmm.nlrq(data=data[data.g != g], **call).predict(data[data.g == g]) for g in range(6)
    ]
    r = data.y - pd.concat(curves)
    losses = (r * (0.7 - (r < 0))).groupby(data.g).mean()
    (row,) = nlqmm.cross_validate(nlqmm.nlrq(data=data, **call), 6, level=0).itertuples()
    assert_allclose([row.loss, row.loss_se], [losses.mean(), losses.sem()], rtol=1e-5)
    assert (row.share_below, row.n) == (pytest.approx((r < 0).mean()), 36)


def test_it_prefers_the_true_model_whose_shares_are_at_their_level():
    line = nlqmm.lqmm("y ~ x", DATA, [0.1, 0.9], group="g", method="calibrated")
    mean = nlqmm.nlme(data=DATA, variance="power", **DESIGN.model())
    table = nlqmm.cross_validate(
        {"true": fit(), "line": line, "normal": mean}, 4, n_jobs=1, adjust=False
    )
    table = table.set_index(["model", "level", "tau"])
    assert (table.loss["true"] < table.loss["line"]).all()
    assert table.loss["true"][1].sum() < table.loss["true"][0].sum()
    assert_allclose(table.loss["normal"], table.loss["true"], rtol=0.08)
    assert_allclose(table.share_below["true"], [0.1, 0.9] * 2, atol=0.05)
    assert_allclose(
        table.excess, table.loss - table.loss.groupby(["level", "tau"]).transform("min"), atol=1e-12
    )


def test_the_folds_depend_on_the_seed_alone():
    result = fit(0.5, method="quadrature")
    serial = nlqmm.cross_validate(result, 2, n_jobs=1)
    pd.testing.assert_frame_equal(nlqmm.cross_validate(result, 2, n_jobs=2), serial)
    assert not nlqmm.cross_validate(result, 2, seed=1, n_jobs=1).equals(serial)


def test_different_left_sides_are_scored_in_the_columns_units():
    logs = fit(formula="-log(y) ~ -log(SSlogis(x, Asym, xmid, scal))")
    table = nlqmm.cross_validate({"y": fit(), "log": logs}, 3, level=0, n_jobs=1)
    table = table.set_index(["model", "tau"]).sort_index()
    assert_allclose(table.loss["log"], table.loss["y"], rtol=0.05)


def test_nested_and_censored_fits_are_scored():
    data = DATA.assign(block=DATA.g // 4)
    result = fit(0.5, data, random="Asym ~ 1 | block/g", censored={"below": 20})
    forward = nlqmm.cross_validate(result, 2, forward="x", n_jobs=1)
    assert (forward.level.item(), forward.n.item()) == (2, 200)
    assert_allclose(forward.share_below, 0.5, atol=0.1)
    table = nlqmm.cross_validate(result, 2, n_jobs=1)
    assert table.level.tolist() == [0, 2]
    assert_allclose(table.share_below, 0.5, atol=0.1)


def test_a_fold_that_cannot_be_fitted_is_reported():
    data = DATA.assign(rare=DATA.g == 0)
    result = nlqmm.nls("y ~ a + b * x", data, fixed=["a ~ rare", "b ~ 1"], group="g")
    with pytest.warns(nlqmm.ConvergenceWarning, match="in 1 of 5 folds"):
        assert nlqmm.cross_validate(result, level=0).n.item() == 192


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: nlqmm.cross_validate([r, r.update(data=DATA[1:])]), "same rows"),
        (lambda r: nlqmm.cross_validate(r, 1), "folds must be"),
        (lambda r: nlqmm.cross_validate(r, level=1), "no clusters of several rows"),
        (lambda r: nlqmm.cross_validate([r, 3]), "needs fitted results"),
        (lambda r: nlqmm.cross_validate(r, forward="x"), "needs clusters in which 'x' varies"),
        (lambda r: nlqmm.cross_validate(r, by=["x"]), "name of one column"),
    ],
)
def test_each_refusal_names_its_cause(call, words):
    with pytest.raises(nlqmm.SpecificationError, match=words):
        call(nlqmm.nls("y ~ a + b * x", DATA, fixed="a + b ~ 1"))


@pytest.mark.parametrize("terms", ["Year * Variety", "Year:Variety", "0 + Year + poly(Time, 2)"])
def test_the_tests_of_terms_equal_those_of_statsmodels(terms):
    from statsmodels.formula.api import ols

    soy = nlqmm.datasets.load("soybean")
    ours = nlqmm.nls("weight ~ a", soy, fixed=f"a ~ {terms}").wald_test_terms()
    soy = soy.assign(Year=soy.Year.astype(str), t=(soy.Time - soy.Time.mean()) ** 2)
    if "poly" in terms:
        expected = ols("weight ~ 0 + Year + Time + t", soy).fit().f_test("Time = 0, t = 0")
        assert ours.loc["a.poly(Time, 2)", "statistic"] == pytest.approx(expected.fvalue)
        return
    theirs = ols(f"weight ~ {terms}", soy).fit().wald_test_terms(scalar=True).table
    assert_allclose(
        ours.loc["a." + theirs.index, "statistic"], theirs.statistic.astype(float), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore:These fits differ in their weights")
@pytest.mark.parametrize(
    "change", [{"group": "pair"}, {"weights": "w"}, {"censored": {"below": 40}}]
)
def test_the_order_of_the_fits_does_not_matter(change):
    data = DATA[DATA.g < 16].assign(pair=DATA.g // 2, w=1 + 9 * (DATA.g < 4))
    call = {"group": "g", "method": "calibrated", "censored": {"below": 10}}
    fits = [
        ("a", nlqmm.lqmm("y ~ x", data, **call)),
        ("b", nlqmm.lqmm("y ~ x", data, **call | change)),
    ]
    first, second = (
        nlqmm.cross_validate(dict(each), 2, n_jobs=1).set_index(["model", "level"]).sort_index()
        for each in (fits, fits[::-1])
    )
    pd.testing.assert_frame_equal(first, second)


def test_each_row_is_scored_at_its_own_limit():
    data = DATA.assign(limit=10 + 60 * (DATA.g % 3 == 0))
    result = fit(0.5, data, censored={"below": "limit"})
    (row,) = nlqmm.cross_validate(result, 3, level=0, n_jobs=1).itertuples()
    curve, y = result.forecast(level=0), data.y.clip(data.limit)
    assert row.loss == pytest.approx((y - curve.clip(data.limit)).abs().mean() / 2, rel=0.06)
    assert row.share_below == pytest.approx((y < curve)[curve >= data.limit].mean(), abs=0.04)


def test_the_parts_of_a_column_add_up_to_the_whole_and_show_where_a_curve_misses():
    data = DATA.assign(arm=np.where(DATA.g % 2, "new", "old"), level=DATA.g % 2)
    line = nlqmm.lqmm("y ~ 1", data, group="g", method="calibrated")
    call = {"folds": 2, "level": 0, "n_jobs": 1, "adjust": False}
    whole, thirds = nlqmm.cross_validate(line, **call), nlqmm.cross_validate(line, by="x", **call)
    assert thirds.n.tolist() == [80, 80, 80]
    assert thirds.x[0] == f"{data.x.min():.6g} to {data.x.nsmallest(80).max():.6g}"
    assert thirds.loss.mean() == pytest.approx(whole.loss.item())
    assert thirds.share_below[0] > 0.9 > 0.1 > thirds.share_below[2]
    assert nlqmm.cross_validate(line, by="arm", **call).arm.tolist() == ["new", "old"]
    assert nlqmm.cross_validate(line, by="level", **call).by.tolist() == [0, 1]


def test_held_out_centiles_are_corrected_from_the_other_folds_alone():
    data, call = DATA[DATA.g < 8], {"tau": 0.7, "group": "g", "method": "calibrated"}
    curves = [
        nlqmm.lqmm("y ~ x", data[data.g != g], **call).forecast(data[data.g == g], 0)
        for g in range(8)
    ]
    r = data.y - pd.concat(curves)
    table = nlqmm.cross_validate(nlqmm.lqmm("y ~ x", data, **call), 8, level=0, n_jobs=1)
    assert table.loss.item() == pytest.approx((r * (0.7 - (r < 0))).mean(), rel=0.02)


@pytest.mark.parametrize("method", ["calibrated", "quadrature", "nlme"])
def test_forward_forecasts_equal_those_made_by_hand_from_earlier_rows(method):
    data = make_lines(4, 4).assign(visit=lambda d: d.x.round())

    def fitted(rows):
        call = {"fixed": "a + b ~ 1", "random": "a ~ 1 | unit"}
        if method == "nlme":
            return nlqmm.nlme(LINE, rows, **call)
        return nlqmm.fit(LINE, rows, **call, method=method)

    misses = []
    for unit, own in data.groupby("unit"):
        result = fitted(data[data.unit != unit])
        tell = result.forecast if method == "calibrated" else result.predict
        for visit in np.unique(own.visit)[1:]:
            now = own[own.visit == visit]
            misses += (now.y - tell(now, given=own[own.visit < visit])).tolist()
    dated = data.assign(visit=pd.Timestamp("2020") + pd.to_timedelta(data.visit, "D"))
    (row,) = nlqmm.cross_validate(fitted(dated), 4, forward="visit", n_jobs=1).itertuples()
    assert (row.level, row.n) == (1, len(misses))
    assert row.loss == pytest.approx(np.abs(misses).mean() / 2, rel=0.01)


def test_a_rounded_score_is_forecast_and_judged_before_rounding_but_simulated_after_it():
    rng, g, x = np.random.default_rng(0), np.repeat(np.arange(150), 6), np.tile(np.arange(6), 150)
    exact = 5 - 0.3 * x + rng.normal(0, 0.6, 150)[g] + rng.normal(0, 0.4, 900)
    data, taus = pd.DataFrame({"g": g, "x": x, "y": exact.round()}), [0.1, 0.5, 0.9]
    results = nlqmm.lqmm("y ~ x", data, taus, group="g", method="calibrated")
    assert results.forecast(level=0).gt(exact, axis=0).mean().tolist() == pytest.approx(
        taus, abs=0.02
    )
    scores = nlqmm.cross_validate(results, 2, level=0, by="x", n_jobs=1)
    assert (scores.share_below - scores.tau).abs().max() < 0.05
    assert (results.simulate(n=3) % 1 == 0).all(axis=None)
