"""The measurement of columns that differ by a few from some that were measured.

A removed column still sheds its light, so the others stay as they were. A new one is measured among its neighbours
alone, and set into the whole by how those neighbours differ between the two.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import Columns, Status
from stemcore.data.image import Image
from stemcore.locate.geometry import cell_size
from stemcore.measure.measurement import PER_COLUMN, Measurement
from stemcore.runtime.arrays import Floats, Ints

_MOST_GONE = 0.02  # of the columns: more, as a whole region of dirt, may change what is learned of the microscope
_FEW = 3  # that are new, or gone from a small crystal
_PATCH = 4.5  # cells round a new column
_ANCHORS = 8  # of its own site


def differ_little(before: Columns, after: Columns) -> bool:
    rows, earlier = after.measured_rows, before.measured_rows
    places = _places(before, after.positions[rows])
    is_kept = places >= 0
    is_few = np.sum(~is_kept) <= _FEW and len(earlier) - is_kept.sum() <= max(_FEW, _MOST_GONE * len(rows))
    keeps_its_site = np.all(before.site[earlier[places[is_kept]]] == after.site[rows[is_kept]])
    return bool(is_few and keeps_its_site and before.site_count == after.site_count)


def amended(
    image: Image, before: Columns, found: Measurement, after: Columns, measure: Callable[[Image, Columns], Measurement]
) -> Measurement | None:
    """None if they differ too much, and the frame must be measured afresh."""
    if not differ_little(before, after):
        return None
    rows = after.measured_rows
    places = _places(before, after.positions[rows])
    is_new = places < 0
    parts = {name: getattr(found, name)[places] for name in PER_COLUMN}
    errors = found.errors[:, places]
    for place in np.flatnonzero(is_new):
        patch = _patch(after, rows[place])
        local, at = measure(image, patch), int(np.argmax(patch.measured_rows == rows[place]))
        points = patch.positions[patch.measured_rows]
        known = _places(before, points)
        anchors = np.flatnonzero((known >= 0) & (local.site == local.site[at]) & local.is_unflagged)
        anchors = anchors[np.argsort(np.linalg.norm(points[anchors] - points[at], axis=1))[:_ANCHORS]]
        if len(anchors) < _ANCHORS // 2:
            return None
        for name in PER_COLUMN:
            parts[name][place] = getattr(local, name)[at]
        parts["columns"][place] += (found.columns[known[anchors]] - local.columns[anchors]).mean(axis=0)
        moves = found.errors[:, known[anchors]] - local.errors[:, anchors]
        errors[:, place] = local.errors[:, at] + moves.mean(axis=1)
    return replace(found, errors=errors, **parts)


def _places(columns: Columns, points: Floats) -> Ints:
    """In their measurement, of the columns that are exactly at these points; or -1."""
    distances, places = KDTree(columns.positions[columns.measured_rows]).query(points)
    return np.where(distances == 0, places, -1)


def _patch(columns: Columns, row: int) -> Columns:
    steps = np.abs(columns.positions - columns.positions[row]).max(axis=1)
    is_near = steps < _PATCH * cell_size(columns.lattice_vectors_px)
    return replace(columns, status=np.where(is_near | ~columns.measured, columns.status, Status.REMOVED))
