"""The sites that only a second detector shows, such as oxygen in ABF or iDPC."""

from dataclasses import replace

import numpy as np

from stemcore.data.columns import SITE_NAMES, Columns, Status, widths_of
from stemcore.data.image import Image, nan_at_gaps
from stemcore.locate.arrange import Grains, arrange
from stemcore.locate.edits import grains_of
from stemcore.locate.fitting import fit_sites
from stemcore.locate.geometry import nearest_distance
from stemcore.locate.matching import Detail
from stemcore.locate.refine import fit_reach, heights_at
from stemcore.locate.sites import find_sites

_OWN_PLACE = 1.7  # widths from every heavy site
_UNSEEN = 0.05  # of the brightest site's height


def with_light_sites(heavy: Columns, second: Image) -> Columns:
    """They are sought in the second image's mean cell, on the heavy columns' lattice."""
    pixels, grains, vectors = nan_at_gaps(second), grains_of(heavy), heavy.lattice_vectors_px
    detail = Detail(np.nan_to_num(pixels - np.nanmean(pixels)).astype(np.float32), vectors)
    sites = find_sites(detail.mean_cell(grains[0].points, vectors))
    apart = [min(nearest_distance(vectors, own - other) for other in heavy.fractions) for own in sites.fractions]
    light = np.flatnonzero(np.array(apart) > _OWN_PLACE * sites.widths)[: len(SITE_NAMES) - heavy.site_count]
    if len(light) == 0:
        return replace(heavy, notes=(*heavy.notes, f"{second.name} shows no further site, so it is not used."))
    site, fits, status, grain, _ = fit_sites(pixels, grains, sites, np.empty((0, 2)))
    old, new = heavy.status != Status.OFF_LATTICE, np.isin(site, light)
    names = " and ".join(SITE_NAMES[heavy.site_count : heavy.site_count + len(light)])
    return arrange(
        np.append(heavy.site[old], heavy.site_count + np.searchsorted(light, site[new])),
        np.vstack([heavy.fits[old], fits[new]]),
        np.append(heavy.status[old], status[new]),
        (*heavy.history, "second"),
        (*heavy.notes, f"The {names} columns, and their heights, are those of {second.name}."),
        Grains(np.append(heavy.grain[old], grain[new]), heavy.lattices[:, 1:]),
    )


def heavy_site_count(image: Image, columns: Columns) -> int:
    """The sites before the first one that the image itself does not show."""
    pixels, reach, heights = nan_at_gaps(image), fit_reach(columns.positions[columns.measured]), []
    for site in range(columns.site_count):
        fits = columns.fits[columns.measured & (columns.site == site)]
        heights.append(np.median(heights_at(pixels, fits[:, :2], float(np.nanmedian(widths_of(fits))), reach)))
    return int(np.argmin([*(np.array(heights) > _UNSEEN * max(heights)), False]))
