"""Dislocations, by Burgers circuits round the triangles between neighbouring A columns.

Each side of a triangle is rounded to a lattice vector. They add up to zero, but round a core to its Burgers vector.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from stemcore.data.columns import AMPLITUDE, A, Columns, Status
from stemcore.data.pixels import Sides
from stemcore.locate.geometry import cell_size
from stemcore.maps.segments import linked_groups
from stemcore.runtime.arrays import Floats

_LONGEST_SIDE = 2.3  # of the longer lattice vector: a core may lack a column, but a longer side spans a hole
_ONE_CORE = 3.0  # cells: where rounding is a near thing, noise makes pairs of opposite circuits
_WITHIN = 1.5  # cells from the crystal's outline
_PARALLEL = 0.12  # of a cell, between the vectors of two grains that are one crystal under misfit
_MISFIT = 0.015  # the same, for them not to be one lattice that is shifted
_LARGEST = 2  # cells in a Burgers vector: more is a piece of a boundary


class Dislocation(NamedTuple):
    """A dislocation's core, and its Burgers vector."""

    x: float
    y: float
    burgers_cells: tuple[int, int]  # in lattice vectors, for a circuit that is clockwise on the screen
    burgers_px: tuple[float, float]  # in square pixels


def dislocations_of(columns: Columns) -> tuple[Dislocation, ...]:
    is_seen = np.isfinite(columns.fits[:, AMPLITUDE]) & (columns.measured | (columns.status == Status.OFF_LATTICE))
    sides = columns.pixel_sides
    found: list[Dislocation] = []
    for grains in _crystals(columns):
        points = columns.positions[is_seen & (columns.site == A) & np.isin(columns.grain, grains)]
        if len(points) > 3:
            found += _cores(points * sides, columns.grain_vectors[grains].mean(axis=0) * sides, sides)
    return tuple(sorted(found, key=lambda core: (round(core.y), round(core.x))))


def _crystals(columns: Columns) -> list[list[int]]:
    """Group the grains that one circuit may cross.

    A film that has relaxed may count as a grain of its own. Across a fault or a twin, a circuit means nothing.
    """
    vectors = columns.grain_vectors * columns.pixel_sides
    differences = np.abs(vectors - vectors[0]).max(axis=(1, 2)) / cell_size(vectors[0])
    stretches = np.abs(np.linalg.norm(vectors, axis=2) / np.linalg.norm(vectors[0], axis=1) - 1).min(axis=1)
    is_joined = ((differences < _PARALLEL) & (stretches > _MISFIT)) | (differences == 0)
    separate = [[grain] for grain in np.flatnonzero(~is_joined).tolist()]
    return [np.flatnonzero(is_joined).tolist(), *separate]


def _cores(points: Floats, vectors: Floats, pixel_sides: Sides) -> list[Dislocation]:
    """Find the cores among points in square pixels, and place them in the image's own."""
    triangles = Delaunay(points, qhull_options="QJ")
    corners = points[triangles.simplices]
    sides = np.roll(corners, -1, axis=1) - corners
    senses = np.sign(np.linalg.det(sides[:, :2]))[:, None]
    closures = np.rint(sides @ np.linalg.inv(vectors)).sum(axis=1) * senses
    is_small = np.linalg.norm(sides, axis=2).max(axis=1) < _LONGEST_SIDE * np.linalg.norm(vectors, axis=1).max()
    is_open = is_small & closures.any(axis=1)
    if not is_open.any():
        return []

    cell = cell_size(vectors)
    places = corners[is_open].mean(axis=1)
    is_outer = is_small & ~np.append(is_small, False)[triangles.neighbors].all(axis=1)
    to_outline, _ = KDTree(corners[is_outer].mean(axis=1)).query(places)
    cores = []
    for members in linked_groups(places, _ONE_CORE * cell):
        burgers = closures[is_open][members].sum(axis=0)
        if to_outline[members].min() > _WITHIN * cell and 0 < np.abs(burgers).sum() <= _LARGEST:
            x, y = (places[members].mean(axis=0) / pixel_sides).tolist()
            along_1, along_2 = burgers.astype(int).tolist()
            burgers_x, burgers_y = (burgers @ vectors).tolist()
            cores.append(Dislocation(x, y, (along_1, along_2), (burgers_x, burgers_y)))
    return cores
