"""One site's columns: who neighbours whom, and the cell that each is drawn as."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from stemcore.data.columns import A, B, Columns, find_cells
from stemcore.maps.settings import Corners
from stemcore.runtime.arrays import Flags, Floats, Ints

EDGE_STEPS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
CORNER_STEPS = np.array([[1, -1], [1, 1], [-1, 1], [-1, -1]])  # edge k runs from corner k to corner k + 1
_AS_NEAR = 1.1  # a diagonal this short makes the lattice hexagonal, with six nearest neighbours


@dataclass(frozen=True, eq=False)
class Sublattice:
    """A place is a row of the measurement, or -1 where there is no such column."""

    places: Ints
    cells: Ints
    points: Floats  # where the columns appear in the image
    vectors: Floats
    around: Ints  # (n, k) places of the nearest columns of the other main site
    around_cells: Ints

    @classmethod
    def of(cls, columns: Columns, site: int) -> "Sublattice":
        other, starts = B if site == A else A, np.cumsum([0, *map(len, columns.rows)])
        rows, steps = columns.rows[site], columns.neighbour_steps * (1 if site == A else -1)
        wanted = columns.cells[rows, None] + steps
        around = find_cells(columns.cells[columns.rows[other]], wanted)
        return cls(
            starts[site] + np.arange(len(rows)),
            columns.cells[rows],
            columns.positions[rows],
            columns.lattice_vectors_px,
            np.where(around < 0, -1, around + starts[other]),
            wanted,
        )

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

    def inside(self, rectangle: Corners) -> Flags:
        low, high = np.reshape(rectangle, (2, 2)) - 0.5
        return np.asarray(((self.points >= low) & (self.points < high)).all(axis=1))

    @cached_property
    def outlines(self) -> Floats:
        """(n, 4, 2). Each corner is the mean of where the cells that share it would put it, so they leave no gaps."""
        keys = (2 * self.cells[:, None].astype(np.int64) + CORNER_STEPS) @ (2**32, 1)
        corner = np.unique(keys.ravel(), return_inverse=True)[1]
        guesses = (self.points[:, None] + CORNER_STEPS @ self.vectors / 2).reshape(-1, 2)
        means = np.column_stack([np.bincount(corner, along) / np.bincount(corner) for along in guesses.T])
        return np.asarray(means[corner].reshape(-1, 4, 2))


def stencil_matrix(cells: Ints, weights: Floats) -> sparse.csr_array:
    """Sums over the cells round each, with this square of weights."""
    steps = np.argwhere(weights) - len(weights) // 2
    found = find_cells(cells, cells[:, None] + steps)
    rows, step = np.nonzero(found >= 0)
    return sparse.csr_array((weights[weights != 0][step], (rows, found[rows, step])), (len(cells),) * 2)


def averaging(matrix: sparse.csr_array) -> sparse.csr_array:
    """With rows that add up to 1, or are empty."""
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(matrix.sum(axis=1), 1e-300)) @ matrix)
