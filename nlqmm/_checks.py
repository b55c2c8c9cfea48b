"""Checks of plain arguments, which every stage shares."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from nlqmm._errors import SpecificationError

Option = TypeVar("Option")


def check_choice(name: str, value: object, options: Sequence[Option]) -> Option:
    """Return the option that equals ``value``."""
    if isinstance(value, str | Integral | np.bool_) and value in options:
        return options[options.index(value)]
    *others, last = (repr(option) for option in options)
    raise SpecificationError(f"{name} must be {', '.join(others)} or {last}, not {shown(value)}.")


def check_flag(name: str, value: object) -> bool:
    """Return True or False."""
    return check_choice(name, value, (True, False))


def check_alpha(alpha: object) -> float:
    """Return one minus a confidence level."""
    if isinstance(alpha, Real) and 0 < float(alpha) <= 0.5:
        return float(alpha)
    raise SpecificationError(
        f"alpha must lie between 0 and 0.5 (0.05 gives 95% intervals), not {shown(alpha)}."
    )


def check_whole(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return a whole number of at least ``least``, and at most ``most``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        if most is not None and int(value) > most:
            raise SpecificationError(f"{name} is {int(value):,}, and the limit is {most:,}.")
        return int(value)
    raise SpecificationError(
        f"{name} must be a whole number of at least {least}, not {shown(value)}."
    )


def check_names(name: str, value: object) -> tuple[str, ...]:
    """Return a string, or a list of them, as a tuple."""
    listed = isinstance(value, Iterable) and not isinstance(value, str)
    names = tuple(value) if listed else (value,)  # type: ignore[arg-type]
    if not names or not all(isinstance(item, str) for item in names):
        raise SpecificationError(f"{name} must be a string, or a list of at least one string.")
    return tuple(str(item) for item in names)


def shown(value: object) -> str:
    """Return a value as a message should quote it."""
    return repr(value.item() if isinstance(value, np.generic) else value)
