"""Displacements that alternate every few cells, as in an antiferroelectric. Such a domain has an axis, and no mean."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from stemcore.data.columns import find_cells
from stemcore.locate.geometry import PLANE_FAMILIES
from stemcore.maps.averages import Mean, mean_from
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints

_LAGS = np.array([(i, j) for i in range(4) for j in range(-3, 4) if (i, j) > (0, 0)])
_OPPOSED = 0.5  # the correlation, at some lag, that counts as alternating
_BY_CHANCE = 4.5  # the same, over the root of the number of pairs
_ABOVE_NOISE = 3.0  # in variance: hum in the scan alternates too
_PADDING = 4
_ON_PLANES = 0.04  # cycles a cell, between a wave's vector and the normal of a family of planes
_LEAST_SLIP = 0.15  # of a period
_SLIP_EXPLAINS = 0.5  # of what one wave of any period leaves of the planes' means
_SLIP_CLEAR = 6.0  # sds


class Alternation(NamedTuple):
    size: Mean  # of the steps to either side of the mean
    axis_deg: Mean  # from 0 to 180
    period: float  # px


class Slip(NamedTuple):
    x: float
    y: float
    along_deg: float
    share: float  # of a period, up to a half


def axes_of(vectors: Floats) -> Floats:
    """Vectors (..., n, 2) less their mean, with their angles doubled, so that opposite ones become equal."""
    x, y = (along - along.mean(axis=-1, keepdims=True) for along in np.moveaxis(vectors, -1, 0))
    sizes = np.sqrt(x * x + y * y) + 1e-300
    return np.stack([(x * x - y * y) / sizes, 2 * x * y / sizes], axis=-1)


def alternation_of(cells: Ints, lattice: Floats, values: Floats, errors: Floats) -> Alternation | None:
    """`values` are (n, 2), and `errors` (draws, n, 2)."""
    cases = np.ascontiguousarray(np.concatenate([values[None], values + errors]), float).view(complex)[..., 0]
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
    return float(1 / np.linalg.norm(np.linalg.inv(lattice) @ strongest_frequency(cells, values[:, None])))


def strongest_frequency(cells: Ints, values: Floats, fewest_periods: float = 0.0) -> Floats:
    """In cycles a cell along each lattice vector, from -1/2 to 1/2. `values` is (n, components)."""
    sides = np.ptp(cells, axis=0) + 1
    grid = np.zeros((values.shape[1], *map(fft.next_fast_len, _PADDING * sides)), np.float32)
    grid[:, *(cells - cells.min(axis=0)).T] = values.T
    powers = np.sum(np.abs(fft.rfft2(grid)) ** 2, axis=0)
    frequencies = np.stack(np.meshgrid(fft.fftfreq(grid.shape[1]), fft.rfftfreq(grid.shape[2]), indexing="ij"), -1)
    powers *= np.linalg.norm(frequencies * sides, axis=-1) >= fewest_periods
    return np.asarray(frequencies[np.unravel_index(powers.argmax(), powers.shape)])


def find_slip(own: Sublattice, values: Floats) -> Slip | None:
    """A translation boundary along the crests of a wave in these values: on its two sides the phase differs."""
    frequency = strongest_frequency(own.cells, values[:, None])
    aliases = frequency + np.array([[0, 0], [1, 0], [-1, 0], [0, -1]])
    cycles = aliases @ PLANE_FAMILIES.T / np.sum(PLANE_FAMILIES**2, axis=1)
    misses = np.linalg.norm(aliases[:, None] - cycles[..., None] * PLANE_FAMILIES, axis=-1)
    alias, family = np.unravel_index(misses.argmin(), misses.shape)
    if misses.min() > _ON_PLANES or not cycles[alias, family]:
        return None
    planes, plane = np.unique(own.cells @ PLANE_FAMILIES[family], return_inverse=True)
    counts, usual = np.bincount(plane), abs(cycles[alias, family])
    means, weights = np.bincount(plane, values) / counts, np.sqrt(counts)

    def fitted(cycles: float, is_beyond: Flags) -> tuple[float, Floats]:
        waves = np.column_stack([np.cos(2 * np.pi * cycles * planes), np.sin(2 * np.pi * cycles * planes)])
        terms = weights[:, None] * np.column_stack(
            [waves * ~is_beyond[:, None], waves * is_beyond[:, None], 1 + 0 * means]
        )
        found = np.linalg.lstsq(terms, weights * means, 1e-6)[0]
        return float(np.sum((weights * means - terms @ found) ** 2)), found

    # A slip shifts the spectrum's peak, so the period is taken to be a whole number of planes.
    whole, period = 1 / round(1 / usual), round(1 / usual)
    unbroken = min(fitted(cycles, planes < planes[0])[0] for cycles in usual + np.linspace(-1, 1, 41) / len(planes))
    tried = [(*fitted(whole, planes >= start), start) for start in planes[period : len(planes) - period + 1]]
    if not tried:
        return None
    squares, (cos_1, sin_1, cos_2, sin_2, _), start = min(tried, key=lambda found: found[0])
    share = abs(np.angle(complex(cos_2, sin_2) * complex(cos_1, -sin_1))) / (2 * np.pi)
    within = np.sum((values - means[plane]) ** 2) / max(len(values) - len(planes), 1)
    if share < _LEAST_SLIP or unbroken - squares < max(_SLIP_EXPLAINS * unbroken, _SLIP_CLEAR**2 * within):
        return None
    x, y = own.points[np.abs(planes[plane] - start + 0.5) < 1].mean(axis=0).tolist()
    normal = np.linalg.inv(own.vectors) @ PLANE_FAMILIES[family]
    return Slip(x, y, float(np.degrees(np.arctan2(normal[1], normal[0])) + 90) % 180, float(share))
