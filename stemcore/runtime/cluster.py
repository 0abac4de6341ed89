"""Run independent tasks on a Dask cluster."""

import contextlib
import logging
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from stemcore.runtime.errors import InputError
from stemcore.runtime.waiting import SPELL_SECONDS

Result = TypeVar("Result")
_CONNECT_SECONDS = 10
_SECONDS_BETWEEN_WORKER_COUNTS = 3.0


def run_on_cluster(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], scheduler: str
) -> Generator[tuple[int, Result], None, None]:
    """Yield (index in `tasks`, result) as the workers of the scheduler at this address finish each task."""
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask, which is not installed; run pip install distributed.") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {scheduler}; check the address and that it runs.") from None
    # Dask's tracebacks would only repeat the errors below.
    for name in ("distributed.client", "distributed.batched", "distributed.comm.tcp"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with client:
        try:
            indices = {client.submit(function, *task, pure=False): index for index, task in enumerate(tasks)}
            for future in _as_finished(client, list(indices), scheduler):
                yield indices.pop(future), future.result()
        except distributed.KilledWorker:
            raise InputError("Every worker that took one of the tasks died; give the workers more memory.") from None
        except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
            raise InputError(
                f"The Dask scheduler at {scheduler} has stopped; start it and run this again. Finished work is kept."
            ) from None


def _as_finished(client: Any, waiting: list[Any], scheduler: str) -> Generator[Any, None, None]:
    """Yield each future as it finishes. A cluster may start its workers later, so having none is only a warning."""
    next_count = time.monotonic() + _SECONDS_BETWEEN_WORKER_COUNTS
    had_workers = True
    while waiting:
        for future in [future for future in waiting if future.done()]:
            waiting.remove(future)
            yield future
        if client.status != "running":
            raise CancelledError
        if time.monotonic() > next_count:
            with contextlib.suppress(OSError):  # a lost scheduler shows in the client's status
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    logging.getLogger(__name__).warning(
                        "The Dask scheduler at %s has no workers; waiting for one. Start one with: dask worker %s",
                        scheduler,
                        scheduler,
                    )
                had_workers = has_workers
                next_count = time.monotonic() + _SECONDS_BETWEEN_WORKER_COUNTS
        time.sleep(SPELL_SECONDS)
