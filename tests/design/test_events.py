"""Event tables: how they are read, refused, fitted, predicted and saved."""

import io
import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regimens import BOLUS, ORAL, TRUTH, study, table
from scipy.signal import lfilter

import nlqmm
from nlqmm import DataError, DataWarning
from nlqmm._design.build import build_model
from nlqmm._design.dosing.courses import courses

pytestmark = pytest.mark.filterwarnings("error::nlqmm.DataWarning")

EVENTS = study(np.random.default_rng(0), 24, 5, [1, 3, 8, 12, 50, 54, 60, 70])
SAMPLES = EVENTS.EVID == 0
RANDOM = "lCl + lV ~ 1 | ID"


def sums(events, formula=BOLUS, **options):
    """Return each sample's total of the doses in force, where nothing is eliminated."""
    model = build_model(formula, events, mixed=False, **options)
    return model.to_user(model.problem.predict(np.array([-60.0, 0.0])))


def dose(time, amount=1.0, **cells):
    return {"TIME": time, "AMT": amount, "EVID": 1} | cells


def samples(*times):
    return [{"TIME": t, "DV": k, "EVID": 0} for k, t in enumerate(times)]


@pytest.fixture(scope="module")
def fitted():
    return nlqmm.fit(ORAL, EVENTS, [0.1, 0.9], random=RANDOM, method="calibrated")


def test_phenobarb_as_in_r():
    r = json.loads((Path(__file__).parents[1] / "reference" / "phenobarb.json").read_text())
    formula = "conc ~ superpose(SSbolus1(dose, time, lCl, lV), dose, time)"
    result = nlqmm.nlme(formula, nlqmm.datasets.load("phenobarb"), group="Subject")
    assert_allclose(result.params, r["params"], atol=0.002)
    assert_allclose(result.llf, r["llf"], atol=0.05)
    assert (result.nobs, result.model.n_dropped) == (155, 0)


def test_row_order_settles_ties_and_a_sample_precedes_an_additional_dose():
    before, after = samples(0, 0)
    events = table(before, dose(0, ADDL=9, II=0.1), after, *samples(0.3, 0.31, 5))
    assert_allclose(sums(events), [0, 1, 3, 4, 10])
    written_out = table(
        *(row for k in range(6) for row in (*samples(k, k)[1:], dose(k))), *samples(5)
    )
    assert_allclose(sums(written_out), range(7))


def test_resets_cancel_the_doses_to_come():
    first = [dose(0, ADDL=9, II=1), *samples(1.5, 2.5), {"TIME": 3, "EVID": 3}, *samples(5.5)]
    assert_allclose(sums(table(*first, dose(0, 7, EVID=4), *samples(1, 9))), [2, 3, 0, 7, 7])


@pytest.mark.parametrize(
    "change",
    [
        lambda e: e.rename(columns={"EVID": "evid", "AMT": "amt", "TIME": "Time"}),
        lambda e: e[SAMPLES | (e.TIME == 0)].assign(**{"ADDL ": 4, " ii": 12}),
        lambda e: e.drop(columns="EVID"),
        lambda e: e.fillna(0).assign(EVID=101 * e.EVID, MDV=e.EVID),
        lambda e: pd.read_csv(io.StringIO(e.assign(SS=np.nan).to_csv(na_rep=".", index=False))),
        lambda e: e.assign(DV=e.DV.astype(object).where(SAMPLES, "BLQ"), RATE=-1 * SAMPLES),
        lambda e: e[SAMPLES | (e.TIME == 0)].assign(ADDL=4, II=12),
        lambda e: e.sort_values("TIME", kind="stable").astype({"ID": str, "AMT": "Int32"}),
        lambda e: pd.concat([e, e[e.TIME == 70].assign(MDV=1), e[e.TIME == 70].assign(EVID=2)]),
    ],
)
def test_spellings_of_one_table(change):
    formula = "log(DV) ~ log(superpose(SSbolus1(AMT, TIME, lCl, lV)))"
    found, expected = (
        build_model(formula, e, random=RANDOM).problem for e in (change(EVENTS), EVENTS)
    )
    assert_allclose(found.y, expected.y)
    assert_allclose(found.predict(np.array([1.0, 3])), expected.predict(np.array([1.0, 3])))


def test_a_shuffled_table_is_sorted_unless_a_tie_leaves_doubt():
    clear = EVENTS[~(SAMPLES & (EVENTS.TIME == 12))]
    shuffled = clear.sample(frac=1, random_state=0)
    assert_allclose(
        sums(shuffled, group="ID"), np.where(shuffled.dropna(subset="DV").TIME < 12, 100, 500)
    )
    assert_allclose(sums(clear[::-1], group="ID"), sums(clear, group="ID")[::-1])
    with pytest.raises(DataError, match=r"time falls .* order of time"):
        sums(EVENTS.sample(frac=1, random_state=0), group="ID")
    with pytest.raises(DataError, match="group column"):
        sums(EVENTS)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"EVID": 5}, "EVID is 5"),
        ({"EVID": 0}, "AMT is 1 .* no dose"),
        ({"MDV": 2}, "MDV is 2"),
        ({"AMT": np.nan}, "AMT is blank"),
        ({"AMT": -1}, "AMT is -1"),
        ({"AMT": "1 mg"}, "must hold numbers"),
        ({"TIME": np.nan}, "TIME is blank"),
        ({"ID": np.nan}, "'ID' is missing"),
        ({"ADDL": 1.5, "II": 1}, "ADDL is 1.5"),
        ({"ADDL": 2}, "II is 0"),
        ({"SS": 1}, "II is 0"),
        ({"SS": 3, "II": 1}, "SS is 3"),
        ({"RATE": -2}, r"RATE is -2 .*exp\(lDur\)"),
        ({"RATE": 1, "DUR": 3}, "another length"),
        ({"RATE": 1}, "does not use its length"),
        ({"ADDL": 1e12, "II": 1}, "100,000 doses"),
    ],
)
def test_a_malformed_dose_is_named(cells, message):
    events = table(dose(0), *samples(1, 2), dose(3) | cells, *samples(4)).assign(
        ID=[1, 1, 1, cells.get("ID", 1), 2]
    )
    with pytest.raises(DataError, match=message) as error:
        sums(events, group="ID")
    assert "index 3" in str(error.value) or "100,000" in message


def test_a_route_that_ignores_its_infusion_is_refused():
    events = table(dose(0, CMT=1), dose(1, CMT=2, DUR=1), *samples(2, 3, 4))
    for curve in ("ifelse(CMT == 1, {}, {})", "(CMT == 1)*{} + {}*(CMT == 2)"):
        routes = "SSbolus1(AMT, TIME, a, b)", "SSinfusion1(AMT, DUR, TIME, a, b)"
        formula = f"DV ~ superpose({curve.format(*routes)})"
        assert_allclose(sums(events, formula), 2)
        with pytest.raises(DataError, match=r"DUR is 2 in 1 row \(index 0\)"):
            sums(events.fillna({"DUR": 2}), formula)


def test_a_dose_needs_only_the_columns_of_its_own_route():
    routes = "SSbolus1(AMT, TIME - LAG, a, b)", "SSinfusion1(AMT, DUR, TIME, a, b)"
    formula = "DV ~ superpose(ifelse(CMT == 1, {}, {}))".format(*routes)
    events = table(dose(0, CMT=1, LAG=2), dose(0, 4, CMT=2, DUR=4), *samples(1, 3, 5))
    assert_allclose(sums(events, formula), [1, 4, 5])
    assert_allclose(sums(events.drop(index=1, columns="DUR"), formula), [0, 1, 1])
    with pytest.raises(DataError, match=r"LAG is blank in 1 row \(index 1\)"):
        sums(events.assign(CMT=1, DUR=0), formula)
    with pytest.raises(DataError, match=r"no column 'DUR'.*0 is an injection"):
        sums(events.drop(columns="DUR"), formula)


def test_too_many_terms_are_refused():
    events = table(dose(0, ADDL=90_000, II=1), *samples(*np.linspace(8e4, 9e4, 100)))
    assert_allclose(sums(events)[-1], 90_000)
    with pytest.raises(DataError, match="limit is 5,000,000"):
        sums(events, "DV ~ superpose(a/(b + TIME))", fixed="a + b ~ 1")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda e: e[SAMPLES | (e.ID > 0)], {}, "has no dose"),
        (lambda e: e.drop(columns="EVID").fillna({"DV": 1}), {}, "'DV' is ignored"),
        (lambda e: e.assign(CMT=1 + (e.TIME == 24)), {}, "'CMT' differs among the doses"),
        (lambda e: e.assign(DVID=1 + (e.TIME == 3)), {}, "'DVID' differs among the samples"),
        (lambda e: e.assign(Tinf=1), {}, "TINF gives an infusion's length"),
        (lambda e: e.assign(C=np.where(e.TIME == 3, "C", ".")), {}, "'C' marks 24 rows"),
        (lambda e: e.assign(MDV=0).fillna({"DV": 1}), {}, "'DV' is ignored"),
        (lambda e: e.assign(II=12), {}, "each is a single dose"),
        (lambda e: e.assign(Cens=e.TIME == 70), {}, "'Cens' marks 24 rows"),
        (lambda e: e[e.TIME < 12].assign(DATE=lambda e: e.TIME // 8), {}, "hours of the day"),
        (lambda e: e[e.TIME % 48 < 12].assign(TIME=lambda e: e.TIME % 47.9), {}, "EVID 4"),
        (lambda e: e.assign(TIME=e.TIME.mask(e.TIME == 3)), {}, r"values: 24 in 'TIME'\.$"),
        (lambda e: e.assign(WT=e.TIME), {"fixed": "lCl ~ WT"}, "'WT' changes within 24"),
        (lambda e: e.assign(OCC=e.TIME > 40), {"group": "ID/OCC"}, "one 'OCC' follows another"),
    ],
)
def test_doubts_get_a_warning(change, options, message):
    with pytest.warns(DataWarning, match=message):
        build_model(ORAL, change(EVENTS), **{"group": "ID"} | options)


@pytest.mark.parametrize(
    ("curve", "remedy"),
    [
        ("SSinfusion1(AMT, AMT/RATE, TIME, a, b)", ("AMT/RATE", "DUR")),
        ("(way == 2)*SSinfusion1(AMT, DUR, TIME, a, b)", ("way == 2", "way <= 2")),
    ],
)
def test_a_dose_that_the_curve_loses_is_named(curve, remedy):
    events = table(dose(0, 4, way=1), dose(1, 2, way=2, RATE=1), *samples(2, 3, 4))
    with pytest.warns(DataWarning, match=r"0 at all times .* \(index 0\)"):
        assert_allclose(sums(events, f"DV ~ superpose({curve})"), [1, 2, 2])
    assert_allclose(sums(events, f"DV ~ superpose({curve.replace(*remedy)})"), [5, 6, 6])


def test_a_missing_group_column_is_named():
    with pytest.raises(DataError, match="Did you mean '#ID'"):
        sums(EVENTS.rename(columns={"ID": "#ID"}), group="ID")


def test_following_the_advice_gives_the_right_sums_and_no_warning():
    rows = table(dose(0, 4), *samples(1, 3), dose(4, 6), *samples(5, 9))
    infusion = "DV ~ superpose(SSinfusion1(AMT, TINF, TIME, lCl, lV))"
    assert_allclose(sums(rows.assign(TINF=2), infusion), [2, 4, 7, 10])
    routes = "DV ~ superpose(ifelse(CMT == 1, 1, 0.5)*SSbolus1(AMT, TIME, lCl, lV))"
    assert_allclose(sums(rows.assign(CMT=1 + (rows.TIME == 4)), routes), [4, 4, 7, 7])
    ignored = rows.drop(columns="EVID").fillna({"DV": 1}).assign(MDV=rows.EVID)
    assert_allclose(sums(ignored), [4, 4, 10, 10])
    placebo = pd.concat([rows.assign(ID=1), rows.assign(ID=2, AMT=0)])
    assert_allclose(sums(placebo, group="ID"), [4, 4, 10, 10, 0, 0, 0, 0])
    assert_allclose(sums(rows.assign(II=1, ADDL=1)), [4, 8, 14, 20])
    assert_allclose(
        sums(table(dose(0, 4), *samples(1, 3), dose(1, 6, EVID=4), *samples(2))), [4, 4, 6]
    )
    flagged = EVENTS.assign(CENS=(EVENTS.TIME == 70).astype(float).where(SAMPLES))
    assert build_model(ORAL, flagged, group="ID", censored="CENS").problem.sides.sum() == 24
    occasions = pd.concat([rows[:3].assign(OCC=1), rows.drop([1, 2]).assign(OCC=2)])
    both = pd.concat([occasions.assign(ID=k) for k in (1, 2)])
    model = build_model(BOLUS, both, group="ID/OCC")
    assert_allclose(model.problem.predict(np.array([-60.0, 0.0])), [4, 4, 10, 10] * 2)


def test_a_covariate_may_change_at_a_reset():
    later = EVENTS.TIME >= 48
    events = EVENTS.assign(
        OCC=later, WT=later + 0.1 * EVENTS.ID, EVID=EVENTS.EVID + 3 * (EVENTS.TIME == 48)
    )
    assert not build_model(ORAL, events, group="ID/OCC", fixed="lCl ~ WT").data_notes


def test_every_estimator_finds_the_truth_with_no_start(fitted):
    results = [nlqmm.fit(ORAL, EVENTS, random=RANDOM, method=m) for m in ("quadrature", "laplace")]
    results += [f(ORAL, EVENTS, group="ID") for f in (nlqmm.nls, nlqmm.nlrq)]
    for result in (*results, nlqmm.nlme(ORAL, EVENTS, random=RANDOM), fitted.update(tau=0.5)):
        assert_allclose(result.params, list(TRUTH.values()), atol=0.2)


def test_new_tables_are_answered_on_their_index(fitted):
    own = fitted.predict()
    assert own.index.equals(EVENTS.index[SAMPLES])
    assert_allclose(fitted.predict(EVENTS), own.reindex(EVENTS.index))
    assert_allclose(fitted.predict(EVENTS.loc[SAMPLES, ["ID", "TIME"]]), own)
    assert_allclose(fitted.predict(fitted.model.data), own)
    assert_allclose(fitted.centile(EVENTS.fillna(0))[SAMPLES], fitted.centile())
    with pytest.warns(DataWarning, match="own doses apply"):
        assert_allclose(fitted.predict(EVENTS[SAMPLES]), own)
    for lacking in ({"TIME": [1.0]}, {"TIME": [1.0], "ID": [99]}):
        with pytest.raises(DataError, match="No doses are known"):
            fitted.predict(lacking, level=0)
    with pytest.raises(DataError, match="Every new row is a dose"):
        fitted.predict({"TIME": [1, 2], "AMT": 100}, level=0)
    with pytest.warns(DataWarning, match="'CMT' differs among the doses"):
        fitted.predict(table(dose(0, CMT=1), dose(1, CMT=2), {"TIME": 2}), level=0)


def test_another_regimen_is_no_extrapolation(fitted):
    regimen = table(dose(0, 900, ADDL=400, II=8), {"TIME": 3000 + 2}, {"TIME": 3000 + 7})
    ka, cl, v = np.exp(fitted[0.9].params)
    peak = lambda k: np.exp(-k * np.array([2, 7])) / -np.expm1(-8 * k)  # noqa: E731
    expected = 900 * ka / (v * ka - cl) * (peak(cl / v) - peak(ka))
    assert_allclose(fitted[0.9].predict(regimen, level=0), [np.nan, *expected])
    drawn = fitted.simulate(regimen, n=300).to_numpy()
    assert np.corrcoef(drawn[1:])[0, 1] > 0.5  # the rows are one subject's


def test_a_patient_is_forecast_from_their_own_doses_and_samples(fitted):
    patient, later = EVENTS[EVENTS.ID == 3].drop(columns="ID"), {"TIME": [75.0]}
    expected = fitted.forecast(later | {"ID": [3]})
    assert_allclose(fitted.forecast(later, given=patient), expected, rtol=1e-3)
    whole = pd.concat([patient, pd.DataFrame(later)], ignore_index=True)
    for given in (patient, patient.loc[patient.EVID == 0, ["TIME", "DV"]]):
        assert_allclose(fitted.forecast(whole, given=given).tail(1), expected, rtol=1e-3)
    with pytest.warns(DataWarning, match="Only the new table's doses count"):
        fitted.forecast(table(dose(72), {"TIME": 75}), given=patient)


def test_a_clock_that_starts_again():
    events = pd.concat(
        [EVENTS, EVENTS.assign(AMT=2 * EVENTS.AMT, DV=2 * EVENTS.DV)], ignore_index=True
    ).sort_values("ID", kind="stable")
    result = nlqmm.nlme(
        ORAL, events.assign(EVID=events.EVID + 3 * (events.TIME == 0)), random=RANDOM
    )
    first, second = np.split(result.predict(result.model.data).sort_index().to_numpy(), 2)
    assert_allclose(second, 2 * first)
    with pytest.raises(DataError, match="clock that starts again"):
        result.predict({"ID": [0], "TIME": [1.0]})
    model = result.model._built
    for k, (doses, grid) in enumerate(courses(model.doses, model.data[model.data.ID == 0])):
        assert_allclose(doses, range(0, 60, 12))
        assert_allclose(np.interp(54, grid.TIME, result.predict(grid)), (k + 1) * first[5])


def test_the_last_dose_of_each_row():
    events = table(*samples(-1), dose(0, 5), *samples(1), dose(2, 7, ADDL=1, II=8), *samples(3, 14))
    history = build_model(BOLUS, events, mixed=False).problem.x.history
    last = [(0, 0, np.inf), (1, 5, np.inf), (1, 7, 2), (4, 7, 8)]
    assert_allclose(np.c_[history.since, history.amount, history.gap], last)


def test_censoring_resampling_and_saving(tmp_path):
    events = pd.read_csv(io.StringIO(EVENTS.assign(LLOQ=0 * EVENTS.DV + 1).to_csv(na_rep=".")))
    options = {"random": RANDOM, "method": "calibrated", "censored": {"below": "LLOQ"}}
    result = nlqmm.fit(ORAL, events, **options).bootstrap(6, n_jobs=1)
    assert result.centile().isna().sum() == (EVENTS.DV <= 1).sum() > 0
    assert_allclose(result.params, list(TRUTH.values()), atol=0.2)
    assert (result.bse < 0.2).all()
    scores = nlqmm.cross_validate(result, 3, n_jobs=1)
    assert_allclose(scores["share_below"], 0.5, atol=0.1)
    result.save(tmp_path / "fit.json")
    loaded = nlqmm.load(tmp_path / "fit.json")
    assert loaded.forecast(events).equals(result.forecast(events))
    assert_allclose(loaded.update().params, result.params, atol=0.01)


@pytest.mark.parametrize("method", ["nlme", "calibrated"])
def test_errors_are_not_correlated_across_a_clock_that_starts_again(method):
    """The periods give what they give when the clock runs on through a long washout."""
    periods = [study(np.random.default_rng(0), 12, 1, range(1, 9), error=0) for _ in range(2)]
    events = pd.concat([periods[0], periods[1].assign(EVID=4 * periods[1].EVID)], ignore_index=True)
    noise = lfilter([0.1], [1, -0.7], np.random.default_rng(1).normal(size=len(events)))
    events["DV"] += noise
    events = events.sort_values("ID", kind="stable")
    later = events.index >= len(periods[0])
    options = {"random": RANDOM, "correlation": "corCAR1(form = ~ TIME)"}
    fit = nlqmm.nlme if method == "nlme" else partial(nlqmm.fit, method=method)
    again, on = (
        fit(ORAL, events.assign(TIME=events.TIME + k * later), **options) for k in (0, 500)
    )
    assert again.llf == pytest.approx(on.llf, abs=0.02 if method == "nlme" else 0.5)
    assert again.llf > fit(ORAL, events, random=RANDOM).llf + 10
    assert_allclose(again.params, on.params, atol=0.01)
