"""The windows' likelihood (the paper's equation 3) as a function of the columns, beta0 and psi.

A window's noise is unchanged by its two reflections. So each window is folded into its even and odd parts along
y and x: four independent blocks, one to a lane, each indexed by (a, b), the distances from the centre row and column.
Odd parts are zero on the centre line; those places are kept, with unit variance, so all blocks have one size.

A Gaussian at offset s folds to envelope(a)·cosh(a·s/psi²) and envelope(a)·sinh(a·s/psi²). Products of these are
sums of cosh((a ± c)·s/psi²), so XᵀQX is a small table, shared by all windows, between two vectors of cosh values.
"""

from typing import NamedTuple

import numpy as np

from stemcore.paper.kernels.blocks import total
from stemcore.paper.kernels.records import ONES_ONES, PIXELS_ONES, PIXELS_PIXELS, Site
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel, kernel, leaf_kernel
from stemcore.runtime.lanes import WIDTH, lanes, load, store, unpack

_Y, _X = 0, 1
_FOLDED, _COSH = 0, 1  # which of a pair of waves, or of the tables that go between them


class Profile(NamedTuple):
    """What all windows of one site type share at one psi and one pixel correlation. H is the half-width + 1."""

    rate: float  # 1 / psi²
    pitch: float
    envelope: Floats  # (H,)
    tables: Floats  # (H, H, 2, 4) Q1; and for XᵀQX the entries (2a or 2a + 1, 2b or 2b + 1), one to a lane
    waves: Floats  # (2, H, 2, 4) scratch; along y and x: the folded Gaussian, and the cosh values


@inner_kernel
def make_profile(precision: Floats, pitch: float, psi: float) -> Profile:
    size = int(np.sqrt(len(precision)))
    envelope, tables = np.empty(size), np.zeros((size, size, 2, WIDTH))
    for a in range(size):
        envelope[a] = np.exp(-0.5 * (a * pitch / psi) ** 2)
    for a in range(size):
        for b in range(size):
            for c in range(size):
                outer = 0.25 * envelope[a] * envelope[b] * envelope[c]
                for d in range(size):
                    entries = load(precision, (a * size + b, c * size + d))
                    tables[a, b, _FOLDED, 0] += unpack(entries)[0]
                    even_even, even_odd, odd_even, odd_odd = unpack(entries * (outer * envelope[d]))
                    for m, y_sign in ((a + c, 1.0), (abs(a - c), -1.0)):
                        for n, x_sign in ((b + d, 1.0), (abs(b - d), -1.0)):
                            entry = even_even + x_sign * even_odd + y_sign * (odd_even + x_sign * odd_odd)
                            tables[m >> 1, n >> 1, _COSH, 2 * (m & 1) + (n & 1)] += entry
    return Profile(1 / psi**2, pitch, envelope, tables, np.empty((2, size, 2, WIDTH)))


@leaf_kernel
def _fill_waves(profile: Profile, axis: int, offset: float) -> None:
    odd = lanes(0, 0, 1, 1) if axis == _Y else lanes(0, 1, 0, 1)
    growth = np.exp(offset * profile.pitch * profile.rate)
    decay, rising, falling = 1 / growth, lanes(1, 1, 1, 1), lanes(1, 1, 1, 1)
    first_rising, first_falling = 0.5 + 0.5 * (growth - 1) * odd, 0.5 + 0.5 * (decay - 1) * odd
    for a in range(np.uint64(len(profile.envelope))):
        store(profile.waves, (axis, a, _FOLDED), profile.envelope[a] * (0.5 * rising + (0.5 - odd) * falling))
        store(profile.waves, (axis, a, _COSH), first_rising * rising * rising + first_falling * falling * falling)
        rising, falling = rising * growth, falling * decay


@leaf_kernel
def window_overlaps(profile: Profile, weighted: Floats, j: int, dx: float, dy: float) -> tuple[float, float, float]:
    """XᵀQY, XᵀQ1 and XᵀQX for a Gaussian at (dx, dy) from the centre of window j."""
    for axis, offset in ((_Y, dy), (_X, dx)):
        _fill_waves(profile, axis, offset)
    height, size = np.exp(-0.5 * (dx * dx + dy * dy) * profile.rate), len(profile.envelope)
    waves, tables = profile.waves, profile.tables
    with_pixels = with_ones = with_itself = zero = lanes(0, 0, 0, 0)
    for a in range(size):
        pixels = ones = itself = zero
        for b in range(size):
            pixels += load(weighted, (j, a * size + b)) * load(waves, (_X, b, _FOLDED))
            ones += load(tables, (a, b, _FOLDED)) * load(waves, (_X, b, _FOLDED))
            itself += load(tables, (a, b, _COSH)) * load(waves, (_X, b, _COSH))
        with_pixels += pixels * load(waves, (_Y, a, _FOLDED))
        with_ones += ones * load(waves, (_Y, a, _FOLDED))
        with_itself += itself * load(waves, (_Y, a, _COSH))
    return height * total(with_pixels), height * total(with_ones), height * height * total(with_itself)


@kernel
def fill_overlaps(site: Site, psi: float) -> None:
    profile, columns, out = make_profile(site.precision, site.pitch, psi), site.columns, site.overlaps
    for j in range(len(columns)):
        dx, dy = columns[j, 0] - site.centres[j, 0], columns[j, 1] - site.centres[j, 1]
        out[j, 0], out[j, 1], out[j, 2] = window_overlaps(profile, site.weighted, j, dx, dy)


@leaf_kernel
def mean_amplitude(columns: Floats) -> float:
    amplitudes = 0.0
    for j in range(len(columns)):
        amplitudes += columns[j, 2]
    return amplitudes / len(columns)


@leaf_kernel
def window_gain(amplitude: float, beta0: float, overlaps: tuple[float, float, float]) -> float:
    """sigma² times the log-likelihood that a window gains from its column, over the background alone."""
    with_pixels, with_ones, with_itself = overlaps
    return amplitude * (with_pixels - beta0 * with_ones - 0.5 * amplitude * with_itself)


@leaf_kernel
def site_squares(site: Site, beta0: float) -> float:
    """The sum over windows of residualᵀ Q residual."""
    totals, columns, overlaps = site.totals, site.columns, site.overlaps
    gain = beta0 * (totals[PIXELS_ONES] - 0.5 * beta0 * totals[ONES_ONES])
    for j in range(len(columns)):
        gain += window_gain(columns[j, 2], beta0, (overlaps[j, 0], overlaps[j, 1], overlaps[j, 2]))
    # Rounding can leave a noise-free image with less than nothing.
    return max(totals[PIXELS_PIXELS] - 2 * gain, 1e-15 * totals[PIXELS_PIXELS])
