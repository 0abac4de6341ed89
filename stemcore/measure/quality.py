"""How well the model fits round each column, and the flags that follow.

A blob beside a column is mostly fitted by moving the column, so the sum of squares alone misses it. What is left has a
low order: the column looks wider or lopsided. Those few scores are tested too, against the frame's other columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy.spatial import KDTree

from stemcore.measure.fit import FrameFit
from stemcore.measure.flags import Flag
from stemcore.measure.kernels.records import XY
from stemcore.measure.noise import Noise
from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd

_ORDERS = ((2, 0), (0, 2), (1, 1), (3, 0), (2, 1), (1, 2), (0, 3))  # of the Gaussian's derivatives by x and y
_CORE = 2.0  # widths, within which a saturated pixel counts
_JUDGED = 3.0  # widths, within which the sum of squares is taken
_POOR = 5.3  # sds, or their equivalent in the seven scores: chance gives that to one column in five thousand
_ALIKE = 0.5  # of its own scores: with two neighbours this near to them, a column belongs to a layer and is no blemish
_LEAST_SEEN = 0.75  # of the usual share: a straight edge leaves this much at two thirds of a width
_NEIGHBOURS = 8


class Quality(NamedTuple):
    """How well each column is fitted."""

    chi_square: Floats  # reduced: about 1 where only noise is left
    scores: Floats  # (n, 7) of the misfit's low orders, in sds of the noise
    share_seen: Floats  # of its intensity, which falls on usable pixels
    is_saturated: Flags


def judge(fit: FrameFit, residuals: Floats, noise: Noise, saturated: Floats) -> Quality:
    """Judge each column by the residuals in its cell. `saturated` are the x and y of such pixels in the image."""
    cells = fit.cells
    grid = fit.frame.grid

    def by_column(values: Floats | Flags) -> Floats:
        return np.bincount(cells.owner, values, len(cells.site)).astype(float)

    x, y = cells.steps / cells.widths[cells.owner].astype(np.float32)
    gaussian = np.exp(-(x**2 + y**2) / 2)
    across = hermite_e.hermevander(x, 3).T * gaussian
    down = hermite_e.hermevander(y, 3).T
    standard = (residuals / noise.sds).take(cells.pixels)
    scores = []
    for x_order, y_order in _ORDERS:
        pattern = across[x_order] * down[y_order]
        scores.append(by_column(pattern * standard) / np.sqrt(by_column(pattern**2) + 1e-6))

    is_judged = (x**2 + y**2 < _JUDGED**2) & noise.kept.take(cells.pixels)
    squares = noise.whiten(residuals).take(cells.pixels) ** 2
    to_saturated, _ = KDTree(grid.in_fitted_pixels(saturated)).query(grid.in_fitted_pixels(fit.model.columns[:, XY]))
    return Quality(
        chi_square=by_column(squares * is_judged) / np.maximum(by_column(is_judged), 1),
        scores=np.column_stack(scores),
        share_seen=by_column(gaussian) / (2 * np.pi * cells.widths**2),
        is_saturated=to_saturated < _CORE * cells.widths,
    )


def flag_columns(quality: Quality, site: Ints, points: Floats, widths: Floats) -> tuple[Ints, Floats]:
    """Return each column's flags, and how badly it fits, in sds. `widths` are each site's."""
    misfit = np.zeros(len(site))
    is_cut = np.zeros(len(site), bool)
    for own, neighbours in _sites_with_neighbours(site, points):
        excess = np.maximum(_standardised(np.log(np.maximum(quality.chi_square[own], 1e-3))), 0)
        scores = _standardised(quality.scores[own])
        sizes = np.maximum(np.linalg.norm(scores, axis=1), excess)
        signatures = np.column_stack([scores, excess])
        unlikeness = np.linalg.norm(signatures[neighbours] - signatures[:, None], axis=-1)
        second_least = np.sort(unlikeness, axis=1)[:, 1]
        misfit[own] = np.where(second_least > _ALIKE * sizes, sizes, 0)
        is_cut[own] = quality.share_seen[own] < _LEAST_SEEN * np.median(quality.share_seen[own])
    distances, nearest = (found[:, -1] for found in KDTree(points).query(points, k=2))

    flags = np.zeros(len(site), np.int8)
    flags[quality.is_saturated] |= Flag.SATURATED.value
    flags[misfit > _POOR] |= Flag.POOR_FIT.value
    flags[is_cut & ~quality.is_saturated] |= Flag.EDGE.value
    flags[distances < widths[site] + widths[site[nearest]]] |= Flag.CROWDED.value
    return flags, np.where(quality.is_saturated, np.maximum(misfit, _POOR), misfit)


def _standardised(values: Floats) -> Floats:
    """Centre values on their median and divide by their robust sd, or by a hundredth of the noise's if that is more."""
    centred = values - np.median(values, axis=0)
    return centred / np.maximum(robust_sd(centred, axis=0), 0.01)


def _sites_with_neighbours(site: Ints, points: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield the columns of each site that has enough to compare, and each one's nearest among them."""
    for kind in np.unique(site):
        own = np.flatnonzero(site == kind)
        if len(own) > _NEIGHBOURS:
            _, nearest = KDTree(points[own]).query(points[own], k=_NEIGHBOURS + 1)
            yield own, nearest[:, 1:]
