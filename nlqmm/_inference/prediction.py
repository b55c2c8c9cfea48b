"""The curve at new rows, and its bands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_choice
from nlqmm._core.problem import Rows
from nlqmm._core.records import Estimate
from nlqmm._data.frames import as_frame
from nlqmm._design.model import BuiltModel
from nlqmm._errors import BootstrapWarning, DataError
from nlqmm._inference.notes import Note
from nlqmm._inference.spread import Spread
from nlqmm._typing import Array, Indices

_BLOCK_VALUES = 2_000_000  # draws times rows that a band holds in memory at once


@dataclass(frozen=True, eq=False)
class PredictionRows:
    """The n complete rows at which to predict.

    Attributes
    ----------
    rows : Rows
    clusters : (n,) array of int, or None
        Each row's cluster, or -1 if its effects are zero. None if they are zero for all.
    index : Index
        Of all the user's rows.
    source : array of int
        Where each of the user's rows lies among the n, or -1 if it is incomplete.
    """

    rows: Rows
    clusters: Indices | None
    index: pd.Index
    source: Indices

    def effects(self, estimate: Estimate) -> Array | None:
        """Return each row's random effects, (n, q)."""
        if self.clusters is None:
            return None
        return np.where(self.clusters[:, None] < 0, 0.0, estimate.effects[self.clusters])

    def predict(self, estimate: Estimate) -> Array:
        """Return the curve at each of the user's rows."""
        return self.to_user(self.rows.predict(estimate.beta, self.effects(estimate)))

    def to_user(self, values: Array) -> Array:
        """Put values (n, ...) in the user's order, with NaN at the incomplete rows."""
        result = np.full((len(self.source), *values.shape[1:]), np.nan)
        result[self.source >= 0] = values[self.source[self.source >= 0]]
        return result


def prediction_rows(model: BuiltModel, newdata: Any, level: int, unseen: str) -> PredictionRows:
    """Encode the rows at which to predict, and find their clusters."""
    problem = model.problem
    effects = check_choice("level", level, (0, 1)) == 1 and problem.q > 0
    unseen = check_choice("unseen", unseen, ("raise", "zero"))
    if newdata is None:
        source = model.to_user(np.arange(len(problem.y)))
        return PredictionRows(
            problem, problem.cluster if effects else None, model.data.index.copy(), source
        )

    frame = as_frame(newdata)
    codes = _clusters(model, frame, unseen) if effects else np.full(len(frame), -1)
    effects = bool((codes >= 0).any())
    new = model.encode(frame, effects=effects)
    source = np.where(new.complete, np.cumsum(new.complete) - 1, -1)
    return PredictionRows(
        new.rows, codes[new.complete] if effects else None, new.index.copy(), source
    )


def _clusters(model: BuiltModel, frame: pd.DataFrame, unseen: str) -> Indices:
    codes = model.cluster_codes(frame)
    unknown = np.flatnonzero(codes < 0)
    if unseen == "zero" or not len(unknown):
        return codes
    if model.group not in frame.columns:
        raise DataError(
            f"Predicting with random effects (level=1) needs the group column {model.group!r}. "
            "Add it, or pass level=0 for the curve with the random effects at zero."
        )
    example = frame[model.group].iloc[unknown[:1]].tolist()[0]
    raise DataError(
        f"In {len(unknown)} of the new rows, {model.group!r} is not a cluster of the fit (such as "
        f"{example!r}), so there are no random effects for it. Pass level=0 to set them to zero "
        "in every row, or unseen='zero' to do so in just these."
    )


def bands(
    target: PredictionRows, estimate: Estimate, spread: Spread, alpha: float, kind: str
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the curve with its standard errors and pointwise intervals, and their caveats."""
    effects, size = target.effects(estimate), int((target.source >= 0).sum())
    step = max(_BLOCK_VALUES // max(len(spread.sample), 1), 1)
    table = np.empty((size, 4))
    undefined = dominated = 0
    for first in range(0, size, step):
        at = slice(first, first + step)
        curve = _curve_spread(target.rows, at, None if effects is None else effects[at], spread)
        table[at] = np.column_stack([curve.estimate, curve.se, *curve.interval(alpha, kind)])
        undefined += int(np.count_nonzero(curve.undefined()))
        if kind == "t" and not spread.robust:
            dominated += int(np.count_nonzero(curve.runaways()))

    notes = []
    if undefined:
        text = f"Some refits give no finite curve at {undefined} rows, and are left out there."
        notes.append(Note(text, BootstrapWarning))
    if dominated:
        text = (
            f"At {dominated} of {size} rows, a few refits make up most of the band's variance. "
            "Compare bootstrap(interval='percentile') or bootstrap(robust=True)."
        )
        notes.append(Note(text, BootstrapWarning))
    columns = ["predicted", "se", "lower", "upper"]
    return pd.DataFrame(target.to_user(table), target.index, columns), notes


def _curve_spread(rows: Rows, at: slice, effects: Array | None, spread: Spread) -> Spread:
    block = rows.at(at)
    return spread.map(
        lambda beta: block.predict(beta, effects), lambda beta: block.linearise(beta, effects)[1]
    )
