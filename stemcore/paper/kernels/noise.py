"""The pixel noise (the paper's equation 2): its precision, and the coordinates in which it is proposed."""

import numpy as np

from stemcore.paper.kernels import blocks
from stemcore.paper.kernels.records import (
    LOG_DET,
    ONES_ONES,
    PIXEL_COUNT,
    PIXELS_ONES,
    PIXELS_PIXELS,
    Site,
)
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import lanes, load, store, unpack


@kernel
def fill_precision(r_pix: float, rho_pix: float, out: Floats) -> float:
    """Invert the folded pixel correlation. Returns its log determinant, up to a constant.

    `rho_pix` is in window pixels.
    """
    size = int(np.sqrt(len(out)))
    at_lag = np.empty((2 * size - 1, 2 * size - 1))
    for m in range(len(at_lag)):
        for n in range(m + 1):
            at_lag[m, n] = at_lag[n, m] = 0.25 * r_pix * np.exp(-np.sqrt(m * m + n * n) / rho_pix)
    at_lag[0, 0] = 0.25
    y_sign = lanes(1, 1, -1, -1)
    x_sign = lanes(1, -1, 1, -1)
    for a in range(size):
        for b in range(size):
            row = a * size + b
            for c in range(a + 1):
                for d in range(size):
                    near = at_lag[a - c, abs(b - d)] + x_sign * at_lag[a - c, b + d]
                    far = at_lag[a + c, abs(b - d)] + x_sign * at_lag[a + c, b + d]
                    store(out, (row, c * size + d), near + y_sign * far)
            on_centre_lines = lanes(0, b == 0, a == 0, a == 0 or b == 0)
            store(out, (row, row), load(out, (row, row)) + on_centre_lines)
    return blocks.invert(out)


@kernel
def weigh_pixels(site: Site, r_pix: float, rho_pix: float) -> None:
    """Fill the site's `precision`, `weighted` and `totals`."""
    pixels = site.pixels
    precision = site.precision
    weighted = site.weighted
    totals = site.totals
    count, places = pixels.shape[:2]
    totals[LOG_DET] = count * fill_precision(r_pix, rho_pix / site.pitch, precision)
    totals[PIXEL_COUNT] = count * (2 * np.sqrt(places) - 1) ** 2
    blocks.multiply(pixels, precision, weighted)
    totals[PIXELS_PIXELS] = totals[PIXELS_ONES] = totals[ONES_ONES] = 0.0
    # A constant lies wholly in the even-even block.
    for j in range(count):
        squares = sums = lanes(0, 0, 0, 0)
        for place in range(places):
            squares += load(pixels, (j, place)) * load(weighted, (j, place))
            sums += load(weighted, (j, place))
        totals[PIXELS_PIXELS] += blocks.total(squares)
        totals[PIXELS_ONES] += unpack(sums)[0]
    for p in range(places):
        for q in range(places):
            totals[ONES_ONES] += count * precision[p, q, 0]


@inner_kernel
def _shear(rho_pix: float, pitch: float) -> float:
    return min(pitch / rho_pix, 7.0)


@kernel
def noise_at(first: float, second: float, pitch: float) -> tuple[float, float]:
    """Return (r_pix, rho_pix) at the proposal's coordinates: a sheared logit, and a logarithm.

    In nearly white noise the data fix only the correlation of adjacent pixels. The shear follows that ridge.
    """
    rho_pix = np.exp(second)
    return 1 / (1 + np.exp(-first - _shear(rho_pix, pitch))), rho_pix


@inner_kernel
def noise_coordinates(r_pix: float, rho_pix: float, pitch: float) -> tuple[float, float]:
    """Invert `noise_at`."""
    return np.log(r_pix / (1 - r_pix)) - _shear(rho_pix, pitch), np.log(rho_pix)
