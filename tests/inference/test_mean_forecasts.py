"""Forecasts and simulations of nlme and nls fits, and simulation given a cluster's rows."""

import numpy as np
import pandas as pd
import pytest
import series
from numpy.testing import assert_allclose
from scipy import stats

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
TAUS = [0.05, 0.5, 0.95]
TIMES = np.array([1.5, 4.0, 4.5, 7.0])
CORRELATIONS = [None, "corExp(form = ~ t, nugget = TRUE)"]


def lines():
    rng, t = np.random.default_rng(0), np.arange(6.0)
    cov = 1 + 0.25 * (0.7 * np.exp(-np.abs(t - t[:, None]) / 2) + 0.3 * np.eye(6))
    y = rng.multivariate_normal(5 + t, cov, 50, method="cholesky")
    return pd.DataFrame({"g": np.repeat(range(50), 6), "t": np.tile(t, 50), "y": y.ravel()})


@pytest.fixture(scope="module", params=CORRELATIONS)
def line(request):
    call = {"fixed": "a + b ~ 1", "random": "a ~ 1 | g", "correlation": request.param}
    return nlqmm.nlme("y ~ a + b * t", lines(), **call)


def dense(res, given, effects=1.0, errors=1.0, noise=True):
    """Return the normal mean and covariance at `TIMES`, with the variances multiplied."""
    t, n = np.append(given.t, TIMES), len(given)
    extra, within = res._view.fit.estimate.extra, np.eye(len(t))
    if extra:
        decay = np.exp(-np.abs(t - t[:, None]) / extra["range"])
        within = (1 - extra["nugget"]) * decay + extra["nugget"] * within
    if not noise:
        within[n:], within[:, n:] = 0, 0
    cov = effects * res.cov_re.iloc[0, 0] + errors * res.scale**2 * within
    mean = res.params["a"] + res.params["b"] * t
    kriging = np.linalg.solve(cov[:n, :n], cov[:n, n:])
    return mean[n:] + (given.y - mean[:n]) @ kriging, cov[n:, n:] - cov[n:, :n] @ kriging


@pytest.mark.parametrize("rows", [0, 4])
def test_forecasts_of_a_line_equal_dense_matrices(line, rows):
    given = lines()[:rows].assign(g="new")
    mean, cov = dense(line, given, 51 / 49, 302 / 298)
    options = {"given": given} if rows else {"level": 0, "adjust": False}
    found = line.forecast({"t": TIMES}, tau=TAUS, **options)
    assert_allclose(found.T, stats.norm.ppf(np.c_[TAUS], mean, np.diag(cov) ** 0.5), atol=0.005)
    assert_allclose(line.forecast({"t": TIMES}, **options), found[0.5])
    on = {"t": TIMES, "y": found[0.95]}
    assert_allclose(line.centile(on, **{"level": 1} | options), 0.95, atol=1e-6)


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("rows", [0, 4])
def test_simulations_of_a_line_have_the_dense_mean_and_covariance(line, rows, noise):
    given = lines()[:rows].assign(g="new")
    mean, cov = dense(line, given, noise=noise)
    if rows:
        found = line.simulate({"t": TIMES}, 8000, noise=noise, given=given[::-1]).to_numpy()
    else:
        new = {"t": np.tile(TIMES, 8000), "g": np.repeat(range(8000), 4)}
        found = line.simulate(new, noise=noise).to_numpy().reshape(-1, 4).T
    assert_allclose(found.mean(axis=1), mean, atol=0.04 * cov.max() ** 0.5)
    assert_allclose(np.cov(found), cov, atol=0.05 * cov.max())


def test_the_same_seed_draws_the_same_clusters_with_and_without_noise(line):
    noisy, true = (line.simulate(n=20, seed=3, noise=noise) for noise in (True, False))
    assert (noisy - true).to_numpy().std(ddof=1) == pytest.approx(line.scale, rel=0.06)


def test_a_forecast_with_a_variance_function_equals_a_brute_force_integral():
    data = series.draw(0, clusters=30, rows=5, nugget=1.0)
    res = nlqmm.nlme(data=data, **series.MODEL, variance="power")
    v, own = np.linspace(-6, 6, 201), data[data.g == 3]
    u = np.sqrt(np.diag(res.cov_re) * 31 / 29)[:, None] * np.reshape(np.meshgrid(v, v), (2, -1))

    def law(t):
        f = series.curve(np.c_[t], *(res.params.to_numpy()[:2, None] + u), res.params["scal"])
        return stats.norm(f, np.sqrt(153 / 147) * res.scale * f**res.power)

    weights = stats.multivariate_normal([0, 0], res.cov_re * 31 / 29).pdf(u.T)
    weights *= law(own.t).pdf(np.c_[own.y]).prod(axis=0)
    found = res.forecast({"t": [5.0, 20.0], "g": [3, 3]}, tau=TAUS)
    for tau in TAUS:
        chances = law([5.0, 20.0]).cdf(np.c_[found[tau]]) @ weights / weights.sum()
        assert_allclose(chances, tau, atol=0.002)


def test_least_squares_forecasts_and_its_bands_survive_saving(tmp_path):
    res = nlqmm.nls("y ~ a + b * t", lines(), fixed="a + b ~ 1", group="g")
    upper = res.forecast({"t": TIMES}, tau=0.9, adjust=False)
    assert_allclose(upper, res.predict({"t": TIMES}) + stats.norm.ppf(0.9) * res.scale, atol=0.02)
    bands = res.bootstrap(20, n_jobs=1).get_forecast({"t": TIMES}, tau=[0.1, 0.9])
    assert ((bands.lower < bands.predicted) & (bands.se < 0.5)).all()
    res.save(tmp_path / "fit.json")
    loaded = nlqmm.load(tmp_path / "fit.json")
    assert_allclose(loaded.get_forecast({"t": TIMES}, tau=[0.1, 0.9]), bands)


def test_a_calibrated_simulation_given_rows_follows_the_forecast():
    data = series.draw(0, clusters=40, rows=6, skewed=True)
    res = nlqmm.fit(data=data, tau=TAUS, **series.MODEL, method="calibrated", correlation="~ t")
    given, new = data[data.g == 0][:4], {"t": [9.0, 19.0]}
    simulated, limits = res.simulate(new, 4000, given=given), res.forecast(new, given=given)
    for tau in TAUS:
        assert_allclose(simulated.lt(limits[tau], axis=0).mean(axis=1), tau, atol=0.025)
    with pytest.raises(nlqmm.DataError, match=r"1 row \(index 1\) is in neither"):
        res.simulate(new | {"g": [0, "other"]}, given=given)
