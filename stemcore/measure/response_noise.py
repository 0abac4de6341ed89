"""What a picture's noise says of its gamma. In a linear image, the variance is a straight line in the brightness.

The noise is what is too fine to be columns, along the scan's rows, where jitter and flicker add nothing to it. A power
multiplies it by the power's slope, and so bends the line. That leaves two answers for one curve: shot noise under a
gamma of 0.5 is constant, and constant noise under a gamma of 2 grows as shot noise does.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from stemcore.runtime.arrays import Flags, Floats, Ints

_REACH = 10  # px, of the filter
_SHARPEST = 0.7  # of the columns' width: the finest detail that the filter must stop
_CONTRAST = 1e5  # the power of the columns over that of the noise, for which the filter is made
_FILTERED = 0.5  # the noise's correlation from row to row; registration leaves up to about 0.4
_LEVEL_EDGES = np.array([0.5, 4, 10, 20, 32, 45, 58, 70, 80, 88, 94, 98, 99.8]) / 100  # quantiles of the brightness
_FEWEST_PIXELS = 100  # at one level
_FEWEST_LEVELS = 5
_MOST_CLIPPED = 0.01  # of a level's pixels, or of the filter's weight at one pixel
_OUTLYING = 25.0  # times a level's mean square, which only spikes reach
_MOST_ROUNDING = 0.5  # of a level's variance
# A real detector's variance departs smoothly from a line, by one of these shares of itself.
_DEPARTURES = np.array([0.005, 0.02, 0.06, 0.2, 0.6])
_DEPARTURE_PRIOR = np.array([0.5, 0.3, 0.12, 0.06, 0.02])
_DEPARTURE_LENGTH = 0.35  # of the levels
_ROUGH = 0.01  # of a departure's variance, which is each level's own
_WORST = 400.0  # chi-square, beyond which no fit is better than another
_RISES = np.linspace(-3, 5, 161)  # the log of the variance at the brightest level over that at the darkest
# In an unfiltered dark-field image shot noise nearly always shows, and the variance hardly ever falls.
_RISE_PRIOR = np.interp(_RISES, (-0.2, 0, 0.3, 0.9), (0.02, 0.1, 0.15, 1))


class NoiseCurve(NamedTuple):
    """The noise's variance at some levels of brightness, in a picture that has been raised to `power`."""

    power: float
    levels: Floats
    variances: Floats
    relative_sds: Floats  # of the variances
    is_filtered: bool  # which may have spread the noise evenly over the picture


class _Filtered(NamedTuple):
    """A picture's noise and brightness, with the scan's rows along x."""

    noise: Floats  # scaled so that white noise keeps its variance
    levels: Floats
    is_present: Flags
    is_clipped: Flags
    is_whole: Flags  # the filter met no missing pixel, and next to no clipping


def noise_curve(greys: Floats, is_clipped: Flags, width: float, power: float) -> NoiseCurve:
    """Measure the noise of `greys ** power`. Greys run from 0 to 1, with NaN where there is no measurement."""
    taps = _high_pass(width)
    found = _filtered(greys ** np.float32(power), is_clipped, taps)
    if np.count_nonzero(found.is_whole) < _FEWEST_LEVELS * _FEWEST_PIXELS:
        return NoiseCurve(power, np.empty(0), np.empty(0), np.empty(0), is_filtered=False)
    groups = _groups(found, apart=max(1, round(width / 2)))
    size = len(_LEVEL_EDGES) + 1
    clipped_counts = np.bincount(groups[found.is_clipped], minlength=size)
    groups = groups[found.is_whole].astype(np.intp)
    counts = np.bincount(groups, minlength=size)

    def means(values: Floats) -> Floats:
        return np.bincount(groups, values, size) / np.maximum(counts, 1)

    squares = found.noise[found.is_whole] ** 2
    variances = means(np.minimum(squares, _OUTLYING * means(squares)[groups]))
    levels = np.maximum(means(found.levels[found.is_whole]), 1e-9)
    rounding = (_grey_step(greys) * power * levels ** (1 - 1 / power)) ** 2 / 12
    is_good = (counts > _FEWEST_PIXELS) & (clipped_counts < _MOST_CLIPPED * counts)
    is_good &= rounding < _MOST_ROUNDING * variances
    is_good[[0, -1]] = False

    whole = np.where(found.is_whole, found.noise, 0)
    between_rows = float(np.vdot(whole[1:], whole[:-1]) / (np.vdot(whole, whole) + 1e-30))
    along_rows = np.correlate(taps, taps, "full") / (taps @ taps)
    pixels_as_one = (along_rows @ along_rows) * (1 + between_rows**2) / (1 - between_rows**2)
    relative_sds = np.sqrt(2 * pixels_as_one / counts[is_good])
    return NoiseCurve(power, levels[is_good], (variances - rounding)[is_good], relative_sds, between_rows > _FILTERED)


def _filtered(pixels: Floats, is_clipped: Flags, taps: Floats) -> _Filtered:
    is_missing = np.isnan(pixels)
    pixels = np.where(is_missing, 0, pixels)
    # Across the rows, their faults add to the fine detail; along them, a slow detector takes from it.
    if _roughness(pixels.T, taps) < _roughness(pixels, taps):
        pixels = pixels.T
        is_missing = is_missing.T
        is_clipped = is_clipped.T
    # A filtered pixel's variance is a mean over its neighbours', and so must its level be.
    shares = taps**2 / (taps @ taps)
    level_taps = shares - np.convolve(shares, taps, "same")
    spoiled = np.where(is_missing, np.float32(1e9), is_clipped)
    inner = np.s_[:, _REACH:-_REACH]
    return _Filtered(
        noise=_along_rows(pixels, taps / np.linalg.norm(taps)),
        levels=_along_rows(pixels, level_taps / level_taps.sum()),
        is_present=~is_missing[inner],
        is_clipped=is_clipped[inner],
        is_whole=_along_rows(spoiled, shares) < _MOST_CLIPPED,
    )


def _groups(found: _Filtered, apart: int) -> Ints:
    """Group the pixels by the brightness of the rows on either side. Chosen by its own noise, a group is biased."""
    padded = np.pad(found.levels, ((apart, apart), (0, 0)), "reflect")
    beside = padded[: -2 * apart] + padded[2 * apart :]
    groups = np.zeros(beside.shape, np.uint8)
    for edge in np.quantile(beside[found.is_present][::13], _LEVEL_EDGES).tolist():
        groups += beside > edge
    return groups


def noise_evidence(curve: NoiseCurve, powers: Floats, is_inverted: bool) -> Floats:
    """Return the log likelihood that each of the `powers` makes the picture linear, over all straight lines."""
    if len(curve.levels) < _FEWEST_LEVELS:
        return np.zeros(len(powers))
    further = powers[:, None] / curve.power
    levels = curve.levels**further
    log_variances = np.log(curve.variances) + 2 * (further - 1) * np.log(curve.levels)
    along = (levels - levels.min(axis=1, keepdims=True)) / (np.ptp(levels, axis=1, keepdims=True) + 1e-30)
    misses = log_variances[:, None] - np.log1p(np.expm1(_RISES)[:, None] * along[:, None])
    ranks = np.linspace(0, 1, len(curve.levels))
    departures = np.exp(-(((ranks[:, None] - ranks) / _DEPARTURE_LENGTH) ** 2) / 2) + _ROUGH * np.eye(len(ranks))
    # Differences between levels are free of the noise's size. In these directions, their errors are independent.
    steps = np.diff(np.eye(len(ranks)), axis=0)
    gains, directions = linalg.eigh(steps @ departures @ steps.T, steps * curve.relative_sds**2 @ steps.T)
    variances = 1 + gains[:, None] * _DEPARTURES**2
    chi_squares = (misses.reshape(-1, len(ranks)) @ (steps.T @ directions)) ** 2 @ (1 / variances)
    likelihoods = np.exp(-np.minimum(chi_squares, _WORST) / 2) @ (_DEPARTURE_PRIOR / np.sqrt(variances.prod(axis=0)))
    prior = np.ones(len(_RISES)) if is_inverted or curve.is_filtered else _RISE_PRIOR
    return np.asarray(np.log(likelihoods.reshape(len(powers), -1) @ prior))


def _high_pass(width: float) -> Floats:
    """Return the Wiener filter that keeps white noise, and stops a level and columns of this width."""
    lags = np.arange(2 * _REACH + 1)
    of_columns = _CONTRAST * np.exp(-((lags / (2 * max(_SHARPEST * width, 1))) ** 2))
    of_level = 1e3 * _CONTRAST
    identity = np.eye(len(lags))
    return np.linalg.solve(identity + linalg.toeplitz(of_columns) + of_level, identity[_REACH])


def _along_rows(pixels: Floats, taps: Floats) -> Floats:
    """Filter each row where the taps lie wholly within it. A product of matrices is the quickest way."""
    return pixels @ linalg.convolution_matrix(taps.astype(np.float32), pixels.shape[1], "valid").T


def _roughness(pixels: Floats, taps: Floats) -> float:
    return float(np.abs(_along_rows(pixels[::8], taps)).mean())


def _grey_step(greys: Floats) -> float:
    """Return the step to which the greys were rounded, which is next to nothing if they were not."""
    steps = np.diff(np.unique(greys[::7, ::7]))
    return float(np.min(steps, where=steps > 0, initial=1))
