"""How many threads run, and keeping BLAS from adding its own."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

from stemcore.runtime.errors import require_whole
from stemcore.runtime.waiting import result_of

_lock = threading.Lock()
_holders = 0
_limit: Any = None
_is_held = ContextVar("by this thread", default=False)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(jobs: int | None) -> int:
    """Return the number of threads that a user asked for, or else one for each core."""
    if jobs is None:
        return available_cores()
    require_whole("The number of jobs", jobs, 1, 1024)
    return jobs


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be found)

    return ThreadpoolController()


def _is_single() -> bool:
    return all(library.num_threads == 1 for library in _controller().select(user_api="blas").lib_controllers)


def _on_a_passing_thread(change: Callable[[], Any]) -> Any:
    """Change BLAS's limit on a thread that then ends.

    Once a thread has set OpenBLAS's limit, threadpoolctl 3.8 ignores every other for as long as that one lives.
    """
    with ThreadPoolExecutor(1) as pool:
        return result_of(pool.submit(change))


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: faster beside parallel chains, and the same rounding on any number of cores.

    The limit belongs to the process, so it is lifted only when the last of several overlapping fits lets go.
    """
    global _holders, _limit
    if _is_held.get():
        yield
        return
    hold = functools.partial(_controller().limit, limits=1, user_api="blas")
    with _lock:
        if _holders == 0:
            _limit = None if _is_single() else _on_a_passing_thread(hold)
        _holders += 1
    try:
        # In some builds of BLAS, the limit belongs to a thread.
        with contextlib.nullcontext() if _is_single() else hold():
            _is_held.set(True)
            yield
    finally:
        _is_held.set(False)
        with _lock:
            _holders -= 1
            if _holders == 0 and _limit:
                _on_a_passing_thread(_limit.restore_original_limits)
