"""Whether the analysed region holds more than one material, or changes in thickness."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import A, B
from stemcore.infer.result import Result
from stemcore.infer.trends import fit_surface
from stemcore.measure.measurement import Measurement
from stemcore.paper.cleaning import clean_windows
from stemcore.runtime.arrays import Floats, Ints

_AVERAGED = 9  # nearest columns
_TWO_LEVELS = 0.8  # the share of variance between two halves: 0.64 for a normal spread and 0.75 for an even slope
_MATERIAL_STEP = 0.15  # in the logarithm of B's height over A's
_LARGE_CHANGE = 0.25  # the same, where the change is gradual


class Step(NamedTuple):
    size: float  # how much brighter B is beside A in one part than in the other, as a share
    rows: Ints  # of the smaller part's A columns


def material_step(result: Result) -> Step | None:
    """None if the region is of one material. Thickness changes both heights together, so their ratio is judged."""
    sites, rows = _columns(result)
    if min(map(len, sites)) < _AVERAGED:
        return None
    places = sites[A][:, :2]
    heights = [columns[KDTree(columns[:, :2]).query(places, k=_AVERAGED)[1], 2].mean(axis=1) for columns in sites]
    faintest = 1e-3 * np.abs(heights[A]).mean() + 1e-300
    ratios = np.arcsinh(10 * heights[B] / np.maximum(heights[A], faintest))  # a logarithm that survives zero
    rows, ratios = rows[np.argsort(ratios)], np.sort(ratios)
    count, below = len(ratios), np.arange(1, len(ratios))
    sums = np.cumsum(ratios - ratios.mean())[:-1]
    between = sums**2 / (below * (count - below))
    split = int(np.argmax(between)) + 1
    step = ratios[split:].mean() - ratios[:split].mean()
    stepped = between.max() > _TWO_LEVELS * ratios.var() and step > _MATERIAL_STEP
    is_split = min(split, count - split) > 0.05 * count and (stepped or step > _LARGE_CHANGE)
    return Step(float(np.expm1(step)), min(rows[:split], rows[split:], key=len)) if is_split else None


def thickness_ratio(measurement: Measurement) -> float:
    """Of the B heights' smooth trend, between the brightest and the dimmest twentieth of the crystal."""
    b = measurement.columns[(measurement.site == B) & measurement.is_unflagged]
    low, high = b[:, 2].mean() + np.quantile(fit_surface(b[:, :2], b[:, 2])(b[:, :2]), (0.05, 0.95))
    return float(high / max(low, 0.01 * abs(high), 1e-300))


def _columns(result: Result) -> tuple[list[Floats], Ints]:
    """The used A and B columns' x, y and height, from the best source that there is; and the rows of the former."""
    if survey := result.survey:
        return survey.columns.of_used(survey.measurement.columns), survey.columns.rows[A]
    windows = result.windows
    assert windows is not None
    posterior = result.posteriors.get("hierarchical")
    if posterior and posterior.columns:
        return [site.mean for site in posterior.columns], windows.columns.rows[A]
    heights = clean_windows(windows, result.settings).amplitudes
    sites = [np.column_stack([fits[:, :2], own]) for fits, own in zip(windows.fits, heights, strict=True)]
    return sites, windows.columns.rows[A]
