"""Draw the columns' intensity, by bilinear interpolation in their shapes' tables."""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import BOTTOM, LEFT, RIGHT, SHIFT_X, SHIFT_Y, TOP, VALUE, PlacedColumns, X, Y
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import LINE, Lanes, load, load_line, store


class Box(NamedTuple):
    """The fitted pixels with left <= x < right and top <= y < bottom."""

    left: int
    top: int
    right: int
    bottom: int


class Chord(NamedTuple):
    """The pixels where a column's disc crosses one row. They are whole table steps apart, and so share weights."""

    start: int
    stop: int
    table_row: int  # of all the tables, one under another
    table_column: int  # of the first pixel
    weights: tuple[np.float32, np.float32, np.float32, np.float32]  # upper left and right, then lower left and right


@inner_kernel
def box_of(boxes: Ints, column: int) -> Box:
    return Box(boxes[column, LEFT], boxes[column, TOP], boxes[column, RIGHT], boxes[column, BOTTOM])


@inner_kernel
def chord_of(columns: PlacedColumns, column: int, row: int, left: int, right: int) -> Chord:
    """Find a column's chord in one row, from pixel `left` to before `right`."""
    middle = (columns.side - 1) / 2
    # The row's first pixel, from the column's centre.
    x = -columns.rows[SHIFT_X, row] - columns.values[column, X]
    y = row * columns.stride - columns.rows[SHIFT_Y, row] - columns.values[column, Y]
    half_squared = (middle - 1) * (middle - 1) - y * y
    half_length = np.sqrt(half_squared) if half_squared > 0 else -1.0
    start = max(left, int(np.ceil((-half_length - x) / columns.stride)))
    stop = min(right, int(np.ceil((half_length - x) / columns.stride)))
    table_x = np.floor(x + middle)
    table_y = np.floor(y + middle)
    across = np.float32(x + middle - table_x)
    down = np.float32(y + middle - table_y)
    both = across * down
    weights = np.float32(1) - across - down + both, across - both, down - both, both
    table_row = columns.table[column] * columns.side + int(table_y)
    return Chord(start, stop, table_row, int(table_x) + start * columns.stride, weights)


@inner_kernel
def interpolate(table: Floats, chord: Chord, at: int, to_right: int, to_below: int) -> Lanes:
    """Interpolate eight lanes between the flat index `at` and its neighbours, which are these steps away."""
    upper_left, upper_right, lower_left, lower_right = chord.weights
    upper = load(table, at) * upper_left + load(table, at + to_right) * upper_right
    return upper + load(table, at + to_below) * lower_left + load(table, at + to_below + to_right) * lower_right


@kernel
def draw_columns(
    columns: PlacedColumns, first_row: int, stop_row: int, planes: Floats, weights: Floats, out: Floats
) -> None:
    """Add every column to these rows of `out`, which is (lanes, rows, pixels and room for a cache line more).

    `planes` are those lanes as (lanes, rows of all tables, stride + 1, pixels), so that a chord's are adjacent.
    Each column has `weights` for them. Any planes beyond the lanes of `out` are added to its values.
    """
    _, table_rows, phases, to_right = planes.shape
    to_below = phases * to_right
    lanes, rows, width = out.shape
    for column in range(len(columns.values)):
        box = box_of(columns.boxes, column)
        for row in range(max(box.top, first_row), min(box.bottom, stop_row)):
            chord = chord_of(columns, column, row, box.left, box.right)
            # Unsigned numbers divide faster.
            first_pixel, phase = divmod(np.uint32(chord.table_column), np.uint32(columns.stride))
            upper_left, upper_right, lower_left, lower_right = chord.weights
            for plane in range(len(planes)):
                weight = weights[column, plane]
                if weight == 0:
                    continue
                lane = plane if plane < lanes else VALUE
                source = ((plane * table_rows + chord.table_row) * phases + phase) * to_right + first_pixel
                target = (lane * rows + row) * width + chord.start
                for pixel in range(0, chord.stop - chord.start, LINE):
                    upper = source + pixel
                    lower = upper + to_below
                    value = load_line(planes, upper) * upper_left + load_line(planes, upper + to_right) * upper_right
                    value += load_line(planes, lower) * lower_left + load_line(planes, lower + to_right) * lower_right
                    store(out, target + pixel, load_line(out, target + pixel) + value * weight)
