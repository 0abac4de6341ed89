"""The Jacobian of one tile of pixels, weighed and whitened.

Its lanes are the simulated draws of noise and the residual, every site's shape, the knots and columns that reach the
tile, and the fields of the few rows that the noise's filter spans.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.light import interpolate, line_of
from stemcore.measure.kernels.products import (
    ROW_LANES,
    add_right_sides,
    whiten_by_row,
)
from stemcore.measure.kernels.records import (
    BOTTOM,
    BY_SHAPE,
    GAIN,
    LEFT,
    RIGHT,
    ROW_FIELDS,
    SHIFT_X,
    SHIFT_Y,
    TILE,
    TOP,
    Lights,
    Pixels,
    Slopes,
    Splines,
    Waves,
)
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import leaf_kernel
from stemcore.runtime.lanes import (
    LINE,
    SINGLES,
    add_to,
    item,
    load,
    load_line,
    put,
    store,
    wipe,
    zero_line,
    zero_singles,
)

_WHITENED = 6  # pixels at once, which keeps the multipliers busy
_WAVE_STEP = 3  # pixels along a row that share the errors of the vibration


class Jacobian(NamedTuple):
    """All that it is made from. Parameters are numbered as in `Layout`."""

    lights: Lights
    slopes: Slopes
    down: Splines
    across: Splines
    effects: Floats  # (ROW_FIELDS, rows, pixels)
    row_places: Ints  # (rows, ROW_FIELDS) in the order of elimination; -1 for a field that is not in use
    waves: Waves
    wave_errors: Floats  # (rows, waves, draws), and the draws are a multiple of eight


class Tile(NamedTuple):
    """With the margins that the filter needs, which may lie beyond the frame."""

    left: int
    top: int
    right: int
    bottom: int
    lanes: int
    blank: int  # lanes at the start that hold nothing until the noise is added, in whole lines


class Work(NamedTuple):
    raw: Floats
    raw_effects: Floats
    white: Floats
    gram: Floats
    shifts: Floats  # (2, draws)
    places: Ints  # of each lane's parameter, and then of each row's
    order: Ints  # the lanes in use, by place
    slots: Ints  # in that order
    tap_places: Ints  # in `raw`, from the first
    near: Ints  # the columns that reach a row of tiles
    members: Ints  # (n, 3) those that reach a tile, with the first of their lanes and whether x and y have any


@leaf_kernel
def reaches(boxes: Ints, j: int, lights: Lights, tile: Tile) -> bool:
    """Whether the disc in this box does."""
    left, top = item(boxes, 4 * j + LEFT), item(boxes, 4 * j + TOP)
    right, bottom = item(boxes, 4 * j + RIGHT), item(boxes, 4 * j + BOTTOM)
    x, y = item(lights.columns, 3 * j) / lights.stride, item(lights.columns, 3 * j + 1) / lights.stride
    radius = max(max(x - left, right - 1 - x), max(y - top, bottom - 1 - y)) + 1
    across, down = max(max(tile.left - x, x + 1 - tile.right), 0), max(max(tile.top - y, y + 1 - tile.bottom), 0)
    overlaps = (left < tile.right) & (right > tile.left) & (top < tile.bottom) & (bottom > tile.top)
    return overlaps & (across * across + down * down < radius * radius)


@leaf_kernel
def add_column(
    lights: Lights, slopes: Slopes, member: tuple[int, int, int], tile: Tile, shapes: int, raw: Floats
) -> None:
    """Its own lanes, and its part of its site's, which start at `shapes`."""
    (j, own, is_near), table, boxes = member, slopes.tables, lights.boxes
    left, right = max(tile.left, item(boxes, 4 * j + LEFT)), min(tile.right, item(boxes, 4 * j + RIGHT))
    lanes = table.shape[3]
    below, first = lights.side * lanes, shapes - BY_SHAPE
    for i in range(max(tile.top, item(boxes, 4 * j + TOP)), min(tile.bottom, item(boxes, 4 * j + BOTTOM))):
        line = line_of(lights, j, i, left, right)
        gain = np.float32(1 + item(lights.rows, GAIN * lights.rows.shape[1] + i))
        is_sloped = is_near & (i >= item(slopes.boxes, 4 * j + TOP)) & (i < item(slopes.boxes, 4 * j + BOTTOM))
        owns, lows = load(slopes.factors, (j, is_sloped)) * gain, load(slopes.factors, (j, 2)) * gain
        middles, highs = load(slopes.factors, (j, 3)) * gain, load(slopes.factors, (j, 4)) * gain
        at = line.row * below + line.column * lanes
        pixel = ((i - tile.top) * (tile.right - tile.left) + line.first - tile.left) * tile.lanes
        for _ in range(line.first, line.stop):
            low = interpolate(table, line, at, lanes, below)
            middle = interpolate(table, line, at + SINGLES, lanes, below)
            place = pixel + first
            store(raw, place, load(raw, place) + low * lows)
            store(raw, place + SINGLES, load(raw, place + SINGLES) + middle * middles)
            if lanes > LINE:
                high = interpolate(table, line, at + LINE, lanes, below)
                store(raw, place + LINE, load(raw, place + LINE) + high * highs)
            store(raw, pixel + own, low * owns)
            at, pixel = at + lights.stride * lanes, pixel + tile.lanes


@leaf_kernel
def _shake(waves: Waves, errors: Floats, i: int, k: int, shifts: Floats) -> None:
    """The shifts in x and y at one pixel, for each draw of the waves' errors."""
    _, count, draws = errors.shape
    for lane in range(0, draws, SINGLES):
        x = y = zero_singles()
        for wave in range(count):
            shift = load(errors, (i * count + wave) * draws + lane) * item(waves.values, k * count + wave)
            if item(waves.axes, wave) == SHIFT_X:
                x += shift
            else:
                y += shift
        store(shifts, lane, x)
        store(shifts, draws + lane, y)


@leaf_kernel
def finish_pixels(jacobian: Jacobian, weights: Floats, tile: Tile, knots: tuple[int, int], work: Work) -> None:
    """Add the knots, the rows, and what the vibration's errors leave in the residuals; then weigh every lane.

    `knots` are the lane that knot (0, 0) would have, and the lanes to a row of them.
    """
    (height, width), raw, draws = weights.shape, work.raw, jacobian.wave_errors.shape[2]
    down, across, effects, left = jacobian.down, jacobian.across, jacobian.effects, max(tile.left, 0)
    for i in range(max(tile.top, 0), min(tile.bottom, height)):
        for k in range(left, min(tile.right, width)):
            pixel, weight = (i - tile.top) * (tile.right - tile.left) + k - tile.left, item(weights, i * width + k)
            at = pixel * tile.lanes
            for field in range(ROW_FIELDS):
                add_to(
                    work.raw_effects, pixel * SINGLES + field, weight * item(effects, (field * height + i) * width + k)
                )
            if len(jacobian.waves.axes):
                phase = k % _WAVE_STEP
                if k == left or phase == 0:
                    middle = min(k - phase + _WAVE_STEP // 2, width - 1)
                    _shake(jacobian.waves, jacobian.wave_errors, i, middle, work.shifts)
                by_x = -item(effects, (SHIFT_X * height + i) * width + k)
                by_y = -item(effects, (SHIFT_Y * height + i) * width + k)
                for lane in range(0, draws, SINGLES):
                    store(raw, at + lane, load(work.shifts, lane) * by_x + load(work.shifts, draws + lane) * by_y)
            for lane in range(at + tile.blank, at + tile.lanes, LINE):
                store(raw, lane, load_line(raw, lane) * weight)
            at += knots[0] + item(down.first, i) * knots[1] + item(across.first, k)
            for m in range(3):
                for n in range(3):
                    add_to(
                        raw,
                        at + m * knots[1] + n,
                        weight * item(down.values, 3 * i + m) * item(across.values, 3 * k + n),
                    )


@leaf_kernel
def white_lanes(tile: Tile) -> int:
    """An odd number of cache lines, so that a lane's pixels do not compete for the same few places in the cache."""
    return (tile.lanes + ROW_LANES) | LINE


@leaf_kernel
def whiten(pixels: Pixels, tile: Tile, draws: int, work: Work) -> None:
    """Into `white`, where each pixel has the rows' lanes after the others. Those that are not kept are zero."""
    (height, width), radius, raw, white = pixels.kept.shape, pixels.radius, work.raw, work.white
    lanes, side, padded = tile.lanes, 2 * radius + 1, tile.right - tile.left
    step = white_lanes(tile)
    # Read from a table, so that the compiler does not hold one tap's pixels for the next, in registers that it lacks.
    for row in range(radius + 1):
        for tap in range(side):
            put(work.tap_places, row * side + tap, (row * padded + tap) * lanes)
    for y in range(TILE):
        for x in range(0, TILE, _WHITENED):
            for lane in range(tile.blank, lanes, LINE):
                a = b = c = d = e = f = zero_line()
                for tap in range(radius * side + radius + 1):
                    weight, at = item(pixels.taps, tap), (y * padded + x) * lanes + lane + item(work.tap_places, tap)
                    a, b = a + load_line(raw, at) * weight, b + load_line(raw, at + lanes) * weight
                    c, d = c + load_line(raw, at + 2 * lanes) * weight, d + load_line(raw, at + 3 * lanes) * weight
                    e, f = e + load_line(raw, at + 4 * lanes) * weight, f + load_line(raw, at + 5 * lanes) * weight
                out = (y * TILE + x) * step + lane
                store(white, out, a)
                store(white, out + step, b)
                store(white, out + 2 * step, c)
                store(white, out + 3 * step, d)
                store(white, out + 4 * step, e)
                store(white, out + 5 * step, f)
        for x in range(TILE):
            i, k, out = tile.top + radius + y, tile.left + radius + x, (y * TILE + x) * step
            for lane in range(0, tile.blank, LINE):
                store(white, out + lane, zero_line())
            store(white, out + lanes, zero_line())
            store(white, out + lanes + LINE, zero_line())
            if i < height and k < width and item(pixels.kept, i * width + k):
                add_right_sides(pixels, i * width + k, draws, white, out)
                whiten_by_row(pixels, (work.raw_effects, y * padded + x, padded), ROW_FIELDS, white, out + lanes)
            else:
                wipe(white, out, lanes)
