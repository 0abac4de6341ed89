"""Compile the kernels in child processes, so that the dashboard stays responsive and keeps its memory meanwhile.

Commands and the library need none of this: numba compiles each kernel when they first call it.
"""

import functools
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

from stemcore.workflow.warm_up import PRESETS, is_cold, warm_up

_POLL_SECONDS = 0.1
_starting = threading.Lock()


def compile_in_children() -> bool:
    """Compile each preset that the cache lacks in a process of its own, and return whether all succeeded."""
    children = [_start_child(preset) for preset in PRESETS if is_cold(preset)]
    # On Windows before Python 3.14, Ctrl-C ends a sleep but not `Popen.wait`.
    while any(child.poll() is None for child in children):
        time.sleep(_POLL_SECONDS)
    for child in children:
        child.communicate()  # closes its pipe
    return all(child.returncode == 0 for child in children)


def _start_child(preset: str) -> subprocess.Popen[bytes]:
    """Start `stemcore.warmup` on one preset. It ends when the pipe from it breaks, as it does when we end."""
    paths = [str(Path(__file__).parents[2])]
    if users_paths := os.environ.get("PYTHONPATH"):
        paths.append(users_paths)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "stemcore.warmup", preset]
    return subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)


def start_compiling() -> threading.Event:
    """Start to compile in the background, once, and return an event that is set when the kernels are ready."""
    with _starting:
        return _start()


@functools.cache
def _start() -> threading.Event:
    ready = threading.Event()

    def compile_and_load() -> None:
        try:
            compile_in_children()
            warm_up("default")
        finally:
            ready.set()

    threading.Thread(target=compile_and_load, name="stemcore-compile", daemon=True).start()
    return ready


def can_measure() -> bool:
    """Return whether the measurement's kernels are compiled, which they are well before the paper's sampler."""
    return start_compiling().is_set() or not is_cold("default")
