"""Displacements that alternate every few cells, as in an antiferroelectric. Such a domain has an axis, and no mean."""

from typing import NamedTuple

import numpy as np

from stemcore.data.columns import find_cells
from stemcore.locate.geometry import PLANE_FAMILIES
from stemcore.maps.averages import Mean, mean_from
from stemcore.maps.spectrum import strongest_frequency
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Floats, Ints

_LAGS = np.array([(i, j) for i in range(4) for j in range(-3, 4) if (i, j) > (0, 0)])
_OPPOSED = 0.5  # the correlation, at some lag, that counts as alternating
_BY_CHANCE = 4.5  # the same, over the root of the number of pairs
_ABOVE_NOISE = 3.0  # in variance: hum in the scan alternates too
_ALIASES = np.array([[0, 0], [1, 0], [-1, 0], [0, -1]])  # cycles a cell that the lattice cannot tell from none
_ON_PLANES = 0.04  # cycles a cell, between a wave's vector and the normal of a family of planes
_LEAST_SLIP = 0.15  # of a period
_SLIP_EXPLAINS = 0.5  # of what one wave of any period leaves of the planes' means
_SLIP_CLEAR = 6.0  # sds


class Alternation(NamedTuple):
    """An antipolar pattern of displacements."""

    size: Mean  # of the steps to either side of the mean
    axis_deg: Mean  # from 0 to 180
    period: float  # px


class Slip(NamedTuple):
    """A translation boundary, across which an antipolar pattern is out of step with itself."""

    x: float
    y: float
    along_deg: float
    share: float  # of a period, up to a half


class _Planes(NamedTuple):
    """The means of a map over a family of lattice planes."""

    indices: Ints
    means: Floats
    counts: Ints


class _WaveFit(NamedTuple):
    """A wave that is fitted with its own phase on either side of a plane."""

    squares: float  # that it leaves
    slip: float  # between the two phases, as a share of a period
    first_beyond: int  # the index of the first plane on the far side


def axes_of(vectors: Floats) -> Floats:
    """Return vectors (..., n, 2) less their mean and with their angles doubled, so that opposite ones become equal."""
    x, y = (component - component.mean(axis=-1, keepdims=True) for component in np.moveaxis(vectors, -1, 0))
    sizes = np.sqrt(x * x + y * y) + 1e-300
    return np.stack([(x * x - y * y) / sizes, 2 * x * y / sizes], axis=-1)


def alternation_of(cells: Ints, lattice: Floats, values: Floats, errors: Floats) -> Alternation | None:
    """Describe how vectors (n, 2) with these errors (draws, n, 2) alternate, or return None if they do not."""
    vectors = np.concatenate([values[None], values + errors])
    cases = vectors[..., 0] + 1j * vectors[..., 1]
    cases -= cases.mean(axis=1, keepdims=True)
    # Squaring doubles the angles. Each draw's axis is taken from the estimate's, so that none wraps round.
    doubled = np.sum(cases**2, axis=1)
    angles = (np.angle(doubled[0]) + np.angle(doubled * doubled[0].conjugate())) / 2
    along = (cases * np.exp(-1j * angles[:, None])).real
    estimates = along[0]
    if estimates.var() <= _ABOVE_NOISE * np.var(along[1:] - estimates) or not _alternates(cells, estimates):
        return None
    sizes = np.mean(along * np.sign(estimates), axis=1)
    size = mean_from(sizes[0], sizes[1:] - sizes[0], len(cells))
    axis = mean_from(np.degrees(angles[0]) % 180, np.degrees(angles[1:] - angles[0]), len(cells))
    wave_vector = np.linalg.inv(lattice) @ strongest_frequency(cells, estimates[:, None])
    return Alternation(size, axis, float(1 / np.linalg.norm(wave_vector)))


def _alternates(cells: Ints, values: Floats) -> bool:
    others = find_cells(cells, cells[:, None] + _LAGS)
    pairs = np.maximum((others >= 0).sum(axis=0), 1)
    correlations = values @ np.where(others < 0, 0, values[others]) / (pairs * values.var())
    return bool(np.any(-correlations > np.maximum(_OPPOSED, _BY_CHANCE / np.sqrt(pairs))))


def find_slip(own: Sublattice, values: Floats) -> Slip | None:
    """Find a translation boundary along the crests of a wave in these values: on its two sides the phase differs."""
    crests = _crests_of(strongest_frequency(own.cells, values[:, None]))
    if crests is None:
        return None
    family, frequency = crests
    indices, plane_of = np.unique(own.cells @ family, return_inverse=True)
    counts = np.bincount(plane_of)
    planes = _Planes(indices, np.bincount(plane_of, values) / counts, counts)

    # A slip shifts the spectrum's peak, so the period is taken to be a whole number of planes.
    period = round(1 / frequency)
    fits = [_fit_wave(planes, 1 / period, start) for start in indices[period : len(indices) - period + 1]]
    if not fits:
        return None
    broken = min(fits, key=lambda fit: fit.squares)
    nearby_frequencies = frequency + np.linspace(-1, 1, 41) / len(indices)
    unbroken = min(_fit_wave(planes, nearby, indices[-1] + 1).squares for nearby in nearby_frequencies)
    variance = np.sum((values - planes.means[plane_of]) ** 2) / max(len(values) - len(indices), 1)
    least_gain = max(_SLIP_EXPLAINS * unbroken, _SLIP_CLEAR**2 * variance)
    if broken.slip < _LEAST_SLIP or unbroken - broken.squares < least_gain:
        return None

    is_beside = np.abs(indices[plane_of] - broken.first_beyond + 0.5) < 1
    x, y = own.points[is_beside].mean(axis=0).tolist()
    normal_x, normal_y = np.linalg.inv(own.vectors) @ family
    return Slip(x, y, float(np.degrees(np.arctan2(normal_y, normal_x)) + 90) % 180, broken.slip)


def _crests_of(frequency: Floats) -> tuple[Ints, float] | None:
    """Return the family of planes that a wave's crests follow, and its cycles a plane; or None if they follow none."""
    aliases = frequency + _ALIASES
    cycles = aliases @ PLANE_FAMILIES.T / np.sum(PLANE_FAMILIES**2, axis=1)
    misses = np.linalg.norm(aliases[:, None] - cycles[..., None] * PLANE_FAMILIES, axis=-1)
    alias, family = np.unravel_index(misses.argmin(), misses.shape)
    if misses.min() > _ON_PLANES or not cycles[alias, family]:
        return None
    return PLANE_FAMILIES[family], abs(cycles[alias, family])


def _fit_wave(planes: _Planes, frequency: float, first_beyond: int) -> _WaveFit:
    phases = 2 * np.pi * frequency * planes.indices
    waves = np.column_stack([np.cos(phases), np.sin(phases)])
    is_beyond = planes.indices[:, None] >= first_beyond
    weights = np.sqrt(planes.counts)
    terms = np.column_stack([np.where(is_beyond, 0, waves), np.where(is_beyond, waves, 0), np.ones(len(waves))])
    terms *= weights[:, None]
    coefficients = np.linalg.lstsq(terms, weights * planes.means, 1e-6)[0]
    squares = np.sum((weights * planes.means - terms @ coefficients) ** 2)
    cos_before, sin_before, cos_beyond, sin_beyond, _ = coefficients
    slip = np.angle(complex(cos_beyond, sin_beyond) * complex(cos_before, -sin_before)) / (2 * np.pi)
    return _WaveFit(float(squares), float(abs(slip)), first_beyond)
