"""The one place where a numerical failure is caught, so that its reason can be recorded."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from nlqmm._errors import EstimationError, NlqmmError

Value = TypeVar("Value")


class Breakdown(EstimationError):
    """A failure of the arithmetic, which says nothing about the model."""


def attempt(function: Callable[..., Value], *arguments: Any) -> Value | NlqmmError:
    """Return what a function gives, or the error that says why it gives nothing."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except NlqmmError as error:
        return error
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        return Breakdown(f"A numerical step failed ({error}).")
