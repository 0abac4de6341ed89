"""The normal equations of the whole frame, summed tile by tile.

In a tile, the Jacobian J is small and dense, and JᵀJ is added to the whole. A row's fields reach only the few rows of
the noise's filter, so their products are summed row by row.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.blocks import FIELD_ROWS, Block
from stemcore.measure.kernels.intensity import Box, box_of
from stemcore.measure.kernels.products import ROW_LANES, PixelRun, add_products, clear, whole_lines
from stemcore.measure.kernels.records import BOTTOM, COLUMN_SIZE, HEIGHT, ROW_FIELDS, TILE, TOP, Front, Whitened, X, Y
from stemcore.measure.kernels.tile import (
    SPLINE_KNOTS,
    Jacobian,
    KnotLanes,
    Tile,
    Work,
    add_column,
    finish_pixels,
    reaches,
    white_lanes,
    whiten,
)
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import LINE, SINGLES, add_to, aligned_empty, item, load, prefetch, store

_SPARE_LANES = 8 * LINE


class NormalEquations(NamedTuple):
    """JᵀJ and Jᵀr as a bordered matrix: sparse for the local parameters, and dense for the shapes."""

    matrix: Front  # the local parameters with each other
    border: Floats  # those, by place, with the draws, the residual and the shapes; in whole vectors of singles
    corner: Floats  # the shapes with the residual, and the lower triangle of their own products


class LocalRows(NamedTuple):
    """The rows of the matrix's values and of the border, from one place on."""

    first: int
    values: Floats
    border: Floats


class _Lanes(NamedTuple):
    """Where the parts of a tile's Jacobian start. The draws come first, and the shapes follow the residual."""

    residual: int
    knots: int  # the columns follow these
    unused: int  # the rest of the last cache line; the rows follow that


def add_normal_equations(
    jacobian: Jacobian, whitened: Whitened, rows: range, sums: NormalEquations, middle: LocalRows
) -> None:
    """Add the tiles that start in these rows of pixels. What belongs to the matrix's middle goes into `middle`."""
    boxes = jacobian.columns.boxes
    side = TILE + 2 * whitened.radius
    tops = np.array(rows[::TILE], int)[:, None]
    reach_a_row = (boxes[:, TOP] < tops + TILE) & (boxes[:, BOTTOM] > tops - side)
    most_columns = int(reach_a_row.sum(axis=1).max(initial=0))
    most_knots = (side + SPLINE_KNOTS - 1) ** 2
    column_lanes = (COLUMN_SIZE + jacobian.derivatives.own_parts) * most_columns
    lanes = sums.border.shape[1] + most_knots + column_lanes + ROW_FIELDS * side + _SPARE_LANES
    work = Work(
        raw=aligned_empty(side**2 * lanes),
        raw_rows=aligned_empty(side**2 * SINGLES),
        white=aligned_empty(side**2 * lanes),
        gram=aligned_empty(lanes**2),
        shifts=np.empty(2 * jacobian.wave_errors.shape[2], np.float32),
        places=np.empty(lanes, np.int64),
        order=np.empty(lanes, np.int64),
        slots=np.empty(lanes, np.int64),
        tap_offsets=np.empty(whitened.taps.size, np.int64),
        candidates=np.empty(most_columns, np.int64),
        members=np.empty(most_columns, np.int64),
        member_lanes=np.empty(most_columns, np.int64),
        member_moves=np.empty(most_columns, bool),
    )
    _add_tiles(jacobian, whitened, rows.start, rows.stop, sums, middle, work)


@inner_kernel
def _list_candidates(boxes: Ints, top: int, bottom: int, work: Work) -> int:
    """List the columns that reach these rows of pixels, and return their number."""
    count = 0
    for column in range(len(boxes)):
        if boxes[column, TOP] < bottom and boxes[column, BOTTOM] > top:
            work.candidates[count] = column
            count += 1
    return count


@inner_kernel
def _is_any_kept(kept: Ints, left: int, top: int) -> bool:
    height, width = kept.shape
    for y in range(top, min(top + TILE, height)):
        for x in range(left, min(left + TILE, width)):
            if kept[y, x]:
                return True
    return False


@inner_kernel
def _place_knots(jacobian: Jacobian, box: Box, place_of: Ints, first_lane: int, work: Work) -> tuple[KnotLanes, int]:
    """Give lanes to the knots that reach a tile. Return those lanes, and the next free lane."""
    down = jacobian.down
    across = jacobian.across
    top = down.first[max(box.top, 0)]
    bottom = down.first[min(box.bottom, len(down.first)) - 1] + SPLINE_KNOTS
    left = across.first[max(box.left, 0)]
    right = across.first[min(box.right, len(across.first)) - 1] + SPLINE_KNOTS
    first_parameter = COLUMN_SIZE * len(jacobian.columns.values)
    lane = first_lane
    for m in range(top, bottom):
        for n in range(left, right):
            work.places[lane] = place_of[first_parameter + m * across.knots + n]
            lane += 1
    return KnotLanes(first_lane - top * (right - left) - left, right - left), lane


@inner_kernel
def _place_columns(
    jacobian: Jacobian, box: Box, place_of: Ints, candidates: int, first_lane: int, work: Work
) -> tuple[int, int]:
    """Give lanes to the candidates that reach a tile. Return their number, and the next free lane."""
    columns = jacobian.columns
    first_own = len(place_of) - jacobian.derivatives.own_parts * len(columns.values)
    members = 0
    lane = first_lane
    for candidate in range(candidates):
        column = work.candidates[candidate]
        if not reaches(columns, column, box_of(columns.boxes, column), box):
            continue
        moves = reaches(columns, column, box_of(jacobian.derivatives.boxes, column), box)
        work.members[members] = column
        work.member_lanes[members] = lane
        work.member_moves[members] = moves
        members += 1
        work.places[lane] = place_of[COLUMN_SIZE * column + HEIGHT]
        lane += 1
        if moves:
            work.places[lane] = place_of[COLUMN_SIZE * column + X]
            work.places[lane + 1] = place_of[COLUMN_SIZE * column + Y]
            lane += 2
            for part in range(jacobian.derivatives.own_parts):
                work.places[lane] = place_of[first_own + part * len(columns.values) + column]
                lane += 1
    return members, lane


@inner_kernel
def _place_rows(row_places: Ints, tile: Tile, lanes: _Lanes, rows: int, work: Work) -> None:
    """Give the lanes after the tile's own to the fields of its rows."""
    for lane in range(lanes.unused, tile.lanes):
        work.places[lane] = -1
    for row in range(rows):
        y = tile.box.top + row
        is_in_frame = 0 <= y < len(row_places)
        for field in range(ROW_FIELDS):
            work.places[tile.lanes + ROW_FIELDS * row + field] = row_places[y, field] if is_in_frame else -1


@inner_kernel
def _multiply(tile: Tile, lanes: _Lanes, radius: int, rows: int, work: Work) -> int:
    """Put the lower triangle of JᵀJ in `work.gram`, for the lanes after the residual's, and return its row length."""
    gram = work.gram
    length = tile.lanes + whole_lines(ROW_FIELDS * rows) + ROW_LANES
    clear(gram, lanes.residual * length, (tile.lanes + ROW_FIELDS * rows + FIELD_ROWS - lanes.residual) * length)
    pixels = PixelRun(work.white, 0, TILE * TILE, white_lanes(tile))
    for own in range(lanes.residual + 1, lanes.unused, FIELD_ROWS):
        # No use is made of the shapes times the draws.
        first = lanes.residual if own + FIELD_ROWS <= lanes.knots else 0
        stop = min(own + FIELD_ROWS, lanes.unused)
        add_products(pixels, own, first, stop, Block(gram, own * length + first, length))
    if rows == 0:
        return length
    clear(gram, tile.lanes * length, FIELD_ROWS * length)  # the last product may have run into these
    for y in range(TILE):
        pixels = PixelRun(work.white, y * TILE, TILE, white_lanes(tile))
        for stencil_row in range(radius + 1):
            own = tile.lanes + ROW_FIELDS * stencil_row
            with_others = (tile.lanes + ROW_FIELDS * (y + stencil_row)) * length
            with_rows = with_others + tile.lanes + ROW_FIELDS * y
            add_products(pixels, own, 0, lanes.unused, Block(gram, with_others, length))
            add_products(pixels, own, tile.lanes, own + ROW_FIELDS, Block(gram, with_rows, length))
    return length


@inner_kernel
def _add_to_corner(gram: Floats, length: int, lanes: _Lanes, corner: Floats) -> None:
    for shape in range(len(corner)):
        start = (lanes.residual + 1 + shape) * length + lanes.residual
        for lane in range(shape + 2):  # the residual, and the shapes up to this one
            corner[shape, lane] += gram[start + lane]


@inner_kernel
def _sort_by_place(first: int, stop: int, slots: Ints, work: Work) -> int:
    """Fill `work.order` and `work.slots` for the lanes in use among these, and return their number."""
    used = 0
    for own in range(first, stop):
        place = work.places[own]
        if place < 0:
            continue
        rank = 0
        for lane in range(first, stop):
            rank += int(np.uint64(item(work.places, lane)) < np.uint64(place))  # unsigned, so that -1 comes last
        work.order[rank] = own
        work.slots[rank] = slots[place]
        used += 1
    return used


@inner_kernel
def _add_row(rank: int, used: int, length: int, lanes: _Lanes, out: LocalRows, work: Work) -> None:
    """Add one local parameter's products to the border, and those with later parameters to the matrix.

    Where two parameters share the tile but no pixel, their product is zero, and may go anywhere.
    """
    own = work.order[rank]
    row = work.places[own] - out.first
    for lane in range(0, lanes.knots, SINGLES):
        at = row * out.border.shape[1] + lane
        store(out.border, at, load(out.border, at) + load(work.gram, own * length + lane))
    # The matrix is larger than the caches, and its entries are met in no order that the processor could foresee.
    coming_row = work.places[work.order[min(rank + 2, used - 1)]] - out.first
    slots = out.values.shape[1]
    for later in range(rank, used):
        slot = item(work.slots, later)
        lane = item(work.order, later)
        prefetch(out.values, coming_row * slots + slot)
        add_to(out.values, row * slots + slot, item(work.gram, max(own, lane) * length + min(own, lane)))


@kernel
def _add_tiles(
    jacobian: Jacobian,
    whitened: Whitened,
    first_row: int,
    stop_row: int,
    sums: NormalEquations,
    middle: LocalRows,
    work: Work,
) -> None:
    radius = whitened.radius
    place_of = sums.matrix.place_of
    wings = LocalRows(0, sums.matrix.values, sums.border)
    draws = jacobian.wave_errors.shape[2]
    knot_lane = draws + 1 + len(sums.corner)
    blank = 0 if len(jacobian.waves.axes) else draws // LINE * LINE
    rows = TILE + radius if len(jacobian.row_places) else 0  # whose fields reach a tile
    for top in range(first_row, stop_row, TILE):
        candidates = _list_candidates(jacobian.columns.boxes, top - radius, top + TILE, work)
        for left in range(0, whitened.kept.shape[1], TILE):
            if not _is_any_kept(whitened.kept, left, top):
                continue
            box = Box(left - radius, top - radius, left + TILE + radius, top + TILE)
            knots, column_lane = _place_knots(jacobian, box, place_of, knot_lane, work)
            members, unused_lane = _place_columns(jacobian, box, place_of, candidates, column_lane, work)
            lanes = _Lanes(draws, knot_lane, unused_lane)
            tile = Tile(box, whole_lines(unused_lane), blank)
            _place_rows(jacobian.row_places, tile, lanes, rows, work)

            area = (box.right - box.left) * (box.bottom - box.top)
            clear(work.raw, 0, area * tile.lanes)
            clear(work.raw_rows, 0, area * SINGLES)
            for member in range(members):
                site = jacobian.columns.site[work.members[member]]
                add_column(jacobian, tile, member, lanes.residual + 1 + jacobian.derivatives.shape_lanes * site, work)
            finish_pixels(jacobian, whitened.weights, tile, knots, work)
            whiten(whitened, tile, draws, work)

            length = _multiply(tile, lanes, radius, rows, work)
            _add_to_corner(work.gram, length, lanes, sums.corner)
            used = _sort_by_place(knot_lane, tile.lanes + ROW_FIELDS * rows, sums.matrix.slots, work)
            for rank in range(used):
                if work.places[work.order[rank]] < middle.first:
                    _add_row(rank, used, length, lanes, wings, work)
                else:
                    _add_row(rank, used, length, lanes, middle, work)
