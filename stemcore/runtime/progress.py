"""A progress bar on standard error, shown only on a terminal."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

_PREPARING = "Preparing. The first run on a machine compiles for up to a minute."


class _Bar(tqdm):
    monitor_interval = 0  # every update is drawn, so no thread need watch for stale bars


# tqdm's own lock is a semaphore between processes, which macOS reports as leaked after Ctrl-C.
_Bar.set_lock(threading.RLock())


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[..., None]]:
    """Open a bar, and give `show(fraction, text, seconds_left=None)`. Without the seconds, the bar estimates them."""
    with _Bar(total=1, bar_format=_PREPARING, disable=None, leave=False, mininterval=0, miniters=0) as bar:

        def show(fraction: float, text: str, seconds_left: float | None = None) -> None:
            time_left = "{remaining}" if seconds_left is None else bar.format_interval(seconds_left)
            bar.bar_format = "|{bar:24}| {desc}, " + time_left + " left"
            bar.set_description_str(text, refresh=False)
            bar.update(fraction - bar.n)

        yield show
