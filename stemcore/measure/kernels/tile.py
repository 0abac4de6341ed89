"""The Jacobian of one tile of pixels, weighted and whitened.

Its lanes are the simulated draws of noise, the residual, every site's shape, the knots and the columns that reach the
tile, and the fields of the few rows that the noise's filter spans.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.intensity import Box, box_of, chord_of, interpolate
from stemcore.measure.kernels.products import ROW_LANES, add_right_sides, clear, whiten_by_row
from stemcore.measure.kernels.records import (
    COLUMN_SIZE,
    GAIN,
    ROW_FIELDS,
    SHIFT_X,
    SHIFT_Y,
    TILE,
    ColumnDerivatives,
    PlacedColumns,
    Splines,
    Waves,
    Whitened,
    X,
    Y,
)
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.jit import inner_kernel
from stemcore.runtime.lanes import LINE, SINGLES, add_to, item, load, load_line, store, zero_line, zero_singles

SPLINE_KNOTS = 3  # that reach a pixel, along each axis
_WHITENED_AT_ONCE = 6  # pixels, which keeps the multipliers busy
_WAVE_STEP = 3  # pixels along a row that share the errors of the vibration


class Jacobian(NamedTuple):
    """All that the frame's Jacobian is made from. Parameters are numbered as in `Layout`."""

    columns: PlacedColumns
    derivatives: ColumnDerivatives
    down: Splines
    across: Splines
    row_effects: Floats  # (ROW_FIELDS, rows, pixels) the derivatives by each row's fields
    row_places: Ints  # (rows, ROW_FIELDS) in the order of elimination; -1 for a field that is not in use
    waves: Waves
    wave_errors: Floats  # (rows, waves, draws), and the draws are a multiple of eight


class Tile(NamedTuple):
    """A tile's pixels, and the lanes that each of them has."""

    box: Box  # with the margins that the filter needs, which may lie beyond the frame
    lanes: int  # before the rows', in whole cache lines
    blank: int  # lanes at the start that hold nothing until the noise is added, in whole cache lines


class KnotLanes(NamedTuple):
    """The lanes of a tile's knots: that of the frame's knot (m, n) is `origin + m * row_step + n`."""

    origin: int
    row_step: int


class Work(NamedTuple):
    """The work arrays of one thread."""

    raw: Floats  # the weighted Jacobian, without the rows' fields
    raw_rows: Floats  # eight lanes a pixel, for its own row's fields
    white: Floats  # the whitened Jacobian
    gram: Floats  # JᵀJ
    shifts: Floats  # (2, draws) one pixel's errors of the vibration
    places: Ints  # in the order of elimination, of each lane's parameter; -1 for none
    order: Ints  # the lanes in use, by place
    slots: Ints  # in that order
    tap_offsets: Ints  # in `raw`, from the first tap
    candidates: Ints  # the columns that reach a row of tiles
    members: Ints  # those that reach a tile
    member_lanes: Ints  # the lane of each member's height; its x, y and own shape follow, if it has them
    member_moves: Flags  # whether it has them


@inner_kernel
def reaches(columns: PlacedColumns, column: int, own: Box, tile: Box) -> bool:
    """Return whether the disc in a column's own box reaches the tile."""
    x = columns.values[column, X] / columns.stride
    y = columns.values[column, Y] / columns.stride
    radius = max(max(x - own.left, own.right - 1 - x), max(y - own.top, own.bottom - 1 - y)) + 1
    across = max(max(tile.left - x, x + 1 - tile.right), 0.0)
    down = max(max(tile.top - y, y + 1 - tile.bottom), 0.0)
    overlaps = (own.left < tile.right) & (own.right > tile.left) & (own.top < tile.bottom) & (own.bottom > tile.top)
    return overlaps & (across * across + down * down < radius * radius)


@inner_kernel
def _pixel_in(box: Box, x: int, y: int) -> int:
    return (y - box.top) * (box.right - box.left) + x - box.left


@inner_kernel
def add_column(jacobian: Jacobian, tile: Tile, member: int, shape_lane: int, work: Work) -> None:
    """Write one member's own derivatives, and add its part of those by its site's shape, from `shape_lane` on."""
    columns = jacobian.columns
    derivatives = jacobian.derivatives
    raw = work.raw
    column = work.members[member]
    own_lane = work.member_lanes[member]
    box = box_of(columns.boxes, column)
    moving_box = box_of(derivatives.boxes, column)
    left = max(tile.box.left, box.left)
    right = min(tile.box.right, box.right)
    tables = derivatives.tables
    table_lanes = tables.shape[3]
    to_below = columns.side * table_lanes
    for row in range(max(tile.box.top, box.top), min(tile.box.bottom, box.bottom)):
        chord = chord_of(columns, column, row, left, right)
        gain = np.float32(1 + columns.rows[GAIN, row])
        moves = work.member_moves[member] & (row >= moving_box.top) & (row < moving_box.bottom)
        own_factors = load(derivatives.own_factors, (column, int(moves))) * gain
        # A table has two or three vectors of lanes. The shapes' go without the gain: how much of the level flickers
        # is no evidence of a skirt, since the background flickers too.
        first_factors = load(derivatives.shape_factors, (column, 0))
        second_factors = load(derivatives.shape_factors, (column, 1))
        third_factors = load(derivatives.shape_factors, (column, 2))
        source = chord.table_row * to_below + chord.table_column * table_lanes
        pixel = _pixel_in(tile.box, chord.start, row) * tile.lanes
        for _ in range(chord.start, chord.stop):
            first = interpolate(tables, chord, source, table_lanes, to_below)
            second = interpolate(tables, chord, source + SINGLES, table_lanes, to_below)
            target = pixel + shape_lane - COLUMN_SIZE
            store(raw, target, load(raw, target) + first * first_factors)
            store(raw, target + SINGLES, load(raw, target + SINGLES) + second * second_factors)
            if table_lanes > LINE:
                third = interpolate(tables, chord, source + LINE, table_lanes, to_below)
                store(raw, target + LINE, load(raw, target + LINE) + third * third_factors)
            store(raw, pixel + own_lane, first * own_factors)
            source += columns.stride * table_lanes
            pixel += tile.lanes


@inner_kernel
def _fill_vibration_errors(jacobian: Jacobian, x: int, y: int, shifts: Floats) -> None:
    """Sum each draw of the waves' errors into shifts in x and y at one pixel."""
    waves = jacobian.waves
    _, count, draws = jacobian.wave_errors.shape
    for lane in range(0, draws, SINGLES):
        in_x = zero_singles()
        in_y = zero_singles()
        for wave in range(count):
            shift = load(jacobian.wave_errors, (y * count + wave) * draws + lane) * waves.values[x, wave]
            if waves.axes[wave] == SHIFT_X:
                in_x += shift
            else:
                in_y += shift
        store(shifts, lane, in_x)
        store(shifts, draws + lane, in_y)


@inner_kernel
def finish_pixels(jacobian: Jacobian, weights: Floats, tile: Tile, knots: KnotLanes, work: Work) -> None:
    """Add the rows, what the vibration's errors leave in the residuals, and the knots; and weight every lane."""
    height, width = weights.shape
    draws = jacobian.wave_errors.shape[2]
    raw = work.raw
    effects = jacobian.row_effects
    down = jacobian.down
    across = jacobian.across
    left = max(tile.box.left, 0)
    for y in range(max(tile.box.top, 0), min(tile.box.bottom, height)):
        for x in range(left, min(tile.box.right, width)):
            pixel = _pixel_in(tile.box, x, y)
            start = pixel * tile.lanes
            weight = weights[y, x]
            for field in range(ROW_FIELDS):
                add_to(work.raw_rows, pixel * SINGLES + field, weight * effects[field, y, x])
            if len(jacobian.waves.axes):
                phase = x % _WAVE_STEP
                if x == left or phase == 0:
                    _fill_vibration_errors(jacobian, min(x - phase + _WAVE_STEP // 2, width - 1), y, work.shifts)
                by_x = -effects[SHIFT_X, y, x]
                by_y = -effects[SHIFT_Y, y, x]
                for lane in range(0, draws, SINGLES):
                    store(raw, start + lane, load(work.shifts, lane) * by_x + load(work.shifts, draws + lane) * by_y)
            for lane in range(start + tile.blank, start + tile.lanes, LINE):
                store(raw, lane, load_line(raw, lane) * weight)
            first_knot = start + knots.origin + down.first[y] * knots.row_step + across.first[x]
            for m in range(SPLINE_KNOTS):
                for n in range(SPLINE_KNOTS):
                    add_to(raw, first_knot + m * knots.row_step + n, weight * down.values[y, m] * across.values[x, n])


@inner_kernel
def white_lanes(tile: Tile) -> int:
    """Return the lanes of a whitened pixel: an odd number of cache lines, so that pixels spread over the cache."""
    return (tile.lanes + ROW_LANES) | LINE


@inner_kernel
def _filter_six_pixels(whitened: Whitened, tile: Tile, source: int, target: int, work: Work) -> None:
    """Filter one cache line of lanes in six adjacent pixels, from `source` in `raw` to `target` in `white`."""
    raw = work.raw
    radius = whitened.radius
    first = second = third = fourth = fifth = sixth = zero_line()
    for tap in range(radius * (2 * radius + 1) + radius + 1):
        weight = item(whitened.taps, tap)
        at = source + work.tap_offsets[tap]
        first += load_line(raw, at) * weight
        second += load_line(raw, at + tile.lanes) * weight
        third += load_line(raw, at + 2 * tile.lanes) * weight
        fourth += load_line(raw, at + 3 * tile.lanes) * weight
        fifth += load_line(raw, at + 4 * tile.lanes) * weight
        sixth += load_line(raw, at + 5 * tile.lanes) * weight
    step = white_lanes(tile)
    store(work.white, target, first)
    store(work.white, target + step, second)
    store(work.white, target + 2 * step, third)
    store(work.white, target + 3 * step, fourth)
    store(work.white, target + 4 * step, fifth)
    store(work.white, target + 5 * step, sixth)


@inner_kernel
def whiten(whitened: Whitened, tile: Tile, draws: int, work: Work) -> None:
    """Filter the tile into `work.white`, with the rows' lanes after the others. Pixels that are not kept are zero."""
    height, width = whitened.kept.shape
    radius = whitened.radius
    side = 2 * radius + 1
    raw_width = tile.box.right - tile.box.left
    white = work.white
    step = white_lanes(tile)
    # Read from a table, so that the compiler does not hold one tap's pixels for the next, in registers that it lacks.
    for row in range(radius + 1):
        for tap in range(side):
            work.tap_offsets[row * side + tap] = (row * raw_width + tap) * tile.lanes
    for y in range(TILE):
        for x in range(0, TILE, _WHITENED_AT_ONCE):
            source = (y * raw_width + x) * tile.lanes
            target = (y * TILE + x) * step
            for lane in range(tile.blank, tile.lanes, LINE):
                _filter_six_pixels(whitened, tile, source + lane, target + lane, work)
        frame_y = tile.box.top + radius + y
        for x in range(TILE):
            frame_x = tile.box.left + radius + x
            target = (y * TILE + x) * step
            for lane in range(0, tile.blank, LINE):
                store(white, target + lane, zero_line())
            for lane in range(0, ROW_LANES, LINE):
                store(white, target + tile.lanes + lane, zero_line())
            if frame_y < height and frame_x < width and whitened.kept[frame_y, frame_x]:
                add_right_sides(whitened, frame_y * width + frame_x, draws, white, target)
                corner = y * raw_width + x
                whiten_by_row(whitened, work.raw_rows, corner, raw_width, ROW_FIELDS, white, target + tile.lanes)
            else:
                clear(white, target, tile.lanes)
