"""Columns at positions that the user supplies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, FIT_FIELDS, Columns, Status, widths_of
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.locate.arrange import Grains, arrange
from stemcore.locate.fitting import fit_places
from stemcore.locate.mirrored import mix_up, refuse_if_certain
from stemcore.locate.refine import fit_columns, fit_reach, highest_near, typical_width
from stemcore.locate.sites import Sites
from stemcore.locate.units import in_pixels
from stemcore.read.columns_csv import parse_columns
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import current_limits

_ROUGH = 0.3  # px, in the median: another program's fits are within half of this, and whole pixels beyond it
_USUAL_HEIGHT = 0.5  # in the logarithm: a fit that is further from its site's has probably missed its column
_WORST_GUESS = 0.45  # of the distance between neighbours


def read_columns(path: str | Path, image: Image, *, roi: tuple[int, int, int, int] | None = None) -> Columns:
    """The columns that a CSV file lists, and no others.

    Parameters
    ----------
    path
        A table with the headings `site` (A, B, ...), `x` and `y`, in zero-based pixels of the whole image, and
        `grain` if there are several.
    image
        The image that they are in. Heights and widths are fitted to it, and so are positions that are only rough.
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
    """These columns and no others. They stay where they are given, unless those are only rough guesses."""
    positions, notes = in_pixels(image, positions)
    inside = Region.within(image, roi).holds(positions)
    site, positions = site[inside], positions[inside]
    fits: Floats = np.zeros((len(site), len(FIT_FIELDS)))
    fits[:, :2] = positions
    if len(site) > 1:
        pixels = nan_at_gaps(image)
        fits = _each_fitted(pixels, site, positions)
        refuse_if_certain(mix_up(positions, fits[np.isfinite(fits[:, AMPLITUDE]), :2], image.shape), "the list")
        refined = _refined(pixels, site, fits) if _median_move(fits, positions) > _ROUGH else fits
        if (moved := _median_move(refined, positions)) > _ROUGH:
            fits = refined
            notes += (f"The listed positions were about {moved:.1f} px from their columns, and were moved onto them.",)
        else:
            fits[:, :2] = positions
    grains = None if grain is None else Grains(grain[inside])
    columns = arrange(site, fits, np.full(len(site), Status.USED), ("listed",), notes, grains)
    return replace(columns, located_in=image.checksum)


def _each_fitted(pixels: Floats, site: Ints, positions: Floats) -> Floats:
    fits, reach = np.zeros((len(site), len(FIT_FIELDS))), fit_reach(positions)
    for kind in np.unique(site):
        starts = positions[site == kind]
        width = typical_width(pixels, starts, reach, disc=True)
        fits[site == kind] = fit_columns(pixels, starts, reach, width, disc=True)
    return fits


def _median_move(fits: Floats, positions: Floats) -> float:
    moves = np.linalg.norm(fits[:, :2] - positions, axis=1)[np.isfinite(fits[:, AMPLITUDE])]
    return float(np.median(moves)) if len(moves) else 0.0


def _refined(pixels: Floats, site: Ints, fits: Floats) -> Floats:
    """As automatic locating fits them: with their neighbours' light taken away."""
    kinds = [site == kind for kind in np.unique(site)]
    if not all(np.isfinite(fits[own, AMPLITUDE]).any() for own in kinds):
        return fits
    kinds.sort(key=lambda own: -float(np.nanmedian(fits[own, AMPLITUDE])))
    nearest = KDTree(fits[:, :2]).query(fits[:, :2], k=2)[0][:, 1]
    heights, widths, distances = (
        np.array([np.nanmedian(values[own]) for own in kinds])
        for values in (fits[:, AMPLITUDE], widths_of(fits), nearest)
    )
    fits = fits.copy()
    for own, height, width, apart in zip(kinds, heights, widths, distances, strict=True):
        if (lost := own & ~(np.abs(np.log(np.abs(fits[:, AMPLITUDE] / height) + 1e-9)) < _USUAL_HEIGHT)).any():
            fits[lost] = highest_near(pixels, fits[lost, :2], fits[~lost, :2], _WORST_GUESS * apart, width, apart)
    places = [[fits[own, :2], np.ones(own.sum())] for own in kinds]
    sites, refined = Sites(np.zeros((len(kinds), 2)), heights, widths), fits.copy()
    for own, found in zip(kinds, fit_places(pixels, places, sites, distances, KDTree(fits[:, :2])), strict=True):
        refined[own] = np.where(np.isfinite(found.fits[:, [AMPLITUDE]]), found.fits, fits[own])
    return refined
