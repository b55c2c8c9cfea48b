"""Read a dict of formulas into one specification, with one more for each response."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from nlqmm._data.frames import column
from nlqmm._data.labels import levels_of
from nlqmm._design import arguments
from nlqmm._design.parameters import part_of
from nlqmm._design.specification import Several, Specification
from nlqmm._design.terms.variables import ColumnExpression
from nlqmm._errors import FormulaError, SpecificationError
from nlqmm._formula.clauses import Effects, column_name
from nlqmm._formula.parser import split_formula
from nlqmm._formula.tree import Node
from nlqmm._messages import fold, listing, nearest

MAX_RESPONSES = 20
MEASUREMENT = "response value"  # each row's own, where the responses have different columns
ADDED_KEYS = ("response", "response key")  # a wide table gains the first that it lacks

_BY_KEY = ("scatter", "variance", "censored", "correlation")


def keyed_formulas(formulas: Mapping[Any, Any]) -> dict[str, str]:
    """Check a dict of formulas, and return it with its keys as text."""
    if not 2 <= len(formulas) <= MAX_RESPONSES:
        raise FormulaError(
            f"A dict of formulas needs from 2 to {MAX_RESPONSES} responses, and this has "
            f"{len(formulas)}. For one response, pass its formula alone."
        )
    keyed = {_key(key): text for key, text in formulas.items()}
    if len(keyed) < len(formulas):
        raise FormulaError(f"Two of the keys {listing(formulas)} name the same response.")
    for text in keyed.values():
        split_formula(text)
    return keyed


def _key(key: object) -> str:
    is_text = isinstance(key, str) and key.strip() and not {'"', "`"} & set(key)
    if not is_text and (not isinstance(key, Integral) or isinstance(key, bool)):
        raise FormulaError(
            f"A response's key must be a whole number, or text with no \" or `, not {key!r:.80}."
        )
    return str(key)


def joint_formula(formulas: Mapping[str, str], key_column: str) -> str:
    """Return one formula whose curve picks each row's own by its key."""
    *others, (_, last) = ((key, split_formula(text)[1]) for key, text in formulas.items())
    tests = "".join(f'ifelse(`{key_column}` == "{key}", {curve}, ' for key, curve in others)
    return f"`{MEASUREMENT}` ~ {tests}{last}{')' * len(others)}"


def _branches(joint: Specification, count: int) -> list[Node]:
    """Return each response's part of the tree of a `joint_formula`."""
    found, rest = [], joint.curve.tree
    for _ in range(count - 1):
        _, own, rest = rest.args
        found.append(own)
    return [*found, rest]


def read_model(
    formulas: str | Mapping[Any, Any],
    frame: pd.DataFrame,
    fixed: Effects,
    random: Effects,
    options: Mapping[str, Any],
    start_names: Collection[str],
    mixed: bool,
    definitions: Mapping[str, Any] | None,
) -> Specification:
    """Read one formula or a dict of them, with the arguments of `arguments.nonlinear`."""
    if not isinstance(formulas, Mapping):
        _check_single(options)
        return arguments.nonlinear(
            formulas, frame, fixed, random, options, start_names, mixed, definitions
        )
    formulas = keyed_formulas(formulas)
    named = column_name(options.get("responses"), "responses")
    key_column = _key_column(named, frame, formulas)
    wide = key_column is None
    key_column = key_column or next(name for name in ADDED_KEYS if name not in frame)

    shared = {name: value for name, value in options.items() if name not in _BY_KEY}
    formula = joint_formula(formulas, key_column)
    joint = arguments.nonlinear(
        formula, frame, fixed, random, shared, start_names, mixed, definitions
    )
    by_key = {name: _for_each_key(name, options.get(name), formulas) for name in _BY_KEY}
    parts = {}
    for (key, text), branch in zip(formulas.items(), _branches(joint, len(formulas)), strict=True):
        left, right = split_formula(text)
        own = arguments.error_options({k: v[key] for k, v in by_key.items()}, joint.levels)
        part = replace(
            joint,
            formula=text,
            response=ColumnExpression.parse(left),
            arguments=joint.arguments | own,
            own_curve=part_of(joint.curve, right),
            unused_parameters=frozenset(joint.curve.parameters) - branch.names,
        )
        parts[key] = arguments.checked(part, frame)
    _check_parts(parts, wide, frame)

    given = {name: _as_given(name, options.get(name), parts) for name in _BY_KEY}
    given["responses"] = named
    measured = {part.measured for part in parts.values()}
    return replace(
        joint,
        response=ColumnExpression(measured.pop() if len(measured) == 1 else MEASUREMENT, None),
        arguments=joint.arguments | {name: value for name, value in given.items() if value},
        several=Several(key_column, wide, parts),
    )


def _check_single(options: Mapping[str, Any]) -> None:
    if options.get("responses") is not None:
        raise SpecificationError(
            "responses= names the column whose values are the keys of a dict of formulas. With "
            "one formula, leave it out."
        )


def _key_column(named: str | None, frame: pd.DataFrame, keys: Collection[str]) -> str | None:
    if named is not None:
        column(frame, named, "responses= names the column that holds each row's key. ")
        return named
    found = [name for name in frame.columns if fold(name) == "dvid"]
    if len(found) > 1:
        raise SpecificationError(
            f"The data have the columns {listing(found)}. Say with responses= which holds the keys."
        )
    # A wide fit's own data are stacked already, and stacking them again would double each row.
    added = (name for name in ADDED_KEYS if name in frame)
    found += [name for name in added if set(levels_of(column(frame, name))[1]) == set(keys)]
    return next(iter(found), None)


def _is_by_key(name: str, value: object) -> bool:
    if not isinstance(value, Mapping):
        return False
    return name != "censored" or not value.keys() <= {"below", "above"}


def _for_each_key(name: str, value: Any, keys: Collection[str]) -> dict[str, Any]:
    """Return an argument's value for each response. One that a dict leaves out has the default."""
    values = dict.fromkeys(keys, value)
    if _is_by_key(name, value):
        given = {str(key): each for key, each in value.items()}
        if unknown := [key for key in given if key not in keys]:
            raise SpecificationError(
                f"{name}= has the key {unknown[0]!r}, which is no response. "
                f"{nearest(unknown[0], keys)}The responses are {listing(keys)}."
            )
        default = arguments.LEARNT_SCATTER if name == "scatter" else None
        values = {key: default if given.get(key) is None else given[key] for key in keys}
    if name == "variance":  # with one response, these two are settings of the estimator
        plain = {"constant": None, "power": "varPower()"}
        values = {k: plain.get(v, v) if isinstance(v, str) else v for k, v in values.items()}
    return values


def _as_given(name: str, value: object, parts: Mapping[str, Specification]) -> Any:
    """Return an argument in a form that JSON can hold, and that gives the same parts again."""
    own = {key: part.arguments[name] for key, part in parts.items() if name in part.arguments}
    return own if _is_by_key(name, value) else next(iter(own.values()), None)


def _check_parts(parts: Mapping[str, Specification], wide: bool, frame: pd.DataFrame) -> None:
    measured = [part.measured for part in parts.values()]
    for name in measured:
        column(frame, name, "It stands on the left of a formula. ")
    if wide and len(set(measured)) < len(measured):
        shared = next(name for name in measured if measured.count(name) > 1)
        raise SpecificationError(
            f"Several responses are in the column {shared!r}, and the data have no column DVID to "
            "say which of them each row holds. Name such a column with responses=. The columns "
            f"are {listing(frame.columns)}."
        )
    correlations = [part.correlation for part in parts.values() if part.correlation]
    if len({each.time for each in correlations}) > 1:
        raise SpecificationError(
            "Each response may have its own correlation=, but all must run along the same column."
        )
