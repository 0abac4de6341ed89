"""Choose the dominant crystal of an image among the candidate lattices of its power spectrum."""

import functools

import numpy as np
from scipy import ndimage

from stemcore.data.columns import FEWEST_A_COLUMNS, too_few_cells
from stemcore.data.recipe import SPACING_RANGE
from stemcore.locate.correlation import correlate_with_spot
from stemcore.locate.crystal import Crystal, find_crystal
from stemcore.locate.geometry import cell_size, distances_to, is_same_lattice, surrounding_cells
from stemcore.locate.spectrum import candidate_lattices
from stemcore.locate.structure import Structure, find_structure
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

DARK_COLUMNS = (
    "The columns look dark, as in a bright-field image; turn on invert (--invert), "
    "or give the spacing if they are bright."
)
_MOST_OF_THE_FRAME = 0.6
_CLEARLY_MORE = 1.2  # times the share of the frame that another cell of the same crystal explains
_SCRAP = 0.25  # of the share of the frame that another crystal explains
_DUMBBELL = 0.46  # of the cell's size: between diamond's pair along [110] (0.42) and the middle of an edge (0.5)
_DARK_SKEWNESS = -0.2  # bright columns skew the detail upwards; noise alone stays nearer zero than this


def dominant_structure(pixels: Floats, spacing: float | None) -> Structure:
    """Try the candidate lattices, the strongest first, until one with two sublattices fills most of the frame."""
    may_grow = spacing is None
    smallest_spacing, _ = SPACING_RANGE
    structures: list[Structure] = []
    unindexed = []
    refusal = None
    for vectors in candidate_lattices(pixels, spacing):
        if not smallest_spacing / np.sqrt(2) <= cell_size(vectors) <= min(pixels.shape):
            continue
        crystal = find_crystal(pixels, vectors, may_double=may_grow)
        if crystal is None:
            unindexed.append(vectors)
            continue
        if len(crystal.points) < FEWEST_A_COLUMNS:
            refusal = refusal or too_few_cells(len(crystal.points))
            continue
        if spacing is None and not structures and _looks_dark(pixels, crystal):
            raise InputError(DARK_COLUMNS)
        if any(is_same_lattice(crystal.vectors, earlier.cell.vectors) for earlier in structures):
            continue
        structure = find_structure(pixels, crystal.points, crystal.vectors, crystal.spots, may_grow)
        if structure:
            structures.append(structure)
            if _has_sublattices(structure) and structure.cover > _MOST_OF_THE_FRAME:
                break

    # Where single columns are too noisy or too many to be indexed, the whole cell's pattern may yet be.
    if all(structure.cover < _MOST_OF_THE_FRAME for structure in structures):
        for vectors in unindexed:
            spots = correlate_with_spot(pixels, cell_size(vectors))
            structure = find_structure(pixels, None, vectors, spots, may_grow)
            if structure:
                structures.append(structure)

    if structures:
        return functools.reduce(_better, structures)
    if refusal:
        raise refusal
    if spacing is not None:
        raise InputError(f"No lattice with a spacing near {spacing:g} pixels was found; try another, or give none.")
    raise InputError(
        "No crystal lattice was found; use an atomic-resolution image or region that is at least six unit cells across."
    )


def _better(first: Structure, later: Structure) -> Structure:
    """Choose between two structures, of which the first came from the stronger Fourier peaks.

    Of two cells of one crystal, the later must explain clearly more. Of two crystals, the first with two
    sublattices is taken, unless it is a mere scrap.
    """
    are_two_crystals = np.median(distances_to(first.origins, later.origins)) > cell_size(later.cell.vectors)
    if are_two_crystals:
        only_later_has_sublattices = _has_sublattices(later) and not _has_sublattices(first)
        later_is_sizeable = later.merit > _SCRAP * first.merit
        later_wins = first.merit < _SCRAP * later.merit or (only_later_has_sublattices and later_is_sizeable)
    elif len(first.sites.heights) == 1 and len(later.sites.heights) > 1:
        later_wins = later.merit > first.merit
    else:
        later_wins = later.merit > _CLEARLY_MORE * first.merit
    return later if later_wins else first


def _has_sublattices(structure: Structure) -> bool:
    """Say whether there are B columns between the A columns, and not single columns or dumbbells alone."""
    site_count = len(structure.sites.heights)
    if site_count != 2:
        return site_count > 2
    vectors = structure.cell.vectors
    return bool(structure.sites.distances(vectors).min() > _DUMBBELL * cell_size(vectors))


def _looks_dark(pixels: Floats, crystal: Crystal) -> bool:
    """Say whether the columns are dark. They are sharper than the gaps between them, so they decide the skewness."""
    # A honeycomb's holes are sharper than its atoms, so it would always look dark.
    if crystal.second_site is not None and len(surrounding_cells(crystal.vectors, crystal.second_site)) == 3:
        return False
    cell = cell_size(crystal.vectors)
    x, y = np.rint(crystal.points[0]).astype(int)
    reach = round(8 * cell)
    patch = pixels[max(0, y - reach) : y + reach, max(0, x - reach) : x + reach]
    detail = ndimage.gaussian_filter(patch, 0.04 * cell) - ndimage.uniform_filter(patch, round(2 * cell))
    third_moment = np.mean(detail**2 * detail)
    return bool(third_moment < _DARK_SKEWNESS * detail.std() ** 3)
