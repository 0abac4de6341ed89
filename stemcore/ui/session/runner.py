"""A session's background jobs: at most one of each kind, and each with a key that says what it is for."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, Literal

from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.ui.session.jobs import Job, Queue

Kind = Literal["measure", "map", "fit", "relate", "sensitivity", "study", "frames"]
_ANY = object()
_MOST_ASIDE = 2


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
        self._aside: list[tuple[Any, Job[Update, Any]]] = []

    def start(self, kind: Kind, key: object, work: Generator[Update, None, Any]) -> None:
        """An earlier job of this kind is cancelled."""
        self.forget(kind)
        self._jobs[kind] = Job(work, self._queue, self._watched)
        self._keys[kind] = key

    def set_fit_aside(self) -> None:
        """So that it carries on beside the next."""
        if len(self._aside) >= _MOST_ASIDE:
            raise InputError("Several fits are already running; wait for one, or go back to it and cancel it.")
        self._aside.append((self._keys.pop("fit"), self._jobs.pop("fit")))

    @property
    def has_fits_aside(self) -> bool:
        return bool(self._aside)

    def resume_fit(self, key: object) -> bool:
        """If the fit with this key was set aside, it changes places with the present one."""
        found = next((pair for pair in self._aside if pair[0] == key), None)
        if found:
            self._aside.remove(found)
            self.set_fit_aside() if self.job("fit") else None
            self._keys["fit"], self._jobs["fit"] = found
        return bool(found)

    def take_aside(self) -> list[tuple[Any, Any]]:
        """The keys and results of those that have finished."""
        over = [pair for pair in self._aside if pair[1].finished.is_set()]
        self._aside = [pair for pair in self._aside if pair not in over]
        return [(key, job.result) for key, job in over if job.result is not None]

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
