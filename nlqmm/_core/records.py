"""What an estimator is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from nlqmm._core.control import Control
from nlqmm._core.learnt_errors import LearntErrors
from nlqmm._core.problem import Problem
from nlqmm._typing import Array

# Each kind of flag, and what its ``index`` counts: see `Flag`.
FLAG_INDEX = {
    "zero_variance": "random",
    "perfect_correlation": "random",
    "collapsed": "random",
    "thin_tail": "count",
    "unidentified": "fixed",
    "several_peaks": "random",
    "outlier": "row",
    "fallback": "random",
    "beyond_limits": "random",
    "ties": "random",
    "confounded": "random",
    "rival": "fixed",
    "reversed": "fixed",
    "mirror": "fixed",
    "misfit": "random",
    "rough_integral": "random",
    "uneven_scatter": "random",
    "few_rows": "random",
}


@dataclass(frozen=True)
class Settings:
    """Which estimator to run. ``tau`` is None for the mean models; ``variance`` is nlme's."""

    method: str
    tau: float | None = None
    variance: Literal["constant", "power"] = "constant"
    control: Control = field(default_factory=Control)

    @property
    def level(self) -> float:
        """τ, or 0.5 for a mean model."""
        return self.tau or 0.5


@dataclass(frozen=True, eq=False)
class Start:
    """The user's starting values.

    Attributes
    ----------
    beta : (p,) array
        NaN where none was given.
    cov : (q, q) array or None
        Σ of an earlier result with the same random effects.
    scale : float or None
        That result's σ.
    source : Settings or None
        The estimator that gave that result.
    """

    beta: Array
    cov: Array | None = None
    scale: float | None = None
    source: Settings | None = None


class Step(NamedTuple):
    """One line of the convergence record. ``omega`` is NaN, and ``nodes`` 0, where unused."""

    stage: str
    loglik: float
    scale: float
    omega: float = float("nan")
    nodes: int = 0


@dataclass(frozen=True)
class Flag:
    """A caveat about an estimate, for a later stage to put into words.

    ``zero_variance``: the random effects in ``index`` have no variance.
    ``perfect_correlation``: those in ``index`` are linearly dependent.
    ``collapsed``: the paper's algorithm shrank those in ``index`` to nearly nothing.
    ``thin_tail``: only ``index[0]`` rows are expected beyond the curve.
    ``unidentified``: the data barely determine the fixed effects in ``index``.
    ``several_peaks``: some clusters fit in two distant ways, so the maximum may be a local one.
    ``outlier``: the row at ``index[0]`` holds most of the loss.
    ``beyond_limits``: the curve lies beyond a limit of measurement at ``values[0]`` of the rows.
    ``ties``: the curve sits on the response ``values[0]``, which ``values[1]`` of the rows share.
    ``uneven_scatter``: the scatter varies ``values[0]``-fold, though the method holds it constant.
    ``few_rows``: clusters of ``values[0]`` rows are too small for the method at this level.
    ``confounded``: the design cannot separate the variances of the random effects in ``index``,
    nor the residual one if ``values[0]`` is 1.
    ``rival``: another maximum is ``values[0]`` lower, and has ``values[1:]`` for the fixed effects
    in ``index``.
    ``reversed``: the same, for a maximum further behind that has the expected orientation.
    ``mirror``: the fixed effects in ``index`` give the very same model at ``values``.
    ``misfit``: a smoother along the covariate ``detail`` removes ``values[0]`` of the loss.
    ``rough_integral``: the log-likelihood has an integration error of ``values[0]``.
    ``fallback``: a starting fit failed; ``detail`` is a sentence on what replaced it.

    ``values`` are any numbers that the words need.
    """

    kind: str
    index: tuple[int, ...] = ()
    detail: str = ""
    values: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimator's answer, without labels.

    Attributes
    ----------
    beta : (p,) array
    cov : (q, q) array
        Σ.
    scale : float
        σ: the asymmetric Laplace scale, or the residual SD of a mean model.
    effects, effects_sd : (M, q) arrays
        Conditional means (quadrature) or modes (laplace, nlme), and their conditional SDs.
    loglik : float
    n_params : int
        Free parameters, for AIC and BIC.
    converged : bool
    message : str
        A sentence on why the estimator stopped.
    history : tuple of Step
    flags : tuple of Flag
    cov_beta : (p, p) array or None
        The model-based covariance of β; only the mean models have one.
    extra : dict
        The errors' parameters besides σ, under their names in `layout.EXTRA`.
    nodes, integration_error : int and float, or None
        Quadrature's nodes for each cluster, and the estimated error of ``loglik``.
    errors : LearntErrors or None
        The errors of a full model, which describes the whole distribution of the response.
    full, loadings : Estimate and (q,) array, or None
        The full model from which a calibrated level was made, and the diagonal of its Λ.
    """

    beta: Array
    cov: Array
    scale: float
    effects: Array
    effects_sd: Array
    loglik: float
    n_params: int
    converged: bool
    message: str
    history: tuple[Step, ...]
    flags: tuple[Flag, ...] = ()
    cov_beta: Array | None = None
    extra: dict[str, float] = field(default_factory=dict)
    nodes: int | None = None
    integration_error: float | None = None
    errors: LearntErrors | None = None
    full: "Estimate | None" = None
    loadings: Array | None = None


class Draw(NamedTuple):
    """A good refit's β (p,), Σ (q, q), σ, and its other parameters by name.

    A calibrated level also has its ``full`` model, and that has its ``errors``.
    """

    beta: Array
    cov: Array
    scale: float
    extra: dict[str, float]
    errors: LearntErrors | None = None
    full: "Draw | None" = None


class Fit(NamedTuple):
    """An estimate, with what is needed to repeat it on a resample."""

    settings: Settings
    start: Start
    estimate: Estimate


def pooled_estimate(
    problem: Problem, beta: Array, history: list[Step], converged: bool, loss: str
) -> Estimate:
    """Return the estimate with no random effects that a history ends at. ``loss`` names its aim."""
    empty = np.zeros((len(problem.sizes), 0))
    return Estimate(
        beta=beta,
        cov=np.zeros((0, 0)),
        scale=history[-1].scale,
        effects=empty,
        effects_sd=empty,
        loglik=history[-1].loglik,
        n_params=problem.p + 1,
        converged=converged,
        message=f"The {loss} {'is at a minimum' if converged else 'was still falling'}.",
        history=tuple(history),
    )
