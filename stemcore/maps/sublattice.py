"""One site's columns: who neighbours whom, and the cell that each is drawn as."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from stemcore.data.columns import A, B, Columns, Status, find_cells
from stemcore.locate.geometry import enclosed
from stemcore.runtime.arrays import Flags, Floats, Ints

EDGE_STEPS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
CORNER_STEPS = np.array([[1, -1], [1, 1], [-1, 1], [-1, -1]])  # edge k runs from corner k to corner k + 1
BINOMIAL = np.outer([1.0, 2, 1], [1, 2, 1])  # a mean with these weights cancels a pattern that repeats every two cells
_SAME_ORIENTATION = 0.05  # radians: a grain that is turned less is measured as turned
_RIGHT_ANGLE = 0.12  # a cosine: 7°, of which drift may give a few
_MOST_TETRAGONAL = 1.33  # between the most tetragonal perovskites and the √2 of a cube along <110>
_ON_A_HALF = 0.12  # of a lattice vector: a polar shift is less, and a site on a third is further from a half
_AS_NEAR = 1.1  # a diagonal this short makes the lattice hexagonal, with six nearest neighbours


@dataclass(frozen=True, eq=False)
class Sublattice:
    """A place is a row of the measurement, or -1 where there is no such column."""

    places: Ints
    cells: Ints
    points: Floats  # where the columns appear in the image
    vectors: Floats
    around: Ints  # (n, k) places of the nearest columns of B; or for B, of A
    around_cells: Ints
    grain: Ints
    turns: Floats  # (grains, 2, 2): the rotation or reflection that takes `vectors` to each grain's
    is_centred: bool = True  # it lies about the middle of those round it, where symmetry would put it

    @classmethod
    def of(cls, columns: Columns, rows: Ints, site: int) -> "Sublattice":
        """`rows` are those of the measurement."""
        places = np.flatnonzero(columns.site[rows] == site)
        places = places[np.lexsort(columns.cells[rows[places]].T)]
        own, others = rows[places], np.flatnonzero(columns.site[rows] == (A if site == B else B))
        steps = (
            _corners_round(columns.fractions[site]) if site > B else columns.neighbour_steps * (1 if site == A else -1)
        )
        wanted: Ints = columns.cells[own, None] + steps
        around = np.append(others, -1)[find_cells(columns.cells[rows[others]], wanted)]
        if len(columns.neighbour_steps) == 0:
            around, wanted = np.full((len(own), 1), -1), columns.cells[own, None]
        elif site == A:
            around[columns.status[own] == Status.NO_NEIGHBOURS] = -1  # also where they are torn apart
        left, _, right = np.linalg.svd(np.linalg.inv(columns.lattice_vectors_px) @ columns.lattices[:, 1:])
        turns = left @ right
        turns[np.abs(turns - np.eye(2)).max(axis=(1, 2)) < _SAME_ORIENTATION] = np.eye(2)
        points, vectors = columns.positions[own], columns.lattice_vectors_px
        is_centred = bool(len(steps) and np.abs(steps.mean(axis=0) - columns.fractions[site]).max() < _ON_A_HALF)
        return cls(places, columns.cells[own], points, vectors, around, wanted, columns.grain[own], turns, is_centred)

    @property
    def is_between_two(self) -> bool:
        return self.is_centred and self.around.shape[1] == 2

    @property
    def is_surrounded(self) -> Flags:
        return np.asarray((self.around >= 0).all(axis=1))

    @property
    def is_pseudocubic(self) -> bool:
        """Only in a cell that is nearly square is one edge over the other a c/a."""
        lengths = np.linalg.norm(self.vectors, axis=1)
        is_square = abs(self.vectors[0] @ self.vectors[1]) < _RIGHT_ANGLE * lengths.prod()
        return bool(is_square and lengths.max() < _MOST_TETRAGONAL * lengths.min())

    def only(self, kept: Flags) -> "Sublattice":
        parts = ("places", "cells", "points", "around", "around_cells", "grain")
        return replace(self, **{name: getattr(self, name)[kept] for name in parts})

    def beside(self, steps: Ints) -> Ints:
        """(n, steps) rows of this site's columns, or -1."""
        return find_cells(self.cells, self.cells[:, None] + steps)

    @cached_property
    def nearest_steps(self) -> Ints:
        """The edges' steps first."""
        longest = _AS_NEAR * np.linalg.norm(self.vectors, axis=1).max()
        return np.vstack([EDGE_STEPS, CORNER_STEPS[np.linalg.norm(CORNER_STEPS @ self.vectors, axis=1) < longest]])

    @cached_property
    def nearest(self) -> Ints:
        return self.beside(self.nearest_steps)

    def inside(self, outline: tuple[float, ...]) -> Flags:
        """Of a rectangle's two corners, or a polygon's three or more."""
        if len(corners := np.reshape(outline, (-1, 2))) > 2:
            return enclosed(self.points, corners)
        low, high = corners - 0.5
        return np.asarray(((self.points >= low) & (self.points < high)).all(axis=1))

    @cached_property
    def outlines(self) -> Floats:
        """(n, 4, 2). Each corner is the mean of where the cells that share it would put it, so they leave no gaps."""
        keys = (2 * self.cells[:, None].astype(np.int64) + CORNER_STEPS) @ (2**32, 1)
        corner = np.unique(keys.ravel(), return_inverse=True)[1]
        guesses = (self.points[:, None] + CORNER_STEPS @ self.vectors @ self.turns[self.grain] / 2).reshape(-1, 2)
        means = np.column_stack([np.bincount(corner, along) / np.bincount(corner) for along in guesses.T])
        return np.asarray(means[corner].reshape(-1, 4, 2))


def _corners_round(fraction: Floats) -> Ints:
    """The steps to the ends of the cell's edge that a site lies on, or else to the cell's corners."""
    is_on_edge = np.abs(fraction - np.rint(fraction)) < _ON_A_HALF
    ends = [[np.rint(at)] if on else [np.floor(at), np.ceil(at)] for at, on in zip(fraction, is_on_edge, strict=True)]
    return np.array(list(itertools.product(*ends)), int)


def stencil_matrix(cells: Ints, weights: Floats) -> sparse.csr_array:
    """Sums over the cells round each, with this square of weights."""
    steps = np.argwhere(weights) - len(weights) // 2
    found = find_cells(cells, cells[:, None] + steps)
    rows, step = np.nonzero(found >= 0)
    return sparse.csr_array((weights[weights != 0][step], (rows, found[rows, step])), (len(cells),) * 2)


def averaging(matrix: sparse.csr_array) -> sparse.csr_array:
    """With rows that add up to 1, or are empty."""
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(matrix.sum(axis=1), 1e-300)) @ matrix)
