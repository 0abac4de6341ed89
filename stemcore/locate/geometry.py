"""Lattice geometry. A basis is two rows of (dx, dy)."""

import itertools

import numpy as np

from stemcore.runtime.arrays import Flags, Floats, Ints

THREE_BY_THREE = np.array(list(itertools.product((-1, 0, 1), repeat=2)))  # steps to a place and its eight neighbours
EIGHT_AROUND = THREE_BY_THREE[THREE_BY_THREE.any(axis=1)]
PLANE_FAMILIES = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])  # a cell's indices times one of these number its plane
NEARBY_CELLS = np.array(list(itertools.product(range(-1, 3), repeat=2)))
# Each way to split a lattice in two: the weights whose product with a cell's indices is even on one half.
PARITIES = np.array([[1, 1], [1, 0], [0, 1]])
HALVES = np.array([[[1, 1], [1, -1]], [[2, 0], [0, 1]], [[1, 0], [0, 2]]])
_SAME_SHAPE = 0.15  # in squared lengths: a strain of 7%
_HEXAGONAL = 0.3  # a cosine between the square lattice's 0 and the hexagonal one's 0.5


def reduce_basis(vectors: Floats) -> Floats:
    """The two shortest vectors of the same lattice: the one nearer the x axis first, then turning towards +y."""
    short, long = sorted(np.array(vectors, float), key=np.linalg.norm)
    while True:
        long = long - np.rint(long @ short / (short @ short)) * short
        if long @ long >= short @ short:
            break
        short, long = long, short
    first, second = sorted([short, long], key=lambda vector: abs(vector[1]) / np.linalg.norm(vector))
    first = first if first[0] > 0 else -first
    return np.array([first, second if first[0] * second[1] > first[1] * second[0] else -second])


def doubled_cells(vectors: Floats) -> list[Floats]:
    """The three lattices that hold every second point of this one, in the order of PARITIES."""
    return [reduce_basis(half @ vectors) for half in HALVES]


def equivalent_bases(vectors: Floats, like: Floats) -> list[Floats]:
    """The changes of basis that give these vectors the lengths and angle of those, the least turned first."""
    changes = np.array(list(itertools.product((-1.0, 0, 1), repeat=4))).reshape(-1, 2, 2)
    changes = changes[np.abs(np.rint(np.linalg.det(changes))) == 1]
    bases, wanted = changes @ vectors, like @ like.T
    fits = np.abs(bases @ bases.transpose(0, 2, 1) - wanted).max(axis=(1, 2)) < _SAME_SHAPE * wanted.max()
    return sorted(changes[fits], key=lambda change: float(np.abs(change @ vectors - like).sum()))


def is_same_lattice(first: Floats, second: Floats) -> bool:
    change = first @ np.linalg.inv(second)
    return bool(np.abs(change - np.rint(change)).max() < 0.04 and round(abs(np.linalg.det(change))) == 1)


def enclosed(points: Floats, outline: Floats) -> Flags:
    """Whether each point is within the polygon, by the even-odd rule."""
    inside, (x, y) = np.zeros(len(points), bool), points.T
    for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def cell_size(vectors: Floats) -> float:
    return float(abs(vectors[0, 0] * vectors[1, 1] - vectors[0, 1] * vectors[1, 0]) ** 0.5)


def shortest_edge(vectors: Floats) -> float:
    return float(np.linalg.norm(vectors, axis=1).min())


def nearest_distance(vectors: Floats, offset: Floats) -> float:
    """From a point at this fractional offset to the nearest lattice point."""
    return float(np.linalg.norm((NEARBY_CELLS - offset % 1) @ vectors, axis=1).min())


def distances_between(vectors: Floats, fractions: Floats) -> Floats:
    """(sites, sites) from a column of one to the nearest other column of each."""
    between = np.array([[nearest_distance(vectors, other - own) for other in fractions] for own in fractions])
    np.fill_diagonal(between, shortest_edge(vectors))
    return between


def surrounding_cells(vectors: Floats, offset: Floats) -> Ints:
    """The lattice points that surround a site at this fractional offset, each part of it from 0 to 1.

    The site is taken to belong to the nearest centre of a cell (four neighbours), of an edge (two) or, in a
    hexagonal lattice, of a triangle (three), so a polar displacement does not change who the neighbours are.
    """
    groups = [[(0, 0), (1, 0), (0, 1), (1, 1)], [(0, 0), (1, 0)], [(0, 1), (1, 1)], [(0, 0), (0, 1)], [(1, 0), (1, 1)]]
    lengths = np.linalg.norm(vectors, axis=1)
    cosine = vectors[0] @ vectors[1] / lengths.prod()
    if cosine > _HEXAGONAL:
        groups[:1] = [[(1, 0), (0, 1)], [(0, 0), (1, 0), (0, 1)], [(1, 0), (0, 1), (1, 1)]]
    elif cosine < -_HEXAGONAL:
        groups[:1] = [[(0, 0), (1, 1)], [(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]]
    return np.array(min(groups, key=lambda group: float(np.linalg.norm((np.mean(group, axis=0) - offset) @ vectors))))
