"""The normal equations of the whole frame, summed tile by tile.

In a tile, the Jacobian J is small and dense, and JᵀJ is added to the whole. A row's fields reach only the few rows of
the noise's filter, so their products are summed row by row.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.products import (
    BLOCK_LANES,
    BLOCK_ROWS,
    ROW_LANES,
    add_products,
    clear,
    whole_blocks,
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
from stemcore.runtime.lanes import SINGLES, add_to, empty_singles, item, load, store

_SPARE = 8 * BLOCK_LANES


class Sums(NamedTuple):
    matrix: Front  # the local parameters with each other
    border: Floats  # those, by place, with the residual, the draws and the shapes; in whole lanes of singles
    corner: Floats  # the shapes with the same; only the lower triangle of their own part


def add_normal_equations(jacobian: Jacobian, pixels: Pixels, rows: tuple[int, int], sums: Sums) -> None:
    """Of the tiles that start in this range of rows."""
    boxes, side = jacobian.lights.boxes, TILE + 2 * pixels.radius
    tops = np.arange(*rows, TILE)[:, None]
    columns = int(np.sum((boxes[:, TOP] < tops + TILE) & (boxes[:, BOTTOM] > tops - side), axis=1).max(initial=0))
    lanes = sums.corner.shape[1] + (side + 2) ** 2 + 3 * columns + ROW_FIELDS * side + _SPARE
    singles = map(empty_singles, (side**2 * lanes, side**2 * SINGLES, side**2 * lanes, lanes**2))
    wholes = (np.empty(size, np.int64) for size in (lanes, lanes, columns, 3 * columns))
    shifts = np.empty(2 * jacobian.wave_errors.shape[2], np.float32)
    _add_tiles(jacobian, pixels, rows, sums, Work._make((*singles, shifts, *wholes)))


@leaf_kernel
def _multiply(tile: Tile, lanes: tuple[int, int], radius: int, has_rows: bool, work: Work) -> int:
    """The lower triangle of JᵀJ for this range of lanes, and then for the rows'. Returns the width of that matrix."""
    step, rows = white_lanes(tile), ROW_FIELDS * (TILE + radius) * has_rows
    stride = tile.lanes + whole_blocks(rows) + ROW_LANES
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
def _add_entries(work: Work, row: int, lanes: tuple[int, int], own: int, values: Floats) -> None:
    """Where two parameters share the tile but no pixel, their product is zero, and may go anywhere."""
    side = values.shape[1]
    p, slot, lane = item(work.places, own), item(work.slots, own), lanes[0]
    while lane < lanes[1]:
        q = item(work.places, lane)
        if q >= 0:
            add_to(values, q * side + slot if q < p else p * side + item(work.slots, lane), item(work.gram, row + lane))
        lane += 1


@leaf_kernel
def _scatter(work: Work, stride: int, count: int, rows: tuple[int, int, int], sums: Sums) -> None:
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
def _add_tiles(jacobian: Jacobian, pixels: Pixels, rows: tuple[int, int], sums: Sums, work: Work) -> None:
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
            tile, count = Tile(left - radius, top - radius, left + TILE + radius, top + TILE, 0), dense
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
            tile = Tile(tile.left, tile.top, tile.right, tile.bottom, whole_blocks(count))
            area = (tile.right - tile.left) * (tile.bottom - tile.top)
            clear(work.raw, 0, area * tile.lanes)
            clear(work.raw_effects, 0, area * SINGLES)
            for at in range(0, members, 3):
                member = item(work.members, at), item(work.members, at + 1), item(work.members, at + 2)
                add_column(lights, jacobian.slopes, member, tile, dense - shapes, work.raw)
            knots = last + 3 - first
            finish_pixels(jacobian, pixels.weights, tile, (dense - first_row * knots - first, knots), work)
            whiten(pixels, tile, dense - shapes - 1, work)
            stride = _multiply(tile, (dense - shapes, count), radius, has_rows, work)
            stop = tile.lanes + ROW_FIELDS * (TILE + radius) * has_rows
            for lane in range(count, stop):
                at = lane - tile.lanes + ROW_FIELDS * tile.top
                is_row = lane >= tile.lanes and 0 <= at < ROW_FIELDS * height
                places[lane] = item(jacobian.row_places, at) if is_row else -1
            _scatter(work, stride, count, (tile.lanes, stop, ROW_FIELDS * (radius + 1)), sums)
