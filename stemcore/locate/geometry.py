"""Lattice geometry. A basis is two rows of (dx, dy)."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from stemcore.runtime.arrays import Flags, Floats, Ints

THREE_BY_THREE = np.array(list(itertools.product((-1, 0, 1), repeat=2)))  # steps to a place and its eight neighbours
EIGHT_AROUND = THREE_BY_THREE[THREE_BY_THREE.any(axis=1)]
PLANE_FAMILIES = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])  # a cell's indices times one of these number its plane
NEARBY_CELLS = np.array(list(itertools.product(range(-1, 3), repeat=2)))
# Each way to split a lattice in two: the weights whose product with a cell's indices is even on one half.
PARITIES = np.array([[1, 1], [1, 0], [0, 1]])
HALVES = np.array([[[1, 1], [1, -1]], [[2, 0], [0, 1]], [[1, 0], [0, 2]]])  # the change of basis to that half
_SAME_SHAPE = 0.15  # in squared lengths: a strain of 7%
_HEXAGONAL = 0.3  # a cosine between the square lattice's 0 and the hexagonal one's 0.5


def reduce_basis(vectors: Floats) -> Floats:
    """Return the two shortest vectors of the same lattice: the one nearer the x axis, then the other towards +y."""
    short, long = sorted(np.array(vectors, float), key=np.linalg.norm)
    while True:  # Lagrange's reduction
        remainder = long - np.rint(long @ short / (short @ short)) * short
        if remainder @ remainder >= short @ short:
            break
        long = short
        short = remainder
    first, second = sorted([short, remainder], key=_sine_from_x_axis)
    if first[0] <= 0:
        first = -first
    if cross(first, second) <= 0:
        second = -second
    return np.array([first, second])


def _sine_from_x_axis(vector: Floats) -> float:
    _, dy = vector
    return float(abs(dy) / np.linalg.norm(vector))


def cross(first: Floats | Ints, second: Floats | Ints) -> float:
    """Return the signed area that two vectors span. It is positive if the second is turned towards +y."""
    return float(first[0] * second[1] - first[1] * second[0])


def doubled_cells(vectors: Floats) -> list[Floats]:
    """Return the three lattices that hold every second point of this one, in the order of PARITIES."""
    return [reduce_basis(half @ vectors) for half in HALVES]


def equivalent_bases(vectors: Floats, like: Floats) -> list[Floats]:
    """List the changes of basis that give `vectors` the lengths and the angle of `like`, the least turned first."""
    changes = np.array(list(itertools.product((-1.0, 0, 1), repeat=4))).reshape(-1, 2, 2)
    changes = changes[np.abs(np.rint(np.linalg.det(changes))) == 1]
    bases = changes @ vectors
    metrics = bases @ bases.transpose(0, 2, 1)
    wanted_metric = like @ like.T
    is_alike = np.abs(metrics - wanted_metric).max(axis=(1, 2)) < _SAME_SHAPE * wanted_metric.max()
    return sorted(changes[is_alike], key=lambda change: float(np.abs(change @ vectors - like).sum()))


def is_same_lattice(first: Floats, second: Floats) -> bool:
    """Say whether two bases generate the same points."""
    change = first @ np.linalg.inv(second)
    return bool(np.abs(change - np.rint(change)).max() < 0.04 and round(abs(np.linalg.det(change))) == 1)


def enclosed(points: Floats, outline: Floats) -> Flags:
    """Say which points are within a polygon, by the even-odd rule."""
    x, y = points.T
    inside = np.zeros(len(points), bool)
    for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, 1, axis=0), strict=True):
        if y0 != y1:
            is_level_with_edge = (y0 > y) != (y1 > y)
            x_on_edge = x0 + (y - y0) * (x1 - x0) / (y1 - y0)
            inside ^= is_level_with_edge & (x < x_on_edge)
    return inside


def cell_size(vectors: Floats) -> float:
    """Return the square root of the cell's area."""
    return float(abs(cross(*vectors)) ** 0.5)


def shortest_edge(vectors: Floats) -> float:
    """Return the length of the shorter lattice vector."""
    return float(np.linalg.norm(vectors, axis=1).min())


def wrapped(fractions: Floats) -> Floats:
    """Move lattice coordinates by whole cells, to between −½ and ½."""
    return (fractions + 0.5) % 1 - 0.5


def distances_to(points: Floats, others: Floats) -> Floats:
    """Return the distance from each point to the nearest of the others."""
    distances, _ = KDTree(others).query(points)
    return np.asarray(distances)


def neighbour_distances(points: Floats) -> Floats:
    """Return the distance from each point to its nearest neighbour among the same points."""
    distances, _ = KDTree(points).query(points, k=[2])
    return np.ravel(distances)


def nearest_distance(vectors: Floats, offset: Floats) -> float:
    """Return the distance from a point at this fractional offset to the nearest lattice point."""
    return float(np.linalg.norm((NEARBY_CELLS - offset % 1) @ vectors, axis=1).min())


def distances_between(vectors: Floats, fractions: Floats) -> Floats:
    """Return (sites, sites) distances, from a column of one site to the nearest other column of each."""
    between = np.array([[nearest_distance(vectors, other - own) for other in fractions] for own in fractions])
    np.fill_diagonal(between, shortest_edge(vectors))
    return between


def surrounding_cells(vectors: Floats, offset: Floats) -> Ints:
    """Return the lattice points that surround a site at this fractional offset, each part of it from 0 to 1.

    The site is taken to belong to the nearest centre of a cell (four neighbours), of an edge (two) or, in a
    hexagonal lattice, of a triangle (three), so a polar displacement does not change who the neighbours are.
    """
    first, second = vectors
    cosine = first @ second / np.linalg.norm(vectors, axis=1).prod()
    # A hexagonal cell is two triangles, which meet at its short diagonal.
    if cosine > _HEXAGONAL:
        inside = [[(1, 0), (0, 1)], [(0, 0), (1, 0), (0, 1)], [(1, 0), (0, 1), (1, 1)]]
    elif cosine < -_HEXAGONAL:
        inside = [[(0, 0), (1, 1)], [(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]]
    else:
        inside = [[(0, 0), (1, 0), (0, 1), (1, 1)]]
    edges = [[(0, 0), (1, 0)], [(0, 1), (1, 1)], [(0, 0), (0, 1)], [(1, 0), (1, 1)]]
    groups = inside + edges
    distances = [np.linalg.norm((np.mean(group, axis=0) - offset) @ vectors) for group in groups]
    return np.array(groups[np.argmin(distances)])
