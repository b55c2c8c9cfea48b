"""A response that is a logarithm has a scatter that does not depend on the unit."""

import re

import numpy as np
import pytest

import nlqmm
from nlqmm._design.build import build_linear_model, build_model

CHICKS = nlqmm.datasets.load("chickweight")
LEARNT = {"group": "Chick", "scatter": "~ 1"}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("logarithm", [np.log, lambda y: np.log10(y / 1000).round(3)])
def test_a_logged_column_beside_its_source_gets_advice_that_works(logarithm):
    data = CHICKS.assign(ly=logarithm(CHICKS.weight))
    with pytest.warns(nlqmm.DataWarning, match=r"'ly' is a logarithm of 'weight'"):
        build_linear_model("ly ~ Time", data, **LEARNT)
    for response in ("log(weight)", "log(exp(ly))"):
        assert build_linear_model(f"{response} ~ Time", data, **LEARNT).scatter.height is None
    build_linear_model("ly ~ Time", data, group="Chick")  # where no scatter is learnt


@pytest.mark.parametrize("other", [lambda y: y / 1000, np.sqrt, np.log, lambda y: y + 1e6])
def test_other_functions_of_the_response_get_none(other):
    data = CHICKS.assign(z=other(CHICKS.weight))
    assert build_linear_model("weight ~ Time", data, **LEARNT).scatter.height is not None


@pytest.mark.parametrize(
    ("curve", "is_log"),
    [
        ("ifelse(C > 0, log(C), -10)", True),
        ("ifelse(C <= 0, -10, log10(C))", True),
        ("pmax(log(C), -10)", True),
        ("ifelse(Time > 3, log(C), C)", False),
        ("pmax(C, 0)", False),
    ],
)
def test_a_guarded_logarithm_counts_as_one(curve, is_log):
    options = {"fixed": "A + k ~ 1", "where": {"C": "A * exp(k * Time)"}, **LEARNT}
    assert (build_model(f"weight ~ {curve}", CHICKS, **options).scatter.height is None) == is_log


@pytest.mark.parametrize(
    ("name", "logarithm", "function"),
    [
        ("y", np.log, "log"),
        ("y", lambda weight: np.log10(weight / 1000), "log10"),
        ("LNWT", lambda weight: np.log(weight / 103).round(3), "log"),
        ("weight_log2", lambda weight: np.log2(weight).round(2), "log2"),
    ],
)
def test_a_logged_column_alone_is_known_by_its_digits_or_its_name(name, logarithm, function):
    data = CHICKS.assign(**{name: logarithm(CHICKS.weight)}).drop(columns="weight")
    with pytest.warns(nlqmm.DataWarning, match=rf"write {function}\(original\) ~") as seen:
        build_linear_model(f"{name} ~ Time", data, **LEARNT)
    line = re.search("add the column (.*), and write", str(seen[0].message))[1]
    exec(line, {"numpy": np, "data": data})
    advised = build_linear_model(f"{function}(original) ~ Time", data, **LEARNT)
    assert advised.scatter.height is None
    np.testing.assert_allclose(advised.endog, data[name], atol=1e-12)


def test_other_names_and_digits_get_none():
    root = np.sqrt(CHICKS.weight)
    for values in (CHICKS.weight / 30, root.round(), root, 1e-12 * root):
        build_linear_model("logit ~ Time", CHICKS.assign(logit=values), **LEARNT)
