"""Plots of curves that sum over doses, and the prediction-corrected check."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plotting import dots, plt, words
from regimens import ORAL, study

import nlqmm

pytestmark = pytest.mark.filterwarnings("error::nlqmm.DataWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@cache
def fitted(left="{}"):
    """Fit five doses that are written with ADDL. Odd subjects get three times as much."""
    events = study(np.random.default_rng(0), 24, 5, [50, 52, 56, 58])
    events = events[(events.EVID == 0) | (events.TIME == 0)].assign(ADDL=4, II=12)
    events[["AMT", "DV"]] = events[["AMT", "DV"]].mul(1 + 2 * (events.ID % 2), axis=0)
    formula = " ~ ".join(map(left.format, ORAL.split(" ~ ")))
    events = events.assign(arm=events.ID % 2)
    return nlqmm.fit(formula, events, random="lCl + lV ~ 1 | ID", method="calibrated")


def summed(logs, times, amount):
    ka, cl, v = np.exp(logs[["lKa", "lCl", "lV"]])
    since = (times[:, None] - 12 * np.arange(5)).clip(0)
    return amount * ka / (v * ka - cl) * (np.exp(-cl / v * since) - np.exp(-ka * since)).sum(1)


def test_each_subject_s_course_with_its_doses():
    res = fitted()
    for subject, ax in zip((2, 3), res.plot_clusters(clusters=[2, 3]), strict=True):
        own, typical, doses = ax.lines
        times, amount = own.get_xdata(), 100 + 200 * (subject % 2)
        assert (times[0], times[-1]) == (0, 58)
        assert np.diff(times).max() < 0.5
        logs = res.params.add(res.random_effects.loc[subject], fill_value=0)
        assert_allclose(own.get_ydata(), summed(logs, times, amount), atol=1e-9)
        assert_allclose(typical.get_ydata(), summed(res.params, times, amount), atol=1e-9)
        assert_allclose(doses.get_xdata(), range(0, 60, 12))


def test_the_population_against_the_time_since_the_dose():
    res = fitted()
    for amount, ax in zip((100, 300), res.plot(by="arm"), strict=True):
        since, curve = ax.lines[0].get_data()
        assert set(dots(ax)[:, 0]) == {2, 4, 8, 10}
        assert_allclose(curve, summed(res.params, 48 + since, amount))
    assert "Dosed as ID =" in words(ax)
    times, curve = res.plot("TIME", by="arm")[1].lines[0].get_data()
    assert_allclose(curve, summed(res.params, times, 300), atol=1e-9)
    with pytest.raises(nlqmm.SpecificationError, match="not a covariate"):
        res.plot("AMT of dose")


def test_a_sample_in_mid_course_is_not_given_the_later_doses():
    events = study(np.random.default_rng(0), 6, 5, [13, 15, 20, 40, 46])
    events = events[(events.EVID == 0) | (events.TIME == 0)].assign(ADDL=4, II=12)
    res = nlqmm.nls(ORAL, events, group="ID")
    ax = res.plot(bands=False)
    last = 12 * (float(ax.get_title().split("TIME = ")[1].split(",")[0]) // 12)
    since, curve = ax.lines[0].get_data()
    assert_allclose(curve, summed(res.params, last + since, 100))


@pytest.mark.parametrize("adjust", [True, False])
def test_centiles_are_the_forecasts(adjust):
    res = fitted()
    since, curve = res.plot(by="arm", population=True, adjust=adjust)[0].lines[0].get_data()
    rows = {"ID": 0, "TIME": 48 + since}
    assert_allclose(curve, res.forecast(rows, level=0, adjust=adjust), rtol=1e-6)
    assert np.abs(curve - res.forecast(rows, level=0, adjust=not adjust)).max() > 1e-3


@pytest.mark.parametrize(("left", "back"), [("{}", False), ("log({})", False), ("log({})", True)])
def test_the_corrected_check_follows_bergstrand(left, back):
    res = fitted(left)
    ax = res.plot_check(corrected=True, n=40, back_transform=back)
    since, typical = res.model.data["TIME"] - 48, res.predict(level=0)
    values = pd.concat([res.model.endog, res.simulate(n=40)], axis=1)
    if back:
        values, typical = np.exp(values), np.exp(typical)
    middle = typical.groupby(since).transform("median")
    if left == "{}" or back:
        medians = values.mul(middle / typical, axis=0).groupby(since).median()
    else:
        medians = values.add(middle - typical, axis=0).groupby(since).median()
    # The full model's median curve differs a little from the fitted quantile curve.
    assert_allclose(ax.lines[0].get_ydata(), medians.iloc[:, 0], rtol=2e-3)
    edge = pd.DataFrame(ax.collections[1].get_paths()[0].vertices).groupby(0)[1]
    expected = medians.iloc[:, 1:].quantile([0.025, 0.975], axis=1).T
    assert_allclose(edge.agg(["min", "max"]), expected, rtol=2e-3)
    assert "prediction-corrected" in ax.get_ylabel()
