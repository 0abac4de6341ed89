"""Whether the analysed region holds more than one material, or changes in thickness."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import A
from stemcore.infer.result import Result
from stemcore.paper.cleaning import clean_windows
from stemcore.runtime.arrays import Floats, Ints

_AVERAGED = 9  # nearest columns
_TWO_LEVELS = 0.8  # the share of variance between two halves: 0.64 for a normal spread and 0.75 for an even slope
_MATERIAL_STEP = 0.15  # in the logarithm of B's height over A's
_LARGE_CHANGE = 0.25  # the same, where the change is gradual


class Step(NamedTuple):
    """A change in B's height over A's between two parts of the region."""

    size: float  # how much brighter B is beside A in one part than in the other, as a share
    rows: Ints  # of the smaller part's A columns


def material_step(result: Result) -> Step | None:
    """Find a step between two materials, if any. Thickness changes both heights together, so their ratio is judged."""
    sites, rows = _columns(result)
    if min(map(len, sites)) < _AVERAGED:
        return None
    a_heights, b_heights = (_local_heights(columns, sites[A][:, :2]) for columns in sites)
    faintest = 1e-3 * np.abs(a_heights).mean() + 1e-300
    ratios = np.arcsinh(10 * b_heights / np.maximum(a_heights, faintest))  # a logarithm that survives zero
    order = np.argsort(ratios)
    split, between_variance = _best_split(ratios[order])
    dimmer, brighter = np.split(order, [split])
    step = ratios[brighter].mean() - ratios[dimmer].mean()
    is_sharp = between_variance > _TWO_LEVELS * ratios.var() and step > _MATERIAL_STEP
    smaller_part = min(dimmer, brighter, key=len)
    if len(smaller_part) > 0.05 * len(ratios) and (is_sharp or step > _LARGE_CHANGE):
        return Step(float(np.expm1(step)), rows[smaller_part])
    return None


def _local_heights(columns: Floats, places: Floats) -> Floats:
    """Give the mean height of the columns nearest to each place."""
    _, nearest = KDTree(columns[:, :2]).query(places, k=_AVERAGED)
    return np.asarray(columns[nearest, 2].mean(axis=1))


def _best_split(ordered: Floats) -> tuple[int, float]:
    """Split sorted values by Otsu's method. Return how many lie below, and the variance between the two groups."""
    below = np.arange(1, len(ordered))
    sums = np.cumsum(ordered - ordered.mean())[:-1]
    between = sums**2 / (below * (len(ordered) - below))
    return int(below[np.argmax(between)]), float(between.max())


def _columns(result: Result) -> tuple[list[Floats], Ints]:
    """Give the used A and B columns' x, y and height from the best source that there is, and the A columns' rows."""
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
