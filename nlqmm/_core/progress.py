"""How a long fit says how far it has come, to whoever is listening.

A fit is a run of parts, such as its tries and its levels. How many there will be depends on what
each one finds, so only the share of the present part can be told.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar

Listener = Callable[[str, float], None]

LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(stage: str, done: float = 0.0) -> None:
    """Say what share of the present part is done. A share below the last begins a new part."""
    if listener := LISTENER.get():
        listener(stage, done)


class Settling:
    """The share that is done of an iteration whose error shrinks by a steady factor, to ``tol``."""

    def __init__(self, tol: float) -> None:
        self._tol, self._largest, self._done = tol, tol, 0.0

    def done(self, error: float) -> float:
        """Return the share, which never falls, given the latest error."""
        if error <= self._tol:
            self._done = 1.0
        elif math.isfinite(error):
            self._largest = max(self._largest, error)
            share = math.log(self._largest / error) / math.log(self._largest / self._tol)
            self._done = max(self._done, share)
        return self._done
