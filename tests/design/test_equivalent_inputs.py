"""Untidy input that must give the same answer as tidy input, through the public functions."""

import subprocess
import sys
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import nlqmm

SOY = nlqmm.datasets.load("soybean")
SOY = SOY.assign(Soil=SOY.Plot.cat.codes % 7 / 4, Wet=SOY.Plot.cat.codes % 2)
ORANGE = nlqmm.datasets.load("orange")
LOGISTIC = "weight ~ SSlogis(Time, Asym, xmid, scal)"
FIXED = ["Asym ~ Year + Variety", "xmid ~ Soil + Wet"]
PLAIN = SOY.astype({"Plot": str, "Variety": str})
ARROW = pa.Table.from_pandas(SOY)

pytestmark = pytest.mark.filterwarnings("error::nlqmm.DataWarning")


def soybean(data=SOY, formula=LOGISTIC, fixed=FIXED):
    return nlqmm.nls(formula, data, fixed=fixed, group="Plot")


def orange(data=ORANGE):
    formula = "circumference ~ SSlogis(age, Asym, xmid, scal)"
    return nlqmm.fit(formula, data, random="Asym ~ 1", group="Tree")


tidy_soybean, tidy_orange = cache(soybean), cache(orange)

TABLES = {
    "unused categories": SOY.assign(
        Year=SOY.Year.cat.set_categories([1987, 1988, 1989, 1990]),
        Plot=SOY.Plot.cat.add_categories("gone"),
    ),
    "ordered factor": SOY.assign(Year=SOY.Year.cat.as_ordered()),
    "text factor": PLAIN,
    "object": PLAIN.astype(dict.fromkeys(["Plot", "Variety", "Time", "Soil", "Wet"], object)),
    "nullable": SOY.astype({"Variety": "string", "Time": "Int64", "Soil": "Float64"}),
    "bool": SOY.astype({"Wet": bool}),
    "boolean": SOY.astype({"Wet": "boolean"}),
    "small types": SOY.astype({"Time": "uint8", "Soil": "float32"}),
    "arrow-backed": PLAIN.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionaries": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "numbers as text": SOY.assign(
        **{name: SOY[name].map(" {}\u00a0".format) for name in ("weight", "Time", "Soil")}
    ),
    "full-width digits": SOY.assign(Time=SOY.Time.astype(str).str.replace("1", "１")),
    "decimals": SOY.assign(Soil=SOY.Soil.map(Decimal)),
    "categorical time": SOY.astype({"Time": "category"}),
    "missing but unused": SOY.assign(Notes=np.nan, Other=[None, np.inf] * 206),
    "duplicate but unused": pd.concat([SOY, SOY.Time.rename("a"), SOY.Time.rename("a")], axis=1),
    "arrow": ARROW,
    "polars": pl.from_pandas(
        PLAIN.astype({"Year": str}), schema_overrides={"Year": pl.Categorical}
    ),
    "dict": {name: SOY[name].array for name in SOY},
}


@pytest.mark.parametrize("kind", TABLES)
def test_types_of_tables_and_columns(kind):
    result, tidy = soybean(TABLES[kind]), tidy_soybean()
    pd.testing.assert_series_equal(result.params, tidy.params, rtol=1e-9)
    assert_allclose(tidy.predict(TABLES[kind]), tidy.fittedvalues, rtol=1e-9)


def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import nlqmm, polars as pl
data = pl.DataFrame({"y": [1, 2, 5, 7, None], "f": pl.Series([*"zzaaa"], dtype=pl.Enum([*"za"]))})
for table in (data, data.lazy(), data.to_dict()):
    print(nlqmm.nls("y ~ A", table, fixed="A ~ f").params.round(6).to_dict())
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    expected = str({"A.Intercept": 1.5, "A.f[T.a]": 4.5})
    assert output.stdout.splitlines() == [expected] * 3, output.stderr


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0] * 35),
        pd.Index([f"row {k}" for k in range(35)]),
        pd.MultiIndex.from_product([range(5), [*"abcdefg"]]),
    ],
)
def test_shuffled_rows_on_any_index(index):
    order = np.random.default_rng(0).permutation(35)
    data = ORANGE.set_axis(index).iloc[order]
    result, tidy = orange(data), tidy_orange()
    assert_array_equal(result.params, tidy.params)
    assert_array_equal(result.resid, tidy.resid.iloc[order])
    assert result.resid.index.equals(data.index)
    pd.testing.assert_series_equal(result.predict(data), result.fittedvalues, check_names=False)


@pytest.mark.parametrize(
    "labels",
    [
        ["e", "b", "<d>", "a", "c"],
        [0.5, -2.25, 1e9, 0.1, 3.0],
        pd.date_range("2024-01-01", periods=5)[::-1],
        pd.Categorical([*"vwxyz"], categories=[*"zxuvyw"]),
    ],
)
def test_cluster_labels(labels):
    data = ORANGE.assign(Tree=pd.Series(labels).repeat(7).array)
    result, tidy = orange(data), tidy_orange()
    assert_allclose(result.params, tidy.params, rtol=2e-3)
    assert_allclose(result.random_effects.loc[list(labels)], tidy.random_effects, atol=0.2)
    assert_allclose(result.predict(data[::-1]), result.fittedvalues[::-1])


def test_very_unequal_clusters_and_single_rows():
    rng = np.random.default_rng(3)
    group = np.repeat(range(12), [400, 1, 1, 1, 2, 2, 3, 5, 5, 9, 20, 1])
    effects, x = rng.normal(size=12), rng.uniform(size=len(group))
    data = {"g": group, "x": x, "y": effects[group] + 2 * x + 0.05 * rng.normal(size=len(x))}
    result = nlqmm.lqmm("y ~ x", data, group="g")
    assert result.converged
    assert result.params["x"] == pytest.approx(2, abs=0.05)
    assert_allclose(result.coef().iloc[:, 0], effects, atol=0.2)


@pytest.mark.parametrize(
    "name",
    ["E", "S", "N", "I", "C", "Q", "beta", "gamma", "lambda", "body.wt", "Größe", "`Time (h)`",
     "`a|b ~ c`", "v1", "scale", "Intercept.1"],
)  # fmt: skip
def test_awkward_names(name):
    plain, expected = name.strip("`"), tidy_soybean().params.to_numpy()
    for old in ("weight", "Time", "Variety", "Soil", "xmid"):
        formula, *fixed = (text.replace(old, name) for text in (LOGISTIC, *FIXED))
        result = soybean(SOY.rename(columns={old: plain}), formula, fixed)
        assert_allclose(result.params, expected, rtol=1e-6)


@pytest.mark.parametrize("term", ["factor(Year)", "as.factor(Year)", "C(Year)"])
@pytest.mark.parametrize("dtype", [int, float, str])
def test_spellings_of_factor(term, dtype):
    fixed = [FIXED[0].replace("Year", term), FIXED[1]]
    result = soybean(SOY.astype({"Year": dtype}), fixed=fixed)
    assert_allclose(result.params, tidy_soybean().params)
    assert result.params.index[1] == f"Asym.{term}[T.1989]"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Soil^2", SOY.Soil**2),
        ("I(Soil^2)", SOY.Soil**2),
        ("sin(pi * Soil)", np.sin(np.pi * SOY.Soil)),
        ("pnorm(Soil)", ndtr(SOY.Soil)),
        ("log10(Time)", np.log10(SOY.Time)),
        ("ifelse(Time > 40,\n Soil, 0)", SOY.Soil * (SOY.Time > 40)),
        ("pmin(Time, 50) - pmax(Soil, 1)", np.minimum(SOY.Time, 50) - np.maximum(SOY.Soil, 1)),
    ],
)
def test_r_spellings_in_curves_and_terms(text, values):
    slope = values @ SOY.weight / (values @ values)
    in_curve = nlqmm.nls(f"weight ~\n  b * ({text})", SOY, fixed="b ~ 1")
    in_terms = nlqmm.nls("weight ~ b", SOY, fixed=f"b ~ I({text})\n - 1")
    assert_allclose([*in_curve.params, *in_terms.params], slope, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("estimator", [nlqmm.nls, nlqmm.nlrq, nlqmm.nlme, nlqmm.fit])
def test_units(estimator, unit):
    options = {"random": "Asym ~ 1"} if estimator in (nlqmm.nlme, nlqmm.fit) else {}
    formula = "circumference ~ SSlogis(age, Asym, xmid, scal)"

    def params(**columns):
        return estimator(formula, ORANGE.assign(**columns), group="Tree", **options).params

    tidy = params()
    assert_allclose(params(circumference=ORANGE.circumference * unit), tidy * [unit, 1, 1], 2e-3)
    assert_allclose(params(age=ORANGE.age * unit), tidy * [1, unit, unit], 2e-3)


@pytest.mark.parametrize(
    "term", ["scale(Soil)", "center(Soil)", "poly(Soil, 2)", "bs(Soil, df=4)", "cr(Soil, df=3)"]
)
def test_prediction_for_some_rows(term):
    result = soybean(fixed=[FIXED[0], f"xmid ~ {term}"])
    for rows in (SOY.index[-1:], SOY.index[(SOY.Year == 1989) & (SOY.Variety == "P")]):
        new = PLAIN.loc[rows].astype({"Year": int})
        assert_allclose(result.predict(new), result.fittedvalues[rows])


@pytest.mark.parametrize("fitted", [int, float, str])
@pytest.mark.parametrize("year", [1990, 1990.0, "1990", " 1990"])
def test_prediction_with_a_level_of_another_type(fitted, year):
    result = soybean(SOY.assign(Year=SOY.Year.astype(fitted).astype("category")))
    new = SOY.iloc[-1].to_dict() | {"Year": year}
    assert result.predict(new).item() == pytest.approx(tidy_soybean().fittedvalues.iloc[-1])


def test_weight_two_is_two_copies():
    formula = "circumference ~ SSlogis(age, Asym, xmid, scal)"
    copies = pd.concat([ORANGE.astype({"Tree": int}), ORANGE[ORANGE.Tree == 4].assign(Tree=6)])
    weighted = ORANGE[::-1].assign(w=lambda d: 1 + (d.Tree == 4))
    result = nlqmm.nls(formula, weighted, group="Tree", weights="w")
    assert_allclose(result.params, nlqmm.nls(formula, copies).params, rtol=1e-4)
