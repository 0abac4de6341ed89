"""A session's background jobs: at most one of each kind, and each with a key that says what it is for."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, Literal

from stemcore.runtime.arrays import Floats
from stemcore.ui.session.jobs import Job, Queue

Kind = Literal["measure", "map", "fit", "relate", "sensitivity", "study"]
_ANY = object()


@dataclass(frozen=True, eq=False)
class Update:
    text: str
    fraction: float = 0.0
    seconds_left: float | None = None
    traces: dict[str, Floats] = field(default_factory=dict)
    records: tuple[dict[str, Any], ...] = ()


class Runner:
    def __init__(self, queue: Queue, watched: Callable[[], bool]) -> None:
        self._queue = queue
        self._watched = watched
        self._jobs: dict[Kind, Job[Update, Any]] = {}
        self._keys: dict[Kind, Any] = {}

    def start(self, kind: Kind, key: object, work: Generator[Update, None, Any]) -> None:
        """An earlier job of this kind is cancelled."""
        self.forget(kind)
        self._jobs[kind] = Job(work, self._queue, self._watched)
        self._keys[kind] = key

    def forget(self, kind: Kind) -> None:
        self._keys.pop(kind, None)
        if job := self._jobs.pop(kind, None):
            job.cancel()

    def key(self, kind: Kind) -> Any:
        """Of the latest job, also once its result has been taken."""
        return self._keys.get(kind)

    def job(self, kind: Kind, key: object = _ANY) -> Job[Update, Any] | None:
        """Running, stopped or failed; or finished, until its result is taken."""
        return self._jobs.get(kind) if key is _ANY or key == self.key(kind) else None

    def is_active(self, kind: Kind, key: object = _ANY) -> bool:
        job = self.job(kind, key)
        return bool(job and job.active)

    def take(self, kind: Kind) -> Any:
        """The result, once; or None."""
        job = self.job(kind)
        return self._jobs.pop(kind).result if job and job.result is not None else None
