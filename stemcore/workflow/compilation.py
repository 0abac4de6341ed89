"""Compile the kernels before they are needed. `python -m stemcore.warmup` does so, and then exits.

numba compiles on one core, so where there are two, a second process takes the sampler on windows.
"""

import atexit
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import numba
import numpy as np

from stemcore.locate.automatic import locate_columns
from stemcore.locate.windows import place_windows
from stemcore.models import correlation
from stemcore.models.kernels import column_moves, joint_moves, records
from stemcore.models.pixels import WindowPixels
from stemcore.models.priors import make_priors
from stemcore.models.settings import FitSettings
from stemcore.runtime.jit import cache_folder
from stemcore.runtime.threads import available_cores
from stemcore.simulate.generator import simulate_image
from stemcore.simulate.scene import Scene
from stemcore.workflow.sampler import fit

_PACKAGE = Path(__file__).parents[1]
_HELPER_FLAG = "--moves"
_LAST_OF_MEASURING = "substitute"
_LAST_KERNELS = {"run_hierarchical": "models", "run_measured": "models", _LAST_OF_MEASURING: "measure"}
_starting, _filling = threading.Lock(), threading.Lock()


def fill_cache() -> None:
    """Compile what the cache lacks, in a child process: this one stays responsive, and keeps its memory."""
    with _filling:
        if _cache_is_empty():
            _child().wait()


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
            _fit_a_small_image("default", "hierarchical", "spatial")
        finally:
            ready.set()

    threading.Thread(target=load, name="stemcore-compile", daemon=True).start()
    return ready


def can_measure() -> bool:
    """The measurement is compiled first, so the maps need not wait for the samplers."""
    return start_compiling().is_set() or not _lacks(_LAST_OF_MEASURING)


def _cache_is_empty() -> bool:
    return any(map(_lacks, _LAST_KERNELS))


def _lacks(kernel: str) -> bool:
    """False too where no cache can be written, since another process could then hand nothing over."""
    folder = cache_folder(_PACKAGE / _LAST_KERNELS[kernel] / "kernels")
    return folder is not None and not any(folder.rglob(f"*{kernel}*.nbi"))


def _child(*arguments: str) -> subprocess.Popen[bytes]:
    paths = os.pathsep.join(filter(None, [str(_PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-m", "stemcore.warmup", *arguments]
    # Ctrl-C reaches the child too, and its traceback would be noise. A real fault recurs when the kernels are used.
    child = subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, stderr=subprocess.DEVNULL)
    atexit.register(child.terminate)
    return child


def _fit_a_small_image(preset: str, *models: str) -> None:
    image, _ = simulate_image(Scene(generator="realistic", side=7, spacing=26.0, sigma=50.0))
    fit(
        place_windows(image, locate_columns(image)),
        FitSettings(models=models, preset=preset, chains=1, draws=10, warmup=0),
    )


def update_types() -> tuple[Any, Any]:
    """numba's types of a generator and of a chain, found without running a kernel."""
    cells, vector, table = np.zeros((1, 2), np.int64), np.arange(2.0), np.eye(2)
    site = WindowPixels(np.zeros((2, 3, 3)), table, 1).as_site(table)
    layout = correlation.make_links(cells, table), correlation.lay_out(cells, table, dense=False)
    priors = make_priors([vector, vector], 0.0, 1.0, FitSettings())
    steps = np.zeros(1, records.PROPOSAL), np.zeros(1, records.COLUMN_STEP)
    chain = records.Chain(vector, (site, site), *layout, table, vector, priors, *steps)
    return numba.typeof(np.random.default_rng(0)), numba.typeof(chain)


def _compile(*updates: Any) -> None:
    shared = update_types()
    for update in updates:
        update.compile((*shared, *[numba.int64] * (update.__code__.co_argcount - 2)))


def _compile_moves() -> None:
    if sys.platform != "win32":
        os.nice(10)  # a user's first map does not need these, and comes first
    _compile(joint_moves.update_jointly, column_moves.update_a_columns, column_moves.update_b_columns)


def _compile_all() -> None:
    helper = _child(_HELPER_FLAG) if available_cores() > 1 and _cache_is_empty() else None
    _fit_a_small_image("default", "hierarchical", "spatial")
    if helper:
        helper.wait()
    _fit_a_small_image("paper", "hierarchical")


def main() -> None:
    _compile_moves() if _HELPER_FLAG in sys.argv else _compile_all()
