"""Whether the analysed region holds more than one material, or changes in thickness."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import A, B
from stemcore.measure.measurement import Measurement
from stemcore.models.cleaning import clean_windows
from stemcore.models.result import Result
from stemcore.models.trends import fit_surface
from stemcore.runtime.arrays import Floats

_TWO_LEVELS = 0.8  # the share of variance between two halves: 0.64 for a normal spread and 0.75 for an even slope
_MATERIAL_STEP = 0.15  # in the logarithm of B's height over A's
_LARGE_CHANGE = 0.25  # the same, where the change is gradual


def material_step(result: Result) -> float | None:
    return step_between(_columns(result))


def step_between(sites: list[Floats]) -> float | None:
    """How much brighter B is beside A in one part than in another, as a share; None if the region is of one material.

    Thickness changes both heights together, so look for a step in their local ratio.
    """
    places = sites[A][:, :2]
    heights = [columns[KDTree(columns[:, :2]).query(places, k=9)[1], 2].mean(axis=1) for columns in sites]
    faintest = 1e-3 * np.abs(heights[A]).mean() + 1e-300
    ratios = np.sort(np.arcsinh(10 * heights[B] / np.maximum(heights[A], faintest)))  # a logarithm that survives zero
    count, below = len(ratios), np.arange(1, len(ratios))
    sums = np.cumsum(ratios - ratios.mean())[:-1]
    between = sums**2 / (below * (count - below))
    split = int(np.argmax(between)) + 1
    step = ratios[split:].mean() - ratios[:split].mean()
    stepped = between.max() > _TWO_LEVELS * ratios.var() and step > _MATERIAL_STEP
    is_split = min(split, count - split) > 0.05 * count and (stepped or step > _LARGE_CHANGE)
    return float(np.expm1(step)) if is_split else None


def thickness_ratio(measurement: Measurement) -> float:
    """Of the B heights' smooth trend, between the brightest and the dimmest twentieth of the crystal."""
    b = measurement.columns[(measurement.site == B) & measurement.is_sound]
    low, high = b[:, 2].mean() + np.quantile(fit_surface(b[:, :2], b[:, 2])(b[:, :2]), (0.05, 0.95))
    return float(high / max(low, 0.01 * abs(high), 1e-300))


def _columns(result: Result) -> list[Floats]:
    """Each site's x, y and height, from the best source that there is."""
    posterior = result.posteriors.get("hierarchical")
    if posterior and posterior.columns:
        return [site.mean for site in posterior.columns]
    if result.measurement:
        return result.windows.columns.of_used(result.measurement.columns)
    heights = clean_windows(result.windows, result.settings).amplitudes
    return [np.column_stack([fits[:, :2], own]) for fits, own in zip(result.windows.fits, heights, strict=True)]
