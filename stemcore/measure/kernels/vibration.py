"""The normal equations of the vibration, summed column by column, with what each could explain itself taken out.

A shift that all of a column's rows share may be the column's own. So only how the rows differ, which shears and
stretches it, tells of the vibration. The slopes are exact; the matrix leaves out the light that neighbours share.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.blocks import FIELD_ROWS
from stemcore.measure.kernels.light import interpolate, line_of
from stemcore.measure.kernels.products import (
    ROW_LANES,
    add_products,
    add_right_sides,
    whiten_by_row,
    whole_lines,
)
from stemcore.measure.kernels.records import (
    BOTTOM,
    BY_X,
    BY_Y,
    LEFT,
    RIGHT,
    TOP,
    Lights,
    Pixels,
    Slopes,
    Waves,
)
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.jit import bare_kernel, leaf_kernel
from stemcore.runtime.lanes import (
    LINE,
    SINGLES,
    aligned_empty,
    item,
    load,
    store,
    wipe,
)
from stemcore.runtime.parallel import for_each

_OWN = 3  # a column's height, x and y, as in its table; each of its rows has the same three
_RIDGE = 1e-5  # of a pivot, for a column with too few pixels to be placed; and more than single precision loses


class VibrationSums(NamedTuple):
    """Every last axis has room for whole lanes."""

    goals: Floats  # (rows, waves, the draws and then the residual)
    matrix: Floats  # (rows, waves, a ring of later rows, waves); it may have no rows


class _Work(NamedTuple):
    stamp: Floats
    white: Floats
    gram: Floats  # (a column's rows and their three, the right-hand sides and then the same)
    pivot: Floats


def add_vibration_equations(
    lights: Lights, slopes: Slopes, pixels: Pixels, waves: Waves, draws: int, out: VibrationSums
) -> None:
    """The waves' values are (columns, 2, waves), and zero but along each one's own axis."""
    side = int(np.max(slopes.boxes[:, 2:] - slopes.boxes[:, :2])) + 2 * pixels.radius + 2
    lanes = draws + _OWN * side + 2 * ROW_LANES

    def add(chosen: Flags) -> None:
        work = _Work._make(map(aligned_empty, (side**2 * SINGLES, side * lanes, lanes**2, lanes)))
        _add_columns(lights, slopes, pixels, waves, draws, np.flatnonzero(chosen), out, work)

    # The two halves of the frame add to different rows.
    is_upper, is_lower = slopes.boxes[:, BOTTOM] <= len(pixels.kept) // 2, slopes.boxes[:, TOP] >= len(pixels.kept) // 2
    for_each(add, (is_upper, is_lower))
    add(~is_upper & ~is_lower)


@leaf_kernel
def _stamp(lights: Lights, slopes: Slopes, pixels: Pixels, j: int, out: Floats) -> None:
    """The column's weighed slopes, with the margins that the noise's filter needs."""
    left, right = item(slopes.boxes, 4 * j + LEFT), item(slopes.boxes, 4 * j + RIGHT)
    top, bottom = item(slopes.boxes, 4 * j + TOP), item(slopes.boxes, 4 * j + BOTTOM)
    radius, lanes, factors = pixels.radius, slopes.tables.shape[3], load(slopes.factors, (j, 1))
    width, below = right - left + 2 * radius, lights.side * lanes
    wipe(out, 0, width * (bottom - top + radius) * SINGLES)
    for i in range(top, bottom):
        line = line_of(lights, j, i, left, right)
        for k in range(line.first, line.stop):
            at = line.row * below + (line.column + (k - line.first) * lights.stride) * lanes
            weights = factors * item(pixels.weights, i * pixels.kept.shape[1] + k)
            pixel = (i - top + radius) * width + k - left + radius
            store(out, pixel * SINGLES, interpolate(slopes.tables, line, at, lanes, below) * weights)


@leaf_kernel
def _free_the_column(gram: Floats, size: int, sides: int, stride: int, pivot: Floats) -> None:
    """Gaussian elimination of the column's own values, each of which is alike in all its rows."""
    for own in range(_OWN):
        diagonal, whole = np.float32(0), np.float32(1e-25)
        wipe(pivot, 0, stride)
        for slot in range(own, size, _OWN):
            whole += abs(item(gram, slot * stride + sides + slot))
            for lane in range(0, sides + size, SINGLES):
                store(pivot, lane, load(pivot, lane) + load(gram, slot * stride + lane))
        for slot in range(own, size, _OWN):
            diagonal += item(pivot, sides + slot)
        scale = np.float32(1 / (abs(diagonal) + _RIDGE * whole))
        for slot in range(size):
            share = item(pivot, sides + slot) * scale
            for lane in range(0, sides + size, SINGLES):
                store(gram, slot * stride + lane, load(gram, slot * stride + lane) - load(pivot, lane) * share)


@leaf_kernel
def _spread(
    gram: Floats, sizes: tuple[int, int, int], waves: Waves, j: int, rows: tuple[int, int], out: VibrationSums
) -> None:
    """From the column's `rows` to each wave's. `sizes` are the first of those in `gram`, its sides and stride."""
    (first, sides, stride), (top, bottom), count = sizes, rows, len(waves.axes)
    (has_matrix, _, ring, room), lanes = out.matrix.shape, out.goals.shape[2]
    for i in range(top, bottom):
        for wave in range(count):
            axis = item(waves.axes, wave)
            source = (first + _OWN * (i - top) + BY_X + axis) * stride
            value, own = item(waves.values, (2 * j + axis) * room + wave), i * count + wave
            for lane in range(0, lanes, SINGLES):
                store(
                    out.goals,
                    own * lanes + lane,
                    load(out.goals, own * lanes + lane) + load(gram, source + lane) * value,
                )
            place = i % ring
            for later in range(i, bottom if has_matrix else i):
                at, target = source + sides + first + _OWN * (later - top), (own * ring + place) * room
                with_x, with_y = value * item(gram, at + BY_X), value * item(gram, at + BY_Y)
                for lane in range(0, room, SINGLES):
                    x, y = load(waves.values, 2 * j * room + lane), load(waves.values, (2 * j + 1) * room + lane)
                    store(out.matrix, target + lane, load(out.matrix, target + lane) + x * with_x + y * with_y)
                place = place + 1 if place + 1 < ring else 0


@bare_kernel
def _add_columns(
    lights: Lights,
    slopes: Slopes,
    pixels: Pixels,
    waves: Waves,
    draws: int,
    chosen: Ints,
    out: VibrationSums,
    work: _Work,
) -> None:
    radius, sides, white, gram = pixels.radius, whole_lines(1 + draws), work.white, work.gram
    step, span = sides + ROW_LANES, _OWN * (radius + 1)
    for turn in range(len(chosen)):
        j = item(chosen, turn)
        left, right = item(slopes.boxes, 4 * j + LEFT), item(slopes.boxes, 4 * j + RIGHT)
        top, bottom = item(slopes.boxes, 4 * j + TOP), item(slopes.boxes, 4 * j + BOTTOM)
        size, width = _OWN * (bottom - top + radius), right - left + 2 * radius
        stride = sides + size + LINE
        _stamp(lights, slopes, pixels, j, work.stamp)
        wipe(gram, 0, (size + FIELD_ROWS) * stride)
        for y in range(bottom - top):
            stop = zero = radius - radius  # a literal would have the products compiled again
            for x in range(right - left):
                pixel = (top + y) * pixels.kept.shape[1] + left + x
                if item(pixels.kept, pixel):
                    wipe(white, stop, step)
                    add_right_sides(pixels, pixel, draws, white, stop)
                    whiten_by_row(pixels, (work.stamp, y * width + x, width), _OWN, white, stop + sides)
                    stop += step
            for own in range(0, span, FIELD_ROWS):
                at = (_OWN * y + own) * stride
                add_products(white, (zero, stop, step), (sides + own, zero, sides), gram, at, stride)
                add_products(
                    white, (zero, stop, step), (sides + own, sides, sides + span), gram, at + sides + _OWN * y, stride
                )
        _free_the_column(gram, size, sides, stride, work.pivot)
        _spread(gram, (_OWN * radius, sides, stride), waves, j, (top, bottom), out)
