"""A map on its lattice, as a sum of waves. Frequencies are in cycles a cell, along the two lattice vectors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from stemcore.maps.field import Field
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints

FEWEST_COLUMNS = 36


@dataclass(frozen=True, eq=False)
class Gridded:
    """The sound columns of the largest grain."""

    kept: Flags  # of the site's columns
    cells: Ints  # from 0
    values: Floats
    every_error: Floats  # (draws, n) of the site's columns
    vectors: Floats

    @classmethod
    def of(cls, own: Sublattice, field: Field) -> "Gridded | None":
        kept = field.unflagged.defined & (own.grain == 0)
        if kept.sum() < FEWEST_COLUMNS or np.ptp(own.cells[kept], axis=0).min() < 2:
            return None
        cells = own.cells[kept] - own.cells[kept].min(axis=0)
        return cls(kept, cells, field.values[kept], field.errors, own.vectors)

    @property
    def errors(self) -> Floats:
        return self.every_error[:, self.kept]

    @cached_property
    def sides(self) -> Ints:
        return np.asarray(self.cells.max(axis=0) + 1)

    def power(self, values: Floats, padding: int = 1) -> Floats:
        """The mean over any first axis. Independent values of variance 1 have a power of 1."""
        total, grid = np.zeros(padding * self.sides), np.zeros(self.sides)
        for case in (cases := np.atleast_2d(values)):
            grid[tuple(self.cells.T)] = case
            total += np.abs(fft.fft2(grid, total.shape)) ** 2
        return total / cases.size

    def frequencies(self, padding: int = 1) -> Floats:
        """(..., 2) of each place in a `power`."""
        return np.stack(np.meshgrid(*map(fft.fftfreq, padding * self.sides), indexing="ij"), axis=-1)
