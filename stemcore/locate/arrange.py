"""From positions with site types to an indexed lattice with neighbours. Found, imported and edited columns share it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, SITE_NAMES, XY, A, B, Columns, Status, too_few_cells
from stemcore.data.pixels import SQUARE, Sides
from stemcore.locate.geometry import distances_between, equivalent_bases, reduce_basis, shortest_edge, surrounding_cells
from stemcore.locate.indexing import (
    basis_of_points,
    first_in_each_cell,
    fractional_indices,
    lattice_patches,
    lattice_vectors,
)
from stemcore.locate.notes import with_notes
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError

_SITE_TOLERANCE = 0.35  # of the distance to the nearest other site: beyond any polar shift, and short of that site
_SAME_SITES = 0.12  # of the shorter edge: no dumbbell that can be split is closer
_TORN = 0.5  # of the shorter edge: a neighbour this far from its usual place belongs to the next cell
_SMALLEST_PATCH = 9  # three by three, the least that both fixes a lattice and tests it
_GRAIN_GAP = 12  # cells between two grains' indices: further than anything looks for neighbours


class Grains(NamedTuple):
    """Says which grain each column is in."""

    numbers: Ints  # for each column
    vectors: Floats | None = None  # (grains, 2, 2) in which a site has the same fractions; found here if not given


class _Indexed(NamedTuple):
    """Holds the lattice coordinates of one grain's columns."""

    site: int  # whose coordinates are whole
    indices: Floats
    vectors: Floats

    def rebased(self, change: Floats) -> "_Indexed":
        """Express the same points in the basis `change @ vectors`."""
        return _Indexed(self.site, self.indices @ np.linalg.inv(change), change @ self.vectors)


class _UnitCell(NamedTuple):
    """Holds the largest grain's cell, which every grain's columns are placed in."""

    change: Floats  # from the basis that the grain was indexed in to the reduced one
    vectors: Floats  # reduced
    anchor: int  # the site at the origin
    offsets: Floats  # (sites, 2) fractions
    tolerances: Floats  # px: how far from its site a column of each may be


def arrange(
    site: Ints,
    fits: Floats,
    status: Ints,
    history: tuple[str, ...],
    notes: tuple[str, ...] = (),
    grains: Grains | None = None,
    sides: Sides = SQUARE,
) -> Columns:
    """Index fitted columns grain by grain, leave out those off the lattice, and find each A column's neighbours.

    Columns whose status is USED or NO_NEIGHBOURS are judged afresh; the others stay left out. `fits` and
    `grains` are in the image's pixels, which have these `sides`.
    """
    status = np.where(status == Status.NO_NEIGHBOURS, Status.USED, status).astype(np.int8)
    usable = status == Status.USED
    site_count = _checked_site_count(site[usable])
    grains = grains or Grains(np.zeros(len(site), int))

    cells = np.zeros((len(site), 2), np.int64)
    new_numbers = np.zeros(len(site), np.int16)
    is_off = usable.copy()
    unit_cell = None
    grain_count = 0
    first_free_index = 0
    for number in _largest_first(grains.numbers[usable]):
        rows = np.flatnonzero((grains.numbers == number) & (site < site_count))
        vectors = None if grains.vectors is None else grains.vectors[number] * sides
        indexed = _index(fits[rows, XY] * sides, site[rows], usable[rows], vectors)
        if indexed is None:
            if unit_cell is None:
                raise InputError("These columns do not lie on a lattice; check their positions and their site labels.")
            continue
        if unit_cell is None:
            unit_cell = _unit_cell(indexed, site[rows], usable[rows], site_count)
        if grains.vectors is not None or grain_count == 0:
            changes = [unit_cell.change]
        else:
            changes = equivalent_bases(indexed.vectors, unit_cell.vectors)
        if not changes:
            continue
        bases = [indexed.rebased(change) for change in changes]
        own_cells, is_on = _place_in_cells(bases, site[rows], usable[rows], unit_cell)
        anchors = own_cells[is_on & (site[rows] == unit_cell.anchor)]
        if len(anchors) < _SMALLEST_PATCH or np.linalg.matrix_rank(anchors - anchors[0]) < 2:
            if grain_count == 0:
                raise too_few_cells(len(anchors))
            continue
        cells[rows] = own_cells - anchors.min(axis=0) + (first_free_index, 0)
        new_numbers[rows] = grain_count
        is_off[rows] = usable[rows] & ~is_on
        grain_count += 1
        first_free_index += np.ptp(anchors[:, 0]) + _GRAIN_GAP

    assert unit_cell is not None
    steps = surrounding_cells(unit_cell.vectors, unit_cell.offsets[A]) if site_count > 1 else np.empty((0, 2), np.int64)
    columns = Columns(site.astype(np.int8), fits, status, cells, steps, notes, history, new_numbers, pixel_sides=sides)
    columns = columns.leave_out(is_off, Status.OFF_LATTICE)
    return with_notes(_without_torn_cells(columns))


def rearrange(columns: Columns, site: Ints, step: str) -> Columns:
    """Arrange the same columns again with other site labels, and add this step to their history."""
    grains = Grains(columns.grain, columns.grain_vectors)
    history = (*columns.history, step)
    relabelled = arrange(site, columns.fits, columns.status, history, columns.notes, grains, columns.pixel_sides)
    return replace(relabelled, located_in=columns.located_in)


def _checked_site_count(usable_sites: Ints) -> int:
    """Count the sites, and refuse one that has too few columns."""
    counts = np.bincount(usable_sites, minlength=1)
    for name, count in zip(SITE_NAMES, counts, strict=False):
        if count < FEWEST_A_COLUMNS:
            raise InputError(
                f"There are only {count} usable {name} columns and at least "
                f"{FEWEST_A_COLUMNS} are needed; use an image or region with more unit cells."
            )
    return len(counts)


def _largest_first(numbers: Ints) -> Ints:
    """List the grains that are large enough to index, and the largest in any case."""
    sizes = np.bincount(numbers)
    count = max(1, np.sum(sizes >= _SMALLEST_PATCH))
    return np.argsort(-sizes, kind="stable")[:count]


def _index(points: Floats, site: Ints, usable: Flags, vectors: Floats | None) -> _Indexed | None:
    """Give a grain's columns lattice coordinates, by whichever of A and B has the larger patch of lattice."""
    best = None
    most_points = 0
    for kind in (B, A):
        own = points[usable & (site == kind)]
        basis = basis_of_points(own) if vectors is None else vectors
        if basis is None:
            continue
        for patch in lattice_patches(own, basis, most=1):
            if len(patch.rows) > most_points:
                most_points = len(patch.rows)
                best = (kind, own[patch.rows], patch.cells)
    if best is None:
        return None
    kind, known, cells = best
    vectors = lattice_vectors(cells, known)
    return _Indexed(kind, fractional_indices(points, known, cells, vectors), vectors)


def _unit_cell(largest: _Indexed, site: Ints, usable: Flags, site_count: int) -> _UnitCell:
    """Find each site's place in the reduced cell of the largest grain, and refuse two sites in one place."""
    change = np.rint(reduce_basis(largest.vectors) @ np.linalg.inv(largest.vectors))
    reduced = largest.rebased(change)
    anchor = min(B, site_count - 1)
    # A place is known only up to whole cells, so its mean is a circular one.
    phasors = np.exp(2j * np.pi * reduced.indices)
    sums = np.array([phasors[usable & (site == kind)].sum(axis=0) for kind in range(site_count)])
    sums[reduced.site] = 1
    offsets = (np.angle(sums) - np.angle(sums[anchor])) / (2 * np.pi) % 1

    distances = distances_between(reduced.vectors, offsets)
    coinciding = np.argwhere(distances < _SAME_SITES * shortest_edge(reduced.vectors))
    if len(coinciding):
        first, second = coinciding[0]
        raise InputError(
            f"The {SITE_NAMES[first]} and {SITE_NAMES[second]} columns lie on the same lattice sites; "
            "check which columns have which label."
        )
    return _UnitCell(change, reduced.vectors, anchor, offsets, _SITE_TOLERANCE * distances.min(axis=1))


def _place_in_cells(bases: list[_Indexed], site: Ints, usable: Flags, unit_cell: _UnitCell) -> tuple[Ints, Flags]:
    """Return each column's cell in whichever basis fits best, and whether the column is on its site there."""
    placed = [_nearest_cells(indexed, site, unit_cell.offsets) for indexed in bases]
    cells, misses = placed[np.argmin([misses[usable].mean() for _, misses in placed])]
    is_on = usable & (misses < unit_cell.tolerances[site])
    # Of two columns on one site of one cell, the nearer keeps it.
    nearest_first = np.flatnonzero(is_on)[np.argsort(misses[is_on], kind="stable")]
    is_on[nearest_first] = first_in_each_cell(np.column_stack([cells, site])[nearest_first])
    return cells, is_on


def _nearest_cells(indexed: _Indexed, site: Ints, offsets: Floats) -> tuple[Ints, Floats]:
    """Return each column's cell, and its distance in px from its site in that cell."""
    indices = indexed.indices + offsets[indexed.site] - offsets[site]
    cells = np.rint(indices).astype(np.int64)
    return cells, np.linalg.norm((indices - cells) @ indexed.vectors, axis=1)


def _without_torn_cells(columns: Columns) -> Columns:
    """Leave out the A columns whose neighbours by index are not so in the image, as behind a dislocation."""
    a_rows, b_rows = columns.rows
    is_torn = np.zeros(len(columns.site), bool)
    if len(b_rows):
        positions = columns.positions * columns.pixel_sides
        bonds = positions[b_rows][columns.neighbours] - positions[a_rows, None]
        for grain in np.unique(columns.grain[a_rows]):
            own = columns.grain[a_rows] == grain
            misses = np.linalg.norm(bonds[own] - np.median(bonds[own], axis=0), axis=2).max(axis=1)
            is_torn[a_rows[own]] = misses > _TORN * shortest_edge(columns.square_vectors)
    return columns.leave_out(is_torn, Status.NO_NEIGHBOURS)
