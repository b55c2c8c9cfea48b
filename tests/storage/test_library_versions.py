"""Saved files do not depend on the versions of the libraries that wrote them."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from saved import make_version1_pandas21 as old

import nlqmm
from nlqmm._storage.tables import dump_value, load_value

FIGURES = json.loads((old.FOLDER / "figures.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:bs.*extrapolated")


@pytest.mark.parametrize("name", old.TERMS)
def test_files_of_the_first_release_under_pandas_2_1_open_whole_and_save_again(name, tmp_path):
    loaded = nlqmm.load(old.FOLDER / f"{name}.json")
    loaded.save(tmp_path / "again.json")
    for result in (loaded, nlqmm.load(tmp_path / "again.json")):
        assert result.params.to_dict() == FIGURES[name]["params"]
        assert_allclose(result.predict(), FIGURES[name]["fitted"], atol=1e-9)
        assert_allclose(result.predict(old.data()), FIGURES[name]["fitted"], atol=1e-9)
    assert "-DEC" not in (tmp_path / "again.json").read_text()


def test_periods_of_every_frequency_come_back():
    index = nlqmm.load(old.FOLDER / "years.json").resid.index
    pd.testing.assert_index_equal(index, old.data().index)
    for period in index[0]:
        assert load_value(json.loads(json.dumps(dump_value(period)))) == period


def test_a_period_is_saved_in_the_formats_own_words():
    assert dump_value(old.PERIODS[1][0]) == {"period": [50, [2, "year", 6]]}


@pytest.mark.parametrize(("spelling", "at"), [("Y-DEC", 0), ("6h", 6), ("15min", 7), ("ms", 9)])
def test_version_1_under_later_pandas(spelling, at):
    period = old.PERIODS[at][0]
    assert load_value({"period": [period.ordinal, spelling]}) == period
