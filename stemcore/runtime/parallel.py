"""Run independent tasks on several threads. Threads suffice, since the kernels release the GIL."""

import contextlib
import math
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

from stemcore.runtime.cluster import run_on_cluster
from stemcore.runtime.threads import thread_count
from stemcore.runtime.waiting import as_finished, wait_for_all

Result = TypeVar("Result")
_BAND_PIXELS = 60_000
_helpers = ThreadPoolExecutor(1024, "stemcore-helper")  # it starts a thread only when none is idle
_allowed = ContextVar("threads", default=1)


def run_all(function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], threads: int) -> list[Result]:
    """Call a function with each task's arguments, and return the results in the tasks' order.

    The caller is one of the threads, so short tasks never wait for a thread to start.
    """
    waiting = deque(enumerate(tasks))
    results: dict[int, Result] = {}

    def work() -> None:
        while True:
            try:
                index, task = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = function(*task)
            except BaseException:
                waiting.clear()
                raise

    helpers = [_helpers.submit(work) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        work()
    finally:
        begun = _wind_up(helpers)
    for helper in begun:
        helper.result()
    return [results.pop(index) for index in range(len(tasks))]


def _wind_up(submitted: Iterable[Future[Result]]) -> list[Future[Result]]:
    """Cancel the tasks that have not begun, and return the others once they end, or at once after Ctrl-C."""
    begun = [future for future in submitted if not future.cancel()]
    if begun and not isinstance(sys.exception(), KeyboardInterrupt):
        wait_for_all(begun)
    return begun


@contextlib.contextmanager
def allowing(threads: int) -> Iterator[None]:
    """Set how many threads `for_each` may use, since it lies too far below its callers to take an argument."""
    before = _allowed.set(threads)
    try:
        yield
    finally:
        _allowed.reset(before)


def allowed_threads() -> int:
    return _allowed.get()


def for_each(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """Map a function over items, on as many threads as the caller is `allowing`."""
    return run_all(function, [(item,) for item in items], allowed_threads())


def in_parts(function: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """Map a function over the slices that cut `range(count)` into parts of this size."""
    parts = [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]
    # The threads start far apart, or they would wait on the same new pages of memory.
    parts_per_thread = math.ceil(len(parts) / allowed_threads())
    order = sorted(range(len(parts)), key=lambda index: index % parts_per_thread)
    results = for_each(function, [parts[index] for index in order])
    by_index = dict(zip(order, results, strict=True))
    return [by_index[index] for index in range(len(parts))]


def in_bands(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """Map a function over bands of an image's rows that each stay in the processor's cache."""
    rows, columns = shape[:2]
    pairs = 1 + rows * columns // (2 * _BAND_PIXELS)  # an even count, which two threads can share
    return in_parts(function, rows, 1 + rows // (2 * pairs))


def run_tasks(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], jobs: int | None, scheduler: str | None
) -> Generator[tuple[int, Result], None, None]:
    """Yield (index in `tasks`, result) as each finishes, here or on a Dask cluster.

    Closing the generator drops the tasks that have not begun.
    """
    threads = thread_count(jobs)
    if scheduler is not None:
        yield from run_on_cluster(function, tasks, scheduler)
    elif threads == 1:
        yield from enumerate(function(*task) for task in tasks)
    else:
        yield from _run_on_threads(function, tasks, threads)


def _run_on_threads(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], threads: int
) -> Generator[tuple[int, Result], None, None]:
    pool = ThreadPoolExecutor(threads, "stemcore-task")
    indices: dict[Future[Result], int] = {}
    try:
        for index, task in enumerate(tasks):
            indices[pool.submit(function, *task)] = index
        for future in as_finished(indices):
            yield indices.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        _wind_up(indices)
