"""Record a release's public names and its numbers, which later releases must keep.

Run ``python tests/release/freeze.py`` with that release installed. Never rewrite an old record.
"""

import inspect
import json
import warnings
from pathlib import Path

import pandas as pd

import nlqmm

HERE = Path(__file__).parent
TAUS = (0.1, 0.5, 0.9)
MODELS = {
    "indometh": ("conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)", "A1 + lrc1 + A2 ~ 1", "Subject"),
    "soybean": ("weight ~ SSlogis(Time, Asym, xmid, scal)", "Asym ~ 1", "Plot"),
    "orange": ("circumference ~ SSlogis(age, Asym, xmid, scal)", "Asym ~ 1", "Tree"),
    "theoph": ("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "lKa + lCl ~ 1", "Subject"),
    "loblolly": ("height ~ SSasymp(age, Asym, R0, lrc)", "Asym ~ 1", "Seed"),
    "co2": ("uptake ~ SSasympOff(conc, Asym, lrc, c0)", "Asym ~ 1", "Plant"),
    "orthodont": ("distance ~ a + b * (age - 11)", "a + b ~ 1", "Subject"),
}
# The package's own stages read these. The manual names none of them, so none is promised.
CURVE_INTERNALS = (
    *("dosing", "other_form", "sums", "sums_series", "superposed"),
    *("traits", "rough", "accuracy", "failure", "equations", "solves_equations"),
    "alters_infusions",
)
CASES = [
    *((n, m, t) for n in MODELS for m in ("quadrature", "laplace", "nlrq") for t in TAUS),
    *((n, m, None) for n in MODELS for m in ("nlme", "nls")),
]


def fit(name, method, tau):
    formula, random, group = MODELS[name]
    call = {"formula": formula, "data": nlqmm.datasets.load(name), "group": group}
    if name == "orthodont":
        call["fixed"] = "a + b ~ 1"
    if method == "nls":
        return nlqmm.nls(**call)
    if method == "nlme":
        return nlqmm.nlme(**call, random=random)
    if method == "nlrq":
        return nlqmm.nlrq(**call, tau=tau)
    return nlqmm.fit(**call, tau=tau, random=random, method=method)


def numbers(case):
    result = fit(*case).bootstrap(40, seed=1, n_jobs=1)
    return {"params": result.params.tolist(), "llf": result.llf, "bse": result.bse.tolist()}


def arguments(function):
    """Return each argument's name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def surface():
    """Return every public name, with a function's arguments or an exception's bases."""
    model = nlqmm.nls("y ~ a * x", {"x": [1, 2, 3], "y": [2, 4, 7]}, fixed="a ~ 1").model
    owners = {"": nlqmm, "datasets.": nlqmm.datasets, "simulation.": nlqmm.simulation}
    items = {f"{k}{name}": getattr(v, name) for k, v in owners.items() for name in v.__all__}
    for name, item in {**items, "model": model, "model.curve": model.curve}.items():
        if inspect.ismodule(item):
            continue
        if not (inspect.isclass(item) and issubclass(item, Exception)):
            # What a table inherits from pandas is not ours to promise.
            is_frame = inspect.isclass(item) and issubclass(item, pd.DataFrame)
            members = vars(item) if is_frame else dir(item)
            items |= {f"{name}.{k}": getattr(item, k) for k in members if k[0] != "_"}
    found, hidden = {}, {f"model.curve.{name}" for name in CURVE_INTERNALS}
    for name, item in items.items():
        if inspect.isroutine(item) or name in ("Control", "WaldTest"):
            found[name] = arguments(item)
        elif inspect.isclass(item) and issubclass(item, Exception):
            found[name] = {"bases": [base.__name__ for base in item.__mro__]}
        else:
            found[name] = None
    return {name: entry for name, entry in found.items() if name not in hidden}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record = {"surface": surface(), "numbers": {str(case): numbers(case) for case in CASES}}
    with (HERE / f"{nlqmm.__version__}.json").open("x") as file:
        file.write(json.dumps(record))
