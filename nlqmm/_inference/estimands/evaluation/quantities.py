"""What to estimate: the curve, or an expression in its parameters and features."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlqmm._curves.curve import Curve
from nlqmm._data.columns import numbers
from nlqmm._design.model import BuiltModel
from nlqmm._errors import FormulaError, SpecificationError
from nlqmm._formula.lexer import outside, split, unquote
from nlqmm._formula.parser import parse, source_column
from nlqmm._formula.tree import Node
from nlqmm._inference.bootstrap.progress import advance
from nlqmm._inference.estimands.evaluation import features
from nlqmm._inference.estimands.evaluation.columns import (
    curve_columns,
    is_factor,
    observed,
    parameter_columns,
)
from nlqmm._inference.estimands.evaluation.features import HALVINGS, Axis, Found, Remark
from nlqmm._inference.estimands.evaluation.subjects import Points, Profiles, Subjects
from nlqmm._messages import listing, nearest
from nlqmm._typing import Array

_SCANNED_CURVES = 25_000  # that are held in memory at once, or fewer if they have many doses
_SCANNED_SUBJECTS = 1000
_USUAL_DOUBLINGS = 4  # of the range, before an area with no end has settled


class _Form(NamedTuple):
    """How a feature is found, and the arguments after x, of which the first few are required.

    It usually takes so many ``passes`` over the curves, which is what a progress bar counts.
    """

    find: Callable[..., Found]
    arguments: tuple[str, ...]
    required: int
    passes: int


_FEATURES = {
    "area": _Form(features.area, ("from", "to"), 2, passes=1),
    "peak": _Form(features.peak, ("from", "to"), 2, passes=HALVINGS + 2),
    "peak_at": _Form(features.peak_at, ("from", "to"), 2, passes=HALVINGS + 2),
    "steepest_at": _Form(features.steepest_at, ("from", "to"), 2, passes=HALVINGS + 1),
    "slope": _Form(features.slope, ("at",), 0, passes=1),
    "reach": _Form(features.reach, ("value", "from", "to"), 1, passes=HALVINGS + 2),
}
_CALL = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])([\w.]+)\s*\(""")
_INSTEAD = {"auc": "area", "cmax": "peak", "tmax": "peak_at", "ed": "reach", "ed50": "reach"}
_ENDLESS = ("Inf", "inf")


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number that each subject has: the curve's value, or else an ``expression``.

    In the expression, each of the ``features`` stands as a covariate, under its key.
    """

    model: BuiltModel
    text: str
    expression: Curve | None
    features: dict[str, Feature]

    @classmethod
    def curve(cls, model: BuiltModel) -> Quantity:
        """Return the curve itself."""
        return cls(model, curve_name(model, model.response_keys), None, {})

    @classmethod
    def parse(cls, model: BuiltModel, text: str) -> Quantity:
        """Read an expression, which is written as a curve is. Nothing in the text is run."""
        parse(text)
        rest, found = text, dict[str, Feature]()
        while call := next((m for m in _CALL.finditer(rest) if m[1] in _FEATURES), None):
            opening = call.end() - 1
            end = opening + next(outside(rest[opening:])) + 1
            key = f"feature {len(found) + 1}"
            found[key] = Feature.parse(model, call[1], rest[call.start() : end])
            rest = f"{rest[: call.start()]}`{key}`{rest[end:]}"
        try:
            expression = model.expression(rest)
        except FormulaError as error:
            names = [m[1] for m in _CALL.finditer(rest) if m[1] and f"'{m[1]}'" in str(error)]
            if names and (hint := nearest(names[0], _FEATURES, _INSTEAD)):
                raise FormulaError(
                    f"{names[0]!r} is not a feature of a curve. {hint}The features are "
                    f"{listing(_FEATURES)}."
                ) from None
            raise
        if expression.dosing is not None:
            raise FormulaError("superpose belongs in the model's formula. Leave it out here.")
        own, fitted = expression.equations, model.curve.equations
        if own is not None and fitted is not None and own.columns != fitted.columns:
            raise SpecificationError(
                f"The states in {text!r} depend on other columns than the fitted curve does, so "
                "they cannot be worked out here."
            )
        known = {*found, *model.curve.covariates, *model.data, *curve_columns(model, effects=True)}
        for name in expression.covariates:
            if name not in known:
                raise _unknown(model, name)
        return cls(model, " ".join(text.split()), expression, found)

    @property
    def is_fixed(self) -> bool:
        """Whether it is known without the coefficients."""
        return self.expression is not None and not (self.expression.parameters or self.features)

    @property
    def is_positive(self) -> bool:
        """Whether its very form makes it positive, as that of ``log(2) / exp(lKe)`` does."""
        return self.expression is not None and _is_positive(self.expression.tree)

    @property
    def passes(self) -> int:
        """About how many times it evaluates each subject's curve."""
        if self.expression is None:
            return 1
        return self.expression.solves_equations + sum(f.passes for f in self.features.values())

    def columns(self, *, effects: bool = False, through_curve: bool = True) -> list[str]:
        """Name the data's columns that it depends on, or those that it names or has in terms."""
        if self.expression is None:
            return curve_columns(self.model, effects=effects)
        names = parameter_columns(self.model, self.expression.parameters, effects=effects)
        names += [source_column(n) for n in self.expression.covariates if n not in self.features]
        if self.expression.solves_equations and through_curve:
            names += curve_columns(self.model, effects=effects)
        for feature in self.features.values():
            if through_curve:
                names += [n for n in curve_columns(self.model, effects=effects) if n != feature.x]
            for argument in filter(None, feature.arguments.values()):
                names += argument.columns(effects=effects, through_curve=through_curve)
        return list(dict.fromkeys(names))

    def evaluate(self, subjects: Subjects, betas: Array) -> Found:
        """Return its value (K, C) for each subject, under each set of coefficients (K, p)."""
        with np.errstate(all="ignore"):
            if self.expression is None:
                return Found(subjects.as_they_are().curves(betas, len(subjects)))
            found = {key: each.evaluate(subjects, betas) for key, each in self.features.items()}
            inputs = {key: each.values for key, each in found.items()}
            values = self._computed(self.expression, inputs, subjects, betas)
        remarks = tuple(remark for each in found.values() for remark in each.remarks)
        return Found(np.array(np.broadcast_to(values, (len(betas), len(subjects)))), remarks)

    def _computed(
        self, expression: Curve, inputs: dict[str, Array], subjects: Subjects, betas: Array
    ) -> Array:
        """Return the expression's values, given those of its features."""
        names = (*expression.parameters, *expression.covariates)
        if wanted := [name for name in names if name not in inputs]:
            points = subjects.as_they_are()
            inputs = inputs | dict(self._inputs(wanted, points, betas))
        phi, x = (
            [inputs[n] for n in each] for each in (expression.parameters, expression.covariates)
        )
        if not expression.solves_equations:
            return expression.value(phi, x)
        # A state of the equations needs the subjects' past too.
        x = [np.broadcast_to(each, (len(betas), len(subjects))) for each in x]
        values = np.empty((len(betas), len(subjects)))
        for k in range(len(betas)):
            past = replace(points.rows.x, columns=tuple(each[k] for each in x))
            values[k] = expression.value([each[k] for each in phi], past)
            advance("curve", len(subjects))
        return values

    def _inputs(self, names: list[str], at: Points, betas: Array) -> Iterator[tuple[str, Array]]:
        """Yield the values of parameters (K, C), and those of covariates (C,)."""
        curve = self.model.curve
        phi = np.array([at.rows.phi(beta, at.effects) for beta in betas])
        for name in names:
            if name in curve.parameters:
                yield name, phi[:, curve.parameters.index(name)]
            elif name in curve.covariates:
                yield name, at.rows.x[curve.covariates.index(name)]
            elif name in at.frame.columns:
                yield name, numbers(at.frame[name])
            else:
                raise SpecificationError(
                    f"{self.text!r} uses {name!r}, of which these rows have no single value. Write "
                    "the number in its place."
                )


@dataclass(frozen=True, eq=False)
class Feature:
    """One call such as ``area(Time, 0, 24)``. An argument of None is an infinite upper end."""

    name: str
    text: str
    x: str
    arguments: dict[str, Quantity | None]

    @classmethod
    def parse(cls, model: BuiltModel, name: str, text: str) -> Feature:
        """Read a call, and check its column and its arguments."""
        given = _bound(name, text)
        x = _column_along(model, unquote(written := given.pop("x")), text)
        if name == "slope":
            given.setdefault("at", written if unquote(written) == x else f"`{x}`")
        arguments: dict[str, Quantity | None] = {}
        for key, value in given.items():
            if value in _ENDLESS and (name, key) != ("area", "to"):
                raise SpecificationError(
                    f"In {text}, {key} must be finite. Only an area has no end."
                )
            arguments[key] = argument = None if value in _ENDLESS else Quantity.parse(model, value)
            if key in ("from", "to") and argument is not None and not argument.is_fixed:
                raise SpecificationError(
                    f"In {text}, the ends of the range must be numbers or columns, and {value!r} "
                    "is estimated."
                )
        return cls(name, " ".join(text.split()), x, arguments)

    @property
    def passes(self) -> int:
        """About how many times it evaluates each subject's curve."""
        inner = [_USUAL_DOUBLINGS if a is None else a.passes for a in self.arguments.values()]
        return _FEATURES[self.name].passes + sum(inner)

    def evaluate(self, subjects: Subjects, betas: Array) -> Found:
        """Return the feature (K, C) of each subject's curve, with remarks that name it."""
        marks = np.nanquantile(observed(subjects.model, self.x), np.linspace(0, 1, 5))
        values, remarks = {}, list[Remark]()
        for key, argument in self.arguments.items():
            own = betas[:1] if key in ("from", "to") else betas
            found = Found(np.full((1, len(subjects)), np.inf))
            if argument is not None:
                found = argument.evaluate(subjects, own)
            values[key] = found.values[0] if key in ("from", "to") else found.values
            remarks += found.remarks
        own_remarks = self._check_range(subjects, values, marks, len(betas))

        parts = []
        for block in _blocks(subjects, len(betas)):
            axis = Axis(Profiles(subjects.take(block), self.x, betas), marks)
            parts.append(_FEATURES[self.name].find(axis, *(v[..., block] for v in values.values())))
        for same in zip(*(part.remarks for part in parts), strict=True):
            own_remarks.append(same[0]._replace(where=np.hstack([each.where for each in same])))
        if subjects.back is None and subjects.model.spec.response.curve is not None:
            hint = f"undefined on the scale of {subjects.model.response} (try back_transform=True)"
            own_remarks = [r._replace(text=r.text.replace("undefined", hint)) for r in own_remarks]
            if self._seeks_unlogged_value(subjects.model):
                text = (
                    f"seeks that value of {subjects.model.response}, and not of "
                    f"{subjects.model.spec.measured} (for that, pass back_transform=True)"
                )
                own_remarks.append(Remark(text, np.ones((len(betas), len(subjects)), dtype=bool)))
        remarks += [each._replace(text=f"{self.text} {each.text}") for each in own_remarks]
        return Found(np.hstack([part.values for part in parts]), tuple(remarks))

    def _seeks_unlogged_value(self, model: BuiltModel) -> bool:
        """Tell whether a curve of logarithms is to reach a value that seems to be none.

        That is a plain number, or one in the parameters of a curve that is logged as a whole.
        """
        value, left = self.arguments.get("value"), model.spec.response.curve
        if value is None or left is None or not model.spec.logarithmic or "log" in value.text:
            return False
        return value.is_fixed or (model.spec.own_curve or model.curve).tree.op == left.tree.op

    def _check_range(
        self, subjects: Subjects, values: dict[str, Array], marks: Array, sets: int
    ) -> list[Remark]:
        """Refuse an empty range, and remark on one that lies far from the data."""
        if "from" not in values:
            return []
        low, high = values["from"], values["to"]
        if not (np.isfinite(low) & (low < high)).all():
            raise SpecificationError(f"In {self.text}, the range must run from low to high.")
        least, most = marks[0], marks[-1]
        margin = np.inf if subjects.regimens else (most - least) / 2
        far = ((low < least - margin) & (low != 0)) | (np.isfinite(high) & (high > most + margin))
        text = f"is an extrapolation, as the data run from {least:.4g} to {most:.4g}"
        return [Remark(text, np.tile(far, (sets, 1)))]


def _blocks(subjects: Subjects, sets: int) -> list[Array]:
    """Split the subjects into blocks whose scans fit in memory."""
    doses = (
        0
        if subjects.regimens is None
        else np.bincount(subjects.regimens.breaks()[0]).max(initial=0)
    )
    size = int(min(_SCANNED_CURVES / sets, _SCANNED_SUBJECTS) / (1 + doses / 20))
    return np.array_split(np.arange(len(subjects)), -(-len(subjects) // max(size, 1)))


def _bound(name: str, text: str) -> dict[str, str]:
    """Match a call's arguments as R does: by name first, and the rest by position."""
    form = _FEATURES[name]
    wanted, given, unnamed = ("x", *form.arguments), {}, []
    for argument in (arguments := split(text[text.index("(") + 1 : -1], ",")):
        if named := re.fullmatch(r"(\w+)\s*=(?!=)(.*)", argument, re.DOTALL):
            given[named[1]] = named[2].strip()
        else:
            unnamed.append(argument)
    given |= dict(zip([key for key in wanted if key not in given], unnamed, strict=False))
    complete = set(given) in (set(wanted), set(wanted[: 1 + form.required]))
    if not complete or len(given) < len(arguments) or not all(given.values()):
        usages = dict.fromkeys(
            f"{name}({', '.join(wanted[:n])})" for n in (1 + form.required, None)
        )
        raise FormulaError(f"Cannot read {text}. Call it as {' or '.join(usages)}.")
    return {key: given[key] for key in wanted if key in given}


def _column_along(model: BuiltModel, name: str, text: str) -> str:
    known = [each for each in curve_columns(model, effects=True) if not is_factor(model, each)]
    if model.doses is not None:
        known = [each for each in known if each in model.source.columns]
    if name not in known:
        raise SpecificationError(
            f"In {text}, {name!r} is not a numeric covariate of the curve. {nearest(name, known)}"
            f"The curve runs along {listing(known) or 'none'}."
        )
    return name


def _unknown(model: BuiltModel, name: str) -> SpecificationError:
    parameters = model.curve.parameters
    hint = nearest(name, parameters)
    if name in model.fixed_names:
        hint = "It is a coefficient, and functions of those are the job of derived(). "
    return SpecificationError(
        f"{name!r} is neither a parameter of the curve nor a column. {hint}The parameters are "
        f"{listing(parameters)}."
    )


def _is_positive(node: Node) -> bool:
    if node.constant is not None:
        return node.constant > 0
    if node.op == "^":
        return _is_positive(node.args[0])
    return node.op == "exp" or (node.op in ("*", "/", "+") and all(map(_is_positive, node.args)))


def curve_name(model: BuiltModel, keys: Sequence[str]) -> str:
    """Name the curve of the only response, or of some of several, by the scale that each is on."""
    return ", ".join(_left_side(model, key) for key in keys) or model.response


def _left_side(model: BuiltModel, key: str) -> str:
    """Name one of several responses, with any function that its formula applies to it."""
    own = model.of_response(key)
    if own.spec.response.curve is None:
        return key
    return own.response if own.spec.measured == key else f"{own.response} of {key}"
