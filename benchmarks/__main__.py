import importlib
import os
import platform
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

from benchmarks.common import Unavailable

BENCHMARKS = {
    "waiting": "waiting.command_line",
    "compile": "waiting.first_compilation",
    "dashboard": "dashboard.clicks",
    "first": "dashboard.first_map",
    "sessions": "dashboard.five_sessions",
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
    "parts": "measurement.parts_on_pmn",
    "frames": "measurement.other_frames",
    "coverage": "maps.coverage",
    "films": "maps.films",
    "walls": "maps.walls",
    "multislice": "maps.multislice",
    "mapped": "maps.public_images",
    "precision": "peers.atomap_with_faults",
    "null": "accuracy.null_slope",
    "crystals": "accuracy.random_crystals",
    "images": "accuracy.public_images",
}

names = sys.argv[1:] or list(BENCHMARKS)
if unknown := set(names) - BENCHMARKS.keys():
    sys.exit(f"There is no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}.")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in names:
    print(f"\n{name}", flush=True)
    module, function = BENCHMARKS[name].split(".")
    try:
        for line in getattr(importlib.import_module(f"benchmarks.{module}"), function)():
            print(f"  {line}", flush=True)
    except (Unavailable, ModuleNotFoundError) as error:
        print(f"  skipped: {error}")
