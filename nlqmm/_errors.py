"""The package's errors and warnings."""

import inspect
import warnings
from types import FrameType


class NlqmmError(ValueError):
    """Base class of every error that nlqmm raises for bad input or a failed fit."""


class FormulaError(NlqmmError):
    """A formula, or a ``fixed`` or ``random`` term, cannot be read."""


class DataError(NlqmmError):
    """The data do not suit the model."""


class SpecificationError(NlqmmError):
    """An argument is invalid, or the data cannot identify the model."""


class EstimationError(NlqmmError):
    """No estimate could be computed, for example for want of starting values."""


class LoadError(NlqmmError):
    """A saved result is damaged, or comes from a newer release."""


class NlqmmWarning(UserWarning):
    """Base class of every warning that nlqmm gives."""


class DataWarning(NlqmmWarning):
    """Rows were dropped, or the data look different from what was probably meant."""


class ConvergenceWarning(NlqmmWarning):
    """A fit did not converge."""


class EstimateWarning(NlqmmWarning):
    """An estimate needs care: collapsed random effects, or too few rows beyond the curve."""


class BootstrapWarning(NlqmmWarning):
    """Bootstrap refits failed, ran away or were interrupted."""


class CrossingWarning(NlqmmWarning):
    """Predicted quantile curves cross."""


def warn(message: str, category: type[NlqmmWarning]) -> None:
    """Warn at the first line outside the package, so that users see their own call."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "nlqmm":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
