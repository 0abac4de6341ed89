"""Aligning stacks: how near the truth, beside simpler ways; and at what cost."""

import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import stemcore
from stemcore import Image, InputError
from stemcore.checks.halves import check_errors
from stemcore.data.truth import Truth
from stemcore.maps.field import Z_95
from stemcore.runtime.arrays import Floats
from stemcore.simulate.stacks import draw_stack, drift_path
from tests.maps.truths import true_table
from tests.read.stacks import STRAYING, aligned, stack_of

_SEEDS = range(1000, 1050)
_NAMES = ["displacement_x", "displacement_y"]


def _scores(image: Image, truth: Truth) -> tuple[float, float]:
    """Give the displacements' rms error and coverage."""
    try:
        maps = stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1)
    except InputError:
        return np.nan, np.nan
    if maps.crystal.survey.columns.site_count != 2:
        return np.nan, np.nan
    table = maps.table()
    errors = (table[_NAMES] - true_table(maps, truth)[_NAMES]).to_numpy()
    sds = table[[f"{name}_sd" for name in _NAMES]].to_numpy()
    known = np.isfinite(errors)
    return np.sqrt(np.mean(errors[known] ** 2)), np.mean(np.abs(errors[known]) < Z_95 * sds[known])


def _rigid(frames: Floats, normalization: str | None) -> tuple[Image, Floats]:
    from skimage.registration import phase_cross_correlation

    moves = [
        phase_cross_correlation(frames[0], one, upsample_factor=20, normalization=normalization)[0] for one in frames
    ]
    moved = [ndimage.shift(one, move, cval=np.nan) for one, move in zip(frames, moves, strict=True)]
    return Image(np.mean(moved, axis=0)), -np.array(moves)[:, ::-1]


def accuracy() -> Iterator[str]:
    found = defaultdict(list)
    ratios = []
    doubted = 0
    for seed in _SEEDS:
        frames, path, truth = stack_of(frames=12, drift=25.0, size=480, seed=seed)
        ours = aligned(frames)
        ways = {
            "stemcore": (ours, ours.stack.shifts),
            "plain mean": (Image(frames.mean(axis=0)), np.zeros_like(path)),
            "scikit-image": _rigid(frames, "phase"),
            "scikit-image, not normalised": _rigid(frames, None),
        }
        for label, (image, shifts) in ways.items():
            has_slipped = np.linalg.norm(shifts - path, axis=1).max() > STRAYING.spacing / 4
            found[label].append((*_scores(image, truth), has_slipped))
        halves = check_errors(ours, stemcore.locate_columns(ours))
        ratios.append(list(halves.ratios.values()))
        if halves.check.severity == "warning" or ours.stack.doubts() or not ours.stack.used.all():
            doubted += 1
    for label, rows in found.items():
        rms, covered, slipped = np.transpose(rows)
        yield (
            f"{label}: rms {np.nanmean(rms):.3f} px (worst {np.nanmax(rms):.3f}), {np.nanmean(covered):.1%} covered; "
            f"of {len(rows)} stacks, {slipped.sum():.0f} have a misplaced frame; "
            f"{np.isnan(rms).sum()} give no two sites"
        )
    yield f"odd against even frames: ratios of {np.mean(ratios, axis=0).round(2)}; {doubted} stacks doubted"


def large() -> Iterator[str]:
    rng = np.random.default_rng(0)
    frames, _ = draw_stack(replace(STRAYING, side=83), drift_path(40, 40.0, rng), rng)
    with tempfile.TemporaryDirectory() as folder:
        pixels = (frame[:2048, :2048] for frame in frames)
        path = Path(folder, "stack.tif")
        tifffile.imwrite(path, pixels, shape=(40, 2048, 2048), dtype="f4")
        began = time.perf_counter()
        said = subprocess.run(
            [sys.executable, "-m", "stemcore", "info", path], capture_output=True, text=True, check=True
        )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    yield f"40 frames of 2048²: {time.perf_counter() - began:.0f} s and {peak:.2f} GB. {said.stdout.splitlines()[1]}"
