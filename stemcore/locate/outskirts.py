"""The lattice sites round the analysed columns. They are not analysed, but their light reaches those that are."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, Columns, find_cells
from stemcore.locate.geometry import THREE_BY_THREE, shortest_edge
from stemcore.runtime.arrays import Floats

_SAME_SITE = 0.15  # of the shorter edge: under half the distance to any other site


def unused_sites(columns: Columns, site: int) -> Floats:
    """Sites of this type beside the analysed ones: at a left-out column's fit, or where the lattice puts them."""
    rows, vectors = columns.rows[site], columns.lattice_vectors_px
    known, wanted = columns.cells[rows], (columns.cells[columns.used, None] + THREE_BY_THREE).reshape(-1, 2)
    cells = np.unique(wanted[find_cells(known, wanted) < 0], axis=0)
    _, nearest = KDTree(known @ vectors).query(cells @ vectors)
    points = columns.positions[rows[nearest]] + (cells - known[nearest]) @ vectors
    fitted = columns.positions[~columns.used & np.isfinite(columns.fits[:, AMPLITUDE])]
    if len(fitted):
        distances, nearest = KDTree(fitted).query(points)
        close = distances < _SAME_SITE * shortest_edge(vectors)
        points[close] = fitted[nearest[close]]
    return points
