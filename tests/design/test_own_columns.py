"""Each of several responses needs only its own columns, and given= loses no measurement unsaid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nlqmm
from nlqmm._design.build import build_model

pytestmark = pytest.mark.filterwarnings("error::nlqmm.DataWarning")

FORMULAS = {"lai": "lai ~ a + b * day", "mass": "mass ~ c + k * day"}


def plots():
    """Nitrogen and the soil are known only where the mass is, and soil 'peat' has no mass."""
    rng = np.random.default_rng(0)
    plot, day = np.repeat(np.arange(14), 4), np.tile(np.arange(4.0), 14)
    data = pd.DataFrame({"plot": plot, "day": day, "N": 10.0 + plot})
    data["soil"] = np.where(plot % 2, "clay", "sand")
    data["lai"] = rng.normal(size=14)[plot] + day + rng.normal(0, 0.2, 56)
    data["mass"] = rng.normal(size=14)[plot] + data.N + 2 * day + rng.normal(0, 0.2, 56)
    data.loc[plot >= 10, ["mass", "N", "soil"]] = np.nan
    data.loc[plot == 13, ["N", "soil"]] = 99.0, "peat"
    return data


WIDE = plots()
LONG = WIDE.melt(["plot", "day", "N", "soil"], var_name="DVID", value_name="dv").dropna(subset="dv")
LONG.loc[LONG.DVID == "lai", ["N", "soil"]] = np.nan


@pytest.mark.parametrize("terms", ["center(N) + soil", "ns(N, 2)", "offset(log(N)) + I(N > 14)"])
def test_responses_that_share_nothing_give_their_separate_fits(terms):
    apart = [
        nlqmm.nls(FORMULAS["lai"], WIDE, fixed="a + b ~ 1"),
        nlqmm.nls(FORMULAS["mass"], WIDE.dropna(), fixed=[f"c ~ {terms}", "k ~ 1"]),
    ]
    long = {key: text.replace(key, "dv") for key, text in FORMULAS.items()}
    for formulas, data in ((FORMULAS, WIDE), (long, LONG)):
        joint = nlqmm.nls(formulas, data, fixed=[f"c ~ {terms}", "a + b + k ~ 1"])
        assert joint.nobs == 96
        pd.testing.assert_series_equal(joint.params, pd.concat([f.params for f in apart]))


@pytest.fixture(scope="module")
def mixed():
    fixed = ["c ~ N + soil", "a + b + k ~ 1"]
    return nlqmm.nlme(FORMULAS, WIDE, fixed=fixed, random="a + c ~ 1 | plot")


def test_new_rows_need_only_their_own_columns(mixed, tmp_path):
    mixed.save(tmp_path / "fit.json")
    for result in (mixed, nlqmm.load(tmp_path / "fit.json")):
        new = pd.DataFrame({"day": [2.0], "response": "lai"})
        for rows in (new, new.assign(N=np.nan, soil="peat")):
            assert_allclose(result.predict(rows, level=0), result.params.a + 2 * result.params.b)
    new = new.assign(response="mass", soil="clay")
    assert mixed.predict(new.assign(N=np.nan), level=0).isna().all()
    with pytest.raises(nlqmm.DataError, match="no column 'N'"):
        mixed.predict(new, level=0)
    with pytest.raises(nlqmm.DataError, match="'peat', unseen"):
        mixed.predict(new.assign(N=12, soil="peat"), level=0)


def test_one_response_may_be_a_covariate_of_anothers_parameter():
    data = WIDE.dropna()
    joint = nlqmm.nls(FORMULAS, data, fixed=["c ~ lai", "a + b + k ~ 1"])
    alone = nlqmm.nls(FORMULAS["mass"], data, fixed=["c ~ lai", "k ~ 1"])
    assert_allclose(joint.params[2:], alone.params)


def test_a_shared_parameter_needs_its_columns_in_every_row():
    formulas = FORMULAS | {"mass": "mass ~ c + b * day"}
    with pytest.warns(nlqmm.DataWarning, match="12 in 'N'"):
        build_model(formulas, WIDE, fixed=["b ~ N", "a + c ~ 1"])


GIVEN = pd.DataFrame({"day": [1.0], "N": 12.0, "soil": "clay", "lai": 2.5, "mass": 15.5})


def used(model, given):
    return model.measurements(model.dosed(given, given)[1])[0].y.tolist()


@pytest.fixture(scope="module")
def model():
    return build_model(FORMULAS, WIDE, fixed=["c ~ N + soil", "b + k ~ 1"], random="a ~ 1 | plot")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (GIVEN.rename(columns={"mass": "Mass"}), "no column 'mass'.*If 'Mass' holds it"),
        (GIVEN.rename(columns={"mass": "mass_in_grams"}), "If 'mass_in_grams' holds it"),
        (GIVEN.assign(response="lai"), "'mass' is not used in 1 row.*drop the column 'response'"),
        (GIVEN.assign(N=np.nan), "not used, in 1 row.*because 'N' is missing"),
        (pd.concat([GIVEN] * 2).assign(response=["lai", None], mass=np.nan), "'response' is miss"),
    ],
)
def test_a_given_measurement_that_is_not_used_is_named(given, message, model):
    with pytest.warns(nlqmm.DataWarning, match=message):
        assert used(model, given) == [2.5]


def test_given_rows_that_lose_nothing_get_no_warning(model):
    assert used(model, GIVEN) == [2.5, 15.5]
    assert used(model, GIVEN[["day", "lai"]].assign(height=3)) == [2.5]
    assert len(used(model, model.data[[*WIDE, "response"]])) == 96


def test_a_loading_is_refused_with_advice_that_gives_it():
    rng = np.random.default_rng(0)
    level, day = np.repeat(rng.normal(size=20), 4), np.tile(np.arange(4.0), 20)
    data = pd.DataFrame({"plot": np.arange(80) // 4, "day": day})
    data["lai"] = level + day + rng.normal(0, 0.05, 80)
    data["mass"] = 3 * level + np.repeat(rng.normal(0, 0.1, 20), 4) + rng.normal(0, 0.05, 80)
    loading = FORMULAS | {"mass": "mass ~ c + d * a"}
    with pytest.raises(nlqmm.SpecificationError, match=r"c, d\..*covariance='full'"):
        nlqmm.nlme(loading, data, fixed="b + c + d ~ 1", random="a ~ 1 | plot")
    linked, random = FORMULAS | {"mass": "mass ~ c"}, "a + c ~ 1 | plot"
    cov_re = nlqmm.nlme(linked, data, fixed="b ~ 1", random=random, covariance="full").cov_re
    assert cov_re.loc["a", "c"] / cov_re.loc["a", "a"] == pytest.approx(3, abs=0.1)


def test_estimands_show_no_stand_in(mixed):
    fixed = ["c ~ N + soil", "k ~ 1"]
    alone = nlqmm.nlme(FORMULAS["mass"], WIDE.dropna(), fixed=fixed, random="c ~ 1 | plot")
    means = (each.emmeans("~ soil", param="c").tidy().estimate for each in (mixed, alone))
    assert_allclose(*means, rtol=1e-5)
    own = mixed.parameters().c
    assert_allclose(own, alone.parameters().c.reindex(own.index), rtol=1e-4)


def test_a_fit_names_the_values_that_a_column_of_keys_leaves_out():
    data = WIDE.dropna().assign(DVID=["lai", "mass"] * 20)
    with pytest.warns(nlqmm.DataWarning, match="is not used in 20 rows.*drop the column 'DVID'"):
        build_model(FORMULAS, data, fixed="a + b + c + k ~ 1")


def test_a_placeholder_that_is_undefined_gets_advice():
    data = WIDE.assign(N=WIDE.N.fillna(0))
    with pytest.raises(nlqmm.DataError, match="does not use it, leave it blank"):
        build_model(FORMULAS, data, fixed=["c ~ log(N)", "a + b + k ~ 1"])


def test_new_rows_may_spell_the_keys_column_and_a_doses_key_otherwise():
    events = pd.DataFrame({"TIME": [0, 1, 1, 2, 2], "AMT": [1, 0, 0, 0, 0], "DV": range(5)})
    events["DVID"] = [None, "p", "m", "p", "m"]
    formulas, where = {"p": "DV ~ C", "m": "DV ~ f * C"}, {"C": "superpose(AMT * exp(-k * TIME))"}
    model = build_model(formulas, events, where=where, fixed="k + f ~ 1")
    new = events[:3].assign(DVID=[0, "p", "m"]).rename(columns={"DVID": "dvid"})
    beta = np.array([0, 0.5])
    assert model.encode(new, effects=False).rows.predict(beta).tolist() == [1, 0.5]
    assert model.of_response("m").encode(new, effects=False).rows.predict(beta).tolist() == [0.5]
