"""From a call's arguments to its fits: the one path that every estimator and `update` take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from nlqmm._api.base import Results, views_of
from nlqmm._api.r_arguments import advice, check_method
from nlqmm._checks import check_choice
from nlqmm._core.control import Control
from nlqmm._core.errors.residual_sds import NoScatter
from nlqmm._core.options import check_control, check_tau
from nlqmm._core.problem import Problem
from nlqmm._core.records import Fit, Settings, Start
from nlqmm._data.frames import name_rows
from nlqmm._design.arguments import LEARNT_SCATTER
from nlqmm._design.build import build_linear_model, build_model
from nlqmm._design.model import BuiltModel
from nlqmm._design.start import Earlier, declared_names, resolve_start
from nlqmm._design.variances.functions import is_plain
from nlqmm._errors import EstimationError, SpecificationError
from nlqmm._estimation.diagnosis.identification import Unidentified
from nlqmm._estimation.driver import fit_all
from nlqmm._estimation.estimators.record import Estimator
from nlqmm._estimation.estimators.table import ESTIMATORS, METHODS
from nlqmm._estimation.starts.candidates import UndefinedRows
from nlqmm._formula.clauses import Effects, group_under
from nlqmm._formula.registry import is_former
from nlqmm._inference.bootstrap.progress import showing_progress
from nlqmm._inference.notes.fit_notes import fit_notes
from nlqmm._inference.notes.note import give_warnings
from nlqmm._inference.results.analysis import Analysis
from nlqmm._inference.results.view import FitView
from nlqmm._typing import Array

_SHARED = ("formula", "data", "group", "start", "weights", "missing", "control", "bounds")
_METHOD = ("method", "scatter", "censored", "effects", "correlation")
_CURVE = ("fixed", "where", "equations", "time", "responses")
ARGUMENTS = {
    "fit": (*_SHARED, *_CURVE, "tau", "random", "covariance", *_METHOD),
    "lqmm": (*_SHARED, "tau", "random", "covariance", *_METHOD),
    "nlrq": (*_SHARED, *_CURVE, "tau"),
    "nlme": (*_SHARED, *_CURVE, "random", "covariance", "variance", "correlation"),
    "nls": (*_SHARED, *_CURVE, "variance"),
}
_NO_LOADINGS = (
    " A loading on another response's random parameter, such as d in c + d * a, is not supported. "
    "Write c alone, with random='a + c ~ 1 | ...' and covariance='full'. The loading is then "
    "cov_re.loc['a', 'c'] / cov_re.loc['a', 'a']."
)


class _Carried(NamedTuple):
    """The fits that are being updated, whose starts carry over."""

    views: Sequence[FitView]


@dataclass(frozen=True, eq=False)
class Call:
    """The unchecked arguments of a public ``function``. Those that it lacks keep their defaults.

    ``definitions`` are an earlier curve's models, which may not be registered in this process.
    """

    function: str
    formula: Any
    data: Any
    group: str | None
    start: Any
    weights: str | None
    missing: str
    control: Control | None
    bounds: Any = None
    tau: Any = None
    fixed: Effects = None
    random: Any = None
    covariance: Any = "diag"
    method: str | None = None
    variance: Any = "constant"
    scatter: Any = None
    censored: Any = None
    effects: str = "normal"
    correlation: Any = None
    where: Mapping[str, str] | None = None
    equations: str | None = None
    time: str | None = None
    responses: str | None = None
    definitions: Mapping[str, Any] | None = None

    @classmethod
    def repeating(cls, views: Sequence[FitView], several: bool, changes: Mapping[str, Any]) -> Self:
        """Return the call that gave some fits, with some arguments changed."""
        model, settings = views[0].model, views[0].fit.settings
        function = "lqmm" if model.linear else ESTIMATORS[settings.method].function
        takes = ARGUMENTS[function]
        for name in changes:
            if name not in takes:
                hint = advice(name, changes[name], takes)
                raise SpecificationError(
                    f"update cannot change {name!r}, because nlqmm.{function} has no such "
                    f"argument. It can change: {', '.join(sorted(takes))}. {hint}".rstrip()
                )
        call = {
            **{k: v for k, v in model.arguments.items() if (k, v) != ("scatter", LEARNT_SCATTER)},
            "formula": model.formula,
            "data": model.table,
            "tau": [view.tau for view in views] if several else settings.tau,
            "method": settings.method,
            "variance": model.arguments.get("variance", settings.variance),
            "control": settings.control,
            "start": _Carried(views),
            **changes,
        }
        if isinstance(call["formula"], str) and "responses" not in changes:
            call["responses"] = None
        if "random" in changes and "group" not in changes:
            call["group"] = group_under(changes["random"], model.group, model.source.columns)
        kept = {name: call[name] for name in takes if name in call}
        definitions = {k: v for k, v in model.curve.definitions.items() if not is_former(k, v)}
        return cls(function, definitions=definitions, **kept)

    def run(self) -> tuple[Analysis, bool]:
        """Check, build and fit, and give the warnings. Also return whether τ was a list."""
        takes, method = ARGUMENTS[self.function], self.function
        if "method" in takes:
            check_method(self.method)
            method = check_choice("method", self.method, METHODS)
        taus, several = check_tau(self.tau) if "tau" in takes else ((None,), False)
        variance: Any = "constant" if self._variance_in_model else self.variance
        control = check_control(self.control)
        starts = [_start_at(self.start, tau) for tau in taus]
        model = self._model(ESTIMATORS[method], starts[0])
        settings = [Settings(method, tau, variance, control) for tau in taus]
        model, fits = _fit(model, settings, [resolve_start(given, model) for given in starts])
        analysis = Analysis(model, fits)
        notes = [list(fit_notes(model, fit)) for fit in fits]
        # The levels of one full model share its caveats, which are given once.
        shared = [
            n
            for n in notes[0]
            if fits[0].estimate.shares_full_model and all(n in own for own in notes)
        ]
        give_warnings(shared)
        for position, fit in enumerate(fits):
            if control.verbose:
                _print_history(FitView(analysis, position))
            give_warnings(
                [n for n in notes[position] if n not in shared],
                fit.settings.tau if several else None,
            )
        return analysis, several

    @property
    def _variance_in_model(self) -> bool:
        """Whether the variance reads columns or is each response's own, and so is no setting."""
        return isinstance(self.formula, Mapping) or not is_plain(self.variance)

    def _model(self, estimator: Estimator, start: Any) -> BuiltModel:
        shared = ("random", "group", "covariance", "weights", "missing", "bounds", *_METHOD[1:])
        options = {name: getattr(self, name) for name in shared}
        if self._variance_in_model:
            by_key = isinstance(self.variance, Mapping) and isinstance(self.formula, Mapping)
            options["variance"] = self.variance if by_key else str(self.variance)
        if estimator.at_levels:
            options["scatter"] = LEARNT_SCATTER if self.scatter is None else self.scatter
        for name in ("scatter", "censored"):
            if options[name] is not None and not estimator.at_levels:
                raise SpecificationError(
                    f"{name}= needs method='calibrated', which has a model of the errors. "
                    f"method={estimator.name!r} has only a working likelihood."
                )
        if self.correlation is not None and estimator.likelihood != "density":
            raise SpecificationError(
                "correlation= needs method='calibrated', or nlqmm.nlme for the mean. "
                f"method={estimator.name!r} has only a working likelihood."
            )
        if self.function == "lqmm":
            return build_linear_model(self.formula, self.data, **options)
        return build_model(
            self.formula,
            self.data,
            fixed=self.fixed,
            where=self.where,
            equations=self.equations,
            time=self.time,
            responses=self.responses,
            start_names=declared_names(
                start, self.formula, self.definitions, self.where, self.equations
            ),
            mixed="random" in ARGUMENTS[self.function],
            definitions=self.definitions,
            **options,
        )


def _start_at(start: Any, tau: float | None) -> Any:
    """Return the start for one level, turning a result into its numbers."""
    if isinstance(start, _Carried):
        view = _closest(start.views, tau)
        return Earlier(view.model, view.fit.start, required=False)
    if isinstance(start, Results):
        view = _closest(views_of(start), tau)
        settings, _, old = view.fit
        old = old.full_model
        return Earlier(view.model, Start(old.beta, old.cov, old.scale, settings))
    # The result of nls_list, whose module imports this one.
    if isinstance(by_cluster := getattr(start, "params", None), pd.DataFrame):
        return by_cluster.median().dropna()
    return start


def _closest(views: Sequence[FitView], tau: float | None) -> FitView:
    return min(views, key=lambda view: abs(view.fit.settings.level - (tau or 0.5)))


def _fit(
    model: BuiltModel, settings: Sequence[Settings], starts: Sequence[Start]
) -> tuple[BuiltModel, tuple[Fit, ...]]:
    """Fit each level. If that shows the response to be coarsely rounded, allow for it."""
    fits = _fit_levels(model, settings, starts)
    central = min(fits, key=lambda fit: abs(fit.settings.level - 0.5))
    if not model.may_hide_rounding or central.settings.tau is None:
        return model, fits
    rounded = model.rounded_beside(_error_sds(model.problem, central))
    if rounded is not model and central.estimate.has_learnt_errors:
        fits = _fit_levels(rounded, settings, starts)
    return rounded, fits


def _error_sds(problem: Problem, fit: Fit) -> Array:
    """Return the SD (N,) of each row about its cluster's curve, by a quantile fit."""
    estimate = fit.estimate.full_model
    fitted = problem.predict(estimate.beta, estimate.effects[problem.cluster])
    if estimate.errors is not None:
        return estimate.errors.sd(problem, fitted)
    # σ is the mean check loss, which for normal errors is their SD times the density at τ.
    density = math.exp(-(special.ndtri(fit.settings.level) ** 2) / 2) / math.sqrt(2 * math.pi)
    sds = np.empty(len(problem.y))
    for part in problem.by_response:
        # Random effects shrink σ at an extreme level, and the residuals at a central one.
        residuals = (problem.y - fitted)[part.rows]
        deviation = np.abs(residuals - np.median(residuals))
        spread = math.sqrt(math.pi / 2) * np.average(deviation, weights=part.problem.row_weights)
        sds[part.rows] = max(estimate.of_response(part).scale / density, spread)
    return sds


def _fit_levels(
    model: BuiltModel, settings: Sequence[Settings], starts: Sequence[Start]
) -> tuple[Fit, ...]:
    try:
        with showing_progress("Fitting"):
            return fit_all(model.problem, settings, starts)
    except UndefinedRows as error:
        where = ""
        if error.rows.any() and not error.rows.all():
            rows = model.to_user(error.rows)
            first = model.data.loc[rows, list(model.curve.covariates)].iloc[0]
            values = ", ".join(f"{name} is {value}" for name, value in first.items())
            where = (
                f"The curve is undefined in {name_rows(model.data.index, rows)}, where {values}, "
                "for all the values of its parameters that were tried. Drop those rows, or "
                "change the curve. "
            )
        raise EstimationError(f"{where}{error}") from None
    except NoScatter as error:
        named = name_rows(model.data.index, model.to_user(error.rows))
        raise EstimationError(error.naming(named)) from None
    except Unidentified as error:
        names = ", ".join(model.fixed_names[at] for at in error.index)
        raise SpecificationError(
            f"The data cannot determine these coefficients separately: {names}. Other values of "
            "them give the same curve. Remove one, or replace it with a number. For a parameter "
            "that is only a random effect, write 'name ~ 0' in fixed=."
            + (_NO_LOADINGS if model.response_keys and model.random_names else "")
        ) from None


def _print_history(view: FitView) -> None:
    level = "" if view.tau is None else f", tau = {view.tau:g}"
    print(f"Convergence record ({view.method}{level})")
    print(view.history.to_string())
    print(view.message)
    print("Tries of the search")
    for stage, rows, start, loglik, failure in view.fit.estimate.tries:
        reached = f"log-likelihood {loglik:.2f}" if math.isfinite(loglik) else "failed"
        values = ", ".join(f"{value:.4g}" for value in start)
        print(f"{stage}, on {rows} rows, from ({values}): {reached}. {failure}".rstrip())
