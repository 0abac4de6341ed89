"""The noise of the fitted pixels: its sd, which grows with brightness, and the causal filter that makes it white."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Flags, Floats, Ints

SMALLEST_SD = 3e-4  # of the heights: the shapes' tables are no more exact than this
_MOST_LAW_PIXELS = 60_000
_QUIETEST = 0.03  # of the mean variance: a darker pixel is not trusted more, since the model is not exact there
_ALIKE_ALL_OVER = 1e-3  # of its mean: a term that varies less is lost in rounding
_POOR_FIT = 2.0  # times the expected variance over a column's area, which is five standard errors
_OUTLYING = 4.5  # sds, for one pixel
_INTENSITY, _BACKGROUND = range(2)  # the images that the variance is linear in


def stencil(radius: int) -> Ints:
    """Return the lags (rows up, pixels to the left) of a pixel and of those within the radius that come before it."""
    earlier = [(up, left) for up in range(radius + 1) for left in range(-radius, radius + 1) if up > 0 or left > 0]
    return np.array([(0, 0), *earlier], np.int64)


def whole_stencils(usable: Flags, radius: int) -> Flags:
    """Mark the pixels whose whole stencil is usable."""
    height, width = usable.shape
    padded = np.pad(usable, radius)
    kept = usable.copy()
    for top, left in (radius - stencil(radius)[1:]).tolist():
        kept &= padded[top : top + height, left : left + width]
    return kept


class VarianceLaw(NamedTuple):
    """A pixel's variance, as a linear function of the columns' intensity and the background."""

    least: float
    level: float
    coefficients: list[float]

    def sds(self, terms: list[Floats]) -> Floats:
        variances = sum(map(np.multiply, self.coefficients, terms), self.level)
        return np.asarray(np.sqrt(np.maximum(variances, self.least)), np.float32)

    def times(self, factor: float) -> "VarianceLaw":
        coefficients = [coefficient * factor for coefficient in self.coefficients]
        return VarianceLaw(self.least * factor, self.level * factor, coefficients)


@dataclass(frozen=True, eq=False)
class Noise:
    """A model of the noise: residuals that are divided by `sds` and then filtered by `taps` are unit white noise."""

    sds: Floats  # of each pixel, up to the filter's scale
    radius: int
    taps: Floats  # for `stencil(radius)`
    kept: Flags  # the pixels that are left once they are whitened
    distrust: Floats | float = 1.0  # the factor in `sds` that is there because the model fits poorly
    law: VarianceLaw | None = None  # that the rest of `sds` follows, once it is learned

    @property
    def tap_rows(self) -> Floats:
        """The taps as they lie over the image, with the pixel's own in the middle of the last row."""
        rows = np.zeros((self.radius + 1, 2 * self.radius + 1), np.float32)
        rows[tuple((self.radius - stencil(self.radius)).T)] = self.taps
        return rows

    def whiten(self, residuals: Floats) -> Floats:
        """Return the residuals made white, with zeros where they are not kept."""
        # The rows are filtered end to end, since no pixel is kept whose stencil would run from one into the next.
        width = residuals.shape[1]
        standard = np.asarray(residuals / self.sds, np.float32).ravel()
        own_row, *rows_above = self.tap_rows[::-1]
        white = np.correlate(standard, own_row, "same")
        for up, taps in enumerate(rows_above, start=1):
            white[up * width :] += np.correlate(standard, taps, "same")[: -up * width]
        return white.reshape(residuals.shape) * self.kept

    def size_of(self, residuals: Floats) -> float:
        """Return the rms of the residuals once they are white, which is 1 if this is their noise."""
        squares = self.whiten(residuals)[self.kept] ** 2
        return float(np.sqrt(np.mean(np.minimum(squares, _OUTLYING**2))))


def learn_law(noise: Noise, whitened: Floats, terms: list[Floats]) -> tuple[VarianceLaw, float]:
    """Fit the variance law to residuals that `noise` has whitened.

    Returned with it is the intensity whose shot noise is as much as the noise of the mean background.
    """
    sample = np.flatnonzero(noise.kept)
    sample = sample[:: 1 + len(sample) // _MOST_LAW_PIXELS]
    squares = (whitened.ravel()[sample] * noise.sds.ravel()[sample]) ** 2
    sampled_terms = np.array([term.ravel()[sample] for term in terms])
    mean = _robust_mean(squares)
    level, coefficients = _regress_squares(squares / mean, sampled_terms)
    level = mean * level
    coefficients = mean * coefficients
    of_background = level + coefficients[_BACKGROUND] * sampled_terms[_BACKGROUND].mean()
    pedestal = of_background / max(coefficients[_INTENSITY], 1e-30)
    return VarianceLaw(_QUIETEST * mean, float(level), coefficients.tolist()), float(pedestal)


def _robust_mean(squares: Floats) -> float:
    """Return the mean of squares, each capped at thirty times the 95th percentile, which only hot pixels reach."""
    return float(np.minimum(squares, 30 * np.quantile(squares[::7], 0.95)).mean()) + 1e-30


def _regress_squares(squares: Floats, terms: Floats) -> tuple[np.floating, Floats]:
    """Fit a level and the coefficients of `terms` (k, n) to squares whose mean is about 1, with outliers capped.

    This is iteratively reweighted least squares, since a square's sd is in proportion to its expected value.
    """
    means = terms.mean(axis=1)
    sds = terms.std(axis=1) + _ALIKE_ALL_OVER * np.abs(means) + 1e-20
    design = np.vstack([np.ones_like(squares), (terms - means[:, None]) / sds[:, None]])
    rows, columns = np.tril_indices(len(design))
    products = design[rows] * design[columns]
    normal = np.zeros((len(design), len(design)), sds.dtype)
    expected = np.ones_like(squares)
    for _ in range(4):
        weights = 1 / expected**2
        normal[rows, columns] = normal[columns, rows] = products @ weights
        capped = np.minimum(squares, 25 * expected)
        solution = np.linalg.lstsq(normal, design @ (weights * capped), rcond=1e-5)[0]
        expected = np.maximum(solution @ design, _QUIETEST)
    intercept = solution[0]
    standardised = solution[1:]
    return intercept - standardised @ (means / sds), standardised / sds


def distrust(whitened: Floats, standard: Floats, kept: Flags, width: float) -> Floats:
    """Return the factor on each pixel's sd that makes the fit robust, to outlying pixels and to places that fit poorly.

    The residuals are given over their sds: `whitened`, and as they are. `width` is the columns', in fitted pixels.
    """
    # Each pixel is left out of its own neighbourhood's mean, or large errors would excuse themselves.
    side = 2 * round(2 * width) + 1
    total = _sum_of_neighbours(np.minimum(whitened**2, _OUTLYING**2), side)
    count = _sum_of_neighbours(kept.astype(np.float32), side)
    local_variance = total / np.maximum(count, side**2 / 2)
    poor = np.clip(1 + 2 * (local_variance - _POOR_FIT), 1, np.maximum(local_variance, 1))
    usual_sd = np.quantile(np.abs(standard[kept][::7]), 0.95) / 1.96 + 1e-30
    # Beyond the limit, a pixel's pull falls back towards nothing.
    outlying = np.maximum(standard**2 / (poor * (_OUTLYING * usual_sd) ** 2), 1)
    return np.asarray(np.sqrt(poor) * outlying, np.float32)


def _sum_of_neighbours(values: Floats, side: int) -> Floats:
    """Sum the square of `side` pixels round each pixel, without that pixel itself."""
    return side**2 * ndimage.uniform_filter(values, side) - values
