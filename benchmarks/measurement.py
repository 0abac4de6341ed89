"""What the whole-frame measurement holds fixed, and how it does on frames from another simulator."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import stemcore
from benchmarks.common import public_data
from stemcore import FitSettings, Image, Scene
from stemcore.checks.records import warning_texts
from stemcore.fields import FieldPrior
from stemcore.infer.measured_columns import Regressors, measured_regressors
from stemcore.maps.field import Z_95
from stemcore.measure import learning
from stemcore.measure.fit import FrameFit
from stemcore.measure.gauss_newton import take_step
from stemcore.measure.whole_frame import measure
from stemcore.runtime.arrays import Floats
from stemcore.simulate.scene import ALL_FAULTS, PURE
from tests.measure.frames import coarse, displacements, filled_frame, rms

_SETTINGS = FitSettings(models=("hierarchical",), chains=2, draws=1000)
_FILLED_SEEDS = range(3000, 3060)  # no test uses these


def _alpha1_draws(image: Image) -> np.ndarray:
    return stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), _SETTINGS, jobs=1).draws()


def _misjudged(priors: float = 1.0, noise: float = 1.0) -> AbstractContextManager[Any]:
    """Make the last step of a measurement take its learned variances times these factors."""

    def scaled(prior: FieldPrior) -> FieldPrior:
        return replace(prior, variances=priors * prior.variances, precision=prior.precision / priors)

    def misjudging(fits: list[FrameFit], draws: int, choose_groups: bool = False, is_last: bool = False) -> Any:
        for fit in fits if is_last else ():
            fit.background_prior = scaled(fit.background_prior)
            fit.row_priors = {field: scaled(prior) for field, prior in fit.row_priors.items()}
            fit.noise = replace(fit.noise, sds=np.sqrt(noise) * fit.noise.sds)
        return take_step(fits, draws, choose_groups, is_last)

    return mock.patch.object(learning, "take_step", misjudging)


def fixed_variances() -> Iterator[str]:
    """Misjudge on purpose what is held at estimates: the noise, and the priors of the rows and the background."""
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
        usual = _alpha1_draws(image)
        for change, factors in changes.items():
            with _misjudged(**factors):
                draws = _alpha1_draws(image)
            yield (
                f"{name}, {change}: alpha1 moves by {draws.mean() - usual.mean():+.4f}, "
                f"its sd by {draws.std() / usual.std() - 1:+.0%}"
            )


def other_frames() -> Iterator[str]:
    for name in ("frames/skirt", "frames/wander", "frames/all_faults", "frames/layers", "cases/steep_background"):
        image = stemcore.read_image(public_data() / f"{name}.tif")
        columns = stemcore.locate_columns(image)
        measurement = measure(image, columns)
        true_points = pd.read_csv(public_data() / f"{name}.csv")[["x", "y"]].to_numpy()
        found, expected, sds = displacements(measurement, columns, true_points)
        errors = found - expected
        yield f"{name}: rms {rms(errors):.3f} px, coverage {np.mean(np.abs(errors) < Z_95 * sds):.1%}"
        if name.endswith("layers"):
            yield _stripes_kept(measured_regressors(measurement, columns), expected)


def _stripes_kept(found: Regressors, expected: Floats) -> str:
    """Say how much of the layers' alternating displacement is left, where it could be taken for the scan's."""
    stripes = np.sign(expected[:, :1] - expected[:, 0].mean())
    seen = (stripes * found.values[:, 2:]).mean(axis=0)
    size = (stripes * expected).mean(axis=0)
    in_x, in_y = seen / size
    sd_x, sd_y = (stripes * found.errors[..., 2:]).mean(axis=1).std(axis=0) / np.abs(size)
    return (
        f"  the stripes keep {seen @ size / (size @ size):.1%} of their size: "
        f"{in_x:.1%} in x and {in_y:.1%} in y (sd {sd_x:.1%} and {sd_y:.1%})"
    )


def _filled_frame_scores(scene: Scene, seed: int, thinnest: float) -> dict[str, float]:
    image = filled_frame(scene, seed, thinnest)
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    analysis = stemcore.fit(windows, replace(_SETTINGS, draws=500, seed=seed), jobs=1)
    slope = analysis.posteriors["hierarchical"].slope
    warnings = " ".join(warning_texts(analysis.checklist()))
    return {
        "error": slope.mean - scene.alpha1,
        "covered": slope.hpd_low <= scene.alpha1 <= slope.hpd_high,
        "found": analysis.verdict() == "found",
        "warned": "looks filtered" in warnings,
        "left_out": 1 - analysis.windows.columns.n_a / windows.columns.n_a,
    }


def filled_frames() -> Iterator[str]:
    """Fit crystals that run past the frame's edges, where the study's end inside it."""
    cases = []
    for name, scene in {"relaxor": ALL_FAULTS, "pure": PURE}.items():
        cases += [
            (f"{name}, in a wedge", replace(scene, side=22, rotation=2.0), 0.2),
            (f"{name}, 10 px a cell", coarse(scene, side=24), 1.0),
            (f"{name}, 10 px a cell, filtered", coarse(scene, side=24, blur=0.6), 1.0),
        ]
    for label, scene, thinnest in cases:
        scores = pd.DataFrame([_filled_frame_scores(scene, seed, thinnest) for seed in _FILLED_SEEDS])
        means = scores.mean()
        bias = f"bias {means['error']:+.4f} ({scores['error'].sem(ddof=0):.4f}), " if scene.alpha1 else ""
        yield (
            f"{label}: {bias}covered {means['covered']:.0%}, found {means['found']:.0%}, warned of a filter "
            f"{means['warned']:.0%}; {means['left_out']:.1%} of A left out"
        )


def _mapping_cost(side: int) -> tuple[int, float]:
    """Give the number of columns, and the CPU seconds from the image to the maps' table."""
    image, _ = stemcore.simulate_image(replace(ALL_FAULTS, side=side))
    began = time.process_time()
    table = stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1).table()
    return len(table), time.process_time() - began


def growth() -> Iterator[str]:
    _mapping_cost(8)  # loads the kernels
    few, short = _mapping_cost(21)
    many, long = _mapping_cost(65)
    yield f"{few:,} columns: {short:.1f} s; {many:,}: {long / short:.1f} times that"
