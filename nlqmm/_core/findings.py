"""Caveats about an estimate, for a later stage to put into words.

``effects`` are positions among the random effects, and ``coefficients`` among the fixed ones.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """Something that an estimate's reader should know. It may be ``of`` only one response."""

    of: str = field(default="", kw_only=True)


@dataclass(frozen=True)
class ZeroVariance(Finding):
    """Some effects have no variance."""

    effects: tuple[int, ...]


@dataclass(frozen=True)
class PerfectCorrelation(Finding):
    """Some effects are linearly dependent."""

    effects: tuple[int, ...]


@dataclass(frozen=True)
class Collapsed(Finding):
    """The paper's algorithm shrank some effects to nearly nothing."""

    effects: tuple[int, ...]


@dataclass(frozen=True)
class Confounded(Finding):
    """The design cannot separate some effects' variances, and perhaps the residual one."""

    effects: tuple[int, ...]
    with_residual: bool


@dataclass(frozen=True)
class Undetermined(Finding):
    """The data barely determine some coefficients."""

    coefficients: tuple[int, ...]


@dataclass(frozen=True)
class Coincident(Undetermined):
    """Two coefficients that can change places are equal, so that only their mean is determined."""


@dataclass(frozen=True)
class FarOrigin(Finding):
    """Some coefficients describe the curve far from the data, as its value in the year 0 does.

    With ``overflow`` they are so extreme that the arithmetic cannot be trusted.
    """

    coefficients: tuple[int, ...]
    overflow: bool


@dataclass(frozen=True)
class AtBound(Finding):
    """Some coefficients lie on a bound that the user set."""

    coefficients: tuple[int, ...]


@dataclass(frozen=True)
class Rival(Finding):
    """Another maximum is so far ``behind`` in log-likelihood, and has these ``values``.

    ``model`` is "mean" if the maxima are the mean model's.
    """

    coefficients: tuple[int, ...]
    behind: float
    values: tuple[float, ...]
    model: str = ""


@dataclass(frozen=True)
class Reversed(Rival):
    """A rival further behind that has the expected orientation."""


@dataclass(frozen=True)
class MirrorImage(Finding):
    """Other ``values`` of some coefficients give the very same model."""

    coefficients: tuple[int, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Flipped(MirrorImage):
    """The estimates reverse the curve's usual order, at whose ``values`` no maximum was found."""


@dataclass(frozen=True)
class ThinTail(Finding):
    """Only ``count`` rows are expected beyond the curve."""

    count: int


@dataclass(frozen=True)
class Outlier(Finding):
    """One of the problem's rows holds most of the loss."""

    row: int


@dataclass(frozen=True)
class Misfit(Finding):
    """A smoother along a covariate removes this ``share`` of the loss."""

    covariate: str
    share: float


@dataclass(frozen=True)
class SeveralPeaks(Finding):
    """Some clusters fit in two distant ways, so the maximum may be a local one."""


@dataclass(frozen=True)
class RoughIntegral(Finding):
    """The log-likelihood has a large integration error."""

    error: float


@dataclass(frozen=True)
class Fallback(Finding):
    """A starting fit failed, and a ``sentence`` says what replaced it."""

    sentence: str


@dataclass(frozen=True)
class BeyondLimits(Finding):
    """The curve lies beyond a limit of measurement at this ``share`` of the rows."""

    share: float


@dataclass(frozen=True)
class MissedLevel(Finding):
    """The ``share`` of a response's rows that lie below its curve is clearly not τ."""

    share: float


@dataclass(frozen=True)
class Ties(Finding):
    """The curve sits on a ``response`` that this ``share`` of the rows have."""

    response: float
    share: float


@dataclass(frozen=True)
class TwoValues(Finding):
    """The response is always ``low`` or ``high``, and so is each of its quantiles."""

    low: float
    high: float


@dataclass(frozen=True)
class UnevenScatter(Finding):
    """The scatter varies by this ``ratio``, though the method holds it constant."""

    ratio: float


@dataclass(frozen=True)
class FewRows(Finding):
    """Clusters of so many ``rows`` are too small for the method at this level."""

    rows: float
