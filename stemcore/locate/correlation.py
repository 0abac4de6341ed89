"""Normalised cross-correlation with a Gaussian spot, and its peaks."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stemcore.locate.kernels.bilinear import NO_STEP, sampled
from stemcore.runtime.arrays import Floats, binned_by, vertex

_WORKING_CELL = 14  # px; finer sampling than this is binned away, since least squares refines the result
_SPOT_WIDTH = 0.11  # of the cell: on the narrow side of real columns, so that neighbours stay apart
_SPOT_REACH = 0.3  # of the cell: nearly three widths, and short of the nearest other column
_WEAKEST_PEAK = 0.25  # of the correlation that the good peaks reach: low, since indexing weeds out the rest


@dataclass(frozen=True)
class SpotMap:
    """A spot map says how much the image looks like a column at each place."""

    response: Floats  # covariance with the spot: it grows with the column's height and ignores the background
    local_mean: Floats  # over the spot's square: it grows with the column's width too
    binning: int
    peaks: Floats  # (n, 2) maxima of the normalised correlation, in the image's pixels

    def response_at(self, points: Floats, steps: Floats = NO_STEP) -> Floats:
        """Interpolate the response at points of the image, or at these steps from each."""
        return self.sample(self.response, points, steps)

    def sample(self, values: Floats, points: Floats, steps: Floats = NO_STEP) -> Floats:
        """Interpolate one of the binned maps at points of the image, or at these steps from each."""
        return sampled(values, (points - (self.binning - 1) / 2) / self.binning, steps / self.binning)


def correlate_with_spot(pixels: Floats, cell: float) -> SpotMap:
    """Correlate an image with a spot that suits a cell of this size in px, and find the peaks."""
    binning = max(1, int(cell // _WORKING_CELL))
    binned = binned_by(pixels, binning)
    binned_cell = cell / binning
    reach = max(2, round(_SPOT_REACH * binned_cell))
    side = 2 * reach + 1
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (_SPOT_WIDTH * binned_cell)) ** 2)
    spot = np.outer(profile, profile)

    local_mean = ndimage.uniform_filter(binned, side)
    local_variance = np.maximum(ndimage.uniform_filter(binned**2, side) - local_mean**2, 0)
    # The small extra variance keeps flat areas, such as vacuum, from correlating by chance.
    local_variance += 0.02 * local_variance.mean()
    response = ndimage.correlate1d(binned, profile / side, axis=0)
    response = ndimage.correlate1d(response, profile / side, axis=1)
    response -= float(spot.mean()) * local_mean
    correlation = response / np.sqrt(float(spot.var()) * local_variance)
    peaks = maxima(correlation, reach) * binning + (binning - 1) / 2
    return SpotMap(response, local_mean, binning, peaks)


def maxima(values: Floats, reach: int) -> Floats:
    """Return the (x, y) of the clear local maxima, to a fraction of a pixel."""
    side = 2 * max(1, round(0.7 * reach)) + 1
    is_highest = (values == ndimage.maximum_filter(values, side)) & (values > 0)
    is_highest[[0, -1]] = False
    is_highest[:, [0, -1]] = False
    # Of equal neighbours, as on a saturated or noise-free column, keep the first.
    follows_another = is_highest[:-2, :-2] | is_highest[:-2, 1:-1] | is_highest[:-2, 2:] | is_highest[1:-1, :-2]
    is_highest[1:-1, 1:-1] &= ~follows_another
    y, x = np.nonzero(is_highest)
    if len(x) == 0:
        return np.empty((0, 2))
    is_clear = values[y, x] > _WEAKEST_PEAK * np.quantile(values[y, x], 0.95)
    y = y[is_clear]
    x = x[is_clear]
    dx = vertex(values[y, x - 1], values[y, x], values[y, x + 1])
    dy = vertex(values[y - 1, x], values[y, x], values[y + 1, x])
    return np.column_stack([x + dx, y + dy])
