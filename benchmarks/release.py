"""Times beside the last release's. The two take turns, so that a change in the machine's pace falls on both."""

import contextlib
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import Unavailable, public_data
from benchmarks.waiting import LARGE_FRAME, run

_RELEASE = "ee8c852"
_PAIRS = 3
# Reads files' names, and answers each with the seconds from the file to its finding and checks.
_WORKER = """
import sys, time, stemcore
for line in sys.stdin:
    path = line.strip()
    began = time.perf_counter()
    try:
        image = stemcore.read_image(path, invert="ABF" in path)
        columns = stemcore.locate_columns(image)
        if path.endswith("pmn.npy"):
            done = stemcore.fit(stemcore.place_windows(image, columns))
        else:
            done = stemcore.map_crystal(image, columns)
        done.finding()
        done.checklist()
    except stemcore.InputError:
        pass
    print(time.perf_counter() - began, flush=True)
"""


@contextlib.contextmanager
def _folders() -> Iterator[tuple[str, str]]:
    """Make two working folders: in the first Python finds this stemcore, and in the second the release's."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        root = Path(__file__).parents[1]
        archive = subprocess.run(["git", "archive", _RELEASE, "stemcore"], cwd=root, capture_output=True)
        if archive.returncode:
            raise Unavailable("it needs the project's git history")
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=theirs, check=True)
        for folder in (ours, theirs):
            run("stemcore.warmup", folder)
        yield ours, theirs


@contextlib.contextmanager
def _library(folder: str) -> Iterator[Callable[[Path], float]]:
    with subprocess.Popen(
        [sys.executable, "-c", _WORKER], cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as worker:

        def seconds(path: Path) -> float:
            assert worker.stdin and worker.stdout
            print(path, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        seconds(public_data() / "pmn/pmn.npy")  # loads the libraries and the kernels
        yield seconds


def _ratio(label: str, now: float, then: float) -> str:
    return f"{label}: {now:.1f} s against {then:.1f}, a ratio of {now / then:.2f}"


def public_images() -> Iterator[str]:
    """Time whole frames from the file to the maps' finding, and PMN to its verdict."""
    pmn = public_data() / "pmn/pmn.npy"
    ratios = []
    with _folders() as folders, _library(folders[0]) as ours, _library(folders[1]) as theirs:
        for path in sorted((public_data() / "images").iterdir()):
            now = ours(path)
            then = theirs(path)
            ratios.append(now / then)
            yield _ratio(path.name, now, then)
        yield f"the median ratio is {np.median(ratios):.2f}, and the largest {max(ratios):.2f}"
        yield _ratio("PMN to a verdict", *np.median([(ours(pmn), theirs(pmn)) for _ in range(_PAIRS)], axis=0))
        line = f"stemcore fit {shlex.quote(str(pmn))} --out out"
        times = [[run(line, folder).seconds for folder in folders] for _ in range(_PAIRS)]
        yield _ratio("the same by the command, with its files", *np.median(times, axis=0))


def large_frame() -> Iterator[str]:
    """Time `stemcore map` on 4096² pixels, with 25,000 columns of each site."""
    with _folders() as (ours, theirs):
        run(LARGE_FRAME, ours)
        line = f"stemcore map {shlex.quote(ours)}/frame.npy --out maps"
        now, memory = run(line, ours)
        then, old_memory = run(line, theirs)
        yield _ratio("on two cores", now, then) + f"; {memory:.0f} MB against {old_memory:.0f}"
        if sys.platform == "linux":
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
            alone, memory = run(line, ours)
            yield f"on one core: {alone:.1f} s, {alone / now:.2f} times as long; {memory:.0f} MB"


def first_map() -> Iterator[str]:
    """Time `stemcore map` with an empty cache of kernels."""

    def afresh(folder: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return run("stemcore map frame.tif --no-report --out maps", folder, STEMCORE_CACHE_DIR=cache).seconds

    with _folders() as folders:
        for folder in folders:
            run("stemcore simulate --example faulty --out frame.tif", folder)
        yield _ratio("the first map", *np.median([list(map(afresh, folders)) for _ in range(_PAIRS)], axis=0))
