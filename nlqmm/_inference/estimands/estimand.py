"""A table of estimates at each quantile level: its contrasts, intervals and tests."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from nlqmm._checks import check_alpha, check_choice, check_flag
from nlqmm._errors import EstimateWarning, SpecificationError, warn
from nlqmm._inference.estimands.letters import compact_letters
from nlqmm._inference.estimands.level import Level
from nlqmm._inference.estimands.multiplicity import ADJUSTMENTS, Family
from nlqmm._inference.estimands.names import (
    control_position,
    for_rows,
    merged_notes,
    row_names,
    short_names,
)
from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._inference.notes.note import Note, sampling_notes
from nlqmm._inference.results.equality import equal_across_levels
from nlqmm._typing import Array, Indices

MAX_CONTRASTS = 50_000
_NUMBERS = ("tau", "estimate", "se", "df", "pvalue", "lower", "upper", "letters", "statistic")


@dataclass(frozen=True, eq=False)
class Estimand:
    """k marginal means or contrasts, at each of some quantile levels.

    Attributes
    ----------
    name : str
        What was estimated.
    labels : DataFrame
        The k rows' levels. Rows with the same values of the columns ``by`` lie together, and make
        up one family of comparisons.
    about : tuple of str
        Sentences on how the grid was laid out.
    caveats : tuple of lists of Note
        What is amiss at each level.
    contrast : {"", "difference", "ratio"}
    adjust : str
        How tests and intervals allow for the size of a family.
    """

    name: str
    labels: pd.DataFrame
    by: tuple[str, ...]
    levels: tuple[Level, ...]
    about: tuple[str, ...]
    caveats: tuple[list[Note], ...]
    contrast: str = ""
    adjust: str = "none"

    @cached_property
    def families(self) -> Indices:
        """The rows of each family, (families, size)."""
        count = len(self.labels[list(self.by)].drop_duplicates()) if self.by else 1
        return np.arange(len(self.labels)).reshape(count, -1)

    @property
    def compared(self) -> pd.DataFrame:
        """The labels that tell apart the rows of one family."""
        return self.labels.drop(columns=list(self.by)).iloc[self.families[0]]

    @property
    def notes(self) -> list[Note]:
        """Each caveat once."""
        return merged_notes([level.tau for level in self.levels], self.caveats)

    def announced(self, said: Sequence[Note] = ()) -> Self:
        """Add the caveats of the standard errors, and warn of all that have not been ``said``."""
        names = [name or self.name for name in row_names(self.labels)]
        caveats = tuple(
            [*own, *_error_notes(level, names)]
            for level, own in zip(self.levels, self.caveats, strict=True)
        )
        whole = replace(self, caveats=caveats)
        for note in whole.notes:
            if note.warning is not None and note not in said:
                warn(note.text, note.warning)
        return whole

    def table(self, alpha: float = 0.05, kind: str | None = None) -> pd.DataFrame:
        """Return the labels, estimates, tests and intervals, level after level."""
        alpha, kind = check_alpha(alpha), self.interval_kind(kind)
        parts = [
            pd.DataFrame(
                {"tau": np.nan if level.tau is None else level.tau} | self._columns(at, alpha, kind)
            )
            for at, level in enumerate(self.levels)
        ]
        return self._labelled(parts)

    def interval_kind(self, kind: str | None) -> str:
        """Check a kind of interval. Simultaneous ones are always t intervals."""
        simultaneous = self.adjust != "none" and self.families.shape[1] > 1
        checked = self.levels[0].model.view.interval_kind(kind)
        if simultaneous and kind not in (None, "t"):
            raise SpecificationError(
                f"Simultaneous intervals are t intervals. For {kind} ones, pass adjust='none'."
            )
        return "t" if simultaneous else checked

    def _labelled(self, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Put the labels before each level's numbers. A label keeps clear of their names."""
        labels = self.labels.rename(columns=lambda name: f"{name}_" if name in _NUMBERS else name)
        return pd.concat([pd.concat([labels, part], axis=1) for part in parts], ignore_index=True)

    def _columns(self, at: int, alpha: float, kind: str) -> dict[str, Array]:
        level = self.levels[at]
        inflation, df = level.correction
        symmetric = level.sampling if level.link is None else level.link.sampling
        critical = np.full(len(df), np.nan)
        for rows, family in self._families[at]:
            critical[rows] = family.critical(alpha, df[rows])
        half = critical * symmetric.se * np.sqrt(inflation)
        ends = np.array([symmetric.estimate - half, symmetric.estimate + half])
        if kind != "t":
            ends = np.where(np.isnan(half), np.nan, symmetric.interval(alpha, kind))
        if level.link is not None:
            with np.errstate(over="ignore"):
                ends = np.sort(level.link.inverse(ends), axis=0)
        return {
            "estimate": level.values,
            "se": level.sampling.se,
            "df": np.where(np.isnan(half), np.nan, df),
            "pvalue": self.pvalues[at],
            "lower": ends[0],
            "upper": ends[1],
        }

    def _tested(self, level: Level) -> SamplingDistribution:
        """Return the estimates on the scale on which they are compared with zero."""
        return level.link.sampling if level.link and self.contrast == "ratio" else level.sampling

    @cached_property
    def _families(self) -> list[list[tuple[Indices, Family]]]:
        """At each level, each family's rows that have a test, and their adjustment."""
        found = []
        for sampling in map(self._tested, self.levels):
            testable = np.isfinite(sampling.t_test()[0])
            groups = [np.arange(len(testable))] if self.adjust == "none" else self.families
            groups = [rows[testable[rows]] for rows in groups if testable[rows].any()]
            found.append([(rows, Family(sampling.part(rows), self.adjust)) for rows in groups])
        return found

    @cached_property
    def pvalues(self) -> Array:
        """The adjusted p-values, (levels, k)."""
        found = np.full((len(self.levels), len(self.labels)), np.nan)
        for level, families, pvalues in zip(self.levels, self._families, found, strict=True):
            inflation, df = level.correction
            t = self._tested(level).t_test()[0] / np.sqrt(inflation)
            for rows, family in families:
                pvalues[rows] = family.pvalues(t[rows], df[rows])
        return found

    def pairs(self, ratio: bool, adjust: str) -> Estimand:
        """Compare each row with each later one of its family."""
        return self._contrasts(*np.triu_indices(self._size(), 1), ratio, adjust)

    def against(self, control: Any, ratio: bool, adjust: str) -> Estimand:
        """Compare each row with the control of its family."""
        size = self._size()
        at = control_position(control, self.compared)
        return self._contrasts(np.delete(np.arange(size), at), np.full(size - 1, at), ratio, adjust)

    def _size(self) -> int:
        """Return the number of rows in a family, which must have some to compare."""
        if (size := self.families.shape[1]) < 2:
            raise SpecificationError(
                "There is only one row to compare in each group. Name a factor before any bar, as "
                "in '~ A | B'. A numeric covariate needs its values, as in at={'dose': [0, 10]}."
            )
        return size

    def _contrasts(self, first: Indices, second: Indices, ratio: bool, adjust: str) -> Estimand:
        ratio, adjust = check_flag("ratio", ratio), check_choice("adjust", adjust, ADJUSTMENTS)
        if (count := len(first) * len(self.families)) > MAX_CONTRASTS:
            raise SpecificationError(
                f"That makes {count:,} comparisons, and the limit is {MAX_CONTRASTS:,}. Compare "
                "within groups, as in '~ A | B', or against a control."
            )
        names, sign = short_names(self.compared), "/" if ratio else "-"
        texts = [f"{names[a]} {sign} {names[b]}" for a, b in zip(first, second, strict=True)]
        first, second = self.families[:, first].ravel(), self.families[:, second].ravel()
        labels = self.labels[list(self.by)].take(first).reset_index(drop=True)
        labels = labels.rename(columns={"contrast": "contrast_"})
        by = tuple(labels.columns)
        labels.insert(0, "contrast", texts * len(self.families))

        levels, caveats = [], []
        for level, earlier in zip(self.levels, self.caveats, strict=True):
            compared, faults = _compared(level, first, second, ratio)
            levels.append(compared)
            caveats.append(list(earlier))
            for reason, where in faults.items():
                if where.any():
                    text = f"There is no comparison{for_rows(where, row_names(labels))}, {reason}"
                    caveats[-1].append(Note(text, EstimateWarning))
        kind = "ratio" if ratio else "difference"
        found = Estimand(
            self.name, labels, by, tuple(levels), self.about, tuple(caveats), kind, adjust
        )
        return found.announced(said=self.notes)

    def letters(self, alpha: float, adjust: str) -> tuple[list[str], Estimand]:
        """Return each row's letters, level after level, and the comparisons behind them."""
        alpha, pairs = check_alpha(alpha), self.pairs(False, adjust)
        size, found = self.families.shape[1], []
        for level, pvalues in zip(self.levels, pairs.pvalues, strict=True):
            for rows, compared in zip(self.families, pairs.families, strict=True):
                differ = np.zeros((size, size), dtype=bool)
                differ[np.triu_indices(size, 1)] = pvalues[compared] < alpha
                known = np.flatnonzero(np.isfinite(level.sampling.se[rows]))
                own = np.full(size, "", dtype=object)
                if len(known):
                    alike = ~(differ | differ.T)[np.ix_(known, known)]
                    own[known] = compact_letters(level.values[rows[known]], alike)
                found += own.tolist()
        return found, pairs

    def equality_test(self) -> pd.DataFrame:
        """Test, row by row, that the estimates are the same at every level."""
        views = [level.model.view for level in self.levels]
        samplings = [self._tested(level) for level in self.levels]
        names = [name or self.name for name in row_names(self.labels)]
        return self._labelled([equal_across_levels(views, samplings, names)])


def _compared(
    level: Level, first: Indices, second: Indices, ratio: bool
) -> tuple[Level, dict[str, Array]]:
    """Return differences or ratios, and for each reason the ones that cannot be had."""
    scaled = level.logarithms() if ratio else level
    found = scaled.differences(first, second)
    # Features are found numerically, so equal ones agree only to about this share of their error.
    noise = 1e-6 * np.fmax(scaled.sampling.se[first], scaled.sampling.se[second])
    fixed = (found.sampling.se <= noise) & (np.abs(found.values) <= 100 * noise)
    faults = {"as no term of the model lets these differ. Add one to fixed=.": fixed}
    if ratio:
        unsigned = (level.values[first] <= 0) | (level.values[second] <= 0)
        faults["as a ratio needs two positive estimates. Take their difference."] = unsigned
    found = found.without(np.any(list(faults.values()), axis=0))
    return found.exponentials() if ratio else found, faults


def _error_notes(level: Level, names: Sequence[str]) -> Iterator[Note]:
    """Yield what is wrong with the standard errors of some estimates."""
    sampling = level.sampling
    if (unknown := sampling.unknown & np.isfinite(level.values)).any():
        yield Note(
            f"There is no standard error{for_rows(unknown, names)}, as the estimate rests on one "
            "cluster, lies on a bound or is not determined. The fit's notes say which.",
            EstimateWarning,
        )
    if len(drawn := np.flatnonzero(np.isfinite(sampling.sample).any(axis=0) & ~unknown)):
        own = (sampling if level.link is None else level.link.sampling).part(drawn)
        yield from sampling_notes(own, [f"({names[at]})" for at in drawn.tolist()])
