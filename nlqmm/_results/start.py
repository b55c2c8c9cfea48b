"""The user's ``start``, matched to a model's coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from nlqmm._errors import SpecificationError
from nlqmm._estimation.records import Start
from nlqmm._formula.curve import scan_names
from nlqmm._formula.parser import split_formula

if TYPE_CHECKING:
    from nlqmm._design.model import Model

_INTERCEPT = ".Intercept"


class Earlier(NamedTuple):
    """Starting values in the order of another model's coefficients.

    ``required`` is false for a start that `update` carries over, which a new curve may ignore.
    """

    model: Model
    start: Start
    required: bool = True


def declared_names(start: Any, formula: str, definitions: Any) -> tuple[str, ...]:
    """Return the names that a start declares to be parameters of a formula."""
    if isinstance(start, Earlier):
        if start.model._linear or not isinstance(formula, str):
            return ()
        used, _ = scan_names(split_formula(formula)[1], definitions)
        return tuple(name for name in start.model.curve.parameters if name in used)
    if isinstance(start, Mapping | pd.Series):
        return tuple(name for name in dict(start) if isinstance(name, str))
    return ()


def resolve_start(start: Any, model: Model) -> Start:
    """Return starting values in the order of the model's coefficients."""
    if not isinstance(start, Earlier):
        return Start(model._start_vector(start))
    old = start.start
    found = _positions(model.fixed_names, start.model.fixed_names)
    if start.required and all(at is None for at in found):
        raise SpecificationError(
            f"The result given as start has the coefficients {', '.join(start.model.fixed_names)}"
            f", and this model has {', '.join(model.fixed_names)}. None match, so give start "
            "as a dict by this model's names."
        )
    beta = np.array([np.nan if at is None else old.beta[at] for at in found])
    found = _positions(model.random_names, start.model.random_names)
    order = [at for at in found if at is not None]
    if old.cov is None or not len(order) == len(found) == len(old.cov):
        return Start(beta)
    return Start(beta, old.cov[order][:, order], old.scale, old.source)


def _positions(names: Sequence[str], among: Sequence[str]) -> list[int | None]:
    """Find each name, taking a bare parameter and its intercept for each other."""
    position = {name: at for at, name in enumerate(among)}
    return [position.get(name, position.get(_twin(name))) for name in names]


def _twin(name: str) -> str:
    return name.removesuffix(_INTERCEPT) if name.endswith(_INTERCEPT) else name + _INTERCEPT
