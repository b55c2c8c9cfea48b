"""A curve and its derivatives as sympy expressions, for reading and for further algebra."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import sympy

from nlqmm._errors import FormulaError
from nlqmm._formula.tree import Node


def _indicator(relation: Callable[..., sympy.Basic]) -> Callable[..., sympy.Expr]:
    return lambda a, b: sympy.Piecewise((1, relation(a, b)), (0, True))


# The other operations have the same name in sympy.
_FORMS: dict[str, Callable[..., sympy.Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    # Left unevaluated, as sympy would work out the 2^1000000000 in (2*x)^1000000000.
    "^": lambda a, b: sympy.Pow(a, b, evaluate=False),
    "%%": lambda a, b: a - b * sympy.floor(a / b),
    "%/%": lambda a, b: sympy.floor(a / b),
    "neg": operator.neg,
    "<": _indicator(sympy.Lt),
    "<=": _indicator(sympy.Le),
    ">": _indicator(sympy.Gt),
    ">=": _indicator(sympy.Ge),
    "==": _indicator(sympy.Eq),
    "!=": _indicator(sympy.Ne),
    "&": operator.mul,
    "|": lambda a, b: a + b - a * b,
    "!": lambda a: _indicator(sympy.Eq)(a, 0),
    "expm1": lambda a: sympy.exp(a) - 1,
    "log10": lambda a: sympy.log(a, 10),
    "log2": lambda a: sympy.log(a, 2),
    "log1p": lambda a: sympy.log(1 + a),
    "abs": sympy.Abs,
    "lgamma": sympy.loggamma,
    "_log": sympy.log,
    "_ifelse": lambda test, yes, no: sympy.Piecewise((yes, sympy.Ne(test, 0)), (no, True)),
    "_min": sympy.Min,
    "_max": sympy.Max,
    "_pnorm": lambda a: (1 + sympy.erf(a / sympy.sqrt(2))) / 2,
    "_qnorm": lambda a: sympy.sqrt(2) * sympy.erfinv(2 * a - 1),
    "_logistic": lambda a: 1 / (1 + sympy.exp(a)),
}


def expression(tree: Node) -> sympy.Expr:
    """Return the tree as an expression in real symbols."""
    with _as_formula_error():
        return _convert(tree)


def _convert(node: Node) -> sympy.Expr:
    if node.op == "name":
        return sympy.Symbol(node.name, real=True)
    if node.name == "pi":
        return sympy.pi
    if node.op == "number":
        value = node.constant or 0.0
        return sympy.Integer(int(value)) if value % 1 == 0 and value < 1e6 else sympy.Float(value)
    form = _FORMS.get(node.op) or getattr(sympy, node.op)
    return form(*[_convert(arg) for arg in node.args])


def derivatives(curve: sympy.Expr, parameters: Sequence[str]) -> dict[str, sympy.Expr]:
    """Return the derivative in each parameter."""
    with _as_formula_error():
        return {name: curve.diff(sympy.Symbol(name, real=True)) for name in parameters}


@contextmanager
def _as_formula_error() -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
        raise FormulaError(
            f"sympy cannot represent this expression ({type(error).__name__}). Simplify it, or "
            "look for a division by a comparison or a very large constant."
        ) from None
