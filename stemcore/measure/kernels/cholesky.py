"""Cholesky's factor of a sparse matrix by Irons's frontal method, and solves with it for many right-hand sides.

Only the parameters that straddle the line of elimination are held in a dense front. Each panel of the factor is worked
on in a copy, whose rows are whole cache lines. The matrix and the right-hand sides are both singles, or both doubles.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.blocks import PANEL_ROWS, Block, StridedBlock, add_panel_product
from stemcore.measure.kernels.records import PANEL, Front
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import LINE, LINE_BYTES, aligned_empty
from stemcore.runtime.parallel import run_all

_RUN_BYTES = 768  # along a panel, that are multiplied at once and so stay in the fastest cache
_STRIPE = 8  # rows of the front that are updated at once
_NEGLIGIBLE = 1e-15  # the factor fades with distance, and would leave the range in which singles are fast

# While factoring, a row of the work array holds a parameter's entries with its own panel, then a row of the identity,
# which becomes the inverse, and then its entries with the front.
_INVERSE = PANEL
_WITH_FRONT = 2 * PANEL
# While substituting, the front's rows are a panel's right-hand sides, then their solution, then one for each slot.
_SOLVED = PANEL
_HELD = 2 * PANEL


class _Panels(NamedTuple):
    """A range of panels."""

    start: int
    stop: int


class _Panel(NamedTuple):
    first: int  # place
    size: int  # parameters
    width: int  # slots in use


def factor(matrix: Front, threads: int = 1) -> bool:
    """Factor the matrix in place, and return whether it is positive definite."""
    slots = matrix.values.shape[1]
    wings, middle = _wings_and_middle(matrix)
    fronts = [_zero_rows(matrix, slots, slots) for _ in wings]

    def factor_panels(panels: _Panels, front: Floats) -> bool:
        return _factor(matrix, panels, front, _zero_rows(matrix, PANEL, _WITH_FRONT + slots))

    if not all(run_all(factor_panels, list(zip(wings, fronts, strict=True)), threads)):
        return False
    upper_front, lower_front = fronts
    upper_front += lower_front
    return factor_panels(middle, upper_front)


def substitute(matrix: Front, right_sides: Floats, back: bool, threads: int = 1) -> None:
    """Multiply the right-hand sides in place by L⁻¹, or by L⁻ᵀ if `back`. Their rows are in order of elimination."""
    slots = matrix.values.shape[1]
    wings, middle = _wings_and_middle(matrix)
    fronts = [_zero_rows(matrix, _HELD + slots, right_sides.shape[1]) for _ in wings]
    upper_front, lower_front = fronts

    def solve(panels: _Panels, front: Floats) -> None:
        _substitute(matrix, panels, right_sides, back, front, _zero_rows(matrix, PANEL, PANEL + slots))

    if back:
        solve(middle, upper_front)
        lower_front[:] = upper_front
    run_all(solve, list(zip(wings, fronts, strict=True)), threads)
    if not back:
        upper_front += lower_front
        solve(middle, upper_front)


def _wings_and_middle(matrix: Front) -> tuple[list[_Panels], _Panels]:
    upper_end, lower_end = matrix.wings
    return [_Panels(0, upper_end), _Panels(upper_end, lower_end)], _Panels(lower_end, len(matrix.widths))


def _zero_rows(matrix: Front, count: int, length: int) -> Floats:
    """Return a work array in the matrix's precision, with room to spare for the products' rounding up.

    Its rows are an odd number of cache lines long, so that they do not compete for the same few places in the cache.
    """
    line = LINE_BYTES // matrix.values.itemsize
    padded = (length + -length % line) | line
    rows = aligned_empty((count + LINE) * padded, matrix.values.dtype.type).reshape(-1, padded)
    rows.fill(0)
    return rows


@inner_kernel
def _panel(matrix: Front, number: int) -> _Panel:
    first = matrix.firsts[number]
    return _Panel(first, matrix.firsts[number + 1] - first, matrix.widths[number])


@inner_kernel
def _block(array: Floats, row: int, column: int) -> Block:
    return Block(array, row * array.shape[1] + column, array.shape[1])


@inner_kernel
def _columns_from(array: Floats, column: int) -> StridedBlock:
    return StridedBlock(array, column, array.shape[1], 1)


@inner_kernel
def _transposed_columns_from(array: Floats, column: int) -> StridedBlock:
    return StridedBlock(array, column, 1, array.shape[1])


@inner_kernel
def _add_product(out: Block, left: StridedBlock, right: Block, sizes: tuple[int, int, int], sign: float) -> None:
    """Add `sign · left @ right` to `out`. `sizes` are the rows of `left`, its columns, and the columns of `right`."""
    rows, depth, lanes = sizes
    for row in range(0, rows, PANEL_ROWS):
        out_rows = Block(out.array, out.start + row * out.row_step, out.row_step)
        left_rows = StridedBlock(left.array, left.start + row * left.row_step, left.row_step, left.column_step)
        add_panel_product(out_rows, left_rows, right, depth, lanes, sign)


@inner_kernel
def _clear_rows(array: Floats, count: int) -> None:
    for row in range(count):
        for column in range(array.shape[1]):
            array[row, column] = 0


@inner_kernel
def _assemble_panel(matrix: Front, panel: _Panel, front: Floats, work: Floats) -> None:
    """Fill `work` with a panel's rows of the matrix, and move into it what the front holds for them."""
    _clear_rows(work, len(work))
    # Only the front's lower triangle counts, so a slot's entries are a part of its row and a part of its column.
    for p in range(panel.size):
        slot = matrix.slots[panel.first + p]
        for other in range(panel.width):
            work[p, _WITH_FRONT + other] = matrix.values[panel.first + p, other]
        for other in range(slot):
            work[p, _WITH_FRONT + other] += front[slot, other]
            front[slot, other] = 0
    for other in range(panel.width):
        for p in range(panel.size):
            slot = matrix.slots[panel.first + p]
            if slot <= other:
                work[p, _WITH_FRONT + other] += front[other, slot]
                front[other, slot] = 0
    # The entries among the panel's own parameters move from their slots to the upper triangle of the first block.
    for p in range(panel.size):
        for q in range(panel.size):
            column = _WITH_FRONT + matrix.slots[panel.first + q]
            work[min(p, q), max(p, q)] += work[p, column]
            work[p, column] = 0
        work[p, _INVERSE + p] = 1


@inner_kernel
def _eliminate_panel(panel: _Panel, work: Floats) -> bool:
    """Turn the rows of `work` into those of Lᵀ, and return whether every pivot is positive."""
    length = _WITH_FRONT + panel.width
    negligible = work.dtype.type(_NEGLIGIBLE)
    zero = work.dtype.type(0)
    for group in range(0, panel.size, PANEL_ROWS):
        # All earlier rows are taken from a group of rows at once, and then those within the group one by one.
        multiples = _transposed_columns_from(work, group)
        add_panel_product(_block(work, group, 0), multiples, _block(work, 0, 0), group, length, -1.0)
        for p in range(group, min(group + PANEL_ROWS, panel.size)):
            if not work[p, p] > 0:
                return False
            scale = work.dtype.type(1 / np.sqrt(work[p, p]))
            for column in range(length):
                entry = work[p, column] * scale
                work[p, column] = entry if abs(entry) > negligible else zero
            for q in range(p + 1, group + PANEL_ROWS):
                multiple = work[p, q]
                for column in range(length):
                    work[q, column] -= multiple * work[p, column]
    return True


@inner_kernel
def _store_panel(matrix: Front, panel: _Panel, work: Floats) -> None:
    for p in range(panel.size):
        for q in range(PANEL):
            matrix.inverses[panel.first + p, q] = work[p, _INVERSE + q]
        for slot in range(panel.width):
            matrix.values[panel.first + p, slot] = work[p, _WITH_FRONT + slot]


@inner_kernel
def _update_front(panel: _Panel, work: Floats, front: Floats) -> None:
    """Subtract the outer product of an eliminated panel from the front's lower triangle."""
    run = _RUN_BYTES // work.itemsize
    for column in range(0, panel.width, run):
        right = _block(work, 0, _WITH_FRONT + column)
        for row in range(column, panel.width, _STRIPE):
            left = _transposed_columns_from(work, _WITH_FRONT + row)
            lanes = min(run, row + _STRIPE - column)
            _add_product(_block(front, row, column), left, right, (_STRIPE, panel.size, lanes), -1.0)


@kernel
def _factor(matrix: Front, panels: _Panels, front: Floats, work: Floats) -> bool:
    for number in range(panels.start, panels.stop):
        panel = _panel(matrix, number)
        _assemble_panel(matrix, panel, front, work)
        if not _eliminate_panel(panel, work):
            return False
        _store_panel(matrix, panel, work)
        _update_front(panel, work, front)
    return True


@inner_kernel
def _load_panel(matrix: Front, panel: _Panel, work: Floats) -> None:
    """Fill the rows of `work` with the inverse of a panel's own block, and then its entries with the front."""
    for p in range(panel.size):
        for q in range(PANEL):
            work[p, q] = matrix.inverses[panel.first + p, q]
        for slot in range(panel.width):
            work[p, PANEL + slot] = matrix.values[panel.first + p, slot]
        for beyond in range(-panel.width % PANEL_ROWS):  # the product rounds its rows up
            work[p, PANEL + panel.width + beyond] = 0


@inner_kernel
def _copy_row(source: Floats, source_row: int, target: Floats, target_row: int, length: int) -> None:
    for column in range(length):
        target[target_row, column] = source[source_row, column]


@kernel
def _substitute(matrix: Front, panels: _Panels, right_sides: Floats, back: bool, front: Floats, work: Floats) -> None:
    lanes = right_sides.shape[1]
    given = _block(front, 0, 0)
    solved = _block(front, _SOLVED, 0)
    held = _block(front, _HELD, 0)
    for done in range(panels.stop - panels.start):
        panel = _panel(matrix, panels.stop - 1 - done if back else panels.start + done)
        _load_panel(matrix, panel, work)
        _clear_rows(front, _HELD)
        for p in range(panel.size):
            _copy_row(right_sides, panel.first + p, front, p, lanes)
        if back:
            _add_product(given, _columns_from(work, PANEL), held, (panel.size, panel.width, lanes), -1.0)
            _add_product(solved, _transposed_columns_from(work, 0), given, (panel.size, panel.size, lanes), 1.0)
            for p in range(panel.size):
                _copy_row(front, _SOLVED + p, front, _HELD + matrix.slots[panel.first + p], lanes)
        else:
            for p in range(panel.size):
                held_row = _HELD + matrix.slots[panel.first + p]
                for lane in range(lanes):
                    front[p, lane] += front[held_row, lane]
                    front[held_row, lane] = 0
            _add_product(solved, _columns_from(work, 0), given, (panel.size, panel.size, lanes), 1.0)
            _add_product(held, _transposed_columns_from(work, PANEL), solved, (panel.width, panel.size, lanes), -1.0)
        for p in range(panel.size):
            _copy_row(front, _SOLVED + p, right_sides, panel.first + p, lanes)
