"""A slope along one axis is no alpha1: parts of a raw frame of SrTiO3, PMN, and simulated frames."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import stemcore
from benchmarks.common import public_data
from stemcore.simulate.scene import ALL_FAULTS
from tests.infer.frames import frame_with_slopes, parts_of

_SEEDS = range(3000, 3040)
# The B columns along an edge, and the true slopes along x and y.
_CASES = (
    (19, (-0.15, -0.15)),
    (10, (-0.15, -0.15)),
    (19, (-0.1, 0.0)),
    (13, (0.0, -0.3)),
    (10, (0.0, -0.15)),
    (8, (-0.2, 0.0)),
)


def _fitted(image: stemcore.Image) -> stemcore.Analysis:
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    return stemcore.fit(windows, stemcore.FitSettings(models=("hierarchical",)), jobs=1)


def real_frames() -> Iterator[str]:
    pixels = stemcore.read_image(public_data() / "images/STO_raw.tif").pixels
    for name, part in parts_of(pixels).items():
        yield f"STO_raw.tif, {name}: {_fitted(stemcore.Image(part)).finding()}"
        yield f"STO_raw.tif, {name}, transposed: {_fitted(stemcore.Image(part.T)).finding()}"
    yield f"PMN: {_fitted(stemcore.read_image(public_data() / 'pmn/pmn.npy')).finding()}"


def simulated_frames() -> Iterator[str]:
    for side, slopes in _CASES:
        analyses = (_fitted(frame_with_slopes(replace(ALL_FAULTS, side=side), slopes, seed)) for seed in _SEEDS)
        fits = pd.DataFrame(
            analysis.result.best.slope._asdict() | {"verdict": analysis.verdict()} for analysis in analyses
        )
        shared = max(slopes)
        is_covered = (fits["hpd_low"] <= shared) & (shared <= fits["hpd_high"])
        yield (
            f"{side} cells, {slopes[0]} along x and {slopes[1]} along y: {fits['verdict'].value_counts().to_dict()}; "
            f"mean {fits['mean'].mean():.3f}, covered {is_covered.mean():.0%}, "
            f"median half-width {np.median(fits['hpd_high'] - fits['hpd_low']) / 2:.3f}"
        )
