"""What the kinds of background work share."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from stemcore.runtime.arrays import Floats
from stemcore.ui.session.jobs import Job, Queue
from stemcore.workflow.compilation import can_measure, start_compiling

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Update:
    text: str
    fraction: float = 0.0
    seconds_left: float | None = None
    traces: dict[str, Floats] = field(default_factory=dict)
    records: tuple[dict[str, Any], ...] = ()


class Runner(Generic[Result]):
    """Holds one job at a time: starting another cancels it."""

    def __init__(self, queue: Queue, watched: Callable[[], bool]) -> None:
        self._queue, self._watched = queue, watched
        self.job: Job[Update, Result] | None = None

    @property
    def active(self) -> bool:
        return bool(self.job and self.job.active)

    def _start(self, work: Generator[Update, None, Result]) -> None:
        if self.job:
            self.job.cancel()
        self.job = Job(work, self._queue, self._watched)

    def _take_result(self) -> Result | None:
        result = self.job.result if self.job else None
        if result is not None:
            self.job = None
        return result


def wait_for_kernels(only_measuring: bool = False) -> Generator[Update, None, None]:
    while not (only_measuring and can_measure()) and not start_compiling().wait(0.1):
        wait = "a few seconds" if only_measuring else "about a minute"
        yield Update(f"Preparing the engine. The first start on a machine compiles it, which takes {wait}.")
