"""Run independent tasks on this machine's cores, or on a Dask cluster."""

import contextlib
import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed, wait
from contextvars import ContextVar
from typing import Any, TypeVar

from stemcore.runtime.errors import InputError
from stemcore.runtime.threads import thread_count

Result = TypeVar("Result")
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.05
_PATIENCE = 3.0  # seconds without a worker, before that is said
_BAND = 60_000  # pixels
_helpers = ThreadPoolExecutor(1024, "stemcore-helper")  # it starts a thread only when none is idle
_allowed = ContextVar("threads", default=1)


def run_all(function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], threads: int) -> list[Result]:
    """The results, in the tasks' order. The caller works too, so short tasks never wait for a thread to start."""
    waiting, found = deque(enumerate(tasks)), {}

    def work() -> None:
        while True:
            try:
                place, task = waiting.popleft()
            except IndexError:
                return
            try:
                found[place] = function(*task)
            except BaseException:
                waiting.clear()
                raise

    helpers = [_helpers.submit(work) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        work()
    finally:
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(() if isinstance(sys.exception(), KeyboardInterrupt) else begun)
    for helper in begun:
        helper.result()
    return [found.pop(place) for place in range(len(tasks))]


@contextlib.contextmanager
def allowing(threads: int) -> Iterator[None]:
    """For `for_each`, which lies too far below its callers to be told."""
    before = _allowed.set(threads)
    try:
        yield
    finally:
        _allowed.reset(before)


def allowed_threads() -> int:
    return _allowed.get()


def for_each(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """On as many threads as the caller is `allowing`."""
    return run_all(function, [(item,) for item in items], allowed_threads())


def in_parts(function: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """For each run of `size` out of `count`. Threads start far apart, or they would wait on the same new pages."""
    runs = [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]
    order = sorted(range(len(runs)), key=lambda place: place % -(-len(runs) // allowed_threads()))
    found = dict(zip(order, for_each(function, map(runs.__getitem__, order)), strict=True))
    return [found[place] for place in range(len(runs))]


def in_bands(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """For runs of an image's rows that stay in the processor's cache. Two threads can share them evenly."""
    pairs = 1 + shape[0] * shape[1] // (2 * _BAND)
    return in_parts(function, shape[0], 1 + shape[0] // (2 * pairs))


def run_tasks(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], jobs: int | None, scheduler: str | None
) -> Generator[tuple[int, Result], None, None]:
    """Yield (place in `tasks`, result) as each finishes. Closing the generator drops the tasks not yet begun."""
    threads = thread_count(jobs)
    if scheduler is not None:
        yield from _run_on_cluster(function, tasks, scheduler)
        return
    if threads == 1:
        yield from enumerate(function(*task) for task in tasks)
        return
    # Threads suffice: the kernels release the GIL.
    pool = ThreadPoolExecutor(threads, "stemcore-task")
    try:
        places = {pool.submit(function, *task): place for place, task in enumerate(tasks)}
        for future in as_completed(places):
            yield places.pop(future), future.result()
    finally:
        pool.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True)


def _run_on_cluster(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], scheduler: str
) -> Generator[tuple[int, Result], None, None]:
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask, which is not installed; run pip install distributed.") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {scheduler}; check the address and that it runs.") from None
    # Its tracebacks would only repeat the errors below.
    for name in ("distributed.client", "distributed.batched", "distributed.comm.tcp"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with client:
        try:
            places = {client.submit(function, *task, pure=False): place for place, task in enumerate(tasks)}
            for future in _finished(client, list(places), scheduler):
                yield places.pop(future), future.result()
        except distributed.KilledWorker:
            raise InputError("Every worker that took one of the tasks died; give the workers more memory.") from None
        except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
            raise InputError(
                f"The Dask scheduler at {scheduler} has stopped; start it and run this again. Finished work is kept."
            ) from None


def _finished(client: Any, waiting: list[Any], scheduler: str) -> Generator[Any, None, None]:
    """A cluster may start its workers later, so their absence is said, and waited out."""
    next_look, is_said = time.monotonic() + _PATIENCE, False
    while waiting:
        for future in [future for future in waiting if future.done()]:
            waiting.remove(future)
            yield future
        if client.status != "running":
            raise CancelledError
        if time.monotonic() > next_look:
            with contextlib.suppress(OSError):
                is_idle = not client.nthreads()
                if is_idle and not is_said:
                    logging.getLogger(__name__).warning(
                        "The Dask scheduler at %s has no workers; waiting for one. Start one with: dask worker %s",
                        *[scheduler] * 2,
                    )
                next_look, is_said = time.monotonic() + _PATIENCE, is_idle
        time.sleep(_POLL_SECONDS)
