"""Solve by the explicit method, and by the stiff one wherever that turns out to be needed."""

from typing import Any

import numpy as np

from nlqmm._curves.equations.compiler.listing import MemoryLayout
from nlqmm._curves.equations.compiler.routines import routines
from nlqmm._curves.equations.compiler.system import SlopesIn, System
from nlqmm._curves.equations.methods import DORMAND_PRINCE, RODAS, Method
from nlqmm._curves.equations.solver.work import Work
from nlqmm._curves.equations.tasks import OUTCOME, SOLVED, STIFF, Accuracy, Solved, Tasks
from nlqmm._formula.equations import Equations
from nlqmm._typing import Indices

_ROWS_STEPPED = 200_000  # between two looks at Ctrl-C, which are then under 0.1 s apart


def require_numba() -> None:
    """Say what to install, if the solver cannot be compiled."""
    try:
        import numba  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "equations= needs numba, the extra nlqmm[ode]. Install it with: pip install numba"
        ) from error


class Integrator:
    """Solves one system of equations. Each form of it is compiled when it is first needed."""

    def __init__(
        self, equations: Equations, methods: tuple[Method, ...] = (DORMAND_PRINCE, RODAS)
    ) -> None:
        self._equations, self._methods = equations, methods
        self._compiled: dict[tuple[SlopesIn, int], tuple[MemoryLayout, Any]] = {}

    def solve(
        self, tasks: Tasks, slopes: SlopesIn, accuracy: Accuracy, failed: Indices, rows: int
    ) -> Solved:
        """Solve for so many rows, but skip each solve that has a code in ``failed`` (S, K)."""
        require_numba()
        from nlqmm._curves.equations.solver.lanes import Solver, advance

        # numba would compile the solver anew for arrays in another order.
        phi, start = np.ascontiguousarray(tasks.phi), np.ascontiguousarray(tasks.start)
        tasks = tasks._replace(phi=phi, start=start)
        values = np.zeros((len(tasks.read), tasks.start.shape[3], rows, tasks.phi.shape[1]))
        values[:, 0] = np.nan
        solved = Solved(values, np.zeros(failed.shape, OUTCOME))
        solved.outcomes["code"] = failed
        queue = np.flatnonzero(failed == SOLVED)
        for at, method in enumerate(self._methods):
            if not len(queue):
                break
            layout, function = self._form(slopes, at)
            solver = Solver(function.address, layout, method, accuracy)
            work = Work.empty(layout, method)
            while not advance(solver, tasks, queue, solved, work, _ROWS_STEPPED // layout.stepped):
                pass
            queue = np.flatnonzero(solved.outcomes["code"] == STIFF)
        return solved

    def _form(self, slopes: SlopesIn, method: int) -> tuple[MemoryLayout, Any]:
        from nlqmm._curves.equations.compiler.machine import compiled

        if (key := (slopes, method)) not in self._compiled:
            system = System(self._equations, slopes)
            listing, size = routines(system, self._methods[method])
            self._compiled.setdefault(key, (system.layout(size), compiled(listing)))
        return self._compiled[key]
