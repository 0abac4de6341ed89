"""Means over regions, planes and the steps of a line.

An interval is that of the true mean of those very columns. It comes from the joint errors, so it allows for what the
columns of one scan row share. Averaging does its own smoothing, so means are always of the unsmoothed values.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from stemcore.maps.field import Field
from stemcore.maps.settings import Corners
from stemcore.maps.sublattice import Sublattice, averaging
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError

LINE_HALF_WIDTH = 1.5  # cells


class Mean(NamedTuple):
    """With its sd, its 95% interval, and the number of columns in it."""

    value: float
    sd: float
    low: float
    high: float
    columns: int

    def scaled(self, factor: float) -> "Mean":
        """By a positive factor."""
        return Mean(self.value * factor, self.sd * factor, self.low * factor, self.high * factor, self.columns)


class Slices(NamedTuple):
    """Columns in groups along a line."""

    groups: Ints  # for each column, or -1
    distances: Floats  # of each column along the line, px
    first: int = 0  # the lattice index of group 0, if the groups are planes


def mean_from(value: float, errors: Floats, columns: int) -> Mean:
    sd = float(np.sqrt(np.mean(np.square(errors, dtype=float))))
    reach = sd * float(special.stdtrit(len(errors), 0.975))  # the sd itself comes from only so many draws
    return Mean(float(value), sd, float(value) - reach, float(value) + reach, columns)


def _weights(field: Field, chosen: Flags) -> Floats:
    if not (chosen := chosen & field.defined).any():
        raise InputError("That region holds no column with this quantity; choose a larger one, within the crystal.")
    return chosen / chosen.sum()


def _weighted(field: Field, weights: Floats) -> Mean:
    at = np.flatnonzero(weights)
    return mean_from(float(field.values[at] @ weights[at]), field.errors[:, at] @ weights[at], len(at))


def mean_of(field: Field, chosen: Flags) -> Mean:
    return _weighted(field, _weights(field, chosen))


def difference_of(field: Field, first: Flags, second: Flags) -> Mean:
    """The second's mean less the first's."""
    return _weighted(field, _weights(field, second) - _weights(field, first))


def planes(own: Sublattice, across: int, first: Sublattice) -> Slices:
    """The largest grain's planes that one crosses along vector 0 or 1, with distances at right angles to them.

    Those are from the first plane of the `first` site, so that every site's profile has one axis.
    """
    normal = np.linalg.inv(own.vectors)[:, across]
    normal, known = normal / np.linalg.norm(normal), np.where(first.grain == 0, first.cells[:, across], np.inf)
    start, numbers = first.points[known == known.min()].mean(axis=0), own.cells[:, across]
    lowest = int(numbers[own.grain == 0].min())
    return Slices(np.where(own.grain == 0, numbers - lowest, -1), (own.points - start) @ normal, lowest)


def along_line(own: Sublattice, line: Corners) -> Slices:
    """Steps of one cell along the line, from its start, of the columns that lie near it."""
    start, end = np.reshape(line, (2, 2)).astype(float)
    length, cell = float(np.linalg.norm(end - start)), np.sqrt(abs(np.linalg.det(own.vectors)))
    direction = (end - start) / max(length, 1e-9)
    distances, aside = (own.points - start) @ direction, (own.points - start) @ (direction[::-1] * (-1, 1))
    near = (np.abs(aside) <= LINE_HALF_WIDTH * cell) & (distances >= 0) & (distances <= length)
    if length < cell or near.sum() < 2:
        raise InputError("That line passes too few columns; draw a longer one, across the crystal.")
    # Where the line runs along the lattice, each step should hold one plane, and not parts of two.
    step = np.abs(own.vectors @ direction).max()
    phase = np.angle(np.exp(2j * np.pi * distances[near] / step).sum()) / (2 * np.pi)
    numbers = np.rint(distances / step - phase).astype(int)
    return Slices(np.where(near, numbers - numbers[near].min(), -1), distances)


def slice_weights(field: Field, slices: Slices) -> sparse.csr_array:
    """(groups, n) that give the mean of each group in which the quantity is defined."""
    at = np.flatnonzero((slices.groups >= 0) & field.defined)
    kept, groups = np.unique(slices.groups[at], return_inverse=True)
    return averaging(sparse.csr_array((np.ones(len(at)), (groups, at)), (len(kept), len(field.values))))


def slice_details(field: Field, slices: Slices) -> tuple[Ints, Floats]:
    """Each group's index, and the sd of its columns about their mean."""
    weights, values = slice_weights(field, slices), np.nan_to_num(field.values)
    counts = np.diff(weights.indptr)
    squares = weights @ (values - (weights > 0).T @ (weights @ values)) ** 2 * counts
    indices = slices.first + np.rint(weights @ slices.groups).astype(int)
    return indices, np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))


def profile_of(field: Field, slices: Slices) -> tuple[Floats, list[Mean]]:
    """Each group's mean distance, and its mean."""
    weights = slice_weights(field, slices)
    parts = weights @ field.values, weights @ field.errors.T, np.diff(weights.indptr).tolist()
    return weights @ slices.distances, list(map(mean_from, *parts))
