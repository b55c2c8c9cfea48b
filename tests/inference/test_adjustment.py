"""The correction of population centiles, against known truth and for equivalent inputs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from populations import GRID, TAUS, draw, fit, loss, misses, truth
from regimens import study

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")
DATA, FRESH = draw("two subgroups", 300), truth("two subgroups")


@pytest.fixture(scope="module")
def results():
    return fit(DATA)


def line(data, formula="y ~ x", **options):
    return nlqmm.lqmm(formula, data, list(TAUS), **{"group": "g", "method": "calibrated"} | options)


def test_centiles_hold_in_each_third_though_the_effects_are_not_normal(results):
    assert np.abs(misses(FRESH, results.forecast(GRID, 0, adjust=False))).max() > 0.09
    assert np.abs(misses(FRESH, results.forecast(GRID, 0))).max() < 0.045
    assert sum("misses the population's centiles: where x is" in n for n in results.notes) == 1


def test_a_correct_model_is_left_nearly_alone():
    results, fresh = fit(draw("normal", 100)), truth("normal")
    own, corrected = (loss(fresh, results.forecast(GRID, 0, adjust=a)) for a in (False, True))
    assert corrected < 1.02 * own
    assert not any("misses" in note for note in results.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"censored": {"below": 12, "above": 120}},
        {"random": ["Asym ~ 1 | block", "Asym + xmid ~ 1 | block:g"]},
        {"formula": "-log(y) ~ -log(SSlogis(x, Asym, xmid, scal))"},
    ],
)
def test_it_works_with_censoring_nesting_and_a_transformed_response(options):
    data = DATA[DATA.g < 120].assign(block=DATA.g // 3)
    results = fit(data, **options)
    found = results.forecast(data, 0, back_transform=True)
    own = results.forecast(data, 0, back_transform=True, adjust=False)
    seen = (found[0.5] > 15) & (found[0.5] < 110)
    assert (data.y < found[0.5])[seen].mean() == pytest.approx(0.5, abs=0.03)
    assert (data.y < own[0.5])[seen].mean() != pytest.approx(0.5, abs=0.03)


def test_each_level_of_a_factor_gets_its_own_correction():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(400), 4)
    data = pd.DataFrame({"g": g, "x": rng.random(1600), "sex": np.where(g % 2, "f", "m")})
    spread = np.where(g % 2, 1, 3)
    data["y"] = data.x + spread * rng.normal(size=400)[g] + rng.normal(0, 0.3, 1600)
    for rows in (data, data.assign(sex=g % 2)):
        below = line(rows, "y ~ x + sex").forecast(level=0).gt(data.y, axis=0)
        assert_allclose(below.groupby(data.sex).mean(), [TAUS, TAUS], atol=0.025)


def test_curves_are_smooth_and_ordered_and_centile_is_their_inverse(results):
    new = pd.DataFrame({"x": np.linspace(0, 22, 150)})
    curves = results.forecast(new, 0)
    assert (curves.diff(axis=1).iloc[:, 1:] > 0).all(axis=None)
    assert (curves.diff().diff().abs().max() < 0.1 * curves.diff().abs().max()).all()
    for tau in TAUS:
        assert_allclose(results.centile(new.assign(y=curves[tau])), tau, atol=1e-7)
    assert (np.diff(results.centile({"x": [15] * 150, "y": np.arange(150.0)})) > 0).all()


def test_seasons_that_were_weighed_on_different_days_put_no_waves_into_a_chart():
    formula, soy = "weight ~ SSlogis(Time, Asym, xmid, scal)", nlqmm.datasets.load("soybean")
    results = fit(soy, formula=formula, random="Asym ~ 1 | Plot")
    assert (results.forecast({"Time": np.arange(14, 85)}, 0).diff()[1:] > 0).all(axis=None)


def test_visits_that_crowd_about_a_few_times_put_no_steps_into_a_chart():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    x = np.tile([0, 2, 5, 8, 12], 60) + rng.normal(0, 0.03, 300)
    y = x + rng.normal(size=60)[g] + rng.normal(0, 0.3 + x / 4)
    results = line(pd.DataFrame({"g": g, "x": x, "y": y}))
    slopes = results.forecast({"x": np.linspace(0, 12, 241)}, 0).diff() / 0.05
    assert slopes.max(axis=None) < 3  # the true ones are at most 1.5


def test_the_model_speaks_alone_beyond_the_data_in_far_tails_and_for_known_clusters(results):
    far = {"x": [-20.0, 45.0]}
    assert_allclose(results.forecast(far, 0), results.forecast(far, 0, adjust=False), rtol=1e-6)
    tails = {"x": [15.0, 15.0], "y": [20.0, 160.0]}
    own, corrected = (results.centile(tails, adjust=adjust) for adjust in (False, True))
    assert_allclose(np.minimum(corrected, 1 - corrected), np.minimum(own, 1 - own), rtol=0.3)
    assert results.forecast(DATA[:3]).equals(results.forecast(DATA[:3], adjust=False))


def test_units_labels_and_order_do_not_matter_and_weights_are_copies():
    data = DATA[DATA.g < 30].assign(w=1 + DATA.g % 2)
    copies = pd.concat([data, data[data.w == 2].assign(g=data.g + 100)])
    expected = line(copies).forecast(GRID, 0)
    assert_allclose(line(data, weights="w").forecast(GRID, 0), expected, atol=0.05)
    other = copies.assign(x=365 * copies.x + 9, y=copies.y / 10, g=(-copies.g).astype(str))[::-1]
    assert_allclose(10 * line(other).forecast(365 * GRID + 9, 0), expected, atol=0.05)


def test_bands_carry_the_error_of_the_correction_and_survive_saving(results, tmp_path):
    new = GRID[8:]
    bands = results.bootstrap(30, linear=True).get_forecast(new, 0)
    assert_allclose(bands.predicted, results.forecast(new, 0).T.stack())
    # The SE of a sample quantile of 300 clusters, with the density of the fresh rows.
    slopes = np.ptp(np.quantile(FRESH[8:], [TAUS - 0.02, TAUS + 0.02], axis=1), axis=0) / 0.04
    expected = slopes * np.sqrt(TAUS * (1 - TAUS) / 300)[:, None]
    assert np.median(bands.se / expected.ravel()) == pytest.approx(1, rel=0.4)
    results.save(tmp_path / "fit.json")
    assert_allclose(nlqmm.load(tmp_path / "fit.json").get_forecast(new, 0), bands)


def test_many_rows_get_what_a_few_do_even_across_a_jump():
    data = DATA[DATA.g < 40].assign(arm=np.where(DATA.g[:240] % 2, "a", "b"))
    results = line(data, "y ~ x + I(x > 11) + arm")
    new = draw("normal", 1500).assign(arm=lambda d: np.where(d.g % 3, "a", "b"))
    new.loc[5, "x"], new.loc[6, "y"], new.loc[7, "y"] = np.nan, np.nan, -500.0
    some = new.index[:40].union((new.x - 11).abs().nsmallest(40).index)
    assert_allclose(
        results.forecast(new, 0).loc[some], results.forecast(new.loc[some], 0), atol=0.03
    )
    assert_allclose(results.centile(new)[some], results.centile(new.loc[some]), atol=1e-3)


def test_a_new_dose_regimen_is_left_to_the_model():
    events = study(np.random.default_rng(0), 20, 3, [1, 4, 11, 13, 18, 25, 28, 35])
    formula = "DV ~ superpose(SSoral1(AMT, TIME, lKa, lCl, lV))"
    results = nlqmm.fit(formula, events, [0.1, 0.9], random="lCl ~ 1 | ID", method="calibrated")
    later = (events.TIME > 12) & (events.EVID == 0)
    scores = nlqmm.cross_validate(results, 2, forward="TIME", by="TIME since dose", n_jobs=1)
    assert scores.n.sum() == 2 * 20 * 7
    assert_allclose(scores.groupby("tau").share_below.mean(), [0.1, 0.9], atol=0.08)
    assert not np.allclose(*(results.forecast(level=0, adjust=a) for a in (False, True)), rtol=1e-3)
    for new in (events.assign(AMT=events.AMT * 0.7), events.assign(TIME=events.TIME * 1.5)):
        own, corrected = (results.forecast(new, 0, adjust=a)[later] for a in (False, True))
        assert_allclose(corrected, own, rtol=1e-6)
