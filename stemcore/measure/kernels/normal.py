"""The normal equations of the whole frame, summed tile by tile.

In a tile, the Jacobian J is small and dense. Its lanes are the residual and the simulated draws of noise, every site's
shape, and the knots and columns that reach the tile. It is weighed and whitened, and JᵀJ is added to the whole. A row's
fields reach only the few rows of the noise's filter, so their products are summed row by row.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.light import interpolate, line_of
from stemcore.measure.kernels.products import (
    BLOCK_LANES,
    BLOCK_ROWS,
    add_products,
    add_right_sides,
    clear,
    whiten_by_row,
    whole_blocks,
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
    SLOPES,
    TABLE_LANES,
    TILE,
    TOP,
    Front,
    Lights,
    Pixels,
    Slopes,
    Splines,
    Waves,
)
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import bare_kernel, leaf_kernel
from stemcore.runtime.lanes import SINGLES, add_to, empty_singles, item, load, store, zero_singles

_WAVE_STEP = 3  # pixels along a row that share the errors of the vibration
_ROW_LANES = 2 * BLOCK_LANES  # room for the fields of four rows
_SPARE = 8 * BLOCK_LANES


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


class Sums(NamedTuple):
    matrix: Front  # the local parameters with each other
    border: Floats  # those, by place, with the residual, the draws and the shapes; in whole lanes of singles
    corner: Floats  # the shapes with the same; only the lower triangle of their own part


class _Tile(NamedTuple):
    """With the margins that the filter needs, which may lie beyond the frame."""

    left: int
    top: int
    right: int
    bottom: int
    lanes: int


class _Work(NamedTuple):
    raw: Floats
    raw_effects: Floats
    white: Floats
    gram: Floats
    shifts: Floats  # (2, draws)
    places: Ints  # of each lane's parameter, and then of each row's
    slots: Ints
    near: Ints  # the columns that reach a row of tiles
    members: Ints  # (n, 3) those that reach a tile, with the first of their lanes and whether x and y have any


def add_normal_equations(jacobian: Jacobian, pixels: Pixels, rows: tuple[int, int], sums: Sums) -> None:
    """Of the tiles that start in this range of rows."""
    boxes, side = jacobian.lights.boxes, TILE + 2 * pixels.radius
    tops = np.arange(*rows, TILE)[:, None]
    columns = int(np.sum((boxes[:, TOP] < tops + TILE) & (boxes[:, BOTTOM] > tops - side), axis=1).max(initial=0))
    lanes = sums.corner.shape[1] + (side + 2) ** 2 + 3 * columns + ROW_FIELDS * side + _SPARE
    singles = map(empty_singles, (side**2 * lanes, side**2 * SINGLES, side**2 * lanes, lanes**2))
    wholes = (np.empty(size, np.int64) for size in (lanes, lanes, columns, 3 * columns))
    shifts = np.empty(2 * jacobian.wave_errors.shape[2], np.float32)
    _add_tiles(jacobian, pixels, rows, sums, _Work._make((*singles, shifts, *wholes)))


@leaf_kernel
def _reaches(boxes: Ints, j: int, lights: Lights, tile: _Tile) -> bool:
    """Whether the disc in this box does."""
    left, top = item(boxes, 4 * j + LEFT), item(boxes, 4 * j + TOP)
    right, bottom = item(boxes, 4 * j + RIGHT), item(boxes, 4 * j + BOTTOM)
    x, y = item(lights.columns, 3 * j) / lights.stride, item(lights.columns, 3 * j + 1) / lights.stride
    radius = max(max(x - left, right - 1 - x), max(y - top, bottom - 1 - y)) + 1
    across, down = max(max(tile.left - x, x + 1 - tile.right), 0), max(max(tile.top - y, y + 1 - tile.bottom), 0)
    overlaps = (left < tile.right) & (right > tile.left) & (top < tile.bottom) & (bottom > tile.top)
    return overlaps & (across * across + down * down < radius * radius)


@leaf_kernel
def _add_column(
    lights: Lights, slopes: Slopes, member: tuple[int, int, int], tile: _Tile, shapes: int, raw: Floats
) -> None:
    """Its own lanes, and its part of its site's, which start at `shapes`."""
    (j, own, is_near), table, boxes = member, slopes.tables, lights.boxes
    left, right = max(tile.left, item(boxes, 4 * j + LEFT)), min(tile.right, item(boxes, 4 * j + RIGHT))
    below, first = lights.side * TABLE_LANES, shapes + item(lights.site, j) * SLOPES - BY_SHAPE
    for i in range(max(tile.top, item(boxes, 4 * j + TOP)), min(tile.bottom, item(boxes, 4 * j + BOTTOM))):
        line = line_of(lights, j, i, left, right)
        gain = np.float32(1 + item(lights.rows, GAIN * lights.rows.shape[1] + i))
        is_sloped = is_near & (i >= item(slopes.boxes, 4 * j + TOP)) & (i < item(slopes.boxes, 4 * j + BOTTOM))
        owns, lows = load(slopes.factors, (j, is_sloped)) * gain, load(slopes.factors, (j, 2)) * gain
        middles, highs = load(slopes.factors, (j, 3)) * gain, load(slopes.factors, (j, 4)) * gain
        at = line.row * below + line.column * TABLE_LANES
        pixel = ((i - tile.top) * (tile.right - tile.left) + line.first - tile.left) * tile.lanes
        for _ in range(line.first, line.stop):
            low = interpolate(table, line, at, TABLE_LANES, below)
            middle = interpolate(table, line, at + SINGLES, TABLE_LANES, below)
            high = interpolate(table, line, at + 2 * SINGLES, TABLE_LANES, below)
            place = pixel + first
            store(raw, place, load(raw, place) + low * lows)
            store(raw, place + SINGLES, load(raw, place + SINGLES) + middle * middles)
            store(raw, place + 2 * SINGLES, load(raw, place + 2 * SINGLES) + high * highs)
            store(raw, pixel + own, low * owns)
            at, pixel = at + lights.stride * TABLE_LANES, pixel + tile.lanes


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
def _finish_pixels(jacobian: Jacobian, weights: Floats, tile: _Tile, knots: tuple[int, int], work: _Work) -> None:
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
                    store(raw, at + 1 + lane, load(work.shifts, lane) * by_x + load(work.shifts, draws + lane) * by_y)
            for lane in range(at, at + tile.lanes, SINGLES):
                store(raw, lane, load(raw, lane) * weight)
            at += knots[0] + item(down.first, i) * knots[1] + item(across.first, k)
            for m in range(3):
                for n in range(3):
                    add_to(
                        raw,
                        at + m * knots[1] + n,
                        weight * item(down.values, 3 * i + m) * item(across.values, 3 * k + n),
                    )


@leaf_kernel
def _white_lanes(tile: _Tile) -> int:
    """An odd number of cache lines, so that a lane's pixels do not compete for the same few places in the cache."""
    return (tile.lanes + _ROW_LANES) | BLOCK_LANES


@leaf_kernel
def _whiten(pixels: Pixels, tile: _Tile, draws: int, work: _Work) -> None:
    """Into `white`, where each pixel has the rows' lanes after the others. Those that are not kept are zero."""
    (height, width), radius, raw, white = pixels.kept.shape, pixels.radius, work.raw, work.white
    lanes, side, padded = tile.lanes, 2 * radius + 1, tile.right - tile.left
    step = _white_lanes(tile)
    for y in range(TILE):
        for x in range(0, TILE, 2):
            out = (y * TILE + x) * step
            for lane in range(0, lanes, BLOCK_LANES):
                a = b = c = d = zero_singles()
                for row in range(radius + 1):
                    at = ((y + row) * padded + x) * lanes + lane
                    for tap in range(row * side, row * side + (side if row < radius else radius + 1)):
                        weight = item(pixels.taps, tap)
                        a, b = a + load(raw, at) * weight, b + load(raw, at + SINGLES) * weight
                        at += lanes
                        c, d = c + load(raw, at) * weight, d + load(raw, at + SINGLES) * weight
                store(white, out + lane, a)
                store(white, out + lane + SINGLES, b)
                store(white, out + step + lane, c)
                store(white, out + step + lane + SINGLES, d)
        for x in range(TILE):
            i, k, out = tile.top + radius + y, tile.left + radius + x, (y * TILE + x) * step
            clear(white, out + lanes, _ROW_LANES)
            if i < height and k < width and item(pixels.kept, i * width + k):
                add_right_sides(pixels, i * width + k, draws, white, out)
                whiten_by_row(pixels, (work.raw_effects, y * padded + x, padded), ROW_FIELDS, white, out + lanes)
            else:
                clear(white, out, lanes)


@leaf_kernel
def _multiply(tile: _Tile, lanes: tuple[int, int], radius: int, has_rows: bool, work: _Work) -> int:
    """The lower triangle of JᵀJ for this range of lanes, and then for the rows'. Returns the width of that matrix."""
    step, rows = _white_lanes(tile), ROW_FIELDS * (TILE + radius) * has_rows
    stride = tile.lanes + whole_blocks(rows) + _ROW_LANES
    zero = radius - radius  # a literal would have the products compiled again
    clear(work.gram, lanes[0] * stride, (tile.lanes + rows + BLOCK_ROWS - lanes[0]) * stride)
    for own in range(lanes[0], lanes[1], BLOCK_ROWS):
        last = min(own + BLOCK_ROWS, lanes[1])
        add_products(work.white, (zero, TILE * TILE * step, step), (own, zero, last), work.gram, own * stride, stride)
    clear(work.gram, tile.lanes * stride, BLOCK_ROWS * stride)
    for y in range(TILE * has_rows):
        line = y * TILE * step, (y + 1) * TILE * step, step
        for row in range(radius + 1):
            own, at = tile.lanes + ROW_FIELDS * row, (tile.lanes + ROW_FIELDS * (y + row)) * stride
            add_products(work.white, line, (own, zero, lanes[1]), work.gram, at, stride)
            at += tile.lanes + ROW_FIELDS * y
            add_products(work.white, line, (own, tile.lanes, own + ROW_FIELDS), work.gram, at, stride)
    return stride


@leaf_kernel
def _add_entries(work: _Work, row: int, lanes: tuple[int, int], own: int, values: Floats) -> None:
    """Where two parameters share the tile but no pixel, their product is zero, and may go anywhere."""
    side = values.shape[1]
    p, slot, lane = item(work.places, own), item(work.slots, own), lanes[0]
    while lane < lanes[1]:
        q = item(work.places, lane)
        if q >= 0:
            add_to(values, q * side + slot if q < p else p * side + item(work.slots, lane), item(work.gram, row + lane))
        lane += 1


@leaf_kernel
def _scatter(work: _Work, stride: int, count: int, rows: tuple[int, int, int], sums: Sums) -> None:
    """Of `count` lanes; and of the `rows`' lanes from a first to a stop, each of which meets so many before it."""
    (shapes, dense), border, gram, (first_row, stop, linked) = sums.corner.shape, sums.border, work.gram, rows
    for shape in range(shapes):
        own = dense - shapes + shape
        for lane in range(own + 1):
            add_to(sums.corner, shape * dense + lane, item(gram, own * stride + lane))
    for own in range(dense, stop):
        p = item(work.places, own)
        if p >= 0:
            work.slots[own] = item(sums.matrix.slots, p)
            for lane in range(0, dense, SINGLES):
                at = p * border.shape[1] + lane
                store(border, at, load(border, at) + load(gram, own * stride + lane))
            _add_entries(work, own * stride, (dense, min(own + 1, count)), own, sums.matrix.values)
            _add_entries(work, own * stride, (max(first_row, own - linked), own + 1), own, sums.matrix.values)


@leaf_kernel
def _is_any_kept(kept: Ints, left: int, top: int) -> bool:
    height, width = kept.shape
    for i in range(top, min(top + TILE, height)):
        for k in range(left, min(left + TILE, width)):
            if item(kept, i * width + k):
                return True
    return False


@bare_kernel
def _add_tiles(jacobian: Jacobian, pixels: Pixels, rows: tuple[int, int], sums: Sums, work: _Work) -> None:
    lights, down, across, places, place_of = (
        jacobian.lights,
        jacobian.down,
        jacobian.across,
        work.places,
        sums.matrix.place_of,
    )
    (height, width), radius, (shapes, dense) = pixels.kept.shape, pixels.radius, sums.corner.shape
    first_knot, has_rows = 3 * len(lights.columns), len(jacobian.row_places) > 0
    for top in range(rows[0], rows[1], TILE):
        candidates = 0
        for j in range(len(lights.columns)):
            if item(lights.boxes, 4 * j + TOP) < top + TILE and item(lights.boxes, 4 * j + BOTTOM) > top - radius:
                work.near[candidates] = j
                candidates += 1
        first_row, last_row = item(down.first, max(top - radius, 0)), item(down.first, min(top + TILE, height) - 1)
        for left in range(0, width, TILE):
            if not _is_any_kept(pixels.kept, left, top):
                continue
            tile, count = _Tile(left - radius, top - radius, left + TILE + radius, top + TILE, 0), dense
            first, last = item(across.first, max(tile.left, 0)), item(across.first, min(tile.right, width) - 1)
            for m in range(first_row, last_row + 3):
                for n in range(first, last + 3):
                    places[count] = item(place_of, first_knot + m * across.knots + n)
                    count += 1
            members = 0
            for candidate in range(candidates):
                j = item(work.near, candidate)
                if _reaches(lights.boxes, j, lights, tile):
                    is_near = int(_reaches(jacobian.slopes.boxes, j, lights, tile))
                    work.members[members], work.members[members + 1], work.members[members + 2] = j, count, is_near
                    places[count], places[count + 1] = item(place_of, 3 * j + 2), item(place_of, 3 * j)
                    places[count + 2] = item(place_of, 3 * j + 1)
                    members, count = members + 3, count + 1 + 2 * is_near
            tile = _Tile(tile.left, tile.top, tile.right, tile.bottom, whole_blocks(count))
            area = (tile.right - tile.left) * (tile.bottom - tile.top)
            clear(work.raw, 0, area * tile.lanes)
            clear(work.raw_effects, 0, area * SINGLES)
            for at in range(0, members, 3):
                member = item(work.members, at), item(work.members, at + 1), item(work.members, at + 2)
                _add_column(lights, jacobian.slopes, member, tile, dense - shapes, work.raw)
            knots = last + 3 - first
            _finish_pixels(jacobian, pixels.weights, tile, (dense - first_row * knots - first, knots), work)
            _whiten(pixels, tile, dense - shapes - 1, work)
            stride = _multiply(tile, (dense - shapes, count), radius, has_rows, work)
            stop = tile.lanes + ROW_FIELDS * (TILE + radius) * has_rows
            for lane in range(count, stop):
                at = lane - tile.lanes + ROW_FIELDS * tile.top
                is_row = lane >= tile.lanes and 0 <= at < ROW_FIELDS * height
                places[lane] = item(jacobian.row_places, at) if is_row else -1
            _scatter(work, stride, count, (tile.lanes, stop, ROW_FIELDS * (radius + 1)), sums)
