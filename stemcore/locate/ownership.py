"""Whether columns are those of the image that they are given with."""

import numpy as np

from stemcore.data.columns import AMPLITUDE, XY, A, Columns, widths_of
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.data.pixels import sides_of
from stemcore.locate.refine import fit_reach, heights_at
from stemcore.runtime.errors import InputError

_SAMPLE = 300  # columns
_ON_PEAKS = 0.6  # the mean of their heights over the rms: near 1 on peaks, and near 0 on another lattice


def are_from_another(image: Image, columns: Columns) -> bool:
    """Say whether the columns are known to have been located in another image."""
    return columns.located_in not in (None, image.checksum)


def require_on_peaks(image: Image, columns: Columns) -> None:
    """Refuse columns that do not lie on the image's. Those of a filtered copy, or of a later frame, still do."""
    if not np.allclose(columns.pixel_sides, sides_of(image.pixel_size_nm)):
        raise InputError(
            f"These columns were located with pixels of another shape than those of {image.name}; "
            "locate them again, in an image with the same two pixel sizes."
        )
    if columns.located_in == image.checksum:
        return
    own = columns.measured & (columns.site == A) & np.isfinite(columns.fits[:, AMPLITUDE])
    fits = columns.fits[own][:: 1 + own.sum() // _SAMPLE]
    if len(fits) == 0:
        return
    if Region.within(image, None).holds(columns.positions[columns.measured]).all():
        reach = fit_reach(columns.positions[columns.measured])
        heights = heights_at(nan_at_gaps(image), fits[:, XY], float(np.median(widths_of(fits))), reach)
        if heights.mean() > _ON_PEAKS * np.sqrt(np.mean(heights**2)):
            return
    raise InputError(
        f"These columns do not lie on those of {image.name}, so they are another image's; "
        "locate this image's own, with locate_columns or read_columns."
    )
