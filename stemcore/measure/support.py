"""Whether an image is one exposure of one specimen, as the whole-frame fit assumes."""

import numpy as np

from stemcore.data.columns import Columns, widths_of
from stemcore.data.image import Image, Region
from stemcore.data.windows import cut_squares
from stemcore.locate.geometry import cell_size

_MOST_COLUMNS = 400
_QUIET = 0.2  # of the variance on the columns: chance and an odd detector stay well above this
_SILENT = 0.03  # the same, which no noise that depends on brightness or on slope has been seen to reach
_ALIKE = 1.2  # the variances on a column's top and flank


def has_quiet_gaps(image: Image, columns: Columns) -> bool:
    """Whether the noise stops between the columns, as it does round the boxes of the paper's generator.

    Noise may well fall with brightness. So its fall from a column's top to its flank is carried on into the gaps.
    """
    half, width = (
        int(cell_size(columns.lattice_vectors_px) / 2) + 1,
        np.nanmedian(widths_of(columns.fits[columns.used])),
    )
    centres = np.rint(columns.positions[columns.rows[0]]).astype(int)
    centres = centres[Region.within(image, None).holds(centres, half)]
    centres = centres[:: 1 + len(centres) // _MOST_COLUMNS]
    squares = cut_squares(image.filled, centres, half)[~cut_squares(image.gaps, centres, half).any(axis=(1, 2))]
    if len(squares) < 4 or not np.isfinite(width):
        return False
    squares = squares.astype(float)
    roughness = np.median(np.diff(np.diff(squares, 2, axis=1), 2, axis=2) ** 2, axis=0)
    brightness, radii = squares.mean(axis=0)[1:-1, 1:-1], np.hypot(*np.indices(roughness.shape) - half + 1) / width
    places = radii < 0.8, (radii > 1.0) & (radii < 1.6), brightness <= np.quantile(brightness, 0.25)
    if not all(place.any() for place in places):
        return False
    (top, at_top), (flank, at_flank), (gap, in_gap) = (
        (brightness[at].mean(), np.median(roughness[at])) for at in places
    )
    expected = at_flank - max(at_top - at_flank, 0) * (flank - gap) / max(top - flank, 1e-300)
    alike = at_flank < _ALIKE * at_top and at_top < _ALIKE * at_flank
    return bool(expected > at_flank / 2 and in_gap < (_QUIET if alike else _SILENT) * expected)
