"""Find the columns in an image with no help from the user."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.data.columns import (
    AMPLITUDE,
    BACKGROUND,
    FEWEST_A_COLUMNS,
    A,
    B,
    Columns,
    Status,
    too_few_cells,
    widths_of,
)
from stemcore.data.image import Image, Region
from stemcore.data.recipe import SPACING_RANGE
from stemcore.data.render import render_columns
from stemcore.locate.arrange import arrange
from stemcore.locate.crystal import Crystal, find_crystal
from stemcore.locate.geometry import cell_size, nearest_distance, surrounding_cells
from stemcore.locate.refine import FIT_REACH, SHORTEST_REACH, fit_columns, typical_width, unfitted, weighted_centres
from stemcore.locate.spectrum import candidate_lattices
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError, require_number

_SMALLEST_SIDE = 24  # px: four of the smallest cells, which is the least that holds 16 columns
_FIT_REACHES = (FIT_REACH, 0.34)  # the fainter sublattice keeps further from its neighbours
_FIT_REACH_IN_WIDTHS = 2.0  # a Gaussian has 14% of its height there; further out are only noise and neighbours
_FAINTEST_COLUMN = 0.12  # of its sublattice's median contrast: a fit to noise on a vacant site stays below this
_FAINTEST_AT_THE_RIM = 0.35  # beyond the crystal's end, noise in vacuum must not pass for a column
_EDGE_MARGIN = 1.2  # widths: nearer the frame, a column's steepest part is cut off on one side and its fit leans
_STRAY_FIT = 0.6  # of the reach: a fit this far from its lattice site has been dragged by a neighbour
_MANY_STRAYS = 0.1  # of the lattice's points: fewer unclaimed spots than this are dirt, not a second crystal
_STRONG_STRAY = 0.5  # of a main column's response: weaker spots are light sites or noise, and not worth showing
_CLIPPING_MARGIN = 0.3  # of the range between the extreme thousandths: room for real peaks, but not for hot pixels
_DARK_SKEWNESS = -0.2  # bright columns skew the detail upwards; noise alone stays nearer zero than this
_FLAT_TOP = 3  # of the nine central pixels at the image's maximum: one or two can tie there by chance


def locate_columns(
    image: Image, *, roi: tuple[int, int, int, int] | None = None, spacing: float | None = None
) -> Columns:
    """Find, fit and index the columns of the dominant crystal. The brighter sublattice is A.

    Parameters
    ----------
    image
        With bright columns.
    roi
        (x0, y0, x1, y1): use only the pixels with x0 <= x < x1 and y0 <= y < y1.
    spacing
        The rough distance in pixels from one A column to the next, in case the wrong cell is chosen.

    Returns
    -------
    Columns
        With positions in pixels of the whole image.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> stemcore.locate_columns(image)
    <Columns: 36 A and 49 B columns>
    """
    region = Region.within(image, roi)
    if spacing is not None:
        require_number("The spacing in pixels", spacing, *SPACING_RANGE)
    masked = image.gaps[region.slices]
    pixels = image.filled[region.slices].astype(float)
    pixels[masked] = np.nan
    crystal = _dominant_crystal(_standardised(pixels, masked), spacing)
    site, fits, status = _fit_sites(pixels, crystal)
    notes = _saturation_notes(pixels, fits[status == Status.USED])
    if not crystal.is_centred:
        notes += (
            "The columns come in close pairs, so A is not surrounded by B as the model assumes; check the overlay.",
        )
    if np.sum(status == Status.OFF_LATTICE) > _MANY_STRAYS * len(crystal.points):
        notes += (
            "Part of the image is not on the lattice that was chosen; select a region to analyse another crystal.",
        )
    fits[:, :2] += region.x0, region.y0
    return arrange(site, fits, status, ("located",), notes)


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
    low, high = low - _CLIPPING_MARGIN * (high - low), high + _CLIPPING_MARGIN * (high - low)
    sample = np.clip(sample, low, high)
    standard = np.clip(pixels, low, high)
    standard -= sample.mean()
    standard /= sample.std()
    standard[masked] = 0
    return standard.astype(np.float32)


def _dominant_crystal(pixels: Floats, spacing: float | None) -> Crystal:
    """The first candidate lattice that has two sublattices."""
    refusal = last_resort = None
    for vectors in candidate_lattices(pixels, spacing):
        if not SPACING_RANGE[0] / np.sqrt(2) <= cell_size(vectors) <= min(pixels.shape):
            continue
        crystal = find_crystal(pixels, vectors, may_double=spacing is None)
        if crystal is None:
            continue
        if len(crystal.points) < FEWEST_A_COLUMNS:
            refusal = refusal or too_few_cells(len(crystal.points))
        elif spacing is None and last_resort is None and _looks_dark(pixels, crystal):
            raise InputError(
                "The columns look dark, as in a bright-field image; turn on invert (--invert), "
                "or give the spacing if they are bright."
            )
        elif crystal.second_site is not None:
            if crystal.is_centred:
                return crystal
            last_resort = last_resort or crystal
        else:
            refusal = refusal or InputError(
                "Only a single sublattice was found; use an image that shows both A and B columns, "
                "give the spacing if they look alike, or turn on invert if they are dark."
            )
    if last_resort:
        return last_resort
    if spacing is not None and refusal is None:
        raise InputError(f"No lattice with a spacing near {spacing:g} pixels was found; try another, or give none.")
    raise refusal or InputError(
        "No crystal lattice was found; use an atomic-resolution image or region that is at least six unit cells across."
    )


def _looks_dark(pixels: Floats, crystal: Crystal) -> bool:
    """Columns are sharper than the gaps between them, so dark ones skew the detail downwards."""
    # A honeycomb's holes are sharper than its atoms, so it would always look dark.
    if crystal.second_site is not None and len(surrounding_cells(crystal.vectors, crystal.second_site)) == 3:
        return False
    cell = cell_size(crystal.vectors)
    x, y = np.rint(crystal.points[0]).astype(int)
    reach = round(8 * cell)
    patch = pixels[max(0, y - reach) : y + reach, max(0, x - reach) : x + reach]
    detail = ndimage.gaussian_filter(patch, 0.04 * cell) - ndimage.uniform_filter(patch, round(2 * cell))
    return bool(np.mean(detail**3) < _DARK_SKEWNESS * detail.std() ** 3)


def _fit_sites(pixels: Floats, crystal: Crystal) -> tuple[Ints, Floats, Ints]:
    assert crystal.second_site is not None
    frame = Region(0, 0, pixels.shape[1], pixels.shape[0])
    reaches = [
        max(SHORTEST_REACH, share * nearest_distance(crystal.vectors, crystal.second_site)) for share in _FIT_REACHES
    ]
    unclaimed = np.ones(len(crystal.spots.peaks), bool)
    fits: list[Floats] = []
    statuses = []
    *sublattices, inside = crystal.sites()
    for everywhere, widest in zip(sublattices, reaches, strict=True):
        expected, within = everywhere[frame.holds(everywhere)], inside[frame.holds(everywhere)]
        spots = crystal.nearest_spots(expected)
        unclaimed[spots[spots >= 0]] = False
        starts = np.where(spots[:, None] >= 0, crystal.spots.peaks[spots], expected)
        site_fits, status = _fit_sublattice(
            _without(pixels, fits[0]) if fits else pixels, starts, expected, within, widest
        )
        real = (status != Status.FAILED_FIT) | within
        fits.append(site_fits[real])
        statuses.append(status[real])

    used = [site_fits[status == Status.USED] for site_fits, status in zip(fits, statuses, strict=True)]
    peaks = [np.mean(rows[:, AMPLITUDE] + rows[:, BACKGROUND]) if len(rows) else -np.inf for rows in used]
    kinds = (A, B) if peaks[0] >= peaks[1] else (B, A)
    sites = [np.full(len(rows), kind) for rows, kind in zip(fits, kinds, strict=True)]

    # Strong spots that no site claimed are shown as left out: a second crystal, or glass.
    strays = crystal.spots.peaks[unclaimed]
    strays = strays[
        crystal.spots.response_at(strays) > _STRONG_STRAY * np.median(crystal.spots.response_at(crystal.points))
    ]
    fits.append(unfitted(strays))
    sites.append(np.full(len(strays), A))
    statuses.append(np.where(frame.holds(strays, reaches[0]), Status.OFF_LATTICE, Status.EDGE))
    return np.concatenate(sites), np.concatenate(fits), np.concatenate(statuses)


def _without(pixels: Floats, fits: Floats) -> Floats:
    """The image less these columns, whose tails would drag their fainter neighbours' fits."""
    fits = fits[np.isfinite(fits[:, AMPLITUDE])]
    typical = np.full(len(fits), np.median(widths_of(fits)))
    # A single fit trades height against width and background, so its tails are far less sure than the typical ones.
    heights = fits[:, AMPLITUDE] + fits[:, BACKGROUND]
    heights -= fits[KDTree(fits[:, :2]).query(fits[:, :2], k=min(9, len(fits)))[1], BACKGROUND].mean(axis=1)
    return pixels - render_columns((pixels.shape[0], pixels.shape[1]), np.column_stack([fits[:, :2], heights]), typical)


def _fit_sublattice(
    pixels: Floats, starts: Floats, expected: Floats, within: Flags, widest: float
) -> tuple[Floats, Ints]:
    frame = Region(0, 0, pixels.shape[1], pixels.shape[0])
    width = typical_width(pixels, starts, widest, disc=True)
    reach = max(SHORTEST_REACH, min(widest, _FIT_REACH_IN_WIDTHS * width))
    centres = weighted_centres(pixels, starts, 0.7 * reach, disc=True)
    fits = fit_columns(pixels, centres, reach, width, disc=True)
    lost = np.isnan(fits[:, AMPLITUDE]) | (np.linalg.norm(fits[:, :2] - expected, axis=1) > _STRAY_FIT * widest)
    fits[lost] = fit_columns(pixels, expected[lost], reach, width, disc=True, free_shape=False)

    status = np.full(len(fits), Status.USED)
    contrast = fits[:, AMPLITUDE] * -np.expm1(-0.5 * (reach / widths_of(fits)) ** 2)
    fitted = np.isfinite(contrast)
    faintest = np.where(within, _FAINTEST_COLUMN, _FAINTEST_AT_THE_RIM)
    faint = ~(contrast > faintest * (np.median(contrast[fitted]) if fitted.any() else 0))
    status[~frame.holds(fits[:, :2], min(reach, _EDGE_MARGIN * width))] = Status.EDGE
    status[faint] = Status.FAILED_FIT
    missing = np.isnan(pixels)
    if missing.any():
        x, y = np.clip(np.rint(fits[:, :2]), 0, (frame.x1 - 1, frame.y1 - 1)).astype(int).T
        status[ndimage.maximum_filter(missing, 2 * int(reach) + 1)[y, x]] = Status.MASKED
    return fits, status


def _saturation_notes(pixels: Floats, fits: Floats) -> tuple[str, ...]:
    x, y = np.rint(fits[:, :2]).astype(int).T
    top = np.nanmax(pixels)
    at_top = sum((pixels[y + dy, x + dx] == top).astype(int) for dy in (-1, 0, 1) for dx in (-1, 0, 1))
    count = int(np.sum(at_top >= _FLAT_TOP))
    if count == 0:
        return ()
    return (f"{count:,} columns are saturated (flat-topped), so their brightness is too low; use an unclipped image.",)
