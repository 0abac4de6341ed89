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
from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd

_CLEAR = 5.0  # sds of the site's own scatter, which chance passes in one column of a million
_LEAST_CONTRAST = 0.2  # of the neighbours' height: less is a shade of alloying or of dirt
_FEWEST_NEIGHBOURS = 7  # of eight
_FEWEST_AT_THE_FRAME = 5
_AT_THE_FRAME = 2.0  # cells
_MOST_ALIKE = 2  # of the eight neighbours
_LARGEST_CLUSTER = 4  # columns that touch and are odd alike; more are a plane or a patch
_AS_NEAR = 1.25  # of the distance to the nearest column: short of the next shell in any lattice


class Defect(NamedTuple):
    """A vacancy, or a lone column that is far dimmer or brighter than its neighbours."""

    site: int
    kind: Literal["vacancy", "dim", "bright"]
    x: float
    y: float
    height: float  # over its neighbours'; NaN for a vacancy, which is not measured
    height_sd: float
    row: int  # among the site's columns, or -1


def odd_columns(site: int, own: Sublattice, heights: Field, usable: Flags, shape: tuple[int, int]) -> list[Defect]:
    """List the `usable` columns whose height stands out from their neighbours', in an image of this shape."""
    around = own.beside(EIGHT_AROUND)
    counts = np.sum(around >= 0, axis=1)
    beside = np.sort(np.where(around < 0, np.inf, heights.values[around]), axis=1)
    medians = np.take_along_axis(beside, np.column_stack([counts - 1, counts]) // 2, axis=1).mean(axis=1)
    usual = np.maximum(np.where(counts > 0, medians, heights.values), 1e-300)
    contrasts = heights.values - usual

    sds = np.maximum(heights.unshared.sds, heights.scales)
    least = np.maximum(_CLEAR * np.maximum(robust_sd(contrasts), sds), _LEAST_CONTRAST * usual)
    is_odd = usable & (np.abs(contrasts) > least) & (usual > _CLEAR * sds) & (counts >= _neighbours_needed(own, shape))
    # Beside an interface or a rim, many neighbours are as odd.
    is_alike = np.abs(beside - heights.values[:, None]) < np.abs(contrasts)[:, None] / 2
    is_odd &= is_alike.sum(axis=1) <= _MOST_ALIKE
    if not is_odd.any():
        return []
    senses = np.where(np.abs(contrasts) > least / 2, np.sign(contrasts), 0)
    is_odd &= _cluster_sizes(around, senses) <= _LARGEST_CLUSTER

    defects = []
    for row in np.flatnonzero(is_odd).tolist():
        x, y = own.points[row].tolist()
        height = float(1 + contrasts[row] / usual[row])
        defects.append(Defect(site, "dim" if height < 1 else "bright", x, y, height, float(sds[row] / usual[row]), row))
    return defects


def _neighbours_needed(own: Sublattice, shape: tuple[int, int]) -> Ints:
    """Return how many neighbours each column must have.

    At the crystal's own rim a column may only fade; at the frame's edge it merely lacks neighbours.
    """
    to_edges = np.minimum(own.points, np.array(shape[::-1]) - own.points) * own.pixel_sides
    margin = to_edges.min(axis=1)
    is_at_the_frame = margin < _AT_THE_FRAME * np.linalg.norm(own.vectors, axis=1).max()
    return np.where(is_at_the_frame, _FEWEST_AT_THE_FRAME, _FEWEST_NEIGHBOURS)


def _cluster_sizes(around: Ints, senses: Floats) -> Ints:
    """Return the size of each column's cluster of touching columns that are all dim (-1), or all bright (+1)."""
    rows, steps = np.nonzero((around >= 0) & (senses[around] * senses[:, None] > 0))
    links = sparse.coo_array((np.ones(len(rows)), (rows, around[rows, steps])), (len(senses), len(senses)))
    _, clusters = csgraph.connected_components(links, directed=False)
    return np.asarray(np.bincount(clusters)[clusters])


def vacancies(columns: Columns) -> list[Defect]:
    is_vacant = columns.status == Status.VACANCY
    places = zip(columns.site[is_vacant].tolist(), columns.positions[is_vacant].tolist(), strict=True)
    return [Defect(site, "vacancy", x, y, np.nan, np.nan, -1) for site, (x, y) in places]


def at_defects(site: int, own: Sublattice, defects: tuple[Defect, ...]) -> Flags:
    """Choose the site's own odd columns; or if it has none, its nearest columns to each defect."""
    chosen = np.zeros(len(own.points), bool)
    rows = [defect.row for defect in defects if defect.site == site and defect.row >= 0]
    if rows:
        chosen[rows] = True
    elif defects:
        places = np.array([(defect.x, defect.y) for defect in defects]) * own.pixel_sides
        distances, nearest = KDTree(own.square_points).query(places, k=6)
        chosen[nearest[distances < _AS_NEAR * distances[:, :1]]] = True
    return chosen
