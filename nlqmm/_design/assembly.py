"""Join a specification and a frame into a checked problem. All data pass through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._core.effects import LAWS
from nlqmm._core.nesting import Nesting
from nlqmm._core.problem import Problem, Rows, not_negligible
from nlqmm._core.serial import Serial
from nlqmm._curves.covariates import Covariates
from nlqmm._data.columns import clean, finite_numbers, numbers
from nlqmm._data.misreadings import label_cautions, logarithm_cautions, reading_cautions
from nlqmm._design import estimability
from nlqmm._design.coefficients.bounds import coefficient_bounds
from nlqmm._design.coefficients.knots import with_knots
from nlqmm._design.coefficients.names import covariance_blocks, name_effects
from nlqmm._design.comparisons import Comparisons
from nlqmm._design.correlation import CLOCK_SHIFT
from nlqmm._design.dosing.doses import Doses
from nlqmm._design.dosing.events import has_events
from nlqmm._design.dosing.guards.cautions import event_cautions, unread_cautions
from nlqmm._design.dosing.guards.misreadings import unread_limits
from nlqmm._design.dosing.table import EventTable
from nlqmm._design.groups import Groups
from nlqmm._design.main_covariate import choose_main_covariate
from nlqmm._design.matrices import TIMES, Design
from nlqmm._design.measurement.censoring import Response, flags, read_response
from nlqmm._design.measurement.intervals import response_intervals, with_far_limits
from nlqmm._design.measurement.rounding import Rounding
from nlqmm._design.scatter import ScatterDesign
from nlqmm._design.specification import Specification
from nlqmm._design.terms.encoders import Factor
from nlqmm._errors import DataError
from nlqmm._messages import listing
from nlqmm._typing import Array, Indices


@dataclass(eq=False, repr=False)
class Assembly:
    """A problem with its labels. Row i of the problem is row ``order[i]`` of ``data``.

    ``source`` has the dropped rows too, or the whole event table, which ``doses`` has read.
    With nested groups, ``random_names`` are the ``effect_names`` with their level after a bar.
    A rounded response has either a ``rounding``, which is allowed for, or a ``fine_rounding``.
    """

    spec: Specification
    problem: Problem
    design: Design
    source: pd.DataFrame
    data: pd.DataFrame
    n_dropped: int
    doses: Doses | None
    comparisons: Comparisons
    order: Indices
    clusters: pd.Index
    groups: Groups | None
    fixed_names: tuple[str, ...]
    random_names: tuple[str, ...]
    effect_names: tuple[str, ...]
    cautions: tuple[str, ...]
    rounding: Rounding | None
    fine_rounding: Rounding | None


class _Samples(NamedTuple):
    """The rows that may hold a response: as ``given``, ``cleaned``, and as complete ``data``."""

    given: pd.DataFrame
    cleaned: pd.DataFrame
    complete: Array
    data: pd.DataFrame


class _Clustering(NamedTuple):
    """The ``groups``, if any, and each row's ``cluster`` and ``weights``, (N,) each."""

    groups: Groups | None
    cluster: Indices
    weights: Array


class _Errors(NamedTuple):
    """A ``design`` with its scatter and correlation, the rounding, and the rows' ``intervals``."""

    design: Design
    rounding: Rounding | None = None
    fine_rounding: Rounding | None = None
    intervals: Array | None = None


def assemble(spec: Specification, table: pd.DataFrame) -> Assembly:
    """Clean, check, encode and sort the rows. Warnings are returned, not given."""
    cautions: list[str] = []
    comparisons = Comparisons.learn(spec.label_tests, table)
    frame = comparisons.added_to(table)
    spec = with_far_limits(spec, frame)
    doses = Doses(spec, frame) if has_events(spec) else None
    samples = _samples(spec, frame, doses, cautions)
    data = samples.data
    spec = with_knots(spec, data)

    clustering = groups, cluster, _ = _clustering(spec, data, cautions)
    if groups is not None:
        spec = _with_outcomes(spec, data, cluster)
    if doses is None:
        cautions += unread_cautions(frame, samples.complete, spec.measured, int(cluster.max()) + 1)
        cautions += unread_limits(spec, EventTable(frame), samples.complete)
    else:
        cautions += event_cautions(spec, doses.events, responses=True)
    # The rows of several responses get their left sides and their errors from `assemble_part`.
    censoring = None if spec.several else spec.arguments.get("censored")
    response = read_response(spec, censoring, data, cluster)

    estimability.check_unique([variable.label for variable in spec.variables])
    design = Design.learn(spec, data, samples.given, cautions)
    if doses is not None:
        design = replace(design, extra_covariates=doses.extra_covariates)
    names = name_effects(spec, design, groups)
    estimability.check_observed(response.sides, len(names.fixed))
    estimability.check_size(response.y, spec.response.text, len(names.fixed))
    for encoder in design.encoders.values():
        if isinstance(encoder, Factor) and encoder.variable.argument.curve is None:
            cautions += label_cautions(data[encoder.variable.argument.text], encoder.levels)
    x, values = design.read(data, cautions)
    errors = _Errors(design)
    if spec.several is None:
        errors = _errors(spec, design, data, x, values, response, clustering, cautions)
    design, rounding, fine, intervals = errors

    order = _canonical_order(spec, data, doses, [*x, *values.values()], response, clustering)
    covariates = doses.samples.covariates(x, samples.complete) if doses else Covariates(tuple(x))
    rows = design.rows(covariates.at(order), {k: v[order] for k, v in values.items()}, len(data))
    sizes, weights = _sizes_and_weights(spec, clustering, order)
    blocks = covariance_blocks(spec, rows, names)
    problem = Problem(
        **parts_of(rows),
        **_in_order(response, intervals, order),
        sizes=sizes,
        weights=weights,
        covariance="full" if blocks else spec.arguments["covariance"],
        blocks=blocks,
        effects_law=LAWS[spec.arguments.get("effects", "normal")],
        nesting=Nesting(names.outer, groups.unit) if groups and spec.outer else None,
        beta_bounds=coefficient_bounds(spec.arguments.get("bounds"), rows, names.fixed),
    )
    estimability.check_effects(problem, names.fixed, names.random)
    for array in (*problem.x, *problem.fixed, *problem.random, problem.y, sizes, weights):
        array.flags.writeable = False
    return Assembly(
        spec=spec,
        problem=problem,
        design=design,
        source=samples.cleaned if doses is None else table.copy(),
        data=data,
        n_dropped=len(samples.cleaned) - len(data),
        doses=doses,
        comparisons=comparisons,
        order=order,
        clusters=data.index[order] if groups is None else groups.clusters,
        groups=groups,
        fixed_names=names.fixed,
        random_names=names.random,
        effect_names=names.effects,
        cautions=tuple(dict.fromkeys(cautions)),
        rounding=rounding,
        fine_rounding=fine,
    )


def assemble_part(spec: Specification, joint: Assembly, rows: Indices) -> Assembly:
    """Return the assembly of one of several responses, which has some ``rows`` of their problem."""
    cautions: list[str] = []
    spec, kept = replace(spec, curve=joint.spec.curve), np.sort(joint.order[rows])
    data, order = joint.data.take(kept), np.searchsorted(kept, joint.order[rows])
    groups, cluster = None, np.arange(len(data))
    if joint.groups is not None:
        groups, cluster = joint.groups.within(data)
        spec = _with_outcomes(spec, data, cluster)
    weights = joint.problem.row_weights[rows][np.argsort(order)]
    clustering = _Clustering(groups, cluster, weights)

    response = read_response(spec, spec.arguments.get("censored"), data, cluster)
    estimability.check_own_rows(response.y, response.sides, spec.formula)
    estimability.check_size(response.y, spec.response.text, 1)
    design = Design.learn(spec, data, data, cautions, joint.design)
    design = replace(design, extra_covariates=joint.design.extra_covariates)
    x, values = design.read(data, cautions)
    errors = _errors(spec, design, data, x, values, response, clustering, cautions)

    problem = joint.problem.keep_rows(rows)
    coded = errors.design.rows(problem.x, {k: v[order] for k, v in values.items()}, len(data))
    problem = replace(problem, **parts_of(coded), **_in_order(response, errors.intervals, order))
    return replace(
        joint,
        spec=spec,
        problem=problem,
        design=errors.design,
        data=data,
        order=order,
        clusters=data.index[order] if groups is None else groups.clusters,
        groups=groups,
        cautions=tuple(dict.fromkeys(cautions)),
        rounding=errors.rounding,
        fine_rounding=errors.fine_rounding,
    )


def _errors(
    spec: Specification,
    design: Design,
    data: pd.DataFrame,
    x: Sequence[Array],
    values: Mapping[str, Array],
    response: Response,
    clustering: _Clustering,
    cautions: list[str],
) -> _Errors:
    """Learn how one response is rounded, and what its scatter and correlation may follow."""
    rounding, fine = _rounding(spec, data, design.covariates(x, values), response, clustering)
    span = float(np.ptp(response.y))
    intervals = response_intervals(spec, rounding, data, response.y, response.sides, span)
    if "scatter" in spec.arguments:
        exact = response.observed & (rounding is None)
        scatter = _scatter(spec, design, x, values, response.y, exact, clustering)
        design = replace(design, scatter=scatter)
        if scatter.height is not None and spec.response.curve is None:
            cautions += logarithm_cautions(data, spec.measured, spec.roles.names)
    design = replace(design, serial=_serial(spec, data, values, clustering))
    return _Errors(design, rounding, fine, intervals)


def _in_order(response: Response, intervals: Array | None, order: Indices) -> dict[str, Any]:
    """Return the fields of a `Problem` that describe its response."""
    found = {"y": response.y, "censored": response.sides, "bounds": response.limits}
    found["intervals"] = intervals
    return {name: None if each is None else each[order] for name, each in found.items()}


def parts_of(rows: Rows) -> dict[str, Any]:
    """Return all that some rows hold, as the arguments that give it to a `Problem`."""
    return {field.name: getattr(rows, field.name) for field in fields(Rows) if field.init}


def _samples(
    spec: Specification, frame: pd.DataFrame, doses: Doses | None, cautions: list[str]
) -> _Samples:
    """Settle the types of the used columns, and drop the rows with missing values."""
    given = doses.samples.frame if doses else frame
    for part in spec.parts or [spec]:
        if isinstance(censoring := part.arguments.get("censored"), str):
            flags(given, censoring)
    cleaned, missing, doubts = clean(given, spec.roles)
    cautions += doubts
    if doses is not None:  # what superpose derives is missing only where the time or the group is
        missing = {name: rows for name, rows in missing.items() if name not in doses.dosing.columns}
        missing[doses.time] = np.isnan(numbers(given[doses.time]))
    if spec.several:
        missing = _missing_where_read(spec, cleaned, missing)
    rule = spec.arguments["missing"]
    complete = estimability.complete_rows(missing, cleaned.index, rule, cautions, bool(doses))
    data = cleaned if complete.all() else cleaned.take(np.flatnonzero(complete))
    if spec.several:
        _check_each_response(spec, cleaned, missing, complete)
    cautions += reading_cautions(data, spec.roles.names)
    return _Samples(given, cleaned, complete, data)


def _missing_where_read(
    spec: Specification, frame: pd.DataFrame, missing: Mapping[str, Array]
) -> dict[str, Array]:
    """Keep each column's missing rows only where the row's own response reads that column."""
    several = spec.several
    assert several is not None
    numbers = several.numbers(frame)
    found = {several.column: numbers < 0}
    for name, rows in missing.items():
        readers = [k for k, part in enumerate(spec.parts) if name in part.roles.names]
        if readers and name != several.column:
            found[name] = rows & np.isin(numbers, readers)
        elif name not in (spec.measured, several.column):  # the time of an event table
            found[name] = rows
    return found


def _check_each_response(
    spec: Specification, frame: pd.DataFrame, missing: Mapping[str, Array], complete: Array
) -> None:
    assert spec.several is not None
    numbers = spec.several.numbers(frame)
    for number, key in enumerate(spec.several.keys):
        if not complete[own := numbers == number].any():
            blank = [name for name, rows in missing.items() if rows[own].any()]
            raise DataError(
                f"Every row of the response {key!r} has a missing value, in {listing(blank)}. Fill "
                "those in on its own rows."
            )


def _clustering(spec: Specification, data: pd.DataFrame, cautions: list[str]) -> _Clustering:
    weights = np.ones(len(data))
    if (weighted := spec.arguments["weights"]) is not None:
        weights = finite_numbers(data, weighted)
        estimability.check_weights(weights, weighted, data.index)
    if not spec.levels:
        return _Clustering(None, np.arange(len(data)), weights)
    groups, cluster = Groups.learn(data, spec.levels, mixed=bool(spec.random))
    for name, labels in zip(groups.columns, groups.labels, strict=True):
        cautions += label_cautions(data[name], labels)
    return _Clustering(groups, cluster, weights)


def _sizes_and_weights(
    spec: Specification, clustering: _Clustering, order: Indices
) -> tuple[Indices, Array]:
    """Return each cluster's number of rows and its weight, in the problem's order."""
    groups, cluster, weights = clustering
    if groups is None:
        return np.ones(len(order), np.intp), weights[order]
    what = f"The weights {spec.arguments['weights']!r}"
    advice = "A weight counts copies of a whole cluster. It is no precision, as R's are."
    return np.bincount(cluster), groups.per_unit(weights, cluster, what, advice)[groups.unit]


def _with_outcomes(spec: Specification, data: pd.DataFrame, cluster: Indices) -> Specification:
    """Rule out as the measurement what is constant in each cluster, such as a baseline."""
    if len(spec.outcomes) < 2 or not spec.conventions.measured_column_varies:
        return spec
    first = np.unique(cluster, return_index=True)[1][cluster]
    columns = {name: finite_numbers(data, name) for name in spec.outcomes}
    return replace(spec, solved_for=tuple(k for k, v in columns.items() if (v != v[first]).any()))


def _canonical_order(
    spec: Specification,
    data: pd.DataFrame,
    doses: Doses | None,
    predictors: Sequence[Array],
    response: Response,
    clustering: _Clustering,
) -> Indices:
    """Sort by cluster and then by content, so that the order of the user's rows leaves no trace."""
    keys = [*predictors, response.y]
    if response.sides is not None:
        keys.append(response.sides)
    if response.limits is not None and spec.conventions.sorted_by_limits:
        keys += list(response.limits.T)
    if doses is not None:
        keys = [*doses.times_of(data)[:3], *keys]
    keys = [*keys, clustering.weights] if clustering.groups is None else [clustering.cluster, *keys]
    return np.lexsort([key for key in reversed(keys) if (key != key[0]).any()])


def _scatter(
    spec: Specification,
    design: Design,
    x: Sequence[Array],
    values: Mapping[str, Array],
    y: Array,
    exact: Array,
    clustering: _Clustering,
) -> ScatterDesign:
    if spec.scatter is None:
        return ScatterDesign()
    ones, names = np.ones((len(y), 1)), design.scatter_terms.names
    terms = design.scatter_terms.matrix(values, ones)
    estimability.check_rank(np.hstack([ones, terms]), ["Intercept", *names], "scatter")
    covariates = design.covariates(x, values)
    cluster = clustering.cluster if clustering.groups else np.zeros(len(y), np.intp)
    weights, ignored = clustering.weights, spec.conventions.light_rows_ignored
    along = choose_main_covariate(spec, covariates, cluster, weights)
    learnt = ScatterDesign.learn(
        covariates, along, terms, names, y, exact, weights, light_rows_ignored=ignored
    )
    # A scatter that followed a logarithm's distance from 0 would depend on the unit.
    if spec.logarithmic and spec.conventions.unitless_log_scatter:
        return replace(learnt, height=None)
    return learnt


def _serial(
    spec: Specification, data: pd.DataFrame, values: Mapping[str, Array], clustering: _Clustering
) -> Serial | None:
    if spec.correlation is None:
        return None
    shift = np.unique(data.get(CLOCK_SHIFT, 0), return_inverse=True)[1]
    runs = clustering.cluster * (shift.max() + 1) + shift
    weights = clustering.weights
    return spec.correlation.learn(values[TIMES], runs, weights, data.index, spec.conventions)


def _rounding(
    spec: Specification,
    data: pd.DataFrame,
    covariates: Mapping[str, Array],
    response: Response,
    clustering: _Clustering,
) -> tuple[Rounding | None, Rounding | None]:
    """Return the response's rounding, in the first place if it is coarse and else in the second."""
    _, cluster, weights = clustering
    counted = response.observed
    if spec.conventions.rounding_in_any_unit:
        counted = counted & not_negligible(weights)
    values = numbers(data[spec.measured])[counted]
    name = choose_main_covariate(spec, covariates, cluster, weights)
    along = np.zeros(len(values)) if name is None else covariates[name][counted]
    if (rounding := Rounding.of(values, along, spec.conventions)) is None:
        return None, None
    if spec.coarsely_rounded or rounding.shows_as_coarse(values, along, cluster[counted]):
        return rounding, None
    return None, rounding
