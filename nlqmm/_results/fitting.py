"""From a call's arguments to a result: the one path that every estimator and `update` take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from nlqmm._checks import check_choice
from nlqmm._design.model import build_linear_model, build_model
from nlqmm._errors import SpecificationError
from nlqmm._estimation.diagnosis import Unidentified
from nlqmm._estimation.records import Method, Settings, Start
from nlqmm._estimation.run import estimate
from nlqmm._inference.bootstrap import Fit
from nlqmm._results.analysis import Analysis
from nlqmm._results.arguments import check_control, check_tau
from nlqmm._results.multi import QuantileResults
from nlqmm._results.notes import fit_notes, give_warnings
from nlqmm._results.result import Result
from nlqmm._results.start import Earlier, declared_names, resolve_start

if TYPE_CHECKING:
    from nlqmm._design.model import Model

_MIXED_QUANTILE: tuple[Method, ...] = ("quadrature", "laplace")
_SHARED = ("formula", "data", "group", "start", "weights", "missing", "control")
_ARGUMENTS = {
    "fit": (*_SHARED, "tau", "fixed", "random", "covariance", "method"),
    "lqmm": (*_SHARED, "tau", "random", "covariance", "method"),
    "nlrq": (*_SHARED, "tau", "fixed"),
    "nlme": (*_SHARED, "fixed", "random", "covariance", "variance"),
    "nls": (*_SHARED, "fixed"),
}


def fit_call(
    function: str,
    formula: str,
    data: Any,
    *,
    tau: Any = None,
    method: Any = None,
    variance: Any = "constant",
    start: Any,
    control: Any,
    **design: Any,
) -> Any:
    """Check, build and fit a call of one of the public functions, and give its warnings."""
    takes = _ARGUMENTS[function]
    method = check_choice("method", method, _MIXED_QUANTILE) if "method" in takes else function
    levels, several = check_tau(tau) if "tau" in takes else ((None,), False)
    variance = check_choice("variance", variance, ("constant", "power"))
    control = check_control(control)
    starts = [_start_at(start, level) for level in levels]
    if function == "lqmm":
        model = build_linear_model(formula, data, **design)
    else:
        names = declared_names(starts[0], formula, design.get("definitions"))
        model = build_model(formula, data, start_names=names, mixed="random" in takes, **design)

    fits = tuple(
        _fit(model, Settings(method, level, variance, control), resolve_start(given, model))
        for level, given in zip(levels, starts, strict=True)
    )
    analysis = Analysis(model, fits)
    result = QuantileResults(analysis) if several else Result(analysis)
    for member in result._members():
        if control.verbose:
            _print_history(member)
        give_warnings(fit_notes(model, member._fit), member.tau if several else None)
    return result


def update_call(members: Sequence[Result], several: bool, changes: Mapping[str, Any]) -> Any:
    """Repeat the call that gave some results, with some arguments changed."""
    model, first = members[0].model, members[0]._fit
    method = first.settings.method
    function = "lqmm" if model._linear else "fit" if method in _MIXED_QUANTILE else method
    takes = _ARGUMENTS[function]
    for name in changes:
        if name not in takes:
            raise SpecificationError(
                f"update cannot change {name!r}, because nlqmm.{function} has no such argument. "
                f"It can change: {', '.join(sorted(takes))}."
            )
    call = {
        **model._arguments,
        "formula": model.formula,
        "tau": [member.tau for member in members] if several else first.settings.tau,
        "method": method,
        "variance": first.settings.variance,
        "control": first.settings.control,
        "start": _Carried(members),
        **changes,
    }
    if "data" not in changes:
        call["data"] = model._source
    call = {name: call[name] for name in takes if name in call}
    if not model._linear:
        # A loaded curve may call a model that is not registered in this process.
        call["definitions"] = model.curve.definitions
    return fit_call(function, **call)


class _Carried:
    """The starts of the results that are being updated."""

    def __init__(self, members: Sequence[Result]) -> None:
        self.members = members


def _start_at(start: Any, level: float | None) -> Any:
    """Return the start for one level, turning a result into its numbers."""
    if isinstance(start, _Carried):
        nearest = _nearest(start.members, level)
        return Earlier(nearest.model, nearest._fit.start, required=False)
    if isinstance(start, Result | QuantileResults):
        nearest = _nearest(start._members(), level)
        settings, _, old = nearest._fit
        return Earlier(nearest.model, Start(old.beta, old.cov, old.scale, settings))
    return start


def _nearest(members: Sequence[Result], level: float | None) -> Result:
    return min(members, key=lambda member: abs((member.tau or 0.5) - (level or 0.5)))


def _fit(model: Model, settings: Settings, start: Start) -> Fit:
    try:
        return Fit(settings, start, estimate(model._problem, settings, start))
    except Unidentified as error:
        names = ", ".join(model.fixed_names[at] for at in error.index)
        raise SpecificationError(
            f"The data cannot determine these coefficients separately: {names}. Other values of "
            "them give the same curve. Remove one, or replace it with a number."
        ) from None


def _print_history(result: Result) -> None:
    level = "" if result.tau is None else f", tau = {result.tau:g}"
    print(f"Convergence record ({result.method}{level})")
    print(result.history.to_string())
    print(result.message)
