"""Each cluster's own parameters, and expressions and features of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._data.labels import levels_of
from nlqmm._design.dosing.doses import EVENT_ROW
from nlqmm._design.dosing.events import read_events
from nlqmm._design.dosing.table import RESERVED
from nlqmm._design.model import BuiltModel
from nlqmm._errors import EstimateWarning, SpecificationError
from nlqmm._inference.bootstrap.progress import waiting
from nlqmm._inference.estimands.evaluation.features import Found
from nlqmm._inference.estimands.evaluation.quantities import Quantity
from nlqmm._inference.estimands.evaluation.regimens import SampledTable
from nlqmm._inference.estimands.evaluation.subjects import Subjects
from nlqmm._inference.estimands.means import back_transform_of, scale_notes
from nlqmm._inference.estimands.names import for_rows, row_names
from nlqmm._inference.intervals.hypotheses import labelled_texts
from nlqmm._inference.notes.note import Note, joined
from nlqmm._inference.prediction.predict import cluster_effects
from nlqmm._inference.prediction.targets import INNERMOST, PredictionRows, prediction_rows
from nlqmm._inference.results.view import FitView
from nlqmm._messages import listing
from nlqmm._typing import Indices

_PERIOD = "dosing period"


class Individuals(NamedTuple):
    """A table of the clusters at each level, its notes at each, and its columns of covariates."""

    tables: list[pd.DataFrame]
    notes: list[list[Note]]
    covariates: list[str]


class _Clusters(NamedTuple):
    """The table's rows: one for each cluster, and for each value of the columns that ``split`` it.

    The ``covariates`` begin with the groups' labels.
    """

    subjects: Subjects
    cluster: Indices
    covariates: pd.DataFrame
    split: list[str]


def individual_parameters(
    views: Sequence[FitView], expressions: Any, given: Any, back_transform: bool, response: Any
) -> Individuals:
    """Evaluate some quantities for each cluster; see `nlqmm.Result.parameters`."""
    whole = views[0].model
    if not whole.problem.q or whole.groups is None:
        raise SpecificationError(
            "This fit has no random effects, so its clusters have no parameters of their own. For "
            "the curve's parameters and features, call emmeans('~ 1', param=...)."
        )
    model = whole if response is None else whole.of_response(response)
    quantities = _quantities(model, expressions)
    if model.response_keys and any(each.features for each in quantities.values()):
        raise SpecificationError(
            f"A feature belongs to one response. Choose it from {listing(model.response_keys)}, as "
            f"in response={model.response_keys[0]!r}."
        )
    back = back_transform_of(model, list(quantities.values()), back_transform)
    target = prediction_rows(whole, None, INNERMOST, given=given)
    clusters = _clusters(whole, target, quantities, given is not None)
    subjects = replace(clusters.subjects, back=back)
    if response is not None:
        subjects = subjects.of_response(model, str(whole.response_column), _key(whole, response))

    groups = list(whole.groups.columns)
    labels = row_names(clusters.covariates[[*groups, *clusters.split]])
    about = [Note(text) for text in scale_notes(model, list(quantities.values()), back)]
    if clusters.split:
        about.append(
            Note(f"A cluster has a row for each of its values of {joined(clusters.split)}.")
        )
    found = Individuals([], [], list(clusters.covariates.columns[len(groups) :]))
    effects = [u[clusters.cluster] for u in cluster_effects(target, [view.fit for view in views])]
    passes = len(views) * sum(quantity.passes for quantity in quantities.values())
    with waiting("Parameters", passes * len(subjects), "curve"):
        for view, own in zip(views, effects, strict=True):
            table, notes = clusters.covariates.set_index(groups), list(about)
            for label, quantity in quantities.items():
                table[label], remarks = _evaluated(view, quantity, replace(subjects, effects=own))
                notes += [
                    Note(f"{text}{for_rows(where, labels, ', ')}.", EstimateWarning)
                    for text, where, _ in remarks
                    if where.any()
                ]
            found.tables.append(table)
            found.notes.append(list(dict.fromkeys(notes)))
    return found


def _evaluated(view: FitView, quantity: Quantity, subjects: Subjects) -> Found:
    """Return a quantity (C,) at the estimate, and its remarks.

    It is NaN for a cluster that lacks a response, and with it a column that the quantity needs.
    """
    model, known = view.model, np.ones(len(subjects), dtype=bool)
    for name in _columns(model, subjects.frame, quantity) if model.response_keys else ():
        known &= model.has_value(subjects.frame, name)
    values, remarks = np.full(len(subjects), np.nan), []
    if known.any():
        found = quantity.evaluate(
            subjects.take(np.flatnonzero(known)), view.fit.estimate.beta[None]
        )
        values[known] = found.values[0]
        for remark in found.remarks:
            remarks.append(remark._replace(where=known.copy()))
            remarks[-1].where[known] = remark.where[0]
    return Found(values, tuple(remarks))


def _columns(model: BuiltModel, frame: pd.DataFrame, quantity: Quantity) -> list[str]:
    """Name those of a frame's columns on which a cluster's quantity depends."""
    # A subject's doses, and the covariates along its course, all belong to one curve.
    names = quantity.columns(effects=True, through_curve=model.doses is None)
    return [name for name in names if name in frame.columns and name != model.response_column]


def _key(model: BuiltModel, response: Any) -> Any:
    """Return a response's key as the data's own column has it."""
    return model.of_response(response).data[model.response_column].iloc[0]


def _clusters(
    model: BuiltModel, target: PredictionRows, quantities: dict[str, Quantity], given: bool
) -> _Clusters:
    """Choose a row for each cluster, and for each of its values of a column that matters."""
    assert model.groups is not None
    usable = target.source >= 0
    frame, cluster = (
        target.frame.take(np.flatnonzero(usable)),
        target.clusters[target.source[usable]],
    )
    names = [name for each in quantities.values() for name in _columns(model, frame, each)]
    for name in names if model.response_keys else ():
        # Where only one response reads a column, the others' rows take it from that one's.
        own = frame[name].where(model.has_value(frame, name)).groupby(cluster)
        frame = frame.assign(**{name: own.ffill().groupby(cluster).bfill()})
    codes = {name: levels_of(frame[name])[0] for name in names}
    records = None if model.doses is None else _records(model, target, given)
    if records is not None and any(quantity.features for quantity in quantities.values()):
        codes[_PERIOD] = records.periods
    codes = {name: own for name, own in codes.items() if _varies(own, cluster)}
    rows = np.unique(np.column_stack([cluster, *codes.values()]), axis=0, return_index=True)[1]
    frame = frame.take(rows)

    covariates = pd.DataFrame({name: _plain(frame[name]) for name in model.groups.columns})
    for name in dict.fromkeys([*_cluster_columns(model), *codes]):
        if name == _PERIOD:
            covariates[name] = codes[name][rows] + 1
        elif name in frame and name not in covariates and (name in codes or name not in quantities):
            covariates[name] = frame[name].array
    subjects = Subjects(model, frame, regimens=records and records.regimens(model, rows))
    return _Clusters(subjects, cluster[rows], covariates, list(codes))


def _quantities(model: BuiltModel, expressions: Any) -> dict[str, Quantity]:
    """Read the expressions by their labels. By default they are the curve's parameters."""
    if expressions is None and model.linear:
        raise SpecificationError(
            "A linear model's parameters are its coefficients, and coef() gives each cluster's. "
            "Or name a feature of the line, such as 'slope(x)'."
        )
    if expressions is None:
        expressions = {name: f"`{name}`" for name in model.curve.parameters}
    labels, texts = labelled_texts(expressions)
    return {label: Quantity.parse(model, text) for label, text in zip(labels, texts, strict=True)}


def _plain(labels: pd.Series) -> pd.Index:
    """Return labels as the other tables of clusters have them."""
    codes, levels = levels_of(labels)
    return levels[codes]


def _varies(codes: Indices, cluster: Indices) -> bool:
    """Tell whether a column takes several values within some cluster."""
    one = np.empty(cluster.max() + 1, codes.dtype)
    one[cluster] = codes
    return bool((one[cluster] != codes).any())


def _cluster_columns(model: BuiltModel) -> list[str]:
    """Name the fitted columns that describe whole clusters."""
    cluster = model.to_user(model.problem.cluster)
    left_out = {
        model.spec.measured,
        *model.spec.measured_columns,
        EVENT_ROW,
        *(test.name for test in model.comparisons.tests),
    }
    if model.doses is not None:
        left_out |= {
            *model.doses.dosing.columns,
            *filter(None, map(model.doses.events.table.find, (*RESERVED, "CMT"))),
        }
    names = []
    for name in model.data.columns.drop_duplicates(keep=False):
        values = model.data[name]
        if name in left_out or values.isna().all():
            continue
        try:
            codes = pd.factorize(values)[0]
        except (TypeError, NotImplementedError):  # an unused column may hold anything, even lists
            codes = pd.factorize(values.astype(str))[0]
        if not _varies(codes, cluster):
            names.append(name)
    return names


def _records(model: BuiltModel, target: PredictionRows, given: bool) -> SampledTable:
    """Return the event table that holds the doses of the targets: the given one, or the fit's."""
    doses, usable = model.doses, target.source >= 0
    assert doses is not None
    fitted = model.data[EVENT_ROW].to_numpy()
    in_fit = SampledTable(
        model.source, doses.events, fitted, np.isin(np.arange(len(model.source)), fitted)
    )
    if not given:
        return in_fit
    events = read_events(target.frame, model.spec, fitting=False)
    if events.dose.any() or not doses.has_doses:
        table = target.frame.drop(columns=list(doses.dosing.columns), errors="ignore")
        return SampledTable(table, events, np.flatnonzero(usable), usable)
    subjects, first = np.unique(doses.events.times.subject[fitted], return_index=True)
    own = np.searchsorted(subjects, doses.events.subjects(target.frame)[usable])
    return in_fit._replace(samples=fitted[first[own]])
