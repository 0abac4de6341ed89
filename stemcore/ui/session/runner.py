"""A session's background jobs: at most one of each kind, and each with a key that says what it is for."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.ui.session.jobs import Job, Queue

Kind = Literal["map", "fit", "relate", "sensitivity", "study", "frames"]
_ANY = object()
_MOST_ASIDE = 2


@dataclass(frozen=True, eq=False)
class Update:
    text: str
    fraction: float = 0.0
    seconds_left: float | None = None
    traces: dict[str, Floats] = field(default_factory=dict)
    records: tuple[dict[str, Any], ...] = ()


class _Aside(NamedTuple):
    """A fit that carries on beside the present one."""

    key: Any
    job: Job[Update, Any]


class Runner:
    def __init__(self, queue: Queue, watched: Callable[[], bool]) -> None:
        self._queue = queue
        self._watched = watched
        self._jobs: dict[Kind, Job[Update, Any]] = {}
        self._keys: dict[Kind, Any] = {}
        self._aside: list[_Aside] = []

    def start(self, kind: Kind, key: object, work: Generator[Update, None, Any]) -> None:
        """Start a job, and cancel any earlier one of its kind."""
        self.forget(kind)
        self._jobs[kind] = Job(work, self._queue, self._watched)
        self._keys[kind] = key

    def set_fit_aside(self) -> None:
        """Let the present fit carry on beside the next."""
        if len(self._aside) >= _MOST_ASIDE:
            raise InputError("Several fits are already running; wait for one, or go back to it and cancel it.")
        self._aside.append(_Aside(self._keys.pop("fit"), self._jobs.pop("fit")))

    @property
    def has_fits_aside(self) -> bool:
        return bool(self._aside)

    def resume_fit(self, key: object) -> bool:
        """Exchange the present fit for the one with this key, and say whether that had been set aside."""
        resumed = next((aside for aside in self._aside if aside.key == key), None)
        if resumed is None:
            return False
        self._aside.remove(resumed)
        if self.job("fit"):
            self.set_fit_aside()
        self._keys["fit"] = resumed.key
        self._jobs["fit"] = resumed.job
        return True

    def take_aside(self) -> list[tuple[Any, Any]]:
        """Hand over the keys and results of the fits that were set aside and have finished."""
        finished = [aside for aside in self._aside if aside.job.finished.is_set()]
        self._aside = [aside for aside in self._aside if aside not in finished]
        return [(key, job.result) for key, job in finished if job.result is not None]

    def forget(self, kind: Kind) -> None:
        self._keys.pop(kind, None)
        if job := self._jobs.pop(kind, None):
            job.cancel()

    def key(self, kind: Kind) -> Any:
        """Return the key of the latest job of a kind, also once its result has been taken."""
        return self._keys.get(kind)

    def job(self, kind: Kind, key: object = _ANY) -> Job[Update, Any] | None:
        """Return the job of a kind, whether it is running, stopped, failed or finished, until its result is taken."""
        return self._jobs.get(kind) if key is _ANY or key == self.key(kind) else None

    def is_active(self, kind: Kind, key: object = _ANY) -> bool:
        job = self.job(kind, key)
        return bool(job and job.active)

    def take(self, kind: Kind) -> Any:
        """Hand over a job's result, once; or None if there is none."""
        job = self.job(kind)
        return self._jobs.pop(kind).result if job and job.result is not None else None
