"""Steps that both sets of normal equations share: whitening a small dense Jacobian, and multiplying it by itself.

A Jacobian is a flat array with a run of lanes for each pixel. Runs overlap where that saves a step, since adding zeros
changes nothing; so every work array has room to spare at its end.
"""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.blocks import Block, StridedBlock, add_field_product
from stemcore.measure.kernels.records import Whitened
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel
from stemcore.runtime.lanes import LINE, SINGLES, add_to, item, load, store, zero_singles

ROW_LANES = 2 * LINE  # room for what `whiten_by_row` gives
# The eight bits of each byte, as ±1.
_SIGNS = np.float32(2) * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little") - 1


class PixelRun(NamedTuple):
    """Consecutive pixels of a whitened Jacobian."""

    jacobian: Floats
    first: int
    size: int
    lanes: int  # of each pixel


@inner_kernel
def whole_lines(lanes: int) -> int:
    """Round a number of lanes up to whole cache lines."""
    return (lanes + LINE - 1) & -LINE


@inner_kernel
def clear(values: Floats, start: int, count: int) -> None:
    """Set a run of a flat array to zero."""
    # An unsigned index needs no test for being negative, so that the loop is vectorised.
    for at in range(np.uint64(start), np.uint64(start + count)):
        values[at] = 0


@inner_kernel
def add_right_sides(whitened: Whitened, pixel: int, draws: int, out: Floats, at: int) -> None:
    """Add one pixel's draws of white noise, and then its whitened residual, to the lanes from `at` on."""
    for lane in range(0, draws, SINGLES):
        byte = item(whitened.noise_bits, SINGLES * pixel + (lane >> 3))
        store(out, at + lane, load(out, at + lane) + load(_SIGNS, SINGLES * byte))
    add_to(out, at + draws, item(whitened.residuals, pixel))


@inner_kernel
def whiten_by_row(whitened: Whitened, raw: Floats, corner: int, width: int, size: int, out: Floats, at: int) -> None:
    """Whiten one pixel's derivatives by parameters that each belong to a row, into `size` lanes for each stencil row.

    `raw` has eight lanes a pixel and `width` pixels a row, and `corner` is its pixel at the stencil's top left.
    """
    side = 2 * whitened.radius + 1
    for row in range(whitened.radius + 1):
        total = zero_singles()
        for tap in range(side):
            total += load(raw, SINGLES * (corner + row * width + tap)) * whitened.taps[row, tap]
        store(out, at + size * row, total)


@inner_kernel
def add_products(pixels: PixelRun, own: int, first: int, stop: int, out: Block) -> None:
    """Sum over pixels the five lanes from `own` on times those from `first` to `stop`, into five rows of `out`."""
    start = pixels.first * pixels.lanes
    left = StridedBlock(pixels.jacobian, start + own, 1, pixels.lanes)
    right = Block(pixels.jacobian, start + first, pixels.lanes)
    add_field_product(out, left, right, pixels.size, stop - first, 1)
