"""A steady drift within each frame, from two frames that were scanned at right angles.

It shears and stretches each along its own slow axis, so their lattices differ, and by just the drift. Here it is a
share of the frame's side: how far the specimen moves in x and y while one frame is scanned.
"""

import numpy as np
from scipy import fft, ndimage

from stemcore.runtime.arrays import Floats

SLOW_AXES = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])  # (x, y), once a frame is turned back by so many quarters
_FASTEST = 0.12  # of the side, in one frame
_PEAKS = 12
_PADDING = 3
_LONGEST_WAVE = 1 / 4  # of the side


def _distortion(drift: Floats, turn: int) -> Floats:
    """Return the matrix from where a point is seen to where it would be without the drift, about the middle."""
    return np.asarray(np.eye(2) - drift[..., :, None] * SLOW_AXES[turn])


def straightened(planes: Floats, drift: Floats, turn: int) -> Floats:
    """Take the drift out of the planes of a frame that has been turned back."""
    if not drift.any():
        return planes
    to_seen = np.linalg.inv(_distortion(drift, turn))[::-1, ::-1]  # in (row, column) order
    middle = (np.array(planes.shape[1:]) - 1) / 2
    return np.array([ndimage.affine_transform(plane, to_seen, middle - to_seen @ middle) for plane in planes])


def crossed_drift(first: Floats, second: Floats) -> Floats:
    """Find the drift that takes the first frame's Bragg peaks onto the second's, turned by a quarter either way."""
    side = _PADDING * len(first)
    peaks, heights = _strongest_peaks(np.abs(fft.fft2(first, (side, side))))
    if not heights.any():
        return np.zeros(2)
    second_spectrum = np.abs(fft.fft2(second, (side, side)))

    def grid_search(centre: Floats, reach: float, step: float, turn: int) -> tuple[float, Floats]:
        steps = np.arange(-reach, reach + step / 2, step)
        drifts = centre + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        x, y = (peaks @ np.linalg.inv(_distortion(drifts, 0)) @ _distortion(drifts, turn)).T
        # Before the second frame is turned back, these peaks lie a quarter turn away.
        scores = heights @ ndimage.map_coordinates(second_spectrum, [x, -y], order=1, mode="grid-wrap")
        return float(scores.max()), drifts[np.argmax(scores)]

    step = 1 / float(np.average(np.hypot(*peaks.T), weights=heights))  # it moves a peak by a third of its width
    scores = {}
    drifts = {}
    for turn in (1, 3):
        _, coarse = grid_search(np.zeros(2), _FASTEST, step, turn)
        scores[turn], drifts[turn] = grid_search(coarse, step, step / 8, turn)
    return drifts[max(scores, key=scores.__getitem__)]


def _strongest_peaks(amplitudes: Floats) -> tuple[Floats, Floats]:
    """Return the (x, y) frequencies and the heights of a padded spectrum's strongest peaks."""
    frequencies = fft.fftfreq(len(amplitudes), 1 / len(amplitudes))
    is_peak = amplitudes == ndimage.maximum_filter(amplitudes, 4 * _PADDING + 1, mode="wrap")
    is_short_wave = np.hypot(frequencies, frequencies[:, None]) > _PADDING / _LONGEST_WAVE
    rows, columns = np.nonzero(is_peak & is_short_wave)
    heights = amplitudes[rows, columns]
    strongest = np.argsort(heights)[-_PEAKS:]
    return frequencies[np.column_stack([columns, rows])[strongest]], heights[strongest]
