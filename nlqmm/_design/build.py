"""Build a model from a call's arguments and its data."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from nlqmm._data.frames import as_frame
from nlqmm._design import arguments
from nlqmm._design.assembly import assemble
from nlqmm._design.dosing.events import has_events
from nlqmm._design.dosing.guards.comments import without_comment_lines
from nlqmm._design.model import BuiltModel
from nlqmm._design.several.formulas import read_model
from nlqmm._design.several.model import JointModel
from nlqmm._design.specification import Specification
from nlqmm._errors import DataWarning, warn
from nlqmm._formula.clauses import Effects

_DEFAULTS = {"group": None, "covariance": "diag", "weights": None, "missing": "drop"}


def build_model(
    formula: str | Mapping[Any, str],
    data: Any,
    *,
    fixed: Effects = None,
    random: Effects = None,
    start_names: Collection[str] = (),
    mixed: bool = True,
    definitions: Mapping[str, Any] | None = None,
    **options: Any,
) -> BuiltModel:
    """Build a nonlinear model from the arguments of `nlqmm.fit`.

    ``start_names`` may declare parameters. Unless ``mixed``, a group only defines clusters.
    ``definitions`` are an earlier curve's, for models that may not be registered in this process.
    """
    frame, options = as_frame(data), _DEFAULTS | options
    spec = read_model(formula, frame, fixed, random, options, start_names, mixed, definitions)
    # Comments go before the model sees its table, so that a saved one holds none.
    skipped: list[str] = []
    model = model_of(spec, without_comment_lines(frame, skipped) if has_events(spec) else frame)
    model.cautions, model.data_notes = (*skipped, *model.cautions), (*skipped, *model.data_notes)
    return _warned(model)


def build_linear_model(
    formula: str, data: Any, *, random: Any = "~ 1", **options: Any
) -> BuiltModel:
    """Build a linear model from the arguments of `nlqmm.lqmm`."""
    frame = as_frame(data)
    return _warned(model_of(arguments.linear(formula, frame, random, _DEFAULTS | options), frame))


def model_of(spec: Specification, frame: pd.DataFrame) -> BuiltModel:
    """Join a specification to its data, and give no warning."""
    return JointModel(spec, frame) if spec.several else BuiltModel(assemble(spec, frame))


def _warned(model: BuiltModel) -> BuiltModel:
    for message in model.cautions:
        warn(message, DataWarning)
    return model
