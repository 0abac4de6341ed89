"""What both sets of normal equations are made with: whitening a small dense Jacobian, and its products with itself.

A Jacobian is a flat array with a run of lanes for each pixel. Runs overlap where that saves a step, since adding zeros
changes nothing; so every work array has room to spare at its end.
"""

import numpy as np

from stemcore.measure.kernels.blocks import add_field_product
from stemcore.measure.kernels.records import Pixels
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import helper_kernel, leaf_kernel
from stemcore.runtime.lanes import LINE, SINGLES, add_to, item, load, store, zero_singles

ROW_LANES = 2 * LINE  # room for what `whiten_by_row` gives
_SIGNS = np.float32(2) * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little") - 1


@leaf_kernel
def whole_lines(lanes: int) -> int:
    return (lanes + LINE - 1) & -LINE


@leaf_kernel
def add_right_sides(pixels: Pixels, pixel: int, draws: int, out: Floats, at: int) -> None:
    """The draws of white noise, and then the whitened residual."""
    for lane in range(0, draws, SINGLES):
        signs = load(_SIGNS, SINGLES * item(pixels.signs, SINGLES * pixel + (lane >> 3)))
        store(out, at + lane, load(out, at + lane) + signs)
    add_to(out, at + draws, item(pixels.whitened, pixel))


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
    sizes = np.uint32(stop - start) // np.uint32(step), last - first
    add_field_product((out, at, stride), (white, start + own, 1, step), (white, start + first, step), sizes, 1)
