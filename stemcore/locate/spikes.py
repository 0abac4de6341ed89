"""Single pixels that are far from their neighbours: X-rays on the detector, and dead or dropped samples."""

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Flags, Floats

_LEVELS = 8
_FAR = 3.0  # times the 99th percentile: nearly 8 sd of normal noise, and beyond the tail of a few counted electrons


def find_spikes(pixels: Floats, usable: Flags) -> Flags:
    """Each pixel is judged against the noise at its neighbours' brightness."""
    around = (9 * ndimage.uniform_filter(pixels, 3) - pixels) / 8
    gaps = np.abs(pixels - around) * ndimage.minimum_filter(usable, 3)
    sample = np.flatnonzero(gaps)[:: 1 + gaps.size // 500_000]
    if len(sample) < 100 * _LEVELS:
        return np.zeros_like(usable)
    groups = np.array_split(sample[np.argsort(around.ravel()[sample])], _LEVELS)
    levels, usual = np.transpose(
        [(np.median(around.ravel()[at]), np.quantile(gaps.ravel()[at], 0.99)) for at in groups]
    )
    spikes = gaps > _FAR * usual.min()
    spikes[spikes] = gaps[spikes] > _FAR * np.interp(around[spikes], levels, np.maximum.accumulate(usual))
    return spikes
