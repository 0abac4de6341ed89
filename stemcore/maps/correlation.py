"""How a map's correlation falls with distance, once its errors are taken out.

The true map is a field whose correlation is exp(−distance / length), plus disorder between single columns. The length's
posterior comes from the debiased Whittle likelihood (Sykulski and others, 2019), with the errors' own spectrum added.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from stemcore.locate.geometry import cell_size
from stemcore.maps.spectrum import Gridded
from stemcore.runtime.arrays import Floats

_SHORTEST = 0.3  # cells, of the lengths that are tried
_LONGEST = 3.0  # widths of the crystal
_LENGTHS = 48
# The variances that are tried, as shares of the map's, on the axes (correlated, single, band).
_CORRELATED_SHARES = np.geomspace(0.003, 30, 60)[:, None, None]
_SINGLE_SHARES = np.linspace(0, 1.1, 23)[:, None] ** 2
_MOST_BANDS = 400  # of frequencies that are alike in length
_EVIDENCE = 3.0  # nats, for a correlation over none
_FARTHEST = 12  # cells, of the curve
_PADDING = 2  # with which the transform of a power spectrum is a sum over the pairs of columns at each step
_LEAST_REAL = 0.1  # of the variance, for a curve without the errors


class Correlation(NamedTuple):
    """How a quantity's correlation falls with distance. Lengths and distances are in pixels.

    Attributes
    ----------
    length : float
        The posterior median of the length in exp(−distance / length). It is NaN if neighbours are no more alike than
        their errors make them.
    low, high : float
        The ends of its 95% interval. `high` is infinite if the crystal is too small to bound it.
    share : float
        The share of the true variance that is correlated; the rest is disorder between single columns.
    distances : numpy.ndarray
        The distances at which the two curves are given, from 0.
    measured : numpy.ndarray
        The correlation of the measured values.
    corrected : numpy.ndarray
        The correlation without the errors. It is NaN if the map is nearly all errors.
    """

    length: float
    low: float
    high: float
    share: float
    distances: Floats
    measured: Floats
    corrected: Floats


def correlation_of(grid: Gridded) -> Correlation:
    """Return a map's correlation curve, and the correlation length that fits its spectrum."""
    value_power = grid.power(grid.values - grid.values.mean(), _PADDING)
    error_power = grid.power(grid.errors - grid.errors.mean(axis=1, keepdims=True), _PADDING)
    pairs = fft.ifft2(grid.power(np.ones(len(grid.values)), _PADDING)).real
    cell = cell_size(grid.vectors)
    lags = grid.frequencies(_PADDING) * _PADDING * grid.sides
    steps = np.linalg.norm(lags @ grid.vectors, axis=-1) / cell

    farthest = min(_FARTHEST, grid.sides.max() // 2)
    rings = np.minimum(np.rint(steps).astype(int), farthest + 1).ravel()

    def by_ring(sums: Floats) -> Floats:
        return np.asarray(np.bincount(rings, sums.ravel())[:-1], float)

    counts = by_ring(pairs)
    has_pairs = counts > 0.5 / len(grid.values)

    def mean_by_ring(sums: Floats) -> Floats:
        return np.asarray(by_ring(sums)[has_pairs] / counts[has_pairs])

    measured = mean_by_ring(fft.ifft2(value_power).real)
    real = measured - mean_by_ring(fft.ifft2(error_power).real)
    corrected = real / real[0] if real[0] > _LEAST_REAL * measured[0] else np.full_like(real, np.nan)
    length, low, high, share = _fit_length(grid, pairs, steps, _unpadded(value_power), _unpadded(error_power))
    distances = cell * mean_by_ring(pairs * steps)
    return Correlation(cell * length, cell * low, cell * high, share, distances, measured / measured[0], corrected)


def _unpadded(power: Floats) -> Floats:
    return power[::_PADDING, ::_PADDING]


def _fit_length(
    grid: Gridded, pairs: Floats, steps: Floats, value_power: Floats, error_power: Floats
) -> tuple[float, float, float, float]:
    """Return the correlation length in cells, the ends of its interval, and the correlated share of the variance."""
    wavenumbers = np.linalg.norm(grid.frequencies() @ np.linalg.inv(grid.vectors).T, axis=-1).ravel()
    order = np.argsort(wavenumbers)[1:]  # the mean is not known
    starts = np.unique(np.geomspace(1, len(order), _MOST_BANDS, endpoint=False).astype(int)) - 1
    counts = np.diff(starts, append=len(order))

    def banded(power: Floats) -> Floats:
        return np.asarray(np.add.reduceat(power.ravel()[order], starts) / counts)

    # Each wave comes twice, and where the crystal does not fill its grid, neighbouring waves are partly one.
    weights = counts / 2 * len(grid.values) / wavenumbers.size
    seen = banded(value_power)
    noise = banded(error_power)
    variance = float(value_power.mean())

    def log_likelihood(correlated_power: Floats) -> Floats:
        expected = noise + variance * (correlated_power + _SINGLE_SHARES)
        return np.asarray(-(np.log(expected) + seen / expected) @ weights)

    def spectrum(length: float) -> Floats:
        return np.maximum(banded(_unpadded(fft.fft2(pairs * np.exp(-steps / length)).real)), 0)

    width = grid.sides.max()
    lengths = np.geomspace(_SHORTEST, _LONGEST * width, _LENGTHS)
    logs = np.array([log_likelihood(_CORRELATED_SHARES * spectrum(length)) for length in lengths])
    if logs.max() - log_likelihood(np.zeros(1)).max() < _EVIDENCE:
        return np.nan, np.nan, np.nan, 0.0
    posterior = np.exp(logs - logs.max())
    marginal = posterior.sum(axis=(1, 2)) / posterior.sum()
    cumulative = np.cumsum(marginal) - marginal / 2
    length, low, high = np.exp(np.interp([0.5, 0.025, 0.975], cumulative, np.log(lengths)))
    shares = (_CORRELATED_SHARES / (_CORRELATED_SHARES + _SINGLE_SHARES))[..., 0]
    share = np.average(np.broadcast_to(shares, logs.shape), weights=posterior)
    return float(length), float(low), float(high if high < width else np.inf), float(share)
