"""What the user asked for: a model without its data."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._core.conventions import CURRENT, Conventions
from nlqmm._curves.curve import Curve
from nlqmm._curves.structure import is_logarithm
from nlqmm._data.columns import Roles
from nlqmm._data.frames import column
from nlqmm._data.labels import levels_of, match
from nlqmm._design.correlation import Correlation
from nlqmm._design.terms.grammar import Terms, parse_terms
from nlqmm._design.terms.variables import ColumnExpression, Variable
from nlqmm._design.variances.functions import VarianceCall, parse_variance
from nlqmm._formula.clauses import Level
from nlqmm._formula.parser import LabelTest, source_column
from nlqmm._formula.tree import Node
from nlqmm._typing import Indices


class Several(NamedTuple):
    """The responses of a joint model: the ``column`` of their keys, and their own ``parts``.

    A ``wide`` table has no such column until it is stacked.
    """

    column: str
    wide: bool
    parts: dict[str, Specification]

    @property
    def keys(self) -> tuple[str, ...]:
        """The responses' names."""
        return tuple(self.parts)

    def numbers(self, frame: pd.DataFrame) -> Indices:
        """Return each row's position among the keys, or −1 if it has none of them."""
        codes, labels = levels_of(column(frame, self.column))
        found = match(pd.Index(self.keys, dtype=object), labels)
        numbers = np.full(len(labels) + 1, -1)
        numbers[found[found >= 0]] = np.flatnonzero(found >= 0)
        return numbers[codes]


@dataclass(frozen=True, eq=False)
class Specification:
    """A model without its data. ``arguments`` are the builder's, in a form that JSON can hold.

    ``levels`` has the columns that label each level of clusters, outermost first. ``random`` has
    the terms of the innermost level, and ``outer`` those of the level above it, if there is one.
    A model that an earlier release saved keeps that release's ``conventions``, so that it gives
    the numbers that it gave. ``solved_for`` are the `outcomes` that the data leave, once `assemble`
    has seen them. ``coarsely_rounded`` is set once a fit has shown that the response is.
    ``far_limits`` is the column that bounds censored values from their other side, if there is one.

    A joint model has ``several`` responses, and no errors of its own. Each of those has the joint
    ``curve``, of which its ``own_curve`` is the branch that it takes. That branch leaves the
    ``unused_parameters`` to the other responses.
    """

    formula: str
    response: ColumnExpression
    curve: Curve
    fixed: dict[str, Terms]
    random: dict[str, Terms]
    linear: bool
    arguments: dict[str, Any]
    levels: tuple[Level, ...]
    outer: dict[str, Terms]
    conventions: Conventions = CURRENT
    solved_for: tuple[str, ...] = ()
    coarsely_rounded: bool = False
    far_limits: str | None = None
    several: Several | None = None
    own_curve: Curve | None = None
    unused_parameters: frozenset[str] = frozenset()

    @property
    def parts(self) -> tuple[Specification, ...]:
        """The specification of each of several responses, or else nothing."""
        return tuple(self.several.parts.values()) if self.several else ()

    @property
    def measured_columns(self) -> tuple[str, ...]:
        """The `measured` column of every response."""
        return tuple(dict.fromkeys(part.measured for part in self.parts or [self]))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The curve's covariates, without those that only another response reads."""
        own = (self.own_curve or self.curve).covariates
        return tuple(name for name in self.curve.covariates if name in own)

    def with_coarse_rounding(self, keys: Collection[str]) -> Specification:
        """Return a joint specification in which these responses are also coarsely rounded."""
        assert self.several is not None
        parts = {
            key: replace(part, coarsely_rounded=True) if key in keys else part
            for key, part in self.several.parts.items()
        }
        return replace(self, several=self.several._replace(parts=parts))

    def _error_argument(self, name: str) -> Any:
        return None if self.several else self.arguments.get(name)

    @cached_property
    def scatter(self) -> Terms | None:
        """The terms that are added to the logarithm of a scale that is learnt."""
        text = self._error_argument("scatter") or "constant"
        return None if text == "constant" else parse_terms(text.removeprefix("~").strip())

    @cached_property
    def correlation(self) -> Correlation | None:
        """The serial correlation of the errors. Those of several responses have the same times."""
        if self.several:
            return next((part.correlation for part in self.parts if part.correlation), None)
        text = self.arguments.get("correlation")
        return None if text is None else Correlation.parse(text)

    @cached_property
    def variance(self) -> tuple[VarianceCall, ...]:
        """A mean model's variance functions."""
        text = self._error_argument("variance")
        return () if text is None else parse_variance(text)

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The distinct variables of all the terms."""
        return self._variables_without(frozenset())

    @cached_property
    def own_variables(self) -> tuple[Variable, ...]:
        """Those variables, without the ones that only another response reads."""
        return self._variables_without(self.unused_parameters)

    def _variables_without(self, parameters: frozenset[str]) -> tuple[Variable, ...]:
        sides = self.fixed, self.random, self.outer
        terms = [each for side in sides for name, each in side.items() if name not in parameters]
        terms += [self.scatter] if self.scatter else []
        variables = [v for each in terms for v in each.all_variables]
        variables += [v for call in self.variance for v in call.variables]
        return tuple({v.identity: v for v in variables}.values())

    @cached_property
    def predictors(self) -> frozenset[str]:
        """The columns on the right side, and in terms."""
        in_terms = (name for variable in self.own_variables for name in variable.argument.columns)
        return frozenset(map(source_column, (*self.covariates, *in_terms)))

    @cached_property
    def label_tests(self) -> tuple[LabelTest, ...]:
        """The comparisons of columns with quoted labels, wherever they stand."""
        names = [*self.response.columns, *self.curve.covariates]
        names += [name for variable in self.variables for name in variable.argument.columns]
        names += self.curve.dosing.columns.values() if self.curve.dosing else ()
        names += self.curve.equations.dose_columns if self.curve.equations else ()
        tests = [*filter(None, map(LabelTest.named, names))]
        return tuple(dict.fromkeys(tests + [t for part in self.parts for t in part.label_tests]))

    @property
    def limit_columns(self) -> list[str]:
        """The columns of censoring limits. A row that is blank in one has no such limit."""
        censored = self._error_argument("censored")
        limits = censored.values() if isinstance(censored, dict) else ()
        return [limit for limit in limits if isinstance(limit, str)]

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The left side's columns that may be the measurement, as they are no predictors."""
        return self.solved_for or tuple(
            name
            for name in self.response.columns
            if name not in self.predictors and not LabelTest.named(name)
        )

    @property
    def measured(self) -> str:
        """The first of those: conc, in log(conc/Dose)."""
        return self.outcomes[0]

    @property
    def logarithmic(self) -> bool:
        """Whether the response is a logarithm, whose zero depends on the measurement's unit."""
        left = self.response.curve
        tree, parameters = (self.own_curve or self.curve).tree, set(self.curve.parameters)
        if self.conventions.guarded_log_scatter:
            tree = _unguarded(tree, parameters)
        return is_logarithm(tree, parameters, terms=False) or (
            left is not None and is_logarithm(left.tree, {self.measured}, terms=True)
        )

    @cached_property
    def roles(self) -> Roles:
        """The columns that the model uses."""
        if self.several:
            return Roles.joined([*(part.roles for part in self.parts), self._own_roles])
        return self._own_roles

    @property
    def _own_roles(self) -> Roles:
        weights, censored = self.arguments["weights"], self._error_argument("censored")
        roles: dict[str, list[str]] = {
            "numbers": [*self.response.columns, *self.covariates],
            "labels": list(self.levels[-1]) if self.levels else [],
            "either": [],
        }
        for variable in self.own_variables:
            roles[variable.role] += variable.argument.columns
        roles["numbers"] += [name for name in (weights, censored) if isinstance(name, str)]
        if self.correlation and self.correlation.time:
            roles["numbers"].append(self.correlation.time)
        roles["optional"] = [name for name in self.limit_columns if name not in roles["numbers"]]
        roles["optional"] += [self.far_limits] if self.far_limits else []
        tests = {name: test for name in roles["numbers"] if (test := LabelTest.named(name))}
        roles["numbers"] = [name for name in roles["numbers"] if name not in tests]
        roles["labels"] += [test.column for test in tests.values()]
        return Roles(**roles)


def _unguarded(tree: Node, parameters: set[str]) -> Node:
    """Drop a curve's fallback, as in ifelse(C > 0, log(C), -10) or pmax(log(C), -10)."""
    if tree.op not in ("_ifelse", "_max", "_min"):
        return tree
    branches = [branch for branch in tree.args[-2:] if branch.names & parameters]
    return _unguarded(branches[0], parameters) if len(branches) == 1 else tree
