"""Compile the kernels before they are needed.

The work is done in a child process that fills the cache: the dashboard stays responsive meanwhile, and the
compiler's memory is given back.
"""

import atexit
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

_lock = threading.Lock()


def exercise_kernels() -> None:
    """Run the smallest analysis that touches every kernel, in the order in which a user meets them."""
    import stemcore

    image, _ = stemcore.simulate_image(stemcore.Scene(generator="realistic", side=7, spacing=26.0, sigma=50.0))
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    stemcore.fit(windows, stemcore.FitSettings(chains=1, draws=10, warmup=0))


def start_compiling() -> threading.Event:
    """The event is set once the kernels are loaded in this process. Later calls return the same one."""
    with _lock:
        return _start()


@functools.cache
def _start() -> threading.Event:
    ready = threading.Event()
    threading.Thread(target=_compile, args=(ready,), name="stemcore-compile", daemon=True).start()
    return ready


def _compile(ready: threading.Event) -> None:
    try:
        from stemcore.jit import cache_folder

        package = Path(__file__).parent
        folder = cache_folder(package / "models" / "kernels")
        if folder and not any(folder.rglob("*run_hierarchical*.nbi")):
            paths = os.pathsep.join(filter(None, [str(package.parent), os.environ.get("PYTHONPATH")]))
            child = subprocess.Popen([sys.executable, "-P", "-m", __name__], env=os.environ | {"PYTHONPATH": paths})
            atexit.register(child.terminate)
            child.wait()
        exercise_kernels()
    finally:
        ready.set()


if __name__ == "__main__":
    exercise_kernels()
