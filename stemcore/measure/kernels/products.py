"""What both sets of normal equations are made with: whitening a small dense Jacobian, and its products with itself.

A Jacobian is a flat array with a run of lanes for each pixel. Runs overlap where that saves a step, since adding zeros
changes nothing; so every work array has room to spare at its end.
"""

import numpy as np

from stemcore.measure.kernels.records import Pixels
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import helper_kernel, leaf_kernel
from stemcore.runtime.lanes import SINGLES, Lanes, add_to, item, load, store, zero_singles

BLOCK_ROWS, BLOCK_LANES = 5, 2 * SINGLES  # ten sums at once keep the processor's multipliers busy
ROW_LANES = 2 * BLOCK_LANES  # room for what `whiten_by_row` gives
_SIGNS = np.float32(2) * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little") - 1


@leaf_kernel
def whole_blocks(lanes: int) -> int:
    return (lanes + BLOCK_LANES - 1) & -BLOCK_LANES


@leaf_kernel
def clear(values: Floats, first: int, count: int) -> None:
    for at in range(first, first + count, SINGLES):
        store(values, at, zero_singles())


@leaf_kernel
def add_right_sides(pixels: Pixels, pixel: int, draws: int, out: Floats, at: int) -> None:
    """The whitened residual, and then the draws of white noise."""
    add_to(out, at, item(pixels.whitened, pixel))
    for lane in range(0, draws, SINGLES):
        signs = load(_SIGNS, SINGLES * item(pixels.signs, SINGLES * pixel + (lane >> 3)))
        store(out, at + 1 + lane, load(out, at + 1 + lane) + signs)


@leaf_kernel
def whiten_by_row(pixels: Pixels, source: tuple[Floats, int, int], size: int, out: Floats, at: int) -> None:
    """For parameters that each belong to one row: `size` lanes for each row of the stencil.

    `source` has eight lanes a pixel: the array, its pixel at the stencil's top left, and its width.
    """
    (raw, corner, width), side = source, 2 * pixels.radius + 1
    for row in range(pixels.radius + 1):
        total = zero_singles()
        for k in range(side):
            total += load(raw, SINGLES * (corner + row * width + k)) * item(pixels.taps, row * side + k)
        store(out, at + size * row, total)


@helper_kernel
def add_products(
    white: Floats, pixels: tuple[int, int, int], lanes: tuple[int, int, int], out: Floats, at: int, stride: int
) -> None:
    """Sums over pixels of five lanes times a run of others, into five rows of `out` that are `stride` apart.

    `pixels` are their start, stop and step in `white`; `lanes` the first of the five, and the run's start and stop.
    """
    (start, stop, step), (own, first, last) = pixels, lanes
    for lane in range(first, last, BLOCK_LANES):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = e0 = e1 = zero_singles()
        pixel = start
        while pixel < stop:
            low, high = load(white, pixel + lane), load(white, pixel + lane + SINGLES)
            value = item(white, pixel + own)
            a0, a1 = a0 + low * value, a1 + high * value
            value = item(white, pixel + own + 1)
            b0, b1 = b0 + low * value, b1 + high * value
            value = item(white, pixel + own + 2)
            c0, c1 = c0 + low * value, c1 + high * value
            value = item(white, pixel + own + 3)
            d0, d1 = d0 + low * value, d1 + high * value
            value = item(white, pixel + own + 4)
            e0, e1 = e0 + low * value, e1 + high * value
            pixel += step
        place = at + lane - first
        _add_pair(out, place, a0, a1)
        _add_pair(out, place + stride, b0, b1)
        _add_pair(out, place + 2 * stride, c0, c1)
        _add_pair(out, place + 3 * stride, d0, d1)
        _add_pair(out, place + 4 * stride, e0, e1)


@leaf_kernel
def _add_pair(out: Floats, at: int, low: Lanes, high: Lanes) -> None:
    store(out, at, load(out, at) + low)
    store(out, at + SINGLES, load(out, at + SINGLES) + high)
