"""Read the many spellings of ``fixed``, ``random``, ``group`` and the other options."""

import re
from collections.abc import Collection, Mapping, Sequence, ValuesView
from typing import NamedTuple, TypeAlias

from nlqmm._errors import FormulaError, SpecificationError
from nlqmm._formula.lexer import split, unquote
from nlqmm._formula.parser import MAX_LENGTH, is_name, quoted

Effects: TypeAlias = str | Sequence[str] | Mapping[str, str | int] | None

Level: TypeAlias = tuple[str, ...]

_COVARIANCES = {
    "diag": "pdDiag",
    "full": "pdSymm",
    "identity": "pdIdent",
    "compound": "pdCompSymm",
}


class Clause(NamedTuple):
    """``parameters ~ terms | group``. With no parameters, it stands for all of them.

    Each of its ``levels`` is the columns that label one level's clusters, so ``Block/Plot`` gives
    ("Block",) and ("Block", "Plot").
    """

    parameters: tuple[str, ...]
    terms: str
    levels: tuple[Level, ...] = ()

    @property
    def text(self) -> str:
        """The clause without its group."""
        names = " + ".join(map(quoted, self.parameters))
        return f"{names} ~ {self.terms}".strip()


def clauses(value: Effects, argument: str) -> list[Clause]:
    """Read a string, list or dict of formulas."""
    texts: Sequence[object]
    if isinstance(value, Mapping):
        texts = [_from_item(name, terms, argument) for name, terms in value.items()]
    else:
        texts = [] if value is None else value if isinstance(value, list | tuple) else [value]
    return [_clause(text, argument) for text in texts]


def resolve_levels(
    group: object, random: Sequence[Clause], columns: Collection[object]
) -> tuple[tuple[Level, ...], list[Clause]]:
    """Return the levels of clusters, outermost first, and the clauses with their levels named."""
    name = column_name(group, "group")
    given: tuple[Level, ...] = ()
    if name is not None:
        # A column's own name may hold a slash or a colon.
        plain = name in columns or name != group or not re.search("[/:]", name)
        given = ((name,),) if plain else _levels(name, f"group={name!r}")
    # Under group="Block/Plot", a bar before Plot alone means the plots within blocks.
    inner = {level[-1:]: level for level in given}
    random = [
        clause._replace(levels=tuple(inner.get(level, level) for level in clause.levels))
        for clause in random
    ]
    levels = sorted({*given, *(level for clause in random for level in clause.levels)}, key=len)
    if len(levels) > 2 or (len(levels) == 2 and levels[1][:-1] != levels[0]):
        named = sorted(level_text(level) for level in levels)
        raise SpecificationError(
            f"group= and random= name different groups: {' and '.join(map(repr, named))}. Crossed "
            "groups and a third level are not supported. Name one group, or nest one in another, "
            "as in '| Block/Plot' or ['... | Block', '... | Block:Plot']."
        )
    random = [clause._replace(levels=clause.levels or tuple(levels)) for clause in random]
    used = {level for clause in random for level in clause.levels}
    return tuple(level for level in levels if level in used or not used), random


def group_under(random: object, group: str | None, columns: Collection[object]) -> str | None:
    """Return an earlier fit's group, unless new random effects name one that clashes with it."""
    texts = random.values() if isinstance(random, Mapping) else random
    named = [
        Clause((), "1", _levels("|".join(bar), f"random={text!r}"))
        for text in (texts if isinstance(texts, list | tuple | ValuesView) else [texts])
        if isinstance(text, str) and (bar := split(text, "|")[1:])
    ]
    try:
        resolve_levels(group, named, columns)
    except SpecificationError:
        return None
    return group


def level_text(level: Level) -> str:
    """Write a level as it stands after a bar."""
    return ":".join(map(quoted, level))


def _levels(text: str, where: str) -> tuple[Level, ...]:
    nested = len(split(text, "/")) > 1
    names = split(text, "/" if nested else ":")
    if len(names) > 2 or not all(is_name(name) or unquote(name) != name for name in names):
        raise FormulaError(
            f"In {where}, the group must be one column, or two nested ones as in Block/Plot. "
            "Crossed groups and a third level are not supported: make a factor with few levels a "
            "fixed effect. Uncorrelated effects are covariance='diag'."
        )
    level = tuple(map(unquote, names))
    if len(set(level)) < len(level):
        raise FormulaError(f"In {where}, a column is nested in itself. Name it once.")
    return (level[:1], level) if nested else (level,)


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
    levels = _levels("|".join(groups), f"random={text!r}") if groups else ()
    return Clause(tuple(map(unquote, names)), right[0] if right else "1", levels)
