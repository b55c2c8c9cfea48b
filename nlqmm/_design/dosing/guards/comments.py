"""Rows of an event table that are marked as comments, or as ignored.

NONMEM skips a line that begins with #, and so do we. Any other mark counts there only if the
control file says so, and gets a warning here.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from nlqmm._data.frames import name_rows
from nlqmm._data.labels import NUMBER, distinct_values, levels_of
from nlqmm._design.dosing.events import Events
from nlqmm._design.dosing.table import holds_containers, loose_numbers
from nlqmm._messages import fold
from nlqmm._typing import Array

_EXCLUSION = re.compile(r"(excl(ude|uded|usion)?|ignored?|omit(ted)?)(line|row|flag|fl)?")
_COMMENT = re.compile(r"\s*([#;@].*|[Cc]\s*[0-9.]*)", re.DOTALL)


def without_comment_lines(frame: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
    """Return a table to be fitted, as it would have been read without its lines of comment."""
    if not (comments := _comment_lines(frame, cautions)).any():
        return frame
    kept = frame.take(np.flatnonzero(~comments))
    for at in range(frame.shape[1]):
        # A comment makes text of a column of numbers.
        if _holds_numbers(kept.iloc[:, at]) and not _holds_numbers(frame.iloc[:, at]):
            kept.isetitem(at, pd.to_numeric(kept.iloc[:, at].astype(object), errors="coerce"))
    return kept


def with_blank_comment_lines(frame: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
    """Return new rows, in which a line of comment keeps its place but says nothing."""
    if not (comments := _comment_lines(frame, cautions)).any():
        return frame
    return frame.mask(np.broadcast_to(comments[:, None], frame.shape))


def _comment_lines(frame: pd.DataFrame, cautions: list[str]) -> Array:
    """Mark the rows that begin with #, if the others begin with a number or a blank."""
    none = np.zeros(len(frame), dtype=bool)
    if frame.empty or not _is_text(first := frame.iloc[:, 0]):
        return none
    hashed = first.astype(str).str.lstrip().str.startswith("#").to_numpy(bool, na_value=False)
    if hashed.all() or not hashed.any() or not _holds_numbers(first[~hashed]):
        return none
    cautions.append(
        "A line that begins with # is a comment, as in NONMEM. That leaves out "
        f"{name_rows(frame.index, hashed)}. To use them, remove the # in {first.name!r}."
    )
    return hashed


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind in "OU" and not holds_containers(values)


def _holds_numbers(values: pd.Series) -> bool:
    """Tell whether a column of text has only numbers, dots and blanks."""
    if not _is_text(values):
        return False
    texts = (str(each).strip() for each in levels_of(values)[1])
    return all(text == "." or NUMBER.fullmatch(text) for text in texts)


def marked_rows(events: Events) -> Iterator[str]:
    """Warn of marks that may mean that a row is to be ignored."""
    table = events.table
    for at, label in enumerate(table.frame.columns):
        values, excludes = table.frame.iloc[:, at], bool(_EXCLUSION.fullmatch(fold(label)))
        if not (excludes or values.dtype.kind in "OU") or holds_containers(values):
            continue
        if excludes:
            marked = (loose_numbers(values) != 0) | _among(values, ("y", "yes", "true", "t", "x"))
        elif at == 0 or label in ("C", "c", *events.labels):
            marked = _commented(values)
        else:
            marked = _among(values, ("#",))
        if marked.any():
            yield (
                f"The column {label!r} marks {table.name_rows(marked)} as comments or as ignored, "
                "but every row is used. If the marks mean nothing, remove them. To leave those "
                f"rows out, write: data = data[~data[{label!r}].{_test_for(values[marked])}]"
            )


def _test_for(marks: pd.Series) -> str:
    """Write the call that finds these marks in their column."""
    distinct = marks.drop_duplicates().tolist()
    if len(distinct) > 5 and all(_COMMENT.fullmatch(str(each)) for each in distinct):
        signs = tuple(sorted({each.strip()[0] for each in distinct}))
        return f"str.strip().str.startswith({signs!r}, na=False)"
    return f"isin({distinct!r})"


def _among(values: pd.Series, words: tuple[str, ...]) -> Array:
    codes, levels = distinct_values(values)
    return np.array([str(each).strip().lower() in words for each in levels] + [False])[codes]


def _commented(values: pd.Series) -> Array:
    """Mark the cells with a comment's sign, in a column where that sign stands out."""
    codes, levels = levels_of(values)
    texts = [str(level).strip() for level in levels.tolist()]
    signed = np.array([bool(_COMMENT.fullmatch(text)) for text in texts] + [False])
    hashed = np.array([text.startswith("#") for text in texts] + [False])
    # Among labels such as A, B and C, only # is a sign.
    worded = any(re.match(r"[^\W\d]", text) for text in np.array([*texts, ""])[~signed])
    marked = (hashed if worded else signed)[codes]
    return marked & ~marked.all()
