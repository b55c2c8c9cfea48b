"""The allowed forms of one variable in a term: a column, an expression, a factor or a transform."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._data.columns import finite, finite_numbers
from nlqmm._data.labels import NUMBER
from nlqmm._errors import FormulaError
from nlqmm._formula.curve import Curve, compile_curve
from nlqmm._formula.lexer import outside, split, unquote
from nlqmm._formula.parser import is_name
from nlqmm._typing import Array

MAX_BASIS = 50

_FACTORS = {
    "factor": ("levels",),
    "as.factor": (),
    "C": ("contrasts", "levels"),
    "relevel": ("ref",),
}
_TRANSFORMS = {
    "scale": ("center", "scale"),
    "center": (),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}
_LOGICAL = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}
_INSTEAD = {
    "ns": "Write cr(x, knots=c(...)), which spans the same curves. With df=, cr needs one more "
    "than ns, and places its knots by the distinct values.",
    "as.numeric": "Convert the column with pandas.to_numeric.",
    "ordered": "Write factor(x); ordered factors get treatment contrasts too.",
    "offset": "Put an offset in the curve, or subtract it from the response.",
    "Q": "Put an unusual name in backticks.",
}
_CALL = re.compile(r"([\w.]+)\s*\((.*)\)", re.DOTALL)
_NOT_NESTED = re.compile(rf"(?<![\w.])({'|'.join([*_FACTORS, *_TRANSFORMS, 'mean', 'sd'])})\s*\(")


@dataclass(frozen=True, eq=False)
class ColumnExpression:
    """A column, or arithmetic on columns if there is a ``curve``."""

    text: str
    curve: Curve | None

    @classmethod
    def parse(cls, text: str) -> ColumnExpression:
        """Read a name, or anything that a curve without parameters may hold."""
        if is_name(text) or unquote(text) != text:
            return cls(unquote(text), None)
        curve = compile_curve(text, ())
        if not curve.covariates:
            raise FormulaError(f"{text!r} uses no column of the data. Name one.")
        return cls(text, curve)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return self.curve.covariates if self.curve else (self.text,)

    def evaluate(self, frame: pd.DataFrame) -> Array:
        """Return its finite values (N,) on complete rows."""
        inputs = [finite_numbers(frame, name) for name in self.columns]
        if self.curve is None:
            return inputs[0]
        advice = (
            "Look for zeros or negative values under a log or a root, or a division by zero; "
            "remove those rows, or change the expression."
        )
        return finite(self.curve.value([], inputs), self.text, frame.index, advice)


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable as written. ``function`` is "", "factor", or the name of a transform."""

    label: str
    argument: ColumnExpression
    function: str = ""
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def identity(self) -> tuple[str, str, tuple[str, ...]]:
        """What tells it from another: the column `log(x)` has the label of the call log(x)."""
        return self.label, self.function, self.argument.columns

    @property
    def role(self) -> str:
        """The field of `Roles` that its columns belong in."""
        if self.argument.curve is None and self.function in ("", "factor"):
            return "labels" if self.function else "either"
        return "numbers"


def parse_variable(text: str) -> Variable:
    """Read one variable, or raise FormulaError. Nothing in the text is run."""
    label = unquote(text) if text.startswith("`") else " ".join(text.split())
    name, arguments = _call(text)
    if name in _INSTEAD:
        raise FormulaError(f"{label} is not an allowed term. {_INSTEAD[name]}")
    if name not in _FACTORS and name not in _TRANSFORMS:
        return Variable(label, _expression(text))
    first, *rest = arguments
    options = _options(label, rest, (_FACTORS | _TRANSFORMS)[name])
    if name in _TRANSFORMS:
        return Variable(label, _expression(first), name, options)
    if name == "relevel" and _call(first)[0] in ("factor", "as.factor", "C"):
        inner = parse_variable(first)
        return Variable(label, inner.argument, "factor", inner.options | options)
    return Variable(label, _expression(first), "factor", options)


def _call(text: str) -> tuple[str, list[str]]:
    """Return the function and its arguments, if the whole text is one call."""
    found = _CALL.fullmatch(text)
    if not found or next(at for at in outside(text) if text[at] == ")") != len(text) - 1:
        return "", []
    return found[1], split(found[2], ",")


def _expression(text: str) -> ColumnExpression:
    bare = re.sub(r"`[^`]+`", "", text)
    if nested := _NOT_NESTED.search(bare):
        raise FormulaError(
            f"{nested[1]}() cannot be used inside the term {text!r}. Write center(x), scale(x) or "
            "poly(x, 2) as a term of its own, or compute a column first."
        )
    if re.search("[\"']", bare):
        raise FormulaError(
            f"The term {text!r} cannot hold text in quotes. Name the factor alone, as in "
            "relevel(Sex, ref='Male'), or compute a 0/1 column first."
        )
    return ColumnExpression.parse(text)


def _options(label: str, arguments: list[str], allowed: tuple[str, ...]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for position, argument in enumerate(arguments):
        *named, text = split(argument, "=")
        key = "=".join(named) if named else "".join(allowed[position : position + 1])
        if key not in allowed or key in options:
            raise FormulaError(
                f"Cannot use the argument {argument!r} in {label}. After the variable, it takes "
                f"{', '.join(allowed) or 'nothing'}."
            )
        if key == "contrasts":
            options |= _contrasts(label, text)
        else:
            options[key] = _checked(label, key, _literal(text))
    return options


def _contrasts(label: str, text: str) -> dict[str, Any]:
    name, arguments = _call(text)
    if (name or text) not in ("Treatment", "contr.treatment") or len(arguments) > 1:
        raise FormulaError(
            f"{label} asks for contrasts other than treatment contrasts. Choose a baseline with "
            "relevel(x, ref='a'), and get other comparisons from the result's t_test."
        )
    if not any(arguments):
        return {}
    return {"ref": _checked(label, "ref", _literal(split(arguments[0], "=")[-1]))}


def _literal(text: str) -> Any:
    """Return a constant or a list of constants, or None for anything else."""
    if found := re.fullmatch(r"c\s*\((.*)\)|\[(.*)\]", text, re.DOTALL):
        return [_scalar(item) for item in split(found[1] or found[2] or "", ",")]
    return _scalar(text)


def _scalar(text: str) -> Any:
    if re.fullmatch(r""""[^"]*"|'[^']*'""", text):
        return text[1:-1]
    if NUMBER.fullmatch(text) and np.isfinite(float(text)):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _LOGICAL.get(text)


def _checked(label: str, key: str, value: Any) -> Any:
    if key in ("knots", "levels") and not isinstance(value, list):
        value = [value]
    number = type(value) in (int, float)
    if key in ("degree", "df"):
        wanted = f"a whole number from 1 to {MAX_BASIS}"
        valid = type(value) is int and 1 <= value <= MAX_BASIS
    elif key == "knots":
        wanted = "numbers, as in c(2, 5)"
        valid = len(value) <= MAX_BASIS and all(type(each) in (int, float) for each in value)
    elif key == "levels":
        wanted, valid = "labels, as in c('a', 'b')", None not in value
    elif key == "ref":
        wanted, valid = "a label, as in 'a'", value is not None and not isinstance(value, list)
    elif key == "constraints":
        wanted, valid = "'center'", value == "center"
    elif key == "raw":
        wanted, valid = "TRUE or FALSE", isinstance(value, bool)
    elif key in ("center", "scale"):
        wanted, valid = "TRUE, FALSE or a number", number or isinstance(value, bool)
    else:
        wanted, valid = "a number", number
    if not valid:
        raise FormulaError(f"In {label}, {key} must be {wanted}.")
    return sorted(value) if key == "knots" else value
