"""Compile the kernels before they are needed.

numba compiles on one core, so the work is shared between child processes. This one stays responsive, and keeps its
memory. The measurement comes first, so that maps need not wait for the samplers.
"""

import functools
import os
import subprocess
import sys
import threading
from itertools import chain
from pathlib import Path

from stemcore.runtime.cache import cache_folder
from stemcore.runtime.threads import available_cores
from stemcore.workflow.rehearsals import REHEARSALS

_PACKAGE = Path(__file__).parents[1]
_EQUATIONS, _SOLVERS = ("_add_tiles", "_add_columns"), ("_substitute",)  # what those two rehearsals compile last
# Each stage's groups of rehearsals run at once, and it is done when these kernels of this package are in the cache.
_MEASURING = (["equations"], ["solvers"]), "measure", _EQUATIONS + _SOLVERS
_SAMPLING = (["paper"], ["doubles", "moves"]), "paper", ("run_hierarchical",)
_starting, _filling = threading.Lock(), threading.Lock()


def fill_cache() -> None:
    """Compile what the cache lacks."""
    for stage in (_MEASURING, _SAMPLING):
        _fill(*stage)


def start_on_measuring() -> None:
    """So that a command loads its libraries and locates the columns meanwhile."""
    threading.Thread(target=_fill_with_equations, name="stemcore-compile", daemon=True).start()


def finish_measuring() -> None:
    """The rest is compiled here, since a second child would take as long to start as to do that."""
    if _lacks("measure", _SOLVERS):
        REHEARSALS["solvers"]()
    _fill_with_equations()


def _fill_with_equations() -> None:
    _fill((["equations"],), "measure", _EQUATIONS)


def _fill(groups: tuple[list[str], ...], package: str, kernels: tuple[str, ...]) -> None:
    with _filling:
        if _lacks(package, kernels):
            for child in list(map(_child, groups if available_cores() > 1 else [[*chain(*groups)]])):
                child.wait()
                child.communicate()  # closes its pipe


def start_compiling() -> threading.Event:
    """The event is set once the kernels are loaded in this process. Later calls return the same one."""
    with _starting:
        return _start()


@functools.cache
def _start() -> threading.Event:
    ready = threading.Event()

    def load() -> None:
        try:
            fill_cache()
            REHEARSALS["default"]()
        finally:
            ready.set()

    threading.Thread(target=load, name="stemcore-compile", daemon=True).start()
    return ready


def can_measure() -> bool:
    return start_compiling().is_set() or not _lacks(*_MEASURING[1:])


def _lacks(package: str, kernels: tuple[str, ...]) -> bool:
    """False too where no cache can be written, since another process could then hand nothing over."""
    folder = cache_folder(_PACKAGE / package / "kernels")
    return folder is not None and not all(any(folder.rglob(f"*{kernel}*.nbc")) for kernel in kernels)


def _child(rehearsals: list[str]) -> subprocess.Popen[bytes]:
    paths = os.pathsep.join(filter(None, [str(_PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-m", "stemcore.warmup", *rehearsals]
    settings = {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    # Ctrl-C reaches the child too, and its traceback would be noise. A real fault recurs when the kernels are used.
    return subprocess.Popen(command, env=os.environ | settings, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL)


def end_with_parent() -> None:
    """For a child. However its parent ends, the pipe between them closes."""

    def wait() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
