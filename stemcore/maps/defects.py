"""Point defects: vacancies, and single columns that are far dimmer or brighter than their neighbours."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from stemcore.data.columns import Columns, Status
from stemcore.locate.geometry import EIGHT_AROUND
from stemcore.maps.field import Field
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, robust_sd

_CLEAR = 5.0  # sds of the site's own scatter, which chance passes in one column of a million
_LEAST_CONTRAST = 0.2  # of the neighbours' height: less is a shade of alloying or of dirt
_FEWEST_NEIGHBOURS, _FEWEST_AT_THE_FRAME = 7, 5  # of eight
_AT_THE_FRAME = 2.0  # cells
_MOST_ALIKE = 2  # of those
_LARGEST_CLUSTER = 4  # columns that touch and are odd alike; more are a plane or a patch
_AS_NEAR = 1.25  # of the distance to the nearest column: short of the next shell in any lattice


class Defect(NamedTuple):
    site: int
    kind: Literal["vacancy", "dim", "bright"]
    x: float
    y: float
    height: float  # over its neighbours'; NaN for a vacancy, which is not measured
    height_sd: float
    row: int  # among the site's columns, or -1


def odd_columns(site: int, own: Sublattice, heights: Field, usable: Flags, shape: tuple[int, int]) -> list[Defect]:
    around = own.beside(EIGHT_AROUND)
    neighbours = np.sum(around >= 0, axis=1)
    beside = np.sort(np.where(around < 0, np.inf, heights.values[around]), axis=1)
    middle = np.take_along_axis(beside, np.column_stack([neighbours - 1, neighbours]) // 2, axis=1).mean(axis=1)
    usual = np.maximum(np.where(neighbours > 0, middle, heights.values), 1e-300)
    steps = heights.values - usual
    # An error that all the heights share changes no contrast.
    sds = np.sqrt(np.maximum(heights.sds**2 - np.mean(heights.errors.mean(axis=1) ** 2), heights.scales**2))
    least = np.maximum(_CLEAR * np.maximum(robust_sd(steps), sds), _LEAST_CONTRAST * usual)
    # At the crystal's own rim a column may only fade; at the frame's edge it merely lacks neighbours.
    margin = np.minimum(own.points, np.array(shape[::-1]) - own.points).min(axis=1)
    is_cut = margin < _AT_THE_FRAME * np.linalg.norm(own.vectors, axis=1).max()
    is_within = neighbours >= np.where(is_cut, _FEWEST_AT_THE_FRAME, _FEWEST_NEIGHBOURS)
    is_odd = usable & is_within & (np.abs(steps) > least) & (usual > _CLEAR * sds)
    # Beside an interface or a rim, many neighbours are as odd.
    is_odd &= np.sum(np.abs(beside - heights.values[:, None]) < np.abs(steps)[:, None] / 2, axis=1) <= _MOST_ALIKE
    if not is_odd.any():
        return []
    sense = np.sign(steps) * (np.abs(steps) > least / 2)
    rows, step = np.nonzero((around >= 0) & (sense[around] * sense[:, None] > 0))
    links = sparse.coo_array((np.ones(len(rows)), (rows, around[rows, step])), (len(steps),) * 2)
    cluster = csgraph.connected_components(links, directed=False)[1]
    x, y, shares, errors = (part.tolist() for part in (*own.points.T, 1 + steps / usual, sds / usual))
    return [
        Defect(site, "dim" if steps[row] < 0 else "bright", x[row], y[row], shares[row], errors[row], row)
        for row in np.flatnonzero(is_odd & (np.bincount(cluster)[cluster] <= _LARGEST_CLUSTER)).tolist()
    ]


def vacancies(columns: Columns) -> list[Defect]:
    at = columns.status == Status.VACANCY
    places = zip(columns.site[at].tolist(), columns.positions[at].tolist(), strict=True)
    return [Defect(site, "vacancy", x, y, np.nan, np.nan, -1) for site, (x, y) in places]


def at_defects(site: int, own: Sublattice, defects: tuple[Defect, ...]) -> Flags:
    """The site's own odd columns; or if it has none, its nearest columns to each defect."""
    chosen = np.zeros(len(own.points), bool)
    if rows := [defect.row for defect in defects if defect.site == site and defect.row >= 0]:
        chosen[rows] = True
    elif defects:
        distances, nearest = KDTree(own.points).query([(defect.x, defect.y) for defect in defects], k=6)
        chosen[nearest[distances < _AS_NEAR * distances[:, :1]]] = True
    return chosen
