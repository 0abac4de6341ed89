"""`python -m benchmarks NAME...` runs the named benchmarks, or all of them."""

import importlib
import os
import platform
import subprocess
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package does not parse its source at every start
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

from benchmarks.common import Unavailable

BENCHMARKS = {
    "waiting": "waiting.command_line",
    "public": "release.public_images",
    "mapping": "release.large_frame",
    "cold": "release.first_map",
    "growth": "measurement.growth",
    "compile": "waiting.first_compilation",
    "dashboard": "dashboard.clicks",
    "first": "dashboard.first_map",
    "sessions": "dashboard.five_sessions",
    "saves": "working.saves",
    "redraws": "working.redraws",
    "efficiency": "efficiency.presets_and_noise",
    "threads": "efficiency.threads",
    "scale": "efficiency.scale",
    "large": "waiting.large_frame",
    "nuts": "peers.nuts",
    "atomap": "peers.atomap",
    "sparse": "accuracy.sparse_against_dense",
    "pmn": "accuracy.pmn",
    "tails": "accuracy.fixed_tails",
    "fixed": "measurement.fixed_variances",
    "frames": "measurement.other_frames",
    "filled": "measurement.filled_frames",
    "widths": "widths.varying_widths",
    "pure": "widths.pure_heights",
    "correlated": "widths.correlated_noise",
    "gammas": "response.gammas",
    "intensities": "level.intensities",
    "pixels": "pixels.rectangular_pixels",
    "halves": "halves.halves",
    "axes": "axes.real_frames",
    "one_axis": "axes.simulated_frames",
    "repeats": "repeats.repeats",
    "turned": "repeats.turned_and_cropped",
    "coverage": "maps.coverage",
    "real": "scans.real_frames",
    "uniform": "scans.no_film",
    "films": "scans.films",
    "corrections": "scans.corrections",
    "blemishes": "scans.blemishes",
    "edges": "scans.edges",
    "descriptions": "maps.descriptions",
    "references": "maps.references",
    "findings": "maps.findings",
    "shapes": "columns.shapes",
    "tilts": "columns.tilts",
    "order": "columns.order",
    "counts": "columns.counts",
    "groups": "groups.differences",
    "calibrated": "groups.known_cell",
    "walls": "maps.walls",
    "multislice": "maps.multislice",
    "mapped": "maps.public_images",
    "precision": "peers.atomap_with_faults",
    "stacks": "stacks.accuracy",
    "forty": "stacks.large",
    "related": "relations.slopes",
    "unrelated": "relations.no_slopes",
    "smooth": "relations.smooth_fields",
    "same": "relations.papers_question",
    "relating": "relations.cost",
    "null": "accuracy.null_slope",
    "crystals": "accuracy.random_crystals",
    "images": "accuracy.public_images",
}

names = sys.argv[1:] or list(BENCHMARKS)
if unknown := set(names) - BENCHMARKS.keys():
    sys.exit(f"There is no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}.")
if len(names) > 1:
    # A command's peak memory starts from its parent's, so one benchmark would inflate the next one's figures.
    statuses = [subprocess.run([sys.executable, "-m", "benchmarks", name]).returncode for name in names]
    sys.exit(1 if any(statuses) else 0)
print(f"{names[0]} ({platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()})", flush=True)
module, function = BENCHMARKS[names[0]].split(".")
try:
    for line in getattr(importlib.import_module(f"benchmarks.{module}"), function)():
        print(f"  {line}", flush=True)
except (Unavailable, ModuleNotFoundError) as error:
    print(f"  skipped: {error}")
