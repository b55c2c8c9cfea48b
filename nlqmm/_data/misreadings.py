"""Signs that data which can be fitted are not what the user believes them to be."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from nlqmm._data.columns import numbers
from nlqmm._data.labels import MISSING_MARKS, NUMBER, show
from nlqmm._messages import listing
from nlqmm._typing import Array

_FEWEST_COMPARED, _ROWS_COMPARED = 8, 200

_SUMMARY = re.compile(r"\s*(?:(?:grand |sub)?totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)
# As in logconc, log10_titre, LNDV and weight.ln, but not in logit.
_LOGGED = re.compile(r"^(?:log(?!i)|ln)|[\W_](?:log|ln)(?:10|2)?$", re.IGNORECASE)
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")
# A terminal's colours, HTML, Markdown's bold, and anything from a control character onwards.
_DEBRIS = re.compile(r"\x1b\[[0-9;]*m|</?\w[^<>]*>|&#?\w+;|\*\*|[\x00-\x1f].*", re.DOTALL)
_ERROR_CELL = re.compile(r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")


def label_cautions(column: pd.Series, levels: pd.Index) -> Iterator[str]:
    """Yield warnings about labels that were probably not meant to be levels of their own."""
    name = column.name
    endless = list(filter(math.isinf, levels.tolist())) if levels.dtype.kind == "f" else []
    if endless and column.isin(endless).sum() == 1:
        yield _as_missing(name, endless)
    if levels.dtype.kind not in "OU":
        return
    alike = defaultdict(list)
    for level in levels.tolist():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", show(level)))
        alike[" ".join(text.casefold().split()).rstrip(".,;")].append(level)
    if twins := [each for each in alike.values() if len(each) > 1]:
        more = f" ({len(twins)} such sets in all)" if len(twins) > 1 else ""
        yield (
            f"Column {name!r} has the labels {listing(twins[0])}, which differ only in case, "
            f"spaces, punctuation or encoding{more}. They are treated as different: make them "
            "equal if they are not."
        )
    texts = {each: each.strip() for each in levels.tolist() if isinstance(each, str)}
    known = set(map(show, levels.tolist()))
    for label, text in texts.items():
        if (bare := _DEBRIS.sub("", text).strip()) != text and bare in known:
            yield (
                f"Column {name!r} has the label {label!r}, which is {bare!r} with markup or stray "
                "text. They are treated as different: make them equal if they are not."
            )
            break
    marks = MISSING_MARKS | {".", "?"}
    words = [label for label, text in texts.items() if not NUMBER.fullmatch(text)]
    if found := [each for each in words if texts[each] in marks or _ERROR_CELL.match(texts[each])]:
        yield _as_missing(name, found)
    elif len(words) == 1 and len(levels) > 3 and not twins and column.isin(words).sum() == 1:
        yield (
            f"The labels in column {name!r} are numbers, but for {words[0]!r} in a single row. It "
            "is treated as a label of its own: correct it if it is a slip."
        )


def _as_missing(name: object, labels: Collection[object]) -> str:
    return (
        f"Column {name!r} has the label {listing(labels)}, which is treated like any other. "
        "If it marks missing values, replace it with NaN."
    )


def logarithm_cautions(data: pd.DataFrame, response: str, used: Collection[str]) -> Iterator[str]:
    """Yield a warning if the response is a logarithm: by another column, its digits or its name."""
    rows = np.flatnonzero(~data[response].duplicated())[:_ROWS_COMPARED]
    y = numbers(data[response])[rows]
    why = "the scatter may follow the curve's distance from 0, and so depend on the unit"
    if (name := _source_of_logarithm(y, data.take(rows), used)) is not None:
        yield (
            f"{response!r} is a logarithm of {name!r}. Write that in the formula, as in "
            f"log({name}) ~ ... Otherwise {why} of {name!r}."
        )
    elif (function := _undone_by_digits(y)) or _LOGGED.search(response):
        function = function or next((f for f in ("log10", "log2") if f in response.lower()), "log")
        inverse = {"log": "numpy.exp({})", "log10": "10 ** {}", "log2": "2 ** {}"}[function]
        yield (
            f"{response!r} looks like a logarithm. If so, add the column data['original'] = "
            f"{inverse.format(f'data[{response!r}]')}, and write {function}(original) ~ ... "
            f"Otherwise {why} of what was logged. If it is no logarithm, rename it."
        )


def _source_of_logarithm(y: Array, rows: pd.DataFrame, used: Collection[str]) -> object:
    """Return the unused column of which some distinct values are exactly the logarithm, if any."""
    for at, (name, dtype) in enumerate(rows.dtypes.items()):
        if name in used or dtype.kind not in "iuf" or len(y) < _FEWEST_COMPARED:
            continue
        values = rows.iloc[:, at].to_numpy(dtype=float, na_value=np.nan)
        positive = (np.isfinite(values) & (values > 0)).all()
        if positive and _is_line_in(y, np.log(values)) and not _is_line_in(y, values):
            return name
    return None


def _undone_by_digits(y: Array) -> str | None:
    """Return the logarithm whose inverse turns distinct values of many digits into short ones."""
    if len(y) < _FEWEST_COMPARED or np.abs(y).max() > 50 or np.ptp(y) < 1e-3 or _is_short(y):
        return None
    bases = {"log": math.e, "log10": 10.0, "log2": 2.0}
    return next((name for name, base in bases.items() if _is_short(base**y)), None)


def _is_short(values: Array) -> bool:
    """Tell whether all the values have at most six significant digits."""
    sizes = np.abs(values[values != 0])
    digits = sizes * 10.0 ** (5 - np.floor(np.log10(sizes)))
    return bool((np.abs(digits - np.rint(digits)) < 1e-4).all())


def _is_line_in(y: Array, x: Array) -> bool:
    """Tell whether y is a straight line in x, but for the digits that a file drops."""
    return bool(np.ptp(x) and 1 - np.corrcoef(x, y)[0, 1] ** 2 < 1e-5)


def reading_cautions(data: pd.DataFrame, used: Collection[str]) -> Iterator[str]:
    """Yield warnings about the marks that a misread file leaves on the rows to be fitted."""
    for name in used:
        for twin in (f"{name}.1", f"{name}_duplicated_0"):
            if twin in data.columns and twin not in used:
                yield (
                    f"The data have both {name!r} and {twin!r}, as when a file has two columns of "
                    f"one name. The model uses {name!r}; drop or rename the other to confirm that."
                )
    index = data.index
    if index.names == [None] and not index.is_unique and data.iloc[:, -1].isna().all():
        yield (
            f"The last column, {data.columns[-1]!r}, is empty and the index repeats, as when a "
            "file's rows end in a separator and every name lands on the wrong column. If so, read "
            "it again with pandas.read_csv(..., index_col=False); if not, drop that column."
        )
    for at, dtype in enumerate(data.dtypes):
        cell = data.iloc[-1, at] if dtype.kind in "OU" else None
        if isinstance(cell, str) and _SUMMARY.fullmatch(cell):
            column = data.iloc[:, at]
            if column.isin([cell]).sum() == 1:
                yield (
                    f"The last row has {cell!r} in column {column.name!r}, and is fitted like any "
                    "other. If it sums up the rows above it, remove it."
                )
