"""How long a user waits for the command, start-up included, and the memory that it takes."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import public_data
from stemcore import Analysis, load_analysis

LARGE_FRAME = "stemcore simulate --generator realistic --side 159 --spacing 25.68 --out frame.npy"


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # of resident memory, at its peak

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def run(line: str, folder: str, **environment: str) -> Cost:
    """Run `python -m` with this line in the folder, and measure what it costs."""
    began = time.perf_counter()
    command = [sys.executable, "-m", *shlex.split(line)]
    process = subprocess.Popen(command, cwd=folder, env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, line
    peak_bytes = usage.ru_maxrss if sys.platform == "darwin" else 1024 * usage.ru_maxrss
    return Cost(time.perf_counter() - began, peak_bytes / 1e6)


def saved_fit(folder: Path) -> Analysis:
    saved = load_analysis(folder / "analysis.stemcore")
    assert isinstance(saved, Analysis)
    return saved


def convergence(folder: Path) -> str:
    summary = pd.read_csv(folder / "summary.csv")
    draws = saved_fit(folder).result.best.draw_count
    return (
        f"{draws} draws a chain, R-hat up to {summary['r_hat'].max():.4f}, "
        f"bulk ESS from {summary['ess_bulk'].min():.0f}"
    )


def command_line() -> Iterator[str]:
    pmn = shlex.quote(str(public_data() / "pmn"))
    paper = f"stemcore fit {pmn}/pmn.npy --columns {pmn}/columns.csv --half-widths 5,4 --preset paper --out out"
    with tempfile.TemporaryDirectory() as folder:
        run("stemcore.warmup", folder)
        yield f"--help: {np.median([run('stemcore --help', folder).seconds for _ in range(5)]):.2f} s"
        cases = {f"PMN, paper preset, seed {seed}": f"{paper} --seed {seed}" for seed in range(5)}
        cases["the same, seed 0, no report"] = f"{paper} --no-report"
        cases["PMN, no flags"] = f"stemcore fit {pmn}/pmn.npy --out out"
        for name, line in cases.items():
            cost = run(line, folder)
            yield f"{name}: {cost}; {convergence(Path(folder, 'out'))}"
        cost = run(f"stemcore map {pmn}/pmn.npy --out maps", folder)
        yield f"PMN, maps: {cost}"


def first_compilation() -> Iterator[str]:
    def compile_afresh() -> str:
        with tempfile.TemporaryDirectory() as folder:
            return f"{run('stemcore.warmup', folder, STEMCORE_CACHE_DIR=folder)} a process"

    yield from (f"empty cache: {compile_afresh()}" for _ in range(3))
    if sys.platform == "linux":
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cores)})
        try:
            yield f"on one core: {compile_afresh()}"
        finally:
            os.sched_setaffinity(0, cores)


def large_frame() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        run(LARGE_FRAME, folder)
        yield "{} by {} pixels".format(*np.load(Path(folder, "frame.npy")).shape)
        yield f"locate: {run('stemcore locate frame.npy', folder)}"
        yield f"locate and fit: {run('stemcore fit frame.npy --out out', folder)}"
        analysis = saved_fit(Path(folder, "out"))
        yield f"{analysis.windows!r}; {convergence(Path(folder, 'out'))}"
        yield analysis.finding()
