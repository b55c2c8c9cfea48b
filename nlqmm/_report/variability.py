"""The variation between clusters, as a variance, an SD or a coefficient of variation."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nlqmm._design.model import BuiltModel
from nlqmm._formula.tree import Node
from nlqmm._inference.notes.note import joined
from nlqmm._inference.results.view import FitView
from nlqmm._typing import Array

# The SD of a logarithm over its mean would look like a CV and be none, as with 10^logEC50.
_NAMED_AS_LOGARITHM = re.compile(r"l[A-Z]|[lL]og|ln|p(EC|IC|K)")


class Variation(NamedTuple):
    """One random effect's variation: the estimate, and then any interval's two ends."""

    measure: str
    effect: str
    values: Array


def variations(
    view: FitView, measure: str, alpha: float | None
) -> tuple[list[Variation], list[str]]:
    """Return each random effect's variation, with an interval if there is an alpha, and notes."""
    names = view.model.random_names
    variances = np.diag(view.fit.estimate.cov)[:, None]
    notes = []
    if alpha is not None and names:
        variances = view.conf_int_re(alpha).to_numpy()[: len(names)]
        notes.append("The intervals of the variation between clusters are from the bootstrap.")
    if measure != "cv":
        values = variances if measure == "variance" else np.sqrt(variances)
        label = "Var" if measure == "variance" else "SD"
        return [Variation(label, *pair) for pair in zip(names, values, strict=True)], notes

    found, meanings = [], dict[str, list[str]]()
    for name, variance, (parameter, mean) in zip(names, variances, _intercepts(view), strict=True):
        if parameter is not None and is_logarithm(view.model, parameter):
            with np.errstate(over="ignore"):
                found.append(Variation("CV%", name, 100 * np.sqrt(np.expm1(variance))))
            meaning = "the CV is that of the parameter's exponential, 100 sqrt(exp(variance) - 1)"
        elif mean > 0 and not _NAMED_AS_LOGARITHM.match(str(parameter)):
            found.append(Variation("CV%", name, 100 * np.sqrt(variance) / mean))
            meaning = "the CV is 100 times the SD over the parameter's mean, taken as known"
        else:
            found.append(Variation("SD", name, np.sqrt(variance)))
            meaning = "the SD is shown, as a CV needs a positive parameter or its natural logarithm"
        meanings.setdefault(meaning, []).append(name)
    return found, [*(f"For {joined(own)}, {text}." for text, own in meanings.items()), *notes]


def _intercepts(view: FitView) -> Iterator[tuple[str | None, float]]:
    """Yield each random intercept's parameter, and that one's mean if it is positive."""
    problem, beta = view.model.problem, view.fit.estimate.beta
    for s, (parameter, phi) in enumerate(
        zip(problem.curve.parameters, problem.phi(beta), strict=True)
    ):
        rows = view.analysis.influence.rows_with(problem.fixed_slices[s])
        phi, weights = phi[rows], problem.row_weights[rows]
        mean = np.average(phi, weights=weights) if (phi > 0).all() else np.nan
        for column in problem.random[s].T:
            yield (parameter, mean) if (column == 1).all() else (None, np.nan)


def is_logarithm(model: BuiltModel, parameter: str) -> bool:
    """Tell whether the curve takes a parameter as a logarithm wherever it uses it.

    It is then a term of a sum that is exponentiated, that holds a logarithm, or that is the model
    of a logarithm.
    """

    def holds(node: Node, logged: bool) -> bool:
        for term in (terms := list(_summed(node))):
            if term.op == "name" and term.name == parameter:
                if not (logged or any(each.op == "_log" for each in terms)):
                    return False
            elif parameter in term.names and term.op != "_state":
                inside = (holds(arg, term.op == "exp") for arg in term.args)
                if not all(inside):
                    return False
        return True

    lines = list[Node]()
    if (system := model.curve.equations) is not None:
        dosing = system.bioavailability, system.lag, system.duration, system.rate
        lines = [n for each in (system.derivatives, system.initial, *dosing) for n in each.values()]
    for own in [*map(model.of_response, model.response_keys)] or [model]:
        left, right = own.spec.response.curve, own.spec.own_curve or own.curve
        if not holds(right.tree, left is not None and left.tree.op == "_log"):
            return False
    return all(holds(line, False) for line in lines)


def _summed(node: Node) -> Iterator[Node]:
    if node.op in ("+", "-", "neg"):
        for arg in node.args:
            yield from _summed(arg)
    else:
        yield node
