"""The rules of nested integrals: few nodes must give what many do."""

from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pytest
from designs import Design
from nested_designs import NestedDesign
from numpy.testing import assert_allclose
from scipy import stats

import nlqmm
from nlqmm._estimation.estimators.quadrature import error_model_of
from nlqmm._estimation.numerics.newton import inverse
from nlqmm._estimation.quadrature import nested_rules, nested_sums
from nlqmm._estimation.quadrature.gauss import MOST_GAUSS_EFFECTS, gauss_count, gauss_points
from nlqmm._estimation.quadrature.likelihood import Likelihood
from nlqmm._estimation.quadrature.nodes import node_count
from nlqmm._estimation.quadrature.posterior import place_at

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
STUDIES = {
    "smooth": NestedDesign(blocks=24).call(0) | {"method": "calibrated"},
    "skewed": NestedDesign(Design(errors="skewed"), 24).call(0) | {"method": "calibrated"},
    "kinked": NestedDesign(blocks=24).call(0) | {"tau": 0.75},
    "two inside": NestedDesign(blocks=8, inner=2).call(0)
    | {"method": "calibrated", "covariance": "full", "censored": {"below": 15}},
}


@cache
def fitted(name):
    """Return a study's full model, and its likelihood on the coarse rule with θ."""
    view = nlqmm.fit(**STUDIES[name])._view
    problem, full = view.model.problem, view.fit.estimate.full_model
    model = full.beta, full.cov, error_model_of(view.fit), full.effects
    return full, *place_at(problem, *model, node_count(problem, coarse=True), 2)


def covariance(likelihood, theta):
    return inverse(likelihood.expected_curvature(likelihood.layout.split(theta)[2]))


@pytest.mark.parametrize("q", range(1, MOST_GAUSS_EFFECTS + 1))
def test_gauss_points_have_the_normal_moments_to_degree_five(q):
    nodes, masses = gauss_points(q)
    assert (masses > 0).all()
    for degree in range(6):
        for axes in map(list, combinations_with_replacement(range(q), degree)):
            powers = np.bincount(axes, minlength=q)
            expected = np.prod([stats.norm.moment(power) for power in powers.tolist()])
            assert nodes[axes].prod(axis=0) @ masses == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", ["kinked", "two inside"])
def test_the_gradient_equals_finite_differences_where_groups_have_different_rules(name):
    _, likelihood, theta = fitted(name)
    likelihood = likelihood.with_rule(
        likelihood.counts * np.resize([1, 1, 2], len(likelihood.counts))
    )
    unit = np.sqrt(covariance(likelihood, theta).diagonal())
    theta = theta + 0.3 * unit * np.random.default_rng(0).standard_normal(len(unit))
    differences = [
        (likelihood(theta + h).value - likelihood(theta - h).value) / 2e-6
        for h in np.diag(1e-6 * unit)
    ]
    assert_allclose(likelihood(theta).gradient * unit, differences, atol=2e-4)


@pytest.mark.parametrize("name", ["smooth", "skewed", "kinked"])
def test_a_much_finer_rule_confirms_the_maximum_and_the_stated_error(name):
    full, likelihood, theta = fitted(name)
    likelihood = likelihood.with_rule(89, 1)
    gradient, cov = likelihood(theta).gradient, covariance(likelihood, theta)
    assert full.converged
    assert np.abs(cov @ gradient / np.sqrt(cov.diagonal())).max() < 0.15
    exact = likelihood.smoothed(0)(theta, gradient=False).by_unit.sum()
    assert full.loglik == pytest.approx(exact, abs=3 * full.integration_error + 0.005)


@pytest.mark.parametrize(("name", "count"), [("smooth", 3), ("skewed", 13)])
def test_clusters_keep_gauss_points_only_if_their_density_has_no_sharp_edge(name, count):
    _, likelihood, theta = fitted(name)
    assert (likelihood.counts == count).all()
    assert likelihood(theta).value == pytest.approx(likelihood.with_rule(55)(theta).value, abs=0.3)


def test_the_coarse_rule_has_the_effects_and_nodes_of_the_fit():
    full, likelihood, theta = fitted("smooth")
    point = likelihood(theta, keep=100)
    mean, sd = point.effects()
    assert point.nodes.u.shape[1] == gauss_count(2) * gauss_count(1)
    assert np.abs((mean - full.effects) / sd).max() < 0.1
    assert_allclose(sd, full.effects_sd, rtol=0.1)
    assert_allclose(np.einsum("mk,mkq->mq", point.nodes.weight, point.nodes.u), mean)


def test_few_nodes_that_start_far_from_their_integrand_find_it():
    _, likelihood, theta = fitted("smooth")
    problem, right = likelihood.problem, likelihood(theta).by_unit

    def prior(part, clusters):
        return np.zeros((len(clusters), 3)), np.tile(np.eye(3), (len(clusters), 1, 1))

    lost = Likelihood.about(problem, likelihood.layout, theta, likelihood.counts, prior)
    assert np.abs(lost(theta).by_unit - right).max() > 1
    for _ in range(3):
        lost = lost.following(lost(theta))
    assert_allclose(lost(theta).by_unit, right, atol=0.01)


@pytest.mark.parametrize(("count", "tolerance"), [(3, 1e-9), (21, 0.02)])
def test_batches_change_nothing_but_the_lattices_shifts(count, tolerance, monkeypatch):
    _, likelihood, theta = fitted("smooth")
    monkeypatch.setattr(nested_sums, "_BATCH", 10**9)
    whole = likelihood.with_rule(count)
    monkeypatch.setattr(nested_sums, "_BATCH", 1000)
    apart = likelihood.with_rule(count)
    assert whole.parts[0].numbers.max() == 0 < apart.parts[0].numbers.max()
    assert_allclose(apart(theta).by_unit, whole(theta).by_unit, atol=tolerance)
    assert_allclose(apart(theta).effects(), whole(theta).effects(), atol=10 * tolerance)
    copies = np.resize([0, 2, 1], 24)
    assert_allclose(apart.resampled(copies)(theta).scores, apart(theta).scores[copies > 0])


@pytest.mark.parametrize("most", [1, 2])
def test_a_level_with_too_many_effects_for_gauss_gets_a_lattice(most, monkeypatch):
    _, likelihood, theta = fitted("smooth")
    gauss = likelihood(theta).by_unit
    monkeypatch.setattr(nested_rules, "MOST_GAUSS_EFFECTS", most)
    point = likelihood.with_rule(3)(theta, keep=100)
    assert (point.nodes.u.shape[1] == 27) == (most == 2)
    assert_allclose(point.by_unit, gauss, atol=0.05)


def test_both_sides_of_the_size_for_gauss_give_one_fit():
    call = STUDIES["smooth"] | {"random": ["Asym ~ 1 | block", "xmid ~ 1 | block:g"], "tau": 0.8}
    # Weights of two give the likelihood of twice the rows.
    data = call.pop("data").query("block < 14")
    twice = data.loc[data.index.repeat(2)]
    twice = twice.assign(block=2 * twice.block + np.resize([0, 1], len(twice)))
    small, large = (
        nlqmm.fit(data=data.assign(w=2), weights="w", **call),
        nlqmm.fit(data=twice, **call),
    )
    assert large.history.nodes[1] == gauss_count(1) < small.history.nodes[1]
    assert large.llf == pytest.approx(small.llf, abs=0.05)
    assert ((large.params - small.params).abs() / large.bootstrap(linear=True).bse).max() < 0.1


def test_parts_of_large_data_may_differ_in_their_inner_rule(monkeypatch):
    full, likelihood, theta = fitted("smooth")
    monkeypatch.setattr("nlqmm._estimation.quadrature.likelihood._PART_ROWS", 260)
    apart = place_at(likelihood.problem, full.beta, full.cov, full.errors, full.effects, 3, 2)[0]
    first, second = apart.parts
    point = replace(apart, parts=[first, replace(second, stand_in=13)])(theta, keep=24)
    mean, sd = likelihood(theta).effects()
    assert np.abs((np.einsum("mk,mkq->mq", *point.nodes[::-1]) - mean) / sd).max() < 0.5


def test_clusters_with_a_serial_process_never_climb_on_gauss_points():
    call = NestedDesign(blocks=8).call(0) | {"method": "calibrated"}
    plain, serial = (nlqmm.fit(**call, correlation=each) for each in (None, "corExp(form = ~ x)"))
    assert plain.history.nodes[1] == gauss_count(1) < serial.history.nodes[1:].min()
    fine = serial.update(control=nlqmm.Control(nodes=34))
    assert serial.llf == pytest.approx(fine.llf, abs=0.1)
