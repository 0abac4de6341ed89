"""Find which way the scan's rows run, by a rule that treats x and y alike, so that a transposed file gives the same."""

import numpy as np
from scipy import ndimage

from stemcore import fields
from stemcore.measure.kernels.records import XY
from stemcore.measure.scan import Scan
from stemcore.runtime.arrays import Flags, Floats

_SAMPLE = 400  # pixels a side, of the part of a large frame that is judged
_SMOOTHING = 0.5  # widths
_OUTLYING = 3.0  # times the median: a few lines, along an interface or dropped, say nothing of the rest


def rows_run_along_y(scan: Scan) -> bool:
    """Return whether whole lines stray more down the frame than across it."""
    middle = np.median(scan.starts[: scan.count, XY], axis=0)[::-1]
    top, left = np.clip(middle - _SAMPLE / 2, 0, np.maximum(np.subtract(scan.pixels.shape, _SAMPLE), 0)).astype(int)
    sample = np.s_[top : top + _SAMPLE, left : left + _SAMPLE]
    pixels = scan.pixels[sample]
    usable = ndimage.minimum_filter(scan.usable[sample], 3)
    smooth = ndimage.gaussian_filter(pixels, _SMOOTHING * scan.widths.min(), truncate=2.5)
    effects = [smooth - smooth.mean(), *np.gradient(smooth)]  # of a line's gain and shifts
    along_x = sum(_straying(pixels, effect, usable) for effect in effects)
    along_y = sum(_straying(pixels.T, effect.T, usable.T) for effect in effects)
    return along_y > along_x


def _straying(pixels: Floats, effect: Floats, usable: Flags) -> float:
    """Return the typical chi-square of what changes from one row of these arrays to the next, in one effect.

    Rows stray at every frequency. The lattice, or a ripple that is the same in each row, has only a few.
    """
    scores = np.diff(pixels, 2, axis=0) * (effect * usable)[1:-1]
    line_scores = scores.sum(axis=1) / np.sqrt(np.sum(scores**2, axis=1) + 1e-30)
    limit = _OUTLYING * np.median(np.abs(line_scores))
    powers = fields.to_waves(np.clip(line_scores, -limit, limit), 1) ** 2
    return float(np.median(powers[len(powers) // 2 :]))
