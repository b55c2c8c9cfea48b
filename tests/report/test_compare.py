import html
import re

import pytest
from reporting import LABELS, Page, awkward, booted, orange, orange_levels, soybean_mean, typeset

import nlqmm


def cells(table):
    return {label: rest for label, *rest in Page(table.to_html()).rows}


def test_soybean_column_in_every_format():
    table = nlqmm.compare(soybean_mean())
    assert cells(table)["Asym.Intercept"] == ["19.43 (0.95)"]
    assert "<strong>-8.84</strong> (1.07)" in table._repr_html_()
    assert r"Asym.Year{[}T.1989{]} & \textbf{$-$8.84} (1.07) \\" in table.to_latex()
    assert r"| Asym.Year\[T.1989\] | **-8.84** (1.07) |" in table.to_markdown()
    assert re.search(r"Asym.Year\[T.1989\] +-8.84\* \(1.07\)\n", str(table))
    assert re.search(r"Asym.Variety\[T.P\] +1.62  \(1.04\)\n", str(table))
    assert cells(table)["Var(Asym)"] == ["1.07"]


@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_bold_marks_exactly_the_significant_estimates(alpha):
    res = soybean_mean()
    bold = Page(nlqmm.compare([res], alpha=alpha).to_html()).bold
    assert 0 < len(bold) < len(res.params)
    expected = res.params[res.pvalues < alpha].tolist()
    assert [float(text) for text in bold] == pytest.approx(expected, abs=0.0051)


def test_a_column_for_each_level_and_fit():
    fits = [*orange_levels(), orange(nlqmm.nlme)]
    table = cells(nlqmm.compare([orange_levels(), fits[2]], decimals=3))
    assert table[""] == ["τ = 0.25", "τ = 0.75", "NLME"]
    assert table["xmid"] == [f"{f.params['xmid']:.3f} ({f.bse['xmid']:.3f})" for f in fits]
    assert table["Var(Asym)"] == [f"{f.cov_re.iloc[0, 0]:.3f}" for f in fits]
    assert table["Scale (sigma)"] == [f"{fits[0].scale:.3f}", f"{fits[1].scale:.3f}", ""]
    assert table["Residual SD"] == ["", "", f"{fits[2].scale:.3f}"]


def test_different_coefficients_are_aligned_by_name():
    full = soybean_mean()
    small = nlqmm.nls(full.model.formula, full.model.data, fixed="scal ~ Year")
    table = cells(nlqmm.compare({"small": small, "full": full}))
    assert table[""] == ["small", "full"]
    for name in {*small.params.index, *full.params.index}:
        for text, fit in zip(table[name], (small, full), strict=True):
            if name in fit.params:
                assert float(text.split()[0]) == pytest.approx(fit.params[name], abs=0.0051)
            else:
                assert text == ""
    parameters = [name[:4] for name in list(table)[1:16]]
    assert parameters == ["Asym"] * 7 + ["xmid"] * 5 + ["scal"] * 3


def test_likelihoods_of_the_same_data_are_shown_whatever_the_row_order():
    fits = [orange(nlqmm.nlme), orange(nlqmm.nls, nlqmm.datasets.load("orange").iloc[::-1])]
    table = cells(nlqmm.compare(fits))
    assert table["Log-likelihood"] == [f"{fit.llf:.2f}" for fit in fits]
    assert table["AIC"] == [f"{fit.aic:.2f}" for fit in fits]
    assert table["BIC"] == [f"{fit.bic:.2f}" for fit in fits]
    assert "Comparable within" not in table


def unlike_pairs(kind):
    data = nlqmm.datasets.load("orange")
    if kind == "levels":
        return orange_levels()
    if kind == "laplace":
        return [booted(orange(method="laplace"), 6)] * 2
    others = {
        "mean and quantile": lambda: orange_levels()[0.25],
        "rows": lambda: orange(nlqmm.nls, data.iloc[1:]),
        "units": lambda: orange(nlqmm.nls, data.assign(circumference=data["circumference"] / 10)),
        "weights": lambda: orange(nlqmm.nls, data.assign(w=2), weights="w"),
    }
    return [orange(nlqmm.nls), others[kind]()]


@pytest.mark.parametrize(
    "kind", ["levels", "laplace", "mean and quantile", "rows", "units", "weights"]
)
def test_likelihoods_that_cannot_be_compared_are_left_out(kind):
    table = nlqmm.compare(unlike_pairs(kind))
    assert not {"Log-likelihood", "AIC", "BIC"} & set(cells(table))
    assert "only where they can be compared" in table.to_markdown()


def test_separate_sets_of_likelihoods_are_marked():
    pooled = booted(orange(nlqmm.nlrq, tau=0.25), 6)
    table = cells(nlqmm.compare([orange_levels(), pooled, orange(nlqmm.nlme), orange(nlqmm.nls)]))
    assert table[""][:3] == ["quadrature, τ = 0.25", "quadrature, τ = 0.75", "nlrq, τ = 0.25"]
    assert table["Comparable within"] == ["set 1", "", "set 1", "set 2", "set 2"]
    assert table["Log-likelihood"][1:3] == ["", f"{pooled.llf:.2f}"]


def test_headings_are_distinct_and_the_level_is_never_lost():
    res = orange_levels()[0.25]
    assert cells(nlqmm.compare([res, res]))[""] == ["(1) τ = 0.25", "(2) τ = 0.25"]
    assert cells(nlqmm.compare({"low": res}))["Quantile"] == ["0.25"]


def test_notes_name_the_columns_that_they_concern():
    res = orange_levels()[0.25]
    text = " ".join(str(nlqmm.compare({"low": res, "mean": orange(nlqmm.nls)})).split())
    assert "For low: Standard errors are from a cluster bootstrap, 12 replicates" in text
    assert "For mean: Standard errors are model-based." in text
    assert all(note in text for note in res.notes)


def test_small_numbers_keep_their_digits():
    data = nlqmm.datasets.load("orange")
    res = orange(nlqmm.nls, data.assign(circumference=data["circumference"] * 1e-9))
    table = nlqmm.compare(res)
    assert cells(table)["Asym"] == [f"{res.params['Asym']:.2e} ({res.bse['Asym']:.2e})"]
    assert r"\textbf{1.93$\times$10\textsuperscript{$-$7}}" in table.to_latex()


def test_labels_are_literal_in_html_markdown_and_text():
    table = nlqmm.compare(dict.fromkeys(LABELS, awkward()))
    page = Page(table.to_html())
    assert page.rows[0][1:] == LABELS
    assert "b" not in page.tags
    assert re.split(r"  +", str(table).splitlines()[1].strip()) == LABELS

    headings = table.to_markdown().splitlines()[0].strip("| ").split(" | ")
    assert [html.unescape(re.sub(r"\\(.)", r"\1", text)) for text in headings] == LABELS
    assert not set(re.sub(r"\\.", "", "".join(headings))) & set("<>|$*_[]\\^")


def test_latex_compiles_with_literal_labels(tmp_path):
    data = nlqmm.datasets.load("orange")
    starts = {"[a]": 190, "*b": 700, "c": 350}
    formula = "circumference ~ `[a]` / (1 + exp((`*b` - age) / c))"
    res = orange(nlqmm.nls, data, formula, start=starts)
    table = nlqmm.compare({**dict.fromkeys([*LABELS, "β₁ ≥ 5 µg"], res), "q": orange_levels()})
    page = typeset(rf"\begin{{table}}{table.to_latex()}\end{{table}}", tmp_path)
    for label in ("<b>", "& 50%", "$x$", "a|b", r"\input{x}\\", "[1] x", "*y* --z", "≥ 5"):
        assert label in page
    assert re.search(rf"\[a\] +{res.params['[a]']:.2f}", page)
    assert re.search(rf"\*b +{res.params['*b']:.2f}", page)


@pytest.mark.parametrize("results", [[], {}, None, "fit", [1.5]])
def test_only_results_are_accepted(results):
    with pytest.raises(nlqmm.SpecificationError, match="needs fitted results"):
        nlqmm.compare(results)


@pytest.mark.parametrize("option", [{"alpha": 5}, {"decimals": -1}, {"decimals": 2.5}])
def test_bad_options_are_named(option):
    with pytest.raises(nlqmm.SpecificationError, match=next(iter(option))):
        nlqmm.compare(soybean_mean(), **option)
