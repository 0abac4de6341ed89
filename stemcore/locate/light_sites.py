"""The sites of light elements that only a second detector shows, such as oxygen in ABF or iDPC."""

from dataclasses import replace

import numpy as np

from stemcore.data.columns import SITE_NAMES, XY, Columns, Status, widths_of
from stemcore.data.image import Image, nan_at_gaps
from stemcore.locate.arrange import Grains, arrange
from stemcore.locate.edits import grains_of
from stemcore.locate.geometry import nearest_distance
from stemcore.locate.matching import Detail
from stemcore.locate.occupancy import fit_sites
from stemcore.locate.refine import fit_reach, heights_at
from stemcore.locate.sites import CLOSEST_SITES, find_sites
from stemcore.locate.square_pixels import fits_in_image, on_square_pixels

_UNSEEN = 0.05  # of the brightest site's height


def with_light_sites(heavy: Columns, second: Image) -> Columns:
    """Add the further sites that the second image's mean cell shows on the heavy columns' lattice."""
    pixels = on_square_pixels(nan_at_gaps(second), heavy.pixel_sides)
    grains = grains_of(heavy)
    vectors = heavy.square_vectors
    detail = Detail(np.nan_to_num(pixels - np.nanmean(pixels)).astype(np.float32), vectors)
    sites = find_sites(detail.mean_cell(grains[0].points, vectors))
    to_heavy_site = np.array(
        [min(nearest_distance(vectors, own - other) for other in heavy.fractions) for own in sites.fractions]
    )
    names_left = SITE_NAMES[heavy.site_count :]
    new_sites = np.flatnonzero(to_heavy_site > CLOSEST_SITES * sites.widths)[: len(names_left)]
    if len(new_sites) == 0:
        return replace(heavy, notes=(*heavy.notes, f"{second.name} shows no further site, so it is not used."))

    fitted = fit_sites(pixels, grains, sites, np.empty((0, 2)))
    old = heavy.status != Status.OFF_LATTICE
    new = np.isin(fitted.site, new_sites)
    new_labels = heavy.site_count + np.searchsorted(new_sites, fitted.site[new])
    names = " and ".join(names_left[: len(new_sites)])
    return arrange(
        np.append(heavy.site[old], new_labels),
        np.vstack([heavy.fits[old], fits_in_image(fitted.fits[new], heavy.pixel_sides)]),
        np.append(heavy.status[old], fitted.status[new]),
        (*heavy.history, "second"),
        (*heavy.notes, f"The {names} columns, and their heights, are those of {second.name}."),
        Grains(np.append(heavy.grain[old], fitted.grain[new]), heavy.grain_vectors),
        heavy.pixel_sides,
    )


def heavy_site_count(image: Image, columns: Columns) -> int:
    """Count the sites before the first one that the image itself does not show."""
    pixels = nan_at_gaps(image)
    reach = fit_reach(columns.positions[columns.measured])
    heights = []
    for site in range(columns.site_count):
        fits = columns.fits[columns.measured & (columns.site == site)]
        width = float(np.nanmedian(widths_of(fits)))
        heights.append(np.median(heights_at(pixels, fits[:, XY], width, reach)))
    for site, height in enumerate(heights):
        if not height > _UNSEEN * max(heights):
            return site
    return columns.site_count
