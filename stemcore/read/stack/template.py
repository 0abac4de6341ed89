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
_BLOCK = 2**16  # pixels that are worked on at once, so that they stay in the processor's cache
_OUTLIER = 6.0  # times the residuals' rms
_RINGS = 96
# Catmull and Rom's cubic: a row of weights for each power of the fraction.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


class Template:
    def __init__(self, values: Floats, margin: int) -> None:
        self.values, self._margin = values, margin + 3
        padded = np.pad(values, ((0, 0), (self._margin, self._margin)), mode="edge")
        self._runs = sliding_window_view(padded, values.shape[1] + 3, axis=1)

    def compare(self, frame: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The residuals, and (2, rows, 5, 5) sums over the left and the right half of each row.

        The sums are of the products of the fields' effects and the residual, over the pixels that both hold.
        """
        (height, width), half = frame.shape, frame.shape[1] // 2
        down, across = np.arange(height) - rows[SHIFT_Y], np.clip(-rows[SHIFT_X], 3 - self._margin, self._margin - 3)
        tops, lefts = np.floor(down).astype(int) - 1, np.floor(across).astype(int) - 1 + self._margin
        sources = np.clip(tops[:, None] + np.arange(4), 0, height - 1)
        (by_y, slope_y), (by_x, slope_x) = _cubic_weights(down % 1), _cubic_weights(across % 1)
        vertical, gains = np.stack([by_y, slope_y], axis=1), (1 + rows[GAIN]).astype(np.float32)[:, None]
        is_inside_y, x = (down > 1) & (down < height - 2), np.arange(width)
        residuals, sums = np.empty_like(frame), np.empty((2, height, FIELDS + 1, FIELDS + 1))
        for first in range(0, height, step := max(1, _BLOCK // width)):
            at = slice(first, first + step)
            lines = vertical[at] @ self._runs[sources[at], lefts[at, None]]
            terms = np.empty((len(lines), FIELDS + 1, width), np.float32)
            terms[:, GAIN] = _along(lines[:, 0], by_x[at])
            terms[:, SHIFT_X] = _along(lines[:, 0], -gains[at] * slope_x[at])
            terms[:, SHIFT_Y] = _along(lines[:, 1], -gains[at] * by_x[at])
            residuals[at] = frame[at] - gains[at] * terms[:, GAIN] - rows[OFFSET, at, None].astype(np.float32)
            seen = np.isfinite(residuals[at]) & is_inside_y[at, None]
            seen &= (x > 1 - across[at, None]) & (x < width - 2 - across[at, None])
            terms[:, OFFSET], terms[:, FIELDS] = 1, np.where(seen, residuals[at], 0)
            limit = _OUTLIER * np.sqrt(np.vdot(terms[:, FIELDS], terms[:, FIELDS]) / max(seen.sum(), 1))
            np.clip(terms[:, FIELDS], -limit, limit, out=terms[:, FIELDS])
            terms *= seen[:, None]
            for side, part in enumerate((terms[..., :half], terms[..., half:])):
                sums[side, at] = part @ part.transpose(0, 2, 1)
        return residuals, sums


def _cubic_weights(fractions: Floats) -> tuple[Floats, Floats]:
    """For the value, and for its slope."""
    powers = fractions[:, None] ** np.arange(4)
    return (powers @ _CUBIC).astype(np.float32), (powers[:, :3] * (1, 2, 3) @ _CUBIC[1:]).astype(np.float32)


def _along(lines: Floats, weights: Floats) -> Floats:
    width = lines.shape[1] - 3
    total = weights[:, :1] * lines[:, :width]
    for tap in range(1, 4):
        total += weights[:, tap : tap + 1] * lines[:, tap : tap + width]
    return total


def moved_back(values: Floats, rows: Floats) -> Floats:
    """By whole pixels, with NaN where the frame did not reach. In y it follows only the trend, so few rows repeat."""
    (height, width), y = values.shape, np.arange(len(values))
    slope, start = np.polyfit(y, rows[SHIFT_Y], 1)
    sources: Ints = np.rint((y + start) / (1 - slope)).astype(int)
    is_reached, sources = (sources >= 0) & (sources < height), np.clip(sources, 0, height - 1)
    lefts = np.rint(rows[SHIFT_X, sources]).astype(int)
    margin = int(np.abs(lefts).max())
    padded = np.pad(values, ((0, 0), (margin, margin)), constant_values=np.nan)
    moved = sliding_window_view(padded, width, axis=1)[sources, lefts + margin]
    moved[~is_reached] = np.nan
    return np.asarray(moved)


def smoothed_pair(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Two sums of other frames, without the waves too short for them to agree on.

    The filter knows nothing of the lattice, so it cannot draw a column towards its ideal place.
    """
    waves = [fft.dctn(values, norm="ortho") for values in (first, second)]
    down, across = (np.arange(side, dtype=np.float32) / side for side in first.shape)
    radii = np.hypot(down[:, None], across) * min(_RINGS, min(first.shape) // 4)
    rings = radii.astype(int).ravel()
    cross, *powers = (np.bincount(rings, (waves[i] * waves[k]).ravel()) for i, k in ((0, 1), (0, 0), (1, 1)))
    agreement = cross / np.sqrt(np.prod(powers, axis=0) + 1e-30) - 3 / np.sqrt(np.maximum(np.bincount(rings), 1))
    agreement = np.maximum.accumulate(np.clip(agreement, 0, 1)[::-1])[::-1]
    passed = ndimage.gaussian_filter1d(2 * agreement / (1 + agreement), 1.0, mode="nearest")
    gains = np.interp(radii, np.arange(len(passed)), passed / (passed[0] or 1)).astype(np.float32)
    return fft.idctn(waves[0] * gains, norm="ortho"), fft.idctn(waves[1] * gains, norm="ortho")
