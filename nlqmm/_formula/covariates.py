"""What a curve needs to know about its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nlqmm._typing import Array


@dataclass(frozen=True, eq=False)
class Covariates(Sequence[Array]):
    """One of ``columns`` for each of a curve's covariates, all of one shape.

    Rows are chosen and joined only here, so that whatever a row needs stays with it.
    """

    columns: tuple[Array, ...]

    def __len__(self) -> int:
        return len(self.columns)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.columns)

    def __getitem__(self, position: Any) -> Any:
        return self.columns[position]

    def at(self, index: Any) -> Self:
        """Return the rows at any numpy index, which may repeat them or add axes."""
        return type(self)(tuple(column[index] for column in self.columns))

    def followed_by(self, other: Self) -> Self:
        """Return these rows and then the other's."""
        return type(self)(tuple(map(np.concatenate, zip(self, other, strict=True))))
