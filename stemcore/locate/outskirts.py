"""The lattice sites round the analysed columns. They are not analysed, but their intensity reaches those that are."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, Columns, find_cells
from stemcore.locate.geometry import THREE_BY_THREE, neighbour_distances, shortest_edge
from stemcore.runtime.arrays import Floats, Ints

_SAME_SITE = 0.15  # of the shorter edge: under half the distance to any other site
_TAKEN = 0.8  # of the usual distance between columns: nearer to another grain's column, there is no room


def unused_sites(columns: Columns, analysed: Ints, site: int) -> Floats:
    """Return the places of one site that lie beside the `analysed` rows but are not among them.

    A place is that of a left-out column's fit if there is one, or else where the lattice puts it.
    """
    vectors = columns.lattice_vectors_px
    rows = analysed[columns.site[analysed] == site]
    known = columns.cells[rows]
    beside = (columns.cells[analysed, None] + THREE_BY_THREE).reshape(-1, 2)
    cells = np.unique(beside[find_cells(known, beside) < 0], axis=0)
    _, nearest = KDTree(known @ vectors).query(cells @ vectors)
    neighbours = rows[nearest]
    grain = columns.grain[neighbours]
    steps = np.einsum("nv,nvp->np", cells - columns.cells[neighbours], columns.grain_vectors[grain])
    points = columns.positions[neighbours] + steps

    left_out = np.setdiff1d(np.flatnonzero(np.isfinite(columns.fits[:, AMPLITUDE])), analysed)
    is_fitted = np.zeros(len(points), bool)
    if len(left_out):
        distances, nearest = KDTree(columns.positions[left_out]).query(points)
        closest = left_out[nearest]
        is_fitted = distances < _SAME_SITE * shortest_edge(vectors)
        if columns.grain_count > 1:
            is_fitted &= (columns.grain[closest] == grain) & (columns.site[closest] == site)
        points[is_fitted] = columns.positions[closest[is_fitted]]
    if columns.grain_count == 1:
        return points

    # A grain's lattice does not go on into another grain.
    measured = columns.positions[columns.measured]
    distances, nearest = KDTree(measured).query(points)
    is_in_own_grain = columns.grain[columns.measured][nearest] == grain
    has_room = distances > _TAKEN * np.median(neighbour_distances(measured))
    return points[is_fitted | (is_in_own_grain & has_room)]
