"""Nonlinear quantile mixed models: quantile curves for clustered data.

`fit` estimates the model and `lqmm` its linear case. `nlrq`, `nlme` and `nls` fit its simpler
relatives with the same arguments. Each returns a `Result`, or for a list of quantile levels a
`QuantileResults`, which `compare` tabulates and `load` reads back from a file.

Only the names listed here are public. Modules whose names start with an underscore may change.
"""

from nlqmm import datasets, simulation
from nlqmm._api import fit, lqmm, nlme, nlrq, nls
from nlqmm._errors import (
    BootstrapWarning,
    ConvergenceWarning,
    CrossingWarning,
    DataError,
    DataWarning,
    EstimateWarning,
    EstimationError,
    FormulaError,
    LoadError,
    NlqmmError,
    NlqmmWarning,
    SpecificationError,
)
from nlqmm._estimation.control import Control
from nlqmm._formula.registry import register_model
from nlqmm._report.compare import Comparison, compare
from nlqmm._results.bootstrap import Bootstrap
from nlqmm._results.multi import QuantileResults
from nlqmm._results.result import Result
from nlqmm._results.saving import load
from nlqmm._results.wald import WaldTest

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "BootstrapWarning",
    "Comparison",
    "Control",
    "ConvergenceWarning",
    "CrossingWarning",
    "DataError",
    "DataWarning",
    "EstimateWarning",
    "EstimationError",
    "FormulaError",
    "LoadError",
    "NlqmmError",
    "NlqmmWarning",
    "QuantileResults",
    "Result",
    "SpecificationError",
    "WaldTest",
    "compare",
    "datasets",
    "fit",
    "load",
    "lqmm",
    "nlme",
    "nlrq",
    "nls",
    "register_model",
    "simulation",
]
