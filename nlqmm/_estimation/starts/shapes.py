"""Plausible shapes of each built-in model, spread over the range of its input.

Each function takes the input's sorted distinct values and a source of (K,) uniform numbers, and
returns K values for the parameters that are not simply solved for.
"""

from collections.abc import Callable

import numpy as np

from nlqmm._typing import Array

Uniform = Callable[[], Array]
Shapes = dict[str, Array]

# These are searched on a log scale, which also keeps their sign: SSfpl's scal stays positive.
MAGNITUDES = frozenset({"scal", "K", "b2", "b3"})


def between(u: Array, low: float, high: float) -> Array:
    """Spread uniform numbers from low to high, evenly on a log scale."""
    return low * (high / low) ** u


def signs(u: Array, negative: float) -> Array:
    """Return ±1, with that share negative."""
    return np.where(u < negative, -1.0, 1.0)


def _rate(x: Array, u: Array) -> Array:
    """From a decay that barely bends to one that is over by the first few inputs."""
    span = x[-1] - x[0]
    early = x[max(1, len(x) // 10)] - x[0]
    return between(u, 0.3 / span, max(2 / early, 10 / span))


def _place(x: Array, u: Array) -> Array:
    """Mostly where the inputs are, and a little beyond for curves seen only in part."""
    beyond = 0.3 * (x[-1] - x[0])
    knots = np.concatenate([[0], np.linspace(0.1, 0.85, len(x)), [1]])
    return np.interp(u, knots, np.concatenate([[x[0] - beyond], x, [x[-1] + beyond]]))


def _from_zero(x: Array) -> Array:
    return np.unique(np.append(np.abs(x), 0.0))


def _asymp(x: Array, uniform: Uniform) -> Shapes:
    return {"lrc": np.log(_rate(x, uniform()))}


def _asymp_orig(x: Array, uniform: Uniform) -> Shapes:
    return _asymp(_from_zero(x), uniform)


def _asymp_off(x: Array, uniform: Uniform) -> Shapes:
    rate = _rate(x, uniform())
    return {"lrc": np.log(rate), "c0": x[0] + (1.5 - 4 * uniform()) / rate}


def _two_rates(x: Array, uniform: Uniform) -> tuple[Array, Array]:
    a, b = np.log(_rate(x, uniform())), np.log(_rate(x, uniform()))
    return np.maximum(a, b) + 0.1, np.minimum(a, b) - 0.5


def _biexp(x: Array, uniform: Uniform) -> Shapes:
    return dict(zip(("lrc1", "lrc2"), _two_rates(x, uniform), strict=True))


def _fol(x: Array, uniform: Uniform) -> Shapes:
    return dict(zip(("lKa", "lKe"), _two_rates(_from_zero(x), uniform), strict=True))


def _fpl(x: Array, uniform: Uniform) -> Shapes:
    return {"xmid": _place(x, uniform()), "scal": 0.25 / _rate(x, uniform()) + np.diff(x).min() / 8}


def _logis(x: Array, uniform: Uniform) -> Shapes:
    shapes = _fpl(x, uniform)
    return shapes | {"scal": shapes["scal"] * signs(uniform(), 0.5)}


def _gompertz(x: Array, uniform: Uniform) -> Shapes:
    middle, rate = _place(x, uniform()), 2 * _rate(x, uniform()) * signs(uniform(), 0.4)
    return {"b2": np.exp(rate * middle) * signs(uniform(), 0.25), "b3": np.exp(-rate)}


def _micmen(x: Array, uniform: Uniform) -> Shapes:
    return {"K": signs(uniform(), 0.25) / _rate(_from_zero(x), uniform())}


def _weibull(x: Array, uniform: Uniform) -> Shapes:
    x = _from_zero(x)[1:]
    middle, power = np.exp(_place(np.log(x), uniform())), between(uniform(), 0.5, 6)
    return {"lrc": -power * np.log(middle), "pwr": power}


SHAPES: dict[str, Callable[[Array, Uniform], Shapes]] = {
    "SSasymp": _asymp,
    "SSasympOff": _asymp_off,
    "SSasympOrig": _asymp_orig,
    "SSbiexp": _biexp,
    "SSfol": _fol,
    "SSfpl": _fpl,
    "SSgompertz": _gompertz,
    "SSlogis": _logis,
    "SSmicmen": _micmen,
    "SSweibull": _weibull,
}
