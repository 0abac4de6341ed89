"""Amend a measurement for a few edited columns, in place of measuring the whole frame again.

A removed column is still in the image, so the others stay as they were. A new one is measured among its neighbours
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
    """Return whether only a few columns were added or removed, and none has changed its site."""
    rows = after.measured_rows
    indices = _measured_at(before, after.positions[rows])
    is_kept = indices >= 0
    added = np.sum(~is_kept)
    removed = len(before.measured_rows) - is_kept.sum()
    if added > _FEW or removed > max(_FEW, _MOST_GONE * len(rows)) or before.site_count != after.site_count:
        return False
    return np.array_equal(before.site[before.measured_rows[indices[is_kept]]], after.site[rows[is_kept]])


def amended(
    image: Image, before: Columns, found: Measurement, after: Columns, measure: Callable[[Image, Columns], Measurement]
) -> Measurement | None:
    """Turn the measurement `found` of `before` into one of `after`, or return None if they differ too much for that."""
    if not differ_little(before, after):
        return None
    rows = after.measured_rows
    indices = _measured_at(before, after.positions[rows])
    parts = {name: getattr(found, name)[indices] for name in PER_COLUMN}
    errors = found.errors[:, indices]
    for new in np.flatnonzero(indices < 0):
        patch = _patch(after, rows[new])
        local = measure(image, patch)
        own = int(np.argmax(patch.measured_rows == rows[new]))

        # The anchors are its nearest neighbours of its own site that both measurements hold.
        points = patch.positions[patch.measured_rows]
        in_found = _measured_at(before, points)
        anchors = np.flatnonzero((in_found >= 0) & (local.site == local.site[own]) & local.is_unflagged)
        distances = np.linalg.norm(points[anchors] - points[own], axis=1)
        anchors = anchors[np.argsort(distances)[:_ANCHORS]]
        if len(anchors) < _ANCHORS // 2:
            return None

        for name in PER_COLUMN:
            parts[name][new] = getattr(local, name)[own]
        offsets = found.columns[in_found[anchors]] - local.columns[anchors]
        error_offsets = found.errors[:, in_found[anchors]] - local.errors[:, anchors]
        parts["columns"][new] += offsets.mean(axis=0)
        errors[:, new] = local.errors[:, own] + error_offsets.mean(axis=1)
    return replace(found, errors=errors, **parts)


def _measured_at(columns: Columns, points: Floats) -> Ints:
    """Return the index, among the measured columns, of the one that is exactly at each point; or -1."""
    distances, indices = KDTree(columns.positions[columns.measured_rows]).query(points)
    return np.where(distances == 0, indices, -1)


def _patch(columns: Columns, row: int) -> Columns:
    """Remove the measured columns that are far from this one."""
    steps = np.abs(columns.positions - columns.positions[row]).max(axis=1)
    is_near = steps < _PATCH * cell_size(columns.lattice_vectors_px)
    return replace(columns, status=np.where(is_near | ~columns.measured, columns.status, Status.REMOVED))
