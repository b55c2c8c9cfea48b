"""A model as plain values.

This is part of the file format, so its keys may be added to but never changed. Loading
builds the model again from its text and data, which passes every check and learns the same levels
and transforms, and then compares the labels with the saved ones.

============  ===============================================================================
formula       The text, ``response ~ curve``, or ``response ~ terms`` if linear
linear        Whether it is a linear model
arguments     group, covariance, weights, missing, random and (unless linear) fixed
mixed         Whether it has random effects
parameters    The curve's parameters
definitions   The registered models that the curve calls: inputs, parameters and expression
data          The used columns, with the dropped rows: a frame as `tables` describes it
notes         The warnings that the data gave, as sentences
fixed_names   The coefficients, in the order of β
random_names  The random effects, in the order of u
clusters      The clusters' labels as text, in the order of the effects; null with no group
============  ===============================================================================
"""

from collections.abc import Mapping
from typing import Any

from nlqmm._data.labels import show
from nlqmm._design import specification
from nlqmm._design.assembly import assemble
from nlqmm._design.model import BuiltModel
from nlqmm._errors import LoadError
from nlqmm._storage.tables import dump_frame, load_frame


def dump_model(model: BuiltModel) -> dict[str, Any]:
    """Return the saved form, which strict JSON can hold."""
    return {
        "formula": model.formula,
        "linear": model.linear,
        "arguments": model.arguments,
        "mixed": bool(model.random_names),
        "parameters": list(model.curve.parameters),
        "definitions": model.curve.definitions,
        "data": dump_frame(model.source[list(model.spec.roles.names)]),
        "notes": list(model.data_notes),
        **_labels(model),
    }


def load_model(saved: Mapping[str, Any]) -> BuiltModel:
    """Return the model that `dump_model` saved."""
    frame, options = load_frame(saved["data"]), saved["arguments"]
    if saved["linear"]:
        spec = specification.linear(saved["formula"], frame, options["random"], options)
    else:
        effects = options["fixed"], options["random"]
        declared = saved["parameters"], saved["mixed"], saved["definitions"]
        spec = specification.nonlinear(saved["formula"], frame, *effects, options, *declared)
    model = BuiltModel(spec, assemble(spec, frame))
    # Version 1 kept no warnings about the data, so those that its columns show stand in.
    if "notes" in saved:
        if not all(isinstance(note, str) for note in saved["notes"]):
            raise LoadError("The saved notes are not text: the file is damaged.")
        model.data_notes = tuple(saved["notes"])
    for key, labels in _labels(model).items():
        if labels != saved[key]:
            raise LoadError(f"The saved {key} do not match the saved data: the file is damaged.")
    return model


def _labels(model: BuiltModel) -> dict[str, list[str] | None]:
    return {
        "fixed_names": list(model.fixed_names),
        "random_names": list(model.random_names),
        "clusters": None if model.group is None else list(map(show, model.clusters.tolist())),
    }
