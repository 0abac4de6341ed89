"""The normal equations of the vibration, summed column by column, with what each could explain itself taken out.

A shift that all of a column's rows share may be the column's own. So only how the rows differ, which shears and
stretches it, tells of the vibration. The gradient is exact; the matrix leaves out the pixels that neighbours share.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.blocks import FIELD_ROWS, Block
from stemcore.measure.kernels.intensity import Box, box_of, chord_of, interpolate
from stemcore.measure.kernels.products import (
    ROW_LANES,
    PixelRun,
    add_products,
    add_right_sides,
    clear,
    whiten_by_row,
    whole_lines,
)
from stemcore.measure.kernels.records import (
    BOTTOM,
    BY_X,
    BY_Y,
    COLUMN_SIZE,
    LEFT,
    RIGHT,
    SHIFT_X,
    SHIFT_Y,
    TOP,
    ColumnDerivatives,
    PlacedColumns,
    Waves,
    Whitened,
)
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import LINE, SINGLES, aligned_empty, item, load, store
from stemcore.runtime.parallel import for_each

_RIDGE = 1e-5  # of a pivot, for a column with too few pixels to be placed; and more than single precision loses


class VibrationEquations(NamedTuple):
    """The vibration's normal equations. For the kernel, every last axis has room for whole vectors."""

    right_sides: Floats  # (rows, waves, the draws and the residual)
    matrix: Floats  # (rows, waves, a ring of later rows, waves); it may have no rows


class _Work(NamedTuple):
    stamp: Floats  # one column's weighted derivatives, with eight lanes a pixel
    white: Floats  # one row of those, whitened, after the right-hand sides
    gram: Floats
    pivot: Floats


class _Gram(NamedTuple):
    """One column's normal equations, as if each of its rows had its own height, x and y.

    A row of `values` holds the products with the right-hand sides, and then those with the parameters.
    """

    values: Floats
    size: int  # parameters
    sides: int  # lanes for the right-hand sides
    length: int  # of a row


def add_vibration_equations(
    columns: PlacedColumns,
    derivatives: ColumnDerivatives,
    whitened: Whitened,
    waves: Waves,
    draws: int,
    out: VibrationEquations,
) -> None:
    """Add every column's equations. The waves' values are (columns, 2, waves), and zero but along each one's axis."""
    boxes = derivatives.boxes
    side = int(np.max(boxes[:, [RIGHT, BOTTOM]] - boxes[:, [LEFT, TOP]])) + 2 * whitened.radius + 2
    lanes = draws + COLUMN_SIZE * side + 2 * ROW_LANES

    def add(chosen: Flags) -> None:
        work = _Work(
            stamp=aligned_empty(side**2 * SINGLES),
            white=aligned_empty(side * lanes),
            gram=aligned_empty(lanes**2),
            pivot=aligned_empty(lanes),
        )
        _add_columns(columns, derivatives, whitened, waves, draws, np.flatnonzero(chosen), out, work)

    # The two halves of the frame add to different rows, and so can be summed at once.
    middle = len(whitened.kept) // 2
    is_upper = boxes[:, BOTTOM] <= middle
    is_lower = boxes[:, TOP] >= middle
    for_each(add, (is_upper, is_lower))
    add(~is_upper & ~is_lower)


@inner_kernel
def _fill_stamp(
    columns: PlacedColumns, derivatives: ColumnDerivatives, whitened: Whitened, column: int, stamp: Floats
) -> None:
    """Write a column's weighted derivatives by its height, x and y, with the margins that the noise's filter needs."""
    box = box_of(derivatives.boxes, column)
    radius = whitened.radius
    width = box.right - box.left + 2 * radius
    table_lanes = derivatives.tables.shape[3]
    to_below = columns.side * table_lanes
    factors = load(derivatives.own_factors, (column, 1))
    clear(stamp, 0, width * (box.bottom - box.top + radius) * SINGLES)
    for y in range(box.top, box.bottom):
        chord = chord_of(columns, column, y, box.left, box.right)
        source = chord.table_row * to_below + chord.table_column * table_lanes
        for x in range(chord.start, chord.stop):
            values = interpolate(derivatives.tables, chord, source, table_lanes, to_below)
            pixel = (y - box.top + radius) * width + x - box.left + radius
            store(stamp, pixel * SINGLES, values * (factors * whitened.weights[y, x]))
            source += columns.stride * table_lanes


@inner_kernel
def _multiply_stamp(whitened: Whitened, box: Box, draws: int, work: _Work) -> _Gram:
    """Whiten the stamp row by row, and sum its products."""
    radius = whitened.radius
    size = COLUMN_SIZE * (box.bottom - box.top + radius)
    sides = whole_lines(1 + draws)
    length = sides + size + LINE
    stamp_width = box.right - box.left + 2 * radius
    lanes = sides + ROW_LANES
    parameters = COLUMN_SIZE * (radius + 1)  # that reach one whitened pixel
    clear(work.gram, 0, (size + FIELD_ROWS) * length)
    for y in range(box.bottom - box.top):
        count = 0
        for x in range(box.right - box.left):
            pixel = (box.top + y) * whitened.kept.shape[1] + box.left + x
            if item(whitened.kept, pixel):
                start = count * lanes
                clear(work.white, start, lanes)
                add_right_sides(whitened, pixel, draws, work.white, start)
                corner = y * stamp_width + x
                whiten_by_row(whitened, work.stamp, corner, stamp_width, COLUMN_SIZE, work.white, start + sides)
                count += 1
        pixels = PixelRun(work.white, 0, count, lanes)
        for own in range(0, parameters, FIELD_ROWS):
            with_sides = (COLUMN_SIZE * y + own) * length
            with_parameters = with_sides + sides + COLUMN_SIZE * y
            add_products(pixels, sides + own, 0, sides, Block(work.gram, with_sides, length))
            add_products(pixels, sides + own, sides, sides + parameters, Block(work.gram, with_parameters, length))
    return _Gram(work.gram, size, sides, length)


@inner_kernel
def _eliminate_own_values(gram: _Gram, pivot: Floats) -> None:
    """Take out the column's own height, x and y by Gaussian elimination. Each is alike in all its rows."""
    values = gram.values
    for own in range(COLUMN_SIZE):
        clear(pivot, 0, gram.length)
        trace = np.float32(1e-25)
        for row in range(own, gram.size, COLUMN_SIZE):
            trace += abs(values[row * gram.length + gram.sides + row])
            for lane in range(0, gram.sides + gram.size, SINGLES):
                store(pivot, lane, load(pivot, lane) + load(values, row * gram.length + lane))
        diagonal = np.float32(0)
        for row in range(own, gram.size, COLUMN_SIZE):
            diagonal += pivot[gram.sides + row]
        scale = np.float32(1 / (abs(diagonal) + _RIDGE * trace))
        for row in range(gram.size):
            multiple = pivot[gram.sides + row] * scale
            for lane in range(0, gram.sides + gram.size, SINGLES):
                at = row * gram.length + lane
                store(values, at, load(values, at) - load(pivot, lane) * multiple)


@inner_kernel
def _add_to_waves(gram: _Gram, box: Box, radius: int, waves: Waves, column: int, out: VibrationEquations) -> None:
    """Add the equations of the shifts of a column's rows to those of each wave in those rows."""
    count = len(waves.axes)
    matrix_rows, _, ring, wave_lanes = out.matrix.shape
    side_lanes = out.right_sides.shape[2]
    x_waves = (2 * column + SHIFT_X) * wave_lanes
    y_waves = (2 * column + SHIFT_Y) * wave_lanes
    for y in range(box.top, box.bottom):
        for wave in range(count):
            axis = waves.axes[wave]
            value = waves.values[column, axis, wave]
            source = (COLUMN_SIZE * (radius + y - box.top) + BY_X + axis) * gram.length
            parameter = y * count + wave
            for lane in range(0, side_lanes, SINGLES):
                at = parameter * side_lanes + lane
                store(out.right_sides, at, load(out.right_sides, at) + load(gram.values, source + lane) * value)
            if matrix_rows == 0:
                continue
            in_ring = y % ring
            for later in range(y, box.bottom):
                with_later = source + gram.sides + COLUMN_SIZE * (radius + later - box.top)
                with_x = value * item(gram.values, with_later + BY_X)
                with_y = value * item(gram.values, with_later + BY_Y)
                for lane in range(0, wave_lanes, SINGLES):
                    at = (parameter * ring + in_ring) * wave_lanes + lane
                    by_x = load(waves.values, x_waves + lane) * with_x
                    by_y = load(waves.values, y_waves + lane) * with_y
                    store(out.matrix, at, load(out.matrix, at) + by_x + by_y)
                in_ring = in_ring + 1 if in_ring + 1 < ring else 0


@kernel
def _add_columns(
    columns: PlacedColumns,
    derivatives: ColumnDerivatives,
    whitened: Whitened,
    waves: Waves,
    draws: int,
    chosen: Ints,
    out: VibrationEquations,
    work: _Work,
) -> None:
    for column in chosen:
        box = box_of(derivatives.boxes, column)
        _fill_stamp(columns, derivatives, whitened, column, work.stamp)
        gram = _multiply_stamp(whitened, box, draws, work)
        _eliminate_own_values(gram, work.pivot)
        _add_to_waves(gram, box, whitened.radius, waves, column, out)
