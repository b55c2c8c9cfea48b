"""The elementary operations: how each is computed, and its partial derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from nlqmm._typing import Array


class Operation(NamedTuple):
    """An elementwise function of the arguments a, b and c.

    ``slopes`` has its derivative in each argument, as formula text in which r is its own result.
    Writing them in r is what lets the Jacobian reuse the curve's work.
    """

    compute: Callable[..., Any]
    slopes: tuple[str, ...]


def _comparison(test: np.ufunc) -> Operation:
    # As in R, an undefined side makes the answer undefined rather than false.
    return Operation(lambda a, b: _undefined(test(a, b) * 1.0, a, b), ("0", "0"))


def _undefined(result: Array, *sources: Array) -> Array:
    for source in sources:
        if (missing := np.isnan(source)).any():
            result = np.where(missing, np.nan, result)
    return result


def _ifelse(test: Array, yes: Array, no: Array) -> Array:
    return _undefined(np.where(test != 0, yes, no), test)


def _and(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _or(a: Array, b: Array) -> Array:
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def _logistic(a: Array) -> Array:
    # Several times faster than scipy's expit, as numpy's exp is vectorised.
    total = np.exp(a)
    total += 1.0
    return 1.0 / total


def _exprel(a: Array) -> Array:
    ratio = np.asarray(np.expm1(a) / a)
    ratio[a == 0] = 1.0
    return ratio


def _exprel_slope(a: Array, r: Array) -> Array:
    slope = np.asarray(r + (1.0 - r) / a)
    near = np.abs(a) < 1e-4
    small = np.asarray(a)[near]
    slope[near] = 0.5 + small * (1 / 3 + small / 8)
    return slope


def _log_or_zero(a: Array) -> Array:
    """Return log a, but 0 at a = 0, where it multiplies a power that vanishes faster."""
    return np.log(a + (a == 0))


def _lower_power(a: Array, b: Array, r: Array) -> Array:
    """Return a^(b − 1) from r = a^b without a second power; 0 where it is infinite at a = 0."""
    zero = a == 0
    return np.where(zero, b == 1, r / a) if zero.any() else r / a


# Names that start with an underscore are not offered to users. At a kink the slope is the mean of
# its two sides, which is exact when the kinks of two operations cancel, as in SSfol.
OPERATIONS = {
    "+": Operation(np.add, ("1", "1")),
    "-": Operation(np.subtract, ("1", "-1")),
    "*": Operation(np.multiply, ("b", "a")),
    "/": Operation(np.divide, ("1/b", "-r/b")),
    "^": Operation(np.power, ("b*_lower_power(a, b, r)", "r*_log_or_zero(a)")),
    "%%": Operation(np.mod, ("1", "-(a %/% b)")),
    "%/%": Operation(np.floor_divide, ("0", "0")),
    "neg": Operation(np.negative, ("-1",)),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "&": Operation(_and, ("0", "0")),
    "|": Operation(_or, ("0", "0")),
    "!": Operation(lambda a: 1.0 - np.abs(np.sign(a)), ("0",)),
    "exp": Operation(np.exp, ("r",)),
    "expm1": Operation(np.expm1, ("r + 1",)),
    "log10": Operation(np.log10, ("1/a/log(10)",)),
    "log2": Operation(np.log2, ("1/a/log(2)",)),
    "log1p": Operation(np.log1p, ("1/(1 + a)",)),
    "sqrt": Operation(np.sqrt, ("0.5/r",)),
    "abs": Operation(np.abs, ("sign(a)",)),
    "sign": Operation(np.sign, ("0",)),
    "floor": Operation(np.floor, ("0",)),
    "ceiling": Operation(np.ceil, ("0",)),
    "sin": Operation(np.sin, ("cos(a)",)),
    "cos": Operation(np.cos, ("-sin(a)",)),
    "tan": Operation(np.tan, ("1 + r^2",)),
    "asin": Operation(np.arcsin, ("1/sqrt(1 - a^2)",)),
    "acos": Operation(np.arccos, ("-1/sqrt(1 - a^2)",)),
    "atan": Operation(np.arctan, ("1/(1 + a^2)",)),
    "sinh": Operation(np.sinh, ("cosh(a)",)),
    "cosh": Operation(np.cosh, ("sinh(a)",)),
    "tanh": Operation(np.tanh, ("1 - r^2",)),
    "asinh": Operation(np.arcsinh, ("1/sqrt(1 + a^2)",)),
    "gamma": Operation(special.gamma, ("r*_digamma(a)",)),
    "lgamma": Operation(special.gammaln, ("_digamma(a)",)),
    "_log": Operation(np.log, ("1/a",)),
    "_ifelse": Operation(_ifelse, ("0", "a != 0", "a == 0")),
    "_min": Operation(np.minimum, ("0.5 - 0.5*sign(a - b)", "0.5 + 0.5*sign(a - b)")),
    "_max": Operation(np.maximum, ("0.5 + 0.5*sign(a - b)", "0.5 - 0.5*sign(a - b)")),
    "_pnorm": Operation(special.ndtr, ("dnorm(a)",)),
    "_qnorm": Operation(special.ndtri, ("1/dnorm(r)",)),
    "_logistic": Operation(_logistic, ("-r*(1 - r)",)),  # 1/(1 + exp(a))
    "_exprel": Operation(_exprel, ("_exprel_slope(a, r)",)),  # (exp(a) − 1)/a
    "_power": Operation(np.power, ("b*a^(b - 1)", "0")),  # with a constant exponent
    "_reciprocal": Operation(lambda a: 1.0 / a, ("-r*r",)),
    # These appear only in slopes, and so need none of their own.
    "_digamma": Operation(special.digamma, ("",)),
    "_exprel_slope": Operation(_exprel_slope, ("", "")),
    "_log_or_zero": Operation(_log_or_zero, ("",)),
    "_lower_power": Operation(_lower_power, ("", "", "")),
}
