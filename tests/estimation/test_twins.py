"""The meaningless twin of a curve is never returned in silence, and a right fit gets no note."""

import numpy as np
import pandas as pd
import pytest
import twins
from numpy.testing import assert_allclose

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")

THEOPH = nlqmm.datasets.load("theoph")
ALL_VARY = "lKa + lCl + lV ~ 1 | Subject"


def of_order(result):
    return [note for note in result.notes if "reverse" in note or "mirror" in note]


@pytest.mark.parametrize(
    ("slots", "fixed"),
    [
        ("lCl + 0.75 * log(Wt / 70), lV + log(Wt / 70)", None),
        ("lCl + b * log(Wt / 70), lV + log(Wt / 70)", "b ~ 1"),
        ("lCl, lV", ["lCl ~ offset(0.75 * log(Wt / 70))", "lV ~ offset(log(Wt / 70))"]),
    ],
)
def test_absorption_stays_the_faster_whatever_stands_in_the_arguments(slots, fixed):
    curve = f"conc ~ SSoral1(Dose * Wt, Time, lKa, {slots})"
    result = nlqmm.nlme(curve, THEOPH, fixed=fixed, random=ALL_VARY)
    # R's nlme from the usual start, with both exponents fixed
    assert_allclose(np.exp(result.params[["lKa", "lV"]]), [1.56, 31.9], rtol=0.05)
    assert not of_order(result)


def test_exchangeable_rates_keep_their_order_beside_a_covariate():
    curve = "conc ~ SSfol(Dose, Time, lKe - 0.25 * log(Wt / 70), lKa, lCl)"
    result = nlqmm.nlme(curve, THEOPH, random="lKe + lKa + lCl ~ 1 | Subject")
    assert result.params["lKa"] > result.params["lKe"] + 2


def test_a_hand_written_curve_with_body_weight_is_right_or_tells_of_its_twin():
    steps = {"ka": "exp(lKa)", "V": "exp(lV) * Wt / 70", "ke": "exp(lCl) * (Wt / 70)^0.75 / V"}
    curve = "conc ~ Dose * Wt / V * ka / (ka - ke) * (exp(-ke * Time) - exp(-ka * Time))"
    result = nlqmm.nlme(curve, THEOPH, where=steps, random=ALL_VARY)
    told = [float(note.partition("lV = ")[2][:5]) for note in of_order(result)]
    assert (told or [result.params["lV"]]) == [pytest.approx(np.log(31.9), abs=0.05)]


@pytest.mark.parametrize("count", [30, 250])
def test_negative_energies_come_with_the_usual_twin_and_bounds_rule_them_out(count):
    call = {"data": twins.cultures(count=count), "fixed": "e + eh ~ 1", "random": "r + th ~ 1 | g"}
    result = nlqmm.nlme(twins.SCHOOLFIELD, **call)
    assert result.params["e"] < 0
    assert float(of_order(result)[0].partition(" e = ")[2][:5]) == pytest.approx(0.9, abs=0.05)
    bounded = result.update(bounds={"e": (0, None), "eh": (0, None)})
    assert_allclose(bounded.params[["e", "eh", "th"]], [0.9, 3.7, 40], rtol=0.07)
    assert not of_order(bounded)


@pytest.mark.parametrize(
    ("written", "random", "lag", "interval"),
    [("exp(L)", "lCl", 0.8, 12), ("L", "lCl", 0.8, 12), ("exp(L)", "lCl + L", 0.03, 0.5)],
)
def test_a_lag_at_a_steady_state_is_the_shortest(written, random, lag, interval):
    curve = f"DV ~ superpose(SSoral1(AMT, TIME - {written}, lKa, lCl, lV))"
    data = twins.steady_state(0, lag, interval)
    found = nlqmm.nlme(curve, data, fixed="L ~ 1", random=f"{random} ~ 1 | ID").params["L"]
    assert (found if written == "L" else np.exp(found)) == pytest.approx(lag, rel=0.1)


@pytest.mark.parametrize("names", ["rmax tmin topt tmax", "peak base best ceiling_"])
def test_cardinal_temperatures_are_not_said_to_be_reversed(names):
    curve = "{0} * (x - {3}) * (x - {1})^2 / (({2} - {1}) * (({2} - {1}) * (x - {2}) - ({2} - {3})"
    curve += " * ({2} + {1} - 2 * x)))"
    top, low, best, high = names.split()
    rng = np.random.default_rng(0)
    x, g = np.tile(np.arange(16, 50, 3.0), 12), np.repeat(np.arange(12), 12)
    peak, at = 1.5 * np.exp(rng.normal(0, 0.2, 12))[g], 38 + rng.normal(0, 1.5, 12)[g]
    below = (at - 8) * ((at - 8) * (x - at) - (at - 49.5) * (at + 8 - 2 * x))
    y = peak * (x - 49.5) * (x - 8) ** 2 / below + rng.normal(0, 0.1, len(x))
    result = nlqmm.nlme(
        "y ~ " + curve.format(top, low, best, high),
        pd.DataFrame({"x": x, "g": g, "y": y}),
        fixed=f"{low} + {high} ~ 1",
        random=f"{top} + {best} ~ 1 | g",
    )
    assert result.params[best] == pytest.approx(38, abs=1)
    assert not of_order(result)


def test_a_phase_lies_among_the_years_of_the_data():
    year = np.arange(1960.0, 2020)
    y = 5 * np.sin(2 * np.pi * (year - 1963) / 11) + np.random.default_rng(0).normal(0, 0.5, 60)
    curve = "y ~ A * sin(2 * pi * (year - phase) / P)"
    result = nlqmm.nls(curve, {"year": year, "y": y}, fixed="A + phase + P ~ 1")
    assert_allclose(result.params, [5, 1963, 11], atol=0.3)


def test_a_negative_slope_gets_no_note_when_a_covariate_shows_which_end_is_which():
    rng, g = np.random.default_rng(0), np.repeat(range(12), 8)
    x, arm = np.tile([0.03, 0.1, 0.3, 1, 3, 10, 30, 100], 12), g % 2
    low, middle = 5 + 12 * arm, 2 * np.exp(rng.normal(0, 0.3, 12))[g]
    y = low + (90 - low) / (1 + (x / middle) ** -1.3) + rng.normal(0, 2, len(x))
    result = nlqmm.nlme(
        "y ~ c + (d - c) / (1 + exp(b * (log(x) - log(e))))",
        {"g": g, "arm": arm, "x": x, "y": y},
        fixed=["c ~ arm", "d + b ~ 1"],
        random="e ~ 1 | g",
    )
    assert_allclose(result.params[["c.arm", "d", "b"]], [12, 90, -1.3], rtol=0.15)
    assert not of_order(result)


def test_a_covariate_with_no_effect_hides_no_reversed_twin():
    data = twins.cultures(count=30).assign(arm=lambda rows: rows.g % 2)
    fixed = ["e ~ arm", "eh ~ 1"]
    result = nlqmm.nlme(twins.SCHOOLFIELD, data, fixed=fixed, random="r + th ~ 1 | g")
    assert result.params["e.Intercept"] > 0 or of_order(result)
