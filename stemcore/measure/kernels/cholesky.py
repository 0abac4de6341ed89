"""Cholesky's factor of a sparse matrix by Irons's frontal method, and solves with it for many right-hand sides.

Only the parameters that straddle the line of elimination are held in a dense front. Each panel of the factor is worked
on in a copy, whose rows are whole cache lines. The matrix and the goals are in single precision, or both in double.
"""

import numpy as np

from stemcore.measure.kernels.blocks import PANEL_ROWS, add_panel_product
from stemcore.measure.kernels.records import PANEL, Front
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import bare_kernel, helper_kernel
from stemcore.runtime.lanes import LINE, add_to, aligned_empty, item, move, put, wipe
from stemcore.runtime.parallel import run_all

_BLOCK = 768  # bytes along a panel that are multiplied at once, and so stay in the fastest cache
_STRIPE = 8  # rows of the front that are updated at once
_NEGLIGIBLE = 1e-15  # the factor fades with distance, and would leave the range in which singles are fast


def _rows_of(matrix: Front, count: int, lanes: int) -> Floats:
    """An odd number of cache lines long, so that the rows do not compete for the same few places in the cache."""
    line = 64 // matrix.values.itemsize
    step = (lanes + -lanes % line) | line
    rows = aligned_empty((count + LINE) * step, matrix.values.dtype.type).reshape(-1, step)
    rows.fill(0)
    return rows


def _stages(matrix: Front) -> tuple[list[tuple[int, int]], tuple[int, int]]:
    """The wings' ranges of panels, and the middle's."""
    upper, lower = matrix.wings
    return [(0, upper), (upper, lower)], (lower, len(matrix.widths))


def factor(matrix: Front, threads: int = 1) -> bool:
    """In place. False if the matrix is not positive definite."""
    side, (wings, middle) = matrix.values.shape[1], _stages(matrix)
    tasks = [(matrix, wing, _rows_of(matrix, side, side), _rows_of(matrix, PANEL, 2 * PANEL + side)) for wing in wings]
    if not all(run_all(_factor, tasks, threads)):
        return False
    return _factor(matrix, middle, np.add(tasks[0][2], tasks[1][2], out=tasks[0][2]), tasks[0][3])


def substitute(matrix: Front, goals: Floats, back: bool, threads: int = 1) -> None:
    """goals = L⁻¹ goals, or L⁻ᵀ goals if `back`. Its rows are in the order of elimination."""
    side, (wings, middle) = matrix.values.shape[1], _stages(matrix)
    fronts = [_rows_of(matrix, side + 2 * PANEL, goals.shape[1]) for _ in wings]

    def solve(panels: tuple[int, int], front: Floats) -> None:
        _substitute(matrix, panels, goals, back, front, _rows_of(matrix, PANEL, PANEL + side))

    if back:
        solve(middle, fronts[0])
        fronts[1][:] = fronts[0]
    run_all(solve, list(zip(wings, fronts, strict=True)), threads)
    if not back:
        solve(middle, np.add(fronts[0], fronts[1], out=fronts[0]))


@helper_kernel
def _add_products(
    out: tuple[Floats, int, int],
    left: tuple[Floats, int, int, int],
    right: tuple[Floats, int, int],
    sizes: tuple[int, int, int],
    factor: float,
) -> None:
    """As `add_panel_product`, for the number of rows that comes first in `sizes`."""
    for row in range(0, sizes[0], PANEL_ROWS):
        here, source = (out[0], out[1] + row * out[2], out[2]), (left[0], left[1] + row * left[2], left[2], left[3])
        add_panel_product(here, source, right, (sizes[1], sizes[2]), factor)


@bare_kernel
def _factor(matrix: Front, panels: tuple[int, int], front: Floats, work: Floats) -> bool:
    """A row of `work` is a parameter's entries with its panel, a row of the identity, and those with the front."""
    (count, side), slots, step, stride = matrix.values.shape, matrix.slots, work.shape[1], front.shape[1]
    zero = count - count  # a literal would have the products compiled again
    under, one, run = zero + 2 * PANEL, zero + 1, _BLOCK // work.itemsize
    for panel in range(panels[0], panels[1]):
        first, used = item(matrix.firsts, panel), item(matrix.widths, panel)
        size = item(matrix.firsts, panel + 1) - first
        wipe(work, 0, work.size)
        for p in range(size):
            slot, row = item(slots, first + p), p * step + under
            move(matrix.values, (first + p) * side, work, row, used)
            # Of the front, the lower triangle counts.
            for other in range(slot):
                add_to(work, row + other, item(front, slot * stride + other))
            wipe(front, slot * stride, slot)
        for other in range(used):
            for p in range(size):
                slot = item(slots, first + p)
                if slot <= other:
                    add_to(work, p * step + under + other, item(front, other * stride + slot))
                    put(front, other * stride + slot, 0.0)
        for p in range(size):
            for q in range(size):
                at = p * step + under + item(slots, first + q)
                add_to(work, min(p, q) * step + max(p, q), item(work, at))
                put(work, at, 0.0)
            put(work, p * step + PANEL + p, 1.0)
        for p in range(size):
            block, row = p - p % PANEL_ROWS, p * step
            if p == block:
                _add_products((work, row, step), (work, p, one, step), (work, zero, step), (one, p, under + used), -1.0)
            if not item(work, row + p) > 0:
                return False
            scale, least = work.dtype.type(1 / np.sqrt(item(work, row + p))), work.dtype.type(_NEGLIGIBLE)
            for lane in range(row, row + under + used):
                entry = item(work, lane) * scale
                put(work, lane, entry if abs(entry) > least else least - least)
            for q in range(p + 1, block + PANEL_ROWS):
                share = -item(work, row + q)
                for lane in range(under + used):
                    add_to(work, q * step + lane, share * item(work, row + lane))
            move(work, row + PANEL, matrix.squares, (first + p) * PANEL, PANEL)
            move(work, row + under, matrix.values, (first + p) * side, used)
        for lane in range(0, used, run):
            for row in range(lane, used, _STRIPE):
                out, sizes = (
                    (front, row * stride + lane, stride),
                    (zero + _STRIPE, size, min(run, row + _STRIPE - lane)),
                )
                _add_products(out, (work, under + row, one, step), (work, under + lane, step), sizes, -1.0)
    return True


@bare_kernel
def _substitute(matrix: Front, panels: tuple[int, int], goals: Floats, back: bool, front: Floats, work: Floats) -> None:
    """The rows of `front` are a panel's goals, their solution, and what is held for each slot."""
    (count, side), lanes = matrix.values.shape, goals.shape[1]
    step, stride, zero = work.shape[1], front.shape[1], count - count
    given, solved, held = (front, zero, stride), (front, PANEL * stride, stride), (front, 2 * PANEL * stride, stride)
    under, one = zero + PANEL, zero + 1
    for done in range(panels[1] - panels[0]):
        panel = panels[1] - 1 - done if back else panels[0] + done
        first, used = item(matrix.firsts, panel), item(matrix.widths, panel)
        size = item(matrix.firsts, panel + 1) - first
        wipe(front, 0, held[1])
        for p in range(size):
            move(matrix.squares, (first + p) * PANEL, work, p * step, PANEL)
            move(matrix.values, (first + p) * side, work, p * step + under, used)
            wipe(work, p * step + under + used, -used % PANEL_ROWS)
            move(goals, (first + p) * lanes, front, p * stride, lanes)
            if not back:
                slot = held[1] + item(matrix.slots, first + p) * stride
                for lane in range(lanes):
                    add_to(front, p * stride + lane, item(front, slot + lane))
                wipe(front, slot, lanes)
        if back:
            _add_products(given, (work, under, step, one), held, (size, used, lanes), -1.0)
            _add_products(solved, (work, zero, one, step), given, (size, size, lanes), 1.0)
        else:
            _add_products(solved, (work, zero, step, one), given, (size, size, lanes), 1.0)
            _add_products(held, (work, under, one, step), solved, (used, size, lanes), -1.0)
        for p in range(size):
            move(front, solved[1] + p * stride, goals, (first + p) * lanes, lanes)
            if back:
                move(goals, (first + p) * lanes, front, held[1] + item(matrix.slots, first + p) * stride, lanes)
