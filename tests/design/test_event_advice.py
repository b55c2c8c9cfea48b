"""Event tables that mean something else elsewhere get the right value, or advice that gives it."""

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from design.test_event_guards import built, dose, samples, values, warned
from numpy.testing import assert_allclose
from regimens import BOLUS, ORAL, study, table

import nlqmm
from nlqmm._core.conventions import Conventions
from nlqmm._design.assembly import assemble

pytestmark = pytest.mark.filterwarnings("error::nlqmm.DataWarning")

EVENTS = study(np.random.default_rng(0), 8, 1, [1, 3, 8])
EVENTS = EVENTS[["ID", *EVENTS.columns.drop("ID")]]


def typed(text, data, choice=-1):
    """Return the table after the line that a message asks for."""
    line = re.findall(r"write: (.*?)(?=\. If they|\. In a table|$)", text)[choice]
    names = {"data": data.copy(), "pandas": pd}
    exec(line, names)
    return names["data"]


def as_advised(text, data, fixed):
    pytest.importorskip("numba")
    formula, equations = re.search(r"fit '(.*?)' with equations='(.*?)', naming", text).groups()
    return built(data, formula, equations=equations, fixed=fixed)


def test_lines_that_begin_with_a_hash_are_skipped(tmp_path):
    header, *lines = EVENTS.assign(WT=70 + EVENTS.ID).to_csv(index=False).splitlines()
    lines = [f"#{line}" if line.startswith("2,") else line for line in lines]
    text = "\n".join([header, "# units" + ",x" * header.count(","), *lines])
    data, clean = (pd.read_csv(io.StringIO(text), comment=sign) for sign in (None, "#"))
    call = {"fixed": "lCl ~ WT", "group": "ID", "missing": "raise"}
    with pytest.warns(nlqmm.DataWarning, match=r"out 5 rows \(the first at index 0\)"):
        result = nlqmm.nls(BOLUS, data, **call)
    expected = nlqmm.nls(BOLUS, clean, **call)
    pd.testing.assert_series_equal(result.params, expected.params)
    result.save(tmp_path / "fit.json")
    assert nlqmm.load(tmp_path / "fit.json").nobs == 21
    with pytest.warns(nlqmm.DataWarning, match="begins with #"):
        predicted = result.predict(data)
    assert_allclose(predicted.dropna(), expected.predict(clean).dropna())
    assert predicted.index.equals(data.index)


@pytest.mark.parametrize(
    "marks",
    [
        {"EXCL": 1 * (EVENTS.ID < 6)},
        {"C": np.where(EVENTS.ID < 6, "C", ".")},
        {"ID": EVENTS.ID.astype(str).mask(EVENTS.ID < 6, "C" + EVENTS.ID.astype(str))},
    ],
)
def test_other_marks_get_the_line_that_drops_their_rows(marks):
    data = EVENTS.assign(**marks)
    assert len(built(typed(warned(built, data, group="ID"), data), group="ID").clusters) == 2


@pytest.mark.parametrize("reset", [False, True])
def test_a_label_that_returns_gets_the_lines_for_both_meanings(reset):
    later = EVENTS.ID > 3
    data = EVENTS.assign(ID=EVENTS.ID % 4, TIME=EVENTS.TIME + 20 * later)
    data = EVENTS.assign(ID=data.ID, EVID=4 * data.EVID) if reset else data
    text = warned(built, data, group="ID")
    one, two = (built(typed(text, data, choice), group="ID") for choice in (0, 1))
    assert (len(one.clusters), len(two.clusters)) == (4, 8)
    assert_allclose(values(two), 100)
    assert values(one).max() == pytest.approx(100 if reset else 200)


@pytest.mark.parametrize("columns", [[], ["EVID"]])
def test_occasions_get_the_line_that_carries_their_doses_over(columns):
    data = study(np.random.default_rng(0), 3, 3, [1, 8, 13, 20, 25, 33]).drop(columns=columns)
    data = data.assign(OCC=data.TIME // 12)
    carried = built(typed(warned(built, data, group="ID:OCC"), data), group="ID:OCC")
    assert_allclose(values(carried, [-2, 0]), values(built(data, group="ID"), [-2, 0]))


@pytest.mark.parametrize(
    ("column", "fixed", "beta"),
    [
        ([1, 1, 2, 2], "lCl ~ log(X)", [-2, 0, 1]),
        ([1, 1, 2, 2], "lCl ~ offset(log(X))", [-2, 0]),
        (["no", "no", "yes", "yes"], "lCl ~ X", [-2, 0, np.log(2)]),
    ],
)
def test_a_changing_covariate_gets_equations_that_follow_it(column, fixed, beta):
    data = table(dose(0), *samples(2), dose(4), *samples(6, 7, 8)).assign(X=column + column[2:])
    text = warned(built, data, fixed=fixed)
    assert ("add 'b1 ~ 1' to fixed=" in text) == (len(beta) == 3)
    model = as_advised(text, data, f"lCl + lV{' + b1' * (len(beta) == 3)} ~ 1")
    k = np.exp(-2)
    expected = [np.exp(-2 * k), *(1 + np.exp(-4 * k)) * np.exp(-2 * k * np.array([2, 3, 4]))]
    assert_allclose(values(model, beta), expected, rtol=1e-5)


def test_the_advised_equations_of_two_compartments_are_that_model():
    data = table(dose(0), *samples(*range(1, 9))).assign(X=lambda d: 1 * (d.TIME > 3))
    formula, beta = "DV ~ superpose(SSoral2(AMT, TIME, a, b, c, d, e))", [0.5, -1, 0.2, -0.4, 1]
    model = as_advised(warned(built, data, formula, fixed="b ~ X"), data, "a+b+c+d+e+b1 ~ 1")
    assert_allclose(values(model, [*beta, 0]), values(built(data, formula), beta), rtol=1e-5)


def test_a_depot_that_is_turned_off_gets_equations_that_empty_it():
    off = {"TIME": 0.5, "EVID": 2, "CMT": -1}
    data = table(dose(0, CMT=1), off, *samples(2, 4, 6, CMT=2), dose(7, CMT=1), *samples(8, CMT=2))
    text = warned(built, data, ORAL)
    model = as_advised(text, typed(text, data), "lKa + lCl + lV ~ 1")
    absorbed = -np.expm1([-0.5, -1])
    assert_allclose(values(model, [0, -60, 0]), [*[absorbed[0]] * 3, absorbed.sum()], rtol=1e-3)
    with pytest.raises(nlqmm.DataError, match=re.escape("data['CMT'].map({-1: 1, 1: 0})")):
        as_advised(text, data.assign(OFF=0), "lKa + lCl + lV ~ 1")


@pytest.mark.parametrize(
    "inside", ["f * AMT, f * DUR, TIME", "AMT, DUR, TIME - f", "f * AMT, f * DUR, TIME - 3 * f"]
)
def test_a_constant_infusion_follows_nonmem_under_a_lag_and_a_bioavailability(inside):
    data = table(dose(0, 0, RATE=3, SS=1), *samples(0.2, 1, 2, 5))
    model = built(data, f"DV ~ superpose(SSinfusion1({inside}, a, b))", fixed="f ~ 1")
    beta, k = np.array([0.5, -1, 0]), np.exp(-1)
    fitted, slopes, _ = model.problem.linearise(beta)
    assert_allclose(fitted, 3 / k * np.exp(-k * np.array([0.2, 1, 2, 5])))
    assert_allclose(slopes[:, 0], 0, atol=1e-12)
    earlier = assemble(replace(model.spec, conventions=Conventions.numbered(3)), data)
    assert not np.allclose(earlier.problem.predict(beta), fitted, rtol=0.01)
