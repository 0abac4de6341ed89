"""Draw the columns from their shapes' tables."""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import BOTTOM, LEFT, RIGHT, SHIFT_X, SHIFT_Y, TOP, Lights
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import bare_kernel, leaf_kernel
from stemcore.runtime.lanes import LINE, Lanes, item, load, load_line, store


class Line(NamedTuple):
    """Where a column crosses one row of fitted pixels. Those are whole table steps apart, and so share weights."""

    first: int
    stop: int
    row: int  # of all the sites' tables, one under another
    column: int  # of the first pixel
    weights: tuple[np.float32, np.float32, np.float32, np.float32]


@leaf_kernel
def line_of(lights: Lights, j: int, i: int, left: int, right: int) -> Line:
    """Column j in row i, from pixel `left` to before `right`."""
    middle, count = (lights.side - 1) / 2, lights.rows.shape[1]
    x = -item(lights.rows, SHIFT_X * count + i) - item(lights.columns, 3 * j)
    y = i * lights.stride - item(lights.rows, SHIFT_Y * count + i) - item(lights.columns, 3 * j + 1)
    room = (middle - 1) * (middle - 1) - y * y
    half = np.sqrt(room) if room > 0 else -1.0
    first = max(left, int(np.ceil((-half - x) / lights.stride)))
    stop = min(right, int(np.ceil((half - x) / lights.stride)))
    column, row = np.floor(x + middle), np.floor(y + middle)
    across, down = np.float32(x + middle - column), np.float32(y + middle - row)
    both = across * down
    weights = np.float32(1) - across - down + both, across - both, down - both, both
    return Line(
        first, stop, item(lights.site, j) * lights.side + int(row), int(column) + first * lights.stride, weights
    )


@leaf_kernel
def interpolate(table: Floats, line: Line, at: int, right: int, below: int) -> Lanes:
    a, b, c, d = line.weights
    above = load(table, at) * a + load(table, at + right) * b
    return above + load(table, at + below) * c + load(table, at + below + right) * d


@bare_kernel
def draw_light(lights: Lights, within: tuple[int, int], planes: Floats, out: Floats) -> None:
    """Add every column to these rows of `out`, which is (lanes, rows, pixels and room for a line more).

    `planes` are those lanes as (lanes, table rows of all sites, stride + 1, pixels), so that a line's are adjacent.
    """
    _, table_rows, phases, length = planes.shape
    (lanes, rows, width), below = out.shape, phases * length
    for j in range(len(lights.columns)):
        height = np.float32(item(lights.columns, 3 * j + 2))
        top, bottom = item(lights.boxes, 4 * j + TOP), item(lights.boxes, 4 * j + BOTTOM)
        for i in range(max(top, within[0]), min(bottom, within[1])):
            line = line_of(lights, j, i, item(lights.boxes, 4 * j + LEFT), item(lights.boxes, 4 * j + RIGHT))
            start, phase = divmod(np.uint32(line.column), np.uint32(lights.stride))
            a, b, c, d = line.weights
            for lane in range(lanes):
                source = ((lane * table_rows + line.row) * phases + phase) * length + start - line.first
                target = (lane * rows + i) * width - source
                for at in range(source + line.first, source + line.stop, LINE):
                    light = load_line(planes, at) * a + load_line(planes, at + length) * b
                    light += load_line(planes, at + below) * c + load_line(planes, at + below + length) * d
                    store(out, target + at, load_line(out, target + at) + light * height)
