"""Long work on background threads. All browser sessions share a bounded number of places, first come first served."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

from stemcore.runtime.errors import InputError

Update = TypeVar("Update")
Result = TypeVar("Result")
_POLL_SECONDS = 0.1


class Queue:
    """The jobs of all sessions, in order of arrival. The first `places` of them run."""

    def __init__(self, places: int, patience_seconds: float = 30.0) -> None:
        self.places = places
        self.patience_seconds = patience_seconds  # with nobody watching, before a job is ended
        self._line: list[object] = []
        self._lock = threading.Lock()

    def join(self, job: object) -> None:
        with self._lock:
            self._line.append(job)

    def leave(self, job: object) -> None:
        with self._lock:
            self._line.remove(job)

    def waiting_place(self, job: object) -> int:
        """Return a job's place among those that wait, from 1; or 0 if it is running or gone."""
        with self._lock:
            return max(0, self._line.index(job) + 1 - self.places) if job in self._line else 0


class Job(Generic[Update, Result]):
    """A thread that runs a generator, which yields updates and returns the result. It can stop at any yield."""

    def __init__(self, work: Generator[Update, None, Result], queue: Queue, watched: Callable[[], bool]) -> None:
        self.update: Update | None = None
        self.result: Result | None = None
        self.error: str | None = None
        self.finished = threading.Event()
        self._cancelled = threading.Event()
        self._queue = queue
        self._watched = watched
        self._last_watched = time.monotonic()
        queue.join(self)
        threading.Thread(target=self._run, args=(work,), name="stemcore-job", daemon=True).start()

    @property
    def active(self) -> bool:
        return not (self.finished.is_set() or self._cancelled.is_set())

    @property
    def waiting_place(self) -> int:
        return self._queue.waiting_place(self)

    def cancel(self) -> None:
        self._cancelled.set()

    def _wanted(self) -> bool:
        if self._watched():
            self._last_watched = time.monotonic()
        return not self._cancelled.is_set() and time.monotonic() - self._last_watched <= self._queue.patience_seconds

    def _run(self, work: Generator[Update, None, Result]) -> None:
        try:
            with contextlib.closing(work):
                while self._wanted():
                    if self.waiting_place:
                        self._cancelled.wait(_POLL_SECONDS)
                    else:
                        self.update = next(work)
        except StopIteration as stop:
            self.result = stop.value
        except InputError as error:
            self.error = str(error)
        except Exception as error:
            logging.getLogger(__name__).exception("A background job failed")
            self.error = (
                f"The work failed unexpectedly ({type(error).__name__}); try other settings, "
                "and report it if it recurs."
            )
        finally:
            self._queue.leave(self)
            self.finished.set()
