"""The specimen as the frames together show it, and what one frame's rows should then have seen.

    frame[y, x] = (1 + gain_y) · template(x − shift_x_y, y − shift_y_y) + offset_y + residual

Only the smooth template is ever interpolated. Residuals move by whole pixels, so the sum's noise stays as white as
the frames' own, and a hot or missing pixel stays one pixel.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from stemcore.runtime.arrays import Floats, Ints

SHIFT_X, SHIFT_Y, GAIN, OFFSET, FIELDS = range(5)
SHIFTS = [SHIFT_X, SHIFT_Y]
RESIDUAL = FIELDS  # its index in a row's products, after the Jacobian's terms
_BLOCK = 2**16  # pixels that are worked on at once, so that they stay in the processor's cache
_OUTLIER = 6.0  # times the residuals' rms
_RINGS = 96
# Catmull and Rom's cubic: a row of weights for each power of the fraction.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


class Template:
    def __init__(self, values: Floats, margin: int) -> None:
        """Prepare an image for rows that are shifted in x by up to `margin` pixels."""
        self.values = values
        self._margin = margin
        self._padding = margin + 3  # the cubic reaches further
        padded = np.pad(values, ((0, 0), (self._padding, self._padding)), mode="edge")
        self._runs = sliding_window_view(padded, values.shape[1] + 3, axis=1)

    def compare(self, frame: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return a frame's residuals, and (2, rows, 5, 5) sums over the left and the right half of each row.

        The sums are of the products of the Jacobian's four terms and the residual, over the pixels that both hold.
        """
        height, width = frame.shape
        source_y = np.arange(height) - rows[SHIFT_Y]
        source_x = np.clip(-rows[SHIFT_X], -self._margin, self._margin)  # of each row's first pixel
        tops = np.floor(source_y).astype(int) - 1
        lefts = np.floor(source_x).astype(int) - 1 + self._padding
        source_rows = np.clip(tops[:, None] + np.arange(4), 0, height - 1)
        weights_y = np.stack(_cubic_weights(source_y % 1), axis=1)
        weights_x, derivative_weights_x = _cubic_weights(source_x % 1)
        gains = (1 + rows[GAIN]).astype(np.float32)[:, None]
        offsets = rows[OFFSET].astype(np.float32)[:, None]
        is_inside_y = (source_y > 1) & (source_y < height - 2)
        x = np.arange(width)

        residuals = np.empty_like(frame)
        sums = np.empty((2, height, FIELDS + 1, FIELDS + 1))
        block_rows = max(1, _BLOCK // width)
        for first in range(0, height, block_rows):
            block = slice(first, first + block_rows)
            interpolated = weights_y[block] @ self._runs[source_rows[block], lefts[block, None]]
            lines, derivatives_y = interpolated.swapaxes(0, 1)
            terms = np.empty((len(lines), FIELDS + 1, width), np.float32)
            terms[:, GAIN] = _along_rows(lines, weights_x[block])
            terms[:, SHIFT_X] = _along_rows(lines, -gains[block] * derivative_weights_x[block])
            terms[:, SHIFT_Y] = _along_rows(derivatives_y, -gains[block] * weights_x[block])
            terms[:, OFFSET] = 1
            residuals[block] = frame[block] - gains[block] * terms[:, GAIN] - offsets[block]
            is_seen = np.isfinite(residuals[block]) & is_inside_y[block, None]
            is_seen &= (x > 1 - source_x[block, None]) & (x < width - 2 - source_x[block, None])
            terms[:, RESIDUAL] = _without_outliers(residuals[block], is_seen)
            terms *= is_seen[:, None]
            for side, half in enumerate(np.split(terms, [width // 2], axis=2)):
                sums[side, block] = half @ half.transpose(0, 2, 1)
        return residuals, sums


def _without_outliers(residuals: Floats, is_seen: np.ndarray) -> Floats:
    residuals = np.where(is_seen, residuals, 0)
    limit = _OUTLIER * np.sqrt(np.vdot(residuals, residuals) / max(is_seen.sum(), 1))
    return np.asarray(np.clip(residuals, -limit, limit, out=residuals))


def _cubic_weights(fractions: Floats) -> tuple[Floats, Floats]:
    """Return the weights of four neighbouring pixels for the value, and for its derivative."""
    powers = fractions[:, None] ** np.arange(4)
    derivatives = powers[:, :3] * np.arange(1, 4)
    return (powers @ _CUBIC).astype(np.float32), (derivatives @ _CUBIC[1:]).astype(np.float32)


def _along_rows(lines: Floats, weights: Floats) -> Floats:
    """Filter each line with its own four weights."""
    width = lines.shape[1] - 3
    total = weights[:, :1] * lines[:, :width]
    for tap in range(1, 4):
        total += weights[:, tap : tap + 1] * lines[:, tap : tap + width]
    return total


def moved_back(values: Floats, rows: Floats) -> Floats:
    """Undo the rows' shifts by whole pixels, with NaN where the frame did not reach.

    In y this follows only the trend, so that few rows repeat.
    """
    height, width = values.shape
    y = np.arange(height)
    slope, start = np.polyfit(y, rows[SHIFT_Y], 1)
    sources: Ints = np.rint((y + start) / (1 - slope)).astype(int)
    is_reached = (sources >= 0) & (sources < height)
    sources = np.clip(sources, 0, height - 1)
    lefts = np.rint(rows[SHIFT_X, sources]).astype(int)
    margin = int(np.abs(lefts).max())
    padded = np.pad(values, ((0, 0), (margin, margin)), constant_values=np.nan)
    moved = sliding_window_view(padded, width, axis=1)[sources, lefts + margin]
    moved[~is_reached] = np.nan
    return np.asarray(moved)


def smoothed_pair(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Filter two sums of different frames by their Fourier ring correlation.

    The filter knows nothing of the lattice, so it cannot draw a column towards its ideal place.
    """
    first_spectrum = fft.dctn(first, norm="ortho")
    second_spectrum = fft.dctn(second, norm="ortho")
    frequency_y, frequency_x = (np.arange(side, dtype=np.float32) / side for side in first.shape)
    radii = np.hypot(frequency_y[:, None], frequency_x) * min(_RINGS, min(first.shape) // 4)
    rings = radii.astype(int).ravel()

    def ring_sums(values: Floats) -> Floats:
        return np.asarray(np.bincount(rings, values.ravel()), float)

    powers = ring_sums(first_spectrum * first_spectrum) * ring_sums(second_spectrum * second_spectrum)
    correlation = ring_sums(first_spectrum * second_spectrum) / np.sqrt(powers + 1e-30)
    by_chance = 3 / np.sqrt(np.maximum(np.bincount(rings), 1))
    correlation = np.clip(correlation - by_chance, 0, 1)
    correlation = np.maximum.accumulate(correlation[::-1])[::-1]  # no ring passes less than a finer one
    passed = ndimage.gaussian_filter1d(2 * correlation / (1 + correlation), 1.0, mode="nearest")
    gains = np.interp(radii, np.arange(len(passed)), passed / (passed[0] or 1)).astype(np.float32)
    return fft.idctn(first_spectrum * gains, norm="ortho"), fft.idctn(second_spectrum * gains, norm="ortho")
