"""Tables and columns of other libraries, as pandas holds them.

A column that cannot be converted is marked `Unreadable`, and stops only a model that uses it.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._errors import DataError

CONTAINERS = "holds lists or other containers. Give each row one value."


@dataclass(frozen=True)
class Unreadable:
    """What stands in each row of such a column. ``reason`` follows the column's name."""

    reason: str


def from_table(data: Any) -> pd.DataFrame:
    """Return a table of any library that narwhals or Arrow knows, or a wrapper of pandas' own."""
    import narwhals as nw

    if hasattr(data, "__dask_graph__") and hasattr(data, "columns"):
        return data.compute()
    if _is_arrow(data) and hasattr(data, "column_names"):
        # Not through narwhals, which refuses a repeated name even if no model uses it.
        columns = [_guarded(partial(_from_arrow, each), len(data)) for each in data.columns]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(data.column_names, axis=1)
    try:
        table = nw.from_native(data, pass_through=True)
    except ValueError as error:
        raise DataError(f"The table cannot be read: {error}") from None
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        return _from_protocol(data)
    if table.implementation.is_pyarrow():
        return from_table(table.to_native())
    if table.implementation.is_pandas_like():
        return table.to_pandas()
    # Column by column, since polars' own conversion needs pyarrow.
    return pd.DataFrame(
        {name: _guarded(partial(_from_series, table[name]), len(table)) for name in table.columns}
    )


def from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a dict of columns. A single value is repeated in every row."""
    columns = {name: _from_entry(values) for name, values in data.items()}
    lengths = {
        name: len(values)
        for name, values in columns.items()
        if pd.api.types.is_list_like(values) and hasattr(values, "__len__")
    }
    if lengths:
        count = Counter(lengths.values()).most_common(1)[0][0]
        # pandas aligns these by their labels, whatever their lengths.
        labelled = {name for name in lengths if isinstance(columns[name], pd.Series | Mapping)}
        for name, length in lengths.items():
            flat = getattr(columns[name], "ndim", 1) == 1
            if not flat or (length != count and not labelled):
                found = f"{length} values, where others have {count}"
                columns[name] = Unreadable(
                    f"has {found if flat else 'several dimensions'}. A dict of data must hold "
                    "one-dimensional columns of one length."
                )
    single = bool(columns) and all(map(pd.api.types.is_scalar, columns.values()))
    try:
        return pd.DataFrame(columns, index=[0] if single else None)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"The dict of data must hold one-dimensional columns of one length: {error}."
        ) from None


def settled(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a pandas frame, converting any Arrow column from which pandas cannot take rows."""
    result = frame
    for at, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and len(frame):
            array = frame.iloc[:, at].array
            try:
                array.take([0, len(frame) - 1]).tolist()
            except (NotImplementedError, ValueError, OverflowError, LookupError):
                result = frame.copy(deep=False) if result is frame else result
                values = _guarded(partial(_from_arrow, array.__arrow_array__()), len(frame))
                result.isetitem(at, pd.Series(values).array)
    return result


def _from_protocol(data: Any) -> pd.DataFrame:
    """Return a table of a library that narwhals does not know."""
    converted = data.to_pandas() if hasattr(data, "to_pandas") else None
    if isinstance(converted, pd.DataFrame):
        return converted
    if hasattr(data, "__arrow_c_stream__") and not hasattr(data, "dtype"):
        try:
            import pyarrow as pa

            table = pa.RecordBatchReader.from_stream(data).read_all()
        except (ImportError, ValueError) as error:
            raise DataError(f"The table cannot be read through pyarrow: {error}.") from None
        return from_table(table)
    raise DataError(
        "data must be a pandas, polars or Arrow table, or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _from_entry(values: Any) -> Any:
    if _is_arrow(values) and hasattr(values, "null_count"):
        return pd.Series(_guarded(partial(_from_arrow, values), len(values))).array
    if hasattr(values, "to_frame") and not isinstance(values, pd.Series | pd.Index | pd.DataFrame):
        return from_table(values.to_frame()).iloc[:, 0].array
    return values[()] if isinstance(values, np.ndarray) and not values.ndim else values


def _is_arrow(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow")


def _from_arrow(array: Any) -> Any:
    from pyarrow import types

    kind = array.type
    if types.is_dictionary(kind) and not types.is_nested(kind.value_type):
        return array.to_pandas()
    if types.is_nested(getattr(kind, "value_type", kind)) or (
        types.is_nested(kind) and not types.is_run_end_encoded(kind)
    ):
        return np.full(len(array), Unreadable(CONTAINERS))
    if types.is_floating(kind) or (types.is_integer(kind) and not array.null_count):
        return array.to_pandas().to_numpy()
    return pd.Series(array.to_pylist(), dtype="Int64" if types.is_signed_integer(kind) else None)


def _from_series(series: Any) -> Any:
    import narwhals as nw

    kind = series.dtype
    if kind in (nw.Categorical, nw.Enum):
        # narwhals' own conversions lose the order of a factor's levels, or the factor itself.
        levels = list(series.to_native().dtype.categories) if kind == nw.Enum else None
        return pd.Categorical(series.to_list(), categories=levels)
    if kind.is_nested():
        return np.full(len(series), Unreadable(CONTAINERS))
    if kind.is_float() or (kind.is_integer() and not series.null_count()):
        return series.to_numpy()
    return pd.Series(series.to_list(), dtype="Int64" if kind.is_signed_integer() else None)


def _guarded(convert: Callable[[], Any], count: int) -> Any:
    try:
        return convert()
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in polars is no Exception
        reason = f"cannot be read ({error!s:.200}). Convert it to numbers or text."
        return np.full(count, Unreadable(reason))
