"""Columns at positions that the user supplies."""

from pathlib import Path

import numpy as np

from stemcore.data.columns import FIT_FIELDS, Columns, Status
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.locate.arrange import Grains, arrange
from stemcore.locate.refine import fit_columns, fit_reach, typical_width
from stemcore.locate.units import in_pixels
from stemcore.read.columns_csv import parse_columns
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import current_limits


def read_columns(path: str | Path, image: Image, *, roi: tuple[int, int, int, int] | None = None) -> Columns:
    """The columns that a CSV file lists, and no others.

    Parameters
    ----------
    path
        A table with the headings `site` (A, B, ...), `x` and `y`, in zero-based pixels of the whole image, and
        `grain` if there are several.
    image
        The image that they are in. Heights and widths are fitted to it.
    roi
        (x0, y0, x1, y1): keep only the columns inside.

    Returns
    -------
    Columns

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> truth.table().to_csv("columns.csv")
    >>> stemcore.read_columns("columns.csv", image).n_a
    36
    """
    path, limits = Path(path), current_limits()
    require_file(path, limits.file_bytes)
    return columns_at(image, *parse_columns(path.read_bytes(), path.name, limits), roi=roi)


def columns_at(
    image: Image,
    site: Ints,
    positions: Floats,
    grain: Ints | None = None,
    *,
    roi: tuple[int, int, int, int] | None = None,
) -> Columns:
    """These columns and no others, where they are given; only their heights and widths are fitted."""
    positions, notes = in_pixels(image, positions)
    inside = Region.within(image, roi).holds(positions)
    site, positions = site[inside], positions[inside]
    fits = np.zeros((len(site), len(FIT_FIELDS)))
    if len(site) > 1:
        reach = fit_reach(positions)
        pixels = nan_at_gaps(image)
        for kind in np.unique(site):
            starts = positions[site == kind]
            width = typical_width(pixels, starts, reach, disc=True)
            fits[site == kind] = fit_columns(pixels, starts, reach, width, disc=True)
    fits[:, :2] = positions
    return arrange(
        site,
        fits,
        np.full(len(site), Status.USED),
        ("listed",),
        notes,
        None if grain is None else Grains(grain[inside]),
    )
