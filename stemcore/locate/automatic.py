"""Find the columns in an image with no help from the user."""

import numpy as np
from scipy import ndimage

from stemcore.arrays import Flags, Floats, Ints
from stemcore.columns import AMPLITUDE, BACKGROUND, FEWEST_A_COLUMNS, A, B, Columns, Status, too_few_cells, widths_of
from stemcore.errors import InputError, require_number
from stemcore.image import Image, Region
from stemcore.locate.arrange import arrange
from stemcore.locate.crystal import Crystal, find_crystal
from stemcore.locate.geometry import cell_size, nearest_distance
from stemcore.locate.refine import fit_columns, typical_width, unfitted, weighted_centres
from stemcore.locate.spectrum import candidate_lattices

_SMALLEST_SIDE = 24
_SMALLEST_CELL = 6.0
_FIT_REACH = 0.45  # of the distance to the nearest column
_FIT_REACH_IN_WIDTHS = 2.0
_FAINTEST_COLUMN = 0.12  # of its sublattice's median contrast
_INVERT_HINT = "the columns look dark, so turn on invert (--invert)"


def locate_columns(
    image: Image, *, roi: tuple[int, int, int, int] | None = None, spacing: float | None = None
) -> Columns:
    """Find, fit and index the columns of the dominant crystal. The brighter sublattice is A.

    `roi` is (x0, y0, x1, y1). `spacing` is the rough distance in pixels from one A column to the next, for the rare
    image in which the wrong cell is chosen.
    """
    region = Region.within(image, roi)
    if spacing is not None:
        require_number("The spacing in pixels", spacing, _SMALLEST_CELL, 300)
    masked = image.masked[region.slices]
    pixels = image.pixels[region.slices].astype(float)
    pixels[masked] = np.nan
    crystal, dark = _dominant_crystal(_standardised(pixels, masked), spacing)
    site, fits, status = _fit_sites(pixels, crystal)
    notes = _saturation_notes(pixels, fits[status == Status.USED])
    fits[:, :2] += region.x0, region.y0
    columns = arrange(site, fits, status, notes)
    # A honeycomb's holes are sharper than its atoms, so it always looks dark.
    if dark and len(columns.neighbour_steps) != 3:
        return arrange(site, fits, status, (*notes, f"Check the overlay: {_INVERT_HINT} if they are."))
    return columns


def _standardised(pixels: Floats, masked: Flags) -> Floats:
    """Mean 0 and sd 1, with masked pixels filled, and hot pixels and burnt-in labels clipped."""
    if min(pixels.shape) < _SMALLEST_SIDE:
        raise InputError(
            f"The image or region is only {pixels.shape[1]} by {pixels.shape[0]} pixels, too few unit cells; "
            "use one that is at least six cells across."
        )
    sample = pixels[~masked]
    sample = sample[:: 1 + 2 * (len(sample) // 2_000_000)]
    low, high = np.quantile(sample, [0.001, 0.999]) if len(sample) else (0, 0)
    if low == high:
        raise InputError("The image is blank; choose an atomic-resolution image of a crystal.")
    low, high = low - 0.3 * (high - low), high + 0.3 * (high - low)
    sample = np.clip(sample, low, high)
    standard = np.clip(pixels, low, high)
    standard -= sample.mean()
    standard /= sample.std()
    standard[masked] = 0
    return standard.astype(np.float32)


def _dominant_crystal(pixels: Floats, spacing: float | None) -> tuple[Crystal, bool]:
    """The first candidate lattice that has two sublattices, and whether its columns look dark."""
    refusal = None
    for vectors in candidate_lattices(pixels, spacing):
        if not _SMALLEST_CELL / np.sqrt(2) <= cell_size(vectors) <= min(pixels.shape):
            continue
        crystal = find_crystal(pixels, vectors, may_double=spacing is None)
        if crystal is None:
            continue
        dark = _looks_dark(pixels, crystal)
        if crystal.second_site is not None and len(crystal.points) >= FEWEST_A_COLUMNS:
            return crystal, dark
        if refusal is None and len(crystal.points) < FEWEST_A_COLUMNS:
            refusal = too_few_cells(len(crystal.points))
        elif refusal is None:
            remedy = _INVERT_HINT if dark else "use an image that shows both A and B columns, or give the spacing"
            refusal = InputError(f"Only one kind of column was found, on a single sublattice; {remedy}.")
    if spacing is not None and refusal is None:
        raise InputError(f"No lattice with a spacing near {spacing:g} pixels was found; try another, or give none.")
    raise refusal or InputError(
        "No crystal lattice was found; use an atomic-resolution image or region that is at least six unit cells across."
    )


def _looks_dark(pixels: Floats, crystal: Crystal) -> bool:
    """Columns are sharper than the gaps between them, so dark ones skew the detail downwards."""
    cell = cell_size(crystal.vectors)
    x, y = np.rint(crystal.points[0]).astype(int)
    reach = round(8 * cell)
    patch = pixels[max(0, y - reach) : y + reach, max(0, x - reach) : x + reach]
    detail = ndimage.gaussian_filter(patch, 0.04 * cell) - ndimage.uniform_filter(patch, round(2 * cell))
    return bool(np.mean(detail**3) < -0.1 * detail.std() ** 3)


def _fit_sites(pixels: Floats, crystal: Crystal) -> tuple[Ints, Floats, Ints]:
    assert crystal.second_site is not None
    frame = Region(0, 0, pixels.shape[1], pixels.shape[0])
    widest = max(2.5, _FIT_REACH * nearest_distance(crystal.vectors, crystal.second_site))
    unclaimed = np.ones(len(crystal.spots.peaks), bool)
    fits, statuses = [], []
    for expected in crystal.sites():
        expected = expected[frame.holds(expected)]
        spots = crystal.nearest_spots(expected)
        unclaimed[spots[spots >= 0]] = False
        starts = np.where(spots[:, None] >= 0, crystal.spots.peaks[spots], expected)
        site_fits, status = _fit_sublattice(pixels, frame, starts, widest)
        fits.append(site_fits)
        statuses.append(status)

    used = [site_fits[status == Status.USED] for site_fits, status in zip(fits, statuses, strict=True)]
    peaks = [np.mean(rows[:, AMPLITUDE] + rows[:, BACKGROUND]) if len(rows) else -np.inf for rows in used]
    kinds = (A, B) if peaks[0] >= peaks[1] else (B, A)
    sites = [np.full(len(rows), kind) for rows, kind in zip(fits, kinds, strict=True)]

    # Strong spots that no site claimed are shown as left out: a second crystal, or glass.
    strays = crystal.spots.peaks[unclaimed]
    strays = strays[crystal.spots.response_at(strays) > 0.5 * np.median(crystal.spots.response_at(crystal.points))]
    fits.append(unfitted(strays))
    sites.append(np.full(len(strays), A))
    statuses.append(np.where(frame.holds(strays, widest), Status.OFF_LATTICE, Status.EDGE))
    return np.concatenate(sites), np.concatenate(fits), np.concatenate(statuses)


def _fit_sublattice(pixels: Floats, frame: Region, starts: Floats, widest: float) -> tuple[Floats, Ints]:
    width = typical_width(pixels, starts, widest, disc=True)
    reach = max(2.5, min(widest, _FIT_REACH_IN_WIDTHS * width))
    centres = weighted_centres(pixels, starts, 0.7 * reach, disc=True)
    fits = fit_columns(pixels, centres, reach, width, disc=True)

    status = np.full(len(fits), Status.USED)
    contrast = fits[:, AMPLITUDE] * -np.expm1(-0.5 * (reach / widths_of(fits)) ** 2)
    fitted = np.isfinite(contrast)
    status[~(contrast > _FAINTEST_COLUMN * (np.median(contrast[fitted]) if fitted.any() else 0))] = Status.FAILED_FIT
    missing = np.isnan(pixels)
    if missing.any():
        x, y = np.clip(np.rint(fits[:, :2]), 0, (frame.x1 - 1, frame.y1 - 1)).astype(int).T
        status[ndimage.maximum_filter(missing, 2 * int(reach) + 1)[y, x]] = Status.MASKED
    status[~frame.holds(fits[:, :2], reach)] = Status.EDGE
    return fits, status


def _saturation_notes(pixels: Floats, fits: Floats) -> tuple[str, ...]:
    x, y = np.rint(fits[:, :2]).astype(int).T
    top = np.nanmax(pixels)
    at_top = sum((pixels[y + dy, x + dx] == top).astype(int) for dy in (-1, 0, 1) for dx in (-1, 0, 1))
    count = int(np.sum(at_top >= 3))
    if count == 0:
        return ()
    return (f"{count:,} columns are saturated (flat-topped), so their brightness is too low; use an unclipped image.",)
