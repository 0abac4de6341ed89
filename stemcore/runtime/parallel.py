"""Run independent tasks on this machine's cores, or on a Dask cluster."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

from stemcore.runtime.errors import InputError
from stemcore.runtime.threads import thread_count

Result = TypeVar("Result")
_CONNECT_SECONDS = 10


def run_all(function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], threads: int) -> list[Result]:
    """The results, in the tasks' order."""
    found = dict(run_tasks(function, tasks, threads, None))
    return [found[number] for number in range(len(tasks))]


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
        pool.shutdown(cancel_futures=True)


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
    with client:
        places = {client.submit(function, *task, pure=False): place for place, task in enumerate(tasks)}
        for future in distributed.as_completed(places, loop=client.loop):
            yield places.pop(future), future.result()
