"""numba's files from another version of the solver do no harm."""

import importlib
import sys

import pytest

numba = pytest.importorskip("numba")

SOURCE = """
from typing import NamedTuple
from nlqmm._curves.equations.solver.compiling import cached, inlined

class {name}(NamedTuple):
    size: float

@inlined
def _is_large(work):
    return work.size > {limit}

is_large = cached(_is_large)
answer = is_large({name}(2.0))
"""


def test_a_renamed_class_and_a_changed_body_are_compiled_anew(tmp_path, monkeypatch):
    (folder := tmp_path / "solver").mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run(name, limit):
        (folder / "a_solver.py").write_text(SOURCE.format(name=name, limit=limit))
        importlib.invalidate_caches()
        module = importlib.import_module("a_solver")
        del sys.modules["a_solver"]
        return module.answer, bool(module.is_large.stats.cache_hits)

    assert run("Work", 1) == (True, False)
    assert run("Work", 1) == (True, True)
    assert run("Room", 3) == (False, False)
