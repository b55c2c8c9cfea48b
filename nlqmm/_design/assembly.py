"""Join a specification and a frame into a checked problem. All data pass through here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlqmm._core.problem import Problem
from nlqmm._data.columns import clean, finite_numbers
from nlqmm._data.labels import levels_of
from nlqmm._data.misreadings import label_cautions, reading_cautions
from nlqmm._design import estimability
from nlqmm._design.encoders import Factor
from nlqmm._design.matrices import Block, Design
from nlqmm._design.specification import Specification
from nlqmm._typing import Array, Indices


@dataclass(frozen=True, eq=False)
class Assembly:
    """A problem with its labels. Row i of the problem is row ``order[i]`` of ``data``."""

    problem: Problem
    design: Design
    source: pd.DataFrame
    data: pd.DataFrame
    order: Indices
    clusters: pd.Index
    fixed_names: tuple[str, ...]
    random_names: tuple[str, ...]
    cautions: tuple[str, ...]


def assemble(spec: Specification, frame: pd.DataFrame) -> Assembly:
    """Clean, check, encode and sort the rows. Warnings are returned, not given."""
    group, weighted = spec.arguments["group"], spec.arguments["weights"]
    source, missing, cautions = clean(frame, spec.roles)
    complete = estimability.complete_rows(
        missing, source.index, spec.arguments["missing"], cautions
    )
    data = source if complete.all() else source.take(np.flatnonzero(complete))
    cautions += reading_cautions(data, spec.roles.names)

    y = spec.response.evaluate(data)
    weights = np.ones(len(y))
    if weighted is not None:
        weights = finite_numbers(data, weighted)
        estimability.check_weights(weights, weighted, data.index)
    if group is not None:
        cluster, clusters = levels_of(data[group])
        estimability.check_clusters(group, clusters, len(y), bool(spec.random))
        cautions += label_cautions(group, clusters)

    estimability.check_unique([variable.label for variable in spec.variables])
    design = Design.learn(spec, data)
    fixed_names, random_names = _names(spec, design.fixed), _names(spec, design.random)
    estimability.check_size(y, spec.response.text, len(fixed_names))
    for encoder in design.encoders.values():
        if isinstance(encoder, Factor):
            cautions += label_cautions(encoder.variable.argument.text, encoder.levels)
    x, values = design.read(data)

    if group is None:
        order = _canonical_order([*x, *values.values(), y, weights])
        clusters, sizes, weights = data.index[order], np.ones(len(y), np.intp), weights[order]
    else:
        order = _canonical_order([cluster, *x, *values.values(), y])
        clusters, sizes = clusters.rename(group), np.bincount(cluster)
        advice = "A weight counts copies of a whole cluster. It is no precision, as R's are."
        weights = estimability.per_cluster(
            weights, cluster, clusters, f"The weights {weighted!r}", advice
        )
    rows = design.rows([v[order] for v in x], {k: v[order] for k, v in values.items()}, len(y))
    covariance = spec.arguments["covariance"]
    problem = Problem(
        spec.curve, rows.x, rows.fixed, rows.random, y[order], sizes, weights, covariance
    )
    _check_effects(problem, fixed_names, random_names)
    for array in (*problem.x, *problem.fixed, *problem.random, problem.y, sizes, weights):
        array.flags.writeable = False
    notes = tuple(dict.fromkeys(cautions))
    return Assembly(
        problem, design, source, data, order, clusters, fixed_names, random_names, notes
    )


def _canonical_order(keys: Sequence[Array]) -> Indices:
    """Sort by each key in turn, so that the order of the user's rows leaves no trace."""
    return np.lexsort([key for key in reversed(keys) if (key != key[0]).any()])


def _names(spec: Specification, blocks: Sequence[Block]) -> tuple[str, ...]:
    names: list[str] = []
    for parameter, block in zip(spec.curve.parameters, blocks, strict=True):
        if spec.linear:
            names += block.names
        elif block.products == ((),):
            names.append(parameter)
        else:
            names += [f"{parameter}.{name}" for name in block.names]
    estimability.check_unique(names)
    return tuple(names)


def _check_effects(problem: Problem, fixed: Sequence[str], random: Sequence[str]) -> None:
    for block, at in zip(problem.fixed, problem.fixed_slices, strict=True):
        estimability.check_rank(block, fixed[at], "fixed")
    for block, at in zip(problem.random, problem.random_slices, strict=True):
        estimability.check_rank(block, random[at], "random")
        if block.shape[1] > 1:
            first = problem.offsets[problem.cluster]
            estimability.check_variances(block, first, random[at], problem.covariance)
