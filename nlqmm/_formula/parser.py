"""Read R-style arithmetic into a tree. The text is only ever matched, never run."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

from nlqmm._errors import FormulaError

MAX_LENGTH = 2000
MAX_DEPTH = 100

# R's precedence, loosest first.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _MODULO, _SIGN, _POWER = range(1, 10)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINARY = {
    "|": _OR,
    "&": _AND,
    **dict.fromkeys(_COMPARISONS, _COMPARE),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/"), _PRODUCT),
    **dict.fromkeys(("%%", "%/%", "%in%"), _MODULO),
    "^": _POWER,
}
_CONDITIONS = (*_COMPARISONS, "|", "&", "!")

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?"
    r"|`(?P<quoted>[^`]+)`"
    r"""|(?P<label>"[^"]*"|'[^']*')"""
    r"|(?P<symbol><-|\*\*|[<>=!]=|&&|\|\||%in%|%/?%|[-+*/^(),<>=!&|~])"
)
_HINTS = {
    "<-": "For 'less than a negative number', put a space in: x < -1.",
    "&&": "Write & for 'and'.",
    "||": "Write | for 'or'.",
    "=": "Write == to compare.",
    "~": "A formula has one ~, between the response and the curve.",
    "`": "A name in backticks must be closed and not empty.",
    "−": "That is a typographic minus: type a hyphen, -.",
    "%": "The operators with % are %%, %/% and %in%.",
    "$": "Name the column alone, without its data frame.",
    ":": "Interactions belong in fixed= or random=; write * to multiply.",
    **dict.fromkeys(
        "[]",
        "Subscripts are not allowed. For an A at each level of trt, write A alone and pass "
        "fixed='A ~ 0 + trt'. Put a column's name that holds brackets in backticks.",
    ),
    **dict.fromkeys("'\"", "A label in quotes must be closed."),
}
_LABELS = (
    "text in quotes can only be compared with a column, as in trt == 'b' or trt %in% c('a', 'b'). "
    "For a parameter at each level, put the factor in fixed=, as in 'A ~ trt'."
)
_LABEL_TEST = re.compile(r"`([^`]+)` == '(.*)'", re.DOTALL)
_DOT = "a dot does not stand for an earlier formula, as in R's update. Write the formula in full."


@dataclass(frozen=True, eq=False)
class Syntax:
    """A piece of the text as written.

    ``kind`` is "number", "name", "quoted" (a name in backticks), "operator" or "call". A call has
    one keyword for each argument, empty where it is given by position. A `LabelTest` is read as a
    quoted name.
    """

    kind: str
    text: str
    args: tuple[Syntax, ...] = ()
    keywords: tuple[str, ...] = ()
    depth: int = 1

    def names(self, kinds: tuple[str, ...] = ("name", "quoted")) -> Iterator[str]:
        """Yield the names that it holds, in order."""
        if self.kind in kinds:
            yield self.text
        for arg in self.args:
            yield from arg.names(kinds)


class LabelTest(NamedTuple):
    """The comparison ``column == "label"``. To a curve it is a covariate that is 0 or 1."""

    column: str
    label: str

    @property
    def name(self) -> str:
        """That covariate's name. It holds backticks, so a formula cannot mean a column by it."""
        return f"`{self.column}` == '{self.label}'"

    @classmethod
    def named(cls, name: str) -> LabelTest | None:
        """Return the comparison that a covariate stands for, if it is one."""
        found = _LABEL_TEST.fullmatch(name)
        return cls(found[1], found[2]) if found else None


def source_column(covariate: str) -> str:
    """Return the column that a covariate is, or whose labels it tests."""
    test = LabelTest.named(covariate)
    return test.column if test else covariate


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(text: str) -> Syntax:
    """Return the tree of an expression, or raise FormulaError."""
    _check_text(text)
    return _parse(text)


def split_formula(text: str) -> tuple[str, str]:
    """Return the response's text and the curve's, from ``response ~ curve``."""
    _check_text(text)
    cuts = [t.start for t in _tokens(text) if (t.kind, t.text) == ("symbol", "~")]
    if len(cuts) == 1:
        response, curve = text[: cuts[0]].strip(), text[cuts[0] + 1 :].strip()
        if response == ".":
            raise FormulaError(f"Cannot read {text!r}: {_DOT}")
        if response and curve:
            return response, curve
    raise FormulaError(
        f"The formula {text!r} must have the form 'response ~ curve', with one ~, "
        "as in 'weight ~ SSlogis(Time, Asym, xmid, scal)'."
    )


def is_name(text: object) -> bool:
    """Tell whether the text is a name that needs no backticks."""
    return (
        isinstance(text, str) and text.replace(".", "_").isidentifier() and not _TOKEN.match(text)
    )


def quoted(name: str) -> str:
    """Write a name as a formula needs it: in backticks, unless it is plain."""
    return name if is_name(name) else f"`{name}`"


def _check_text(text: object) -> None:
    if not isinstance(text, str):
        raise FormulaError(f"A formula must be a string, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Compute parts of it as columns, or move covariates into fixed=."
        )


@lru_cache(maxsize=512)
def _parse(text: str) -> Syntax:
    parser = _Parser(text)
    tree = parser.expression(_OR)
    if parser.next.kind != "end":
        raise parser.unexpected()
    if any(True for _ in tree.names(("label",))):
        raise parser.error(_LABELS)
    return tree


def _tokens(text: str) -> Iterator[_Token]:
    at = 0
    while at < len(text):
        end = at + 1
        if match := _TOKEN.match(text, at):
            kind, end = str(match.lastgroup), match.end()
            word = match[kind]
            yield _Token(kind, "^" if (kind, word) == ("symbol", "**") else word, at)
        elif is_name(text[at]):
            while end < len(text) and is_name("a" + text[end]):
                end += 1
            yield _Token("name", text[at:end], at)
        elif not text[at].isspace():
            yield _Token("symbol", text[at], at)
        at = end
    yield _Token("end", "", at)


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_tokens(text))
        self.at = 0
        self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def symbol(self, ahead: int = 0) -> str:
        token = self.tokens[self.at + ahead]
        return token.text if token.kind == "symbol" else ""

    def accept(self, symbol: str) -> bool:
        found = self.symbol() == symbol
        self.at += found
        return found

    def expression(self, loosest: int) -> Syntax:
        self.nesting += 1
        _check_depth(self.nesting)
        left = self.operand()
        while (level := _BINARY.get(operator := self.symbol(), 0)) >= loosest:
            self.at += 1
            right = self.expression(level if level == _POWER else level + 1)
            if level == _COMPARE and self.symbol() in _COMPARISONS:
                raise self.error("comparisons cannot be chained. Write a < x & x < b.")
            # Read as logic, lme4's (1 | Subject) would silently be the number 1.
            if level <= _AND and not (_is_condition(left) and _is_condition(right)):
                raise self.error(
                    f"{operator} can only join comparisons, as in x > 0 {operator} z == 1. "
                    "Give random effects and their clusters as random= and group=."
                )
            left = self.joined(operator, left, right)
        self.nesting -= 1
        return left

    def joined(self, operator: str, left: Syntax, right: Syntax) -> Syntax:
        if operator == "%in%":
            choices = right.args if (right.kind, right.text) == ("call", "c") else (right,)
            if not choices or any(set(choice.names()) for choice in choices):
                raise self.error("%in% takes labels or numbers, as in trt %in% c('a', 'b').")
            tests = [self.joined("==", left, choice) for choice in choices]
            return reduce(lambda a, b: _branch("operator", "|", (a, b)), tests)
        name, label = (right, left) if left.kind == "label" else (left, right)
        is_column = name.kind in ("name", "quoted") and not _is_condition(name)
        if operator in ("==", "!=") and label.kind == "label" and is_column:
            test = Syntax("quoted", LabelTest(name.text, label.text[1:-1]).name)
            return test if operator == "==" else _branch("operator", "!", (test,))
        return _branch("operator", operator, (left, right))

    def operand(self) -> Syntax:
        if self.accept("+"):
            return self.expression(_SIGN)
        if self.accept("-"):
            return _branch("operator", "neg", (self.expression(_SIGN),))
        if self.accept("!"):
            return _branch("operator", "!", (self.expression(_NOT),))
        if self.accept("("):
            inner = self.expression(_OR)
            self.close()
            return inner
        kind, text, _ = self.next
        if kind in ("symbol", "end"):
            raise self.unexpected()
        if (kind, text) == ("name", "."):
            raise self.error(_DOT)
        if kind == "number" and math.isinf(float(text)):
            raise self.error(f"the number {text} is too large. The limit is about 1e308.")
        self.at += 1
        return self.call(text) if kind == "name" and self.accept("(") else Syntax(kind, text)

    def call(self, name: str) -> Syntax:
        args: list[Syntax] = []
        keywords = []
        while self.accept(",") if args else self.symbol() != ")":
            named = self.next.kind in ("name", "quoted") and self.symbol(1) == "="
            keywords.append(self.next.text if named else "")
            self.at += 2 * named
            args.append(self.expression(_OR))
        self.close()
        return _branch("call", name, tuple(args), tuple(keywords))

    def close(self) -> None:
        if self.next.kind == "end":
            raise self.error("a bracket is never closed. Add the missing ).")
        if not self.accept(")"):
            raise self.unexpected()

    def unexpected(self) -> FormulaError:
        kind, text, start = self.next
        if kind == "end":
            return self.error("it ends where a name or a number should follow.")
        hint = _HINTS.get(text, "") if kind == "symbol" else ""
        if kind != "symbol" or text == "(":
            hint = "Write * to multiply, and put a name with spaces in backticks."
        hint = hint or "Check the brackets and operators, and put an unusual name in backticks."
        return self.error(f"unexpected {text!r} at character {start + 1}. {hint}")

    def error(self, reason: str) -> FormulaError:
        return FormulaError(f"Cannot read {self.text!r}: {reason}")


def _branch(kind: str, text: str, args: tuple[Syntax, ...], keys: tuple[str, ...] = ()) -> Syntax:
    depth = 1 + max((arg.depth for arg in args), default=0)
    _check_depth(depth)
    return Syntax(kind, text, args, keys, depth)


def _is_condition(tree: Syntax) -> bool:
    if tree.kind == "quoted":
        return LabelTest.named(tree.text) is not None
    return tree.kind == "operator" and tree.text in _CONDITIONS


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise FormulaError(
            f"The formula nests or chains more than {MAX_DEPTH} operations. "
            "Compute parts of it as columns, or move covariates into fixed=."
        )
