"""Single pixels that are far from their neighbours: X-rays on the detector, and dead or dropped samples."""

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.parallel import in_bands

_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]]) / 8
_LEVELS = 8
_MOST_JUDGED = 100_000  # pixels
_FAR = 3.0  # times the 99th percentile: nearly 8 sd of normal noise, and beyond the tail of a few counted electrons


def find_spikes(pixels: Floats, usable: Flags) -> Flags:
    """Each pixel is judged against the noise at its neighbours' brightness."""
    around = ndimage.correlate(pixels, _RING)
    gaps = np.empty_like(around)

    def compare(rows: slice) -> None:
        np.abs(pixels[rows] - around[rows], out=gaps[rows])

    in_bands(compare, pixels.shape)
    if not usable.all():
        gaps *= ndimage.minimum_filter(usable, 3)
    step = 1 + 2 * (gaps.size // _MOST_JUDGED)  # odd, so that it does not keep to a few of the image's columns
    sample = step * np.flatnonzero(gaps.ravel()[::step])
    if len(sample) < 100 * _LEVELS:
        return np.zeros_like(usable)
    sample = sample[len(sample) % _LEVELS :]
    groups = sample[np.argsort(around.ravel()[sample])].reshape(_LEVELS, -1)
    levels = around.ravel()[groups[:, groups.shape[1] // 2]]
    usual = np.sort(gaps.ravel()[groups])[:, int(0.99 * groups.shape[1])]
    spikes = gaps > _FAR * usual.min()
    spikes[spikes] = gaps[spikes] > _FAR * np.interp(around[spikes], levels, np.maximum.accumulate(usual))
    return spikes
