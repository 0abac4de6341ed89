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
from stemcore.paper.kernels.records import (
    AMPLITUDE,
    ONES_ONES,
    PIXELS_ONES,
    PIXELS_PIXELS,
    WITH_ITSELF,
    WITH_ONES,
    WITH_PIXELS,
    Site,
    X,
    Y,
)
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import WIDTH, lanes, load, store, unpack

_DOWN, _ACROSS = range(2)  # the axes of `Profile.waves`
_FOLDED, _COSH = range(2)  # which of a pair of waves, or of the tables that go between them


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
    envelope = np.empty(size)
    tables = np.zeros((size, size, 2, WIDTH))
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


@inner_kernel
def _fill_waves(profile: Profile, axis: int, offset: float) -> None:
    odd = lanes(0, 0, 1, 1) if axis == _DOWN else lanes(0, 1, 0, 1)
    growth = np.exp(offset * profile.pitch * profile.rate)
    decay = 1 / growth
    rising = lanes(1, 1, 1, 1)
    falling = lanes(1, 1, 1, 1)
    first_rising = 0.5 + 0.5 * (growth - 1) * odd
    first_falling = 0.5 + 0.5 * (decay - 1) * odd
    for a in range(np.uint64(len(profile.envelope))):
        store(profile.waves, (axis, a, _FOLDED), profile.envelope[a] * (0.5 * rising + (0.5 - odd) * falling))
        store(profile.waves, (axis, a, _COSH), first_rising * rising * rising + first_falling * falling * falling)
        rising *= growth
        falling *= decay


@inner_kernel
def window_overlaps(profile: Profile, weighted: Floats, j: int, dx: float, dy: float) -> tuple[float, float, float]:
    """Return XᵀQY, XᵀQ1 and XᵀQX for a Gaussian at (dx, dy) from the centre of window j."""
    for axis, offset in ((_DOWN, dy), (_ACROSS, dx)):
        _fill_waves(profile, axis, offset)
    height = np.exp(-0.5 * (dx * dx + dy * dy) * profile.rate)
    size = len(profile.envelope)
    waves = profile.waves
    tables = profile.tables
    with_pixels = with_ones = with_itself = zero = lanes(0, 0, 0, 0)
    for a in range(size):
        pixels = ones = itself = zero
        for b in range(size):
            pixels += load(weighted, (j, a * size + b)) * load(waves, (_ACROSS, b, _FOLDED))
            ones += load(tables, (a, b, _FOLDED)) * load(waves, (_ACROSS, b, _FOLDED))
            itself += load(tables, (a, b, _COSH)) * load(waves, (_ACROSS, b, _COSH))
        with_pixels += pixels * load(waves, (_DOWN, a, _FOLDED))
        with_ones += ones * load(waves, (_DOWN, a, _FOLDED))
        with_itself += itself * load(waves, (_DOWN, a, _COSH))
    return height * total(with_pixels), height * total(with_ones), height * height * total(with_itself)


@kernel
def fill_overlaps(site: Site, psi: float) -> None:
    """Bring a site's `overlaps` up to date with its columns."""
    profile = make_profile(site.precision, site.pitch, psi)
    columns = site.columns
    for j in range(len(columns)):
        dx = columns[j, X] - site.centres[j, X]
        dy = columns[j, Y] - site.centres[j, Y]
        for place, overlap in enumerate(window_overlaps(profile, site.weighted, j, dx, dy)):
            site.overlaps[j, place] = overlap


@inner_kernel
def mean_amplitude(columns: Floats) -> float:
    amplitudes = 0.0
    for j in range(len(columns)):
        amplitudes += columns[j, AMPLITUDE]
    return amplitudes / len(columns)


@inner_kernel
def stored_overlaps(site: Site, j: int) -> tuple[float, float, float]:
    return site.overlaps[j, WITH_PIXELS], site.overlaps[j, WITH_ONES], site.overlaps[j, WITH_ITSELF]


@inner_kernel
def window_gain(amplitude: float, beta0: float, overlaps: tuple[float, float, float]) -> float:
    """Return sigma² times the log-likelihood that a window gains from its column, over the background alone."""
    with_pixels, with_ones, with_itself = overlaps
    return amplitude * (with_pixels - beta0 * with_ones - 0.5 * amplitude * with_itself)


@inner_kernel
def site_squares(site: Site, beta0: float) -> float:
    """Sum residualᵀ Q residual over a site's windows."""
    totals = site.totals
    gain = beta0 * (totals[PIXELS_ONES] - 0.5 * beta0 * totals[ONES_ONES])
    for j in range(len(site.columns)):
        gain += window_gain(site.columns[j, AMPLITUDE], beta0, stored_overlaps(site, j))
    # Rounding can leave a noise-free image with less than nothing.
    return max(totals[PIXELS_PIXELS] - 2 * gain, 1e-15 * totals[PIXELS_PIXELS])
