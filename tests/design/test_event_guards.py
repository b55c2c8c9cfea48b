"""Event tables that other programs read differently, or for which a sum of doses does not hold."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from regimens import BOLUS, ORAL, study, table

import nlqmm
from nlqmm import DataError, DataWarning
from nlqmm._core.conventions import Conventions
from nlqmm._design.assembly import assemble
from nlqmm._design.build import build_model
from nlqmm._design.correlation import CLOCK_SHIFT, Correlation
from nlqmm._design.main_covariate import elapsed_time, main_covariate, time_column

pytestmark = pytest.mark.filterwarnings("error::nlqmm.DataWarning")

EVENTS = study(np.random.default_rng(0), 6, 3, [1, 3, 8, 25, 28, 33])
SAMPLES = EVENTS.EVID == 0
INFUSION = "DV ~ superpose(SSinfusion1(AMT, DUR, TIME, lCl, lV))"
KEPT = np.array([-60.0, 0.0])  # nothing is eliminated


def dose(time, amount=1.0, **cells):
    return {"TIME": time, "AMT": amount, "EVID": 1} | cells


def samples(*times, **cells):
    return [{"TIME": t, "DV": 1 + t, "EVID": 0} | cells for t in times]


def built(events, formula=BOLUS, **options):
    return build_model(formula, events, mixed=False, **options)


def values(model, beta=KEPT):
    return model.to_user(model.problem.predict(np.asarray(beta, dtype=float)))


def warned(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(each.message) for each in seen)


def marked(events, sign):
    labels = events.ID.astype(str)
    events = events.assign(ID=labels.mask(events.ID == 2, sign + labels))
    return events[["ID", *events.columns.drop("ID")]]


def stacked(events):
    later = events.ID > 2
    return events.assign(ID=events.ID % 3, TIME=events.TIME + 100 * later)


def occasions(events):
    """The second occasion begins at the third dose, and one sample of the first is late."""
    late = events.index == 3
    return events.assign(OCC=events.TIME >= 24, TIME=events.TIME.mask(late, 24.5)).sort_values(
        ["ID", "OCC", "TIME"], kind="stable"
    )


DOUBTS = [
    (lambda e: marked(e, "#"), {}, "leaves out 9 rows (the first at index 18)"),
    (lambda e: marked(e, "C"), {}, "'ID' marks 9 rows"),
    (lambda e: e.assign(IGNORED_LINE=1 * (e.TIME == 3)), {}, "marks 6 rows"),
    (lambda e: e.assign(EXCL=np.where(e.TIME == 3, "Y", "N")), {}, "'EXCL' marks 6 rows"),
    (lambda e: e.assign(Comment=np.where(e.TIME == 3, "#", None)), {}, "'Comment' marks 6 rows"),
    (lambda e: e.loc[e.index.repeat(1 + e.EVID)], {}, "same dose twice at one time, in 18 rows"),
    (lambda e: e.assign(ADDL=2 * (e.TIME == 0), II=12), {}, "twice at one time, in 12 rows"),
    (lambda e: e.assign(ADL=2), {}, "'ADL' is not read"),
    (stacked, {}, "label of 'ID' returns after other subjects' rows, in 3 rows"),
    (lambda e: e.assign(TIME=e.TIME.mask(e.TIME >= 24, e.TIME - 23.5)), {}, "time falls in 6 rows"),
    (lambda e: e.assign(CMT=np.where(e.TIME == 3, -2, 2), MDV=1 * (e.TIME == 3)), {}, "negative"),
    (lambda e: e.assign(**{"ADDL": 0, "ADDL.1": 2, "II": 1}), {}, "'ADDL.1' is not read"),
    (lambda e: e.assign(II_h=12, ADDL_n=1), {}, "'II_h' is not read"),
    (lambda e: e.assign(**{"Steady State": e.EVID}), {}, "looks like SS"),
    (lambda e: e.assign(RATE_mg_h=5 * e.EVID), {}, "looks like RATE"),
    (lambda e: e.assign(**{"AMT.1": 2 * e.AMT}), {}, "'AMT.1' is not read"),
    (lambda e: e.assign(II=12, SS=0), {}, "each is a single dose"),
    (lambda e: e.assign(CONT=e.EVID), {}, "continues a record"),
    (lambda e: e.assign(CMT=np.where(e.TIME == 12, "iv", "po")), {}, 'CMT == "iv"'),
    (lambda e: e.assign(WT=70 + (e.TIME < 1)), {"fixed": "lCl ~ I(WT + ID)"}, "'WT' changes"),
    (lambda e: e.assign(WT=1 + e.TIME), {"fixed": "lCl ~ offset(log(WT))"}, "equations="),
    (occasions, {"group": "ID:OCC"}, "one 'OCC' follows another"),
]


@pytest.mark.parametrize(("change", "options", "message"), DOUBTS)
def test_one_set_of_guards_serves_the_fit_new_rows_and_given(change, options, message):
    events, options = change(EVENTS), {"group": "ID"} | options
    with pytest.warns(DataWarning) as seen:
        model = built(events, **options)
    assert message in " ".join(str(each.message) for each in seen)
    assert message in warned(model.dosed, events.drop(columns="DV"))
    assert message in warned(model.dosed, model.data.head(1), events)


@pytest.mark.parametrize(
    "change",
    [
        lambda e: e.assign(ID="#" + e.ID.astype(str)),
        lambda e: e.assign(ID=e.ID.map(dict(enumerate("ABCDEF")))).iloc[:, ::-1],
        lambda e: e.assign(ID=e.ID.map(dict(enumerate(["C1", "C2", "C3", "T1", "T2", "T3"])))),
        lambda e: pd.concat([e[~SAMPLES], e[SAMPLES]]),
        lambda e: e.assign(notes=[["a"]] * len(e)).iloc[:, ::-1],
        lambda e: e.assign(AMT_ug=1000 * e.AMT, TIME_d=e.TIME / 24, RATE_heart=60, DUR_illness=3),
        lambda e: e.assign(**{"AMT.1": e.AMT, "SS_flag": 0}),
        lambda e: e.rename(columns={"TIME": "Time (h)", "AMT": "AMT [mg]", "EVID": "EVID (-)"}),
        lambda e: (
            e[SAMPLES | (e.TIME == 0)]
            .assign(**{"ADDL (n)": 2, "II (h)": 12})
            .rename(columns={"TIME": "TIME (h)"})
        ),
    ],
)
def test_harmless_habits_change_nothing_and_get_no_warning(change):
    assert_allclose(values(built(change(EVENTS), group="ID")), [100, 100, 100, 300, 300, 300] * 6)


def test_a_code_for_a_missing_value_is_named():
    with pytest.warns(DataWarning, match="'DV' is -99 in 6 rows"):
        built(EVENTS.assign(DV=EVENTS.DV.mask(EVENTS.TIME == 3, -99)), group="ID")


def test_a_washout_is_ordinary_but_another_unit_of_time_is_not():
    model = built(EVENTS, group="ID")
    washout = model.dosed(table(dose(0), *samples(24, 72)))[0]
    model.check_range(washout.frame)
    assert "Check the unit of 'TIME'" in warned(model.dosed, table(dose(0), *samples(120)))


def test_an_interval_in_a_unit_of_its_own_is_named():
    events = table(dose(0, **{"ADDL (n)": 1, "II (days)": 2}), *samples(1, 3, 4))
    with pytest.warns(DataWarning, match=r"'II \(days\)' is read as II"):
        assert_allclose(values(built(events)), [1, 2, 2])


def test_rate_and_both_names_of_the_length_agree_or_are_refused():
    events = table(dose(0, 4, RATE=2, TINF=2), *samples(1, 3, 4))
    for name in ("DUR", "TINF"):
        for each in (events, events.drop(columns="RATE")):
            assert_allclose(values(built(each, INFUSION.replace("DUR", name))), [2, 4, 4])
    with pytest.raises(DataError, match=r"TINF is 3 .* another length"):
        built(events.assign(TINF=3), INFUSION)


def test_a_time_that_falls_at_a_steady_state_is_a_new_visit():
    visits = [dose(8, 1, SS=1, II=24), *samples(9, 12), dose(7.5, 3, SS=1, II=24), *samples(10)]
    with pytest.warns(DataWarning, match=r"steady-state dose in 1 row \(index 3\)"):
        model = built(table(*visits))
    expected = np.array([1, 1, 3]) * np.exp(-np.array([1, 4, 2.5])) / -np.expm1(-24)
    assert_allclose(values(model, [0, 0]), expected)
    assert_array_equal(np.argsort(elapsed_time(model, model.data.TIME.to_numpy())), [0, 1, 2])
    earlier = assemble(replace(model.spec, conventions=Conventions.numbered(3)), table(*visits))
    assert not earlier.doses.events.times.period.any()


def test_a_second_limit_that_is_not_read_is_named():
    events = EVENTS.assign(BQL=1 * (EVENTS.TIME == 8), LIMIT=np.where(EVENTS.TIME == 8, 0, np.nan))
    with pytest.warns(DataWarning, match="'LIMIT' has a value in 6 rows"):
        build_model(ORAL, events, group="ID", censored="BQL")


@pytest.mark.parametrize(
    ("curve", "fixed", "changes"),
    [
        ("SSbolus1(AMT, TIME, a + X, b)", None, True),
        ("AMT * exp(a - b * X * TIME)", "a + b ~ 1", True),
        ("AMT * a * 0.5^(TIME / (b * X))", "a + b ~ 1", True),
        ("AMT * a / (1 + b * X * TIME)", "a + b ~ 1", True),
        ("SSfol(AMT, TIME, a + X, 1, b)", None, True),
        ("ifelse(X == 1, SSbolus1(AMT, TIME, a, b), SSbolus1(AMT, TIME, c, b))", None, True),
        ("SSoral1(AMT, TIME, c + X, a, b)", None, False),
        ("X * AMT * exp(a - b * TIME)", "a + b ~ 1", False),
        ("ifelse(X == 1, SSoral1(AMT, TIME, c, a, b), SSbolus1(AMT, TIME, a, b))", None, False),
    ],
)
def test_a_changing_covariate_is_seen_wherever_it_sets_a_rate(curve, fixed, changes):
    events = EVENTS.assign(X=1 + (EVENTS.TIME > 25))
    told = warned(built, events, f"DV ~ superpose({curve})", fixed=fixed, group="ID")
    assert ("'X' changes within 6" in told) if changes else not told


def test_new_rows_that_depart_from_their_subjects_covariate():
    model = built(EVENTS.assign(WT=70 + EVENTS.ID), fixed="lCl ~ WT", group="ID")
    new = pd.DataFrame({"ID": 1, "TIME": [40, 41], "WT": [71, 50]})
    assert "In 1 row (index 1), 'WT' is not the subject's own" in warned(model.dosed, new)
    assert not warned(model.dosed, new[:1])
    assert not warned(model.dosed, table(dose(0), *samples(1, 2, WT=50), *samples(1, 2, WT=90)))


def test_a_covariate_on_the_dose_rows_is_carried_to_the_samples():
    full = EVENTS.assign(WT=70 + EVENTS.ID, SEX=np.where(EVENTS.ID % 2, "f", "m"))
    sparse = full.assign(WT=full.WT.where(full.TIME == 0), SEX=full.SEX.where(~SAMPLES, "."))
    options, beta = {"fixed": "lCl ~ WT + SEX", "group": "ID"}, np.array([-8, 0.1, 1, 0])
    model, expected = built(sparse, **options), values(built(full, **options), beta)
    assert_allclose(values(model, beta), expected)
    assert_allclose(model.encode(sparse, effects=False).rows.predict(beta), expected)


def test_subjects_within_sites_are_no_occasions():
    built(EVENTS.assign(SITE=EVENTS.ID % 2, TIME=EVENTS.TIME + EVENTS.ID / 4), group="SITE:ID")


def test_a_placebo_subject_is_known_to_have_no_doses():
    events = EVENTS[SAMPLES | (EVENTS.ID > 0)]
    model = built(
        events, "DV ~ e + superpose(SSbolus1(AMT, TIME, a, b))", fixed="e ~ 1", group="ID"
    )
    rows = model.encode({"ID": [1, 0], "TIME": [2, 2]}, effects=False).rows
    assert_allclose(rows.predict(np.array([5, *KEPT])), [105, 5])


def test_r_models_wait_for_a_lag_inside_a_sum():
    events = table(dose(0, SS=1, II=6, ADDL=5), *samples(0.5, 2, 6.5, 20, 40))
    fol = built(events, "DV ~ superpose(SSfol(AMT, TIME - lag, lKe, lKa, lCl))", fixed="lag ~ 1")
    oral = built(events, "DV ~ superpose(SSoral1(AMT, TIME - lag, lKa, lCl, lV))", fixed="lag ~ 1")
    assert_allclose(values(fol, [1, -2, 0.5, 1]), values(oral, [1, 0.5, 1, 3]))
    earlier = assemble(replace(fol.spec, conventions=Conventions.numbered(3)), events)
    assert earlier.problem.predict(np.array([1, -2, 0.5, 1]))[0] < values(fol, [1, -2, 0.5, 1])[0]


@pytest.mark.parametrize(
    ("curve", "early"),
    [
        ("exp(-b * (TIME - a))", True),
        ("exp(-b * pmax(TIME - a, 0))", True),
        ("exp(-b * (TIME - a)) - exp(-9 * b * (TIME - a))", True),
        ("(TIME >= a) * exp(-b * (TIME - a))", False),
        ("exp(-b * pmax(TIME - a, 0)) - exp(-9 * b * pmax(TIME - a, 0))", False),
        ("exp(-b * (TIME - a)^2)", False),
    ],
)
def test_a_hand_written_lag_must_be_zero_before_the_dose(curve, early):
    told = warned(built, EVENTS, f"DV ~ superpose(AMT * ({curve}))", fixed="a + b ~ 1", group="ID")
    assert ("not 0 before the dose" in told) if early else not told


@pytest.mark.parametrize(
    ("curve", "altered"),
    [
        ("SSinfusion1(f * AMT, DUR, TIME, a, b)", True),
        ("sqrt(SSinfusion1(AMT, DUR, TIME - f, a, b))", True),
        ("f * SSinfusion1(AMT, DUR, TIME, a, b)", True),
        ("SSinfusion1(ifelse(CMT == 1, f, 1) * AMT, DUR, TIME, a, b)", False),
    ],
)
def test_a_constant_infusion_takes_no_bioavailability_and_no_lag(curve, altered):
    events = table(dose(0, 0, RATE=3, SS=1, CMT=2), dose(1, CMT=1), *samples(2, 3, 4, 5))
    formula = f"DV ~ superpose({curve})"
    told = warned(built, events.drop(columns=[] if "CMT" in curve else "CMT"), formula, fixed="f~1")
    assert ("constant infusion" in told) if altered else not told


def test_a_trough_is_timed_from_the_dose_before_and_a_peak_is_not():
    events = table(dose(0, SS=1, II=24, ADDL=1), *samples(0, 24), dose(30, 5), *samples(30, 31))
    oral, bolus = (built(events, formula).problem.x.history for formula in (ORAL, BOLUS))
    assert_allclose([oral.since, oral.amount], [[24, 24, 6, 1], [1, 1, 1, 5]])
    assert_allclose([bolus.since, bolus.amount], [[0, 24, 0, 1], [1, 1, 5, 5]])


def test_a_trough_before_the_first_steady_state_is_named():
    rest = [dose(12, SS=1, II=12), *samples(13, 15, 18)]
    for time in (11.5, 12):
        with pytest.warns(DataWarning, match=r"has had no dose, in 1 row \(index 0\)"):
            built(table(*samples(time), *rest))
    model = built(table(*samples(0), *rest))
    assert "has had no dose" in warned(model.dosed, pd.DataFrame({"TIME": [12.0]}))
    built(table(dose(0, SS=1, II=12, ADDL=1), *samples(11.5, 13, 15)))


@pytest.mark.parametrize("count", [3, 4, 150])
def test_doses_give_one_sum_whether_they_count_singly_or_as_a_series(count):
    """From four doses a series is summed whole, and 150 uneven ones take several blocks."""
    times = np.linspace(count, count + 9, 200)
    even = np.arange(float(count))
    for given in (even, even + 0.1 * np.sin(even)):
        model = built(table(*map(dose, given), *samples(*times)))
        expected = np.exp(np.exp(-2) * (given - times[:, None])).sum(axis=1)
        assert_allclose(values(model, [-2, 0]), expected)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "curve", ["SSoral1(AMT, TIME, a, b, 0)", "SSinfusion1(AMT, DUR, TIME, b, 0)"]
)
def test_a_long_irregular_course_gives_the_sum_of_its_doses(curve, seed):
    """Its early doses are condensed, unless the curve has a lag, which here is 0."""
    rng = np.random.default_rng(seed)
    gaps = [24 + rng.normal(size=300), rng.lognormal(0, 2, 300), 1 + (rng.random(300) < 0.1)]
    times = np.cumsum(gaps[seed % 3] + 900 * (np.arange(300) == 280))
    given = [dose(t, rng.choice([1, 1 + t % 7]) if seed % 2 else 1) for t in times]
    at = [*rng.uniform(0, times[-1], 20), *times[[31, 32, 33, 280]] + 1e-3, 2 * times[-1]]
    events = table(*given, *samples(*at)).sort_values("TIME")
    if "DUR" in curve:
        events = events.assign(DUR=rng.choice([0, 40], len(events)) * events.EVID)
    short, full = (
        built(events, f"DV ~ superpose({each})").problem
        for each in (curve, curve.replace("TIME", "TIME - 0 * AMT"))
    )
    assert short.x.history.single.count.max() < 150
    for rate in np.linspace(-12, 1, 14):
        beta = np.array([0.3, rate])[-short.p :]
        for ours, theirs in zip(short.linearise(beta)[:2], full.linearise(beta)[:2], strict=True):
            floor = 1e-7 * full.predict(beta).reshape(-1, *[1] * (ours.ndim - 1)) + 1e-200
            assert (np.abs(ours - theirs) <= 1e-6 * np.abs(theirs) + floor).all()


@pytest.mark.parametrize(("run", "rows"), [(64, 50), (65, 50), (60, 2500)])
def test_runs_of_doses_give_one_sum_whether_whole_condensed_or_in_batches(run, rows):
    """A run of up to 64 doses is condensed with the others, half a million doses at a time."""
    given = (100.0 * np.arange(4)[:, None] + np.arange(run)).ravel()
    times = np.linspace(370.5, 400, rows)
    events = table(*(dose(t, ADDL=run - 1, II=1) for t in given[::run]), *samples(*times))
    expected = np.exp(np.exp(-4) * (given - times[:, None])).sum(axis=1)
    assert_allclose(values(built(events), [-4, 0]), expected)


@pytest.mark.parametrize("count", [12, 13])
def test_an_idle_dose_is_found_among_few_or_many_kinds(count):
    doses = [dose(k, SHARE=k) for k in range(count)]
    with pytest.warns(DataWarning, match=r"0 at all times .* \(index 0\)"):
        built(table(*doses, *samples(20, 21, 22)), BOLUS.replace("AMT", "SHARE * AMT"))


def test_the_scatter_follows_the_time_since_the_dose_and_not_the_clock():
    formula = "DV ~ a * TIME + superpose(SSbolus1(AMT, TIME, lCl, lV))"
    events = study(np.random.default_rng(0), 6, 3, [1, 3, 13, 15, 25, 27])
    model = build_model(formula, events, fixed="a ~ 1", group="ID", scatter="~ 1")
    assert model.scatter.along == main_covariate(model) == "TIME since dose"
    assert time_column(model) == "TIME"


def test_a_negligible_weight_does_not_shape_the_scatter():
    x = np.tile(np.arange(4.0), 30)
    data = pd.DataFrame({"g": np.arange(120) // 4, "x": x, "y": np.sin(np.arange(120)), "w": 1.0})
    light = pd.DataFrame({"g": 99, "x": [-5, -5, -5, 9], "y": 3.0, "w": 1e-9})
    options = {"fixed": "a + b ~ 1", "group": "g", "weights": "w", "scatter": "~ 1"}
    design = build_model("y ~ a + b * x", pd.concat([data, light]), **options).scatter
    assert_array_equal(design.knots, range(4))
    assert not design.tied


class TestPeriods:
    """Two periods with the same doses, whose errors are correlated only within each."""

    ONE = study(np.random.default_rng(0), 3, 1, [1, 2, 4]).assign(EVID=lambda e: 4 * e.EVID)
    BOTH = pd.concat([ONE.assign(P=1), ONE.assign(P=2)]).sort_values("ID", kind="stable")

    def periods(self, new, time="TIME"):
        fitted, new = (each.assign(NOMINAL=each.TIME) for each in (self.BOTH, new))
        model = build_model(ORAL, fitted, group="ID", correlation=f"~ {time}")
        dosed = model.dosed(new, known=True)[0]
        return set(dosed.frame[CLOCK_SHIFT][dosed.observation] / model.data[CLOCK_SHIFT].max())

    @pytest.mark.parametrize("time", ["TIME", "NOMINAL"])
    def test_a_period_is_recognised_by_its_columns(self, time):
        assert self.periods(self.BOTH, time) == {0, 1}
        assert self.periods(self.ONE.assign(P=1), time) == {0}
        assert self.periods(self.ONE.assign(P=2), time) == {1}

    def test_another_dose_opens_a_new_period(self):
        assert self.periods(self.ONE.assign(AMT=2 * self.ONE.AMT)) == {2}

    def test_a_period_in_doubt_is_new_and_named(self):
        with pytest.warns(DataWarning, match="several periods"):
            assert self.periods(self.ONE) == {2}


def test_starting_values_of_a_correlation_are_accepted():
    for text in ("corAR1(0.311)", "corAR1(value = .3, fixed = FALSE)"):
        assert Correlation.parse(text) == Correlation.parse("corAR1()")
    plain = Correlation.parse("corExp(form = ~ t | g, nugget = TRUE)")
    assert Correlation.parse("corExp(c(10, 0.1), form = ~ t | g, nugget = TRUE)") == plain
    with pytest.raises(nlqmm.SpecificationError, match="always estimated"):
        Correlation.parse("corAR1(0.3, fixed = TRUE)")


@pytest.mark.parametrize("summed", [True, False])
def test_each_response_has_a_line_of_its_own(summed):
    pytest.importorskip("matplotlib")
    one = study(np.random.default_rng(0), 4, 1, [1, 3, 5, 8]).assign(KIND="cp")
    other = one[one.EVID == 0].assign(
        KIND="effect", DV=lambda e: 100 + e.DV, TIME=lambda e: e.TIME + 1
    )
    events = pd.concat([one, other]).sort_values(["ID", "TIME"], ignore_index=True)
    curve = "superpose(SSbolus1(AMT, TIME, lCl, lV))" if summed else "SSbolus1(100, TIME, lCl, lV)"
    data = events if summed else events[events.EVID == 0]
    result = nlqmm.nls(f'DV ~ 100 * (KIND == "effect") + {curve}', data, group="ID")
    panel = np.ravel(result.plot_clusters(clusters=[0]))[0]
    lines = [line.get_ydata() for line in panel.lines if line.get_linestyle() == "-"]
    assert sorted(round(np.mean(y), -2) for y in lines) == [0, 100]
    assert max(map(np.ptp, lines)) < 10
    assert [text.get_text() for text in panel.texts] == ["KIND = cp", "KIND = effect"]
    if summed:
        drawn = [line for line in np.ravel(result.plot(x="TIME"))[0].lines if line.get_ls() == "-"]
        assert np.ptp(drawn[0].get_ydata()) < 10


def test_several_responses_follow_the_same_doses_in_a_wide_table_and_a_long_one():
    formulas = {"cp": "cp ~ C", "effect": "effect ~ e - C"}
    options = {"where": {"C": BOLUS.removeprefix("DV ~ ")}, "fixed": "e ~ 1", "group": "ID"}
    wide = EVENTS.rename(columns={"DV": "cp"}).assign(effect=lambda e: 9 - e.cp)
    effect = wide[SAMPLES].assign(DVID="effect", CMT=2)
    long = pd.concat([wide.assign(DVID=np.where(SAMPLES, "cp", "."), CMT=1), effect])
    for each in (wide, long):
        result = nlqmm.nls(formulas, each, **options)
        predicted = result.predict(table(dose(0, 100, ADDL=1, II=12), {"TIME": 13})).dropna()
        rate, volume = np.exp([result.params.lCl - result.params.lV, result.params.lV])
        level = 100 / volume * np.exp(-rate * np.array([1, 13])).sum()
        assert_allclose(predicted, [level, result.params.e - level])
    on_a_dose = wide.assign(effect=wide.effect.fillna(9))
    assert "'effect' is ignored in 18 rows" in warned(nlqmm.nls, formulas, on_a_dose, **options)
