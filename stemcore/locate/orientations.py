"""Find how a crystal is turned or mirrored in the part of the frame that its known grains do not explain."""

import numpy as np
from scipy import fft, ndimage

from stemcore.locate.geometry import cell_size
from stemcore.locate.grains import FEWEST_CELLS, Grain
from stemcore.locate.matching import Detail, MeanCell
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.parallel import for_each

_LARGEST_SPECTRUM = 1024  # px a side


def other_orientations(detail: Detail, cell: MeanCell, grains: list[Grain], good_score: float) -> list[Floats]:
    """List the cell's vectors, turned or mirrored so as to match the spectrum of the unexplained part.

    The least turned come first, since of patterns that look alike only the first is tried.
    """
    size = cell_size(cell.vectors) / detail.binning
    is_unexplained = _unexplained(detail, grains, good_score, size)
    if is_unexplained.sum() < FEWEST_CELLS * size**2 / 3:
        return []
    taper = ndimage.uniform_filter(is_unexplained.astype(np.float32), round(size) | 1)
    amplitudes = _amplitude_spectrum(detail.values * taper, size)

    bases = _turned_and_mirrored(cell.vectors)
    indices, weights = _strong_reflections(cell)
    fx, fy = len(amplitudes) * detail.binning * np.einsum("mapv,kv->pmak", np.linalg.inv(bases), indices)
    strengths = ndimage.map_coordinates(amplitudes, [fy, fx], order=1, mode="grid-wrap") @ weights
    level = np.median(strengths)
    is_peak = strengths == ndimage.maximum_filter1d(strengths, 13, mode="wrap")
    is_strong = (strengths > level + 0.6 * (strengths.max() - level)) & (strengths > 1.3 * level)
    return sorted(bases[is_peak & is_strong], key=lambda vectors: float(np.abs(vectors - cell.vectors).sum()))


def _unexplained(detail: Detail, grains: list[Grain], good_score: float, size: float) -> Flags:
    """Mark the binned pixels that are more than a cell from the frame, and from every cell that matches well."""
    height, width = detail.values.shape
    matched = np.vstack([grain.points[grain.smoothed_scores() > 0.93 * good_score] for grain in grains])
    x, y = np.clip(np.rint(detail.to_binned(matched)).astype(int), 0, (width - 1, height - 1)).T
    is_origin = np.zeros((height, width), bool)
    is_origin[y, x] = True
    return ~ndimage.maximum_filter(is_origin, 2 * round(size) + 1, mode="constant", cval=True)


def _amplitude_spectrum(values: Floats, size: float) -> Floats:
    """Return the smoothed Fourier amplitudes of square tiles, summed in power. `size` is the cell's, in pixels."""
    height, width = values.shape
    side = min(max(height, width), _LARGEST_SPECTRUM)
    tiles = [
        values[top : top + side, left : left + side] for top in range(0, height, side) for left in range(0, width, side)
    ]
    power = sum(for_each(lambda tile: np.abs(fft.fft2(tile, (side, side))) ** 2, tiles))
    # Grains differ in strain, so their peaks may be a little off the circle.
    return np.asarray(np.sqrt(ndimage.gaussian_filter(power, max(1.0, 0.02 * side / size), mode="wrap")))


def _turned_and_mirrored(vectors: Floats) -> Floats:
    """Return the vectors and their mirror image at every half degree, as [mirrored, angle, vector, coordinate]."""
    angles = np.radians(np.arange(0, 360, 0.5))
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
    mirrored = vectors * (1, -1)
    return np.array([vectors @ turns, mirrored @ turns])


def _strong_reflections(cell: MeanCell) -> tuple[Floats, Floats]:
    """Return the indices (h, k) of the mean cell's strong Fourier coefficients, and their amplitudes."""
    amplitudes = np.abs(fft.fft2(cell.values))
    amplitudes[0, 0] = 0
    is_strong = amplitudes > 0.2 * amplitudes.max()
    orders = np.rint(fft.fftfreq(len(amplitudes), 1 / len(amplitudes)))
    return orders[np.argwhere(is_strong)], amplitudes[is_strong]
