"""Heavy-tailed random effects."""

import brute_force
import numpy as np
import pytest
from designs import CURVES, Design
from numpy.testing import assert_allclose
from scipy import stats

import nlqmm
from nlqmm._core.effects import LAWS

DESIGN = Design("logistic", "constant", clusters=20, rows=8)


def wild(seed):
    """Return data in which one cluster of twenty has an asymptote ten SDs too high."""
    rng = np.random.default_rng(seed)
    u = DESIGN.effects(rng, 20)
    u.loc[0, "Asym"] += 80
    return DESIGN.responses(rng, u, np.repeat(u.index, 8))


@pytest.mark.parametrize("name", LAWS)
def test_each_law_has_variance_one_and_samples_as_it_integrates(name):
    law, z = brute_force.LAWS[name], np.linspace(-5, 5, 11)
    assert law.var() == pytest.approx(1)
    assert_allclose(
        LAWS[name].log_density(z, False)[0], law.logpdf(z) + np.log(2 * np.pi) / 2, atol=1e-12
    )
    assert_allclose(LAWS[name].from_normal(z), law.ppf(stats.norm.cdf(z)), atol=1e-6)


@pytest.mark.parametrize("name", ["laplace", "t"])
def test_the_likelihood_equals_brute_force(name):
    data = wild(0)
    result = nlqmm.fit(data=data, tau=0.75, effects=name, **DESIGN.model(widened=False))
    exact, _ = brute_force.marginal(
        lambda x, Asym, xmid, scal, **_: CURVES["logistic"][1](x, Asym, xmid, scal),
        data,
        "y",
        "g",
        result.params.to_dict(),
        ["Asym", "xmid"],
        result.cov_re,
        result.scale,
        0.75,
        brute_force.LAWS[name],
    )
    assert result.converged
    assert result.llf == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("method", ["quadrature", "calibrated"])
def test_a_wild_cluster_moves_the_heavy_tailed_fits_less(method):
    model, sets = DESIGN.model(widened=False), [wild(seed) for seed in range(4)]
    errors = {
        name: np.mean(
            [
                (nlqmm.fit(data=d, effects=name, method=method, **model).params["Asym"] - 100) ** 2
                for d in sets
            ]
        )
        for name in LAWS
    }
    assert max(errors["laplace"], errors["t"]) < errors["normal"]
