"""How well the model fits round each column, and the flags that follow.

A blob beside a column is mostly fitted by moving the column, so the sum of squares alone misses it. What is left has a
low order: the column looks wider or lopsided. Those few scores are tested too, against the frame's other columns.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.measure.flags import Flag
from stemcore.measure.frame import Cells
from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd, sampled_quantile

_ORDERS = ((2, 0), (0, 2), (1, 1), (3, 0), (2, 1), (1, 2), (0, 3))  # of the Gaussian's derivatives by x and y
_CORE = 2.0  # widths, within which a saturated pixel counts
_JUDGED = 3.0  # widths, within which the sum of squares is taken
_POOR = 5.3  # sds, or their equivalent in the seven scores: chance gives that to one column in five thousand
_ALIKE = 0.5  # of its own scores: with two neighbours this near to them, a column belongs to a layer and is no blemish
_LEAST_LIGHT = 0.75  # of the usual share: a straight edge leaves this much at two thirds of a width
_NEIGHBOURS = 8
_SHAPES_VARY = 0.2  # the correlation of neighbours' scores; the scan's distortion alone gives up to 0.15
_BEYOND_CHANCE = 4.0  # sds of that correlation
_FEWEST_CLIPPED = 5  # pixels at the greatest value
_PLATEAU, _BRIGHTEST = 4, 0.98  # pixels a side that are all alike, above this quantile


class Quality(NamedTuple):
    """Of each column."""

    chi_square: Floats  # reduced: about 1 where only noise is left
    scores: Floats  # (n, 7) of the misfit's low orders, in sds of its site's
    light: Floats  # the share of it that falls on usable pixels
    is_saturated: Flags


def saturated_pixels(pixels: Floats, usable: Flags) -> Flags:
    """Those at a greatest value that far more have than the next, and bright patches without any noise.

    A lone one is left to be judged as a spike, which spoils no column.
    """
    values = pixels if usable.all() else np.where(usable, pixels, -np.inf)
    found = values == values.max()
    count = np.count_nonzero(found)
    if count < _FEWEST_CLIPPED or count < 2 * np.count_nonzero(values == values.max(where=~found, initial=-np.inf)):
        found[:] = False
    else:
        found &= ndimage.correlate(found.astype(np.uint8), np.ones((3, 3), np.uint8), mode="constant") > 1
    bright = values > sampled_quantile(pixels, usable, _BRIGHTEST)
    level = bright[:-1, :-1] & (values[:-1, :-1] == values[1:, :-1]) & (values[:-1, :-1] == values[:-1, 1:])
    if np.count_nonzero(level) >= (_PLATEAU - 1) ** 2:
        cores = ndimage.minimum_filter(np.pad(level, (0, 1)), _PLATEAU - 1)
        found |= ndimage.maximum_filter(cores, _PLATEAU + 1) & bright
    return np.asarray(found)


def judge(cells: Cells, standard: Floats, whitened: Floats, kept: Flags, saturated: tuple[Floats, Floats]) -> Quality:
    """From the residuals over their sds, and the same made white at the `kept` pixels.

    `saturated` are the places of such pixels and those of the columns, in fitted pixels.
    """
    at, count = cells.pixels, len(cells.site)
    x, y = cells.steps / cells.widths[cells.owner].astype(np.float32)
    bell, near = np.exp(-(x**2 + y**2) / 2), (x**2 + y**2 < _JUDGED**2) & kept.take(at)

    def summed(values: Floats | Flags) -> Floats:
        return np.bincount(cells.owner, values, count).astype(float)

    across, down = hermite_e.hermevander(x, 3).T * bell, hermite_e.hermevander(y, 3).T
    patterns, standard = (across[i] * down[k] for i, k in _ORDERS), standard.take(at)
    scores = np.column_stack([summed(each * standard) / np.sqrt(summed(each**2) + 1e-6) for each in patterns])
    chi_square = summed(whitened.take(at) ** 2 * near) / np.maximum(summed(near), 1)
    points, centres = saturated
    distances = KDTree(points).query(centres)[0] if len(points) else np.full(count, np.inf)
    return Quality(chi_square, scores, summed(bell) / (2 * np.pi * cells.widths**2), distances < _CORE * cells.widths)


def _standardised(values: Floats) -> Floats:
    """About their median, in sds that outliers do not sway; and never in less than a hundredth of the noise's."""
    centred = values - np.median(values, axis=0)
    return np.asarray(centred / np.maximum(robust_sd(centred, axis=0), 0.01))


def _sites(site: Ints, points: Floats) -> list[tuple[Ints, Ints]]:
    """The rows of each site that has enough to compare, and for each of those its nearest among them."""
    groups = (np.flatnonzero(site == kind) for kind in np.unique(site))
    return [
        (rows, KDTree(points[rows]).query(points[rows], k=_NEIGHBOURS + 1)[1][:, 1:])
        for rows in groups
        if len(rows) > _NEIGHBOURS
    ]


def shapes_vary(quality: Quality, site: Ints, points: Floats) -> bool:
    """Whether neighbours misfit alike, as where the thickness, the tilt or the material changes across the frame."""
    products = []
    for rows, nearest in _sites(site, points):
        scores = np.clip(_standardised(quality.scores[rows]), -3, 3)
        products.append(scores * scores[nearest].mean(axis=1) / np.maximum(scores.var(axis=0), 1e-6))
    if not products:
        return False
    correlations = np.vstack(products).mean(axis=0)
    return bool(correlations.max() > max(_SHAPES_VARY, _BEYOND_CHANCE / np.sqrt(_NEIGHBOURS / 2 * len(site))))


def flag_columns(quality: Quality, site: Ints, points: Floats, widths: Floats) -> tuple[Ints, Floats]:
    """Each column's flags, and how badly it fits, in sds. `widths` are each site's."""
    misfit, is_cut = np.zeros(len(site)), np.zeros(len(site), bool)
    for rows, nearest in _sites(site, points):
        excess = np.maximum(_standardised(np.log(np.maximum(quality.chi_square[rows], 1e-3))), 0)
        scores = np.column_stack([_standardised(quality.scores[rows]), excess])
        sizes = np.maximum(np.linalg.norm(scores[:, :-1], axis=1), excess)
        apart = np.sort(np.linalg.norm(scores[nearest] - scores[:, None], axis=-1), axis=1)[:, 1]
        misfit[rows] = sizes * (apart > _ALIKE * sizes)
        is_cut[rows] = quality.light[rows] < _LEAST_LIGHT * np.median(quality.light[rows])
    distances, closest = (part[:, -1] for part in KDTree(points).query(points, k=2))
    found = {
        Flag.SATURATED: quality.is_saturated,
        Flag.POOR_FIT: misfit > _POOR,
        Flag.EDGE: is_cut & ~quality.is_saturated,
        Flag.CROWDED: distances < widths[site] + widths[site[closest]],
    }
    flags = np.sum([int(flag) * where for flag, where in found.items()], axis=0)
    return flags.astype(np.int8), np.maximum(misfit, _POOR * quality.is_saturated)
