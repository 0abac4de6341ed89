"""Displacements that alternate every few cells, as in an antiferroelectric. Such a domain has an axis, and no mean."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from stemcore.data.columns import find_cells
from stemcore.maps.averages import Mean, mean_from
from stemcore.runtime.arrays import Floats, Ints

_LAGS = np.array([(i, j) for i in range(4) for j in range(-3, 4) if (i, j) > (0, 0)])
_OPPOSED = 0.5  # the correlation, at some lag, that counts as alternating
_BY_CHANCE = 4.5  # the same, over the root of the number of pairs
_ABOVE_NOISE = 3.0  # in variance: hum in the scan alternates too


class Alternation(NamedTuple):
    size: Mean  # of the steps to either side of the mean
    axis_deg: Mean  # from 0 to 180
    period: float  # px


def axes_of(vectors: Floats) -> Floats:
    """Vectors (..., n, 2) less their mean, with their angles doubled, so that opposite ones become equal."""
    centred = (vectors - vectors.mean(axis=-2, keepdims=True)) @ (1, 1j)
    doubled = np.abs(centred) * np.exp(2j * np.angle(centred))
    return np.stack([doubled.real, doubled.imag], axis=-1)


def alternation_of(cells: Ints, lattice: Floats, values: Floats, errors: Floats) -> Alternation | None:
    """`values` are (n, 2), and `errors` (draws, n, 2)."""
    cases = np.concatenate([values[None], values + errors]) @ (1, 1j)
    cases -= cases.mean(axis=1, keepdims=True)
    doubled = np.sum(cases**2, axis=1)
    angles = (np.angle(doubled[0]) + np.angle(doubled * doubled[0].conjugate())) / 2
    along = (cases * np.exp(-1j * angles[:, None])).real
    if along[0].var() <= _ABOVE_NOISE * np.var(along[1:] - along[0]) or not _alternates(cells, along[0]):
        return None
    sizes = np.mean(along * np.sign(along[0]), axis=1)
    size = mean_from(sizes[0], sizes[1:] - sizes[0], len(cells))
    axis = mean_from(np.degrees(angles[0]) % 180, np.degrees(angles[1:] - angles[0]), len(cells))
    return Alternation(size, axis, _period(cells, lattice, along[0]))


def _alternates(cells: Ints, values: Floats) -> bool:
    others = find_cells(cells, cells[:, None] + _LAGS)
    pairs = np.maximum((others >= 0).sum(axis=0), 1)
    correlations = values @ np.where(others < 0, 0, values[others]) / (pairs * values.var())
    return bool(np.any(-correlations > np.maximum(_OPPOSED, _BY_CHANCE / np.sqrt(pairs))))


def _period(cells: Ints, lattice: Floats, values: Floats) -> float:
    grid = np.zeros(4 * np.ptp(cells, axis=0) + 4)
    grid[tuple((cells - cells.min(axis=0)).T)] = values
    peak = np.array(np.unravel_index(np.abs(fft.fft2(grid)).argmax(), grid.shape)) / grid.shape
    return float(1 / np.linalg.norm(np.linalg.inv(lattice) @ (peak - np.rint(peak))))
