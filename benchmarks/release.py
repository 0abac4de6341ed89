"""The command's time on public images, and beside that of the first release."""

import json
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Unavailable, public_data
from benchmarks.waiting import run, saved_fit

_RELEASE, _PAIRS = "c09c372", 11


def beside_the_release() -> Iterator[str]:
    pmn = shlex.quote(str(public_data() / "pmn"))
    plain = f"stemcore fit {pmn}/pmn.npy --out out"
    paper = f"{plain} --columns {pmn}/columns.csv --half-widths 5,4 --preset paper"
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        archive = subprocess.run(
            ["git", "archive", _RELEASE, "stemcore"], cwd=Path(__file__).parents[1], capture_output=True
        )
        if archive.returncode:
            raise Unavailable("it needs the project's git history")
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=theirs, check=True)  # found first from that folder
        for folder in (ours, theirs):
            run(plain, folder), run(paper, folder)
        for label, line in {"PMN, no flags": plain, "the paper fit": paper}.items():
            seconds, costs = np.zeros((2, _PAIRS, 2))
            for seed, (side, folder) in ((seed, pair) for seed in range(_PAIRS) for pair in enumerate((ours, theirs))):
                seconds[seed, side] = run(f"{line} --seed {seed}", folder)[0]
                draws = pd.read_csv(Path(folder, "out/summary.csv")).query("model == 'hierarchical'")["ess_bulk"].min()
                costs[seed, side] = seconds[seed, side] / draws
            now, then = np.median(seconds, axis=0)
            yield (
                f"{label}: {now:.1f} s against the release's {then:.1f}, a ratio of {now / then:.2f}; "
                f"{np.median(costs[:, 0] / costs[:, 1]):.2f} for each effective draw"
            )


def public_images() -> Iterator[str]:
    """Whole frames, with no flags but the one that dark columns need."""
    entries = json.loads((public_data() / "manifest.json").read_text())
    entries = [entry for entry in entries if entry["kind"].startswith(("perovskite", "hexagonal"))]
    with tempfile.TemporaryDirectory() as folder:
        run("stemcore.warmup", folder)
        pmn_seconds = 0.0
        for entry in [{"file": "pmn/pmn.npy", "kind": ""}, *entries]:
            file, invert = shlex.quote(str(public_data() / entry["file"])), "--invert" * entry["kind"].endswith("abf")
            seconds = run(f"stemcore fit {file} {invert} --out out", folder)[0]
            analysis, pmn_seconds = saved_fit(Path(folder, "out")), pmn_seconds or seconds
            count, slope = int(analysis.windows.columns.measured.sum()), analysis.posteriors["hierarchical"].slope
            yield (
                f"{entry['file']}: {count:,} columns in {seconds:.1f} s, {1000 * seconds / count / pmn_seconds:.2f} "
                f"times PMN's time for each 1,000; {analysis.verdict()}; alpha1 converged: {slope.converged}"
            )
