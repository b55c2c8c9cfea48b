"""Marginal means: lay out a grid, evaluate a quantity in each cell, and average the cells."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_flag
from nlqmm._design.model import BuiltModel
from nlqmm._design.response import BackTransform
from nlqmm._errors import BootstrapWarning, EstimateWarning, SpecificationError
from nlqmm._inference.bootstrap.progress import waiting
from nlqmm._inference.estimands.estimand import Estimand
from nlqmm._inference.estimands.evaluation.features import Remark
from nlqmm._inference.estimands.evaluation.quantities import Quantity, curve_name
from nlqmm._inference.estimands.evaluation.regimens import (
    dose_columns,
    planned_regimens,
    usual_schedule,
)
from nlqmm._inference.estimands.evaluation.subjects import Subjects
from nlqmm._inference.estimands.grid import Grid
from nlqmm._inference.estimands.level import Level
from nlqmm._inference.estimands.names import for_rows, row_names
from nlqmm._inference.estimands.small_samples import LinearModel
from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._inference.notes.note import Note, joined
from nlqmm._inference.results.view import FitView
from nlqmm._typing import Array

_TOO_MANY_AT_END = 0.025  # of the refits, which would cut short a 95% interval


def marginal_means(
    views: Sequence[FitView],
    specs: Any,
    param: Any,
    at: Any,
    weights: str,
    back_transform: bool,
    response: Any,
) -> Estimand:
    """Estimate a quantity on a grid, at each of some levels; see `nlqmm.Result.emmeans`."""
    model = views[0].model if response is None else views[0].model.of_response(response)
    if not isinstance(param, str | None):
        raise SpecificationError(
            f"param must be one text, such as {model.curve.parameters[0]!r}. For several "
            "quantities, call emmeans for each."
        )
    quantity = Quantity.curve(model) if param is None else Quantity.parse(model, param)
    if quantity.is_fixed:
        raise SpecificationError(
            f"{param!r} involves no parameter or feature of the curve. The parameters are "
            f"{', '.join(model.curve.parameters)}."
        )
    back = back_transform_of(model, [quantity], back_transform)
    needed = quantity.columns() + list(back.curve.covariates if back and back.curve else ())
    grid = Grid.lay_out(model, specs, at, weights, needed)
    if param is None:
        quantity = replace(quantity, text=curve_name(model, grid.response_keys))
    subjects, about = _typical_subjects(grid, quantity, back)
    names = row_names(grid.labels)

    sets = sum(1 + model.problem.p + len(view.sampling.sample) for view in views)  # of β
    with waiting("Estimates", sets * len(subjects) * quantity.passes, "curve"):
        averages = [_averaged(view, quantity, subjects, grid) for view in views]
    levels, caveats = [], []
    for level, remarks in averages:
        if back is not None and quantity.expression is None:
            level = _measured(level, back, grid)
        elif quantity.is_positive:
            level = level.logarithms().exponentials()
        if back is not None and level.tau is not None:
            level = replace(level, tau=round(back.level(level.tau), 12))
        levels.append(level)
        caveats.append(list(_caveats(level, remarks, grid, quantity, names)))
    name = quantity.text if back is None or quantity.expression else back.name
    if quantity.features and back is None and model.spec.response.curve and not model.response_keys:
        name += f", for {model.response}"
    if response is not None and (quantity.expression is None or quantity.features):
        about.insert(0, f"The response is {response}.")
    about += scale_notes(model, [quantity], back, grid.response_keys)
    by = tuple(each.name for each in grid.by)
    return Estimand(name, grid.labels, by, tuple(levels), tuple(about), tuple(caveats)).announced()


def scale_notes(
    model: BuiltModel,
    quantities: Sequence[Quantity],
    back: BackTransform | None,
    keys: Sequence[str] = (),
) -> list[str]:
    """Say on which scale the curve is read, if the formula's left side is a function.

    With several responses, ``keys`` name those that are shown.
    """
    if back is not None:
        return [f"The curve is back-transformed from {model.response} to {back.name}."]
    if not any(each.expression is None or each.features for each in quantities):
        return []
    views = {f"response={key!r} and ": model.of_response(key) for key in keys} or {"": model}
    return [
        f"The curve is that of {own.response}. For {own.spec.measured} itself, pass "
        f"{choice}back_transform=True."
        for choice, own in views.items()
        if own.spec.response.curve is not None
    ]


def back_transform_of(
    model: BuiltModel, quantities: Sequence[Quantity], wanted: bool
) -> BackTransform | None:
    """Return the way to the measured column, if it is wanted and the response is transformed."""
    if not check_flag("back_transform", wanted):
        return None
    if not any(each.expression is None or each.features for each in quantities):
        raise SpecificationError(
            "back_transform=True undoes the formula's left side, so it is for the curve and its "
            "features. To transform a parameter, write that out, as in 'exp(lCl)'."
        )
    if keys := model.response_keys:
        raise SpecificationError(
            f"back_transform=True is for one response. Name it, as in response={keys[0]!r}."
        )
    return model.back_transform if model.back_transform.curve is not None else None


def _typical_subjects(
    grid: Grid, quantity: Quantity, back: BackTransform | None
) -> tuple[Subjects, list[str]]:
    """Return a subject with no random effects for each cell, and sentences that describe them."""
    model, cells = grid.model, grid.cells
    chosen = [each.name for each in (*grid.compared, *grid.by, *grid.averaged, *grid.held)]
    model.check_range(
        cells[cells.columns.intersection([*chosen, model.response_column])].drop_duplicates()
    )
    if model.doses is None:
        return Subjects(model, cells, back=back), grid.describe()
    schedule = usual_schedule(model, chosen)
    regimens = planned_regimens(model, cells, schedule, chosen)
    about, names = grid.describe(), dose_columns(model.doses)
    if names and names[0] in quantity.columns():
        about.append(_schedule_words(model, schedule, [name for name in names if name in chosen]))
    if names and names[0] not in chosen:
        cells[names[0]] = schedule[names[0]].mean()
    return Subjects(model, cells, regimens=regimens, back=back), about


def _schedule_words(model: BuiltModel, schedule: pd.DataFrame, chosen: list[str]) -> str:
    """Say which doses the typical subject gets."""
    assert model.doses is not None
    names = [n for n in dose_columns(model.doses) if n not in chosen and schedule[n].any()]
    rows = row_names(schedule[[model.doses.time, *names]])
    which = "one dose row" if len(rows) == 1 else f"the study's {len(rows)} dose rows"
    given = f", with the {joined(chosen)} given" if chosen else ""
    listed = [f"({row})" for row in rows]
    listed = [*listed[:2], "...", listed[-1]] if len(rows) > 3 else listed
    return f"The curve follows {which}{given}: {', '.join(listed)}."


def _averaged(
    view: FitView, quantity: Quantity, subjects: Subjects, grid: Grid
) -> tuple[Level, list[Remark]]:
    """Evaluate a quantity at the estimate, at each draw and at nearby β, and average the cells."""
    coefficients, linear = _coefficients(view), LinearModel(view)
    beta, steps = coefficients.estimate, np.diag(linear.steps)
    # A bootstrap needs the gradients only roughly, and the delta method needs them well.
    others = coefficients.sample if coefficients.resampled else beta - steps
    found = quantity.evaluate(subjects, np.vstack([beta, beta + steps, others]))

    weights = grid.weights
    cells = found.values.reshape(-1, *weights.shape)
    with np.errstate(all="ignore"):
        averages = (cells * weights).sum(axis=-1, where=weights > 0)
        values, above, sample = averages[0], averages[1 : 1 + len(beta)], averages[1 + len(beta) :]
        gradients = (above - values if coefficients.resampled else (above - sample) / 2).T
        gradients = gradients / linear.steps
        if not coefficients.resampled:
            moving = coefficients.sample.any(axis=0)  # a coefficient on its bound does not move
            sample = coefficients.sample[:, moving] @ gradients[:, moving].T

    remarks, voided = [], np.zeros(len(values), dtype=bool)
    for remark in found.remarks:
        where = (remark.where.reshape(cells.shape) & (weights > 0)).any(axis=-1) & ~grid.empty
        draws = where[1 + len(beta) :] if coefficients.resampled else where[:0]
        remarks.append(remark._replace(where=np.vstack([where[:1], draws])))
        voided |= where[0] & remark.voids_error
    level = Level(view.tau, values, sample, gradients, coefficients, linear)
    return level.without(grid.empty | ~np.isfinite(values), voided), remarks


def _coefficients(view: FitView) -> SamplingDistribution:
    """Return the distribution of β. For nlme, R's emmeans leaves out the factor N / (N − p)."""
    sampling, problem = view.analysis.sampling(view.position), view.model.problem
    if sampling.resampled or not problem.q:
        return sampling
    factor = max(problem.total - problem.p, 1) / problem.total
    return replace(sampling, sample=sampling.sample * np.sqrt(factor))


def _measured(level: Level, back: BackTransform, grid: Grid) -> Level:
    """Turn averages on the scale of the formula's left side into the measured column's units."""
    assert back.curve is not None
    if varying := [v.name for v in grid.averaged if v.name in back.curve.covariates]:
        raise SpecificationError(
            f"{grid.model.response} cannot be undone for an average over {varying[0]}. Name it in "
            "specs or in at."
        )
    frame = grid.cells.iloc[:: grid.counts.shape[1]]

    def inverse(values: Array) -> Array:
        return back(values.T, frame).T

    others = [frame[name].to_numpy(dtype=float) for name in back.curve.covariates]
    with np.errstate(all="ignore"):
        (slope,) = back.curve.value_and_jacobian([inverse(level.values)], others)[1]
        return level.from_link(inverse, np.broadcast_to(1 / slope, level.values.shape))


def _caveats(
    level: Level, remarks: list[Remark], grid: Grid, quantity: Quantity, names: list[str]
) -> Iterator[Note]:
    """Yield the reason for each estimate that is missing or doubtful."""
    if grid.empty.any():
        yield Note(
            f"There is no estimate{for_rows(grid.empty, names)}, as the data have no such rows. "
            "get_prediction gives what the model alone implies there.",
            EstimateWarning,
        )
    explained = grid.empty
    for text, where, voids_error in remarks:
        if where[0].any():
            advice = " It has no standard error there." * voids_error
            yield Note(f"{text}{for_rows(where[0], names, ', ')}.{advice}", EstimateWarning)
            explained = explained | where[0]
        often = where[1:].sum(axis=0) > _TOO_MANY_AT_END * len(where[1:])
        if voids_error and (often := often & ~where[0]).any():
            yield Note(
                f"In some refits {text}{for_rows(often, names, ', ')}, so the interval is too "
                "narrow. Try a wider range.",
                BootstrapWarning,
            )
    no_slope = np.isfinite(level.values) & np.isnan(level.gradients).any(axis=1) & ~explained
    if (no_slope := no_slope & np.isnan(level.sampling.se)).any():
        yield Note(
            f"There is no standard error{for_rows(no_slope, names)}, as a slight change in the "
            f"coefficients leaves {quantity.text} with no value.",
            EstimateWarning,
        )
    if (lacking := np.isnan(level.values) & ~explained).any():
        yield Note(
            f"{quantity.text} has no finite value{for_rows(lacking, names)}.", EstimateWarning
        )
