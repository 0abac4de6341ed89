"""Join the strips, so that neighbours agree on the columns that both have measured.

Each strip learns its own shapes. Where those are hard to learn, as in a filtered image, a site's heights can come out a
third apart in two strips, and its centres a fraction of a pixel. The seam would then pass for a layer or a wall.
"""

import itertools
from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import COLUMN_SIZE, HEIGHT, XY, X
from stemcore.measure.scan import Scan
from stemcore.measure.strip_fit import FittedStrip
from stemcore.measure.strips import blend_weights
from stemcore.runtime.arrays import Floats, Ints

_FEWEST_SHARED = 8  # columns of every site
_LARGEST_RATIO = 2.0  # of heights: a larger one is not of the shapes, but of columns that are hardly there


class Blended(NamedTuple):
    """All the measured columns of a scan."""

    columns: Floats  # (n, 3)
    errors: Floats  # (draws, n, 3)
    own_variances: Floats  # (n, 3)


def from_own_strips(fitted: list[FittedStrip], values: list[np.ndarray], whole: Scan) -> np.ndarray:
    """Join an array for each strip's columns, taking each column's from the strip that it lies deepest in."""
    joined = np.zeros((whole.count, *values[0].shape[1:]), values[0].dtype)
    for found, own in zip(fitted, values, strict=True):
        # From left to right, each strip overwrites the one before from where it is shown.
        left, _ = found.strip.shown
        is_shown = whole.starts[found.indices, X] >= (left if left > 0 else -np.inf)
        joined[found.indices[is_shown]] = own[is_shown]
    return joined


def blended(fitted: list[FittedStrip], whole: Scan, with_slow_shifts: bool) -> Blended:
    """Level the strips on each other, and average each column over those that hold it.

    The strips' mean level is kept, and so is what all sites' positions share. A slow shift of the rows shows only in
    the columns' shapes. If those vary by themselves, `with_slow_shifts` gives it back, and leaves it to `distortion`.
    """
    draws = len(fitted[0].errors)
    first_level = np.zeros((1 + draws, len(whole.widths), COLUMN_SIZE))
    steps = [_step(before, after, whole) for before, after in itertools.pairwise(fitted)]
    levels = np.cumsum([first_level, *steps], axis=0)
    levels -= levels.mean(axis=0)
    weights = [blend_weights(whole.starts[found.indices, X], found.strip.shown, whole) for found in fitted]
    totals = np.bincount(np.concatenate([found.indices for found in fitted]), np.concatenate(weights))

    columns = np.zeros((whole.count, COLUMN_SIZE))
    errors = np.zeros((draws, *columns.shape))
    own_variances = np.zeros(columns.shape)
    for found, level, weight in zip(fitted, levels, weights, strict=True):
        site = whole.site[found.indices]
        cases = _cases(found)
        cases[..., XY] -= level[..., XY].take(site, axis=1)
        cases[..., HEIGHT] *= np.exp(-level[..., HEIGHT]).take(site, axis=1)
        estimates = cases[0]
        share = (weight / totals[found.indices])[:, None]
        errors[:, found.indices] += share * (cases[1:] - estimates)
        if with_slow_shifts:
            estimates[:, XY] += found.slow_shifts
        columns[found.indices] += share * estimates
        own_variances[found.indices] += share * found.own_variances
    return Blended(columns, errors, own_variances)


def _cases(found: FittedStrip, chosen: Ints | slice = np.s_[:]) -> Floats:
    """Return (1 + draws, n, 3): the columns' estimates, and then those with each draw of the errors."""
    return np.concatenate([found.columns[None, chosen], found.columns[chosen] + found.errors[:, chosen]])


def _step(before: FittedStrip, after: FittedStrip, whole: Scan) -> Floats:
    """Return (1 + draws, sites, 3): how each site's x, y and log height change from one strip to the next."""
    shared, in_before, in_after = np.intersect1d(before.indices, after.indices, return_indices=True)
    sites = np.arange(len(whole.widths))
    weights = (whole.site[shared] == sites[:, None]).astype(float)
    for found, chosen in ((before, in_before), (after, in_after)):
        # A strip's own edge counts for nothing, and nor does a column that it hardly measured.
        weights *= blend_weights(whole.starts[shared, X], found.strip.shown, whole)
        weights /= np.sqrt(found.own_variances[chosen, X])
    step = np.zeros((1 + len(before.errors), len(sites), COLUMN_SIZE))
    if np.count_nonzero(weights, axis=1).min() < _FEWEST_SHARED:
        return step

    weights /= weights.sum(axis=1, keepdims=True)
    means_before = weights @ _cases(before, in_before)
    means_after = weights @ _cases(after, in_after)
    moves = (means_after - means_before)[..., XY]
    step[..., XY] = moves - moves.mean(axis=1, keepdims=True)
    heights_before = means_before[..., HEIGHT]
    ratios = means_after[..., HEIGHT] / np.where(heights_before > 0, heights_before, np.nan)
    is_plausible = ((ratios > 1 / _LARGEST_RATIO) & (ratios < _LARGEST_RATIO)).all(axis=0)
    step[:, is_plausible, HEIGHT] = np.log(ratios[:, is_plausible])
    return step
