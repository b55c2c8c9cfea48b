"""Several fits on one Axes, beside the caller's own work."""

import pickle

import pytest
from numpy.testing import assert_allclose
from plotting import calibrated, legend, plt, words
from reporting import orange, orange_levels

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_fits_differ_in_look_and_in_the_legend():
    ax = orange(nlqmm.nlrq, tau=0.1).plot()
    orange(nlqmm.nlrq, tau=0.9).plot(ax=ax)
    assert legend(ax) == ["τ = 0.1", "τ = 0.9"]
    assert ax.get_title() == "Centile curve of the population"
    orange(tau=0.9).plot(ax=ax)
    assert legend(ax)[1:] == ["τ = 0.9 (fit 2, nlrq)", "τ = 0.9 (quadrature)"]
    assert "quadrature: Quantile curve of a typical cluster" in words(ax)
    colours = [line.get_color() for line in ax.lines]
    assert len(set(colours)) == 3
    assert [handle.get_color() for handle in ax.get_legend().legend_handles] == colours
    assert len(ax.collections) == 1
    assert legend(pickle.loads(pickle.dumps(ax.figure)).axes[0]) == legend(ax)


def test_cleared_axes_start_afresh():
    ax = orange_levels().plot(bands=False)
    ax.clear()
    orange(nlqmm.nlrq).plot(ax=ax)
    assert (legend(ax), ax.get_title()) == (["τ = 0.5"], "Centile curve of the population")


@pytest.mark.parametrize("has_legend", [True, False])
def test_the_callers_title_labels_and_legend_stay(has_legend):
    _, ax = plt.subplots()
    ax.plot([200, 900], [50, 100], label="Target")
    ax.set_title("Figure 2", loc="left")
    ax.set_xlabel("Age (days)")
    if has_legend:
        ax.legend(title="Key", loc="lower right")
    for tau in (0.1, 0.9):
        orange(nlqmm.nlrq, tau=tau).plot(ax=ax)
    assert (ax.get_title("left"), ax.get_title(), ax.get_xlabel()) == ("Figure 2", "", "Age (days)")
    assert legend(ax) == ["Target", "τ = 0.1", "τ = 0.9"]
    heading = ax.get_legend().get_title().get_text()
    assert heading == "Key\n" * has_legend + "Centile curve of the population"
    ax.figure.canvas.draw()
    assert (ax.get_legend().get_window_extent().y0 < ax.bbox.y0 + 20) or not has_legend


def test_the_callers_settings_are_used_and_left_alone():
    settings = {"axes.titlelocation": "left", "axes.titlesize": 7, "legend.fontsize": 6}
    with plt.rc_context(settings):
        before = dict(plt.rcParams)
        ax = orange_levels().plot_clusters(clusters=orange_levels().model.clusters[0])
        assert dict(plt.rcParams) == before
    assert ax.get_title("left").endswith(f"\n{orange_levels().model.clusters[0]}")
    (title,) = ax.findobj(lambda each: getattr(each, "get_text", str)() == ax.get_title("left"))
    assert (title.get_fontsize(), ax.get_legend().get_texts()[0].get_fontsize()) == (7, 6)


def test_a_second_fit_shares_the_figures_legend():
    res = calibrated()[0.9]
    axes = res.plot(by="arm")
    res.plot(by="arm", population=True, ax=axes)
    (only,) = axes[0].figure.legends
    assert len({text.get_text() for text in only.get_texts()}) == 2
    assert "fit 2, calibrated: Centile curve of the population" in words(axes[0])
    assert axes[0].get_title() == "arm = a"


def test_residuals_share_one_strip():
    ax = orange_levels()[0.25].plot_residuals()
    orange_levels()[0.75].plot_residuals(ax=ax)
    assert len(ax.figure.axes) == 2
    assert legend(ax) == ["τ = 0.25", "τ = 0.75"]


def test_clusters_keep_their_places_in_a_caterpillar():
    data = nlqmm.datasets.load("orange")
    turned = orange(nlqmm.nlme, data.assign(Tree=data["Tree"].to_numpy()[::-1]))
    first = orange(nlqmm.nlme)
    ax = turned.plot_random_effects(ax=first.plot_random_effects())
    labels = [label.get_text() for label in ax.get_yticklabels()]
    for res, line in zip((first, turned), ax.lines[::2], strict=True):
        assert_allclose(line.get_xdata(), res.random_effects["Asym"].rename(str)[labels])
