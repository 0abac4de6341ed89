"""Find the columns in an image with no help from the user."""

import functools
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.data.columns import (
    AMPLITUDE,
    BACKGROUND,
    FEWEST_A_COLUMNS,
    SITE_NAMES,
    Columns,
    Status,
    too_few_cells,
)
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.data.recipe import SPACING_RANGE
from stemcore.locate.arrange import Grains, arrange
from stemcore.locate.correlation import correlate_with_spot
from stemcore.locate.crystal import Crystal, find_crystal
from stemcore.locate.fitting import Fitted, fit_sites
from stemcore.locate.geometry import THREE_BY_THREE, cell_size, is_same_lattice, surrounding_cells
from stemcore.locate.grains import poorly_matched
from stemcore.locate.light_sites import with_light_sites
from stemcore.locate.refine import FIT_REACH, unfitted
from stemcore.locate.sites import PLAIN_SITE
from stemcore.locate.spectrum import candidate_lattices
from stemcore.locate.spikes import find_spikes
from stemcore.locate.structure import Structure, find_structure
from stemcore.runtime.arrays import Flags, Floats, places_of
from stemcore.runtime.errors import InputError, require_number
from stemcore.runtime.memory import keep_freed_memory
from stemcore.runtime.parallel import allowing, in_bands
from stemcore.runtime.threads import single_threaded_blas, thread_count

_SMALLEST_SIDE = 24  # px: four of the smallest cells, which is the least that holds 16 columns
DARK_COLUMNS = (
    "The columns look dark, as in a bright-field image; turn on invert (--invert), "
    "or give the spacing if they are bright."
)
_MOST_OF_THE_FRAME = 0.6
_CLEARLY_MORE, _SCRAP = 1.2, 0.25  # of the share of the frame that another lattice explains
_DUMBBELL = 0.46  # of the cell's size: between diamond's pair along [110] (0.42) and the middle of an edge (0.5)
_IN_SINGLE_CELLS, _LOW_DOSE = 1.5, 2.5  # a site's usual height over the scatter of its heights
_PARALLEL = 0.97  # the length of the mean of doubled directions: within about 7°
_MUCH_OF_THE_CRYSTAL = 0.15
_POOR_FIT = 0.35  # of the mean cell's rms
_CLEAN = 0.3  # of the cells' variance that is in their mean: in a noisier image, stray spots are noise
_MANY_BETWEEN = 0.4  # stray spots a cell
_STRONG_STRAY = 0.5  # of a main column's response: weaker spots are light sites or noise, and not worth showing
_CLIPPING_MARGIN = 0.3  # of the range between the extreme thousandths: room for real peaks, but not for hot pixels
_MOST_SAMPLED = 400_000  # pixels, for those thousandths
_DARK_SKEWNESS = -0.2  # bright columns skew the detail upwards; noise alone stays nearer zero than this
_FLAT_TOP = 3  # of the nine central pixels at the image's maximum: one or two can tie there by chance


def locate_columns(
    image: Image, *, roi: tuple[int, int, int, int] | None = None, spacing: float | None = None, jobs: int | None = None
) -> Columns:
    """Find, fit and index the columns of the dominant crystal, in every grain and of every site.

    Of the two strongest sites the brighter is A, and the other B. Further sites are C, D and so on.

    Parameters
    ----------
    image
        With bright columns.
    roi
        (x0, y0, x1, y1): use only the pixels with x0 <= x < x1 and y0 <= y < y1.
    spacing
        The rough distance in pixels from one A column to the next, in case the wrong cell is chosen.
    jobs
        The number of threads, by default one a core. The columns do not depend on it.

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
    keep_freed_memory()
    with allowing(thread_count(jobs)), single_threaded_blas():
        pixels = nan_at_gaps(image, region)
        _mend_spikes(pixels)
        structure = _dominant_structure(_standardised(pixels, np.isnan(pixels)), spacing)
        (site, fits, status, grain, clearness), notes = _fit_clear_sites(pixels, structure)
    # Of the two strongest sites, the one with the higher peaks is A.
    used = [fits[(site == kind) & (status == Status.USED)] for kind in range(len(clearness))]
    peaks = [np.mean(rows[:, AMPLITUDE] + rows[:, BACKGROUND]) if len(rows) else -np.inf for rows in used]
    names = np.arange(len(peaks))
    names[:2] = names[:2][:: 1 if peaks[0] >= max(peaks[:2]) else -1]
    notes = (*_saturation_notes(pixels, fits[status == Status.USED]), *notes, *_dose_notes(clearness[names]))

    strays, are_whole = _strays(structure, fits[:, :2], used[0][:, :2], pixels.shape)
    fits = np.vstack([fits, unfitted(strays)])
    fits[:, :2] += region.x0, region.y0
    status = np.append(status, np.where(are_whole, Status.OFF_LATTICE, Status.EDGE))
    grains = Grains(np.pad(grain, (0, len(strays))), np.array([grain.vectors for grain in structure.grains]))
    columns = arrange(np.pad(names[site], (0, len(strays))), fits, status, ("located",), notes, grains)
    columns = with_light_sites(columns, image.second) if image.second else columns
    return replace(columns, located_in=image.checksum)


def _mend_spikes(pixels: Floats) -> None:
    """In place. One bright pixel would spoil its column's fit, and the column would pass for a vacancy."""
    usable, singles = np.empty(pixels.shape, bool), np.zeros(pixels.shape, np.float32)
    in_bands(lambda at: np.copyto(singles[at], pixels[at], where=np.isfinite(pixels[at], out=usable[at])), pixels.shape)
    spikes = places_of(find_spikes(singles, usable))
    y, x = np.clip(spikes[:, None] + THREE_BY_THREE, 0, np.array(pixels.shape) - 1).transpose(2, 0, 1)
    pixels[tuple(spikes.T)] = np.median(pixels[y, x], axis=1)


def _fit_clear_sites(pixels: Floats, structure: Structure) -> tuple[Fitted, tuple[str, ...]]:
    """A faint maximum of the mean cell that no single cell shows may be the probe's own, and is not made a site."""
    sites, notes = structure.sites, []
    if len(sites.heights) > len(SITE_NAMES):
        raise InputError(
            f"The unit cell holds more than {len(SITE_NAMES)} sites, which is the limit; "
            "give the positions of the columns that matter in a CSV file."
        )
    bridges = sites.bridges(structure.cell) @ (1, 1j)
    if len(bridges) > 1 and abs(np.mean((bridges / np.abs(bridges)) ** 2)) > _PARALLEL:
        raise InputError(
            "The columns are drawn out into streaks, as by drift between a stack's frames or by a tilted crystal; "
            "align the frames, or use one of them (--frame) or a region that is on the zone axis."
        )
    if len(bridges):
        notes.append("Some columns are barely split: dumbbells, or single ones that drift or tilt has drawn out.")
    fitted = fit_sites(pixels, structure.grains, sites, structure.spots.peaks)
    is_clear = (sites.heights >= PLAIN_SITE * sites.heights[0]) | (fitted.clearness >= _IN_SINGLE_CELLS)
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
    if (share := poorly_matched(structure.grains)) > _MUCH_OF_THE_CRYSTAL:
        notes.append(
            f"The mean cell matches {share:.0%} of the crystal worse than the rest, as it would another layer, a thin "
            "or dirty part, or a grain that was not found; check the labels there."
        )
    return fitted, tuple(notes)


def _dose_notes(clearness: Floats) -> list[str]:
    faint = " and ".join(SITE_NAMES[site] for site in np.flatnonzero(clearness < _LOW_DOSE))
    return [
        f"The dose is too low to see every single {faint} column, so the faintest were put where the lattice expects "
        "them, and vacancies there cannot be told."
    ] * bool(faint)


def _strays(structure: Structure, columns: Floats, main: Floats, shape: tuple[int, ...]) -> tuple[Floats, Flags]:
    """Strong spots that no site claimed, such as a second crystal's or a glass's; and which are clear of the frame."""
    spots, vectors = structure.spots, structure.grains[0].vectors
    nearest = structure.sites.distances(vectors).min()
    if len(main) == 0:
        raise too_few_cells(0)
    is_strong = spots.response_at(spots.peaks) > _STRONG_STRAY * np.median(spots.response_at(main))
    strays = spots.peaks[is_strong & (KDTree(columns).query(spots.peaks)[0] > 0.5 * nearest)]
    are_whole = Region(0, 0, shape[1], shape[0]).holds(strays, FIT_REACH * nearest)
    among = KDTree(main).query(strays[are_whole], k=4)[0][:, -1] < 1.3 * cell_size(vectors)
    if structure.cell.explained > _CLEAN and among.sum() > _MANY_BETWEEN * len(main):
        raise InputError(
            "Many columns lie between the sites of the best unit cell, so the true cell is larger than any "
            "that could be indexed; give its spacing, or the columns' positions in a CSV file."
        )
    return strays, are_whole


def _standardised(pixels: Floats, masked: Flags) -> Floats:
    """Mean 0 and sd 1, with masked pixels filled, and hot pixels and burnt-in labels clipped."""
    if min(pixels.shape) < _SMALLEST_SIDE:
        raise InputError(
            f"The image or region is only {pixels.shape[1]} by {pixels.shape[0]} pixels, too few unit cells; "
            "use one that is at least six cells across."
        )
    sample = pixels[~masked] if masked.any() else pixels.ravel()
    sample = np.sort(sample[:: 1 + 2 * (len(sample) // _MOST_SAMPLED)])
    low, high = sample[[len(sample) // 1000, -1 - len(sample) // 1000]] if len(sample) else (0, 0)
    if low == high:
        raise InputError("The image is blank; choose an atomic-resolution image of a crystal.")
    low, high = low - _CLIPPING_MARGIN * (high - low), high + _CLIPPING_MARGIN * (high - low)
    sample = np.clip(sample, low, high)
    standard, mean, sd = np.empty(pixels.shape, np.float32), sample.mean(), sample.std()

    def scale(rows: slice) -> None:
        standard[rows] = (np.clip(pixels[rows], low, high) - mean) / sd

    in_bands(scale, pixels.shape)
    standard[masked] = 0
    return standard


def _dominant_structure(pixels: Floats, spacing: float | None) -> Structure:
    """Candidates are tried, the strongest first, until one with two sublattices fills most of the frame."""
    refusal, vague = None, []
    tried: list[Structure] = []
    for vectors in candidate_lattices(pixels, spacing):
        if not SPACING_RANGE[0] / np.sqrt(2) <= cell_size(vectors) <= min(pixels.shape):
            continue
        crystal = find_crystal(pixels, vectors, may_double=spacing is None)
        if crystal is None:
            vague.append(vectors)
        elif len(crystal.points) < FEWEST_A_COLUMNS:
            refusal = refusal or too_few_cells(len(crystal.points))
        elif spacing is None and not tried and _looks_dark(pixels, crystal):
            raise InputError(DARK_COLUMNS)
        elif any(is_same_lattice(crystal.vectors, old.cell.vectors) for old in tried):
            continue
        elif structure := find_structure(pixels, crystal.points, crystal.vectors, crystal.spots, spacing is None):
            tried.append(structure)
            if _has_sublattices(structure) and structure.cover > _MOST_OF_THE_FRAME:
                break
    # Where single columns are too noisy or too many to be indexed, the whole cell's pattern may yet be.
    for vectors in vague if max((structure.cover for structure in tried), default=0) < _MOST_OF_THE_FRAME else ():
        if structure := find_structure(
            pixels, None, vectors, correlate_with_spot(pixels, cell_size(vectors)), spacing is None
        ):
            tried.append(structure)
    if tried:
        return functools.reduce(_better, tried)
    if spacing is not None and refusal is None:
        raise InputError(f"No lattice with a spacing near {spacing:g} pixels was found; try another, or give none.")
    raise refusal or InputError(
        "No crystal lattice was found; use an atomic-resolution image or region that is at least six unit cells across."
    )


def _better(first: Structure, later: Structure) -> Structure:
    """Of one crystal, the later cell must explain clearly more. Of two, the first with two sublattices is taken."""
    points, others = (np.vstack([grain.points for grain in one.grains]) for one in (first, later))
    if np.median(KDTree(others).query(points)[0]) > cell_size(later.cell.vectors):
        is_scrap = first.merit < _SCRAP * later.merit
        can_be_fitted = _has_sublattices(later) and not _has_sublattices(first)
        return later if is_scrap or (can_be_fitted and later.merit > _SCRAP * first.merit) else first
    needed = 1 if len(first.sites.heights) == 1 < len(later.sites.heights) else _CLEARLY_MORE
    return later if later.merit > needed * first.merit else first


def _has_sublattices(structure: Structure) -> bool:
    """Whether there are B columns between the A columns, and not single columns or dumbbells alone."""
    sites, vectors = structure.sites, structure.cell.vectors
    if len(sites.heights) != 2:
        return len(sites.heights) > 2
    return bool(sites.distances(vectors).min() > _DUMBBELL * cell_size(vectors))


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
    return bool(np.mean(detail**2 * detail) < _DARK_SKEWNESS * detail.std() ** 3)


def _saturation_notes(pixels: Floats, fits: Floats) -> tuple[str, ...]:
    x, y = np.rint(fits[:, :2]).astype(int).T
    top = np.nanmax(pixels)
    at_top = sum((pixels[y + dy, x + dx] == top).astype(int) for dy in (-1, 0, 1) for dx in (-1, 0, 1))
    count = int(np.sum(at_top >= _FLAT_TOP))
    if count == 0:
        return ()
    return (f"{count:,} columns are saturated (flat-topped), so their brightness is too low; use an unclipped image.",)
