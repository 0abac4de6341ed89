"""Columns at positions that the user supplies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, FIT_FIELDS, XY, Columns, Status, widths_of
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.locate.arrange import Grains, arrange
from stemcore.locate.fitting import Places, fit_places
from stemcore.locate.geometry import neighbour_distances
from stemcore.locate.mirrored import mix_up, refuse_if_certain
from stemcore.locate.refine import fit_columns, fit_reach, highest_near, typical_width
from stemcore.locate.sites import Sites
from stemcore.locate.square_pixels import checked_sides
from stemcore.locate.units import in_pixels
from stemcore.read.columns_csv import parse_columns
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import current_limits

_ROUGH = 0.3  # px, in the median: another program's fits are within half of this, and whole pixels beyond it
_USUAL_HEIGHT = 0.5  # in the logarithm: a fit that is further from its site's has probably missed its column
_WORST_GUESS = 0.45  # of the distance between neighbours


def read_columns(path: str | Path, image: Image, *, roi: tuple[int, int, int, int] | None = None) -> Columns:
    """Read the columns that a CSV file lists, and take no others.

    Parameters
    ----------
    path : str or Path
        A table with the headings `site` (A, B, ...), `x` and `y`, in zero-based pixels of the whole image, and
        `grain` if there are several.
    image : Image
        The image that they are in. Heights and widths are fitted to it, and so are positions that are only rough.
    roi : tuple of int, optional
        (x0, y0, x1, y1): keep only the columns inside.

    Returns
    -------
    Columns
        The listed columns, indexed on their lattice.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> truth.table().to_csv("columns.csv")
    >>> stemcore.read_columns("columns.csv", image).n_a
    36
    """
    path = Path(path)
    limits = current_limits()
    require_file(path, limits.file_bytes)
    listed = parse_columns(path.read_bytes(), path.name, limits)
    columns = columns_at(image, listed.site, listed.positions, listed.grain, roi=roi)
    return replace(columns, notes=(listed.reading, *columns.notes))


def columns_at(
    image: Image,
    site: Ints,
    positions: Floats,
    grain: Ints | None = None,
    *,
    roi: tuple[int, int, int, int] | None = None,
) -> Columns:
    """Fit and index these columns and no others. They stay where they are given, unless those are rough guesses."""
    sides = checked_sides(image)
    positions, notes = in_pixels(image, positions)
    inside = Region.within(image, roi).holds(positions)
    site = site[inside]
    positions = positions[inside]
    fits: Floats = np.zeros((len(site), len(FIT_FIELDS)))
    fits[:, XY] = positions
    if len(site) > 1:
        fits, move = _fit_listed(image, site, positions)
        if move:
            notes += (f"The listed positions were about {move:.1f} px from their columns, and were moved onto them.",)
    grains = None if grain is None else Grains(grain[inside])
    status = np.full(len(site), Status.USED)
    columns = arrange(site, fits, status, ("listed",), notes, grains, sides)
    return replace(columns, located_in=image.checksum)


def _fit_listed(image: Image, site: Ints, positions: Floats) -> tuple[Floats, float]:
    """Return the columns' fits, and the median distance that they were moved: 0, unless the list is rough."""
    pixels = nan_at_gaps(image)
    fits = _fit_singly(pixels, site, positions)
    is_fitted = np.isfinite(fits[:, AMPLITUDE])
    refuse_if_certain(mix_up(positions, fits[is_fitted, XY], image.shape), "the list")
    # A column fitted alone leans towards its neighbours, so a move counts only if it survives subtracting them.
    if _median_move(fits, positions) > _ROUGH:
        refined = _fit_together(pixels, site, fits)
        move = _median_move(refined, positions)
        if move > _ROUGH:
            return refined, move
    fits[:, XY] = positions
    return fits, 0.0


def _fit_singly(pixels: Floats, site: Ints, positions: Floats) -> Floats:
    """Fit each column by itself, starting from its listed position."""
    fits = np.zeros((len(site), len(FIT_FIELDS)))
    reach = fit_reach(positions)
    for kind in np.unique(site):
        starts = positions[site == kind]
        width = typical_width(pixels, starts, reach, disc=True)
        fits[site == kind] = fit_columns(pixels, starts, reach, width, disc=True)
    return fits


def _median_move(fits: Floats, positions: Floats) -> float:
    """Return the median distance from a listed position to its fit."""
    moves = np.linalg.norm(fits[:, XY] - positions, axis=1)[np.isfinite(fits[:, AMPLITUDE])]
    return float(np.median(moves)) if len(moves) else 0.0


def _fit_together(pixels: Floats, site: Ints, fits: Floats) -> Floats:
    """Fit the columns again as automatic locating does, with their neighbours' intensity subtracted."""
    masks = [site == kind for kind in np.unique(site)]
    if not all(np.isfinite(fits[own, AMPLITUDE]).any() for own in masks):
        return fits
    masks.sort(key=lambda own: -float(np.nanmedian(fits[own, AMPLITUDE])))  # the strongest site first

    def site_medians(values: Floats) -> Floats:
        return np.array([np.nanmedian(values[own]) for own in masks])

    heights = site_medians(fits[:, AMPLITUDE])
    widths = site_medians(widths_of(fits))
    distances = site_medians(neighbour_distances(fits[:, XY]))
    fits = fits.copy()
    for own, height, width, distance in zip(masks, heights, widths, distances, strict=True):
        log_ratios = np.log(np.abs(fits[:, AMPLITUDE] / height) + 1e-9)
        has_usual_height = np.abs(log_ratios) < _USUAL_HEIGHT
        lost = own & ~has_usual_height
        if lost.any():
            fits[lost] = highest_near(pixels, fits[lost, XY], fits[~lost, XY], _WORST_GUESS * distance, width, distance)

    places = [Places(fits[own, XY], np.ones(own.sum())) for own in masks]
    sites = Sites(np.zeros((len(masks), 2)), heights, widths)
    found = fit_places(pixels, places, sites, distances, KDTree(fits[:, XY]))
    for own, refitted in zip(masks, found, strict=True):
        has_succeeded = np.isfinite(refitted.fits[:, AMPLITUDE])
        fits[own] = np.where(has_succeeded[:, None], refitted.fits, fits[own])
    return fits
