"""Map seeded tasks over joblib's workers, with a progress bar."""

import copy
import multiprocessing
import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import cache, partial
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

from nlqmm._errors import SpecificationError
from nlqmm._inference.bootstrap.progress import progress_bar

Task = TypeVar("Task")
Value = TypeVar("Value")

_STARTUP_SECONDS = 2.0  # for new workers to import the package
_DISPATCH_SECONDS = 0.2  # to use workers that are already running
_IDLE_SECONDS = 240.0  # joblib keeps idle workers for a little longer than this
_TRIAL_TASKS = 4
_ROUND_SECONDS = 1.0  # rounds grow until they take this long

_workers_last_used = float("-inf")


def run_tasks(
    function: Callable[[Task], Value],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    description: str = "",
    size: Callable[[Task], int] = lambda _: 1,
) -> Generator[tuple[Task, Value], None, None]:
    """Yield ``(task, function(task))`` for every task, in the order in which they finish.

    Parameters
    ----------
    function : callable
        Picklable, and determined by its task alone, so that it does not matter where or how
        often a task runs. Data that the tasks share belong inside it, as in a
        ``functools.partial``: they then travel once with each batch.
    tasks : sequence
    n_jobs : int, optional
        Workers, as in joblib. By default an active ``joblib.parallel_config`` decides. With
        none, tasks run here until they show that all cores would be quicker; in a process that
        is itself a worker, they all run here.
    progress : bool, optional
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.
    description : str
        The bar's label.
    size : callable
        How many fits a task counts for on the bar.
    """
    check_jobs(n_jobs)
    if not tasks:
        return
    with (
        progress_bar(description, sum(map(size, tasks)), "fit", shown=progress) as bar,
        closing(_dispatch(function, tasks, n_jobs)) as finished,
    ):
        for pair in finished:
            yield pair
            bar.update(size(pair[0]))


def check_jobs(n_jobs: object) -> None:
    """Refuse a number of workers that joblib would not take."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SpecificationError(
            f"n_jobs must be a number of workers, -1 for all cores, or None, not {n_jobs!r}."
        )


def _dispatch(
    function: Callable[[Task], Value], tasks: Sequence[Task], n_jobs: int | None
) -> Generator[tuple[Task, Value], None, None]:
    global _workers_last_used
    if n_jobs == 1:
        yield from ((task, function(task)) for task in tasks)
        return

    import joblib
    from joblib.parallel import LokyBackend, get_active_backend

    backend, configured_jobs = get_active_backend()
    local = isinstance(backend, LokyBackend)
    nested = multiprocessing.parent_process() is not None
    if n_jobs is None and configured_jobs is None and local:
        # The caller of a worker has already shared out the cores.
        done = yield from _trial(function, tasks, 1 if nested else joblib.cpu_count())
        tasks, n_jobs = tasks[done:], -1
    if not tasks:
        return

    if local and backend.inner_max_num_threads is None:
        # The matrices are small, so BLAS threads would only compete with the other workers.
        backend = copy.copy(backend)
        backend.inner_max_num_threads = 1
    streams = backend.supports_return_generator
    pool = joblib.Parallel(
        n_jobs=configured_jobs if n_jobs is None else n_jobs,
        backend=backend,
        return_as="generator_unordered" if streams else "list",
    )
    if local and nested and pool.n_jobs != 1:
        _stop_workers_at_exit(os.getpid())
    # Dask scatters a call's large arguments, and cannot recover them from a lost worker.
    calls = (joblib.delayed(partial(_labelled, function, task))() for task in tasks)
    yield from pool(calls) if streams else _in_rounds(pool, calls)
    if local and pool.n_jobs != 1:
        _workers_last_used = time.monotonic()


def _in_rounds(pool: Any, calls: Iterator[Any]) -> Iterator[Any]:
    """Give short lists to a backend that returns only whole ones, so an interrupt loses little."""
    size = pool.n_jobs if pool.n_jobs > 0 else os.cpu_count() or 1
    with pool:
        while batch := list(islice(calls, size)):
            began = time.perf_counter()
            values = pool(batch)
            if time.perf_counter() - began < _ROUND_SECONDS:
                size *= 2
            yield from values


@cache
def _stop_workers_at_exit(process: int) -> None:
    """Keep a child process from waiting, as it ends, until its idle workers time out."""
    from multiprocessing.util import Finalize

    from joblib.externals.loky import get_reusable_executor

    # A child runs no atexit functions. The priority puts this before its queues are closed.
    Finalize(None, lambda: get_reusable_executor(reuse=True).shutdown(), exitpriority=100)


def _trial(
    function: Callable[[Task], Value], tasks: Sequence[Task], cores: int
) -> Generator[tuple[Task, Value], None, int]:
    """Run tasks here until workers would finish the rest sooner; return how many ran."""
    running = time.monotonic() - _workers_last_used < _IDLE_SECONDS
    overhead = _DISPATCH_SECONDS if running else _STARTUP_SECONDS
    spent = 0.0
    for done, task in enumerate(tasks, start=1):
        began = time.perf_counter()
        value = function(task)
        spent += time.perf_counter() - began
        yield task, value
        left = len(tasks) - done
        if left and (done >= _TRIAL_TASKS or spent > overhead):
            saving = spent / done * left * (1 - 1 / min(cores, left))
            if saving > overhead:
                return done
    return len(tasks)


def _labelled(function: Callable[[Task], Value], task: Task) -> tuple[Task, Value]:
    return task, function(task)
