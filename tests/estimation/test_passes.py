"""A pass over the data gives the same likelihood however its arithmetic is arranged."""

from dataclasses import replace

import numpy as np
import pytest
from designs import Design
from numpy.testing import assert_allclose

import nlqmm
from nlqmm._core import blocks
from nlqmm._estimation.quadrature import nodes
from nlqmm._estimation.quadrature.posterior import place_at

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning", "ignore::RuntimeWarning")
DESIGN = Design(scatter="proportional", errors="skewed", clusters=20, rows=6)


def fitted(**options):
    """Return the problem and the full model of a fit with many features."""
    data = DESIGN.draw(0)[0].iloc[3:]
    analysis = nlqmm.fit(data=data, method="calibrated", **DESIGN.model(), **options)._analysis
    return analysis.model.problem, analysis.fits[0].estimate.full_model


@pytest.fixture(scope="module")
def plain():
    return fitted()


@pytest.fixture(scope="module")
def serial():
    return fitted(censored={"below": 12}, correlation="~ x")


def placed(problem, full, count=21):
    return place_at(problem, full.beta, full.cov, full.errors, full.effects, count, 0)


def evaluation(problem, full):
    likelihood, theta = placed(problem, full)
    return likelihood(theta)


def assert_alike_in_single_precision(problem, full):
    double, single = (evaluation(each, full) for each in (problem, problem.in_single_precision()))
    assert_allclose(single.by_unit, double.by_unit, rtol=1e-6, atol=1e-4)
    assert np.abs((single.scores - double.scores) / double.scores.std(axis=0)).max() < 1e-3
    return single.value - double.value


@pytest.mark.parametrize("name", ["plain", "serial"])
def test_single_precision_changes_only_the_last_digits(name, request):
    assert assert_alike_in_single_precision(*request.getfixturevalue(name)) != 0


def test_single_precision_copes_with_a_wild_row(plain):
    problem, full = plain
    y = problem.y.copy()
    y[7] = -1e12
    assert_alike_in_single_precision(replace(problem, y=y), full)


@pytest.mark.parametrize("unit", [1e-25, 1e-19, 1e-9, 1e9, 1e19, 1e25])
def test_single_precision_copes_with_any_unit(unit, plain):
    problem, full = plain
    eta, height = full.errors.parameters.copy(), unit * full.errors.height
    eta[0] += np.log(unit)
    units = np.array([unit, 1, 1])
    other = replace(
        full,
        beta=full.beta * units,
        cov=full.cov * np.outer(units[:2], units[:2]),
        effects=full.effects * units[:2],
        errors=replace(full.errors, parameters=eta, height=height),
    )
    assert_alike_in_single_precision(replace(problem, y=unit * problem.y), other)


def test_long_series_are_taken_a_few_nodes_at_a_time(serial, monkeypatch):
    at_once = evaluation(*serial)
    monkeypatch.setattr(blocks, "_LARGEST", 500)
    assert len(blocks.stacks_of(serial[0], np.full(20, 21))[0].node_ranges) > 1
    in_turn = evaluation(*serial)
    assert_allclose(in_turn.by_unit, at_once.by_unit, rtol=1e-12)
    assert_allclose(in_turn.scores, at_once.scores, rtol=1e-8, atol=1e-10)


def test_shifted_rules_give_the_same_integrals_and_stay_with_their_clusters(plain, monkeypatch):
    likelihood, theta = placed(*plain, count=233)
    unshifted = likelihood(theta).by_unit
    monkeypatch.setattr(nodes, "_SHIFT_EVERY", 4)
    monkeypatch.setattr(blocks, "_CACHE", 233 * 12)
    likelihood, theta = placed(*plain, count=233)
    shifted = likelihood(theta).by_unit
    assert 1e-6 < np.abs(shifted - unshifted).max() < 0.02
    counts = np.arange(20) % 3.0
    assert_allclose(likelihood.resampled(counts)(theta).by_unit, shifted[counts > 0], rtol=1e-12)
