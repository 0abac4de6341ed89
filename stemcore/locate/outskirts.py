"""The lattice sites round the analysed columns. They are not analysed, but their light reaches those that are."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, Columns, find_cells
from stemcore.locate.geometry import THREE_BY_THREE, shortest_edge
from stemcore.runtime.arrays import Floats, Ints

_SAME_SITE = 0.15  # of the shorter edge: under half the distance to any other site
_TAKEN = 0.8  # of the usual distance between columns: nearer to another grain's column, there is no room


def unused_sites(columns: Columns, analysed: Ints, site: int) -> Floats:
    """Sites of this type beside the `analysed` rows: at a left-out column's fit, or where the lattice puts them."""
    rows, vectors = analysed[columns.site[analysed] == site], columns.lattice_vectors_px
    known, wanted = columns.cells[rows], (columns.cells[analysed, None] + THREE_BY_THREE).reshape(-1, 2)
    cells = np.unique(wanted[find_cells(known, wanted) < 0], axis=0)
    nearest = rows[KDTree(known @ vectors).query(cells @ vectors)[1]]
    grain = columns.grain[nearest]
    points = columns.positions[nearest] + np.einsum(
        "nv,nvp->np", cells - columns.cells[nearest], columns.lattices[grain, 1:]
    )
    others = np.isfinite(columns.fits[:, AMPLITUDE])
    others[analysed] = False
    is_fitted = np.zeros(len(points), bool)
    if others.any():
        distances, closest = KDTree(columns.positions[others]).query(points)
        is_fitted = distances < _SAME_SITE * shortest_edge(vectors)
        if columns.grain_count > 1:
            is_fitted &= (columns.grain[others][closest] == grain) & (columns.site[others][closest] == site)
        points[is_fitted] = columns.positions[others][closest[is_fitted]]
    if columns.grain_count == 1:
        return points
    real = np.flatnonzero(columns.measured)
    tree = KDTree(columns.positions[real])
    distances, closest = tree.query(points)
    usual = np.median(tree.query(tree.data, k=2)[0][:, 1])
    return points[is_fitted | (columns.grain[real[closest]] == grain) & (distances > _TAKEN * usual)]
