"""`python -m stemcore.warmup` compiles the kernels and exits. Its child processes are each given one preset."""

import gc
import os
import signal
import sys
import threading
import time

from stemcore.workflow.compilation import compile_in_children
from stemcore.workflow.warm_up import warm_up

_HEARTBEAT_SECONDS = 0.5


def _exit_when_the_parent_has_gone() -> None:
    """Write to the pipe to the parent until it breaks.

    Waiting to read from a pipe would be simpler, but on Windows that blocks the loading of SciPy's BLAS.
    """
    try:
        while True:
            os.write(sys.stdout.fileno(), b".")
            time.sleep(_HEARTBEAT_SECONDS)
    except OSError:
        os._exit(1)


def _run_as_child(preset: str) -> None:
    threading.Thread(target=_exit_when_the_parent_has_gone, daemon=True).start()
    # The compiler makes many lasting objects, which the garbage collector would search in vain, also at exit.
    gc.set_threshold(200_000)
    warm_up(preset)
    gc.freeze()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
    if len(sys.argv) > 1:
        _run_as_child(sys.argv[1])
    elif not compile_in_children():
        sys.exit(1)
