"""Find the pixels at which the detector was at its limit."""

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Flags, Floats, sampled_quantile

_FEWEST_CLIPPED = 5  # pixels at the greatest value
_PLATEAU = 4  # pixels a side that are all alike
_BRIGHTEST = 0.98  # the quantile above which such a plateau counts


def saturated_pixels(pixels: Floats, usable: Flags) -> Flags:
    """Mark the pixels that are clipped at the greatest value, and bright patches without any noise."""
    values = pixels if usable.all() else np.where(usable, pixels, -np.inf)
    is_bright = values > sampled_quantile(pixels, usable, _BRIGHTEST)
    return _clipped(values) | _plateaus(values, is_bright)


def _clipped(values: Floats) -> Flags:
    """Mark the pixels at the greatest value, if far more have that than the next.

    A lone one is left to be judged as a spike, which spoils no column.
    """
    is_greatest = values == values.max()
    count = np.count_nonzero(is_greatest)
    if count >= _FEWEST_CLIPPED:
        next_greatest = values.max(where=~is_greatest, initial=-np.inf)
        if count >= 2 * np.count_nonzero(values == next_greatest):
            around = ndimage.correlate(is_greatest.astype(np.uint8), np.ones((3, 3), np.uint8), mode="constant")
            return is_greatest & (around > 1)
    return np.zeros(values.shape, bool)


def _plateaus(values: Floats, is_bright: Flags) -> Flags:
    corners = values[:-1, :-1]
    is_level = is_bright[:-1, :-1] & (corners == values[1:, :-1]) & (corners == values[:-1, 1:])
    if np.count_nonzero(is_level) < (_PLATEAU - 1) ** 2:
        return np.zeros(values.shape, bool)
    cores = ndimage.minimum_filter(np.pad(is_level, (0, 1)), _PLATEAU - 1)
    return ndimage.maximum_filter(cores, _PLATEAU + 1) & is_bright
