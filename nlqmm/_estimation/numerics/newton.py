"""A damped quasi-Newton maximiser that is independent of the parameters' units."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dgesv

from nlqmm._typing import Array


class Evaluated(Protocol):
    """An evaluation of an objective."""

    @property
    def theta(self) -> Array:
        """Where it was made."""

    @property
    def value(self) -> float:
        """The objective; minus infinity where it cannot be computed."""

    @property
    def gradient(self) -> Array:
        """Its gradient."""


class Point(NamedTuple):
    """An evaluation with nothing more to it."""

    theta: Array
    value: float
    gradient: Array


P = TypeVar("P", bound=Evaluated)


@dataclass(frozen=True, eq=False)
class Climb(Generic[P]):
    """Where a run ended, the curvature it learnt, and what one more full step would gain."""

    point: P
    curvature: Array
    remaining: float
    damping: float


def newton_step(curvature: Array, gradient: Array, damping: float = 0.0) -> Array:
    """Return a Newton step for a positive semi-definite curvature (n, n).

    Damping shortens the step, and most of all in directions that the curvature barely
    determines.
    """
    unit = np.sqrt(curvature.diagonal())
    unit[~(unit > 0)] = np.inf
    scaled = curvature / unit / (unit[:, None] / (1 + damping))
    scaled.flat[:: len(unit) + 1] += 1e-12 + 1e-3 * damping * (1 + damping)
    # numpy's own solve spends most of its time on checks.
    return dgesv(scaled, gradient / unit)[2] / unit if len(unit) else unit


def inverse(information: Array) -> Array:
    """Return the covariance (n, n) for an information matrix in any units."""
    root = inverse_root(information)
    return root @ root.T


def inverse_root(information: Array) -> Array:
    """Return an R for which RRᵀ is the `inverse`. Its columns are uncorrelated steps of one SD."""
    unit = np.sqrt(np.maximum(information.diagonal(), 1e-290))
    values, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    return (vectors / np.sqrt(np.maximum(values, 1e-15))) @ vectors.T / unit[:, None]


def raised(scaled: Array, root: Array, least: float) -> Array:
    """Return a curvature C from RᵀCR (n, n), whose eigenvalues are first raised to ``least``."""
    values, vectors = np.linalg.eigh(scaled)
    back = vectors.T @ np.linalg.inv(root)
    return (back.T * np.maximum(values, least)) @ back


def maximise(
    objective: Callable[[Array], P | None],
    point: P,
    curvature: Array,
    *,
    tol: float,
    max_steps: int,
    damping: float = 0.0,
    reach: float = np.inf,
) -> Climb[P]:
    """Climb from a point by BFGS steps, until a full step would gain less than ``tol``.

    The objective returns None where it cannot be computed. No step is longer than one that the
    first curvature expects to gain ``reach``.
    """

    def at_once(theta: Array) -> Generator[None, None, P | None]:
        yield from ()
        return objective(theta)

    steps = climbing(at_once, point, curvature, tol, max_steps, damping, reach)
    try:
        next(steps)
    except StopIteration as end:
        run: Climb[P] = end.value
    return run


def climbing(
    ask: Callable[[Array], Generator[Any, Any, P | None]],
    point: P,
    curvature: Array,
    tol: float,
    max_steps: int,
    damping: float = 0.0,
    reach: float = np.inf,
) -> Generator[Any, Any, Climb[P]]:
    """Do the work of `maximise` with an objective that may pause, to wait for other climbs."""
    first, full = curvature, newton_step(curvature, point.gradient)
    for _ in range(max_steps):
        if abs(full @ point.gradient) < 2 * tol:
            break
        step = newton_step(curvature, point.gradient, damping) if damping else full
        step = step / max(1, np.sqrt(0.5 * step @ first @ step / reach))
        promised = step @ point.gradient - 0.5 * step @ curvature @ step
        trial = yield from ask(point.theta + step)
        ratio = -np.inf if trial is None else (trial.value - point.value) / promised
        # A wild step says nothing about the curvature here.
        if trial is not None and ratio > -10:
            curvature = bfgs(curvature, step, point.gradient - trial.gradient)
        if trial is not None and ratio > 0:
            point = trial
        if ratio > 0.5:
            damping /= 5
        elif not ratio > 0:
            damping = min(max(4 * damping, 0.25 if ratio > -10 else 2.0), 1e12)
        full = newton_step(curvature, point.gradient)
    return Climb(point, curvature, 0.5 * abs(float(full @ point.gradient)), damping)


def possible_gain(curvature: Array, gradient: Array) -> float:
    """Return what a full Newton step would add to a quadratic objective."""
    return 0.5 * abs(float(gradient @ newton_step(curvature, gradient)))


def bfgs(curvature: Array, step: Array, change: Array) -> Array:
    """Return the curvature that has learnt how far the gradient fell over a step."""
    pushed = curvature @ step
    expected, seen = step @ pushed, step @ change
    if not expected > 0:
        return curvature
    if seen < 0.2 * expected:  # Powell's safeguard keeps the update positive definite
        share = 0.8 * expected / (expected - seen)
        change = share * change + (1 - share) * pushed
        seen = 0.2 * expected
    learnt, forgotten = change[:, None] * (change / seen), pushed[:, None] * (pushed / expected)
    updated = curvature + learnt - forgotten
    # On a plateau the subtraction can lose every digit, and leave a negative curvature.
    return updated if (updated.diagonal() >= 0).all() else curvature
