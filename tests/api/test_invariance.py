"""Results do not depend on units, dtypes, labels, the order of rows, or a model's spelling.

Each case draws a mixture of features. ``python tests/api/test_invariance.py 8 60`` tries the seeds
from 8 to 59, one change at a time.
"""

import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")

FEATURES = ("weights", "censoring", "nesting", "scatter", "log", "eta", "rounding", "correlation")
SD = 0.1  # of a measurement about its own curve, on the log scale
# Far below the sampling error, which is about 0.3 SDs, but above the error of integration.
TOLERANCES = {"curves": 0.05, "forecasts": 0.05, "own forecasts": 0.05, "llf": 0.3}


@dataclass(frozen=True)
class Case:
    data: pd.DataFrame
    features: frozenset
    method: str
    limit: float
    unit: float = 1.0
    respelt: bool = False


def draw(seed):
    """Any two features meet within the seeds 1 to 7. Later ones are drawn at random."""
    rng = np.random.default_rng(seed)
    paired = [(k & seed).bit_count() % 2 == 0 for k in range(1, 8)]
    chosen = [*paired, seed % 2 == 0] if seed < 8 else rng.random(8) < 0.45
    features, method = frozenset(np.compress(chosen, FEATURES).tolist()), "calibrated"
    if seed >= 8 and seed % 4 < 2:
        features -= {"censoring", "scatter", "correlation"}
        method = ("quadrature", "nlme")[seed % 4]
    plot, x = np.repeat(np.arange(24), 6), np.tile([0.0, 1, 2, 3, 5, 8], 24)
    block = plot // 3 if "nesting" in features else plot
    top = 20 + 4 * (block % 2) + rng.normal(0, 2, 24)[plot]
    top += rng.normal(0, 2, 24)[block] * ("nesting" in features)
    y = top * np.exp(-0.2 * x + SD * rng.standard_t(8, len(x)))
    # Multiples of 1/1024 are the same in single precision.
    y = np.round(y / 2) * 2 if "rounding" in features else np.round(y * 1024) / 1024
    columns = {"block": block, "plot": plot, "arm": np.where(block % 2, "b", "a"), "x": x, "y": y}
    data = pd.DataFrame(columns).assign(w=rng.choice([1, 1, 1, 2, 3], 24)[block], row=range(len(y)))
    return Case(data, features, method, 4.0 if "rounding" in features else 4.5)


def units(case, rng):
    unit = 10.0 ** rng.choice([-6, -3, 2, 5])
    data = case.data.assign(y=case.data.y * unit, x=case.data.x * rng.choice([1 / 16, 1440]))
    return replace(case, data=data, unit=unit)


def dtypes(case, rng):
    data = case.data.astype({"w": "UInt8", "arm": "category", "x": rng.choice(["Float64", "O"])})
    return replace(case, data=data.astype({"y": "float32" if case.unit == 1 else "Float64"}))


def labels(case, rng):
    names, data = rng.permutation(1000), case.data
    new = {"plot": [f"p {names[k]}" for k in data["plot"]], "block": -0.5 * names[data.block]}
    return replace(case, data=data.assign(arm=data.arm.map({"a": "z", "b": "y"}), **new))


def order(case, rng):
    data = case.data.sample(frac=1, random_state=rng)
    return replace(case, data=data.set_axis(rng.integers(5, size=len(data))))


def copies(case, _):
    if "weights" not in case.features:
        return case
    data = case.data.reset_index(drop=True)
    data = data.loc[data.index.repeat(data.w.astype(int))]
    copy = data.groupby(level=0).cumcount().astype(str)
    data = data.assign(**{k: data[k].astype(str) + "/" + copy for k in ("block", "plot")})
    return replace(case, data=data, features=case.features - {"weights"})


def spelling(case, _):
    return replace(case, respelt=True)


CHANGES = (units, dtypes, labels, order, copies, spelling)


def fit(case):
    has, data, options = case.features.__contains__, case.data, {}
    effect = "eta" if has("eta") != case.respelt else "A"
    top, group = "(A + eta)" if effect == "eta" else "A", "block/plot" if has("nesting") else "plot"
    curve = f"SSasymp(x, 0, {top}, lk)" if case.respelt else f"{top} * exp(-exp(lk) * x)"
    fixed = {"A": "0 + arm" if case.respelt else "arm", "lk": "1"}
    options["fixed"] = fixed | ({"eta": "0"} if effect == "eta" else {})
    options["random"] = f"{effect} ~ 1 | {group}"
    if has("weights"):
        options["weights"] = "w"
    if has("scatter"):
        options["scatter"] = "~ factor(arm)" if case.respelt else "~ arm"
    if has("correlation"):
        options["correlation"] = "~ x | plot" if case.respelt else "~ x"
    if has("censoring"):
        limit = case.limit * case.unit
        data = data.assign(flag=data.y <= limit, y=data.y.clip(lower=limit))
        options["censored"] = "flag" if case.respelt else {"below": limit}
    formula = f"log(y) ~ log({curve})" if has("log") else f"y ~ {curve}"
    if case.method == "nlme":
        return nlqmm.nlme(formula, data, **options)
    return nlqmm.fit(formula, data, 0.8, method=case.method, **options)


def outcome(case):
    """Return the curves and forecasts at each row, in SDs, and the likelihood in common units."""
    result, log = fit(case), "log" in case.features
    found = {"curves": result.predict(level=0)}
    if case.method == "calibrated":
        found |= {"forecasts": result.forecast(level=0), "own forecasts": result.forecast()}
    found = pd.DataFrame({name: values.to_numpy() for name, values in found.items()})
    found = ((found if log else np.log(found)) - np.log(case.unit)) / SD
    found = found.groupby(case.data.row.to_numpy()).first()
    exact = case.data.y > case.limit * case.unit if "censoring" in case.features else True
    count = np.sum(
        exact * (case.data.w if "weights" in case.features else case.data.w**0).astype(int)
    )
    return found.assign(llf=result.llf + (not log) * count * np.log(case.unit))


def misses(expected, case):
    gaps = (outcome(case) - expected).abs().max(skipna=False)
    return {name: round(gap, 3) for name, gap in gaps.items() if not gap <= TOLERANCES[name]}


@pytest.mark.parametrize("seed", range(1, 10))
def test_nothing_depends_on_what_should_not_matter(seed):
    changed = case = draw(seed)
    rng = np.random.default_rng(seed)
    for change in CHANGES:
        changed = change(changed, rng)
    assert misses(outcome(case), changed) == {}, sorted(case.features)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    for seed in range(*map(int, sys.argv[1:])):
        case, rng = draw(seed), np.random.default_rng(seed)
        expected = outcome(case)
        found = {change.__name__: misses(expected, change(case, rng)) for change in CHANGES}
        print(seed, case.method, *sorted(case.features), {k: v for k, v in found.items() if v})
