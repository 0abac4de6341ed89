"""A map on its lattice, as a sum of waves. Frequencies are in cycles a cell, along the two lattice vectors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from stemcore.maps.field import Field
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints

FEWEST_COLUMNS = 36
FEWEST_PERIODS = 2.5  # of a wave in the crystal: fewer are a smooth change
PADDING = 4  # of a spectrum in which peaks are sought


@dataclass(frozen=True, eq=False)
class Gridded:
    """A quantity at the unflagged columns of the largest grain, by their cells."""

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
        return cls(kept, cells, field.values[kept], field.unshared.errors, own.vectors)

    @property
    def errors(self) -> Floats:
        return self.every_error[:, self.kept]

    @cached_property
    def sides(self) -> Ints:
        return np.asarray(self.cells.max(axis=0) + 1)

    def power(self, values: Floats, padding: int = 1) -> Floats:
        """Return the power spectrum, averaged over any first axis. White noise of variance 1 has a power of 1."""
        cases = np.atleast_2d(values)
        total = np.zeros(padding * self.sides)
        grid = np.zeros(self.sides)
        for case in cases:
            grid[tuple(self.cells.T)] = case
            total += np.abs(fft.fft2(grid, total.shape)) ** 2
        return total / cases.size

    def frequencies(self, padding: int = 1) -> Floats:
        """Return the frequency (..., 2) of each place in a power spectrum."""
        return np.stack(np.meshgrid(*map(fft.fftfreq, padding * self.sides), indexing="ij"), axis=-1)


def strongest_frequency(cells: Ints, values: Floats, fewest_periods: float = 0.0) -> Floats:
    """Return the frequency, from -1/2 to 1/2 along each vector, at which values (n, components) have most power."""
    sides = np.ptp(cells, axis=0) + 1
    rows, columns = map(fft.next_fast_len, PADDING * sides)
    grid = np.zeros((values.shape[1], rows, columns), np.float32)
    grid[:, *(cells - cells.min(axis=0)).T] = values.T
    powers = np.sum(np.abs(fft.rfft2(grid)) ** 2, axis=0)
    frequencies = np.stack(np.meshgrid(fft.fftfreq(rows), fft.rfftfreq(columns), indexing="ij"), -1)
    powers[np.linalg.norm(frequencies * sides, axis=-1) < fewest_periods] = 0
    return np.asarray(frequencies[np.unravel_index(powers.argmax(), powers.shape)])
