"""Single pixels that are far from their neighbours: X-rays on the detector, and dead or dropped samples."""

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Flags, Floats

_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]]) / 8
_LEVELS = 8
_MOST_JUDGED = 100_000  # pixels
_FAR = 3.0  # times the 99th percentile: nearly 8 sd of normal noise, and beyond the tail of a few counted electrons


def find_spikes(pixels: Floats, usable: Flags) -> Flags:
    """Mark the pixels that differ from their neighbours' mean by far more than the noise at that brightness."""
    neighbour_means = ndimage.correlate(pixels, _RING)
    deviations = np.abs(pixels - neighbour_means)
    if not usable.all():
        deviations *= ndimage.minimum_filter(usable, 3)
    step = 1 + 2 * (deviations.size // _MOST_JUDGED)  # odd, so that it does not keep to a few of the image's columns
    sample = step * np.flatnonzero(deviations.ravel()[::step])
    if len(sample) < 100 * _LEVELS:
        return np.zeros_like(usable)

    # The sample is split into equal groups by brightness, and each has its own 99th percentile.
    group_size, surplus = divmod(len(sample), _LEVELS)
    sample = sample[surplus:]
    groups = sample[np.argsort(neighbour_means.ravel()[sample])].reshape(_LEVELS, group_size)
    levels = neighbour_means.ravel()[groups[:, group_size // 2]]
    percentiles = np.sort(deviations.ravel()[groups])[:, int(0.99 * group_size)]
    spikes = deviations > _FAR * percentiles.min()  # only these need a limit of their own
    limits = _FAR * np.interp(neighbour_means[spikes], levels, np.maximum.accumulate(percentiles))
    spikes[spikes] = deviations[spikes] > limits
    return spikes
