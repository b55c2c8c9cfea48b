"""Statistics of the fitted rows inside a term, as in ``I(scale(x)^2)`` and ``log(Wt/median(Wt))``.

Each is replaced in the text by its number, so that new rows are coded as the fitted ones were.
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from nlqmm._design.terms.options import LOGICAL
from nlqmm._errors import FormulaError, SpecificationError
from nlqmm._formula.lexer import outside, split
from nlqmm._typing import Array

_STATISTICS: dict[str, Callable[[Array], np.floating]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
    "min": np.min,
    "max": np.max,
}
_QUOTED = r"""`[^`]+`|"[^"]*"|'[^']*'"""
_CALL = re.compile(rf"{_QUOTED}|(?<![\w.])({'|'.join(_STATISTICS)}|scale|center)\s*(?=\()")


def with_statistics(text: str, evaluate: Callable[[str], Array] | None = None) -> str:
    """Write out the statistics in a text, where ``evaluate`` gives an expression's fitted values.

    Without it, each statistic's argument stands in, which shows the columns that are read.
    """
    done, at = "", 0
    while found := _CALL.search(text, at):
        done, at = done + text[at : found.start()], found.end()
        if not found[1]:
            done += found[0]
            continue
        end = at + next(k for k in outside(text[at:]) if text[at + k] == ")")
        argument, *options = split(text[at + 1 : end], ",")
        argument, at = f"({with_statistics(argument, evaluate)})", end + 1
        options = [each for each in options if split(each, "=")[0] != "na.rm"]
        done += _written(found[1], argument, options, evaluate)
    return done + text[at:]


def _written(
    name: str, argument: str, options: list[str], evaluate: Callable[[str], Array] | None
) -> str:
    if options and name != "scale":
        hint = f" For each row's own, write p{name}(a, b)." if name in ("min", "max") else ""
        raise FormulaError(f"Inside a term, {name}() takes one expression.{hint}")
    centre, spread = _scale_options(options) if name == "scale" else (True, False)
    if evaluate is None:
        return argument
    # Sorted, so that not even the rounding of a mean depends on the rows' order.
    values = np.sort(evaluate(argument))
    if name in _STATISTICS:
        return f"({float(_STATISTICS[name](values))!r})"
    centre = float(values.mean() if centre is True else centre)
    if spread is True:  # as in R, the root mean square about the centre
        spread = float(np.sqrt(np.sum((values - centre) ** 2) / max(len(values) - 1, 1)))
        if spread <= 1e-14 * abs(centre):
            raise SpecificationError(
                f"Cannot compute scale{argument}, as its values are all equal."
            )
    return f"(({argument} - ({centre!r}))/({float(spread or 1)!r}))"


def _scale_options(options: list[str]) -> tuple[bool | float, bool | float]:
    found: dict[str, bool | float] = {}
    for position, option in zip(("center", "scale", *options), options, strict=False):
        *named, value = split(option, "=")
        key = "=".join(named) or position
        try:
            if key not in ("center", "scale") or key in found:
                raise ValueError(key)
            found[key] = LOGICAL[value] if value in LOGICAL else float(value)
        except ValueError:
            raise FormulaError(
                f"Cannot use the argument {option!r} in scale(). After the variable, it takes "
                "center and scale, each TRUE, FALSE or a number."
            ) from None
    return found.get("center", True), found.get("scale", True)
