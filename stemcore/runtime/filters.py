"""Filters over whole images. They give what `scipy.ndimage` does, several times as fast, by adding shifted slices."""

import functools
from collections.abc import Callable

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.parallel import in_parts

_BLOCK = 130_000  # pixels that are filtered at once, so that every pass finds them in the processor's cache
_RUN = 64  # rows

LineFilter = Callable[[np.ndarray, int], np.ndarray]  # of flat values and a lag; the result is shorter


def _along_both_axes(values: np.ndarray, side: int, along: LineFilter, divisor: int = 1) -> np.ndarray:
    """The image is mirrored at its edges, and `side` is odd."""
    (height, width), reach, found = values.shape, side // 2, np.empty(values.shape, values.dtype)
    down, across = (np.pad(np.arange(count), reach, "symmetric") for count in values.shape)

    def block(rows: slice) -> None:
        padded = np.empty((rows.stop - rows.start + 2 * reach, len(across)), values.dtype)
        lines = down[rows.start : rows.stop + 2 * reach]
        is_inside = rows.start >= reach and rows.stop + reach <= height
        inner = padded[:, reach : reach + width]
        inner[:] = values[lines[0] : lines[-1] + 1] if is_inside else values[lines]
        padded[:, :reach], padded[:, reach + width :] = inner[:, across[:reach]], inner[:, across[reach + width :]]
        flat = along(along(padded.ravel(), len(across)), 1)
        if divisor > 1:
            flat /= divisor
        found[rows] = np.ndarray(
            found[rows].shape, flat.dtype, flat, strides=(len(across) * flat.itemsize, flat.itemsize)
        )

    in_parts(block, height, max(_BLOCK // len(across), 4 * side))
    return found


def over_squares(join: np.ufunc, values: np.ndarray, side: int, divisor: int = 1) -> np.ndarray:
    """The sum, the greatest or the least of the square round each pixel."""

    def along(runs: np.ndarray, lag: int) -> np.ndarray:
        count, parts, done = len(runs) - (side - 1) * lag, [], 0
        for length in (1 << bit for bit in range(side.bit_length())):
            if length > 1:
                runs = join(runs[: -length // 2 * lag], runs[length // 2 * lag :])
            if side & length:
                parts.append(runs[done * lag :][:count])
                done += length
        return functools.reduce(join, parts)

    return _along_both_axes(values, side, along, divisor)


def local_means(values: Floats, side: int) -> Floats:
    return over_squares(np.add, values, side, side**2)


def correlated(values: Floats, profile: Floats) -> Floats:
    """With the outer product of a symmetric profile."""
    reach, weights = len(profile) // 2, profile.tolist()

    def along(flat: Floats, lag: int) -> Floats:
        shifted = [flat[step * lag :][: len(flat) - 2 * reach * lag] for step in range(len(weights))]
        total = weights[reach] * shifted[reach]
        for step in range(reach):
            total += weights[step] * (shifted[step] + shifted[-1 - step])
        return np.asarray(total)

    return _along_both_axes(values, len(profile), along)


def blurred(values: Floats, sd: float) -> Floats:
    """By a wide Gaussian, with the edge's values beyond it. Runs of rows are products with a band of a matrix."""
    reach = int(4 * sd + 0.5)
    steps = np.arange(_RUN + 2 * reach) - np.arange(_RUN)[:, None] - reach
    band = np.exp(-0.5 * (steps / sd) ** 2, out=np.zeros(steps.shape), where=np.abs(steps) <= reach)
    band = (band / band[0].sum()).astype(values.dtype)
    for _ in "yx":
        count = len(values)
        padded = values[np.clip(np.arange(-reach, count + _RUN + reach), 0, count - 1)]
        values = np.vstack([band @ padded[top : top + band.shape[1]] for top in range(0, count, _RUN)])[:count].T
    return values
