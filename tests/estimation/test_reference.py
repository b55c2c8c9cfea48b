"""The estimators against R, and against the paper's tables, all with no starting values."""

import numpy as np
import pytest
from cases import CASES, PUBLISHED, SOYBEAN, arguments
from numpy.testing import assert_allclose

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")


@pytest.fixture(scope="module")
def soybean_mean():
    return nlqmm.nlme(data=nlqmm.datasets.load("soybean"), **SOYBEAN, variance="power")


@pytest.mark.parametrize("name", CASES)
def test_nls_equals_r(name):
    result = nlqmm.nls(CASES[name]["formula"], nlqmm.datasets.load(name))
    expected = CASES[name]["nls"]
    assert result.converged
    assert_allclose(result.params[list(expected["params"])], [*expected["params"].values()], 1e-4)
    assert (result.resid**2).sum() == pytest.approx(expected["rss"], rel=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("level", range(3))
def test_nlrq_loss_is_no_more_than_r(name, level):
    expected = CASES[name]["nlrq"][level]
    tau = expected["tau"]
    result = nlqmm.nlrq(CASES[name]["formula"], nlqmm.datasets.load(name), tau=tau)
    r = result.resid.to_numpy()
    assert result.converged
    assert np.maximum(tau * r, (tau - 1) * r).sum() <= expected["check_loss"] * (1 + 1e-5)


@pytest.mark.parametrize("name", CASES)
def test_nlme_equals_r(name):
    result, expected = nlqmm.nlme(**arguments(name)), CASES[name]["nlme"]
    assert result.converged
    assert result.llf == pytest.approx(expected["loglik"], abs=0.02)
    assert result.scale == pytest.approx(expected["sigma"], rel=1e-3)
    assert_allclose(result.params, [*expected["params"].values()], rtol=2e-3)
    assert_allclose(np.diag(result.cov_re), [*expected["variances"].values()], rtol=5e-3)


def test_nlme_gives_the_published_indomethacin_column():
    result, expected = nlqmm.nlme(**arguments("indometh")), PUBLISHED["indometh"]["nlme"]
    assert_allclose(result.params, expected["estimate"], atol=0.006)
    assert_allclose(result.bse, expected["se"], atol=0.006)
    assert_allclose(np.diag(result.cov_re), expected["variances"], atol=0.006)


def test_nlme_gives_the_published_soybean_column(soybean_mean):
    expected = PUBLISHED["soybean"]["nlme"]
    assert_allclose(soybean_mean.params, expected["estimate"], atol=0.01)
    assert_allclose(soybean_mean.bse, expected["se"], atol=0.006)
    # From R's nlme with weights = varPower().
    assert soybean_mean.llf == pytest.approx(-292.156, abs=0.02)
    assert soybean_mean.power == pytest.approx(0.9426, abs=1e-3)
    assert soybean_mean.scale == pytest.approx(0.2180, abs=1e-3)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_laplace_gives_the_published_indomethacin_table(tau):
    result = nlqmm.fit(**arguments("indometh"), tau=tau, method="laplace")
    expected = PUBLISHED["indometh"][str(tau)]
    assert result.converged
    assert np.abs((result.params - expected["estimate"]) / expected["se"]).max() < 0.15
    assert_allclose(np.diag(result.cov_re), expected["variances"], atol=0.01, rtol=0.05)


@pytest.mark.parametrize("tau", [0.05, 0.95])
def test_laplace_gives_the_published_soybean_table(soybean_mean, tau):
    data, expected = nlqmm.datasets.load("soybean"), PUBLISHED["soybean"][str(tau)]
    result = nlqmm.fit(data=data, **SOYBEAN, tau=tau, method="laplace", start=soybean_mean)
    assert result.converged
    assert np.abs((result.params - expected["estimate"]) / expected["se"]).max() < 0.4


def test_laplace_standard_errors_are_near_the_published_ones():
    result = nlqmm.fit(**arguments("indometh"), method="laplace").bootstrap(n_jobs=1)
    ratios = result.bse / PUBLISHED["indometh"]["0.5"]["se"]
    assert ratios.between(0.5, 2).all()
