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

_SHORTEST, _LONGEST = 0.3, 3.0  # lengths that are tried: in cells, and in the crystal's width
_LENGTHS = 48
_MOST_BANDS = 400  # of frequencies that are alike in length
_EVIDENCE = 3.0  # nats, for a correlation over none
_FARTHEST = 12  # cells, of the curve


class Correlation(NamedTuple):
    """Distances are in pixels."""

    length: float  # the posterior's median; NaN if neighbours are no more alike than their errors make them
    low: float  # of its 95% interval
    high: float  # infinite if the crystal is too small to bound it
    share: float  # of the true variance, that is correlated
    distances: Floats
    measured: Floats  # the correlation at those
    corrected: Floats  # the same without the errors; NaN if the map is nearly all errors


def correlation_of(grid: Gridded) -> Correlation:
    values, errors = (part - part.mean(axis=-1, keepdims=True) for part in (grid.values, grid.errors))
    # With twice the padding, these are sums over the pairs of columns at each step.
    powers = [grid.power(part, 2) for part in (np.ones(len(values)), values, errors)]
    pairs, seen, expected = (fft.ifft2(power).real for power in powers)
    cell = cell_size(grid.vectors)
    steps = np.linalg.norm((grid.frequencies(2) * 2 * grid.sides) @ grid.vectors, axis=-1) / cell
    rings = np.minimum(np.rint(steps).astype(int), min(_FARTHEST, grid.sides.max() // 2) + 1).ravel()
    counts, far, products, noise = (
        np.bincount(rings, part.ravel())[:-1] for part in (pairs, pairs * steps, seen, expected)
    )
    at = counts > 0.5 / len(values)
    measured, real = products[at] / counts[at], (products - noise)[at] / counts[at]
    corrected = real / real[0] if real[0] > 0.1 * measured[0] else real * np.nan
    length, low, high, share = _length(grid, pairs, steps, powers[1][::2, ::2], powers[2][::2, ::2])
    distances = cell * far[at] / counts[at]
    return Correlation(cell * length, cell * low, cell * high, share, distances, measured / measured[0], corrected)


def _length(grid: Gridded, pairs: Floats, steps: Floats, seen: Floats, errors: Floats) -> tuple[float, ...]:
    """In cells, with its interval, and the share."""
    sizes = np.linalg.norm(grid.frequencies() @ np.linalg.inv(grid.vectors).T, axis=-1).ravel()
    order = np.argsort(sizes)[1:]  # the mean is not known
    starts = np.unique(np.geomspace(1, len(order), _MOST_BANDS, endpoint=False).astype(int)) - 1
    counts = np.diff(starts, append=len(order))

    def banded(power: Floats) -> Floats:
        return np.asarray(np.add.reduceat(power.ravel()[order], starts) / counts)

    # Each wave comes twice, and where the crystal does not fill its grid, neighbouring waves are partly one.
    weights = counts / 2 * len(grid.values) / sizes.size
    seen, errors, total = banded(seen), banded(errors), float(seen.mean())
    lengths = np.geomspace(_SHORTEST, _LONGEST * grid.sides.max(), _LENGTHS)
    correlated, single = np.geomspace(0.003, 30, 60)[:, None, None], np.linspace(0, 1.1, 23)[:, None] ** 2

    def log_likelihood(power: Floats) -> Floats:
        expected = errors + total * (power + single)
        return np.asarray(-(np.log(expected) + seen / expected) @ weights)

    spectra = (banded(fft.fft2(pairs * np.exp(-steps / length)).real[::2, ::2]) for length in lengths)
    logs = np.array([log_likelihood(correlated * np.maximum(spectrum, 0)) for spectrum in spectra])
    if logs.max() - log_likelihood(np.zeros(1)).max() < _EVIDENCE:
        return np.nan, np.nan, np.nan, 0.0
    posterior = np.exp(logs - logs.max())
    each = posterior.sum(axis=(1, 2)) / posterior.sum()
    length, low, high = np.exp(np.interp([0.5, 0.025, 0.975], np.cumsum(each) - each / 2, np.log(lengths)))
    share = np.average(np.broadcast_to((correlated / (correlated + single))[..., 0], logs.shape), weights=posterior)
    return float(length), float(low), float(high if high < grid.sides.max() else np.inf), float(share)
