"""The paper's scenarios, and the runner of its study."""

import numpy as np
import pandas as pd
import pytest
from cases import PUBLISHED
from numpy.testing import assert_allclose
from scipy import stats

import nlqmm
from nlqmm.simulation import generate, study, truth


def means(scenario, tau, method, replicates):
    fits = study(scenario, replicates=replicates, taus=[tau], methods=[method], n_jobs=1)
    assert fits.converged.all()
    return fits[truth(scenario).index].mean()


@pytest.mark.parametrize("scenario", [1, 2, 3])
@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_the_stated_truth_is_a_quantile_of_the_generated_data(scenario, tau):
    data, true = generate(scenario, clusters=100_000, rows=1), truth(scenario, tau)
    # A new draw of the effects spoils the level, so compare with the same mixture built here.
    rng = np.random.default_rng(1)
    levels = rng.uniform(size=len(data))
    e = stats.norm.ppf(levels) if scenario == 1 else stats.chi2.ppf(levels, 3)
    if scenario == 3:
        k = 1 + e / np.sqrt(60) / 2
        y = 1 / (1 + np.exp(rng.normal(4, 0.1**0.5, len(e)) - k * data.x))
        assert true["xmid"] == pytest.approx(4 / np.quantile(k, tau), abs=0.01)
    else:
        e /= 1 if scenario == 1 else np.sqrt(6)
        u = rng.multivariate_normal([60, 10], [[4, -2], [-2, 5]], len(e))
        y = 10 + e + u[:, 0] / (1 + np.exp((u[:, 1] - data.x) / 3))
        assert true["upper"] == pytest.approx(70 + np.quantile(e, tau), abs=0.03)
    assert stats.ks_2samp(y, data.y).pvalue > 0.01


# tests/benchmarks/scenarios.py runs this check, and that of the paper's means, at the other levels.
@pytest.mark.parametrize(("tau", "replicates"), [(0.5, 50)])
def test_the_default_method_recovers_scenario_1(tau, replicates):
    found = means(1, tau, "quadrature", replicates)
    assert found["xmid"] == pytest.approx(10, abs=0.15)
    assert_allclose(found[["var(upper)", "var(xmid)"]], [4, 5], rtol=0.15)


def test_the_default_method_recovers_scenario_3_where_the_papers_fit_fails():
    assert_allclose(means(3, 0.9, "quadrature", 20)[:4], truth(3, 0.9)[:4], atol=0.15)


def test_more_nodes_find_no_variance_that_scenario_4_lost():
    model = {**nlqmm.simulation.specification(4), "data": generate(4)}
    usual, fine = nlqmm.fit(**model), nlqmm.fit(**model, control=nlqmm.Control(nodes=2048))
    assert usual.llf == pytest.approx(fine.llf, abs=0.2)
    assert_allclose(usual.cov_re, fine.cov_re, atol=0.02)


@pytest.mark.parametrize(("scenario", "tau"), [(1, 0.9)])
def test_laplace_gives_the_papers_means(scenario, tau):
    paper = PUBLISHED[f"scenario{scenario}"][str(tau)]["nlqmm"]
    gaps = (means(scenario, tau, "laplace", 100)[:4] - paper["mean"]) / paper["sd"]
    assert gaps.abs().max() < 0.5


def test_a_study_resumes_after_an_interrupted_write(tmp_path, monkeypatch):
    options = {"taus": [0.5], "methods": ["nlrq"], "n_jobs": 1}
    path, whole = tmp_path / "study.jsonl", study(3, replicates=4, **options)
    study(3, replicates=3, checkpoint=path, **options)
    path.write_text(path.read_text()[:-20])
    seeds = []
    monkeypatch.setattr(
        nlqmm.simulation, "generate", lambda s, seed: seeds.append(seed) or generate(s, seed=seed)
    )
    pd.testing.assert_frame_equal(study(3, replicates=4, checkpoint=path, **options), whole)
    assert seeds == [2, 3]


def test_another_kind_of_file_is_not_written_to(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("x,y\n1,2\n")
    with pytest.raises(nlqmm.LoadError, match="checkpoint"):
        study(3, replicates=1, checkpoint=path)
    assert path.read_text() == "x,y\n1,2\n"


@pytest.mark.parametrize(
    "call", [lambda: generate(5), lambda: generate(1, rows=0), lambda: study(1, methods=["ols"])]
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(nlqmm.SpecificationError):
        call()
