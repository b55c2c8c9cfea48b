"""How a long fit says what it is doing, to whoever is listening."""

from collections.abc import Callable
from contextvars import ContextVar

LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def report(stage: str) -> None:
    """Say that one more step of a stage is done."""
    if listener := LISTENER.get():
        listener(stage)
