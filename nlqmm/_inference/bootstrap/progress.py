"""Progress bars, which are drawn in a terminal or a notebook."""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from nlqmm._core.progress import LISTENER

_QUIET_SECONDS = 2.0  # a shorter wait gets no bar
_PARTS_BAR: dict[str, Any] = {"bar_format": "{l_bar}{bar:10}|{postfix}", "miniters": 0}

_WAIT: ContextVar["_Wait | None"] = ContextVar("wait", default=None)


class _Wait:
    """Work of a ``total`` number of units, whose bar comes late."""

    def __init__(self, description: str, total: int, unit: str) -> None:
        self.unit, self._description, self._total = unit, description, total
        self._began, self._done = time.monotonic(), 0
        self.bar: Any = None

    def advance(self, amount: int) -> None:
        """Count some more units as done."""
        self._done += amount
        if self.bar is not None:
            self.bar.update(amount)
        elif time.monotonic() - self._began > _QUIET_SECONDS:
            self.bar = progress_bar(self._description, self._total, self.unit, initial=self._done)

    def close(self) -> None:
        """Remove any bar."""
        if self.bar is not None:
            self.bar.close()


@contextmanager
def waiting(description: str, total: int, unit: str) -> Iterator[None]:
    """Show the progress and the time left, if work on so many units takes more than a moment.

    The work calls `advance`. A wait within another gets no bar of its own.
    """
    if _WAIT.get() is not None:
        yield
        return
    token = _WAIT.set(wait := _Wait(description, total, unit))
    try:
        yield
    finally:
        _WAIT.reset(token)
        wait.close()


def advance(unit: str, amount: int = 1) -> None:
    """Say that some work is done. It counts only if someone is `waiting` for such units."""
    if (wait := _WAIT.get()) is not None and wait.unit == unit:
        wait.advance(amount)


class _Parts:
    """A listener whose bar comes late, and has the share and the time left of the present part."""

    def __init__(self, description: str, shown: bool | None) -> None:
        self._description, self._shown = description, shown
        self._began = self._part_began = self._last_report = time.monotonic()
        self._part, self._done = 1, 0.0
        self.bar: Any = None

    def __call__(self, stage: str, done: float) -> None:
        now = time.monotonic()
        if done < self._done:
            self._part, self._part_began = self._part + 1, self._last_report
        self._done, self._last_report = done, now
        if now - self._began <= _QUIET_SECONDS:
            return
        text = f"{stage}; {now - self._began:.0f} s so far"
        if done > 0:
            left = math.ceil((now - self._part_began) * (1 - done) / done)
            text += f", about {left} s left of part {self._part}"
        if self.bar is None:
            self.bar = progress_bar(self._description, 100, "%", shown=self._shown, **_PARTS_BAR)
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(round(100 * done) - self.bar.n)


@contextmanager
def showing_progress(description: str, shown: bool | None = None) -> Iterator[None]:
    """Show what some work `report`s, with the time left, if it takes more than a moment."""
    token = LISTENER.set(parts := _Parts(description, shown))
    try:
        yield
    finally:
        LISTENER.reset(token)
        if parts.bar is not None:
            parts.bar.close()


def progress_bar(
    description: str, total: int, unit: str, *, shown: bool | None = None, **options: Any
) -> Any:
    """Return a bar, with tqdm's options. By default it is ``shown`` in a terminal or a notebook."""
    with warnings.catch_warnings():
        # A notebook without ipywidgets gets the text bar, which needs no apology.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    if shown is None:
        terminal = getattr(sys.stderr, "isatty", lambda: False)()
        shown = terminal or type(sys.stderr).__module__.startswith("ipykernel")
    return tqdm(total=total, desc=description, unit=unit, leave=False, disable=not shown, **options)
