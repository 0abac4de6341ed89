"""The windows' likelihood (the paper's equation 3) as a function of the columns, beta0 and psi.

A window's noise is unchanged by its two reflections. So each window is folded into its even and odd parts along
y and x: four independent blocks, each indexed by (a, b), the distances from the centre row and column.
Odd parts are zero on the centre line; those places are kept, with unit variance, so all blocks have one size.

A Gaussian at offset s folds to envelope(a)·cosh(a·s/psi²) and envelope(a)·sinh(a·s/psi²). Products of these are
sums of cosh((a ± c)·s/psi²), so XᵀQX is a small table, shared by all windows, between two vectors of cosh values.

Hot loops count with unsigned integers, which spares numba its check for negative indices.
"""

from typing import NamedTuple

import numpy as np

from stemcore.arrays import Floats
from stemcore.jit import inner_kernel, kernel, leaf_kernel
from stemcore.models.kernels.records import Site


class Profile(NamedTuple):
    """What all windows of one site type share at one psi and one pixel correlation."""

    rate: float  # 1 / psi²
    pitch: float
    envelope: Floats  # (H,) with H = half-width + 1
    square: Floats  # (2H - 1, 2H - 1) the table for XᵀQX
    ones: Floats  # (K,) Q1, which lies wholly in the even-even block
    waves: Floats  # (6, 2H - 1) scratch; for y then x: even part, odd part, plain cosh


@inner_kernel
def make_profile(precision: Floats, pitch: float, psi: float) -> Profile:
    size = int(np.sqrt(precision.shape[1]))
    envelope, ones = np.empty(size), np.empty(size * size)
    square = np.zeros((2 * size - 1, 2 * size - 1))
    for a in range(size):
        envelope[a] = np.exp(-0.5 * (a * pitch / psi) ** 2)
    for row in range(size * size):
        a, b = divmod(row, size)
        total = 0.0
        for c in range(size):
            outer = 0.25 * envelope[a] * envelope[b] * envelope[c]
            for d in range(size):
                place = c * size + d
                even_even, even_odd = precision[0, row, place], precision[1, row, place]
                odd_even, odd_odd = precision[2, row, place], precision[3, row, place]
                weight = outer * envelope[d]
                square[a + c, b + d] += weight * (even_even + even_odd + odd_even + odd_odd)
                square[a + c, abs(b - d)] += weight * (even_even - even_odd + odd_even - odd_odd)
                square[abs(a - c), b + d] += weight * (even_even + even_odd - odd_even - odd_odd)
                square[abs(a - c), abs(b - d)] += weight * (even_even - even_odd - odd_even + odd_odd)
                total += even_even
        ones[row] = total
    return Profile(1 / psi**2, pitch, envelope, square, ones, np.zeros((6, 2 * size - 1)))


@leaf_kernel
def fold_gaussian(profile: Profile, dx: float, dy: float) -> float:
    """Fill `waves` for a Gaussian at (dx, dy) from the window's centre. Returns the factor they leave out."""
    envelope, waves = profile.envelope, profile.waves
    for row, offset in ((0, dy), (3, dx)):
        growth = np.exp(offset * profile.pitch * profile.rate)
        decay, rising, falling = 1 / growth, 0.5, 0.5
        for a in range(np.uint64(waves.shape[1])):
            waves[row + 2, a] = rising + falling
            if a < len(envelope):
                waves[row, a] = envelope[a] * (rising + falling)
                waves[row + 1, a] = envelope[a] * (rising - falling)
            rising *= growth
            falling *= decay
    return np.exp(-0.5 * (dx * dx + dy * dy) * profile.rate)


@leaf_kernel
def window_overlaps(profile: Profile, weighted: Floats, j: int, dx: float, dy: float) -> tuple[float, float, float]:
    """XᵀQY, XᵀQ1 and XᵀQX for window j."""
    height = fold_gaussian(profile, dx, dy)
    waves, size = profile.waves, np.uint64(len(profile.envelope))
    window = np.uint64(j)
    with_pixels = with_ones = with_itself = 0.0
    for a in range(size):
        even = odd = flat = 0.0
        for b in range(size):
            place = a * size + b
            even += weighted[0, window, place] * waves[3, b] + weighted[1, window, place] * waves[4, b]
            odd += weighted[2, window, place] * waves[3, b] + weighted[3, window, place] * waves[4, b]
            flat += profile.ones[place] * waves[3, b]
        with_pixels += even * waves[0, a] + odd * waves[1, a]
        with_ones += flat * waves[0, a]
    for m in range(np.uint64(waves.shape[1])):
        inner = 0.0
        for n in range(np.uint64(waves.shape[1])):
            inner += profile.square[m, n] * waves[5, n]
        with_itself += inner * waves[2, m]
    return height * with_pixels, height * with_ones, height * height * with_itself


@kernel
def site_overlaps(site: Site, columns: Floats, psi: float, out: Floats) -> None:
    profile = make_profile(site.precision, site.pitch, psi)
    for j in range(len(columns)):
        dx, dy = columns[j, 0] - site.centres[j, 0], columns[j, 1] - site.centres[j, 1]
        out[j, 0], out[j, 1], out[j, 2] = window_overlaps(profile, site.weighted, j, dx, dy)


@leaf_kernel
def window_gain(amplitude: float, beta0: float, overlaps: tuple[float, float, float]) -> float:
    """sigma² times the log-likelihood that a window gains from its column, over the background alone."""
    with_pixels, with_ones, with_itself = overlaps
    return amplitude * (with_pixels - beta0 * with_ones - 0.5 * amplitude * with_itself)


@leaf_kernel
def site_gain(totals: Floats, columns: Floats, overlaps: Floats, beta0: float) -> float:
    """sigma² times a site type's log-likelihood, less what depends on the noise alone."""
    total = beta0 * (totals[0] - 0.5 * beta0 * totals[1])
    for j in range(len(columns)):
        total += window_gain(columns[j, 2], beta0, (overlaps[j, 0], overlaps[j, 1], overlaps[j, 2]))
    return total
