"""One site's columns: who neighbours whom, and the cell that each is drawn as."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from stemcore.data.columns import A, B, Columns, Status, find_cells
from stemcore.data.pixels import SQUARE, Sides
from stemcore.locate.geometry import enclosed
from stemcore.runtime.arrays import Flags, Floats, Ints

EDGE_STEPS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
CORNER_STEPS = np.array([[1, -1], [1, 1], [-1, 1], [-1, -1]])  # edge k runs from corner k to corner k + 1
CELL_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
BINOMIAL = np.outer([1.0, 2, 1], [1, 2, 1])  # a mean with these weights cancels a pattern that repeats every two cells
_SAME_ORIENTATION = 0.05  # radians: a grain that is turned less is measured as turned
_RIGHT_ANGLE = 0.12  # a cosine: 7°, of which drift may give a few
_MOST_TETRAGONAL = 1.33  # between the most tetragonal perovskites and the √2 of a cube along <110>
_ON_A_HALF = 0.12  # of a lattice vector: a polar shift is less, and a site on a third is further from a half
_AS_NEAR = 1.1  # a diagonal this short makes the lattice hexagonal, with six nearest neighbours


@dataclass(frozen=True, eq=False)
class Sublattice:
    """One site's columns. A place is a row of the measurement, or -1 where there is no such column."""

    places: Ints
    cells: Ints
    points: Floats  # where the columns appear in the image
    vectors: Floats  # in square pixels, like every length and direction of the maps
    around: Ints  # (n, k) places of the nearest columns of B; or for B, of A
    around_cells: Ints
    grain: Ints
    turns: Floats  # (grains, 2, 2): the rotation or reflection that takes `vectors` to each grain's
    is_centred: bool = True  # it lies about the middle of those round it, where symmetry would put it
    pixel_sides: Sides = SQUARE

    @classmethod
    def of(cls, columns: Columns, rows: Ints, site: int) -> "Sublattice":
        """Pick one site's columns out of `rows`, which are those of `columns` that the measurement has."""
        places = np.flatnonzero(columns.site[rows] == site)
        places = places[np.lexsort(columns.cells[rows[places]].T)]
        own_rows = rows[places]
        steps = _steps_around(columns, site)
        if len(columns.neighbour_steps) == 0:
            around_cells = columns.cells[own_rows, None]
            around = np.full((len(places), 1), -1)
        else:
            around_cells = columns.cells[own_rows, None] + steps
            other_places = np.flatnonzero(columns.site[rows] == (A if site == B else B))
            around = np.append(other_places, -1)[find_cells(columns.cells[rows[other_places]], around_cells)]
        if site == A:
            around[columns.status[own_rows] == Status.NO_NEIGHBOURS] = -1  # also where they are torn apart
        is_centred = len(steps) > 0 and np.abs(steps.mean(axis=0) - columns.fractions[site]).max() < _ON_A_HALF
        return cls(
            places=places,
            cells=columns.cells[own_rows],
            points=columns.positions[own_rows],
            vectors=columns.square_vectors,
            around=around,
            around_cells=around_cells,
            grain=columns.grain[own_rows],
            turns=_grain_turns(columns),
            is_centred=bool(is_centred),
            pixel_sides=columns.pixel_sides,
        )

    @cached_property
    def square_points(self) -> Floats:
        """The points in square pixels, for distances and directions between them."""
        return self.points * self.pixel_sides

    @property
    def is_between_two(self) -> bool:
        return self.is_centred and self.around.shape[1] == 2

    @property
    def is_surrounded(self) -> Flags:
        return np.asarray((self.around >= 0).all(axis=1))

    @property
    def is_pseudocubic(self) -> bool:
        """Whether the cell is so nearly square that one edge over the other is a c/a."""
        lengths = np.linalg.norm(self.vectors, axis=1)
        is_square = abs(self.vectors[0] @ self.vectors[1]) < _RIGHT_ANGLE * lengths.prod()
        return bool(is_square and lengths.max() < _MOST_TETRAGONAL * lengths.min())

    def only(self, kept: Flags) -> "Sublattice":
        parts = ("places", "cells", "points", "around", "around_cells", "grain")
        return replace(self, **{name: getattr(self, name)[kept] for name in parts})

    def beside(self, steps: Ints) -> Ints:
        """Return the rows (n, steps) of this site's columns at these steps from each, or -1."""
        return find_cells(self.cells, self.cells[:, None] + steps)

    def places_of(self, rows: Ints) -> Ints:
        """Return the places of these rows of the site's columns. A row of -1 gives -1."""
        return np.append(self.places, -1)[rows]

    @cached_property
    def nearest_steps(self) -> Ints:
        """The steps to the four or six nearest columns of the same site, with `EDGE_STEPS` first."""
        longest = _AS_NEAR * np.linalg.norm(self.vectors, axis=1).max()
        return np.vstack([EDGE_STEPS, CORNER_STEPS[np.linalg.norm(CORNER_STEPS @ self.vectors, axis=1) < longest]])

    @cached_property
    def nearest(self) -> Ints:
        return self.beside(self.nearest_steps)

    @property
    def across_edges(self) -> Ints:
        """The rows (n, 4) of the columns that are `EDGE_STEPS` away, or -1."""
        return self.nearest[:, : len(EDGE_STEPS)]

    def inside(self, outline: tuple[float, ...]) -> Flags:
        """Say which columns lie within a rectangle that is given by two corners, or a polygon of three or more."""
        corners = np.reshape(outline, (-1, 2))
        if len(corners) > 2:
            return enclosed(self.points, corners)
        low, high = corners - 0.5
        return np.asarray(((self.points >= low) & (self.points < high)).all(axis=1))

    @cached_property
    def outlines(self) -> Floats:
        """The cells' corners (n, 4, 2). Each is the mean of where its cells would put it, so they leave no gaps."""
        keys = (2 * self.cells[:, None].astype(np.int64) + CORNER_STEPS) @ (2**32, 1)
        corner = np.unique(keys.ravel(), return_inverse=True)[1]
        to_corners = CORNER_STEPS @ self.vectors @ self.turns[self.grain] / 2 / self.pixel_sides
        guesses = (self.points[:, None] + to_corners).reshape(-1, 2)
        means = np.column_stack([np.bincount(corner, along) / np.bincount(corner) for along in guesses.T])
        return np.asarray(means[corner].reshape(-1, 4, 2))


def _steps_around(columns: Columns, site: int) -> Ints:
    """Return the steps from a column's cell to the cells of its nearest columns of B; or for B, of A."""
    if site == A:
        return columns.neighbour_steps
    if site == B:
        return -columns.neighbour_steps
    return _corners_round(columns.fractions[site])


def _grain_turns(columns: Columns) -> Floats:
    """Return the rotation or reflection that takes the crystal's lattice vectors nearest to each grain's."""
    grain_vectors = columns.grain_vectors * columns.pixel_sides
    left, _, right = np.linalg.svd(np.linalg.inv(columns.square_vectors) @ grain_vectors)
    turns = left @ right
    turns[np.abs(turns - np.eye(2)).max(axis=(1, 2)) < _SAME_ORIENTATION] = np.eye(2)
    return np.asarray(turns)


def _corners_round(fraction: Floats) -> Ints:
    """Return the steps to the ends of the cell's edge that a site lies on, or else to the cell's corners."""
    is_on_edge = np.abs(fraction - np.rint(fraction)) < _ON_A_HALF
    ends = []
    for coordinate, is_whole in zip(fraction, is_on_edge, strict=True):
        ends.append([np.rint(coordinate)] if is_whole else [np.floor(coordinate), np.ceil(coordinate)])
    return np.array(list(itertools.product(*ends)), int)


def stencil_matrix(cells: Ints, weights: Floats) -> sparse.csr_array:
    """Return the matrix of weighted sums over the cells round each, for this square of weights."""
    steps = np.argwhere(weights) - len(weights) // 2
    found = find_cells(cells, cells[:, None] + steps)
    rows, step = np.nonzero(found >= 0)
    return sparse.csr_array((weights[weights != 0][step], (rows, found[rows, step])), (len(cells),) * 2)


def averaging(matrix: sparse.csr_array) -> sparse.csr_array:
    """Scale a matrix's rows so that each adds up to 1, unless it is empty."""
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(matrix.sum(axis=1), 1e-300)) @ matrix)
