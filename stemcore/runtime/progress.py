"""A progress bar on standard error, shown only on a terminal."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_WIDTH = 24
_PATIENCE_SECONDS = 4.0
_WAITING = "Preparing. The first run on a machine compiles for up to a minute."


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[..., None]]:
    """Gives `show(fraction, text, seconds_left=None)`."""
    terminal, opened, first = sys.stderr.isatty(), time.monotonic(), list[tuple[float, float]]()

    def write(line: str) -> None:
        if terminal:
            print(f"\r{line:<79.79}\r", end="", file=sys.stderr, flush=True)

    def show(fraction: float, text: str, seconds_left: float | None = None) -> None:
        notice.cancel()
        # The clock starts again until real work begins, since a resumed study first replays what it had done.
        if not first or time.monotonic() - opened < 1 or fraction < first[0][1] or not fraction:
            first[:] = [(time.monotonic(), fraction)]
        began, began_at = first[0]
        if seconds_left is None and fraction > began_at:
            seconds_left = (time.monotonic() - began) * (1 - fraction) / (fraction - began_at)
        left = "" if seconds_left is None else f", {seconds_left:.0f} s left"
        write(f"[{'#' * round(_WIDTH * fraction):<{_WIDTH}}] {text}{left}")

    notice = threading.Timer(_PATIENCE_SECONDS, write, [_WAITING])
    notice.start()
    try:
        yield show
    finally:
        notice.cancel()
        write("")
