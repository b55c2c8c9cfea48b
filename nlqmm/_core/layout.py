"""The parameters of a model: where each lies in the vector θ, and how it is reported."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlqmm._core.covariance import Structure
from nlqmm._core.errors.error_model import ErrorModel
from nlqmm._core.responses import SEPARATOR, SIGMA
from nlqmm._core.scatter import SCATTER_TERM
from nlqmm._core.variance.functions import VARIANCE_TERM
from nlqmm._typing import Array


class Parameter(NamedTuple):
    """A parameter of the errors: its label in tables, a sentence on it, and its lowest value.

    Below ``negligible``, the penalty and not the data sets it. It is then shown as 0, and it never
    gets an interval.
    """

    label: str
    meaning: str = ""
    lowest: float = -math.inf
    negligible: float = 0.0

    def shown(self, value: float) -> float:
        """Return the value to put in a table."""
        return 0.0 if abs(value) < self.negligible else value


# An estimate's ``extra`` names some of these. Each is then bootstrapped, tabulated and saved.
EXTRA = {
    SIGMA: Parameter("Scale (sigma)", lowest=0.0),
    "power": Parameter(
        "Variance power",
        "The residual SD is its factor times |fitted value| to the variance power.",
    ),
    "skewness": Parameter("Error skewness (normal: 0)"),
    "tails": Parameter("Error tail weight (normal: 1)", lowest=0.0),
    "outliers": Parameter("Share of outliers", lowest=0.0, negligible=0.002),
    "range": Parameter(
        "Serial correlation: range",
        "The range is in the units of the time column. The longer it is, the longer a cluster's "
        "errors stay on one side of its curve.",
        lowest=0.0,
    ),
    "phi": Parameter(
        "Serial correlation: phi", "Phi is the correlation of errors one unit of time apart.", -1.0
    ),
    "nugget": Parameter(
        "Serial correlation: nugget",
        "The nugget is the share of the errors' variance that is independent noise.",
        lowest=0.0,
    ),
}


def parameter(name: str) -> Parameter:
    """Return the description of a name in an estimate's ``extra``, or raise a KeyError.

    With several responses, the name and the label begin with a response's name.
    """
    words = name.split(SEPARATOR)
    for at in range(len(words)):
        own = SEPARATOR.join(words[at:])
        if own in EXTRA or own.startswith((VARIANCE_TERM, SCATTER_TERM)):
            found = _plain_parameter(own)
            return found._replace(label=SEPARATOR.join([*words[:at], found.label]))
    raise KeyError(name)


def _plain_parameter(name: str) -> Parameter:
    if name.startswith(VARIANCE_TERM):
        own = name.removeprefix(VARIANCE_TERM)
        signed = own.startswith(("power", "expon"))
        return Parameter(f"Variance {own}", lowest=-math.inf if signed else 0.0)
    return Parameter(name) if name.startswith(SCATTER_TERM) else EXTRA[name]


@dataclass(frozen=True, eq=False)
class Layout:
    """θ = (β, ξ, η): p fixed effects, the parameters of Σ, and those of the error model."""

    p: int
    form: Structure
    errors: ErrorModel

    @property
    def beta(self) -> slice:
        """Where β lies."""
        return slice(0, self.p)

    @property
    def xi(self) -> slice:
        """Where ξ lies."""
        return slice(self.p, self.p + self.form.size)

    @property
    def eta(self) -> slice:
        """Where η lies."""
        return slice(self.xi.stop, None)

    def join(self, beta: Array, xi: Array, eta: Array) -> Array:
        """Return θ from its parts, or gradients (..., len(θ)) from theirs."""
        return np.concatenate([beta, xi, eta], axis=-1)

    def split(self, theta: Array) -> tuple[Array, Array, ErrorModel]:
        """Return β, Σ's factor L and the error model, at θ (d,) or at each cluster's (M, d)."""
        factor = self.form.factor(theta[..., self.xi])
        return theta[..., self.beta], factor, self.errors.at(theta[..., self.eta])
