"""Two nested levels of random effects, against R, brute force and known truth."""

import json

import brute_force
import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE
from designs import CURVES
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
R = json.loads((REFERENCE / "nested.json").read_text())
DATA = pd.read_csv(REFERENCE / "nested.csv")
LOGISTIC = "y ~ SSlogis(x, Asym, xmid, scal)"
OWN = ["Asym ~ 1 | Block", "xmid ~ 1 | Block:Plot"]
CALLS = {
    "both": {"random": "Asym + xmid ~ 1 | Block/Plot"},
    "full": {"random": "Asym + xmid ~ 1", "group": "Block/Plot", "covariance": "full"},
    "own": {"random": OWN},
}


def lines(seed, blocks, sds, plots=4, rows=5):
    rng = np.random.default_rng(seed)
    block, plot, x = np.indices((blocks, plots, rows)).reshape(3, -1)
    outer, inner = rng.normal(0, sds[0], blocks), rng.normal(0, sds[1], (blocks, plots))
    y = 10 + x + outer[block] + inner[block, plot] + rng.laplace(0, 0.7, len(x))
    return pd.DataFrame({"Block": block, "Plot": plot, "x": x, "y": y})


@pytest.mark.parametrize("name", CALLS)
def test_nlme_equals_r(name):
    result, r = nlqmm.nlme(LOGISTIC, DATA, **CALLS[name]), R[name]
    assert result.converged
    assert result.llf == pytest.approx(r["llf"], abs=0.05)
    assert np.abs((result.params - r["params"]) / r["se"]).max() < 0.02
    assert_allclose([result.scale, *result.bse], [r["scale"], *r["se"]], rtol=0.01)
    for level in ("Block", "Plot"):
        assert_allclose(np.diag(result.cov_re[level]), r[level], rtol=0.03, atol=1e-3)
    assert_allclose(result.random_effects["Block"]["Asym"], r["block_effects"], atol=0.1)


@pytest.mark.parametrize(
    ("inner", "effects"), [("xmid", "normal"), ("Asym", "normal"), ("xmid", "t")]
)
def test_the_quantile_likelihood_equals_brute_force(inner, effects):
    data, law = DATA[DATA.Block <= 5], brute_force.LAWS[effects]
    random = [OWN[0], f"{inner} ~ 1 | Block:Plot"]
    result = nlqmm.fit(LOGISTIC, data, 0.75, random=random, effects=effects)
    sds = [result.cov_re[level].iloc[0, 0] ** 0.5 for level in ("Block", "Plot")]
    v = np.linspace(-7, 7, 561)
    log_mass, total, means = law.logpdf(v) + np.log(v[1] - v[0]), 0.0, []
    for _, block in data.groupby("Block"):
        logs = log_mass.copy()
        for _, plot in block.groupby("Plot"):
            phi = dict(result.params, Asym=result.params["Asym"] + sds[0] * np.repeat(v, len(v)))
            phi[inner] = phi[inner] + sds[1] * np.tile(v, len(v))
            f = CURVES["logistic"][1](plot.x.to_numpy()[:, None], **phi)
            rows = brute_force.asymmetric_laplace(plot.y.to_numpy(), result.scale, 0.75)(f)
            logs += logsumexp(rows.sum(axis=0).reshape(len(v), -1) + log_mass, axis=1)
        total += logsumexp(logs)
        means.append(sds[0] * v @ np.exp(logs - logsumexp(logs)))
    assert result.converged
    assert result.llf == pytest.approx(total, abs=0.05)
    assert_allclose(result.random_effects["Block"]["Asym"], means, atol=0.03 * sds[0])


@pytest.mark.parametrize("method", ["quadrature", "calibrated"])
def test_both_variances_are_recovered(method):
    result = nlqmm.lqmm("y ~ x", lines(0, 150, (2, 1)), group="Block/Plot", method=method)
    assert result.converged
    assert_allclose([cov.iloc[0, 0] for cov in result.cov_re.values()], [4, 1], rtol=0.2)


@pytest.mark.parametrize("method", ["quadrature", "calibrated"])
def test_with_no_outer_variance_it_is_the_one_level_fit(method):
    data = lines(0, 12, (0, 1))
    data["y"] -= data.groupby("Block").y.transform("mean")
    nested, single = (
        nlqmm.lqmm("y ~ x", data, 0.75, group=group, method=method)
        for group in ("Block/Plot", "Block:Plot")
    )
    assert nested.cov_re["Block"].iloc[0, 0] < 1e-3
    assert nested.llf == pytest.approx(single.llf, abs=0.05)
    assert_allclose(nested.params, single.params, atol=0.01)
    assert_allclose(nested.cov_re["Plot"], single.cov_re, rtol=0.03)


def test_inner_labels_may_repeat_or_not():
    repeated = nlqmm.nlme(LOGISTIC, DATA, random=OWN)
    unique = nlqmm.nlme(LOGISTIC, DATA.assign(Plot=10 * DATA.Block + DATA.Plot), random=OWN)
    assert_allclose(repeated.params, unique.params)
    assert repeated.random_effects["Plot"].index.names == ["Block", "Plot"]
    assert repeated.random_effects["Block:Plot"].shape == (29, 1)


def test_predict_counts_levels_as_nlme_does():
    result = nlqmm.nlme(LOGISTIC, DATA, random=OWN)
    new, (asym, xmid, scal) = pd.DataFrame({"x": [9.0], "Block": 4, "Plot": 2}), result.params
    block, plot = (
        result.random_effects["Block"].loc[4, "Asym"],
        result.random_effects["Plot"].loc[(4, 2), "xmid"],
    )
    expected = [
        CURVES["logistic"][1](9, asym + a, xmid + m, scal)
        for a, m in [(0, 0), (block, 0), (block, plot)]
    ]
    assert_allclose([result.predict(new, level=k).iloc[0] for k in range(3)], expected)
    assert result.predict(new).iloc[0] == pytest.approx(expected[2])
    assert result.predict(new.drop(columns="Plot"), 1).iloc[0] == pytest.approx(expected[1])
    assert result.predict(new.assign(Plot=9), unseen="zero").iloc[0] == pytest.approx(expected[1])
    assert_allclose(result.predict(), result.fittedvalues)
    assert result.coef().loc[(4, 2), ["Asym", "xmid"]].tolist() == pytest.approx(
        [asym + block, xmid + plot]
    )
    with pytest.raises(nlqmm.DataError, match="not a cluster of the fit"):
        result.predict(new.assign(Plot=9))


def test_the_bootstrap_resamples_groups_and_a_saved_fit_goes_on(tmp_path):
    data = lines(1, 12, (3, 0.5))
    result = nlqmm.lqmm("y ~ x", data, group="Block/Plot", method="calibrated").bootstrap(
        30, n_jobs=1
    )
    assert result.df_inference == 11
    between = stats.sem(data.groupby("Block").y.mean())
    assert result.bse["Intercept"] == pytest.approx(between, rel=0.35)
    result.save(tmp_path / "fit.json")
    loaded = nlqmm.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.update().params.equals(result.params)
    assert "var(Intercept | Block)" in result.conf_int_re().index


def test_few_groups_get_advice():
    result = nlqmm.nlme(LOGISTIC, DATA[DATA.Block <= 4], random=OWN)
    assert any("only 4 groups" in note and "fixed" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"random": ["Asym ~ 1 | Block", "xmid ~ 1 | Plot"]}, "Crossed groups"),
        ({"random": "Asym ~ 1 | Block/Plot/x"}, "third level"),
        ({"random": OWN, "method": "laplace"}, "no nested groups"),
        ({"random": "Asym ~ 1 | Block/Site"}, "no column 'Site'"),
        ({"random": OWN, "weights": "Plot"}, "constant within"),
        ({"random": OWN, "data": DATA.assign(Plot=1)}, "holds a single 'Plot'"),
    ],
)
def test_other_designs_are_refused(options, words):
    with pytest.raises(nlqmm.NlqmmError, match=words):
        nlqmm.fit(LOGISTIC, **{"data": DATA} | options)
