"""Summaries, marginal means and features of a model with several responses."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from reporting import Page

import nlqmm

FORMULAS = {"h": "height ~ a + b * age", "w": "log(weight) ~ c + d * age"}
FIXED = {"h": ["a ~ sex", "b ~ 1"], "w": ["c ~ sex", "d ~ 1"]}
RANDOM = {"h": "a", "w": "c"}


@cache
def children():
    rng = np.random.default_rng(0)
    child, age = np.indices((12, 6)).reshape(2, -1)
    height = rng.normal(100, 5, 12)[child] + 6 * age + rng.normal(0, 1, 72)
    weight = np.exp(rng.normal(3, 0.1, 12)[child] + 0.1 * age + rng.normal(0, 0.02, 72))
    sex = np.where(child % 2, "f", "m")
    return pd.DataFrame({"id": child, "sex": sex, "age": age, "height": height, "weight": weight})


@cache
def joint():
    return nlqmm.nlme(FORMULAS, children(), fixed=FIXED["h"] + FIXED["w"], random="a + c ~ 1 | id")


@cache
def apart(key):
    return nlqmm.nlme(FORMULAS[key], children(), fixed=FIXED[key], random=f"{RANDOM[key]} ~ 1 | id")


@pytest.mark.parametrize("key", FORMULAS)
def test_responses_that_share_nothing_answer_as_their_own_fits(key):
    names = ["estimate", "se", "lower", "upper"]
    for call in ({"param": None}, {"param": "area(age, 0, 5)", "back_transform": True}):
        ours = joint().emmeans("~ sex", response=key, **call).tidy()[names]
        theirs = apart(key).emmeans("~ sex", **call).tidy()[names]
        assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), rel=0.005)
    ours = joint().parameters("slope(age, 2)", response=key, back_transform=True)
    theirs = apart(key).parameters("slope(age, 2)", back_transform=True)
    assert ours.iloc[:, -1].to_numpy() == pytest.approx(theirs.iloc[:, -1].to_numpy(), rel=1e-3)
    assert joint().scale[key] == pytest.approx(apart(key).scale, rel=0.005)
    rows = [cell for row in Page(joint().summary().to_html()).rows for cell in row]
    assert float(rows[rows.index(f"{key}: Residual SD:") + 1]) == pytest.approx(
        joint().scale[key], rel=0.01
    )


def test_a_value_that_seems_to_be_on_the_wrong_scale_is_warned_of():
    weight = apart("w")
    logged = weight.emmeans("~ 1", "reach(age, log(25))")
    assert str(logged).startswith("Estimates of reach(age, log(25)), for log(weight)")
    measured = weight.emmeans("~ 1", "reach(age, 25)", back_transform=True)
    assert logged.tidy().estimate[0] == pytest.approx(measured.tidy().estimate[0])
    assert not any("seeks" in note for note in (*logged.notes, *measured.notes))

    whole = nlqmm.nls("log(weight) ~ log(birth * exp(d * age))", children(), fixed="birth + d ~ 1")
    for fit, value in ((weight, "3.2"), (whole, "birth / 6")):
        with pytest.warns(
            nlqmm.EstimateWarning, match=r"value of log\(weight\), and not of weight"
        ):
            fit.emmeans("~ 1", f"reach(age, {value})")


def test_responses_are_never_averaged_or_guessed():
    table = joint().emmeans("~ sex").pairs().tidy()
    assert table["response"].tolist() == ["h", "w"]
    assert len(joint().parameters()) == 12
    assert joint().emmeans("~ sex", "a").tidy().estimate[0] == joint().params["a.Intercept"]
    with pytest.raises(nlqmm.SpecificationError, match="belongs to one response"):
        joint().parameters("area(age, 0, 5)")
    with pytest.raises(nlqmm.SpecificationError, match="is for one response"):
        joint().emmeans("~ sex", back_transform=True)
