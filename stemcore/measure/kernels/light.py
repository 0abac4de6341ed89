"""Draw the columns from their shapes' tables."""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import BOTTOM, LEFT, RIGHT, SHIFT_X, SHIFT_Y, TOP, Lights
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import kernel, leaf_kernel


class Line(NamedTuple):
    """Where a column crosses one row of fitted pixels. Those are whole table steps apart, and so share weights."""

    first: int
    stop: int
    place: int  # of the first, in the flattened table
    stride: int
    below: int  # from a place to the one under it
    weights: tuple[np.float32, np.float32, np.float32, np.float32]


@leaf_kernel
def line_of(lights: Lights, j: int, i: int, left: int, right: int) -> Line:
    """Column j in row i, from pixel `left` to before `right`."""
    _, side, _, lanes = lights.tables.shape
    middle, stride = (side - 1) / 2, round(lights.pitch / lights.step)
    x = (-lights.rows[SHIFT_X, i] - lights.columns[j, 0]) / lights.step
    y = (i * lights.pitch - lights.rows[SHIFT_Y, i] - lights.columns[j, 1]) / lights.step
    room = (middle - 1) ** 2 - y * y
    half = np.sqrt(room) if room > 0 else -1.0
    first = max(left, lights.boxes[j, LEFT], int(np.ceil((-half - x) / stride)))
    stop = min(right, lights.boxes[j, RIGHT], int(np.ceil((half - x) / stride)))
    column, row = np.floor(x + middle), np.floor(y + middle)
    across, down = x + middle - column, y + middle - row
    place = ((lights.site[j] * side + int(row)) * side + int(column) + first * stride) * lanes
    upper, lower = 1 - down, down
    weights = (
        np.float32(upper * (1 - across)),
        np.float32(upper * across),
        np.float32(lower * (1 - across)),
        np.float32(lower * across),
    )
    return Line(first, stop, place, stride * lanes, side * lanes, weights)


@leaf_kernel
def interpolate(flat: Floats, line: Line, lanes: int, place: np.uint64) -> np.float32:
    right, below, (a, b, c, d) = np.uint64(lanes), np.uint64(line.below), line.weights
    return a * flat[place] + b * flat[place + right] + c * flat[place + below] + d * flat[place + below + right]


@kernel
def draw_light(lights: Lights, phases: Floats, out: Floats) -> None:
    """Add every column to `out`, which is (lanes, rows, pixels) for the first lanes of the tables.

    `phases` are those lanes as (lanes, table rows of all sites, stride + 1, pixels), so that a line's are adjacent.
    """
    side, lanes, one = lights.tables.shape[1], lights.tables.shape[3], np.uint64(1)
    for j in range(len(lights.columns)):
        height = np.float32(lights.columns[j, 2])
        for i in range(lights.boxes[j, TOP], lights.boxes[j, BOTTOM]):
            line = line_of(lights, j, i, 0, out.shape[2])
            if line.stop <= line.first:
                continue
            place, stride = np.uint64(line.place // lanes), np.uint64(line.stride // lanes)
            row, column = place // np.uint64(side), place % np.uint64(side)
            start, phase, first = column // stride, column % stride, np.uint64(line.first)
            a, b, c, d = line.weights
            for lane in range(np.uint64(len(out))):
                for k in range(np.uint64(line.stop - line.first)):
                    above = a * phases[lane, row, phase, start + k] + b * phases[lane, row, phase + one, start + k]
                    below = (
                        c * phases[lane, row + one, phase, start + k]
                        + d * phases[lane, row + one, phase + one, start + k]
                    )
                    out[lane, np.uint64(i), first + k] += height * (above + below)
