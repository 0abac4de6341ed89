"""Means over regions, planes and the steps of a line.

An interval is that of the true mean of those very columns. It comes from the joint errors, so it allows for what the
columns of one scan row share. Averaging does its own smoothing, so means are always of the unsmoothed values.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from stemcore.locate.geometry import cell_size
from stemcore.maps.field import Field
from stemcore.maps.settings import Corners
from stemcore.maps.sublattice import Sublattice, averaging
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError

LINE_HALF_WIDTH = 1.5  # cells


class Mean(NamedTuple):
    """A mean over columns, or a difference of two such means, with its uncertainty.

    Attributes
    ----------
    value : float
        The estimate.
    sd : float
        Its standard deviation, which allows for the errors that the columns share.
    low, high : float
        The ends of its 95% interval.
    columns : int
        The number of columns that enter it.
    """

    value: float
    sd: float
    low: float
    high: float
    columns: int

    def scaled(self, factor: float) -> "Mean":
        """Express the mean in another unit.

        Parameters
        ----------
        factor : float
            The number of new units in an old one, which must be positive.

        Returns
        -------
        Mean
            The same mean, with its value, sd and interval multiplied by the factor.
        """
        return Mean(self.value * factor, self.sd * factor, self.low * factor, self.high * factor, self.columns)


class Slices(NamedTuple):
    """Columns in groups along a line."""

    groups: Ints  # for each column, or -1
    distances: Floats  # of each column along the line, px
    first: int = 0  # the lattice index of group 0, if the groups are planes


def mean_from(value: float, errors: Floats, columns: int) -> Mean:
    """Return a value with the sd and the interval that these draws of its error give."""
    sd = float(np.sqrt(np.mean(np.square(errors, dtype=float))))
    reach = sd * float(special.stdtrit(len(errors), 0.975))  # the sd itself comes from only so many draws
    return Mean(float(value), sd, float(value) - reach, float(value) + reach, columns)


def _weights(field: Field, chosen: Flags) -> Floats:
    chosen = chosen & field.defined
    if not chosen.any():
        raise InputError("That region holds no column with this quantity; choose a larger one, within the crystal.")
    return chosen / chosen.sum()


def _weighted(field: Field, weights: Floats) -> Mean:
    at = np.flatnonzero(weights)
    return mean_from(float(field.values[at] @ weights[at]), field.errors[:, at] @ weights[at], len(at))


def mean_of(field: Field, chosen: Flags) -> Mean:
    return _weighted(field, _weights(field, chosen))


def difference_of(field: Field, first: Flags, second: Flags) -> Mean:
    """Return the mean of the second set of columns less that of the first."""
    weights = _weights(field, second) - _weights(field, first)
    difference = _weighted(field, weights)
    if not field.is_brightness:
        return difference
    # A factor that all the columns share leaves the size of a difference in doubt, but not its sign.
    unshared = _weighted(field.unshared, weights)
    least_factor = max(1 + float(field.shared_errors.min()), 0)
    if unshared.low > 0:
        return difference._replace(low=max(difference.low, least_factor * unshared.low))
    if unshared.high < 0:
        return difference._replace(high=min(difference.high, least_factor * unshared.high))
    return difference


def relative_change_of(field: Field, first: Flags, second: Flags) -> Mean:
    """Return the difference of two means as a share of the first, from which any factor on both cancels."""
    of_first = _weights(field, first)
    of_second = _weights(field, second)
    base = _weighted(field, of_first).value
    other = _weighted(field, of_second).value
    doubt = _weighted(field.unshared, of_second - other / base * of_first)
    change = other - base
    return Mean(change, doubt.sd, change + doubt.low, change + doubt.high, doubt.columns).scaled(1 / abs(base))


def planes(own: Sublattice, across: int, first: Sublattice) -> Slices:
    """Group the largest grain's columns into the planes that one crosses along lattice vector 0 or 1.

    Distances are at right angles to the planes, from the first plane of the `first` site, so that every site's profile
    has the same axis.
    """
    normal = np.linalg.inv(own.vectors)[:, across]
    normal = normal / np.linalg.norm(normal)
    first_indices = np.where(first.grain == 0, first.cells[:, across], np.inf)
    start = first.square_points[first_indices == first_indices.min()].mean(axis=0)
    indices = own.cells[:, across]
    lowest = int(indices[own.grain == 0].min())
    return Slices(np.where(own.grain == 0, indices - lowest, -1), (own.square_points - start) @ normal, lowest)


def along_line(own: Sublattice, line: Corners) -> Slices:
    """Group the columns that lie near a line into steps of one cell along it, from its start."""
    start, end = np.reshape(line, (2, 2)) * own.pixel_sides
    length = float(np.linalg.norm(end - start))
    cell = cell_size(own.vectors)
    direction = (end - start) / max(length, 1e-9)
    distances = (own.square_points - start) @ direction
    aside = (own.square_points - start) @ perpendicular(direction)
    near = (np.abs(aside) <= LINE_HALF_WIDTH * cell) & (distances >= 0) & (distances <= length)
    if length < cell or near.sum() < 2:
        raise InputError("That line passes too few columns; draw a longer one, across the crystal.")
    # Where the line runs along the lattice, each step should hold one plane, and not parts of two.
    step = np.abs(own.vectors @ direction).max()
    phase = np.angle(np.exp(2j * np.pi * distances[near] / step).sum()) / (2 * np.pi)
    numbers = np.rint(distances / step - phase).astype(int)
    return Slices(np.where(near, numbers - numbers[near].min(), -1), distances)


def perpendicular(vector: Floats) -> Floats:
    """Turn a vector by a right angle, from +x towards +y."""
    x, y = vector
    return np.array([-y, x])


def slice_weights(field: Field, slices: Slices) -> sparse.csr_array:
    """Return the matrix (groups, n) that gives the mean of each group in which the quantity is defined."""
    rows = np.flatnonzero((slices.groups >= 0) & field.defined)
    kept, groups = np.unique(slices.groups[rows], return_inverse=True)
    return averaging(sparse.csr_array((np.ones(len(rows)), (groups, rows)), (len(kept), len(field.values))))


def slice_details(field: Field, slices: Slices) -> tuple[Ints, Floats]:
    """Return each group's index, and the sd of its columns about their mean."""
    weights = slice_weights(field, slices)
    values = np.nan_to_num(field.values)
    counts = np.diff(weights.indptr)
    own_group_means = (weights > 0).T @ (weights @ values)
    squares = weights @ (values - own_group_means) ** 2 * counts
    indices = slices.first + np.rint(weights @ slices.groups).astype(int)
    return indices, np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))


def profile_of(field: Field, slices: Slices) -> tuple[Floats, list[Mean]]:
    """Return each group's mean distance, and its mean."""
    weights = slice_weights(field, slices)
    counts = np.diff(weights.indptr).tolist()
    means = list(map(mean_from, weights @ field.values, weights @ field.errors.T, counts))
    return weights @ slices.distances, means
