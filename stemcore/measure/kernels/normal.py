"""The normal equations of the whole frame, summed tile by tile.

In a tile, the Jacobian J is small and dense, and JᵀJ is added to the whole. A row's fields reach only the few rows of
the noise's filter, so their products are summed row by row.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.blocks import FIELD_ROWS
from stemcore.measure.kernels.products import (
    ROW_LANES,
    add_products,
    whole_lines,
)
from stemcore.measure.kernels.records import (
    BOTTOM,
    ROW_FIELDS,
    TILE,
    TOP,
    Front,
    Pixels,
)
from stemcore.measure.kernels.tile import Jacobian, Tile, Work, add_column, finish_pixels, reaches, white_lanes, whiten
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import bare_kernel, leaf_kernel
from stemcore.runtime.lanes import (
    LINE,
    SINGLES,
    add_to,
    aligned_empty,
    item,
    load,
    prefetch,
    put,
    store,
    wipe,
)

_SPARE = 8 * LINE


class Sums(NamedTuple):
    matrix: Front  # the local parameters with each other
    border: Floats  # those, by place, with the draws, the residual and the shapes; in whole lanes of singles
    corner: Floats  # the shapes with the residual, and the lower triangle of their own products


def add_normal_equations(
    jacobian: Jacobian, pixels: Pixels, rows: tuple[int, int], sums: Sums, middle: tuple[Floats, ...]
) -> None:
    """Of the tiles that start in these rows. `middle` stands in for the last rows of the matrix and the border."""
    boxes, side = jacobian.lights.boxes, TILE + 2 * pixels.radius
    tops = np.arange(*rows, TILE)[:, None]
    columns = int(np.sum((boxes[:, TOP] < tops + TILE) & (boxes[:, BOTTOM] > tops - side), axis=1).max(initial=0))
    lanes = sums.border.shape[1] + (side + 2) ** 2 + 3 * columns + ROW_FIELDS * side + _SPARE
    singles = map(aligned_empty, (side**2 * lanes, side**2 * SINGLES, side**2 * lanes, lanes**2))
    wholes = (np.empty(size, np.int64) for size in (lanes, lanes, lanes, pixels.taps.size, columns, 3 * columns))
    shifts = np.empty(2 * jacobian.wave_errors.shape[2], np.float32)
    _add_tiles(jacobian, pixels, rows, sums, middle, Work._make((*singles, shifts, *wholes)))


@leaf_kernel
def _multiply(tile: Tile, lanes: tuple[int, int, int], radius: int, has_rows: bool, work: Work) -> int:
    """The lower triangle of JᵀJ for the lanes after the residual's, and then for the rows'. Returns its width.

    `lanes` are the residual's, the first after the shapes, and their number. No use is made of shapes times draws.
    """
    step, rows = white_lanes(tile), ROW_FIELDS * (TILE + radius) * has_rows
    stride = tile.lanes + whole_lines(rows) + ROW_LANES
    zero = radius - radius  # a literal would have the products compiled again
    wipe(work.gram, lanes[0] * stride, (tile.lanes + rows + FIELD_ROWS - lanes[0]) * stride)
    for own in range(lanes[0] + 1, lanes[2], FIELD_ROWS):
        first = lanes[0] * (own + FIELD_ROWS <= lanes[1])
        run, at = (own, first, min(own + FIELD_ROWS, lanes[2])), own * stride + first
        add_products(work.white, (zero, TILE * TILE * step, step), run, work.gram, at, stride)
    wipe(work.gram, tile.lanes * stride, FIELD_ROWS * stride)
    for y in range(TILE * has_rows):
        line = y * TILE * step, (y + 1) * TILE * step, step
        for row in range(radius + 1):
            own, at = tile.lanes + ROW_FIELDS * row, (tile.lanes + ROW_FIELDS * (y + row)) * stride
            add_products(work.white, line, (own, zero, lanes[2]), work.gram, at, stride)
            at += tile.lanes + ROW_FIELDS * y
            add_products(work.white, line, (own, tile.lanes, own + ROW_FIELDS), work.gram, at, stride)
    return stride


@leaf_kernel
def _scatter(work: Work, stride: int, lanes: tuple[int, int], sums: Sums, middle: tuple[Floats, ...]) -> None:
    """Where two parameters share the tile but no pixel, their product is zero, and may go anywhere.

    `lanes` are the start and the stop of the local parameters'.
    """
    (dense, stop), shapes, gram, used = lanes, len(sums.corner), work.gram, 0
    side, first = sums.matrix.values.shape[1], len(sums.border) - len(middle[1])
    for shape in range(shapes):
        at = (dense - shapes + shape) * stride + dense - shapes - 1
        for lane in range(shape + 2):
            add_to(sums.corner, shape * (shapes + 1) + lane, item(gram, at + lane))
    for own in range(dense, stop):
        p, rank = item(work.places, own), 0
        if p >= 0:
            for lane in range(dense, stop):
                rank += int(np.uint64(item(work.places, lane)) < np.uint64(p))
            put(work.order, rank, own)
            put(work.slots, rank, item(sums.matrix.slots, p))
            used += 1
    for rank in range(used):
        own = item(work.order, rank)
        p, coming = item(work.places, own), item(work.places, item(work.order, min(rank + 2, used - 1)))
        values, border, skipped = (sums.matrix.values, sums.border, 0) if p < first else (middle[0], middle[1], first)
        for lane in range(0, dense, SINGLES):
            at = (p - skipped) * border.shape[1] + lane
            store(border, at, load(border, at) + load(gram, own * stride + lane))
        # The matrix is larger than the caches, and its entries are met in no order that the processor could foresee.
        row, ahead = (p - skipped) * side, (coming - skipped) * side
        for later in range(rank, used):
            prefetch(values, ahead + item(work.slots, later))
            lane = item(work.order, later)
            add_to(values, row + item(work.slots, later), item(gram, max(own, lane) * stride + min(own, lane)))


@leaf_kernel
def _is_any_kept(kept: Ints, left: int, top: int) -> bool:
    height, width = kept.shape
    for i in range(top, min(top + TILE, height)):
        for k in range(left, min(left + TILE, width)):
            if item(kept, i * width + k):
                return True
    return False


@bare_kernel
def _add_tiles(
    jacobian: Jacobian, pixels: Pixels, rows: tuple[int, int], sums: Sums, middle: tuple[Floats, ...], work: Work
) -> None:
    lights, down, across, places, place_of = (
        jacobian.lights,
        jacobian.down,
        jacobian.across,
        work.places,
        sums.matrix.place_of,
    )
    (height, width), radius, draws = pixels.kept.shape, pixels.radius, jacobian.wave_errors.shape[2]
    dense, blank = draws + 1 + len(sums.corner), (draws & -LINE) * (len(jacobian.waves.axes) == 0)
    slopes = np.int64(np.uint32(len(sums.corner)) // np.uint32(len(jacobian.slopes.tables)))  # of each site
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
            tile, count = Tile(left - radius, top - radius, left + TILE + radius, top + TILE, 0, 0), dense
            first, last = item(across.first, max(tile.left, 0)), item(across.first, min(tile.right, width) - 1)
            for m in range(first_row, last_row + 3):
                for n in range(first, last + 3):
                    places[count] = item(place_of, first_knot + m * across.knots + n)
                    count += 1
            members = 0
            for candidate in range(candidates):
                j = item(work.near, candidate)
                if reaches(lights.boxes, j, lights, tile):
                    is_near = int(reaches(jacobian.slopes.boxes, j, lights, tile))
                    work.members[members], work.members[members + 1], work.members[members + 2] = j, count, is_near
                    places[count], places[count + 1] = item(place_of, 3 * j + 2), item(place_of, 3 * j)
                    places[count + 2] = item(place_of, 3 * j + 1)
                    members, count = members + 3, count + 1 + 2 * is_near
            tile = Tile(tile.left, tile.top, tile.right, tile.bottom, whole_lines(count), blank)
            area = (tile.right - tile.left) * (tile.bottom - tile.top)
            wipe(work.raw, 0, area * tile.lanes)
            wipe(work.raw_effects, 0, area * SINGLES)
            for at in range(0, members, 3):
                member = item(work.members, at), item(work.members, at + 1), item(work.members, at + 2)
                shapes = draws + 1 + slopes * item(lights.site, member[0])
                add_column(lights, jacobian.slopes, member, tile, shapes, work.raw)
            knots = last + 3 - first
            finish_pixels(jacobian, pixels.weights, tile, (dense - first_row * knots - first, knots), work)
            whiten(pixels, tile, draws, work)
            stride = _multiply(tile, (draws, dense, count), radius, has_rows, work)
            stop = tile.lanes + ROW_FIELDS * (TILE + radius) * has_rows
            for lane in range(count, stop):
                at = lane - tile.lanes + ROW_FIELDS * tile.top
                is_row = lane >= tile.lanes and 0 <= at < ROW_FIELDS * height
                places[lane] = item(jacobian.row_places, at) if is_row else -1
            _scatter(work, stride, (dense, stop), sums, middle)
