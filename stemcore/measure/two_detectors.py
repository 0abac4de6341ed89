"""One measurement from two detectors' images of the same scan.

Each image is fitted with its own shapes, background and noise. The heavy columns are the first's. A light column is the
second's, moved by how the heavy columns round it differ between the two, so that both have one scan.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import Columns
from stemcore.measure.measurement import PER_COLUMN, Measurement, Strip
from stemcore.measure.own_shapes import in_image_axes
from stemcore.measure.shapes import ASYMMETRY, ELLIPSE

_ANCHORS = 8  # heavy columns


def joined(first: Measurement, heavy: Columns, second: Measurement, every: Columns) -> Measurement:
    """`heavy` are the same rows as `every`, with the light ones left out."""
    places = np.full(len(every.site), -1)
    places[heavy.measured_rows] = np.arange(len(first.site))
    places = places[every.measured_rows]
    is_heavy = places >= 0
    parts: dict[str, Any] = {name: np.array(getattr(second, name)) for name in PER_COLUMN}
    # Every image is given the same simulated noise, and these two have noise of their own.
    errors = np.roll(second.errors, 1, axis=0)
    anchors = np.flatnonzero(is_heavy & second.is_unflagged & first.is_unflagged[places])
    anchors = anchors if len(anchors) >= _ANCHORS else np.flatnonzero(is_heavy)
    near = anchors[KDTree(second.columns[anchors, :2]).query(second.columns[~is_heavy, :2], _ANCHORS)[1]]
    parts["columns"][~is_heavy, :2] += (first.columns[places[near], :2] - second.columns[near, :2]).mean(axis=1)
    errors[:, ~is_heavy, :2] += (first.errors[:, places[near], :2] - errors[:, near, :2]).mean(axis=2)
    for name, values in parts.items():
        values[is_heavy] = getattr(first, name)[places[is_heavy]]
    errors[:, is_heavy] = first.errors[:, places[is_heavy]]
    strips = tuple(_with_light_shapes(strip, first, second) for strip in first.strips)
    return replace(first, errors=errors, strips=strips, settled=first.settled and second.settled, **parts)


def _with_light_shapes(strip: Strip, first: Measurement, second: Measurement) -> Strip:
    """They give those sites' widths and intensities; no column of the first image is drawn with them."""
    drawn = np.mean([own.drawn_shapes for own in second.strips], axis=0)[:, len(strip.model.shapes) :]
    drawn[..., ASYMMETRY.start :] = 0
    for found in (second, first):
        drawn[..., : ELLIPSE.stop] = in_image_axes(drawn[..., : ELLIPSE.stop], found.transposed, found.signs)
    model = replace(strip.model, shapes=np.vstack([strip.model.shapes, drawn[0]]))
    return replace(strip, model=model, shape_errors=np.hstack([strip.shape_errors, drawn[1:] - drawn[0]]))
