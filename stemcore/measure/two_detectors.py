"""Join the measurements of two detectors' images of the same scan.

Each image is fitted with its own shapes, background and noise. The heavy columns are the first's, and the second's fit
is tied to them; see `ties`. A column of light atoms is the second's, less any shift of the heavy columns round it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import Columns
from stemcore.measure import ties
from stemcore.measure.kernels.records import XY
from stemcore.measure.measurement import PER_COLUMN, Measurement, Strip
from stemcore.measure.scan import StartingColumns
from stemcore.measure.shapes import ASYMMETRY, ELLIPSE, in_image_axes
from stemcore.runtime.arrays import Ints

_ANCHORS = 8  # heavy columns
_TURN = 1  # draws between the two: every image is given the same simulated noise, and these have noise of their own


def tied(start: StartingColumns, first: Measurement, heavy: Columns, every: Columns) -> StartingColumns:
    """Start the second image's heavy columns where the `first` measurement has them, and say how well it knows."""
    in_first = _in_first(heavy, every)
    places = np.flatnonzero((in_first >= 0) & first.is_unflagged[in_first])
    sources = in_first[places]
    values = start.values.copy()
    values[places, XY] = first.columns[sources, XY]
    known = np.zeros((len(values), 2, 1 + len(first.errors)))
    known[..., ties.OWN_SD] = np.inf
    known[places, :, ties.OWN_SD] = np.sqrt(first.own_variances[sources, XY])
    known[places, :, ties.ERRORS] = np.roll(first.errors[:, sources, XY], -_TURN, axis=0).transpose(1, 2, 0)
    return start._replace(values=values, known=known)


def _in_first(heavy: Columns, every: Columns) -> Ints:
    """Return each measured column's place in the first measurement, or -1."""
    places = np.full(len(every.site), -1)
    places[heavy.measured_rows] = np.arange(len(heavy.measured_rows))
    return places[every.measured_rows]


def joined(first: Measurement, heavy: Columns, second: Measurement, every: Columns) -> Measurement:
    """Join the `first` measurement, of the `heavy` columns, and the `second`, of `every` one.

    `heavy` has the same rows as `every`, with those of light atoms removed.
    """
    in_first = _in_first(heavy, every)
    is_heavy = in_first >= 0
    parts: dict[str, Any] = {name: np.array(getattr(second, name)) for name in PER_COLUMN}
    errors = np.roll(second.errors, _TURN, axis=0)

    anchors = np.flatnonzero(is_heavy & second.is_unflagged & first.is_unflagged[in_first])
    if len(anchors) < _ANCHORS:
        anchors = np.flatnonzero(is_heavy)
    _, nearest = KDTree(second.columns[anchors, XY]).query(second.columns[~is_heavy, XY], _ANCHORS)
    near = anchors[nearest]
    offsets = first.columns[in_first[near], XY] - second.columns[near, XY]
    error_offsets = first.errors[:, in_first[near], XY] - errors[:, near, XY]
    parts["columns"][~is_heavy, XY] += offsets.mean(axis=1)
    errors[:, ~is_heavy, XY] += error_offsets.mean(axis=2)

    for name, values in parts.items():
        values[is_heavy] = getattr(first, name)[in_first[is_heavy]]
    errors[:, is_heavy] = first.errors[:, in_first[is_heavy]]
    strips = tuple(_with_further_shapes(strip, first, second) for strip in first.strips)
    return replace(first, errors=errors, strips=strips, settled=first.settled and second.settled, **parts)


def _with_further_shapes(strip: Strip, first: Measurement, second: Measurement) -> Strip:
    """Add to a strip of the first image the shapes of the sites that only the second has.

    They give those sites' widths and intensities; no column of the first image is drawn with them.
    """
    further = np.mean([own.drawn_shapes for own in second.strips], axis=0)[:, len(strip.model.shapes) :]
    further[..., ASYMMETRY.start :] = 0
    # From the second scan's axes to the image's, and from there to the first scan's: the turn is its own inverse.
    width_and_ellipse = further[..., : ELLIPSE.stop]
    for found in (second, first):
        width_and_ellipse[:] = in_image_axes(width_and_ellipse, found.transposed, found.signs)
    estimates = further[0]
    model = replace(strip.model, shapes=np.vstack([strip.model.shapes, estimates]))
    return replace(strip, model=model, shape_errors=np.hstack([strip.shape_errors, further[1:] - estimates]))
