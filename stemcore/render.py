"""Draw columns into an empty frame."""

import numpy as np

from stemcore.arrays import Floats

_TAIL_REACH = 5.0  # widths


def render_columns(shape: tuple[int, int], columns: Floats, widths: Floats) -> Floats:
    """The sum of round Gaussians at `columns` (x, y, amplitude)."""
    total = np.zeros(shape)
    for (x, y, amplitude), width in zip(columns, widths, strict=True):
        reach = _TAIL_REACH * width
        rows = np.arange(max(0, int(y - reach)), min(shape[0], int(y + reach) + 2))
        across = np.arange(max(0, int(x - reach)), min(shape[1], int(x + reach) + 2))
        if len(rows) and len(across):
            along_y, along_x = np.exp(-0.5 * ((rows - y) / width) ** 2), np.exp(-0.5 * ((across - x) / width) ** 2)
            total[rows[0] : rows[-1] + 1, across[0] : across[-1] + 1] += np.outer(amplitude * along_y, along_x)
    return total
