"""Tables of other libraries: the order of their factors, and columns that no model uses."""

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import nlqmm
from nlqmm import DataError, DataWarning

DATA = pd.DataFrame(
    {
        "y": [1.0, 2, 5, 7, 10, 14],
        "dose": pd.Categorical(
            ["low", "low", "mid", "mid", "high", "high"], ["low", "mid", "high"]
        ),
    }
)
EXPECTED = {"A.Intercept": 1.5, "A.dose[T.mid]": 4.5, "A.dose[T.high]": 10.5}
ARROW = pa.Table.from_pandas(DATA)
POLARS = pl.DataFrame(
    {
        "y": DATA.y.tolist(),
        "dose": pl.Series(list(DATA.dose), dtype=pl.Enum(["low", "mid", "high"])),
    }
)

pytestmark = pytest.mark.filterwarnings("error::nlqmm.DataWarning")


class Wrapper:
    def to_pandas(self):
        return DATA


class Stream:
    def __arrow_c_stream__(self, requested_schema=None):
        return ARROW.__arrow_c_stream__(requested_schema)


TABLES = {
    "narwhals": lambda: nw.from_native(DATA),
    "narwhals, lazy": lambda: nw.from_native(DATA).lazy(),
    "narwhals on Arrow": lambda: nw.from_native(ARROW),
    "narwhals on polars": lambda: nw.from_native(POLARS),
    "dask": lambda: pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2),
    "to_pandas": Wrapper,
    "Arrow stream": Stream,
    "Arrow batch": lambda: ARROW.to_batches()[0],
    "Arrow chunks": lambda: pa.concat_tables([ARROW[:2], ARROW[2:]]),
    "dict of Arrow": lambda: {name: ARROW[name] for name in DATA},
    "dict of narwhals": lambda: nw.from_native(DATA).to_dict(),
}


def fit(data, term="dose"):
    return nlqmm.nls("y ~ A", data, fixed=f"A ~ {term}")


def check(result):
    assert list(result.params.index) == list(EXPECTED)
    assert_allclose(result.params, list(EXPECTED.values()), rtol=1e-6)


@pytest.mark.parametrize("kind", TABLES)
def test_a_factor_keeps_its_order(kind):
    result = fit(TABLES[kind]())
    check(result)
    assert_allclose(result.predict(TABLES[kind]()), np.repeat([1.5, 6, 12], 2), rtol=1e-6)


FAR = pa.array([2**62] * 6).cast(pa.timestamp("us"))
ODD = {
    "far dates": FAR,
    "far days": pa.array([2**30] * 6, pa.int32()).cast(pa.date32()),
    "unknown zone": pa.array([1] * 6, pa.timestamp("s", "Mars/Olympus")),
    "lists": pa.array([[1, 2]] * 6),
    "maps": pa.array([[("a", 1)]] * 6, pa.map_(pa.string(), pa.int8())),
    "unions": pa.UnionArray.from_sparse(pa.array([0] * 6, pa.int8()), [pa.array(range(6))]),
    "dictionary of lists": pa.DictionaryArray.from_arrays([0] * 6, pa.array([[1]])),
}
WITH_ODD = {
    **{name: lambda odd=odd: ARROW.append_column("odd", odd) for name, odd in ODD.items()},
    "polars far dates": lambda: POLARS.with_columns(odd=pl.lit(2**62).cast(pl.Datetime("us"))),
    "polars structs": lambda: POLARS.with_columns(odd=pl.struct("y")),
    "pandas far dates": lambda: DATA.assign(odd=pd.arrays.ArrowExtensionArray(FAR)),
    "repeated name": lambda: ARROW.append_column("odd", FAR).append_column("odd", FAR),
    "dict, matrix": lambda: {"y": DATA.y, "dose": DATA.dose, "odd": np.ones((6, 2))},
    "dict, short": lambda: {"odd": [1, 2], "y": DATA.y.array, "dose": DATA.dose.array},
}


@pytest.mark.parametrize("kind", WITH_ODD)
def test_a_column_that_cannot_be_read_stops_only_a_model_that_uses_it(kind):
    result = fit(WITH_ODD[kind]())
    check(result)
    check(result.update())
    with pytest.raises(DataError, match="'odd'"):
        fit(WITH_ODD[kind](), "odd")
    with pytest.raises(DataError, match="no column 'absent'"):
        fit(WITH_ODD[kind](), "absent")


@pytest.mark.parametrize("kind", [*ODD, "runs"])
def test_rows_are_dropped_beside_an_odd_column(kind):
    odd = ODD.get(kind) or pa.RunEndEncodedArray.from_arrays([6], ["a"])
    data = DATA.assign(y=[np.nan, *DATA.y[1:]], odd=pd.arrays.ArrowExtensionArray(odd))
    with pytest.warns(DataWarning, match="Dropped 1 of 6"):
        assert fit(data).params.iloc[0] == pytest.approx(2)
    assert isinstance(data.odd.dtype, pd.ArrowDtype)


def test_a_structured_array_may_hold_a_matrix():
    table = np.zeros(6, dtype=[("y", float), ("odd", float, (2, 2))])
    table["y"] = DATA.y
    assert fit(table, "1").params.item() == pytest.approx(6.5)
