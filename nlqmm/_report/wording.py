"""What tables and plots call an estimator, its curve and its standard errors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from nlqmm._report.digits import short
from nlqmm._report.table import Cell

if TYPE_CHECKING:
    from nlqmm._results.result import Result

_ALGORITHMS = {
    "quadrature": "marginal likelihood by adaptive quadrature",
    "laplace": "the algorithm of Geraci's paper, with smoothing",
    "nlrq": "quantile regression, with no random effects",
    "nlme": "Lindstrom-Bates maximum likelihood",
    "nls": "least squares, with no random effects",
}
_MEANINGS = {
    "quadrature": "the quantile curve of a typical cluster (u = 0)",
    "laplace": (
        "a quantile curve that at tail levels lies near the population's, and depends on the "
        "start and on the response's units"
    ),
    "nlrq": "the centile curve of the whole population",
    "nlme": "the mean curve of a typical cluster (u = 0)",
    "nls": "the mean curve of the whole population",
}


def estimator(result: Result) -> str:
    """Name the estimator that in effect ran: with no random effects, a mixed one is pooled."""
    if result.model.random_names:
        return result.method
    return "nls" if result.tau is None else "nlrq"


def title(result: Result) -> str:
    """Name the kind of model."""
    kind = {"nlrq": "Quantile Regression", "nlme": "Mixed Model", "nls": "Least Squares"}
    shape = "Linear" if result.model._linear else "Nonlinear"
    return f"{shape} {kind.get(estimator(result), 'Quantile Mixed Model')}"


def algorithm(result: Result) -> str:
    """Say how the estimates were computed."""
    weighted = estimator(result) == "nls" and result.power is not None
    return "weighted " * weighted + _ALGORITHMS[estimator(result)]


def meaning(result: Result) -> str:
    """Say what the fitted curve describes."""
    return _MEANINGS[estimator(result)]


def effects_kind(result: Result) -> str:
    """Say what the predicted random effects are."""
    return "conditional mean" if result.method == "quadrature" else "conditional mode"


def level(result: Result, symbol: str = "tau") -> str:
    """Name the quantile level, or the mean."""
    return "mean" if result.tau is None else f"{symbol} = {short(result.tau)}"


def level_cell(result: Result, prefix: str = "", bold: bool = False) -> Cell:
    """Name the quantile level in a table."""
    return Cell(prefix + level(result), bold=bold, typeset=prefix + level(result, "τ"))


def scale_name(result: Result) -> str:
    """Name σ, which means something else for each kind of error distribution."""
    if result.tau is not None:
        return "Scale (sigma)"
    return "Residual SD" if result.power is None else "Residual SD factor"


def errors_source(result: Result) -> str:
    """Say where the standard errors come from, once they have been computed."""
    boot = result.boot
    if boot is None:
        return "model-based"
    parts = [f"{'row' if result.model.group is None else 'cluster'} bootstrap"]
    parts.append(f"{boot.n_boot} replicates ({boot.n_failed} failed)")
    parts.append(f"seed {boot.seed}")
    if boot.strata:
        parts.append(f"stratified by {' and '.join(map(str, boot.strata))}")
    if boot.robust:
        parts.append("robust scale")
    return ", ".join(parts)


def notes(result: Result) -> list[str]:
    """List a fit's caveats, and the residual variance where σ alone does not give it."""
    power = "The residual SD is its factor times |fitted value| to the variance power."
    return [*result.notes, *([] if result.power is None else [power])]


def attribute(names: Sequence[str], remarks: Sequence[Iterable[str]]) -> list[str]:
    """Give each remark once, with the names of the fits it concerns unless it concerns all."""
    owners: dict[str, list[str]] = {}
    for name, own in zip(names, remarks, strict=True):
        for remark in dict.fromkeys(own):
            owners.setdefault(remark, []).append(name)
    return [
        remark if len(fits) == len(names) else f"For {'; '.join(fits)}: {remark}"
        for remark, fits in owners.items()
    ]


def sentence(text: str) -> str:
    """Capitalise the first letter alone."""
    return text[:1].upper() + text[1:]
