"""Intervals for the variance components."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._typing import Array

# The scales on which a serial correlation's estimates are nearest to normal, there and back.
_SERIAL: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "range": (np.log, np.exp),
    "phi": (np.arctanh, np.tanh),
    "nugget": (lambda x: np.arcsin(np.sqrt(x)), lambda x: np.sin(x.clip(0, np.pi / 2)) ** 2),
}
_SLOPES: dict[str, Callable[[float], float]] = {  # of the way there
    "range": lambda x: 1 / x,
    "phi": lambda x: 1 / (1 - x * x),
    "nugget": lambda x: 0.5 / np.sqrt(x * (1 - x)),
}


def components(cov: Array, scale: Array, pairs: Sequence[tuple[int, int]]) -> Array:
    """Return the SDs, the pairs' correlations and σ side by side, (B, q + pairs + 1).

    ``cov`` is (B, q, q) and ``scale`` (B,). A correlation with an effect that has no variance
    is NaN.
    """
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).clip(0))
    with np.errstate(all="ignore"):
        correlations = [cov[:, i, j] / (sd[:, i] * sd[:, j]) for i, j in pairs]
    return np.column_stack([sd, *(r.clip(-1, 1) for r in correlations), scale])


def component_table(
    sampling: SamplingDistribution, lowest: Array, q: int, n_pairs: int, alpha: float, kind: str
) -> Array:
    """Return estimates and interval ends, (q + k, 3): the variances, then the k of ``sampling``.

    ``sampling`` holds the columns of `components`, and then some whose ``lowest`` values are given.
    Ends are cut back to the possible values, and a variance's are its SD's squared.
    """
    table = np.column_stack([sampling.estimate, *sampling.interval(alpha, kind)])
    with np.errstate(all="ignore"):
        if kind == "t":
            sds = sampling.part(np.arange(q))
            squares = replace(sds, estimate=sds.estimate**2, sample=sds.sample**2)
            table[:q, 1:] = np.sqrt(_variance_interval(squares, alpha).clip(0))
        table[q : q + n_pairs] = table[q : q + n_pairs].clip(-1, 1)
        table = table.clip(
            np.concatenate([np.zeros(q), np.full(n_pairs, -1), [0], lowest])[:, None]
        )
        return np.vstack([table[:q] ** 2, table])


def serial_table(
    extra: Mapping[str, float],
    draws: Mapping[str, Array],
    df: float,
    robust: bool,
    alpha: float,
    kind: str,
) -> dict[str, Array]:
    """Return the estimate and interval ends (3,) of each parameter of a serial correlation."""
    found = {}
    with np.errstate(all="ignore"):
        for name in (name for name in extra if name in _SERIAL):
            there, back = _SERIAL[name]
            estimate, sample = there(np.array([extra[name]])), there(draws[name])[:, None]
            own = SamplingDistribution(estimate, df, sample, True, robust)
            found[name] = np.append(extra[name], back(np.ravel(own.interval(alpha, kind))))
        if {"range", "phi"} <= found.keys():  # corCAR1 has one parameter, under two names
            found["phi"] = np.exp(-1 / found["range"])
    return found


def model_based_serial_table(
    extra: Mapping[str, float], errors: Mapping[str, float], alpha: float
) -> dict[str, Array]:
    """Return the same as `serial_table` from standard errors, on the scales that it uses."""
    found, z = {}, special.ndtri([alpha / 2, 1 - alpha / 2])
    with np.errstate(all="ignore"):
        for name in (name for name in extra if name in _SERIAL):
            (there, back), value = _SERIAL[name], np.float64(extra[name])
            ends = there(np.array([value])) + z * errors[name] * _SLOPES[name](value)
            found[name] = np.append(value, back(ends))
        if {"range", "phi"} <= found.keys():
            found["phi"] = np.exp(-1 / found["range"])
    return found


def _variance_interval(sampling: SamplingDistribution, alpha: float) -> Array:
    """Return the ends (q, 2) of χ² intervals whose width and bias come from the bootstrap.

    A variance's estimate is about w·χ²/df − c, where c is the noise in one cluster's effect and w
    is the variance plus c. The standard error gives w. It is noisy with few clusters, so w is kept
    at least as large as the variance itself.
    """
    v, df = sampling.estimate, sampling.each_df
    if len(sampling.sample) < 2:
        return np.full((len(v), 2), np.nan)
    bias = (v - (np.median if sampling.robust else np.mean)(sampling.sample, axis=0)).clip(0)
    w = np.maximum(sampling.se * np.sqrt((df + 1) / 2), v)
    ratios = df[:, None] / special.chdtri(df[:, None], np.array([alpha / 2, 1 - alpha / 2]))
    return (w + bias)[:, None] * ratios - (w - v)[:, None]
