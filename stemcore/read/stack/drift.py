"""A steady drift within each frame, from two frames that were scanned at right angles.

It shears and stretches each along its own slow axis, so their lattices differ, and by just the drift. Here it is a
share of the frame's side: how far the specimen moves in x and y while one frame is scanned.
"""

import numpy as np
from scipy import fft, ndimage

from stemcore.runtime.arrays import Floats

SLOW_AXES = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])  # (x, y), once a frame is turned back by so many quarters
_FASTEST = 0.12
_WAVES = 12
_PADDING = 3
_LONGEST_WAVE = 1 / 4  # of the side


def _distortion(drift: Floats, turn: int) -> Floats:
    """From where a point is seen to where it would be without the drift, about the middle."""
    return np.asarray(np.eye(2) - drift[..., :, None] * SLOW_AXES[turn])


def straightened(planes: Floats, drift: Floats, turn: int) -> Floats:
    """Planes of a frame that has been turned back, as they would be without the drift."""
    if not drift.any():
        return planes
    seen, middle = np.linalg.inv(_distortion(drift, turn))[::-1, ::-1], (np.array(planes.shape[1:]) - 1) / 2
    return np.array([ndimage.affine_transform(plane, seen, middle - seen @ middle) for plane in planes])


def crossed_drift(first: Floats, second: Floats) -> Floats:
    """That which takes the first's strongest waves onto the second's, were it turned by a quarter either way."""
    side = _PADDING * len(first)
    own, other = (np.abs(fft.fft2(frame, (side, side))) for frame in (first, second))
    frequencies = fft.fftfreq(side, 1 / side)
    is_peak = own == ndimage.maximum_filter(own, 4 * _PADDING + 1, mode="wrap")
    rows, columns = np.nonzero(is_peak & (np.hypot(frequencies, frequencies[:, None]) > _PADDING / _LONGEST_WAVE))
    strongest = np.argsort(own[rows, columns])[-_WAVES:]
    waves, sizes = frequencies[np.column_stack([columns, rows])[strongest]], own[rows, columns][strongest]
    if not sizes.any():
        return np.zeros(2)

    def best(about: Floats, reach: float, step: float, turn: int) -> tuple[float, Floats]:
        steps = np.arange(-reach, reach + step / 2, step)
        drifts = about + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        x, y = (waves @ np.linalg.inv(_distortion(drifts, 0)) @ _distortion(drifts, turn)).T
        # Before the second frame is turned back, these waves lie a quarter turn away.
        scores = sizes @ ndimage.map_coordinates(other, [x, -y], order=1, mode="grid-wrap")
        return float(scores.max()), drifts[np.argmax(scores)]

    step = 1 / float(np.average(np.hypot(*waves.T), weights=sizes))  # it moves a wave by a third of its peak's width
    found = [best(best(np.zeros(2), _FASTEST, step, turn)[1], step, step / 8, turn) for turn in (1, 3)]
    return max(found, key=lambda own: own[0])[1]
