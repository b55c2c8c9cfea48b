"""Checks of the quantile levels and the tuning options."""

from collections.abc import Iterable, Mapping, Set
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from nlqmm._checks import shown
from nlqmm._core.control import Control
from nlqmm._errors import SpecificationError

SAME_LEVEL = 1e-9  # levels this close are one, as 0.3 and 0.1 * 3 are


def check_tau(tau: Any) -> tuple[tuple[float, ...], bool]:
    """Return the quantile levels, and whether they were given as a list."""
    if isinstance(tau, np.ndarray) and tau.ndim == 0:
        tau = tau[()]
    several = isinstance(tau, Iterable) and not isinstance(tau, str | bytes | Mapping)
    levels = tuple(_level(value) for value in (tau if several else [tau]))
    if not levels:
        raise SpecificationError("tau is empty. Give a level such as 0.5, or a list of them.")
    ordered = tuple(sorted(levels))
    for low, high in pairwise(ordered):
        if high - low < SAME_LEVEL:
            raise SpecificationError(f"tau lists {low:g} twice. Give each level once.")
    return ordered if isinstance(tau, Set) else levels, several


def _level(value: Any) -> float:
    if isinstance(value, Real) and 0 < float(value) < 1:
        # Through text, so that a float32's 0.1 is 0.1.
        return float(str(value)) if isinstance(value, np.floating) else float(value)
    message = f"tau must be a number strictly between 0 and 1, not {shown(value)}."
    if isinstance(value, Real) and 1 < float(value) < 100:
        message += f" For that centile, write tau={float(value) / 100:g}."
    raise SpecificationError(message)


def check_control(control: object) -> Control:
    """Return the tuning options, which default to ``Control()``."""
    if control is None:
        return Control()
    if not isinstance(control, Control):
        raise SpecificationError(
            f"control must be made by nlqmm.Control(...), not be a {type(control).__name__}."
        )
    return control
