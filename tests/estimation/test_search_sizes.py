"""The search finds the same answer with many coefficients or parameters as with few."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import nlqmm
from nlqmm._curves.curve import compile_curve


@pytest.mark.parametrize("sites", [15, 16])
def test_nlrq_reaches_the_least_loss_on_both_sides_of_the_polishs_16_coefficients(sites):
    rng, tau = np.random.default_rng(0), 0.8
    site, x = np.repeat(range(sites), 12), rng.uniform(0, 6, 12 * sites)
    y = rng.uniform(8, 12, sites)[site] * np.exp(-0.4 * x) + rng.normal(0, 0.3, len(x))

    def least_loss(k):
        """At a given rate, each site's best curve passes through one of its rows."""
        shape, own = np.exp(-k * x).reshape(sites, 12), y.reshape(sites, 12)
        r = own[:, None] - (own / shape)[:, :, None] * shape[:, None]
        return (r * (tau - (r < 0))).sum(axis=2).min(axis=1).sum()

    near = min(np.linspace(0.3, 0.5, 401), key=least_loss)
    best = minimize_scalar(least_loss, bounds=(near - 1e-3, near + 1e-3), options={"xatol": 1e-9})
    data = pd.DataFrame({"site": pd.Categorical(site), "x": x, "y": y})
    result = nlqmm.nlrq("y ~ A * exp(-k * x)", data, tau, fixed=["A ~ site", "k ~ 1"])
    assert len(result.params) == sites + 1
    assert result.params["k"] == pytest.approx(best.x, abs=1e-3)
    assert result.scale * len(y) == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("others", [0, 8, 9, 20])
def test_two_exponentials_can_change_places_among_any_number_of_parameters(others):
    shifts = [f"c{k}" for k in range(others)]
    text = " + ".join(["A * exp(-a * x) + B * exp(-b * x)", *(f"{c} * z{c}" for c in shifts)])
    traits = compile_curve(text, ("A", "a", "B", "b", *shifts), {}).traits
    assert traits.symmetries == (((1, 0), (3, 2)),)
