"""Make neighbouring strips agree on the columns that both have measured.

Each strip learns its own shapes. Where those are hard to learn, as in a filtered image, a site's heights can come out a
third apart in two strips, and its centres a fraction of a pixel. The seam would then pass for a layer or a wall.
"""

import itertools

import numpy as np

from stemcore.measure.strips import Fitted, Scan, blend_weights
from stemcore.runtime.arrays import Floats, Ints

_FEWEST_SHARED = 8  # columns of every site
_LARGEST_RATIO = 2.0  # of heights: a larger one is not of the shapes, but of columns that are hardly there


def blended(fitted: list[tuple[Fitted, Ints]], whole: Scan, with_slow_shifts: bool) -> tuple[Floats, Floats]:
    """All columns' estimates and then their errors, (1 + draws, n, 3); and their own variances.

    The strips' mean level is kept, and so is what all sites' positions share. A slow shift of the rows shows only in
    the columns' shapes. If those vary by themselves, it is given back, and left to `distortion`.
    """
    steps = [_step(before, after, whole) for before, after in itertools.pairwise(fitted)]
    levels = np.cumsum([np.zeros((1 + len(fitted[0][0].errors), len(whole.widths), 3)), *steps], axis=0)
    weights = [blend_weights(whole.starts[rows, 0], found.strip.shown, whole) for found, rows in fitted]
    totals = np.bincount(np.concatenate([rows for _, rows in fitted]), np.concatenate(weights))
    values, variances = np.zeros((levels.shape[1], whole.count, 3)), np.zeros((whole.count, 3))
    for (found, rows), level, weight in zip(fitted, levels - levels.mean(axis=0), weights, strict=True):
        share, moves, scales = (weight / totals[rows])[:, None], level * (1, 1, 0), np.exp(level * (0, 0, -1))
        site, cases = whole.site[rows], _cases(found)
        cases -= moves.take(site, axis=1)
        cases *= scales.take(site, axis=1)
        cases[1:] -= cases[0]
        cases[0, :, :2] += with_slow_shifts * found.slow_shifts
        cases *= share
        values[:, rows] += cases
        variances[rows] += share * found.own_variances
    return values, variances


def _cases(found: Fitted, at: Ints | slice = np.s_[:]) -> Floats:
    """The estimates, and then those with each draw of the errors."""
    return np.concatenate([found.columns[None, at], found.columns[at] + found.errors[:, at]])


def _step(before: tuple[Fitted, Ints], after: tuple[Fitted, Ints], whole: Scan) -> Floats:
    """(1 + draws, sites, 3) from one strip to the next: in x and y, and in the logarithm of the height."""
    shared, *places = np.intersect1d(before[1], after[1], return_indices=True)
    weights = whole.site[shared] == np.arange(len(whole.widths))[:, None]
    for (found, _), at in zip((before, after), places, strict=True):
        # A strip's own edge counts for nothing, and nor does a column that it hardly measured.
        weights = weights * blend_weights(whole.starts[shared, 0], found.strip.shown, whole)
        weights = weights / np.sqrt(found.own_variances[at, 0])
    step = np.zeros((1 + len(before[0].errors), len(weights), 3))
    if np.count_nonzero(weights, axis=1).min() < _FEWEST_SHARED:
        return step
    weights /= weights.sum(axis=1, keepdims=True)
    first, second = (weights @ _cases(found, at) for (found, _), at in zip((before, after), places, strict=True))
    moves = (second - first)[..., :2]
    step[..., :2] = moves - moves.mean(axis=1, keepdims=True)
    ratios = second[..., 2] / np.where(first[..., 2] > 0, first[..., 2], np.nan)
    is_plain = ((ratios > 1 / _LARGEST_RATIO) & (ratios < _LARGEST_RATIO)).all(axis=0)
    step[:, is_plain, 2] = np.log(ratios[:, is_plain])
    return step
