"""What a curve needs to know about its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from nlqmm._curves.timeline import Timeline
from nlqmm._typing import Array, Indices

_BLOCK = 24_000  # values in one array, so that a program's steps stay in the cache


class TermBlock(NamedTuple):
    """The terms of n ``rows``, each (w, n, 1). Padding repeats a term, with a weight of 0."""

    rows: Indices
    columns: list[Array]
    weights: Array


@dataclass(frozen=True, eq=False)
class DoseTerms:
    """The terms of a sum for each row: ``count`` columns of a shared ``table``, from ``first``.

    The table's last row has the terms' weights.
    """

    table: Array
    first: Indices
    count: Indices
    _blocks: dict[int, list[TermBlock]] = field(default_factory=dict, repr=False)

    def at(self, index: Any) -> Self:
        """Return the terms of the rows at a numpy index."""
        return type(self)(self.table, self.first[index], self.count[index])

    def followed_by(self, other: Self) -> Self:
        """Return the terms of these rows and then of the other's."""
        shift = 0 if other.table is self.table else self.table.shape[1]
        table = self.table if other.table is self.table else np.hstack([self.table, other.table])
        first = np.concatenate([self.first, other.first + shift])
        return type(self)(table, first, np.concatenate([self.count, other.count]))

    def blocks(self, nodes: int) -> list[TermBlock]:
        """Group the flattened rows by their number of terms, to be evaluated at so many nodes."""
        if nodes not in self._blocks:
            self._blocks.clear()
            self._blocks[nodes] = list(self._grouped(nodes))
        return self._blocks[nodes]

    def _grouped(self, nodes: int) -> Iterator[TermBlock]:
        first, count = self.first.ravel(), self.count.ravel()
        waiting = np.argsort(-count, kind="stable")[: np.count_nonzero(count)]
        while len(waiting):
            width = int(count[waiting[0]])
            rows, waiting = np.split(waiting, [max(_BLOCK // (width * nodes), 1)])
            slots = np.arange(width)[:, None]
            places = first[rows] + np.minimum(slots, count[rows] - 1)
            *columns, weights = self.table[:, places, None]
            yield TermBlock(rows, columns, weights * (slots < count[rows])[..., None])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.table, self.first, self.count)


@dataclass(frozen=True, eq=False)
class History:
    """The doses that each row follows.

    Attributes
    ----------
    single, series : DoseTerms
        The doses that count one by one, and the regular series with their counts and intervals.
    running : DoseTerms
        The series that stand for constant infusions, where the formula would delay or break them.
    since, amount, gap : arrays
        The time since the last dose, its amount, and the time from the dose before it to it. The
        gap is infinite for a first dose, and before that dose the other two are 0.
    zero_before_dose : bool
        The convention of that name, under which the doses were read.
    """

    single: DoseTerms
    series: DoseTerms
    running: DoseTerms
    since: Array
    amount: Array
    gap: Array
    zero_before_dose: bool = True

    def at(self, index: Any) -> Self:
        """Return that of the rows at a numpy index."""
        return replace(
            self,
            single=self.single.at(index),
            series=self.series.at(index),
            running=self.running.at(index),
            since=self.since[index],
            amount=self.amount[index],
            gap=self.gap[index],
        )

    def followed_by(self, other: Self) -> Self:
        """Return that of these rows and then of the other's."""
        return replace(
            self,
            single=self.single.followed_by(other.single),
            series=self.series.followed_by(other.series),
            running=self.running.followed_by(other.running),
            since=np.append(self.since, other.since),
            amount=np.append(self.amount, other.amount),
            gap=np.append(self.gap, other.gap),
        )


@dataclass(frozen=True, eq=False)
class Covariates(Sequence[Array]):
    """One of ``columns`` for each of a curve's covariates, all of one shape.

    Inside ``superpose`` they describe each row's last dose, and ``history`` has all its doses. For
    differential equations, ``timeline`` has the events that lead up to each row. Rows are chosen
    and joined only here, so that a row's past stays with it.
    """

    columns: tuple[Array, ...]
    history: History | None = None
    timeline: Timeline | None = None

    def __len__(self) -> int:
        return len(self.columns)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.columns)

    def __getitem__(self, position: Any) -> Any:
        return self.columns[position]

    def at(self, index: Any) -> Self:
        """Return the rows at any numpy index, which may repeat them or add axes."""
        history = self.history and self.history.at(index)
        timeline = self.timeline and self.timeline.at(index)
        return type(self)(tuple(column[index] for column in self.columns), history, timeline)

    def followed_by(self, other: Self) -> Self:
        """Return these rows and then the other's."""
        history = self.history and other.history and self.history.followed_by(other.history)
        timeline = self.timeline and other.timeline and self.timeline.followed_by(other.timeline)
        columns = tuple(map(np.concatenate, zip(self, other, strict=True)))
        return type(self)(columns, history, timeline)
