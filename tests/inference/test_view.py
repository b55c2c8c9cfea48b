"""Standard errors, intervals, contrasts and derived quantities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lines import LINE, NAMES, TERMS, design, make_lines
from scipy import stats

import nlqmm

COLUMNS = ["estimate", "se", "tvalue", "pvalue", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    return make_lines()


@pytest.fixture(scope="module")
def plain(data):
    return nlqmm.nls(LINE, data, fixed=TERMS)


@pytest.fixture(scope="module")
def ols(data):
    return sm.OLS(data["y"].to_numpy(), design(data)).fit()


@pytest.fixture(scope="module")
def booted(data):
    return nlqmm.nls(LINE, data, fixed=TERMS, group="unit").bootstrap(60)


def test_model_based_figures_are_those_of_least_squares(plain, ols):
    expected = np.column_stack([ols.params, ols.bse, ols.tvalues, ols.pvalues, ols.conf_int(0.1)])
    tidy = plain.tidy(0.1)
    assert tidy["term"].tolist() == NAMES
    np.testing.assert_allclose(tidy[COLUMNS], expected, rtol=1e-5)
    own = [plain.params, plain.bse, plain.tvalues, plain.pvalues, plain.conf_int(0.1)]
    np.testing.assert_allclose(np.column_stack(own), expected, rtol=1e-5)
    np.testing.assert_allclose(plain.cov_params(), ols.cov_params(), rtol=1e-6)
    assert plain.boot is None


def test_nlme_has_the_degrees_of_freedom_that_r_prints():
    data = nlqmm.datasets.load("indometh")
    formula = "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)"
    assert nlqmm.nlme(formula, data, random="A1 + lrc1 + A2 ~ 1 | Subject").df_inference == 57


def test_nls_says_that_its_errors_ignore_a_group(data, booted):
    res = nlqmm.nls(LINE, data, fixed=TERMS, group="unit")
    assert any("rows as independent" in note for note in res.notes)
    assert not any("rows as independent" in note for note in booted.notes)
    with pytest.raises(nlqmm.SpecificationError, match=r"bootstrap\(\) first"):
        res.conf_int(kind="percentile")


@pytest.mark.parametrize(
    ("text", "row", "value"),
    [
        ("b", [0, 0, 1], 0),
        ("b = 2", [0, 0, 1], 2),
        ("2 == b", [0, 0, 1], 2),
        ("a.Intercept + a.arm[T.new] = 4", [1, 1, 0], 4),
        ("`a.arm[T.new]` = b / 2", [0, 1, -0.5], 0),
        ("-(b - 2*a.arm[T.new]) = 1e-1", [0, 2, -1], 0.1),
        ("b = log(7)", [0, 0, 1], np.log(7)),
    ],
)
def test_t_test_agrees_with_statsmodels(plain, ols, text, row, value):
    expected = ols.t_test((np.array([row]), [value])).summary_frame()
    np.testing.assert_allclose(plain.t_test(text), expected, rtol=1e-5)
    np.testing.assert_allclose(plain.t_test((row, value)), expected, rtol=1e-5)


def test_a_constant_in_a_contrast_stays_in_its_estimate(booted):
    table = booted.t_test("b - 2, b = 2", kind="percentile")
    assert table.index.tolist() == ["b - 2", "b = 2"]
    np.testing.assert_allclose(table.iloc[1] - table.iloc[0], [2, 0, 0, 0, 2, 2], atol=1e-12)


def test_a_frame_of_contrasts_is_read_by_name(plain):
    contrast = pd.DataFrame({"b": [1], "a.Intercept": [-1]}, index=["gap"])
    expected = plain.t_test("b - a.Intercept").iloc[0]
    np.testing.assert_allclose(plain.t_test(contrast).loc["gap"], expected)
    np.testing.assert_allclose(plain.t_test(contrast.iloc[0]).loc["gap"], expected)


def test_names_with_awkward_characters(data):
    odd = data.assign(arm=data["arm"].map({"control": "a", "new": "b = 1, (c) <d>"}))
    res = nlqmm.nls(LINE, odd, fixed=TERMS)
    name = res.params.index[1]
    assert res.t_test(f"{name} = 0, b").iloc[0]["tvalue"] == pytest.approx(res.tvalues[name])
    assert res.derived(f"2 * {name}").iloc[0]["se"] == pytest.approx(2 * res.bse[name])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("a = 0", "Did you mean 'a.Intercept'"),
        ("a.arm[T.old] = 0", r"a\.arm\[T\.new\]"),
        ("b * a.Intercept = 1", "not linear"),
        ("abs(b) = 1", "not linear"),
        ("b >= 0", "equalities"),
        ("b =", "equalities"),
        ("1 = 2", "no coefficient"),
        ("b - b", "no coefficient"),
        ("__import__('os').getcwd()", "Cannot read"),
        ([1, 0], "3 coefficients"),
        ([], "3 coefficients"),
        (None, "3 coefficients"),
        ([0, np.nan, 1], "not finite"),
        (([[1, 0, 0]], [1, 2]), "a value for each"),
    ],
)
def test_bad_hypotheses_are_refused(plain, given, message):
    with pytest.raises(nlqmm.NlqmmError, match=message):
        plain.t_test(given)


@pytest.mark.parametrize(
    "given",
    [
        "a.arm[T.new] = 1, b = 2",
        ["a.arm[T.new] = 1", "b = 2", "b - a.arm[T.new] = 1"],
        "b = 2 * a.arm[T.new] = 2",
        (np.eye(3)[1:], [1, 2]),
    ],
)
def test_wald_test_agrees_with_statsmodels(plain, ols, given):
    expected, test = ols.f_test((np.eye(3)[1:], [1, 2])), plain.wald_test(given)
    assert (test.df_num, test.df_denom) == (2, 117)
    assert test.statistic == pytest.approx(float(expected.fvalue), rel=1e-5)
    assert test.pvalue == pytest.approx(float(expected.pvalue), rel=1e-5)


def test_contradictory_hypotheses_are_refused(plain):
    with pytest.raises(nlqmm.SpecificationError, match="contradict"):
        plain.wald_test("b = 1, b = 2")


def test_the_bootstraps_joint_test_is_hotellings(booted):
    gap = booted.params.to_numpy()[1:] - [1, 2]
    t_squared = gap @ np.linalg.solve(np.cov(booted.boot.draws.to_numpy()[:, 1:].T), gap)
    test = booted.wald_test("a.arm[T.new] = 1, b = 2")
    assert test.pvalue == pytest.approx(stats.f.sf(t_squared * 22 / (2 * 23), 2, 22))
    assert booted.wald_test("b = 2").pvalue == pytest.approx(booted.t_test("b = 2").pvalue.iloc[0])


def test_a_joint_test_needs_enough_refits(data):
    res = nlqmm.nls(LINE, data, fixed=TERMS, group="unit").bootstrap(3)
    with pytest.raises(nlqmm.SpecificationError, match="singular"):
        res.wald_test(np.eye(3))


def test_bootstrap_errors_and_intervals(booted):
    draws, beta = booted.boot.draws.to_numpy(), booted.params.to_numpy()
    se = draws.std(axis=0, ddof=1)
    low, high = np.percentile(draws, [5, 95], axis=0)
    np.testing.assert_allclose(booted.cov_params(), np.cov(draws.T))
    np.testing.assert_allclose(booted.pvalues, 2 * stats.t.sf(np.abs(beta / se), 23))
    for kind, ends in {
        "t": stats.t.interval(0.9, 23, beta, se),
        "percentile": (low, high),
        "basic": (2 * beta - high, 2 * beta - low),
    }.items():
        np.testing.assert_allclose(booted.conf_int(0.1, kind=kind).T, ends)


def test_the_chosen_interval_becomes_the_default(data, booted):
    res = nlqmm.nls(LINE, data, fixed=TERMS, group="unit").bootstrap(60, interval="basic")
    assert res.interval == "basic"
    assert res.conf_int().equals(booted.conf_int(kind="basic"))


def test_the_robust_scale_runs_through_every_test(data):
    res = nlqmm.nls(LINE, data, fixed=TERMS, group="unit").bootstrap(60, robust=True)
    draws = res.boot.draws
    scale = stats.iqr(draws, axis=0, scale="normal")
    scores = stats.norm.ppf(draws.rank() / 61)
    np.testing.assert_allclose(res.bse, scale)
    np.testing.assert_allclose(res.cov_params(), np.corrcoef(scores.T) * np.outer(scale, scale))
    total = stats.iqr(draws["b"] + draws["a.Intercept"], scale="normal")
    assert res.t_test("b + a.Intercept").se.iloc[0] == pytest.approx(total)
    assert res.wald_test("b").statistic == pytest.approx(res.tvalues["b"] ** 2)


@pytest.mark.parametrize("alpha", [0, 1, 95, float("nan"), "0.05"])
def test_a_bad_alpha_is_refused(plain, alpha):
    with pytest.raises(nlqmm.SpecificationError, match="alpha"):
        plain.conf_int(alpha)


def test_derived_by_the_delta_method(plain, ols):
    a, _, b = ols.params
    gradient = np.array([-1 / b, 0, a / b**2])
    row = plain.derived({"root": "-a.Intercept / b"}).loc["root"]
    assert row["estimate"] == pytest.approx(-a / b)
    assert row["se"] == pytest.approx(np.sqrt(gradient @ ols.cov_params() @ gradient), rel=1e-6)


def test_derived_at_each_draw(booted):
    values = np.log(2) / np.exp(booted.boot.draws["b"]) + booted.boot.draws["a.arm[T.new]"]
    texts = ["log(2)/exp(b) + a.arm[T.new]", "`a.arm[T.new]` + log(2)/exp(`b`)"]
    table = booted.derived(texts, kind="percentile")
    expected = [values.std(), *values.quantile([0.025, 0.975])]
    np.testing.assert_allclose(table.loc[texts, ["se", "lower", "upper"]], [expected] * 2)


def test_derived_counts_the_draws_where_it_is_undefined(booted):
    edge = float(booted.boot.draws["b"].nsmallest(6).iloc[-2:].mean())
    with pytest.warns(nlqmm.BootstrapWarning, match="5 of 60 refits give no finite"):
        table = booted.derived(f"sqrt(b - {edge!r})")
    gaps = booted.boot.draws["b"] - edge
    assert table["se"].iloc[0] == pytest.approx(np.sqrt(gaps[gaps > 0]).std())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(-b)", "no finite value"),
        ("2 + 2", "no coefficient"),
        ("x * b", "'x' is not"),
        (3, "a string"),
    ],
)
def test_bad_derived_quantities_are_refused(plain, text, message):
    with pytest.raises(nlqmm.SpecificationError, match=message):
        plain.derived(text)


def test_intervals_for_variance_components(data):
    slopes = np.random.default_rng(3).normal(size=24)[data["unit"].str[1:].astype(int)]
    data = data.assign(y=data["y"] + slopes * data["x"])
    res = nlqmm.nlme(LINE, data, fixed=TERMS, group="unit", covariance="full").bootstrap(12)
    draws = res._analysis.draws(0)

    def rows(cov, scale):
        sd = np.sqrt(np.diag(cov))
        return [*sd, cov[0, 1] / sd.prod(), scale]

    sample = np.array([rows(*pair) for pair in zip(draws.cov, draws.scale, strict=True)])
    table = res.conf_int_re(0.2, kind="percentile")
    assert table.index.tolist() == ["var(a)", "var(b)", "sd(a)", "sd(b)", "corr(a, b)", "scale"]
    np.testing.assert_allclose(table["estimate"].iloc[2:], rows(res.cov_re.to_numpy(), res.scale))
    np.testing.assert_allclose(table.iloc[2:, 1:].T, np.percentile(sample, [10, 90], axis=0))
    np.testing.assert_allclose(table.iloc[:2], table.iloc[2:4] ** 2)

    default = res.conf_int_re(0.2).loc["scale"]
    reach = stats.t.ppf(0.9, res.ngroups - 1) * sample[:, 3].std(ddof=1)
    np.testing.assert_allclose(default, default["estimate"] + np.array([0, -reach, reach]))

    widest = res.conf_int_re(1e-15, kind="t")
    assert widest.loc["corr(a, b)", ["lower", "upper"]].tolist() == [-1, 1]
    assert widest.loc["var(a)", "lower"] >= 0


def test_a_variances_interval_is_near_the_exact_one_of_normal_theory():
    effects = stats.norm.ppf((np.arange(15) + 0.5) / 15)
    noise = np.random.default_rng(0).normal(0, 0.01, 45)
    data = pd.DataFrame({"g": np.arange(45) % 15, "y": np.tile(effects, 3) + noise})
    res = nlqmm.nlme("y ~ a", data, random="a ~ 1 | g")
    exact = effects @ effects / stats.chi2.ppf([0.975, 0.025], 14)
    np.testing.assert_allclose(res.conf_int_re().loc["var(a)"].iloc[1:], exact, rtol=0.05)


def test_variance_intervals_leave_a_mean_models_errors_alone(data):
    res = nlqmm.nls(LINE, data, fixed=TERMS)
    before = res.bse
    _, lower, upper = res.conf_int_re().loc["scale"]
    assert lower < res.scale < upper
    assert res.boot is None
    assert res.bse.equals(before)
