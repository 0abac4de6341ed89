"""Draw columns into an empty frame."""

import numpy as np

from stemcore.runtime.arrays import Floats

_TAIL_REACH = 5.0  # widths
_BATCH = 2000  # columns whose profiles are held at once


def render_columns(shape: tuple[int, int], columns: Floats, widths: Floats) -> Floats:
    """The sum of round Gaussians at `columns` (x, y, amplitude)."""
    total = np.zeros(shape)
    for first in range(0, len(columns), _BATCH):
        (x, y, amplitudes), psi = columns[first : first + _BATCH].T, widths[first : first + _BATCH]
        rows, across = _profiles(y, psi, shape[0]), _profiles(x, psi, shape[1])
        for amplitude, (down, along_y), (right, along_x) in zip(amplitudes, rows, across, strict=True):
            total[down, right] += (amplitude * along_y)[:, None] * along_x
    return total


def _profiles(centres: Floats, widths: Floats, length: int) -> list[tuple[slice, Floats]]:
    """For each column, the pixels that it reaches along one axis, and its Gaussian there."""
    starts = np.clip((centres - _TAIL_REACH * widths).astype(int), 0, length)
    stops = np.clip((centres + _TAIL_REACH * widths).astype(int) + 2, starts, length)
    places = starts[:, None] + np.arange((stops - starts).max())
    values = np.exp(-0.5 * ((places - centres[:, None]) / widths[:, None]) ** 2)
    return [
        (slice(start, stop), row[: stop - start])
        for start, stop, row in zip(starts.tolist(), stops.tolist(), values, strict=True)
    ]
