"""From positions with site types to an indexed lattice with neighbours. Found, imported and edited columns share it."""

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, SITE_NAMES, A, B, Columns, Status, affine_lattice, too_few_cells
from stemcore.locate.geometry import nearest_distance, shortest_edge, surrounding_cells
from stemcore.locate.indexing import basis_of_points, first_in_each_cell, fractional_indices, lattice_patches
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError

_SITE_TOLERANCE = 0.35  # of the distance from A to B: beyond any polar shift, and short of the other type's site
_SAME_SITES = 0.25  # of the shorter edge: no supported structure has A and B closer
_TORN = 0.5  # of the shorter edge: a neighbour this far from its usual place belongs to the next cell
_SMALLEST_PATCH = 9  # three by three, the least that both fixes a lattice and tests it


def arrange(site: Ints, fits: Floats, status: Ints, history: tuple[str, ...], notes: tuple[str, ...] = ()) -> Columns:
    """Columns whose status is USED or NO_NEIGHBOURS are judged afresh; the others stay left out."""
    status = np.where(status == Status.NO_NEIGHBOURS, Status.USED, status).astype(np.int8)
    rows: list[Ints] = [np.flatnonzero((status == Status.USED) & (site == kind)) for kind in (A, B)]
    for kind in (A, B):
        if len(rows[kind]) < FEWEST_A_COLUMNS:
            raise InputError(
                f"There are only {len(rows[kind])} usable {SITE_NAMES[kind]} columns and at least "
                f"{FEWEST_A_COLUMNS} are needed; use an image or region with more unit cells."
            )
    points = fits[:, :2]
    indexed, known, known_cells, vectors = _largest_patch(points, rows)
    indices = np.zeros_like(points)
    both = np.concatenate(rows)
    indices[both] = fractional_indices(points[both], points[known], known_cells, vectors)

    # The other site type's place in the cell is a mean of angles, since it is known only up to whole cells.
    offset = np.angle(np.exp(2j * np.pi * indices[rows[1 - indexed]]).mean(axis=0)) / (2 * np.pi)
    a_offset = (offset if indexed == B else -offset) % 1
    if indexed == A:
        indices += a_offset
    distance = nearest_distance(vectors, a_offset)
    if distance < _SAME_SITES * shortest_edge(vectors):
        raise InputError("The A and B columns lie on the same lattice sites; check which columns are labelled A and B.")
    indices[site == A] -= a_offset
    cells = np.rint(indices).astype(np.int64)
    miss = np.linalg.norm((indices - cells) @ vectors, axis=1)
    off_lattice = miss > _SITE_TOLERANCE * distance
    for members in rows:
        nearest_first = members[np.argsort(miss[members], kind="stable")]
        off_lattice[nearest_first[~first_in_each_cell(cells[nearest_first])]] = True
    cells -= cells[rows[B]].min(axis=0)

    columns = Columns(site.astype(np.int8), fits, status, cells, surrounding_cells(vectors, a_offset), notes, history)
    return _without_torn_cells(columns.leave_out(off_lattice, Status.OFF_LATTICE), vectors)


def _largest_patch(points: Floats, rows: list[Ints]) -> tuple[int, Ints, Ints, Floats]:
    """The site type that indexes best, with its indexed rows, their cells and the lattice vectors."""
    found = []
    for kind in (B, A):
        vectors = basis_of_points(points[rows[kind]])
        if vectors is not None:
            found += [(kind, rows[kind][at], cells) for at, cells in lattice_patches(points[rows[kind]], vectors, 1)]
    if not found:
        raise InputError("These columns do not lie on a lattice; check their positions and their A and B labels.")
    kind, known, cells = max(found, key=lambda patch: len(patch[1]))
    if len(known) < _SMALLEST_PATCH:
        raise too_few_cells(len(known))
    return kind, known, cells, affine_lattice(cells, points[known])[1:]


def _without_torn_cells(columns: Columns, vectors: Floats) -> Columns:
    """Behind a dislocation, indices that are neighbours belong to columns that are not."""
    a_rows, b_rows = columns.rows
    steps = columns.positions[b_rows][columns.neighbours] - columns.positions[a_rows, None]
    torn = np.zeros(len(columns.site), bool)
    torn[a_rows] = np.linalg.norm(steps - np.median(steps, axis=0), axis=2).max(axis=1) > _TORN * shortest_edge(vectors)
    return columns.leave_out(torn, Status.NO_NEIGHBOURS)
