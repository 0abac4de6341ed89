"""Test whether an image is one exposure of one specimen, as the whole-frame fit assumes."""

from typing import NamedTuple

import numpy as np

from stemcore.data.columns import Columns, widths_of
from stemcore.data.image import Image, Region
from stemcore.data.windows import cut_squares
from stemcore.locate.geometry import cell_size

_MOST_COLUMNS = 400
_QUIET = 0.2  # of the variance on the columns: chance and an odd detector stay well above this
_SILENT = 0.03  # the same, which no noise that depends on brightness or on the gradient has been seen to reach
_ALIKE = 1.2  # the ratio of the variances on a column's top and flank


class _Zone(NamedTuple):
    """A part of the mean cell."""

    brightness: float
    roughness: float  # in proportion to the noise's variance


def has_quiet_gaps(image: Image, columns: Columns) -> bool:
    """Return whether the noise stops between the columns, as it does round the boxes of the paper's generator.

    Noise may well fall with brightness. So its fall from a column's top to its flank is carried on into the gaps.
    """
    zones = _zones(image, columns)
    if not zones:
        return False
    top, flank, gap = zones
    fall = max(top.roughness - flank.roughness, 0)
    further = (flank.brightness - gap.brightness) / max(top.brightness - flank.brightness, 1e-300)
    expected = flank.roughness - fall * further
    is_alike = flank.roughness < _ALIKE * top.roughness and top.roughness < _ALIKE * flank.roughness
    share = _QUIET if is_alike else _SILENT
    return bool(expected > flank.roughness / 2 and gap.roughness < share * expected)


def _zones(image: Image, columns: Columns) -> list[_Zone]:
    """Return the top of the first site's columns, their flank and the gaps between them; or none, if unseen."""
    half = int(cell_size(columns.lattice_vectors_px) / 2) + 1
    width = np.nanmedian(widths_of(columns.fits[columns.used]))
    centres = np.rint(columns.positions[columns.rows[0]]).astype(int)
    centres = centres[Region.within(image, None).holds(centres, half)]
    centres = centres[:: 1 + len(centres) // _MOST_COLUMNS]
    has_gap = cut_squares(image.gaps, centres, half).any(axis=(1, 2))
    squares = cut_squares(image.filled, centres, half)[~has_gap].astype(float)
    if len(squares) < 4 or not np.isfinite(width):
        return []
    roughness = np.median(np.diff(np.diff(squares, 2, axis=1), 2, axis=2) ** 2, axis=0)
    brightness = squares.mean(axis=0)[1:-1, 1:-1]
    radii = np.hypot(*np.indices(roughness.shape) - half + 1) / width
    masks = radii < 0.8, (radii > 1.0) & (radii < 1.6), brightness <= np.quantile(brightness, 0.25)
    if not all(mask.any() for mask in masks):
        return []
    return [_Zone(brightness[mask].mean(), float(np.median(roughness[mask]))) for mask in masks]
