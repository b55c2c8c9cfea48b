"""How the solver's own functions are compiled: once, and then kept on disk."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# The solver allocates nothing, and counting references to its arrays would cost more than a step.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}


def inlined(function: Function) -> Function:
    """Let compiled code call a function."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def cached(function: Callable[..., bool]) -> Callable[..., bool]:
    """Return the compiled form of an inlined function, for Python to call."""
    files = sorted(Path(function.__code__.co_filename).parents[1].rglob("*.py"))
    version = zlib.crc32(b"".join(file.read_bytes() for file in files))

    def entry(*arguments: Any) -> bool:
        return function(*arguments)

    # numba watches only this file, and unpickles the old classes of the arguments before it sees
    # that its cache is stale. It names its files after the function, so each version has its own.
    entry.__qualname__ = f"{function.__name__}_{version:08x}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(entry)
    except RuntimeError:  # no folder can be written to, so each process compiles it anew
        return numba.njit(nogil=True, **_OPTIONS)(entry)
