"""What fits with correlated errors say of new measurements, against dense matrices and truth."""

import numpy as np
import pandas as pd
import pytest
import series
from numpy.testing import assert_allclose
from regimens import study
from scipy import stats

import nlqmm
from nlqmm._inference.prediction.autocorrelation import autocorrelation
from nlqmm._inference.prediction.full_model import FullModel
from nlqmm._inference.prediction.linearised import normal_limits
from nlqmm._inference.prediction.targets import prediction_rows

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")
TAUS = [0.1, 0.5, 0.9]
DATA = series.draw(0, clusters=40, rows=12).assign(when=lambda d: d.t)
FRESH = series.draw(1, clusters=150, rows=12).assign(g=lambda d: d.g + 1000, when=lambda d: d.t)
VISIT = FRESH.groupby("g").cumcount()


def fit(data=DATA, **options):
    call = series.MODEL | {"method": "calibrated", "correlation": "~ when"} | options
    return nlqmm.fit(data=data, tau=TAUS, **call)


@pytest.fixture(scope="module")
def results():
    return fit()


@pytest.fixture(scope="module")
def plain():
    return fit(correlation=None)


def dense_centiles(model, rows, given, new):
    """Return a full model's centiles of one cluster's new rows, on a grid of its effects."""
    errors, extra, (t, later) = (
        model.errors,
        model.errors.process.named(),
        (d[["t"]].to_numpy() for d in (given, new)),
    )
    v = np.stack(np.meshgrid(*[np.linspace(-4, 4, 121)] * 2)).reshape(2, -1)
    own = model.beta[:2, None] + np.sqrt(model.cov.diagonal())[:, None] * v
    f = series.curve(np.vstack([t, later]), *own, model.beta[2])
    s, n = errors.sd(rows, f), len(t)
    e, shape = (np.append(given.y, new.y)[:, None] - f) / s, errors.shape
    z, slope = shape.at(e).z, (shape.at(e + 1e-6).z - shape.at(e).z) / 1e-6
    cov, links = (series.smooth(t - each.T, extra["range"], extra["nugget"]) for each in (t, later))
    cov += extra["nugget"] * np.eye(n)
    logs = (np.log(slope / s)[:n] - 0.5 * z[:n] * np.linalg.solve(cov, z[:n])).sum(0) - 0.5 * (
        v * v
    ).sum(0)
    kriging = np.linalg.solve(cov, links)
    each = stats.norm.cdf(z[n:], kriging.T @ z[:n], np.sqrt(1 - (kriging * links).sum(0))[:, None])
    return np.average(each, 1, np.exp(logs - logs.max()))


def test_forecasts_before_between_and_after_the_rows_equal_dense_matrices(results):
    given = FRESH[(FRESH.g == 1000) & (VISIT > 1)].sample(frac=1, random_state=0)
    times = np.array([given.t.min() - 1, 12.0, given.t.iloc[0], 18.0, given.t.max() + 1])
    new, view = pd.DataFrame({"t": times, "when": times}), results[0.5]._view
    found, full = results.forecast(new, given=given), view.fit.estimate.full
    widened = view.analysis.inflation(FullModel.of(view.model.problem, full))
    rows = view.model.encode(pd.concat([given, new]), effects=True, scatter=True).rows
    for tau in TAUS:
        on = new.assign(y=found[tau])
        assert_allclose(dense_centiles(widened, rows, given, on), tau, atol=0.004)
        assert_allclose(results.centile(on, 1, given=given), tau, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"censored": {"below": 15, "above": 108}, "weights": "w"},
        {"random": ["Asym ~ 1 | h", "xmid ~ 1 | h:g"]},
        {"formula": "log(y) ~ log(SSlogis(t, Asym, xmid, scal))"},
        {"random": None, "group": "g", "correlation": "corExp(form = ~ t, nugget = TRUE)"},
    ],
)
def test_a_low_measurement_does_not_foretell_a_miss(options, results):
    data, fresh = (each.assign(w=1 + each.g % 2, h=each.g) for each in (DATA, FRESH))
    own = fit(data.assign(h=data.g // 2), **options) if options else results
    p = [
        own.centile(
            fresh[j == VISIT], given=fresh[j > VISIT], level=1 + ("h" in str(options.get("random")))
        )
        for j in (5, 6)
    ]
    p = pd.DataFrame(np.transpose(p)).dropna()
    assert abs(p[0].corr(p[1])) < 0.25
    assert_allclose([(p < tau).mean(axis=None) for tau in TAUS], TAUS, atol=0.08)


def test_fitted_rows_serve_as_given_ones_do_and_bands_survive_saving(results, tmp_path):
    rows, new = DATA[DATA.g == 3], {"g": [3, 3], "t": [9.0, 27.0], "when": [9.0, 27.0]}
    assert_allclose(results.forecast(new), results.forecast(new, given=rows), rtol=2e-3)
    bands = results.bootstrap(10, linear=True).get_forecast(new)
    assert_allclose(bands.predicted, results.forecast(new).T.stack())
    assert (bands.se.xs(0, level=1) < bands.se.xs(1, level=1)).all()  # between rows, and beyond
    results.save(tmp_path / "fit.json")
    assert_allclose(nlqmm.load(tmp_path / "fit.json").get_forecast(new), bands)
    ends = results[0.5].conf_int_re().loc[["range", "nugget"]]
    assert (ends.lower < [2, 0.15]).all()
    assert (ends.upper > [2, 0.15]).all()
    assert f"{ends.upper['range']:.4f}" in str(results.summary()).split("Correlation along when")[1]


def test_only_independent_errors_are_called_independent():
    call = {"fixed": "a + b ~ 1", "random": [], "group": "g"}
    for correlation, noted in [(None, True), ("corCAR1(form = ~ t)", False)]:
        notes = nlqmm.nlme("y ~ a + b * t", DATA, **call, correlation=correlation).notes
        assert any("rows as independent" in note for note in notes) == noted


def test_the_mean_models_limits_equal_dense_matrices():
    correlation = "corExp(form = ~ t, nugget = TRUE)"
    mean = nlqmm.nlme(
        "y ~ a + b * t", DATA, fixed="a + b ~ 1", random="a ~ 1 | g", correlation=correlation
    )
    estimate, rows = mean._view.fit.estimate, DATA[DATA.g == 0]
    t = np.append(rows.t, new := [0.0, 13.0, 28.0])
    reach, nugget = estimate.extra["range"], estimate.extra["nugget"]
    cov = (1 - nugget) * np.exp(-np.abs(t - t[:, None]) / reach) + nugget * np.eye(len(t))
    cov, line = estimate.cov + mean.scale**2 * cov, estimate.beta @ [t**0, t]
    kriging = np.linalg.solve(cov[:12, :12], cov[:12, 12:])
    sd = np.sqrt(np.diag(cov[12:, 12:] - cov[12:, :12] @ kriging))
    expected = stats.norm.ppf(np.c_[TAUS], line[12:] + (rows.y - line[:12]) @ kriging, sd)
    targets = prediction_rows(mean._view.model, {"g": [0] * 3, "t": new}, 1, forecast=True)
    assert_allclose(normal_limits(targets, estimate, TAUS), expected.T, rtol=1e-6)


def test_simulated_series_have_the_fitted_correlation_and_the_populations_centiles(results):
    t = np.tile([31.0, 30.0, 90.0, 60.0], 2000)
    new = pd.DataFrame({"g": np.arange(len(t)) // 4, "t": 26.0, "when": t})
    y = results.simulate(new).to_numpy().reshape(-1, 4)
    extra = results[0.5]._view.fit.estimate.extra
    near, far = (stats.iqr(y[:, a] - y[:, a + 1]) ** 2 for a in (0, 2))
    expected = series.smooth(1.0, extra["range"], extra["nugget"])
    assert 1 - near / far == pytest.approx(expected, abs=0.04)
    limits = results.forecast(new[:1], 0, adjust=False).iloc[0]
    assert_allclose([(y < each).mean() for each in limits], TAUS, atol=0.025)


def test_forward_validation_shows_the_gain(results, plain):
    fits = {"plain": plain, "smooth": results, "counted": fit(correlation="corAR1()")}
    table = nlqmm.cross_validate(fits, 2, forward="t", n_jobs=1)
    loss = table.groupby("model").loss.mean()
    assert loss["smooth"] < loss["counted"] < 0.97 * loss["plain"]
    assert_allclose(table.share_below, table.tau, atol=0.06)
    with pytest.raises(nlqmm.SpecificationError, match=r"corAR1\(form = ~ Visit\)"):
        fits["counted"].forecast(DATA[:2])


def test_the_note_names_the_remedy_which_removes_the_correlation(results, plain):
    assert sum('correlation="~ t"' in note for note in plain.notes) == 1
    assert not any("orrelat" in note for note in results.notes)
    for each, least, most in ((plain, 0.3, 0.7), (results, -0.1, 0.1)):
        lags, r = each.plot_acf(3).lines[0].get_data()
        assert lags.tolist() == [1, 2, 3]
        assert least < r[0] < most
    with pytest.raises(nlqmm.SpecificationError, match="calibrated"):
        nlqmm.nlrq(series.MODEL["formula"], DATA).plot_acf()


def test_independent_errors_show_no_correlation_even_in_short_clusters_with_tied_times():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(500), 4)
    data = pd.DataFrame({"g": g, "t": np.tile([0, 0, 1, 1], 500)})
    data["y"] = data.t + rng.normal(size=500)[g] + rng.normal(size=len(g))
    view = nlqmm.lqmm("y ~ t", data, group="g", method="calibrated")._view
    r, se = autocorrelation(view.model, view.fit.estimate.full, 4)
    assert_allclose(se, [1500**-0.5, 1000**-0.5, 500**-0.5, np.nan])
    assert (np.abs(r[:3]) < 2.5 * se[:3]).all()


def test_a_range_that_imitates_a_random_effect_gets_a_note():
    notes = fit(series.draw(0, clusters=60, reach=10), correlation="~ t").notes
    assert sum("so long a range" in note for note in notes) == 1


def test_new_rows_need_their_times(results):
    rows = DATA[DATA.g == 0]
    untimed, dated = rows.drop(columns="when"), rows.assign(when=pd.Timestamp("2020-01-01"))
    for call, words in (
        (lambda: results.forecast(untimed), "'when', but newdata has no such time"),
        (lambda: results.forecast(rows, given=rows.assign(when=np.nan)), "but given= has no"),
        (lambda: results.predict(rows, given=untimed), "but given= has no"),
        (lambda: results.simulate(untimed), "'when', but newdata"),
        (lambda: results.forecast(dated), "date"),
    ):
        with pytest.raises(nlqmm.DataError, match=words):
            call()
    assert results.forecast(untimed, 0).notna().all(axis=None)
    assert results.simulate(untimed.drop(columns="g")).notna().all(axis=None)
    mean = nlqmm.nlme(data=DATA, **series.MODEL, correlation="corCAR1(form = ~ t)")
    with pytest.raises(nlqmm.DataError, match="'t' repeats in 1 row"):
        mean.predict(rows, given=rows.iloc[[0, 1, 1]].reset_index())


def test_an_event_table_is_forecast_from_its_neighbouring_samples():
    rng, times = np.random.default_rng(0), [1, 2, 4, 8, 11, 13, 14, 18, 22, 25, 26, 30]
    events = study(rng, 25, 3, times)
    cov = series.smooth(np.subtract.outer(times, times), 3.0, 0)
    noise = rng.multivariate_normal(np.zeros(12), cov, 25).ravel()
    events.loc[events.EVID == 0, "DV"] *= np.exp(0.3 * noise)
    call = {"random": "lCl ~ 1 | ID", "method": "calibrated"}
    plain = nlqmm.fit("DV ~ superpose(SSoral1(AMT, TIME, lKa, lCl, lV))", events, **call)
    assert any('correlation="~ TIME"' in note for note in plain.notes)
    fits = [plain, serial := plain.update(correlation="~ TIME")]
    loss = nlqmm.cross_validate(fits, 2, forward="TIME", n_jobs=1).loss
    assert loss[1] < 0.9 * loss[0]
    assert serial.simulate(events)[0].notna().equals(events.EVID == 0)
    one = events[events.ID.iloc[0] == events.ID]
    assert_allclose(serial.forecast(one), serial.forecast(one, given=one), rtol=0.01)


def test_forward_validation_of_long_clusters_scores_about_fifty_rows_of_each():
    mean = nlqmm.nlme(data=series.draw(0, clusters=4, rows=200), **series.MODEL)
    assert nlqmm.cross_validate(mean, 2, forward="t", n_jobs=1).n[0] == pytest.approx(200, abs=10)
