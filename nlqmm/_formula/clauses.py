"""Read the many spellings of ``fixed``, ``random``, ``group`` and the other options."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from nlqmm._errors import FormulaError, SpecificationError
from nlqmm._formula.lexer import split, unquote
from nlqmm._formula.parser import MAX_LENGTH, is_name

Effects: TypeAlias = str | Sequence[str] | Mapping[str, str | int] | None

_COVARIANCES = {
    "diag": "pdDiag",
    "full": "pdSymm",
    "identity": "pdIdent",
    "compound": "pdCompSymm",
}


class Clause(NamedTuple):
    """``parameters ~ terms | group``. With no parameters, it stands for all of them."""

    parameters: tuple[str, ...]
    terms: str
    group: str | None

    @property
    def text(self) -> str:
        """The clause without its group."""
        names = " + ".join(name if is_name(name) else f"`{name}`" for name in self.parameters)
        return f"{names} ~ {self.terms}".strip()


def clauses(value: Effects, argument: str) -> list[Clause]:
    """Read a string, list or dict of formulas."""
    texts: Sequence[object]
    if isinstance(value, Mapping):
        texts = [_from_item(name, terms, argument) for name, terms in value.items()]
    else:
        texts = [] if value is None else value if isinstance(value, list | tuple) else [value]
    return [_clause(text, argument) for text in texts]


def resolve_group(group: object, random: Sequence[Clause]) -> str | None:
    """Return the one grouping column that ``group`` and the bars in ``random`` name."""
    named = [column_name(group, "group"), *(clause.group for clause in random)]
    names = list(dict.fromkeys(name for name in named if name is not None))
    if len(names) > 1:
        raise SpecificationError(
            f"group= and random= name different groups: {' and '.join(map(repr, names))}. "
            "A model has one level of clusters, so name one."
        )
    return names[0] if names else None


def column_name(value: object, argument: str) -> str | None:
    """Check an argument that names a column."""
    if value is not None and not isinstance(value, str):
        raise SpecificationError(
            f"{argument} must be the name of one column, not {type(value).__name__}. "
            "Put the values in a column of the data, and pass its name as a string."
        )
    return None if value is None else unquote(str(value))


def covariance_name(value: object) -> str:
    """Return the canonical name of a covariance structure."""
    for name, alias in _COVARIANCES.items():
        if isinstance(value, str) and value.lower() in (name, alias.lower()):
            return name
    choices = ", ".join(f"{name!r} (or {alias!r})" for name, alias in _COVARIANCES.items())
    raise SpecificationError(f"covariance must be one of {choices}, not {value!r}.")


def missing_rule(value: object) -> str:
    """Check the ``missing`` argument."""
    if not isinstance(value, str) or value not in ("drop", "raise"):
        raise SpecificationError(f"missing must be 'drop' or 'raise', not {value!r}.")
    return value


def _from_item(name: object, terms: object, argument: str) -> str:
    if isinstance(name, str) and (isinstance(terms, str) or (type(terms) is int and terms == 1)):
        *left, right = split(str(terms), "~")
        if left in ([], [""], [name]):
            return f"{name} ~ {right}"
    raise FormulaError(
        f"A dict for {argument} maps parameters to terms, as in {{'Asym': '~ Year'}}, not "
        f"{name!r} to {terms!r}. Name the clusters with group=."
    )


def _clause(text: object, argument: str) -> Clause:
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise FormulaError(
            f"{argument} must be a formula of at most {MAX_LENGTH} characters, like 'A + B ~ 1', "
            f"or a list or dict of them, not {text!r:.80}."
        )
    if re.match(r"\s*list\s*\(", text):
        raise FormulaError(f"Cannot read {argument}={text!r}. Give a Python list of formulas.")
    if re.match(r"\s*pd[A-Z]\w*\s*\(", text):
        raise FormulaError(
            f"Cannot read {argument}={text!r}. Give the formula alone, or a Python list of "
            "formulas, and the structure as covariance='pdDiag', for example."
        )
    body, *groups = split(text, "|")
    left, *right = split(body, "~")
    names = split(left, "+") if left or not right else []
    if len(right) > 1 or not all(is_name(name) or unquote(name) != name for name in names):
        raise FormulaError(
            f"Cannot read {argument}={text!r}. Write 'parameters ~ terms', as in 'A + B ~ 1' or "
            "'Asym ~ Year', and give several formulas as a list."
        )
    if groups and argument != "random":
        raise FormulaError(f"{argument}={text!r} names a group, which belongs in random=.")
    if len(groups) > 1 or not all(is_name(name) or unquote(name) != name for name in groups):
        raise FormulaError(
            f"In random={text!r}, one | must be followed by one column. Nested and crossed groups "
            "are not supported, and uncorrelated effects are covariance='diag'."
        )
    group = unquote(groups[0]) if groups else None
    return Clause(tuple(map(unquote, names)), right[0] if right else "1", group)
