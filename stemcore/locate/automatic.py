"""Find the columns in an image with no help from the user."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, BACKGROUND, SITE_NAMES, XY, A, B, Columns, Status, too_few_cells
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.data.recipe import SPACING_RANGE
from stemcore.locate.arrange import Grains, arrange
from stemcore.locate.dominant import dominant_structure
from stemcore.locate.geometry import THREE_BY_THREE, cell_size, distances_to
from stemcore.locate.grains import poorly_matched
from stemcore.locate.light_sites import with_light_sites
from stemcore.locate.occupancy import Fitted, fit_sites
from stemcore.locate.refine import FIT_REACH, unfitted
from stemcore.locate.sites import PLAIN_SITE
from stemcore.locate.spikes import find_spikes
from stemcore.locate.square_pixels import checked_sides, fits_in_image, on_square_pixels
from stemcore.locate.structure import Structure
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError, require_number
from stemcore.runtime.memory import keep_freed_memory
from stemcore.runtime.parallel import allowing, in_bands
from stemcore.runtime.threads import single_threaded_blas, thread_count

_SMALLEST_SIDE = 24  # px: four of the smallest cells, which is the least that holds 16 columns
_IN_SINGLE_CELLS = 1.5  # a site's signal-to-noise ratio
_LOW_DOSE = 2.5  # a site's signal-to-noise ratio
_PARALLEL = 0.97  # the length of the mean of doubled directions: within about 7°
_MUCH_OF_THE_CRYSTAL = 0.15
_POOR_FIT = 0.35  # of the mean cell's rms
_CLEAN = 0.3  # of the cells' variance that is in their mean: in a noisier image, stray spots are noise
_MANY_BETWEEN = 0.4  # stray spots a cell
_STRONG_STRAY = 0.5  # of a main column's response: weaker spots are light elements or noise, and not worth showing
_CLIPPING_MARGIN = 0.3  # of the range between the extreme thousandths: room for real peaks, but not for hot pixels
_MOST_SAMPLED = 400_000  # pixels, for those thousandths
_FLAT_TOP = 3  # of the nine central pixels at the image's maximum: one or two can tie there by chance


def locate_columns(
    image: Image, *, roi: tuple[int, int, int, int] | None = None, spacing: float | None = None, jobs: int | None = None
) -> Columns:
    """Find, fit and index the columns of the dominant crystal, in every grain and of every site.

    Of the two strongest sites the brighter is A, and the other B. Further sites are C, D and so on.

    Parameters
    ----------
    image : Image
        An image with bright columns.
    roi : tuple of int, optional
        (x0, y0, x1, y1): use only the pixels with x0 <= x < x1 and y0 <= y < y1.
    spacing : float, optional
        The rough distance in pixels from one A column to the next, in case the wrong cell is chosen.
    jobs : int, optional
        The number of threads, by default one a core. The columns do not depend on it.

    Returns
    -------
    Columns
        The columns, with positions in pixels of the whole image.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> stemcore.locate_columns(image)
    <Columns: 36 A and 49 B columns>
    """
    region = Region.within(image, roi)
    if spacing is not None:
        require_number("The spacing in pixels", spacing, *SPACING_RANGE)
    sides = checked_sides(image)
    keep_freed_memory()
    with allowing(thread_count(jobs)), single_threaded_blas():
        pixels = nan_at_gaps(image, region)
        _replace_spikes(pixels)
        square = on_square_pixels(pixels, sides)
        structure = dominant_structure(_standardised(square), spacing)
        fitted, site_notes = _fit_clear_sites(square, structure)
    labels = _site_labels(fitted)
    is_used = fitted.status == Status.USED
    notes = (
        *_saturation_notes(pixels, fitted.fits[is_used, XY] / sides),
        *site_notes,
        *_dose_notes(fitted.signal_to_noise[labels]),
    )

    # Spots that no site claimed are kept too, so that the user sees what was left out. Their labels mean nothing.
    strays, is_clear_of_frame = _strays(structure, fitted, square.shape)
    no_labels = np.zeros(len(strays), int)
    site = np.append(labels[fitted.site], no_labels)
    vectors = np.array([grain.vectors for grain in structure.grains]) / sides
    grains = Grains(np.append(fitted.grain, no_labels), vectors)
    status = np.append(fitted.status, np.where(is_clear_of_frame, Status.OFF_LATTICE, Status.EDGE))
    fits = fits_in_image(np.vstack([fitted.fits, unfitted(strays)]), sides)
    fits[:, XY] += (region.x0, region.y0)

    columns = arrange(site, fits, status, ("located",), notes, grains, sides)
    if image.second:
        columns = with_light_sites(columns, image.second)
    return replace(columns, located_in=image.checksum)


def _replace_spikes(pixels: Floats) -> None:
    """Replace each spike, in place, by the median round it. It would spoil its column's fit, as if for a vacancy."""
    usable = np.isfinite(pixels)
    finite = np.zeros(pixels.shape, np.float32)
    np.copyto(finite, pixels, where=usable)
    spikes = np.argwhere(find_spikes(finite, usable))
    around = np.clip(spikes[:, None] + THREE_BY_THREE, 0, np.array(pixels.shape) - 1)
    y, x = np.moveaxis(around, -1, 0)
    pixels[tuple(spikes.T)] = np.median(pixels[y, x], axis=1)


def _standardised(pixels: Floats) -> Floats:
    """Scale the pixels to mean 0 and sd 1, with 0 for NaN, and with hot pixels and burnt-in labels clipped."""
    height, width = pixels.shape
    if min(height, width) < _SMALLEST_SIDE:
        raise InputError(
            f"The image or region is only {width} by {height} pixels, too few unit cells; "
            "use one that is at least six cells across."
        )
    masked = np.isnan(pixels)
    sample = pixels[~masked] if masked.any() else pixels.ravel()
    sample = np.sort(sample[:: 1 + 2 * (len(sample) // _MOST_SAMPLED)])
    thousandth = len(sample) // 1000
    if len(sample) == 0 or sample[thousandth] == sample[-1 - thousandth]:
        raise InputError("The image is blank; choose an atomic-resolution image of a crystal.")
    margin = _CLIPPING_MARGIN * (sample[-1 - thousandth] - sample[thousandth])
    low = sample[thousandth] - margin
    high = sample[-1 - thousandth] + margin
    sample = np.clip(sample, low, high)
    mean = sample.mean()
    sd = sample.std()
    standard = np.empty(pixels.shape, np.float32)

    def scale(rows: slice) -> None:
        standard[rows] = (np.clip(pixels[rows], low, high) - mean) / sd

    in_bands(scale, pixels.shape)
    standard[masked] = 0
    return standard


def _fit_clear_sites(pixels: Floats, structure: Structure) -> tuple[Fitted, list[str]]:
    """Fit the columns of every site that shows in single cells, and return them with notes on the sites.

    A faint maximum of the mean cell that no single cell shows may be the probe's own, and is not made a site.
    """
    sites = structure.sites
    notes = []
    if len(sites.heights) > len(SITE_NAMES):
        raise InputError(
            f"The unit cell holds more than {len(SITE_NAMES)} sites, which is the limit; "
            "give the positions of the columns that matter in a CSV file."
        )
    unresolved = sites.unresolved_pairs(structure.cell)
    if len(unresolved) > 1 and _are_parallel(unresolved):
        raise InputError(
            "The columns are drawn out into streaks, as by drift between a stack's frames or by a tilted crystal; "
            "align the frames, or use one of them (--frame) or a region that is on the zone axis."
        )
    if len(unresolved):
        notes.append("Some columns are barely split: dumbbells, or single ones that drift or tilt has drawn out.")
    fitted = fit_sites(pixels, structure.grains, sites, structure.spots.peaks)
    is_clear = (sites.heights >= PLAIN_SITE * sites.heights.max()) | (fitted.signal_to_noise >= _IN_SINGLE_CELLS)
    if not is_clear.all():
        fitted = fit_sites(pixels, structure.grains, sites.only(is_clear), structure.spots.peaks)
        notes.append(
            "The mean cell has a further faint maximum that does not show in single cells, so it was not made a site; "
            "if it is one, the dose is too low, and you can add it by hand."
        )
    if sites.misfit > _POOR_FIT:
        notes.append(
            "Round columns explain the mean cell poorly, so sites may be missing or merged; look at the mean cell."
        )
    share = poorly_matched(structure.grains)
    if share > _MUCH_OF_THE_CRYSTAL:
        notes.append(
            f"The mean cell matches {share:.0%} of the crystal worse than the rest, as it would another layer, a thin "
            "or dirty part, or a grain that was not found; check the labels there."
        )
    return fitted, notes


def _are_parallel(steps: Floats) -> bool:
    """Say whether steps lie along one line, whichever way they point."""
    as_complex = steps @ (1, 1j)
    doubled_directions = (as_complex / np.abs(as_complex)) ** 2
    return bool(abs(doubled_directions.mean()) > _PARALLEL)


def _site_labels(fitted: Fitted) -> Ints:
    """Return each fitted site's label. Of the two strongest sites, the one with the higher peaks is A."""

    def mean_peak(site: int) -> float:
        fits = fitted.fits[(fitted.site == site) & (fitted.status == Status.USED)]
        return float(np.mean(fits[:, AMPLITUDE] + fits[:, BACKGROUND])) if len(fits) else -np.inf

    labels = np.arange(len(fitted.signal_to_noise))
    if mean_peak(B) > mean_peak(A):
        labels[A] = B
        labels[B] = A
    return labels


def _strays(structure: Structure, fitted: Fitted, shape: tuple[int, ...]) -> tuple[Floats, Flags]:
    """Return the strong spots that no site claimed, as of a second crystal, and which are clear of the frame."""
    main_columns = fitted.fits[(fitted.site == 0) & (fitted.status == Status.USED), XY]
    if len(main_columns) == 0:
        raise too_few_cells(0)
    spots = structure.spots
    vectors = structure.grains[0].vectors
    shortest_bond = structure.sites.distances(vectors).min()
    is_strong = spots.response_at(spots.peaks) > _STRONG_STRAY * np.median(spots.response_at(main_columns))
    is_unclaimed = distances_to(spots.peaks, fitted.fits[:, XY]) > 0.5 * shortest_bond
    strays = spots.peaks[is_strong & is_unclaimed]
    height, width = shape
    is_clear_of_frame = Region(0, 0, width, height).holds(strays, FIT_REACH * shortest_bond)

    to_fourth_nearest, _ = KDTree(main_columns).query(strays[is_clear_of_frame], k=[4])
    within_crystal = np.sum(to_fourth_nearest < 1.3 * cell_size(vectors))
    if structure.cell.explained > _CLEAN and within_crystal > _MANY_BETWEEN * len(main_columns):
        raise InputError(
            "Many columns lie between the sites of the best unit cell, so the true cell is larger than any "
            "that could be indexed; give its spacing, or the columns' positions in a CSV file."
        )
    return strays, is_clear_of_frame


def _dose_notes(signal_to_noise: Floats) -> list[str]:
    """Name the sites whose single columns are lost in the noise, if there are any."""
    faint = " and ".join(SITE_NAMES[site] for site in np.flatnonzero(signal_to_noise < _LOW_DOSE))
    if not faint:
        return []
    return [
        f"The dose is too low to see every single {faint} column, so the faintest were put where the lattice expects "
        "them, and vacancies there cannot be told."
    ]


def _saturation_notes(pixels: Floats, positions: Floats) -> list[str]:
    """Say how many columns have a flat top at the image's maximum, if any do."""
    around = np.rint(positions).astype(int)[:, None] + THREE_BY_THREE
    x, y = np.moveaxis(np.clip(around, 0, np.array(pixels.shape[::-1]) - 1), -1, 0)
    pixels_at_top = np.sum(pixels[y, x] == np.nanmax(pixels), axis=1)
    count = int(np.sum(pixels_at_top >= _FLAT_TOP))
    if count == 0:
        return []
    return [f"{count:,} columns are saturated (flat-topped), so their brightness is too low; use an unclipped image."]
