"""A model: a specification joined to its data, with the labels that the problem lacks.

`Model._to_dict` is part of the file format, so its keys may be added to but never changed. Loading
builds the model again from its text and data, which passes every check and learns the same levels
and transforms, and then compares the labels with the saved ones.

============  ===============================================================================
formula       The text, ``response ~ curve``, or ``response ~ terms`` if linear
linear        Whether it is a linear model
arguments     group, covariance, weights, missing, random and (unless linear) fixed
mixed         Whether it has random effects
parameters    The curve's parameters
definitions   The registered models that the curve calls: inputs, parameters and expression
data          The used columns, with the dropped rows: a frame as `storage` describes it
fixed_names   The coefficients, in the order of β
random_names  The random effects, in the order of u
clusters      The clusters' labels as text, in the order of the effects; null with no group
============  ===============================================================================
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._design import given, specification, storage
from nlqmm._design.arguments import Effects, clauses
from nlqmm._design.assembly import Assembly, assemble
from nlqmm._design.checks import per_cluster
from nlqmm._design.columns import numbers
from nlqmm._design.frames import as_frame, column, locate
from nlqmm._design.labels import levels_of, match, show
from nlqmm._design.problem import Rows
from nlqmm._design.specification import Specification
from nlqmm._errors import DataError, DataWarning, LoadError, SpecificationError, warn
from nlqmm._typing import Array, Indices


@dataclass(frozen=True, eq=False)
class NewRows:
    """The ``rows`` of new data that are ``complete``, in their order; and the whole ``index``."""

    rows: Rows
    complete: Array
    index: pd.Index


class Model:
    """A curve with its fixed and random terms, and the data that it is fitted to.

    A result holds one as ``model``. Its underscored members serve the package's later stages.

    Attributes
    ----------
    formula, response : str
        The formula, and its left side.
    curve : Curve
        The parsed curve, with its ``parameters``, ``expression`` and ``derivatives``.
    group, weights : str or None
        Column names.
    covariance : {"diag", "full", "identity", "compound"}
    fixed_names, random_names : tuple of str
        The names of β and of u.
    clusters : Index
        The clusters' labels. With no group, each row is a cluster.
    data : DataFrame
        A copy of the rows used, on the user's index and in the user's order.
    n_dropped : int
        Rows left out for missing values.
    """

    def __init__(self, spec: Specification, parts: Assembly) -> None:
        self._spec, self._design, self._order = spec, parts.design, parts.order
        self.formula, self.response = spec.formula, spec.response.text
        self.curve, self._linear = spec.curve, spec.linear
        self.group: str | None = spec.arguments["group"]
        self.weights: str | None = spec.arguments["weights"]
        self.covariance: str = spec.arguments["covariance"]
        self._problem, self.clusters = parts.problem, parts.clusters
        self.fixed_names, self.random_names = parts.fixed_names, parts.random_names
        self._source, self.data = parts.source, parts.data
        self.n_dropped = len(self._source) - len(self.data)
        self._factors = parts.design.factors
        self._numeric = tuple(name for name in parts.design.columns if name not in self._factors)

    def __repr__(self) -> str:
        clusters = "" if self.group is None else f" in {len(self.clusters)} clusters"
        return f"<Model {' '.join(self.formula.split())}: {len(self.data)} rows{clusters}>"

    @property
    def endog(self) -> pd.Series:
        """The response, after any expression on the formula's left side."""
        return pd.Series(self._to_user(self._problem.y), self.data.index, name=self.response)

    @property
    def F(self) -> Array:
        """Each row's matrix F in φ = Fβ + Gu: (rows, parameters, fixed effects)."""
        return self._stack(self._problem.fixed, self._problem.fixed_slices)

    @property
    def G(self) -> Array:
        """Each row's matrix G in φ = Fβ + Gu: (rows, parameters, random effects)."""
        return self._stack(self._problem.random, self._problem.random_slices)

    def _stack(self, blocks: Sequence[Array], slices: Sequence[slice]) -> Array:
        matrices = np.zeros((len(self.data), len(blocks), slices[-1].stop))
        for s, (block, at) in enumerate(zip(blocks, slices, strict=True)):
            matrices[self._order, s, at] = block
        return matrices

    @property
    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that build it again, in a form that JSON can hold."""
        items = self._spec.arguments.items()
        return {key: list(value) if isinstance(value, list) else value for key, value in items}

    def _to_user(self, values: Array) -> Array:
        """Put (N, ...) values from the problem's order into that of ``data``."""
        values = np.asarray(values)
        result = np.empty_like(values)
        result[self._order] = values
        return result

    def _start_vector(self, start: Mapping[str, Any] | pd.Series | Sequence[float] | None) -> Array:
        """Return starting values as β (p,), with NaN where none is given."""
        fixed = clauses(self._spec.arguments.get("fixed"), "fixed")
        listed = [name for clause in fixed for name in clause.parameters]
        return given.start_vector(start, self._problem, self.fixed_names, self._linear, listed)

    def _encode(self, newdata: Any, *, effects: bool) -> NewRows:
        """Code new rows as the fitted ones were. Without effects, G has no columns."""
        frame = as_frame(newdata)
        design = self._design if effects else self._design.pooled()
        complete, factors = np.ones(len(frame), dtype=bool), design.factors
        for name in design.columns:
            series = column(frame, name, "The model needs it to predict. ")
            complete &= levels_of(series)[0] >= 0 if name in factors else ~np.isnan(numbers(series))
        x, values = design.read(frame if complete.all() else frame.take(np.flatnonzero(complete)))
        return NewRows(design.rows(x, values, int(complete.sum())), complete, frame.index)

    def _cluster_codes(self, newdata: Any) -> Indices:
        """Return each new row's position in ``clusters``, or -1 if it has none."""
        frame = as_frame(newdata)
        if self.group is None or self.group not in frame.columns:
            return np.full(len(frame), -1, dtype=np.intp)
        codes, labels = levels_of(column(frame, self.group))
        return np.append(match(labels, self.clusters), -1)[codes]

    def _strata_codes(self, columns: str | Sequence[str]) -> Indices:
        """Return each cluster's stratum (M,), from columns constant within clusters."""
        names = list(columns) if isinstance(columns, list | tuple) else [columns]
        if not all(isinstance(name, str) for name in names):
            raise SpecificationError("strata must be a column's name, or a list of names.")
        strata = np.zeros(len(self.clusters), dtype=np.intp)
        for name in map(str, names):
            codes, levels = levels_of(column(self.data, name))
            if (codes < 0).any():
                raise DataError(
                    f"The strata {name!r} are missing in {locate(self.data.index, codes < 0)}. "
                    "Give every cluster a stratum."
                )
            what, advice = f"The strata {name!r}", "Stratify by a property of whole clusters."
            own = per_cluster(
                codes[self._order], self._problem.cluster, self.clusters, what, advice
            )
            strata = np.unique(strata * len(levels) + own, return_inverse=True)[1]
        return strata

    def _to_dict(self) -> dict[str, Any]:
        """Return the saved form, which strict JSON can hold."""
        return {
            "formula": self.formula,
            "linear": self._linear,
            "arguments": self._arguments,
            "mixed": bool(self.random_names),
            "parameters": list(self.curve.parameters),
            "definitions": self.curve.definitions,
            "data": storage.dump_frame(self._source[list(self._spec.roles.names)]),
            **self._labels(),
        }

    @classmethod
    def _from_dict(cls, saved: Mapping[str, Any]) -> Model:
        """Return the model that `_to_dict` saved."""
        frame, options = storage.load_frame(saved["data"]), saved["arguments"]
        if saved["linear"]:
            spec = specification.linear(saved["formula"], frame, options["random"], options)
        else:
            effects = options["fixed"], options["random"]
            declared = saved["parameters"], saved["mixed"], saved["definitions"]
            spec = specification.nonlinear(saved["formula"], frame, *effects, options, *declared)
        model = cls(spec, assemble(spec, frame))
        for key, labels in model._labels().items():
            if labels != saved[key]:
                raise LoadError(
                    f"The saved {key} do not match the saved data: the file is damaged."
                )
        return model

    def _labels(self) -> dict[str, list[str] | None]:
        return {
            "fixed_names": list(self.fixed_names),
            "random_names": list(self.random_names),
            "clusters": None if self.group is None else list(map(show, self.clusters.tolist())),
        }


def build_model(
    formula: str,
    data: Any,
    *,
    fixed: Effects = None,
    random: Effects = None,
    group: str | None = None,
    covariance: str = "diag",
    weights: str | None = None,
    missing: str = "drop",
    start_names: Collection[str] = (),
    mixed: bool = True,
    definitions: Mapping[str, Any] | None = None,
) -> Model:
    """Build a nonlinear model from the arguments of `nlqmm.fit`.

    ``start_names`` may declare parameters. Unless ``mixed``, a group only defines clusters.
    ``definitions`` are an earlier curve's, for models that may not be registered in this process.
    """
    frame = as_frame(data)
    options = {"group": group, "covariance": covariance, "weights": weights, "missing": missing}
    spec = specification.nonlinear(
        formula, frame, fixed, random, options, start_names, mixed, definitions
    )
    return _build(spec, frame)


def build_linear_model(
    formula: str,
    data: Any,
    *,
    random: str | None = "~ 1",
    group: str | None = None,
    covariance: str = "diag",
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Build a linear model from the arguments of `nlqmm.lqmm`."""
    frame = as_frame(data)
    options = {"group": group, "covariance": covariance, "weights": weights, "missing": missing}
    return _build(specification.linear(formula, frame, random, options), frame)


def _build(spec: Specification, frame: pd.DataFrame) -> Model:
    parts = assemble(spec, frame)
    for message in parts.cautions:
        warn(message, DataWarning)
    return Model(spec, parts)
