"""Tuning options for the estimators."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from nlqmm._errors import SpecificationError


@dataclass(frozen=True, kw_only=True)
class Control:
    """Tuning options for the estimators. The defaults suit nearly every fit.

    Parameters
    ----------
    tol : float, default 1e-4
        When to stop. For ``method="laplace"``, the relative change in the log-likelihood. The
        default method stops when a Newton step could gain less than ten times it. ``nlme``,
        ``nlrq`` and ``nls`` stop at fixed, much smaller multiples of it.
    max_iter : int, default 500
        Most iterations of the estimator's main loop.
    gamma : float, default 0.5
        ``method="laplace"``: the factor by which the smoothing ω falls at each iteration.
    omega0 : float, optional
        ``method="laplace"``: the first ω, in the response's units. By default the largest
        starting residual over ``2 * min(tau, 1 - tau)``.
    optimizer : {"separable", "bfgs", "nelder-mead"}, default "separable"
        ``method="laplace"``: how each iteration maximises the likelihood. ``"separable"`` solves
        for β and Σ apart. ``"bfgs"`` is the paper's route, and restarts with Nelder-Mead if it
        fails.
    nodes : int, optional
        The integration nodes for each cluster, from 16 to 16384, and at least 8
        for each random effect. By default the fit adds nodes until its check on fresh ones passes.
    verbose : bool, default False
        After the fit, print its convergence record, and each try of the search: its stage, its
        start, and the log-likelihood that it reached or the reason that it failed.
    """

    tol: float = 1e-4
    max_iter: int = 500
    gamma: float = 0.5
    omega0: float | None = None
    optimizer: str = "separable"
    nodes: int | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        valid = {
            "tol": (_between(self.tol, 0, 1), "a number between 0 and 1"),
            "max_iter": (_whole(self.max_iter, 1, math.inf), "a whole number of at least 1"),
            "gamma": (_between(self.gamma, 0, 1), "a number between 0 and 1"),
            "omega0": (
                self.omega0 is None or _between(self.omega0, 0, math.inf),
                "a positive number",
            ),
            "optimizer": (
                self.optimizer in ("separable", "bfgs", "nelder-mead"),
                "'separable', 'bfgs' or 'nelder-mead'",
            ),
            "nodes": (
                self.nodes is None or _whole(self.nodes, 16, 16384),
                "a whole number from 16 to 16384",
            ),
        }
        for name, (holds, wanted) in valid.items():
            if not holds:
                raise SpecificationError(
                    f"Control's {name} must be {wanted}, not {getattr(self, name)!r}."
                )


def _between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low < float(value) < high


def _whole(value: object, low: float, high: float) -> bool:
    return isinstance(value, Integral) and low <= int(value) <= high
