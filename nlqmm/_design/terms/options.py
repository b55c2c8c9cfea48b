"""The arguments of a call in a term: baselines, contrasts, knots and other constants."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from nlqmm._data.labels import NUMBER
from nlqmm._errors import FormulaError
from nlqmm._formula.lexer import outside, split

MAX_BASIS = 50

LOGICAL = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}
_CALL = re.compile(r"([\w.]+)\s*\((.*)\)", re.DOTALL)


class Baseline(NamedTuple):
    """The readings of a baseline as written. A number may be a ``label`` or R's ``position``.

    Where both are possible, the position wins only if the whole term is written ``as_in_r``. It
    holds only if there are ``n_levels`` levels. It counts a categorical's unused levels too,
    unless it is ``of_used_levels``.
    """

    label: Any = None
    position: int | None = None
    as_in_r: bool = False
    n_levels: int | None = None
    of_used_levels: bool = False


def split_call(text: str) -> tuple[str, list[str]]:
    """Return the function and its arguments, if the whole text is one call."""
    found = _CALL.fullmatch(text)
    if not found or next(at for at in outside(text) if text[at] == ")") != len(text) - 1:
        return "", []
    return found[1], split(found[2], ",")


def read_options(label: str, arguments: list[str], allowed: tuple[str, ...]) -> dict[str, Any]:
    """Return the checked arguments that follow the variable in the call with this ``label``."""
    options: dict[str, Any] = {}
    seen = set()
    for position, argument in enumerate(arguments):
        *named, text = split(argument, "=")
        key = "=".join(named) if named else "".join(allowed[position : position + 1])
        if key not in allowed or key in seen:
            raise FormulaError(
                f"Cannot use the argument {argument!r} in {label}. After the variable, it takes "
                f"{', '.join(allowed) or 'nothing'}."
            )
        seen.add(key)
        if key == "contrasts":
            given = _contrasts(label, text)
        elif key in ("ref", "base"):
            given = {"baseline": _baseline(label, text, as_in_r=key == "base")}
        elif key in ("Boundary.knots", "boundary"):
            low, high = _checked(label, key, read_literal(text))
            given = {"lower_bound": low, "upper_bound": high}
        else:
            given = {key: _checked(label, key, read_literal(text))}
        if twice := sorted(given.keys() & options.keys()):
            raise FormulaError(f"{label} gives its {twice[0]} twice. Give it once.")
        options |= given
    if "sum_to_zero" in options and "baseline" in options:
        raise FormulaError(f"{label} has sum contrasts, which have no baseline. Leave it out.")
    return options


def _contrasts(label: str, text: str) -> dict[str, Any]:
    name, arguments = split_call(text)
    name = name or text.strip("'\"")
    if name in ("sum", "Sum", "contr.sum") and len(arguments) <= 1:
        count = _scalar(split(arguments[0], "=")[-1]) if any(arguments) else None
        if any(arguments) and (name != "contr.sum" or type(count) is not int):
            raise FormulaError(f"In {label}, contr.sum takes only the number of levels.")
        return {"sum_to_zero": True, "n_levels": count}
    most = {"Treatment": 1, "treatment": 0, "contr.treatment": 2}
    if len(arguments) > most.get(name, -1):
        raise FormulaError(
            f"{label} asks for contrasts other than treatment contrasts and sum contrasts. Get "
            "other comparisons from the result's emmeans or t_test."
        )
    if not any(arguments):
        return {}
    parts = [split(argument, "=") for argument in arguments]
    keys = ["=".join(part[:-1]) for part in parts]
    if len(parts) == 1:
        baseline = _baseline(label, parts[0][-1], as_in_r=False)
        if name == "Treatment":
            return {"baseline": Baseline(baseline.label)}
        if keys[0] in ("", "n") and baseline.position is not None:
            # R's first argument is the number of levels, and leaves the first as the baseline.
            baseline = Baseline(baseline.label, 1, as_in_r=True, n_levels=baseline.position)
        return {"baseline": baseline}
    if keys[0] == "base" or keys[1] == "n":
        parts, keys = parts[::-1], keys[::-1]
    count = _scalar(parts[0][-1])
    if keys[0] not in ("", "n") or keys[1] not in ("", "base") or type(count) is not int:
        raise FormulaError(
            f"In {label}, contr.treatment takes the number of levels and the baseline's position, "
            "as in contr.treatment(3, base=2). Or write relevel(x, ref='a')."
        )
    baseline = _baseline(label, parts[1][-1], as_in_r=True)
    if baseline.position is not None:
        baseline = Baseline(None, baseline.position, as_in_r=True, n_levels=count)
    return {"baseline": baseline}


def _baseline(label: str, text: str, *, as_in_r: bool) -> Baseline:
    value = _checked(label, "ref", read_literal(text))
    whole = type(value) in (int, float) and value == int(value)
    return Baseline(value, int(value) if whole else None, as_in_r)


def read_literal(text: str) -> Any:
    """Return a constant or a list of constants, or None for anything else."""
    if found := re.fullmatch(r"c\s*\((.*)\)|\[(.*)\]", text, re.DOTALL):
        return [_scalar(item) for item in split(found[1] or found[2] or "", ",")]
    return _scalar(text)


def _scalar(text: str) -> Any:
    if re.fullmatch(r""""[^"]*"|'[^']*'""", text):
        return text[1:-1]
    text = re.sub(r"(?<=[0-9])L$", "", text)  # R's mark of an integer
    if NUMBER.fullmatch(text) and np.isfinite(float(text)):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return LOGICAL.get(text)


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
    elif key in ("Boundary.knots", "boundary"):
        wanted = "two numbers, as in c(0, 10)"
        pair = isinstance(value, list) and len(value) == 2
        valid = pair and all(type(each) in (int, float) for each in value)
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
    return sorted(value) if key.endswith(("knots", "boundary")) else value
