"""Forecasts and simulations that pass a natural bound, or leave the curve's domain."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import nlqmm

RNG, G, X = np.random.default_rng(2), np.repeat(np.arange(40), 6), np.tile(np.arange(6.0), 40)
LATENT = 2.5 - X + RNG.normal(0, 1, 40)[G] + RNG.normal(0, 1, 240)


def fit(left, y, **options):
    data = pd.DataFrame({"g": G, "x": X, "y": y})
    with warnings.catch_warnings(action="ignore"):
        return nlqmm.lqmm(
            f"{left} ~ x", data, [0.03, 0.97], group="g", method="calibrated", **options
        )


@pytest.mark.parametrize(
    ("y", "left", "words", "remedy"),
    [
        (100 * expit(LATENT), "y", r"above 100.*qlogis\(y / 100\)", {"left": "qlogis(y / 100)"}),
        (expit(LATENT), "log(y)", r"above 1,.*qlogis\(y\)", {"left": "qlogis(y)"}),
        (expit(LATENT), "-log(y)", r"above 1,.*qlogis\(y\)", {"left": "qlogis(y)"}),
        (np.exp(LATENT / 2), "log(y + 3)", r"below 0.*log\(y\)", {"left": "log(y)"}),
        (LATENT.clip(None, 2), "y", "censored={'above': 2}", {"censored": {"above": 2}}),
    ],
)
def test_passing_a_bound_names_a_remedy_that_works(y, left, words, remedy):
    results, mended = fit(left, y), fit(y=y, **{"left": left} | remedy)
    new = {"x": [-0.5, 0, 5, 7]}
    for back in (False, True):
        with pytest.warns(nlqmm.EstimateWarning) as caught:
            (
                results.forecast(new, 0, back_transform=back),
                results.simulate(new, 50, back_transform=back),
            )
        for what in ("forecasts", "simulated values"):
            assert any(pd.Series([str(w.message) for w in caught]).str.contains(f"{what}.*{words}"))
        with warnings.catch_warnings(action="error"):
            mended.forecast(new, 0, back_transform=back), mended.simulate(n=20, back_transform=back)


def test_a_response_that_merely_stops_short_of_100_has_no_bound():
    with warnings.catch_warnings(action="error"):
        assert fit("y", 99.9 + 5 * (LATENT - LATENT.max())).simulate(n=50).max(axis=None) > 102


def test_simulation_leaves_out_undefined_curves_as_forecasts_do():
    rng = np.random.default_rng(1)
    y = 2 + np.sqrt(rng.gamma(2, 1, 40)[G] * (X + 1)) + rng.normal(0, 0.3, 240)
    call = {"random": "D ~ 1 | g", "start": {"a": 2, "D": 3}, "method": "calibrated"}
    result = nlqmm.fit("y ~ a + sqrt(D * x)", {"g": G, "x": X + 1, "y": y}, 0.1, **call)
    with pytest.warns(nlqmm.EstimateWarning, match="undefined at the effects of"):
        values = result.simulate({"x": np.full(20_000, 4.0)})[0]
    assert values.notna().all()
    limit = result.forecast({"x": [4.0]}, 0, adjust=False).item()
    assert (values < limit).mean() == pytest.approx(0.1, abs=0.01)
