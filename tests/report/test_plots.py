import re
import sys
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reporting import LABELS, awkward, booted, lines_data, orange, orange_levels, soybean_mean

import nlqmm

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.BootstrapWarning")

PLOTS = [
    "plot",
    "plot_clusters",
    "plot_coefficients",
    "plot_residuals",
    "plot_random_effects",
    "plot_convergence",
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@cache
def theoph():
    return nlqmm.nlme(
        "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
        nlqmm.datasets.load("theoph").sample(frac=1, random_state=0),
        random="lKa + lCl ~ 1",
        group="Subject",
    )


def logistic(x, asym, xmid, scal):
    return asym / (1 + np.exp((xmid - x) / scal))


def first_order(dose, t, lke, lka, lcl):
    ke, ka = np.exp(lke), np.exp(lka)
    return dose * ke * ka * (np.exp(-ke * t) - np.exp(-ka * t)) / (np.exp(lcl) * (ka - ke))


def texts(axes):
    """Return a figure's visible texts, once drawn, having checked that none is mathematics."""
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    found = [text for text in figure.findobj(matplotlib.text.Text) if text.get_visible()]
    assert not [text for text in found if "$" in text.get_text() and text.get_parse_math()]
    return [" ".join(text.get_text().split()) for text in found]


def dots(ax):
    return np.asarray(ax.collections[0].get_offsets())


def test_curves_data_and_bands():
    results = orange_levels()
    ax = results.plot(alpha=0.1)
    assert_allclose(dots(ax), results.model.data[["age", "circumference"]])
    for res, line, band in zip(results, ax.lines, ax.collections[1:], strict=True):
        x, y = line.get_data()
        assert (x[0], x[-1]) == (118, 1582)
        assert_allclose(y, logistic(x, *res.params))
        edge = band.get_paths()[0].vertices
        expected = res.get_prediction(pd.DataFrame({"age": [1582]}), alpha=0.1)
        ends = np.unique(edge[edge[:, 0] == 1582, 1])
        assert_allclose(ends[[0, -1]], expected[["lower", "upper"]].iloc[0])
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["τ = 0.25", "τ = 0.75", "90% pointwise confidence"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "circumference")


def test_bands_are_bootstrapped_only_on_request():
    res = nlqmm.nlrq("y ~ a + b * t", lines_data(range(12)), start={"a": 10, "b": 2}, group="id")
    assert len(res.plot().collections) == 1
    assert res.boot is None
    with joblib.parallel_config(n_jobs=1):
        assert len(res.plot(bands=True).collections) == 2
    assert len(res.plot().collections) == 2
    assert len(res.plot(bands=False).collections) == 1


def test_split_by_two_factors():
    res = soybean_mean()
    axes = res.plot(by=["Variety", "Year"])
    assert axes.shape == (6,)
    ax, b, data = axes[4], res.params, res.model.data
    assert ax.get_title() == "Variety = P, Year = 1989"
    terms = ["Intercept", "Year[T.1989]", "Variety[T.P]", "Year[T.1989]:Variety[T.P]"]
    phi = [sum(b.get(f"{name}.{term}", 0) for term in terms) for name in ("Asym", "xmid", "scal")]
    x, y = ax.lines[0].get_data()
    assert_allclose(y, logistic(x, *phi))
    rows = (data["Variety"] == "P") & (data["Year"].astype(str) == "1989")
    assert_allclose(dots(ax), data.loc[rows, ["Time", "weight"]])

    _, one = plt.subplots()
    assert res.plot(by=["Variety", "Year"], ax=one) is one
    assert_allclose(one.lines[4].get_ydata(), y)
    assert len({line.get_color() for line in one.lines}) == 6
    assert "Variety = P, Year = 1989" in texts(one)


def test_a_held_factor_is_stated():
    res = soybean_mean()
    axes = res.plot(by="Variety")
    assert any(
        text.endswith("Held at Year = 1988. Rows at other levels are paler") for text in texts(axes)
    )
    x, y = axes[0].lines[0].get_data()
    assert_allclose(y, logistic(x, *res.params.filter(like="Intercept")))


def test_time_is_chosen_over_dose_which_is_held_and_stated():
    res = theoph()
    ax = res.plot()
    assert ax.get_xlabel() == "Time"
    assert "Held at Dose = 4.53" in ax.get_title()
    x, y = ax.lines[0].get_data()
    assert_allclose(y, first_order(4.53, x, *res.params), atol=1e-10)
    assert "Held at Time = 3.53" in res.plot("Dose").get_title()


def test_transformed_response_is_drawn_on_its_own_scale():
    formula = "log(circumference) ~ log(SSlogis(age, Asym, xmid, scal))"
    res = orange(nlqmm.nls, formula=formula)
    ax = res.plot()
    x, y = ax.lines[0].get_data()
    assert ax.get_ylabel() == "log(circumference)"
    assert_allclose(y, np.log(logistic(x, *res.params)))
    assert_allclose(dots(ax)[:, 1], np.log(res.model.data["circumference"]))


def test_each_cluster_gets_its_own_data_dose_and_curve():
    res = theoph()
    labels = list(res.model.clusters[[7, 2]])
    for ax, label in zip(res.plot_clusters(clusters=labels), labels, strict=True):
        rows = res.model.data[res.model.data["Subject"] == label]
        assert ax.get_title() == str(label)
        assert_allclose(dots(ax), rows[["Time", "conc"]])
        for line, phi in zip(ax.lines, (res.coef().loc[label], res.params), strict=True):
            x, y = line.get_data()
            assert_allclose(y, first_order(rows["Dose"].iloc[0], x, *phi), atol=1e-10)


def test_a_covariate_that_moves_within_clusters_gives_fitted_values():
    res = awkward()
    ax = res.plot_clusters(clusters="a|b")
    assert_allclose(ax.lines[0].get_ydata(), res.fittedvalues[res.model.data["_<i>&"] == "a|b"])
    assert "fitted values" in ax.get_title()


def test_hundreds_of_clusters():
    res = nlqmm.nlme("y ~ a + b * t", lines_data(range(300)), random="a + b ~ 1", group="id")
    axes = res.plot_clusters()
    assert len(axes) == 48
    assert "48 of 300" in axes[0].figure.get_suptitle()
    ax = res.plot_random_effects()[1]
    assert_allclose(ax.lines[0].get_xdata(), np.sort(res.random_effects["b"]))
    assert len(ax.get_yticks()) < 15


def test_coefficients_against_tau():
    results = orange_levels()
    axes = results.plot_coefficients(["scal", "Asym"], alpha=0.2)
    for ax, name in zip(axes, ["scal", "Asym"], strict=True):
        assert ax.get_title() == name
        assert_allclose(ax.lines[0].get_xydata(), [[r.tau, r.params[name]] for r in results])
        bars = [segment[:, 1] for segment in ax.collections[0].get_segments()]
        assert_allclose(bars, [res.conf_int(0.2).loc[name] for res in results])


@pytest.mark.parametrize("level", [0, 1])
def test_residuals_and_the_weighted_share_below(level):
    data = nlqmm.datasets.load("orange").sample(frac=1, random_state=1)
    data["w"] = np.where(data["Tree"] == data["Tree"].iloc[0], 3, 1)
    res = orange(nlqmm.nlme, data, weights="w")
    ax = res.plot_residuals(level=level)
    resid = data["circumference"] - res.predict(level=level)
    assert_allclose(dots(ax), np.column_stack([data["age"], resid]))
    share = ((resid < 0) * data["w"]).groupby(data["age"]).sum() / 7
    assert_allclose(ax.figure.axes[1].lines[0].get_xydata(), share.reset_index())


def test_share_below_is_set_against_tau():
    res = nlqmm.nlrq("weight ~ SSlogis(Time, A, m, s)", nlqmm.datasets.load("soybean"), tau=0.9)
    ax = plt.figure().add_axes((0.1, 0.1, 0.8, 0.8))
    assert res.plot_residuals(ax=ax) is ax
    shares, target = ax.figure.axes[1].lines
    assert list(target.get_ydata()) == [0.9, 0.9]
    assert len(shares.get_ydata()) == 12
    assert np.mean(shares.get_ydata()) == pytest.approx(0.9, abs=0.03)
    below, on = map(float, re.findall(r"([\d.]+)%", ax.figure.axes[1].get_title()))
    assert below == pytest.approx(100 * (res.resid < -1e-4).mean(), abs=0.06)
    assert on == pytest.approx(100 * (res.resid.abs() <= 1e-4).mean(), abs=0.06)


def test_caterpillar_keeps_labels_with_their_effects():
    res = theoph()
    for ax, name in zip(res.plot_random_effects(), ["lKa", "lCl"], strict=True):
        effects = res.random_effects[name].sort_values()
        assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, effects.index))
        assert_allclose(ax.lines[0].get_xydata(), np.column_stack([effects, ax.get_yticks()]))
        half = 1.959964 * res.random_effects_sd[name][effects.index]
        bars = [segment[:, 0] for segment in ax.collections[0].get_segments()]
        assert_allclose(bars, np.column_stack([effects - half, effects + half]), atol=1e-6)


def test_the_laplace_algorithm_gets_modes_with_intervals_near_the_default_methods():
    data = nlqmm.datasets.load("soybean")
    res = nlqmm.fit(soybean_mean().model.formula, data, random="Asym ~ 1 | Plot", method="laplace")
    ax = res.plot_random_effects()
    assert_allclose(ax.lines[0].get_xdata(), np.sort(res.random_effects["Asym"]))
    widths = [np.ptp(bar[:, 0]) for bar in ax.collections[0].get_segments()]
    exact = res.update(method="quadrature").random_effects_sd["Asym"]
    assert np.median(widths) == pytest.approx(2 * 1.96 * exact.median(), rel=0.35)
    assert ax.get_title().startswith("Conditional modes with")


def test_convergence_trace():
    results = orange_levels()
    for ax, res in zip(results.plot_convergence(), results, strict=True):
        drawn = np.nanmax([line.get_ydata() for line in ax.lines[:-1]], axis=0)
        assert list(ax.lines[-1].get_ydata()) == [res.llf, res.llf]
        assert_allclose(drawn, res.history["loglik"])
        assert ax.get_title() == f"τ = {res.tau}: converged"


@pytest.mark.parametrize("kind", ["laplace", "nlrq", "nls", "lqmm"])
def test_every_plot_draws_on_given_axes_for_every_estimator(kind):
    if kind == "lqmm":
        res = nlqmm.lqmm("circumference ~ age", nlqmm.datasets.load("orange"), group="Tree")
    else:
        res = orange(method=kind) if kind == "laplace" else orange(getattr(nlqmm, kind))
    booted(res, 6)
    figure = plt.figure()
    for plot in PLOTS:
        given = figure.subplots(5 if plot in ("plot_clusters", "plot_coefficients") else 1)
        if plot == "plot_random_effects" and kind in ("nlrq", "nls"):
            with pytest.raises(nlqmm.SpecificationError, match="no random effects"):
                res.plot_random_effects(ax=given)
            continue
        drawn = np.ravel(getattr(res, plot)(ax=given))
        assert list(drawn) == list(np.ravel(given)[: len(drawn)])
        for ax in drawn:
            assert ax.get_xlabel()
            assert ax.get_ylabel()
            assert np.isfinite(ax.lines[0].get_ydata()).any()
    assert plt.get_fignums() == [figure.number]


def test_a_factor_on_the_horizontal_axis():
    data = lines_data(range(8)).assign(arm=lambda d: np.where(d["t"] > 2, "late", "early"))
    res = nlqmm.lqmm("y ~ arm", data, group="id")
    ax = res.plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["early", "late"]
    assert_allclose(ax.lines[0].get_ydata(), res.params.cumsum())


def test_labels_are_literal():
    res = awkward()
    assert {*LABELS, "_<i>&"} <= set(texts(res.plot_random_effects()))
    assert {"$x$", "=$y_1$", "$t^$"} <= set(texts(res.plot_clusters(clusters=["$x$", "<b>"])))
    assert {*LABELS, "_arm"} <= set(texts(res.plot_residuals("_arm")))
    assert any("a._arm[T.$x$]" in text for text in texts(res.plot_coefficients("a._arm[T.$x$]")))
    legend = texts(res.plot(by="_arm", bands=False, ax=plt.subplots()[1]))
    assert {f"_arm = {label}" for label in LABELS} <= set(legend)


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("plot", {"x": "time"}, "Did you mean 'Time'"),
        ("plot", {"by": "Yaer"}, "Did you mean 'Year'"),
        ("plot", {"by": "Time"}, "horizontal axis"),
        ("plot", {"by": "weight"}, "at most 48"),
        ("plot", {"ax": "left"}, "matplotlib Axes"),
        ("plot_clusters", {"clusters": ["nowhere"]}, "not a label of Plot"),
        ("plot_coefficients", {"names": "xmid.intercept"}, "Did you mean 'xmid.Intercept'"),
        ("plot_residuals", {"level": 2}, "level"),
        ("plot_random_effects", {"alpha": 95}, "alpha"),
    ],
)
def test_bad_arguments_are_explained(plot, options, message):
    with pytest.raises(nlqmm.NlqmmError, match=message):
        getattr(soybean_mean(), plot)(**options)
    assert not plt.get_fignums()


def test_too_few_axes():
    with pytest.raises(nlqmm.SpecificationError, match="Pass 13 Axes"):
        soybean_mean().plot_coefficients(ax=plt.subplots()[1])


@pytest.mark.parametrize("plot", PLOTS)
def test_without_matplotlib_the_extra_is_named(plot, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"nlqmm\[plot\]"):
        getattr(soybean_mean(), plot)()
