"""Small array operations for the samplers, most of them on four matrices at once, one in each lane."""

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel
from stemcore.runtime.lanes import Lanes, lanes, load, store, unpack

Row = tuple[Lanes, Lanes, Lanes]


@inner_kernel
def copy(source: Floats, target: Floats) -> None:
    """Copy a C-ordered array into another of its size. Slice assignment takes seconds to compile."""
    for k in range(source.size):
        target.flat[k] = source.flat[k]


@inner_kernel
def total(values: Lanes) -> float:
    """Add up the four lanes."""
    first, second, third, fourth = unpack(values)
    return (first + third) + (second + fourth)


@inner_kernel
def invert(matrix: Floats) -> float:
    """Invert in place by the sweep operator, reading the lower triangle. Returns the sum of the log determinants."""
    size = len(matrix)
    log_det = 0.0
    for k in range(size):
        for p in range(k + 1, size):
            store(matrix, (k, p), load(matrix, (p, k)))
        pivot = load(matrix, (k, k))
        for value in unpack(pivot):
            log_det += np.log(value)
        share = 1.0 / pivot
        for p in range(size):
            if p != k:
                multiple = load(matrix, (k, p)) * share
                for q in range(p + 1):
                    store(matrix, (p, q), load(matrix, (p, q)) - multiple * load(matrix, (k, q)))
        for p in range(size):
            entry = load(matrix, (k, p)) if p != k else lanes(-1, -1, -1, -1)
            store(matrix, (max(p, k), min(p, k)), entry * share)
    for p in range(size):
        for q in range(p + 1):
            value = -1.0 * load(matrix, (p, q))
            store(matrix, (p, q), value)
            store(matrix, (q, p), value)
    return log_det


@inner_kernel
def _add_multiple(sums: Row, multiple: Lanes, row: Row) -> Row:
    return sums[0] + multiple * row[0], sums[1] + multiple * row[1], sums[2] + multiple * row[2]


@inner_kernel
def multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Set out = left @ rightᵀ, in tiles of 3 by 3, which stay in registers. Tiles at an edge repeat its last row."""
    zero = lanes(0, 0, 0, 0)
    for i in range(0, len(left), 3):
        rows = i, min(i + 1, len(left) - 1), min(i + 2, len(left) - 1)
        for p in range(0, len(right), 3):
            places = p, min(p + 1, len(right) - 1), min(p + 2, len(right) - 1)
            first = second = third = zero, zero, zero
            for k in range(left.shape[1]):
                factors = load(right, (places[0], k)), load(right, (places[1], k)), load(right, (places[2], k))
                first = _add_multiple(first, load(left, (rows[0], k)), factors)
                second = _add_multiple(second, load(left, (rows[1], k)), factors)
                third = _add_multiple(third, load(left, (rows[2], k)), factors)
            for q in range(3):
                store(out, (rows[0], places[q]), first[q])
                store(out, (rows[1], places[q]), second[q])
                store(out, (rows[2], places[q]), third[q])
