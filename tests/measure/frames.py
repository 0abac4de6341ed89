"""Small frames with known columns, and how far a measurement is from them."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage, stats
from scipy.spatial import KDTree

import stemcore
from stemcore.infer.measured_columns import measured_regressors
from stemcore.measure.whole_frame import measure
from stemcore.simulate import faults
from stemcore.simulate.generator import draw_specimen, record
from stemcore.simulate.scene import ALL_FAULTS, CROWDED
from tests.seeds import seeded

SMALL = replace(CROWDED, side=12)
WIDTH_PATTERNS = ("at random", "with brightness", "across an interface")


def measured(image):
    columns = stemcore.locate_columns(image)
    return measure(image, columns), columns


@cache
def frame(**changes):
    image, truth = stemcore.simulate_image(replace(SMALL, **changes), seed=seeded(0))
    return image, truth, *measured(image)


def coarse(scene=ALL_FAULTS, **changes):
    """Shrink a scene to 10 px a cell, the coarsest that is supported, and turn it so that edges cut columns."""
    lengths = ("spacing", "psi_A", "psi_B", "sigma_A", "sigma_B", "alpha0", "rho", "jitter", "wander")
    return replace(scene, **{name: 0.42 * getattr(scene, name) for name in lengths}, rotation=2.0, **changes)


def filled_frame(scene, seed, thinnest=1.0):
    """Simulate a crystal that runs past every edge, as in a real frame. It may thin towards the left."""
    rng = np.random.default_rng(seed)
    pixels = record(scene, draw_specimen(scene, rng)[0] * np.linspace(thinnest, 1, scene.size), rng)
    cuts = np.random.default_rng(seed).uniform(2, 3, 4) * scene.spacing
    top, bottom, left, right = cuts.astype(int)
    return stemcore.Image(pixels[top:-bottom, left:-right].astype(np.float32))


def in_patches_of_thickness(scene, seed):
    """Simulate a frame whose intensity varies by 5%, in patches some five cells across."""
    rng = np.random.default_rng(seed)
    specimen, truth = draw_specimen(scene, rng)
    patches = ndimage.gaussian_filter(rng.standard_normal((2 * scene.side,) * 2), 4, mode="wrap")
    thickness = ndimage.zoom(1 + 0.05 * patches / patches.std(), scene.size / len(patches), order=1)
    return stemcore.Image(record(scene, specimen * thickness, rng).astype(np.float32)), truth


def with_varying_widths(scene, seed, pattern, size, sites=(0, 1)):
    """Simulate a frame whose log widths vary by `size`: at random, with brightness, or across an interface.

    Return the image, the truth and each column's width.
    """
    rng = np.random.default_rng(seed)
    _, truth = draw_specimen(replace(scene, skirt=0.0, ellipticity=1.0, contamination=0.0), rng)
    x, y, heights = truth.columns.T
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
    changes = rng.standard_normal(len(x))
    if pattern == "with brightness":
        changes = np.concatenate([stats.zscore(heights[truth.site == site]) for site in (0, 1)])
    if pattern == "across an interface":
        changes = (x - x.mean()) * np.cos(angle) + (y - y.mean()) * np.sin(angle) > 3
    widths = np.array([scene.psi_A, scene.psi_B])[truth.site] * np.exp(size * changes * np.isin(truth.site, sites))
    specimen = scene.beta0 + faults.shaped_columns(scene, truth.columns, widths) + faults.contamination(scene, rng)
    return stemcore.Image(record(scene, specimen, rng).astype(np.float32)), truth, widths


def without_margins(image, truth, seed):
    """Crop a simulated frame so that its crystal runs past every edge."""
    first, last = np.random.default_rng(seed).integers(35, 60, 2)
    cropped = stemcore.Image(image.pixels[first:-last, last:-first].copy())
    return cropped, replace(truth, columns=truth.columns - (last, first, 0))


def displacements(measurement, columns, true_points):
    """Return the A columns' displacements as measured, the true ones, and the stated sds."""
    found = measured_regressors(measurement, columns)
    true = true_points[KDTree(true_points[:, :2]).query(measurement.columns[:, :2])[1], :2]
    expected = true[: columns.n_a] - true[columns.n_a :][columns.neighbours].mean(axis=1)
    return found.values[:, 2:], expected, np.sqrt(np.einsum("npp->np", found.covariances)[:, 2:])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_calibrated(measurement, columns, true_points, worst):
    found, expected, sds = displacements(measurement, columns, true_points)
    assert rms(found - expected) < worst
    # Each draw of the errors is another frame's, with all that its columns share, and so shows how far chance goes.
    drawn = measured_regressors(measurement, columns).errors[..., 2:]
    chance = np.std([np.log(rms(errors / sds)) for errors in drawn])
    # The draws hold the learned variances fixed. Over 100 frames, their own errors added about 0.03 to that scatter.
    scatter = np.hypot(chance, 0.03)
    # This is asserted some twenty times on each of six seeds, so chance would pass three sds in one run of four.
    assert abs(np.log(rms((found - expected) / sds))) < 4 * scatter
