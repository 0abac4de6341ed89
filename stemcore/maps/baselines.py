"""The columns that a cell is made of, and those that strains and displacements are measured against."""

import numpy as np

from stemcore.data.columns import B, Columns, find_cells
from stemcore.maps.formulas import ReferenceLattice, Stencil
from stemcore.maps.settings import Corners, MapSettings
from stemcore.maps.sublattice import CELL_CORNERS, Sublattice
from stemcore.runtime.arrays import Flags, Ints


def in_one_grain(own: Sublattice, chosen: Flags) -> Flags:
    """Keep those of the chosen columns that are in the grain which has most of them."""
    grain = np.bincount(own.grain[chosen], minlength=1).argmax()
    return np.asarray(chosen & (own.grain == grain))


def span_a_lattice(cells: Ints) -> bool:
    return len(cells) >= 4 and np.linalg.matrix_rank(cells - cells[0]) == 2


def cell_stencil(columns: Columns, sites: tuple[Sublattice, ...], site: int, corner_site: int) -> Stencil:
    """Return the four corners round each of a site's columns; or for the corners' own site, its nearest columns."""
    own = sites[site]
    if site == corner_site:
        return Stencil(own.places_of(own.nearest), own.nearest_steps)
    corners = sites[corner_site]
    first_corner = np.floor(columns.fractions[site] - columns.fractions[corner_site]).astype(int)
    places = corners.places_of(find_cells(corners.cells, own.cells[:, None] + first_corner + CELL_CORNERS))
    if site <= B and len(columns.neighbour_steps) == len(CELL_CORNERS):
        places[~own.is_surrounded] = -1  # its cage is torn, although the corners may all be there
    return Stencil(places, CELL_CORNERS)


def mean_lattice(own: Sublattice, stencil: Stencil, reference: Corners, is_unflagged: Flags) -> ReferenceLattice | None:
    """Return the mean of the reference's own cells, so that their mean strain is zero however the planes bow.

    A reference that holds no whole cell gives None.
    """
    whole = own.inside(reference) & stencil.is_whole
    unflagged = whole & is_unflagged[own.places] & is_unflagged[stencil.places].all(axis=1)
    chosen = in_one_grain(own, unflagged if unflagged.any() else whole)
    if not chosen.any():
        return None
    weights = np.tile(stencil.weights, chosen.sum()) / chosen.sum()
    return ReferenceLattice(stencil.places[chosen].ravel(), weights, int(own.grain[chosen][0]))


def fitted_lattice(own: Sublattice, reference: Corners | None, is_unflagged: Flags) -> ReferenceLattice:
    """Return the least-squares lattice through a site's columns, in the reference or in the whole frame."""
    chosen = in_one_grain(own, own.inside(reference) if reference else np.ones(len(own.cells), bool))
    unflagged = chosen & is_unflagged[own.places]
    if span_a_lattice(own.cells[unflagged]):
        chosen = unflagged
    cells = own.cells[chosen] - own.cells[chosen].mean(axis=0)
    return ReferenceLattice(own.places[chosen], np.linalg.pinv(cells), int(own.grain[chosen][0]))


def columns_at_rest(own: Sublattice, settings: MapSettings, is_unflagged: Flags) -> Flags | None:
    """Return the columns whose mean displacement is to be taken from all, if the user asks for that."""
    if settings.less == "nothing" or not own.is_surrounded.any():
        return None
    chosen = own.is_surrounded
    if settings.less == "reference" and settings.reference:
        chosen = chosen & own.inside(settings.reference)
    unflagged = chosen & is_unflagged[own.places] & is_unflagged[own.around].all(axis=1)
    return unflagged if unflagged.any() else chosen
