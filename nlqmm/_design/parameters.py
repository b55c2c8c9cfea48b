"""Decide which of a curve's names are parameters, and check that the others are columns."""

from collections.abc import Collection, Sequence

import pandas as pd

from nlqmm._curves.curve import Curve, compile_curve
from nlqmm._data.frames import column
from nlqmm._errors import SpecificationError
from nlqmm._formula.clauses import Clause
from nlqmm._formula.definitions import Definition
from nlqmm._formula.equations import Equations
from nlqmm._formula.equations_text import STEP, read_lines
from nlqmm._formula.parser import LabelTest, parse
from nlqmm._formula.registry import to_saved
from nlqmm._formula.splines import splines_in
from nlqmm._formula.tree import CONSTANTS
from nlqmm._messages import fold, listing, nearest


def declared_by_start(
    keys: Collection[str], names: Sequence[str], frame: pd.DataFrame
) -> list[str]:
    """Return the names that starting values declare, as Asym or as Asym.Intercept."""
    found = []
    for key in map(str, keys):
        owners = [name for name in names if key.startswith(f"{name}.") and name not in frame]
        found += [key] if key in names else sorted(owners, key=len)[-1:]
    return found


def _check_aliases(equations: Equations, frame: pd.DataFrame) -> None:
    if both := [name for name in equations.aliases if name in frame]:
        raise SpecificationError(
            f"In equations=, {both[0]!r} means the time, which is the column {equations.time!r}; "
            f"but the data have a column {both[0]!r} too. Rename that, or write {equations.time}."
        )


def declared_by_models(curve: Curve, frame: pd.DataFrame) -> list[str]:
    """Return the parameters that self-starting models declare. In Asym*Wt, Wt may be a column."""
    found: list[str] = []
    for use in curve.uses:
        for slot in use.model.parameters:
            names = [name for name in use.slots[slot].names if not LabelTest.named(name)]
            found += [name for name in names if name not in frame] or names
    return found


def spline_coefficients(curve: Curve) -> list[str]:
    """Return the parameters that the calls of ``ns`` bring."""
    return [name for each in splines_in(curve.definitions).values() for name in each.coefficients]


def with_splines(given: Sequence[Clause], coefficients: Sequence[str]) -> list[Clause]:
    """Let ``ns`` on the left of a clause stand for all the coefficients of the splines."""
    meaning = {"ns": coefficients} if coefficients else {}
    return [
        each._replace(parameters=tuple(n for k in each.parameters for n in meaning.get(k, [k])))
        for each in given
    ]


def constants_in(text: str) -> tuple[str, ...]:
    """Return the constants, such as pi, that a text names outside backticks."""
    return tuple(name for name in parse(text).names(("name",)) if name in CONSTANTS)


def part_of(curve: Curve, text: str) -> Curve:
    """Compile text in a curve's parameters, with its named steps and any states."""
    parameters, definitions = curve.parameters, curve.definitions
    if (equations := curve.equations) is None:
        return compile_curve(text, parameters, definitions)
    steps = {
        line.name: to_saved(Definition((), (), line.expression))
        for line in read_lines(equations.text)
        if line.kind == STEP
    }
    plain = compile_curve(text, parameters, definitions | steps)
    if set(plain.covariates).isdisjoint([*equations.states, *equations.aliases]):
        return plain
    if set(plain.covariates).isdisjoint(equations.states):  # it calls the time by another name
        time = to_saved(Definition((), (), f"`{equations.time}`"))
        return compile_curve(
            text, parameters, definitions | steps | dict.fromkeys(equations.aliases, time)
        )
    return compile_curve(text, parameters, definitions, equations.text, equations.time)


def check_names(curve: Curve, declared: Sequence[str], frame: pd.DataFrame) -> None:
    """Refuse a curve unless each of its names is either a parameter or a column."""
    if curve.equations:
        _check_aliases(curve.equations, frame)
    if unused := [name for name in dict.fromkeys(declared) if name not in curve.parameters]:
        raise SpecificationError(_why_unused(curve, unused))
    if both := [name for name in curve.parameters if name in frame]:
        raise SpecificationError(
            f"{listing(both)} is both a parameter and a column of the data. Rename one of them; "
            "or, if it is a covariate, check the order of the model's arguments and take it out "
            "of start= and the left sides of fixed= and random=."
        )
    if curve.dosing is not None and curve.dosing.since not in curve.covariates:
        raise SpecificationError(
            f"The curve inside superpose does not use the time, {curve.dosing.time!r}. If the "
            "columns have other names, give them: superpose(curve, amount, time)."
        )
    absent = _absent_columns(curve, frame)
    for name in absent:
        advice = f"If it is a parameter, declare it: fixed='{' + '.join(absent)} ~ 1', or start=. "
        if equations := curve.equations:
            hint = nearest(name, equations.states + equations.steps + curve.parameters)
            advice = f"Nor is it a state or a step of equations=. {hint}{advice}"
        column(frame, name, advice)
    if not curve.parameters:
        raise SpecificationError(
            f"The curve {curve.text!r} has no parameters. Write them into it and name them in "
            "fixed= or start=; for a linear model, use nlqmm.lqmm."
        )


def _why_unused(curve: Curve, unused: Sequence[str]) -> str:
    hint = nearest(unused[0], curve.parameters + curve.covariates)
    if (equations := curve.equations) is None:
        return (
            f"fixed= or random= names the parameter {listing(unused)}, which the curve never uses. "
            f"{hint}The left side of each names parameters, as in 'A + B ~ 1'. The curve's names "
            f"are {listing(_written_names(curve), 30)}."
        )
    if own := [name for name in unused if name in equations.states + equations.steps]:
        return (
            f"fixed= or random= names {listing(own)}, which equations= defines. Name the "
            "parameters that it is made of, such as lCl in Cl = exp(lCl)."
        )
    return (
        f"fixed= or random= names the parameter {listing(unused)}, on which the curve does "
        f"not depend, directly or through the equations. {hint}Take it out, or use it."
    )


def _written_names(curve: Curve) -> list[str]:
    of_doses = curve.dosing.columns if curve.dosing else {}
    names = (of_doses.get(name, name) for name in curve.parameters + curve.covariates)
    return [name for name in names if not LabelTest.named(name)]


def _absent_columns(curve: Curve, frame: pd.DataFrame) -> list[str]:
    """Return the columns that the curve needs and the frame lacks. Those of doses have any case."""
    derived, of_doses, supplied = [], [], ["DUR", "RATE"]
    if dosing := curve.dosing:
        derived, of_doses = [*dosing.columns], [*dosing.columns.values()]
        supplied += [dosing.time, dosing.amount]
    elif curve.equations:
        of_doses = [*curve.equations.dose_columns]
        supplied += ["AMT"]
    known = set(map(fold, [*frame, *supplied]))
    absent = [name for name in curve.covariates if name not in frame and name not in derived]
    absent += [name for name in of_doses if fold(name) not in known]
    return [name for name in absent if not LabelTest.named(name)]
