"""Rounding is seen in any unit, under a transformation, among finer values and on a steep curve."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlqmm
from nlqmm._design.build import build_linear_model
from nlqmm._design.measurement.grids import coarsest_grid

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")


def exact_values(seed=0, clusters=60):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(clusters), 8), np.tile(np.arange(8.0), clusters)
    y = 30 + rng.normal(0, 3, clusters)[g] + 0.05 * x + rng.normal(0, 0.25, len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y})


def every(count, finer, others):
    return np.where(np.arange(len(finer)) % count == 0, finer, others)


# How the values are recorded, and the step that this gives.
RECORDINGS = {
    "inches in cm": (lambda y: (2.54 * y.round()).round(1), 2.54),
    "pounds in kg": (lambda y: (0.4536 * y.round()).round(1), 0.4536),
    "Fahrenheit in Celsius": (lambda y: ((y.round() + 28) / 1.8).round(1), 1 / 1.8),
    "single precision": (lambda y: (y.round() / 18.016).astype("float32"), 1 / 18.016),
    "a few decimals": (lambda y: every(19, y.round(1), y.round()), 1),
    "many decimals": (lambda y: every(3, y.round(1), y.round()), 1),
    "half with two decimals": (lambda y: every(2, y.round(2), y.round()), 1),
    "a few exact": (lambda y: every(7, y, y.round()), 1),
    "halves": (lambda y: (2 * y).round() / 2, 0.5),
    "logarithms": (lambda y: np.log(y.round()), 1 / 30),
    "reciprocals": (lambda y: 1 / y.round(), 1 / 900),
}


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.parametrize("seed", range(3))
def test_the_step_is_found_and_each_interval_holds_its_true_value(name, seed):
    data, (record, step) = exact_values(seed), RECORDINGS[name]
    model = build_linear_model("y ~ x", data.assign(y=record(data.y)), group="g")
    assert model.rounding.step == pytest.approx(step, rel=0.15)
    assert np.mean(model.rounding.nearest(model.problem.y) - model.problem.y < 1e-3 * step) >= 0.5
    if name == "logarithms":
        low, high = model.to_user(model.problem.intervals).T
        assert np.mean((low < np.log(data.y)) & (np.log(data.y) < high)) > 0.97


def test_a_finer_value_has_a_narrower_interval():
    data = exact_values().assign(y=lambda d: every(19, d.y.round(1), d.y.round()))
    problem = build_linear_model("y ~ x", data, group="g").problem
    assert_allclose(np.diff(problem.intervals)[:, 0], np.where(problem.y % 1, 0.1, 1))


@pytest.mark.parametrize("clusters", [2, 5, 30, 400])
@pytest.mark.parametrize("copies", [1, 3])
def test_exact_values_have_no_grid_even_in_copies(clusters, copies):
    for seed in range(10):
        data = pd.concat([exact_values(seed, clusters)] * copies)
        assert coarsest_grid(data.y.to_numpy(), data.x.to_numpy()) is None


@pytest.mark.parametrize("count", [1900, 2100])
def test_the_grid_is_the_same_among_very_many_values(count):
    values = np.arange(count) * 0.3
    assert coarsest_grid(values, values % 7).step == pytest.approx(0.3)


def test_a_few_titres_are_a_doubling_apart():
    data = exact_values().assign(y=lambda d: 2 ** (10 + (d.y - 30) / 6).round())
    problem = build_linear_model("log2(y) ~ x", data, group="g").problem
    assert_allclose(np.diff(problem.intervals)[:, 0], 1, atol=0.6)


def test_a_floor_and_a_ceiling_do_not_make_a_coarser_grid():
    scores = np.repeat(np.arange(11.0), [200, 9, 8, 7, 8, 12, 7, 8, 9, 10, 180])
    assert coarsest_grid(scores, np.arange(len(scores)) % 5).step == 1


def test_clusters_of_negligible_weight_do_not_decide():
    light = exact_values(1).assign(g=lambda d: d.g + 100, y=lambda d: d.y.round(), w=1e-9)
    data = pd.concat([exact_values(0, 10).assign(w=1.0), light], ignore_index=True)
    assert build_linear_model("y ~ x", data, group="g", weights="w").rounding is None


def test_a_fit_shows_the_rounding_that_a_steep_curve_hides(tmp_path):
    data = exact_values().assign(y=lambda d: (d.y - 0.05 * d.x + 3 * d.x**2).round())
    call = {"formula": "y ~ I(x^2)", "data": data, "group": "g"}
    assert build_linear_model(**call).rounding is None
    results = nlqmm.lqmm(**call, tau=[0.1, 0.5, 0.9], method="calibrated")
    assert_allclose(np.diff(results.params.loc["Intercept"]), 0.32, atol=0.08)
    results.save(tmp_path / "fit.json")
    for result in (nlqmm.load(tmp_path / "fit.json")[0.5], nlqmm.lqmm(**call)):
        assert any("rounded to steps of 1" in note for note in result.notes)
    noisy = data.assign(y=data.y + np.random.default_rng(0).normal(0, 2, len(data)).round())
    assert not any("rounded" in note for note in nlqmm.lqmm(**call | {"data": noisy}).notes)


@pytest.mark.parametrize("name", ["pounds in kg", "Fahrenheit in Celsius", "inches in cm"])
def test_a_converted_step_is_found_in_few_rows(name):
    record, step = RECORDINGS[name]
    sets = [exact_values(seed, 6).query("x < 4") for seed in range(20)]
    grids = [coarsest_grid(record(each.y).to_numpy(), each.x.to_numpy()) for each in sets]
    assert sum(grid.step == pytest.approx(step, rel=0.15) for grid in grids) >= 17


def test_whole_numbers_have_their_step_however_few_they_are():
    values = np.array([31.0, 31, 34, 35, 38, 38])
    assert coarsest_grid(values, np.arange(6.0)).step == 1


def test_a_finer_value_that_recurs_does_not_bend_the_grid():
    data = exact_values()
    values = data.y.round().to_numpy(copy=True)
    values[:4] = 31.5
    grid = coarsest_grid(values, data.x.to_numpy())
    assert_allclose(np.diff(grid.place(np.array([30.0, 31, 31.5, 32]))), [1, 0.5, 0.5])
