"""Normalised cross-correlation with a Gaussian spot, and its peaks."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stemcore.locate.kernels.bilinear import NO_STEP, sampled
from stemcore.runtime.arrays import Floats, binned_by, vertex
from stemcore.runtime.parallel import in_bands

_WORKING_CELL = 14  # px; finer sampling than this is binned away, since least squares refines the result
_SPOT_WIDTH = 0.11  # of the cell: on the narrow side of real columns, so that neighbours stay apart
_SPOT_REACH = 0.3  # of the cell: nearly three widths, and short of the nearest other column
_WEAKEST_PEAK = 0.25  # of the correlation that the good peaks reach: low, since indexing weeds out the rest


@dataclass(frozen=True)
class SpotMap:
    """How much the image looks like a column at each place."""

    response: Floats  # covariance with the spot: it grows with the column's height and ignores the background
    local_mean: Floats  # over the spot's square: it grows with the column's width too
    binning: int
    peaks: Floats  # (n, 2) maxima of the normalised correlation, in the image's pixels

    def response_at(self, points: Floats, steps: Floats = NO_STEP) -> Floats:
        return self.sample(self.response, points, steps)

    def sample(self, values: Floats, points: Floats, steps: Floats = NO_STEP) -> Floats:
        return sampled(values, (points - (self.binning - 1) / 2) / self.binning, steps / self.binning)


def correlate_with_spot(pixels: Floats, cell: float) -> SpotMap:
    binning = max(1, int(cell // _WORKING_CELL))
    binned = binned_by(pixels, binning)
    cell /= binning
    reach = max(2, round(_SPOT_REACH * cell))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (_SPOT_WIDTH * cell)) ** 2)
    spot, side = np.outer(profile, profile), 2 * reach + 1

    local_mean = ndimage.uniform_filter(binned, side)
    response = ndimage.correlate1d(ndimage.correlate1d(binned, profile / side, axis=0), profile / side, axis=1)
    correlation = ndimage.uniform_filter(binned**2, side)  # it is worked out in place, from the mean squares

    def centre(rows: slice) -> float:
        response[rows] -= float(spot.mean()) * local_mean[rows]
        return float(np.maximum(correlation[rows] - local_mean[rows] ** 2, 0, out=correlation[rows]).sum())

    def normalise(rows: slice) -> None:
        correlation[rows] = response[rows] / np.sqrt(float(spot.var()) * (correlation[rows] + extra))

    # The small extra variance keeps flat areas, such as vacuum, from correlating by chance.
    extra = 0.02 * sum(in_bands(centre, binned.shape)) / binned.size
    in_bands(normalise, binned.shape)
    return SpotMap(response, local_mean, binning, maxima(correlation, reach) * binning + (binning - 1) / 2)


def maxima(values: Floats, reach: int) -> Floats:
    """(x, y) of the clear local maxima, to a fraction of a pixel."""
    highest = (values == ndimage.maximum_filter(values, 2 * max(1, round(0.7 * reach)) + 1)) & (values > 0)
    highest[[0, -1]] = highest[:, [0, -1]] = False
    # Of equal neighbours, as on a saturated or noise-free column, keep one.
    highest[1:-1, 1:-1] &= ~(highest[:-2, :-2] | highest[:-2, 1:-1] | highest[:-2, 2:] | highest[1:-1, :-2])
    y, x = np.divmod(np.flatnonzero(highest), highest.shape[1])
    if len(x) == 0:
        return np.empty((0, 2))
    clear = values[y, x] > _WEAKEST_PEAK * np.quantile(values[y, x], 0.95)
    y, x = y[clear], x[clear]

    across, down = vertex(*(values[y, x + k] for k in (-1, 0, 1))), vertex(*(values[y + k, x] for k in (-1, 0, 1)))
    return np.column_stack([x + across, y + down])
