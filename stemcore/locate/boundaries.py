"""Where grains meet, and what kind of boundary that is."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree, Voronoi

from stemcore.data.columns import A, Columns
from stemcore.locate.geometry import cell_size, equivalent_bases
from stemcore.runtime.arrays import Floats, Ints

_TOUCHING = 1.8  # cells between two grains' nearest columns
_SAME_ANGLE = 5.0  # degrees
_HALF_A_CELL = 0.17  # of a cell: how near a shift must be to the step from one site to another
_MIRRORED = 0.15  # of a cell


class Boundary(NamedTuple):
    between: tuple[int, int]
    name: str
    segments: Floats  # (n, 2 ends, 2), half-way between the two grains' columns


def boundaries_of(columns: Columns) -> list[Boundary]:
    found, size = [], cell_size(columns.lattice_vectors_px)
    rows = [np.flatnonzero(columns.measured & (columns.grain == grain)) for grain in range(columns.grain_count)]
    for pair in itertools.combinations(range(len(rows)), 2):
        one, other = (
            own[KDTree(columns.positions[beyond]).query(columns.positions[own])[0] < _TOUCHING * size]
            for own, beyond in itertools.permutations(rows[grain] for grain in pair)
        )
        segments = _between(columns.positions[one], columns.positions[other], size)
        if len(segments) > 2:
            found.append(Boundary(pair, _name(columns, pair, (one, other), segments.mean(axis=1)), segments))
    return found


def _between(one: Floats, other: Floats, size: float) -> Floats:
    if min(len(one), len(other)) < 3:
        return np.empty((0, 2, 2))
    cells = Voronoi(np.vstack([one, other]), qhull_options="QJ")
    ends, sides = np.array(cells.ridge_vertices), cells.ridge_points
    is_between = ((sides < len(one)).sum(axis=1) == 1) & (ends >= 0).all(axis=1)
    segments = cells.vertices[ends[is_between]]
    reach = np.linalg.norm(segments - cells.points[sides[is_between, 0], None], axis=-1).max(axis=1)
    return np.asarray(segments[reach < 0.75 * _TOUCHING * size])


def _name(columns: Columns, pair: tuple[int, int], near: tuple[Ints, Ints], middles: Floats) -> str:
    first, second = columns.lattices[list(pair), 1:]
    size, along = cell_size(first), np.linalg.svd(middles - middles.mean(axis=0), full_matrices=False)[2][0]
    if np.abs(first - second).max() < np.radians(_SAME_ANGLE) * size:
        return _fault_name(columns, first, near)
    bases = np.array(equivalent_bases(second, first) or [np.eye(2)]) @ second
    mirrored = first @ (2 * np.outer(along, along) - np.eye(2))
    turns = np.degrees(np.abs(np.angle((bases @ (1, 1j)) / (first @ (1, 1j)))).mean(axis=1))
    if turns.min() < _SAME_ANGLE or np.abs(bases - mirrored).max(axis=(1, 2)).min() < _MIRRORED * size:
        return "a mirror twin boundary"
    return f"a grain boundary of {turns.min():.0f}°"


def _fault_name(columns: Columns, vectors: Floats, near: tuple[Ints, Ints]) -> str:
    one, other = (columns.positions[rows[columns.site[rows] == A]] for rows in near)
    if min(len(one), len(other)) == 0:
        return "a planar fault"
    steps = (other[KDTree(other).query(one)[1]] - one) @ np.linalg.inv(vectors)
    shift = np.angle(np.exp(2j * np.pi * steps).sum(axis=0)) / (2 * np.pi)
    misses = (columns.fractions[1:2] - columns.fractions[A] - shift + 0.5) % 1 - 0.5
    kind = "a planar fault"
    if len(misses) and np.abs(misses).max() < _HALF_A_CELL:
        kind = "an antiphase boundary or rock-salt fault"
    return "{}, with a shift of ({:.2f}, {:.2f}) cells".format(kind, *(np.round(shift, 2) % 1))
