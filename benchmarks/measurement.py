"""What the whole-frame measurement holds fixed, and how it does on frames from another simulator."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import stemcore
from benchmarks.common import public_data
from stemcore import FitSettings, Image
from stemcore.checks.verdict import verdict_of
from stemcore.fields import FieldPrior
from stemcore.infer.regressors import measured_regressors
from stemcore.infer.settings import WHOLE_FRAME_MENDS
from stemcore.measure import learning
from stemcore.measure.fit import FrameFit
from stemcore.measure.gauss_newton import take_step
from stemcore.measure.whole_frame import measure
from stemcore.simulate.scene import ALL_FAULTS, PURE
from tests.measure.frames import coarse, filled_frame

_SETTINGS = FitSettings(models=("hierarchical",), chains=2, draws=1000)


def _slopes(image: Image) -> np.ndarray:
    return stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), _SETTINGS, jobs=1).draws()


def _misjudged(priors: float = 1.0, noise: float = 1.0) -> AbstractContextManager[Any]:
    """The last step of a measurement takes its learned variances times these factors."""

    def scaled(prior: FieldPrior) -> FieldPrior:
        return replace(prior, variances=priors * prior.variances, precision=prior.precision / priors)

    def misjudging(fit: FrameFit, draws: int, choose_groups: bool) -> Any:
        if draws == learning.DRAWS:
            fit.background_prior = scaled(fit.background_prior)
            fit.row_priors = {field: scaled(prior) for field, prior in fit.row_priors.items()}
            fit.noise = replace(fit.noise, sds=np.sqrt(noise) * fit.noise.sds)
        return take_step(fit, draws, choose_groups)

    return mock.patch.object(learning, "take_step", misjudging)


def fixed_variances() -> Iterator[str]:
    """The noise and the priors of the rows and the background are held at estimates. Misjudge them on purpose."""
    changes = {
        "priors' variances halved": {"priors": 0.5},
        "priors' variances doubled": {"priors": 2.0},
        "noise's variance up a quarter": {"noise": 1.25},
    }
    images = {
        "all faults": stemcore.simulate_image(ALL_FAULTS, seed=0)[0],
        "PMN": stemcore.read_image(public_data() / "pmn/pmn.npy"),
    }
    for name, image in images.items():
        usual = _slopes(image)
        for change, factors in changes.items():
            with _misjudged(**factors):
                slopes = _slopes(image)
            yield (
                f"{name}, {change}: alpha1 moves by {slopes.mean() - usual.mean():+.4f}, "
                f"its sd by {slopes.std() / usual.std() - 1:+.0%}"
            )


def parts_on_pmn() -> Iterator[str]:
    """Which part of the measurement moves PMN's alpha1 from that of the windows alone."""
    image = stemcore.read_image(public_data() / "pmn/pmn.npy")
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))

    def slope(*omit: str) -> str:
        draws = stemcore.fit(windows, replace(_SETTINGS, omit=omit), jobs=1).draws()
        return f"{draws.mean():.3f} (sd {draws.std():.3f})"

    yield f"default: {slope()}; windows alone: {slope(*WHOLE_FRAME_MENDS)}"
    yield from (f"without {mend}: {slope(mend)}" for mend in WHOLE_FRAME_MENDS)


def other_frames() -> Iterator[str]:
    for name in ("frames/skirt", "frames/wander", "frames/all_faults", "frames/layers", "cases/steep_background"):
        image = stemcore.read_image(public_data() / f"{name}.tif")
        columns, points = stemcore.locate_columns(image), pd.read_csv(public_data() / f"{name}.csv")[["x", "y"]]
        measurement = measure(image, columns)
        true = points.to_numpy()[KDTree(points).query(measurement.columns[:, :2])[1]]
        expected = true[: columns.n_a] - true[columns.n_a :][columns.neighbours].mean(axis=1)
        found = measured_regressors(measurement, columns)
        errors, sds = found.values[:, 2:] - expected, np.sqrt(np.einsum("npp->np", found.covariances)[:, 2:])
        yield f"{name}: rms {np.sqrt(np.mean(errors**2)):.3f} px, coverage {np.mean(np.abs(errors) < 1.96 * sds):.1%}"
        if name.endswith("layers"):
            stripes = np.sign(expected[:, :1] - expected[:, 0].mean())
            seen, size = (stripes * found.values[:, 2:]).mean(axis=0), (stripes * expected).mean(axis=0)
            doubts = (stripes * found.errors[..., 2:]).mean(axis=1).std(axis=0) / np.abs(size)
            yield "  the stripes keep {:.1%} of their size: {:.1%} in x and {:.1%} in y (sd {:.1%} and {:.1%})".format(
                seen @ size / (size @ size), *(seen / size), *doubts
            )


def filled_frames() -> Iterator[str]:
    """The study's crystals end inside their frames. These run past the edges, on seeds that no test uses."""
    cases = []
    for name, scene in {"relaxor": ALL_FAULTS, "pure": PURE}.items():
        cases += [
            (f"{name}, in a wedge", replace(scene, side=22, rotation=2.0), 0.2),
            (f"{name}, 10 px a cell", coarse(scene, side=24), 1.0),
            (f"{name}, 10 px a cell, filtered", coarse(scene, side=24, blur=0.6), 1.0),
        ]
    for label, scene, thinnest in cases:
        rows = []
        for seed in range(3000, 3060):
            image = filled_frame(scene, seed, thinnest)
            windows = stemcore.place_windows(image, stemcore.locate_columns(image))
            analysis = stemcore.fit(windows, replace(_SETTINGS, draws=500, seed=seed), jobs=1)
            slope, verdict = analysis.posteriors["hierarchical"].slope, verdict_of(analysis)
            lost = 1 - analysis.windows.columns.n_a / windows.columns.n_a
            holds = slope.hpd_low <= scene.alpha1 <= slope.hpd_high
            is_warned = any(words in " ".join(analysis.warnings()) for words in ("looks filtered", "in a wedge"))
            rows.append((slope.mean - scene.alpha1, holds, verdict.outcome == "found", is_warned, lost))
        errors, holds, found, warned, lost = np.transpose(rows)
        bias = f"bias {errors.mean():+.4f} ({errors.std() / np.sqrt(len(rows)):.4f}), " * bool(scene.alpha1)
        yield (
            f"{label}: {bias}covered {holds.mean():.0%}, found {found.mean():.0%}, warned of it "
            f"{warned.mean():.0%}; {lost.mean():.1%} of A left out"
        )


def growth() -> Iterator[str]:
    """From the image to the maps' table, on one core."""
    seconds, counts = [], []
    for side in (8, 21, 65):  # the first only loads the kernels
        image, began = stemcore.simulate_image(replace(ALL_FAULTS, side=side))[0], time.process_time()
        counts.append(len(stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1).table()))
        seconds.append(time.process_time() - began)
    yield f"{counts[1]:,} columns: {seconds[1]:.1f} s; {counts[2]:,}: {seconds[2] / seconds[1]:.1f} times that"
