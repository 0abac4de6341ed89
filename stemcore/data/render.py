"""Draw columns into an empty frame."""

import numpy as np

from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.parallel import in_parts
from stemcore.runtime.threads import single_threaded_blas

_TAIL_REACH = 5.0  # widths
_TILE = 128  # pixels a side, each of which is one product of matrices


def render_columns(shape: tuple[int, int], columns: Floats, widths: Floats) -> Floats:
    """Return the sum of round Gaussians at `columns` (x, y, amplitude)."""
    height, width = shape
    x, y, amplitudes = columns.T
    total = np.empty(shape)

    def draw(rows: slice) -> None:
        band, down = _profiles(y, widths, rows.start, rows.stop)
        down *= amplitudes[band, None]
        for left in range(0, width, _TILE):
            near, across = _profiles(x[band], widths[band], left, min(left + _TILE, width))
            np.matmul(down[near].T, across, out=total[rows, left : left + _TILE])

    with single_threaded_blas():
        in_parts(draw, height, _TILE)
    return total


def _profiles(centres: Floats, widths: Floats, first: int, stop: int) -> tuple[Ints, Floats]:
    """Return the columns that reach these pixels along one axis, and their Gaussians there."""
    starts = np.trunc(centres - _TAIL_REACH * widths)
    stops = np.trunc(centres + _TAIL_REACH * widths) + 2
    near = np.flatnonzero((starts < stop) & (stops > first))
    places = np.arange(first, stop, dtype=float)
    is_reached = (places >= starts[near, None]) & (places < stops[near, None])
    exponents = np.square(places - centres[near, None]) * (-0.5 / widths[near, None] ** 2)
    return near, np.exp(exponents, out=np.zeros(exponents.shape), where=is_reached)
