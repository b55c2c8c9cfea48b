"""The named steps of a curve, as ``where=`` gives them."""

from collections.abc import Mapping

from nlqmm._errors import FormulaError
from nlqmm._formula.definitions import Definition
from nlqmm._formula.parser import is_name, parse
from nlqmm._formula.tree import CONSTANTS
from nlqmm._messages import listing, nearest

MAX_STEPS = 5000


def named_steps(where: object, curve: str) -> dict[str, Definition]:
    """Check that each step uses only earlier ones, and that the curve needs them all."""
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(
        is_name(name) and name not in CONSTANTS and isinstance(text, str)
        for name, text in where.items()
    ):
        raise FormulaError(
            "where must be a dict from plain names to formula text, as in "
            f"{{'ke': 'exp(lCl - lV)'}}, not {where!r:.80}."
        )
    if len(where) > MAX_STEPS:
        raise FormulaError(f"where= has {len(where):,} steps, and the limit is {MAX_STEPS:,}.")
    order, uses = list(where), {name: set(parse(text).names()) for name, text in where.items()}
    needed = set(parse(curve).names()).union(*uses.values())
    for at, name in enumerate(order):
        if ahead := [each for each in order[at:] if each in uses[name]]:
            raise FormulaError(
                f"In where=, the step {name!r} uses {listing(ahead)}, which is not yet defined. "
                "Each step may use only the steps before it."
            )
    for name in order:
        if name not in needed:
            raise FormulaError(
                f"where= defines {name!r}, which neither the curve nor a later step uses. "
                f"{nearest(name, needed - set(order))}Use it or remove it."
            )
    return {name: Definition((), (), text) for name, text in where.items()}
