"""Cholesky's factor of a sparse matrix by Irons's frontal method, and solves with it for many right-hand sides.

Only the parameters that straddle the line of elimination are held in a dense front. BLAS sees each array transposed.
"""

import numpy as np

from stemcore.measure.kernels.records import PANEL, Front
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import bare_kernel, scipy_routine
from stemcore.runtime.lanes import add_to, address, item

_dpotrf = scipy_routine("lapack", "dpotrf", 5)
_dtrsm, _dsyrk, _dgemm = (scipy_routine("blas", *routine) for routine in (("dtrsm", 11), ("dsyrk", 10), ("dgemm", 13)))
_LETTERS, _SIGNS = np.frombuffer(b"LNRT", np.uint8), np.array([1.0, -1.0])


def factor(matrix: Front) -> bool:
    """In place. False if the matrix is not positive definite."""
    return _factor(matrix, np.zeros((matrix.values.shape[1],) * 2), np.zeros(5, np.int32))


def substitute(matrix: Front, goals: Floats, back: bool) -> None:
    """goals = L⁻¹ goals, or L⁻ᵀ goals if `back`. Its rows are in the order of elimination."""
    _substitute(matrix, goals, back, np.zeros((matrix.values.shape[1], goals.shape[1])), np.zeros(5, np.int32))


@bare_kernel
def _factor(matrix: Front, front: Floats, sizes: Ints) -> bool:
    values, slots, squares = matrix.values, matrix.slots, matrix.squares
    count, side = values.shape
    own, width, stride, square_side = address(sizes, 0), address(sizes, 1), address(sizes, 2), address(sizes, 3)
    lower, plain, right, turned = address(_LETTERS, 0), address(_LETTERS, 1), address(_LETTERS, 2), address(_LETTERS, 3)
    plus, minus = address(_SIGNS, 0), address(_SIGNS, 1)
    for panel in range(len(matrix.widths)):
        first, used = PANEL * panel, item(matrix.widths, panel)
        stop = min(first + PANEL, count)
        for p in range(first, stop):
            slot = item(slots, p)
            for other in range(used):
                at = min(slot, other) * side + max(slot, other)
                update = item(front, at)
                add_to(values, p * side + other, update)
                add_to(front, at, -update)
            for q in range(p, stop):
                entry = item(values, p * side + item(slots, q))
                add_to(squares, p * PANEL + q - first, entry)
                add_to(values, p * side + item(slots, q), -entry)
        sizes[0], sizes[1], sizes[2], sizes[3] = stop - first, used, side, PANEL
        square, under = address(squares, first * PANEL), address(values, first * side)
        _dpotrf(lower, own, square, square_side, address(sizes, 4))
        if sizes[4] != 0:
            return False
        _dtrsm(right, lower, turned, plain, width, own, plus, square, square_side, under, stride)
        _dsyrk(lower, plain, width, own, minus, under, stride, plus, address(front, 0), stride)
    return True


@bare_kernel
def _substitute(matrix: Front, goals: Floats, back: bool, front: Floats, sizes: Ints) -> None:
    (count, side), size, panels = matrix.values.shape, goals.shape[1], len(matrix.widths)
    own, width, stride, square_side = address(sizes, 0), address(sizes, 1), address(sizes, 2), address(sizes, 3)
    lower, plain, right, turned = address(_LETTERS, 0), address(_LETTERS, 1), address(_LETTERS, 2), address(_LETTERS, 3)
    plus, minus, lanes, later = address(_SIGNS, 0), address(_SIGNS, 1), address(sizes, 4), address(front, 0)
    for done in range(panels):
        panel = panels - 1 - done if back else done
        first = PANEL * panel
        stop = min(first + PANEL, count)
        sizes[0], sizes[1], sizes[2], sizes[3], sizes[4] = stop - first, item(matrix.widths, panel), side, PANEL, size
        square, under = address(matrix.squares, first * PANEL), address(matrix.values, first * side)
        here = address(goals, first * size)
        if back:
            _dgemm(plain, plain, lanes, own, width, minus, later, lanes, under, stride, plus, here, lanes)
            _dtrsm(right, lower, plain, plain, lanes, own, plus, square, square_side, here, lanes)
        for p in range(first, stop):
            slot = item(matrix.slots, p)
            for lane in range(size):
                held = item(front, slot * size + lane)
                add_to(front, slot * size + lane, -held)
                if back:
                    add_to(front, slot * size + lane, item(goals, p * size + lane))
                else:
                    add_to(goals, p * size + lane, held)
        if not back:
            _dtrsm(right, lower, turned, plain, lanes, own, plus, square, square_side, here, lanes)
            _dgemm(plain, turned, lanes, width, own, minus, here, lanes, under, stride, plus, later, lanes)
