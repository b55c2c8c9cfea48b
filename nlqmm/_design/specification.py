"""What the user asked for, read and checked before any value in the data is looked at."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from nlqmm._data.columns import Roles
from nlqmm._data.frames import column
from nlqmm._design.terms import Terms, parse_terms
from nlqmm._design.variables import ColumnExpression, Variable
from nlqmm._errors import FormulaError, SpecificationError
from nlqmm._formula.clauses import (
    Clause,
    Effects,
    clauses,
    column_name,
    covariance_name,
    missing_rule,
    resolve_group,
)
from nlqmm._formula.curve import Curve, compile_curve, scan_names
from nlqmm._formula.lexer import split
from nlqmm._formula.parser import Syntax, parse, split_formula
from nlqmm._formula.tree import CONSTANTS
from nlqmm._messages import listing, nearest

_PREDICTOR = "phi"


@dataclass(frozen=True, eq=False)
class Specification:
    """A model without its data. ``arguments`` are the builder's, in a form that JSON can hold."""

    formula: str
    response: ColumnExpression
    curve: Curve
    fixed: dict[str, Terms]
    random: dict[str, Terms]
    linear: bool
    arguments: dict[str, Any]

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The distinct variables of all the terms."""
        terms = [*self.fixed.values(), *self.random.values()]
        return tuple({v.identity: v for each in terms for v in each.variables.values()}.values())

    @cached_property
    def roles(self) -> Roles:
        """The columns that the model uses."""
        group, weights = self.arguments["group"], self.arguments["weights"]
        roles: dict[str, list[str]] = {
            "numbers": [*self.response.columns, *self.curve.covariates],
            "labels": [] if group is None else [group],
            "either": [],
        }
        for variable in self.variables:
            roles[variable.role] += variable.argument.columns
        roles["numbers"] += [] if weights is None else [weights]
        return Roles(**roles)


def nonlinear(
    formula: str,
    frame: pd.DataFrame,
    fixed: Effects,
    random: Effects,
    options: Mapping[str, Any],
    start_names: Collection[str],
    mixed: bool,
    definitions: Mapping[str, Any] | None,
) -> Specification:
    """Read ``response ~ curve`` with its effects. Only the frame's column names matter."""
    response, text = split_formula(formula)
    fixed_clauses, random_clauses = clauses(fixed, "fixed"), clauses(random, "random")
    arguments = _options(options, random_clauses)
    if random_clauses and not mixed:
        raise SpecificationError("This estimator has no random effects. Leave out random=.")

    names, _ = scan_names(text, definitions)
    declared = [name for clause in fixed_clauses + random_clauses for name in clause.parameters]
    declared += _started(start_names, names + tuple(_constants(parse(text))), frame)
    curve = compile_curve(text, declared + _in_slots(text, definitions, frame), definitions)
    _check_names(curve, declared, frame)

    if random is None and mixed and arguments["group"] is not None:
        effects = [Clause((), "1", None)]
    else:
        effects = random_clauses
    arguments["fixed"] = [clause.text for clause in fixed_clauses] or None
    arguments["random"] = None if random is None else [clause.text for clause in random_clauses]
    intercepts = dict.fromkeys(curve.parameters, parse_terms("1"))
    spec = Specification(
        formula,
        ColumnExpression.parse(response),
        curve,
        intercepts | _assign(fixed_clauses, curve.parameters, "fixed"),
        _assign(effects, curve.parameters, "random"),
        False,
        arguments,
    )
    return _checked(spec, frame)


def linear(
    formula: str, frame: pd.DataFrame, random: str | None, options: Mapping[str, Any]
) -> Specification:
    """Read ``response ~ terms``, as a curve that is its own single parameter."""
    response, text = split_formula(formula)
    if random is not None and not isinstance(random, str):
        raise FormulaError(f"random must be a formula such as '~ age', not {random!r:.80}.")
    random = "~ 1" if random is None else random
    (clause,) = clauses(random if len(split(random, "~")) > 1 else f"~ {random}", "random")
    if clause.parameters:
        raise FormulaError(f"In a linear model, random has no left side: write '~ {clause.terms}'.")
    arguments = _options(options, [clause]) | {"random": clause.text}
    pooled = arguments["group"] is None and clause.terms == "1"
    spec = Specification(
        formula,
        ColumnExpression.parse(response),
        compile_curve(_PREDICTOR, [_PREDICTOR]),
        {_PREDICTOR: parse_terms(text)},
        {} if pooled else {_PREDICTOR: parse_terms(clause.terms)},
        True,
        arguments,
    )
    return _checked(spec, frame)


def _options(options: Mapping[str, Any], random: Sequence[Clause]) -> dict[str, Any]:
    return {
        "group": resolve_group(options["group"], random),
        "covariance": covariance_name(options["covariance"]),
        "weights": column_name(options["weights"], "weights"),
        "missing": missing_rule(options["missing"]),
    }


def _started(keys: Collection[str], names: Sequence[str], frame: pd.DataFrame) -> list[str]:
    """Return the curve's names that starting values declare, as Asym or as Asym.Intercept."""
    found = []
    for key in map(str, keys):
        owners = [name for name in names if key.startswith(f"{name}.") and name not in frame]
        found += [key] if key in names else sorted(owners, key=len)[-1:]
    return found


def _in_slots(text: str, definitions: Mapping[str, Any] | None, frame: pd.DataFrame) -> list[str]:
    """Return the parameters that self-starting models declare. In Asym*Wt, Wt may be a column."""
    found: list[str] = []
    for use in compile_curve(text, scan_names(text, definitions)[1], definitions).uses:
        for names in (use.slots[slot].names for slot in use.model.parameters):
            found += [name for name in names if name not in frame] or names
    return found


def _constants(syntax: Syntax) -> Iterator[str]:
    if syntax.kind == "name" and syntax.text in CONSTANTS:
        yield syntax.text
    for arg in syntax.args:
        yield from _constants(arg)


def _check_names(curve: Curve, declared: Sequence[str], frame: pd.DataFrame) -> None:
    if unused := [name for name in dict.fromkeys(declared) if name not in curve.parameters]:
        hint = nearest(unused[0], curve.parameters + curve.covariates)
        raise SpecificationError(
            f"fixed= or random= names the parameter {listing(unused)}, which the curve never uses. "
            f"{hint}The left side of each names parameters of {curve.text!r}, as in 'A + B ~ 1'."
        )
    if both := [name for name in curve.parameters if name in frame]:
        raise SpecificationError(
            f"{listing(both)} is both a parameter and a column of the data. Rename one of them; "
            "or, if it is a covariate, check the order of the model's arguments and take it out "
            "of start= and the left sides of fixed= and random=."
        )
    absent = [name for name in curve.covariates if name not in frame]
    for name in absent:
        advice = f"If it is a parameter, declare it: fixed='{' + '.join(absent)} ~ 1', or start=. "
        column(frame, name, advice)
    if not curve.parameters:
        raise SpecificationError(
            f"The curve {curve.text!r} has no parameters. Write them into it and name them in "
            "fixed= or start=; for a linear model, use nlqmm.lqmm."
        )


def _assign(given: Sequence[Clause], parameters: Sequence[str], argument: str) -> dict[str, Terms]:
    terms = {}
    for clause in given:
        for name in clause.parameters or parameters:
            if name in terms:
                raise SpecificationError(
                    f"{argument}= names the parameter {name!r} twice. Give all its terms in one "
                    f"formula, as in '{name} ~ a + b'."
                )
            terms[name] = parse_terms(clause.terms)
    return {name: terms[name] for name in parameters if name in terms}


def _checked(spec: Specification, frame: pd.DataFrame) -> Specification:
    if spec.random and spec.arguments["group"] is None:
        raise SpecificationError(
            "random= needs clusters. Name their column with group=, or after a bar: '... | Plot'."
        )
    predictors = {*spec.curve.covariates, *(c for v in spec.variables for c in v.argument.columns)}
    used = [*spec.response.columns, *sorted(predictors)]
    if not spec.linear and (misplaced := [n for n in used if n in spec.curve.parameters]):
        raise SpecificationError(
            f"The parameter {misplaced[0]!r} is used in the response or in a term, where only "
            "columns may stand. Write it into the curve."
        )
    if predictors.issuperset(spec.response.columns):
        raise SpecificationError(
            f"The response {spec.response.text!r} is also a predictor. Take it off the right side."
        )
    expressions = [spec.response, *(variable.argument for variable in spec.variables)]
    for curve in [spec.curve, *(each.curve for each in expressions if each.curve)]:
        for name in _constants(parse(curve.text)):
            if name in frame:
                raise SpecificationError(
                    f"{name} is both a constant and a column of the data. Write `{name}` in "
                    "backticks for the column, or rename the column to use the constant."
                )
    return spec
