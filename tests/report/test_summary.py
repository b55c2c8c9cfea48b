import csv
import io
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from reporting import (
    LABELS,
    LOGISTIC,
    Page,
    awkward,
    booted,
    lines_data,
    orange,
    orange_levels,
    soybean_mean,
    typeset,
)
from statsmodels.iolib.summary import Summary

import nlqmm
from nlqmm._report.formats import escape
from nlqmm._report.formats.digits import number, probability


def heading(summary):
    """Return the first table's entries by label."""
    rows = summary.tables[0].data
    return {row[j].rstrip(":"): row[j + 1] for row in rows for j in (0, 2) if row[j]}


def prose(summary):
    return " ".join(summary.as_text().split())


def coefficient_columns(res, alpha=0.05):
    return np.column_stack([res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)])


@pytest.mark.parametrize(
    ("value", "decimals", "se", "text"),
    [
        (17.4912, 2, 1.47, "17.49"),
        (0.0591, 2, math.nan, "0.059"),
        (0.51234, 2, 0.0031, "0.5123"),
        (-1e-7, 4, math.nan, "-1.0000e-07"),
        (0.001234, 4, math.nan, "0.00123"),
        (123456789.4, 2, 25.0, "1.23456789e+08"),
        (0.0, 4, math.nan, "0"),
        (math.nan, 4, 1.0, "nan"),
    ],
)
def test_number(value, decimals, se, text):
    assert number(value, decimals, se) == text


def test_small_p_values_are_not_zero():
    assert [probability(p) for p in (0.0499, 0.002, 1.23e-9)] == ["0.050", "0.0020", "1.2e-09"]


def test_every_format_prints_the_coefficients():
    res = soybean_mean()
    summary = res.summary(alpha=0.1)
    assert isinstance(summary, Summary)
    formats = [
        [line.split() for line in summary.as_text().splitlines()],
        Page(summary._repr_html_()).rows,
        list(csv.reader(io.StringIO(summary.as_csv()))),
    ]
    expected = coefficient_columns(res, 0.1)
    for rows in formats:
        found = [row for row in rows if len(row) == 7 and row[0] in res.params.index]
        assert [row[0] for row in found] == list(res.params.index)
        printed = np.array([row[1:] for row in found], dtype=float)
        np.testing.assert_allclose(printed, expected, atol=5.1e-4)
        np.testing.assert_allclose(printed, expected, rtol=0.051)
        assert any(row[-2:] == ["[0.05", "0.95]"] for row in rows)


def test_heading_of_a_quantile_fit():
    res = orange_levels()[0.25]
    top = heading(res.summary())
    assert top["Formula"] == LOGISTIC
    assert top["Estimator"].startswith("quadrature")
    assert "quantile curve of a typical cluster (u = 0)" in top["Curve"]
    assert "conditional means" in top["Random effects"]
    counts = ["Quantile (tau)", "No. Observations", "Rows Dropped", "No. Clusters", "Nodes"]
    assert [float(top[label]) for label in counts] == [0.25, 35, 0, 5, res.nodes]
    printed = [float(top[label]) for label in ("Log-Likelihood", "AIC", "BIC", "Scale (sigma)")]
    assert printed == pytest.approx([res.llf, res.aic, res.bic, res.scale], abs=6e-4)
    assert float(top["Integration Error"]) == pytest.approx(res.integration_error, rel=0.051)
    assert f"cluster bootstrap, 12 replicates ({res.boot.n_failed} failed)" in top["Std. Errors"]
    assert top["Converged"] == "Yes"


@pytest.mark.parametrize(
    ("estimator", "options", "curve", "effects"),
    [
        (nlqmm.fit, {"method": "laplace"}, "depends on the start", "conditional modes"),
        (nlqmm.nlrq, {}, "centile curve of the whole population", "none"),
        (nlqmm.nlme, {}, "mean curve of a typical cluster", "conditional modes"),
        (nlqmm.nls, {}, "mean curve of the whole population", "none"),
    ],
)
def test_each_estimator_says_what_its_curve_means(estimator, options, curve, effects):
    top = heading(booted(orange(estimator, **options), 6).summary())
    assert curve in top["Curve"]
    assert effects in top["Random effects"]
    assert "bootstrap, 6 replicates" in top["Std. Errors"]


def test_a_fit_without_a_group_claims_no_clusters():
    top = heading(booted(nlqmm.fit(LOGISTIC, nlqmm.datasets.load("orange")), 6).summary())
    assert top["Random effects"] == "none"
    assert "population" in top["Curve"]
    assert top["Std. Errors"].startswith("row bootstrap")
    assert "No. Clusters" not in top


def test_power_variance_is_not_passed_off_as_a_residual_sd():
    res = soybean_mean()
    top = heading(res.summary())
    assert top["Std. Errors"] == "model-based"
    assert "Residual SD" not in top
    assert float(top["Residual SD factor"]) == pytest.approx(res.scale, abs=1e-4)
    assert float(top["Variance Power"]) == pytest.approx(res.power, abs=1e-4)


def test_variances_and_correlations():
    data = lines_data(range(20))
    res = nlqmm.nlme("y ~ a + b * t", data, random="a + b ~ 1", group="id", covariance="full")
    header, a, b = res.summary().tables[2].data
    (va, cov), (_, vb) = res.cov_re.to_numpy()
    assert header == ["", "variance", "std dev", "corr a"]
    assert [float(text) for text in a[1:3]] == pytest.approx([va, va**0.5], abs=1e-4)
    expected = [vb, vb**0.5, cov / (va * vb) ** 0.5]
    assert [float(text) for text in b[1:]] == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_numbers_stay_informative_in_any_units(unit):
    data = nlqmm.datasets.load("orange")
    res = orange(nlqmm.nlme, data.assign(circumference=data["circumference"] * unit))
    summary = res.summary()
    printed = np.array(summary.tables[1].data[1][1:], dtype=float)
    kept = [0, 1, 4, 5]
    np.testing.assert_allclose(printed[kept], coefficient_columns(res)[0, kept], rtol=1e-3)
    np.testing.assert_allclose(float(summary.tables[2].data[1][1]), res.cov_re, rtol=1e-3)


def test_several_levels_give_one_summary():
    results = orange_levels()
    summary = results.summary()
    rows = summary.tables[1].data[1:]
    fit = {row[0]: row[1:] for row in summary.tables[3].data}
    for k, res in enumerate(results):
        assert rows[4 * k][0] == fit[""][k] == f"tau = {res.tau}"
        printed = np.array([row[1:] for row in rows[4 * k + 1 : 4 * k + 4]], dtype=float)
        np.testing.assert_allclose(printed, coefficient_columns(res), atol=5.1e-4)
        assert float(fit["Log-Likelihood"][k]) == pytest.approx(res.llf, abs=6e-4)
        assert res.notes
        assert all(prose(summary).count(note) == 1 for note in res.notes)
    assert summary.as_text().count(LOGISTIC) == 1


def test_dropped_rows_and_failure_to_converge_are_shown():
    data = nlqmm.datasets.load("orange").astype({"circumference": float})
    data.loc[data.index[:2], "circumference"] = np.nan
    with pytest.warns(nlqmm.NlqmmWarning):
        res = orange(data=data, method="laplace", control=nlqmm.Control(max_iter=1))
    assert "Not converged" in repr(res)
    top = heading(booted(res, 6).summary())
    assert (top["No. Observations"], top["Rows Dropped"], top["Converged"]) == ("33", "2", "No")


def test_long_names_and_formulas_are_whole():
    name = "the_asymptote_" * 8
    formula = f"circumference ~ {name} / (1 + exp((xmid - age) / scal))"
    res = orange(nlqmm.nls, formula=formula, start={name: 190, "xmid": 700, "scal": 350})
    assert formula in prose(res.summary())
    assert f"\n{name} " in res.summary().as_text()
    assert formula in repr(res)


def test_labels_are_literal_in_html_and_csv():
    summary = awkward().summary()
    page = Page(summary.as_html())
    assert not page.tags & {"b", "i"}
    assert "mathjax_ignore" in summary.as_html()
    shown = {cell for row in page.rows for cell in row}
    cells = {cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row}
    names = {f"a._arm[T.{label}]" for label in LABELS} | {"_<i>&"}
    assert names | {"=$y_1$"} <= shown
    assert names | {"'=$y_1$"} <= cells
    signed = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert signed
    assert all(float(cell) < 0 for cell in signed)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+A1", "@SUM(A1)", "  =1"])
def test_spreadsheet_formulas_are_defused(text):
    assert escape.spreadsheet(text) == "'" + text


def test_latex_compiles_with_literal_labels(tmp_path):
    res = awkward()
    page = typeset(res.summary().as_latex() + orange_levels().summary().as_latex(), tmp_path)
    for label in ("<b>", "& 50%", "=1+1", "$x$", "a|b", r"\input{x}\\", "[1] x", "*y* --z"):
        assert label in page
    assert f"{res.params['b']:.4f}" in page


def test_a_tall_latex_table_is_split_so_that_it_can_cross_pages():
    data = lines_data(range(50))
    res = nlqmm.nls("y ~ a + b * t", data, fixed=["a ~ factor(id)", "b ~ 1"])
    parts = res.summary().tables[1].as_latex_tabular().split(r"\begin{tabular}")[1:]
    assert [part.count("\na.") + part.count("\nb ") for part in parts] == [40, 11]
    assert all("std err" in part for part in parts)


def test_repr_shows_estimates_without_a_bootstrap():
    res = orange(nlqmm.nlrq, tau=0.3)
    text = repr(res)
    assert res.boot is None
    assert "tau = 0.3" in text
    assert all(f"{value:.4f}" in text for value in res.params)


def test_repr_imports_neither_statsmodels_nor_matplotlib():
    script = (
        "import sys, nlqmm\n"
        f"repr(nlqmm.nls({LOGISTIC!r}, nlqmm.datasets.load('orange')))\n"
        "print([name for name in ('statsmodels', 'matplotlib') if name in sys.modules])"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"


def test_a_bad_alpha_is_refused_before_the_bootstrap():
    res = orange(nlqmm.nlrq)
    with pytest.raises(nlqmm.SpecificationError, match="alpha"):
        res.summary(alpha=95)
    assert res.boot is None


@pytest.mark.parametrize(
    ("clusters", "words"), [(8, "not clearly skewed"), (100, "skewed to the right")]
)
def test_errors_are_called_skewed_only_on_enough_evidence(clusters, words):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), 4)
    data = pd.DataFrame({"g": g, "y": rng.gamma(4, size=len(g)) + rng.normal(size=clusters)[g]})
    fit = nlqmm.lqmm("y ~ 1", data, group="g", method="calibrated").bootstrap(30, linear=True)
    assert f"The errors are {words}," in str(fit.summary())
