"""Where grains meet, and what kind of boundary that is."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree, Voronoi

from stemcore.data.columns import A, B, Columns
from stemcore.locate.geometry import cell_size, distances_to, equivalent_bases, wrapped
from stemcore.runtime.arrays import Floats, Ints

_TOUCHING = 1.8  # cells between two grains' nearest columns
_SAME_ANGLE = 5.0  # degrees
_HALF_A_CELL = 0.17  # of a cell: how near a shift must be to the step from one site to another
_MIRRORED = 0.15  # of a cell


class Boundary(NamedTuple):
    """A boundary is the line along which two grains meet."""

    between: tuple[int, int]  # the grains' numbers
    name: str
    segments: Floats  # (n, 2 ends, 2), half-way between the two grains' columns


def boundaries_of(columns: Columns) -> list[Boundary]:
    """Find and name the boundary of each pair of grains that touch."""
    size = cell_size(columns.lattice_vectors_px)
    sides = columns.pixel_sides
    positions = columns.positions * sides
    rows_of = [np.flatnonzero(columns.measured & (columns.grain == grain)) for grain in range(columns.grain_count)]

    def touching(grain: int, other: int) -> Ints:
        distances = distances_to(positions[rows_of[grain]], positions[rows_of[other]])
        return rows_of[grain][distances < _TOUCHING * size]

    found = []
    for first, second in itertools.combinations(range(columns.grain_count), 2):
        first_rows = touching(first, second)
        second_rows = touching(second, first)
        segments = _dividing_segments(positions[first_rows], positions[second_rows], size)
        if len(segments) <= 2:
            continue
        vectors = columns.grain_vectors[first] * sides
        other_vectors = columns.grain_vectors[second] * sides
        if np.abs(vectors - other_vectors).max() < np.radians(_SAME_ANGLE) * cell_size(vectors):
            name = _fault_name(columns, vectors, first_rows, second_rows)
        else:
            name = _misorientation_name(vectors, other_vectors, segments)
        found.append(Boundary((first, second), name, segments / sides))
    return found


def _dividing_segments(one: Floats, other: Floats, size: float) -> Floats:
    """Return the edges of the Voronoi diagram that part one set of columns from the other."""
    if min(len(one), len(other)) < 3:
        return np.empty((0, 2, 2))
    diagram = Voronoi(np.vstack([one, other]), qhull_options="QJ")
    ends = np.array(diagram.ridge_vertices)
    left, right = diagram.ridge_points.T
    is_finite = (ends >= 0).all(axis=1)
    is_dividing = is_finite & ((left < len(one)) != (right < len(one)))
    segments = diagram.vertices[ends[is_dividing]]
    from_column = np.linalg.norm(segments - diagram.points[left[is_dividing], None], axis=-1).max(axis=1)
    return np.asarray(segments[from_column < 0.75 * _TOUCHING * size])


def _misorientation_name(first: Floats, second: Floats, segments: Floats) -> str:
    """Name the boundary between grains whose lattice vectors differ."""
    middles = segments.mean(axis=1)
    along, _ = np.linalg.svd(middles - middles.mean(axis=0), full_matrices=False).Vh
    mirrored = first @ (2 * np.outer(along, along) - np.eye(2))
    bases = np.array(equivalent_bases(second, first) or [np.eye(2)]) @ second
    angles = np.angle((bases @ (1, 1j)) / (first @ (1, 1j)))
    least_turn = np.degrees(np.abs(angles).mean(axis=1)).min()
    from_mirrored = np.abs(bases - mirrored).max(axis=(1, 2)).min()
    if least_turn < _SAME_ANGLE or from_mirrored < _MIRRORED * cell_size(first):
        return "a mirror twin boundary"
    return f"a grain boundary of {least_turn:.0f}°"


def _fault_name(columns: Columns, vectors: Floats, first_rows: Ints, second_rows: Ints) -> str:
    """Name the boundary between grains that differ only by a shift, given the columns on either side."""
    one, other = (columns.positions[rows[columns.site[rows] == A]] for rows in (first_rows, second_rows))
    if min(len(one), len(other)) == 0:
        return "a planar fault"
    _, nearest = KDTree(other).query(one)
    steps = (other[nearest] - one) * columns.pixel_sides @ np.linalg.inv(vectors)
    shift = np.angle(np.exp(2j * np.pi * steps).sum(axis=0)) / (2 * np.pi)  # a circular mean
    kind = "a planar fault"
    if columns.site_count > 1:
        from_a_to_b = columns.fractions[B] - columns.fractions[A]
        if np.abs(wrapped(from_a_to_b - shift)).max() < _HALF_A_CELL:
            kind = "an antiphase boundary or rock-salt fault"
    along_first, along_second = np.round(shift, 2) % 1
    return f"{kind}, with a shift of ({along_first:.2f}, {along_second:.2f}) cells"
