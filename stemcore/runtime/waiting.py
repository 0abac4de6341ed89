"""Waits that Ctrl-C can end.

On Windows before Python 3.14, Ctrl-C takes effect only once a wait on a lock, thread, future or process has returned.
So whatever the main thread may wait for is waited for here, in short spells.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from typing import TypeVar

Result = TypeVar("Result")
SPELL_SECONDS = 0.1


def wait_until(has_happened: Callable[[float], bool]) -> None:
    """Wait through a function that takes a timeout and says whether the wait is over, such as `Event.wait`."""
    while not has_happened(SPELL_SECONDS):
        pass


def wait_for_all(running: Collection[futures.Future[Result]]) -> None:
    """Wait until each future has finished or failed."""
    wait_until(lambda seconds: not futures.wait(running, seconds).not_done)


def result_of(future: futures.Future[Result]) -> Result:
    """Wait for a future, and return its result or raise its exception."""
    wait_for_all([future])
    return future.result()


def as_finished(running: Collection[futures.Future[Result]]) -> Iterator[futures.Future[Result]]:
    """Yield each future as it finishes. Unlike `futures.wait`, a step costs the same however many are left."""
    finished: queue.SimpleQueue[futures.Future[Result]] = queue.SimpleQueue()
    for future in running:
        future.add_done_callback(finished.put)
    left = len(running)
    while left:
        try:
            future = finished.get(timeout=SPELL_SECONDS)
        except queue.Empty:
            continue
        left -= 1
        yield future


@contextlib.contextmanager
def holding(lock: threading.Lock) -> Iterator[None]:
    """Hold a lock that another thread may keep for long."""
    wait_until(lambda seconds: lock.acquire(timeout=seconds))
    try:
        yield
    finally:
        lock.release()
