"""Curves whose right basin is narrow, and the work that the search may spend on an easy one."""

import hand_written
import numpy as np
import pytest
import twins
from hand_written import Case

import nlqmm
from nlqmm._api.base import views_of
from nlqmm._estimation.numerics.penalised import inside_domain

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")


def test_two_steep_spurts_are_found_behind_large_differences_between_clusters():
    call = twins.spurts(2)
    result = nlqmm.nlme(twins.SPURTS, **call)
    assert result.converged
    assert result.llf == pytest.approx(
        nlqmm.nlme(twins.SPURTS, **call, start=twins.SPURTS_TRUTH).llf, abs=0.01
    )


def test_a_spline_with_a_fixed_shift_and_stretch_stays_among_its_knots():
    rng, child = np.random.default_rng(0), np.repeat(range(20), 10)
    age = np.tile(np.arange(8, 18), 20) + rng.random(200)
    size, timing = rng.normal(0, [6, 0.9], (20, 2))[child].T
    t = age - 14 - timing
    height = 175 - 23 / (np.exp(0.11 * t) + np.exp(1.2 * t)) + size + rng.normal(0, 0.5, 200)
    result = nlqmm.nlme(
        "height ~ a + ns((age - 14 - b) * exp(c), df=5)",
        {"child": child, "age": age, "height": height},
        fixed="a + b + c ~ 1",
        random="a + b ~ 1 | child",
    )
    assert result.converged
    assert result.scale == pytest.approx(0.5, rel=0.3)
    first_start = views_of(result)[0].fit.estimate.tries[0].start
    assert abs(first_start[list(result.params.index).index("c")]) < 1


def test_a_sound_maximum_is_not_fitted_again_from_every_stage():
    model, _ = hand_written.draw(Case("log-logistic", 0, ("e",)), seed=100)
    result = nlqmm.fit(**model)
    tries = views_of(result)[0].fit.estimate.tries
    assert sum(each.loglik > result.llf - 0.5 for each in tries) <= 2


def test_a_swapped_twin_is_tried_beside_a_covariate_that_most_clusters_lack():
    swapped = {"A1": 30, "shift": 0, "k1": 0.22, "t1": -176, "A2": 50, "k2": 0.16, "t2": -130}
    result = nlqmm.nlme(twins.SPURTS, **twins.spurts(2), start=swapped)
    assert any("higher than the one that start= leads to" in note for note in result.notes)


def test_an_effect_that_makes_a_curve_explode_is_shrunk_and_no_other():
    x, g = np.tile(np.arange(0.0, 50, 10), 4), np.repeat(range(4), 5)
    y = 10 * np.exp(-0.1 * x) + np.random.default_rng(0).normal(0, 0.1, 20)
    data, model = {"g": g, "x": x, "y": y}, {"fixed": "A + k ~ 1", "random": "k ~ 1 | g"}
    problem = views_of(nlqmm.nlme("y ~ A * exp(-k * x)", data, **model))[0].model.problem
    beta, v = np.array([10, 0.1]), np.array([[0.05], [-0.11], [-2.0], [1.0]])
    inside = inside_domain(problem, beta, v, np.eye(1))
    np.testing.assert_array_equal(inside[[0, 1, 3]], v[[0, 1, 3]])
    assert 10 < problem.predict(beta, inside[problem.cluster]).max() < 110
