"""Changes to the data that must change a fit in a known way, or not at all."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, arguments, response
from curves import draw
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)
seeds, taus = st.integers(0, 10_000), st.sampled_from([0.1, 0.3, 0.5, 0.9])
METHODS = ["quadrature", "laplace", "nlrq", "nlme", "nls"]


def run(method, model, tau, **changes):
    model = {**model, **changes}
    if method in ("nls", "nlrq"):
        del model["random"]
    if method in ("nls", "nlme"):
        return getattr(nlqmm, method)(**model)
    if method == "nlrq":
        return nlqmm.nlrq(**model, tau=tau)
    return nlqmm.fit(**model, tau=tau, method=method)


def assert_same(result, expected, unit=1.0, rtol=2e-3):
    """Compare two fits, the first with each parameter in these units."""
    unit = pd.Series(unit, index=expected.params.index, dtype=float).fillna(1.0)
    assert_allclose(result.params / unit, expected.params, rtol=rtol)
    sds = np.sqrt(np.diag(expected.cov_re))
    slack = 1e-6 * expected.params[expected.cov_re.index].abs()  # for variances that are zero
    moved = np.sqrt(np.diag(result.cov_re)) / unit[expected.cov_re.index].abs() - sds
    assert (moved.abs() <= rtol / 2 * sds + slack).all()


@pytest.mark.parametrize("method", METHODS)
@quick
@given(seed=seeds, tau=taus)
def test_row_order_and_labels_do_not_matter(method, seed, tau):
    model, _ = draw("SSasymp", 8, "skewed", seed)
    rng = np.random.default_rng(seed)
    labels = np.array([f"plot {k}" for k in rng.permutation(8)])
    data = model["data"].sample(frac=1, random_state=seed).assign(id=lambda d: labels[d.id])
    result, expected = run(method, model, tau, data=data), run(method, model, tau)
    assert_same(result, expected)
    assert_allclose(result.resid.sort_index(), expected.resid, atol=0.01 * expected.scale)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "laplace"])
@quick
@given(seed=seeds, tau=taus, y_unit=st.floats(-6, 6), x_unit=st.floats(-6, 6))
def test_units_do_not_matter(method, seed, tau, y_unit, x_unit):
    model, _ = draw("SSlogis", 10, "normal", seed)
    y_unit, x_unit = 10**y_unit, 10**x_unit
    data = model["data"].assign(y=lambda d: d.y * y_unit, x=lambda d: d.x * x_unit)
    result, expected = run(method, model, tau, data=data), run(method, model, tau)
    assert_same(result, expected, {"Asym": y_unit, "xmid": x_unit, "scal": x_unit})
    assert result.llf + len(data) * np.log(y_unit) == pytest.approx(expected.llf, abs=0.01)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("tau", "unit"), [(0.1, 1e-6), (0.5, 1e6), (0.9, 1e6)])
def test_the_reference_cases_do_not_depend_on_the_responses_units(name, tau, unit):
    model, y = arguments(name), response(name)
    expected = nlqmm.fit(**model, tau=tau)
    result = nlqmm.fit(
        **{**model, "data": model["data"].assign(**{y: model["data"][y] * unit})}, tau=tau
    )
    assert_allclose(result.predict(level=0) / unit, expected.predict(level=0), rtol=2e-3)
    assert_allclose(result.fittedvalues / unit, expected.fittedvalues, rtol=2e-3)
    assert result.scale / unit == pytest.approx(expected.scale, rel=2e-3)
    units = [unit if effect in ("Asym", "A1", "A2") else 1 for effect in result.cov_re]
    assert_allclose(np.diag(result.cov_re) / np.square(units), np.diag(expected.cov_re), rtol=2e-3)


@pytest.mark.parametrize("method", METHODS)
@quick
@given(seed=seeds, tau=taus, weights=st.lists(st.integers(1, 3), min_size=6, max_size=6))
def test_a_weight_equals_copies_of_the_cluster(method, seed, tau, weights):
    model, _ = draw("SSasympOrig", 6, "normal", seed)
    data = model["data"].assign(w=lambda d: np.array(weights)[d.id])
    copies = pd.concat(data[data.w > k].assign(id=lambda d, k=k: d.id + 6 * k) for k in range(3))
    result, expected = (
        run(method, model, tau, data=data, weights="w"),
        run(method, model, tau, data=copies),
    )
    assert_same(result, expected)
    assert (result.llf, result.bic) == pytest.approx((expected.llf, expected.bic), abs=0.02)


@pytest.mark.parametrize("method", ["quadrature", "laplace", "nlrq"])
@quick
@given(seed=seeds, tau=taus)
def test_minus_y_at_the_opposite_level_is_the_mirror_image(method, seed, tau):
    model, _ = draw("SSasympOrig", 12, "skewed", seed)
    expected = run(method, model, tau)
    result = run(method, model, 1 - tau, data=model["data"].assign(y=lambda d: -d.y))
    assert_same(result, expected, {"Asym": -1})
    assert result.llf == pytest.approx(expected.llf, abs=0.05)


@pytest.mark.parametrize("method", ["quadrature", "laplace", "nlrq"])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_unit_of_the_weights_only_scales_the_likelihood(method, unit):
    model, _ = draw("SSasymp", 12, "skewed")
    data = model["data"].assign(w=lambda d: 0.5 + d.id % 2, scaled=lambda d: unit * d.w)
    result = run(method, model, 0.8, data=data, weights="scaled")
    expected = run(method, model, 0.8, data=data, weights="w")
    assert_same(result, expected)
    assert result.llf == pytest.approx(unit * expected.llf)
