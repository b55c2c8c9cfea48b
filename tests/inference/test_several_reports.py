"""Comparisons, plots and tables of several responses do not depend on how the fit was written."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plotting import dots, plt, words

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")
WIDE = {"h": "h ~ a + b * t", "w": "log(w) ~ c + e * t"}
LONG = {"w": "log(dv) ~ c + e * t", "h": "dv ~ a + b * t"}
CALL = {"fixed": ["a ~ size", "c ~ size", "b + e ~ 1"], "random": "a + c ~ 1 | id"}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def wide():
    """Whole heights, many of them tied, and weights that the four smallest children lack."""
    rng, (child, t) = np.random.default_rng(0), np.indices((12, 4)).reshape(2, -1)
    a, c = rng.normal(size=(2, 12))[:, child]
    h = np.round(100 + 3 * a + t + rng.normal(0, 1, 48))
    w = np.exp(3 + 0.1 * (a + c + t) + rng.normal(0, 0.03, 48))
    size = 10.0 + child
    return pd.DataFrame({"id": child, "t": t, "size": size, "h": h, "w": w}).assign(
        w=lambda d: d.w.where(d.id > 3)
    )


@pytest.fixture(scope="module")
def long(wide):
    rows = wide.melt(["id", "t", "size"], var_name="DVID", value_name="dv").dropna()
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def fit(wide):
    return nlqmm.nlme(WIDE, wide, **CALL)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (nlqmm.nls, {}),
        (nlqmm.nlrq, {"tau": 0.6}),
        (nlqmm.nlme, {"random": CALL["random"]}),
        (nlqmm.fit, {"random": CALL["random"], "tau": 0.6}),
        (nlqmm.fit, {"random": CALL["random"], "tau": 0.6, "method": "calibrated"}),
    ],
    ids=["nls", "nlrq", "nlme", "default", "calibrated"],
)
def test_neither_the_layout_nor_a_unit_changes_the_fit(wide, long, function, options):
    """The long table is shuffled, has its keys the other way round, and heights in metres."""
    jitter = lambda rows: np.sin(37 * rows.id + 11 * rows.t) / 2  # noqa: E731
    wide = wide.assign(h=wide.h + jitter(wide))
    long = long.assign(dv=long.dv.mask(long.DVID == "h", (long.dv + jitter(long)) / 100))
    first = function(WIDE, wide, fixed="a + b + c + e ~ 1", **options)
    second = function(LONG, long, fixed="a + b + c + e ~ 1", **options)
    assert first.nobs == second.nobs == 80
    assert second.llf == pytest.approx(first.llf + 48 * np.log(100), abs=0.02)
    assert_allclose(second.params[list("abce")] * [100, 100, 1, 1], first.params, rtol=0.003)


def test_quantile_regressions_that_share_nothing_are_their_separate_fits(wide):
    wide = wide.assign(t=wide.t + wide.id / 17)
    joint = nlqmm.nlrq(WIDE, wide, 0.7, fixed="a + b + c + e ~ 1")
    alone = [
        nlqmm.nlrq(WIDE[key], wide.dropna(subset=key), 0.7, fixed=terms)
        for key, terms in (("h", "a + b ~ 1"), ("w", "c + e ~ 1"))
    ]
    assert_allclose(joint.params, pd.concat([each.params for each in alone]), rtol=1e-3)
    assert joint.llf == pytest.approx(sum(each.llf for each in alone), abs=1e-3)


def test_anova_matches_a_wide_table_with_a_shuffled_long_one(fit, long):
    usual = nlqmm.anova(fit, fit.update(covariance="full"))
    mixed = nlqmm.anova(fit, nlqmm.nlme(LONG, long, covariance="full", **CALL))
    assert mixed.pvalue.iloc[1] == pytest.approx(usual.pvalue.iloc[1], rel=1e-3)


def test_it_still_refuses_the_same_values_in_other_rows(fit, wide):
    with pytest.raises(nlqmm.SpecificationError, match="values of the response"):
        nlqmm.anova(fit, fit.update(data=wide.assign(h=np.roll(wide.h, 1)), covariance="full"))


@pytest.mark.parametrize("options", [{"by": "t"}, {"forward": "t"}])
def test_validation_does_not_mind_the_order_of_the_keys(fit, options):
    other = fit.update(formula=dict(reversed(WIDE.items())))
    table = nlqmm.cross_validate({"one": fit, "other": other}, 2, n_jobs=1, **options)
    one, reordered = (rows.drop(columns="model") for _, rows in table.groupby("model"))
    assert_allclose(one[["loss", "n"]], reordered[["loss", "n"]], rtol=1e-3)
    assert one.response.tolist() == reordered.response.tolist()


def test_terms_are_averaged_over_a_response_s_own_rows(wide):
    data = wide.assign(sex=np.where(wide.id % 2, "f", "m"), size=wide["size"].where(wide.w > 0))
    terms = {"fixed": ["c ~ sex * size", "e ~ 1"], "random": "c ~ 1 | id"}
    alone = nlqmm.nlme(WIDE["w"], data.dropna(), **terms)
    joint = nlqmm.nlme(WIDE, data, fixed=[*terms["fixed"], "b ~ 1"], random="a + c ~ 1 | id")
    ours, theirs = (fit.wald_test_terms(3).loc["c.sex"] for fit in (joint, alone))
    assert ours.corrected == pytest.approx(theirs.corrected, rel=0.02)
    assert ours.df_denom == pytest.approx(theirs.df_denom, rel=0.02)


def test_every_response_is_drawn_at_the_same_covariates(fit):
    for ax in fit.plot():
        assert "Held at size = 17" in ax.get_title()


def test_every_response_follows_the_same_subject_s_doses():
    rng, (subject, visit) = np.random.default_rng(0), np.indices((9, 5)).reshape(2, -1)
    time, amount = np.array([0, 1, 3, 6, 12.0])[visit], 100.0 + 20 * subject
    level = np.where(visit > 0, amount / 10 * np.exp(-0.1 * time), np.nan)
    drug, effect = [[1], [-50]] * level + rng.normal(0, 0.5, (2, 45))
    events = pd.DataFrame({"ID": subject, "TIME": time, "AMT": amount * (visit == 0)})
    events = events.assign(drug=drug, effect=np.where(subject > 5, effect, np.nan))
    curve = "superpose(SSbolus1(AMT, TIME, lCl, lV))"
    formulas = {"drug": f"drug ~ {curve}", "effect": f"effect ~ slope * {curve}"}
    axes = nlqmm.nls(formulas, events, fixed="slope ~ 1", group="ID").plot()
    first, second = (re.search(r"ID = (\d)", ax.get_title())[1] for ax in axes)
    assert first == second > "5"
    drug, effect = (ax.lines[0].get_ydata() for ax in axes)
    assert_allclose(effect / drug, -50, rtol=0.05)


def test_a_cluster_keeps_its_panel_for_a_response_that_it_lacks(fit, wide):
    h_of_0, h_of_5, w_of_0, w_of_5 = fit.plot_clusters(clusters=[0, 5])
    assert [ax.get_title() for ax in (h_of_0, h_of_5, w_of_0, w_of_5)] == list("0505")
    assert not w_of_0.lines
    assert_allclose(dots(w_of_5)[:, 1], np.log(wide.w[wide.id == 5]))
    assert "not measured" in words(fit.plot_clusters(clusters=[0], response="w"))
    with pytest.raises(nlqmm.SpecificationError, match="not a label of id"):
        fit.plot_clusters(clusters=[99])


def test_marginal_means_name_only_the_responses_that_they_show(fit):
    heights = str(fit.emmeans("~ 1", at={"response": "h"}))
    assert heights.startswith("Estimates of h\n")
    assert "log" not in heights
    assert str(fit.emmeans("~ 1", at={"response": "w"})).startswith("Estimates of log(w)\n")
    height, weight = fit.emmeans("~ 1").plot()
    assert height.get_xlim()[0] > 90 > 4 > weight.get_xlim()[1]
