"""From positions with site types to an indexed lattice with neighbours. Found, imported and edited columns share it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, SITE_NAMES, A, B, Columns, Status, affine_lattice, too_few_cells
from stemcore.locate.geometry import distances_between, equivalent_bases, reduce_basis, shortest_edge, surrounding_cells
from stemcore.locate.indexing import basis_of_points, first_in_each_cell, fractional_indices, lattice_patches
from stemcore.locate.notes import with_notes
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError

_SITE_TOLERANCE = 0.35  # of the distance to the nearest other site: beyond any polar shift, and short of that site
_SAME_SITES = 0.12  # of the shorter edge: no dumbbell that can be split is closer
_TORN = 0.5  # of the shorter edge: a neighbour this far from its usual place belongs to the next cell
_SMALLEST_PATCH = 9  # three by three, the least that both fixes a lattice and tests it
_GRAIN_GAP = 12  # cells between two grains' indices: further than anything looks for neighbours


class Grains(NamedTuple):
    numbers: Ints  # for each column
    vectors: Floats | None = None  # (grains, 2, 2) in which a site has the same fractions; found here if not given


class _Indexed(NamedTuple):
    site: int  # that has whole indices
    indices: Floats  # of the grain's columns
    vectors: Floats


def arrange(
    site: Ints,
    fits: Floats,
    status: Ints,
    history: tuple[str, ...],
    notes: tuple[str, ...] = (),
    grains: Grains | None = None,
) -> Columns:
    """Columns whose status is USED or NO_NEIGHBOURS are judged afresh; the others stay left out."""
    status = np.where(status == Status.NO_NEIGHBOURS, Status.USED, status).astype(np.int8)
    grains, usable = grains or Grains(np.zeros(len(site), int)), status == Status.USED
    counts = np.bincount(site[usable], minlength=1)
    for kind in np.flatnonzero(counts < FEWEST_A_COLUMNS):
        raise InputError(
            f"There are only {counts[kind]} usable {SITE_NAMES[kind]} columns and at least "
            f"{FEWEST_A_COLUMNS} are needed; use an image or region with more unit cells."
        )
    cells, numbers, is_off = np.zeros((len(site), 2), np.int64), np.zeros(len(site), np.int16), usable.copy()
    first, count, start = None, 0, 0
    sizes = np.bincount(grains.numbers[usable])
    for number in np.argsort(-sizes, kind="stable")[: max(1, np.sum(sizes >= _SMALLEST_PATCH))]:
        at = np.flatnonzero((grains.numbers == number) & (site < len(counts)))
        own = _index(fits[at, :2], site[at], usable[at], None if grains.vectors is None else grains.vectors[number])
        if first is None:
            if own is None:
                raise InputError("These columns do not lie on a lattice; check their positions and their site labels.")
            change = np.rint(reduce_basis(own.vectors) @ np.linalg.inv(own.vectors))
            first = _rebased(own, change)
            offsets = _offsets(first, site[at], usable[at], len(counts))
            distances = _distances(first.vectors, offsets)
        if own is None:
            continue
        changes = [change] if grains.vectors is not None or count == 0 else equivalent_bases(own.vectors, first.vectors)
        placed = [_placed(_rebased(own, change), site[at], offsets) for change in changes]
        if not placed:
            continue
        found, misses = min(placed, key=lambda pair: float(pair[1][usable[at]].mean()))
        is_on = usable[at] & (misses < _SITE_TOLERANCE * distances[site[at]])
        nearest_first = np.flatnonzero(is_on)[np.argsort(misses[is_on], kind="stable")]
        is_on[nearest_first] = first_in_each_cell(np.column_stack([found, site[at]])[nearest_first])
        anchors = found[is_on & (site[at] == min(B, len(counts) - 1))]
        if len(anchors) >= _SMALLEST_PATCH and np.linalg.matrix_rank(anchors - anchors[0]) == 2:
            cells[at], numbers[at], is_off[at] = found - anchors.min(axis=0) + (start, 0), count, usable[at] & ~is_on
            count, start = count + 1, start + np.ptp(anchors[:, 0]) + _GRAIN_GAP
        elif count == 0:
            raise too_few_cells(len(anchors))

    assert first is not None
    steps = surrounding_cells(first.vectors, offsets[A]) if len(counts) > 1 else np.empty((0, 2), np.int64)
    columns = Columns(site.astype(np.int8), fits, status, cells, steps, notes, history, numbers)
    return with_notes(_without_torn_cells(columns.leave_out(is_off, Status.OFF_LATTICE)))


def rearrange(columns: Columns, site: Ints, step: str) -> Columns:
    """With other labels."""
    grains = Grains(columns.grain, columns.lattices[:, 1:])
    relabelled = arrange(site, columns.fits, columns.status, (*columns.history, step), columns.notes, grains)
    return replace(relabelled, located_in=columns.located_in)


def _index(points: Floats, site: Ints, usable: Flags, vectors: Floats | None) -> _Indexed | None:
    """By whichever of the first two sites indexes best."""
    found = []
    for kind in (B, A):
        own = points[usable & (site == kind)]
        basis = basis_of_points(own) if vectors is None else vectors
        if basis is not None:
            found += [(kind, own[at], cells) for at, cells in lattice_patches(own, basis, 1)]
    if not found:
        return None
    kind, known, cells = max(found, key=lambda patch: len(patch[1]))
    vectors = affine_lattice(cells, known)[1:]
    return _Indexed(kind, fractional_indices(points, known, cells, vectors), vectors)


def _rebased(own: _Indexed, change: Floats) -> _Indexed:
    return _Indexed(own.site, own.indices @ np.linalg.inv(change), change @ own.vectors)


def _offsets(own: _Indexed, site: Ints, usable: Flags, count: int) -> Floats:
    """Each site's place in the cell, from B. It is a mean of angles, since it is known only up to whole cells."""
    turns = np.array([np.exp(2j * np.pi * own.indices[usable & (site == kind)]).sum(axis=0) for kind in range(count)])
    turns[own.site] = 1
    return np.asarray((np.angle(turns) - np.angle(turns[min(B, count - 1)])) / (2 * np.pi) % 1)


def _distances(vectors: Floats, offsets: Floats) -> Floats:
    """From each site to the nearest column."""
    between = distances_between(vectors, offsets)
    for first, second in np.argwhere(between < _SAME_SITES * shortest_edge(vectors)):
        raise InputError(
            f"The {SITE_NAMES[first]} and {SITE_NAMES[second]} columns lie on the same lattice sites; "
            "check which columns have which label."
        )
    return np.asarray(between.min(axis=1))


def _placed(own: _Indexed, site: Ints, offsets: Floats) -> tuple[Ints, Floats]:
    """Each column's cell, and how far it is from its site in that cell."""
    indices = own.indices + offsets[own.site] - offsets[site]
    cells = np.rint(indices).astype(np.int64)
    return cells, np.linalg.norm((indices - cells) @ own.vectors, axis=1)


def _without_torn_cells(columns: Columns) -> Columns:
    """Behind a dislocation, indices that are neighbours belong to columns that are not."""
    (a_rows, b_rows), torn = columns.rows, np.zeros(len(columns.site), bool)
    steps = columns.positions[b_rows][columns.neighbours] - columns.positions[a_rows, None]
    for grain in np.unique(columns.grain[a_rows]) if len(b_rows) else ():
        own = columns.grain[a_rows] == grain
        misses = np.linalg.norm(steps[own] - np.median(steps[own], axis=0), axis=2).max(axis=1)
        torn[a_rows[own]] = misses > _TORN * shortest_edge(columns.lattice_vectors_px)
    return columns.leave_out(torn, Status.NO_NEIGHBOURS)
