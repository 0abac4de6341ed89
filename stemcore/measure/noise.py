"""The noise of the fitted pixels: how it grows with brightness, and the filter that makes it white."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from stemcore.runtime.arrays import Flags, Floats, Ints

_PATCH = 32  # pixels a side, of the spectra
_MOST_PATCHES = 1500
_MOST_LAW_PIXELS = 100_000
LARGEST_RADIUS = 3
_QUIETEST = 0.03  # of the mean variance: a darker pixel is not trusted more, since the model is not exact there
_DEEPEST = 3e-3  # of the power at the columns' scale: whitening beyond this would only magnify the model's faults
_STEEPEST = 3.0  # the power of the slow waves over the most that is seen
_POOR_FIT = 2.0  # times the expected variance over a column's area, which is five standard errors
_OUTLYING = 4.5  # sds, for one pixel


def stencil(radius: int) -> Ints:
    """(rows up, pixels to the left) of a pixel, and then of those within the radius that are scanned before it."""
    lags = [(up, left) for up in range(radius + 1) for left in range(-radius, radius + 1) if up or left > 0]
    return np.array([(0, 0), *lags], np.int64)


@dataclass(frozen=True, eq=False)
class Noise:
    sds: Floats  # of each pixel, up to the filter's scale
    radius: int
    taps: Floats  # for `stencil(radius)`
    distrust: Floats | float = 1.0  # the factor in `sds` that is there because the model fits poorly

    def kept(self, usable: Flags) -> Flags:
        """The pixels whose whole stencil is usable."""
        return np.asarray(self._filter(usable.astype(np.float32), np.ones(len(self.taps))) > len(self.taps) - 0.5)

    def whiten(self, residuals: Floats, usable: Flags) -> Floats:
        return np.asarray(self._filter(residuals / self.sds * usable, self.taps) * self.kept(usable))

    def _filter(self, values: Floats, taps: Floats) -> Floats:
        weights = np.zeros((2 * self.radius + 1,) * 2)
        weights[tuple((self.radius - stencil(self.radius)).T)] = taps
        return np.asarray(ndimage.correlate(values, weights, mode="constant"))

    def spectrum(self) -> Floats:
        return _spectrum(self.radius, self.taps)


def _spectrum(radius: int, taps: Floats) -> Floats:
    weights = np.zeros((_PATCH, _PATCH))
    weights[tuple(stencil(radius).T)] = taps
    return np.asarray(np.abs(fft.fft2(weights)) ** -2)


def _robust_mean(squares: Floats) -> float:
    """No noise reaches thirty times its 95th percentile, and a hot pixel may reach millions."""
    return float(np.minimum(squares, 30 * np.quantile(squares[::7], 0.95)).mean()) + 1e-30


def variance_law(squares: Floats, terms: Floats) -> Floats:
    """Coefficients of `terms` (n, k) for the mean of `squares`, by weighted regression that outliers do not sway."""
    squares, terms = squares[:: 1 + len(squares) // _MOST_LAW_PIXELS], terms[:: 1 + len(squares) // _MOST_LAW_PIXELS]
    terms, mean = terms.astype(float), _robust_mean(squares)
    expected = np.full(len(squares), mean)
    for _ in range(4):
        weighted = terms / expected[:, None] ** 2
        law = np.linalg.lstsq(weighted.T @ terms, weighted.T @ np.minimum(squares, 25 * expected), rcond=1e-9)[0]
        expected = np.maximum(terms @ law, _QUIETEST * mean)
    return np.asarray(law)


def learn_sds(noise: Noise, whitened: Floats, kept: Flags, parts: tuple[Floats, Floats]) -> tuple[Floats, float]:
    """Variance is linear in the columns' light, the background, and the light's squared slopes, which take up what is
    left of the scan's faults.

    Also returns the light whose shot noise is as much as the background's.
    """
    squares = (whitened * noise.sds) ** 2
    terms = [np.ones_like(parts[0]), *parts, *np.square(np.gradient(parts[0]))]
    law = variance_law(squares[kept], np.column_stack([term[kept] for term in terms]))
    sds = np.sqrt(np.maximum(sum(map(np.multiply, law.tolist(), terms)), _QUIETEST * _robust_mean(squares[kept])))
    return sds.astype(np.float32), float((law[0] + law[2] * parts[1][kept].mean()) / max(law[1], 1e-30))


def distrust(whitened: Floats, standard: Floats, kept: Flags, width: float) -> Floats:
    """The factor on each pixel's sd that makes the fit robust: for a pixel far out, and for a place that fits poorly.

    The residuals are given over their sds, made white and as they are.
    """
    ratios = np.minimum(whitened**2, _OUTLYING**2)
    # Each pixel is left out of its own neighbourhood's mean, or large errors would excuse themselves.
    side = 2 * round(2 * width) + 1
    total, count = (ndimage.uniform_filter(part, side) * side**2 - part for part in (ratios, kept.astype(np.float32)))
    local = total / np.maximum(count, side**2 / 2)
    poor = np.clip(1 + 2 * (local - _POOR_FIT), 1, np.maximum(local, 1))
    usual = np.quantile(np.abs(standard[kept][::7]), 0.95) / 1.96 + 1e-30
    # Beyond the limit, a pixel's pull falls back towards nothing.
    outlying = np.maximum(standard**2 / (poor * (_OUTLYING * usual) ** 2), 1)
    return np.asarray(np.sqrt(poor) * outlying, np.float32)


def patch_power(whitened: Floats) -> Floats:
    padded = np.pad(whitened, _PATCH // 2)
    stride = max(_PATCH // 2, int(np.sqrt(whitened.size / _MOST_PATCHES)))
    taper = np.hanning(_PATCH + 2)[1:-1].astype(np.float32)
    patches = sliding_window_view(padded, (_PATCH, _PATCH))[::stride, ::stride] * np.outer(taper, taper)
    return np.asarray(_whole_plane(np.mean(np.abs(fft.rfft2(patches)) ** 2, axis=(0, 1))), float)


def _whole_plane(half: Floats) -> Floats:
    return np.hstack([half, half[-np.arange(_PATCH), -2:0:-1]])


def learn_filter(
    present: Floats,
    seen: Floats,
    expected: Floats,
    pixels: int,
    width: float,
    slowest: float,
    most: int,
) -> tuple[int, Floats]:
    """The radius and taps of the autoregression that best explains the residuals' spectrum.

    `seen` is the power of the residuals, whitened for the `present` spectrum. `expected` is that of the residuals
    that the same fit leaves of simulated noise: the fit takes up most of the noise at the columns' own scale.
    """
    share = np.clip(expected, 1e-3, 1)
    hidden = present * (1 - share) / share
    frequencies = np.hypot(*np.meshgrid(*[2 * np.pi * fft.fftfreq(_PATCH)] * 2))
    # Slow waves are the background's to explain. If both learned from them, each would undo the other in turn.
    slow = frequencies < slowest + 2 * np.pi / _PATCH
    hidden = np.where(slow, 1e3 * present, hidden)
    squares = np.where(slow, 1, seen / np.maximum(expected, 1e-3)) * (present + hidden)
    scales = (width * frequencies) ** 2
    band = scales * np.exp(-scales / 2) * share**2 * ~slow  # where the noise matters to the columns, and can be seen
    floor = _DEEPEST * np.sum(band * present * seen) / np.sum(band * expected)
    squares, fits = np.maximum(squares, floor), []
    for radius in range(most + 1):
        lags, spectrum = stencil(radius), present * np.sum(band * seen) / np.sum(band * expected) + floor
        steps = tuple(np.moveaxis(lags[:, None] - lags, -1, 0))
        for _ in range(12):  # expectation and maximisation, by Yule and Walker's equations
            gain = spectrum / (spectrum + hidden)
            power = gain * hidden + gain**2 * squares
            # Where nothing is seen, the filter's own guess is fed back, and must not run away.
            covariances = fft.ifft2(np.minimum(power, _STEEPEST * power[~slow].max())).real[steps]
            taps = np.linalg.solve(covariances, np.eye(len(lags))[0])
            taps /= np.sqrt(taps[0])
            spectrum = _spectrum(radius, taps)
        ratios = squares / (spectrum + hidden)
        deviance = pixels * np.mean(np.log(spectrum + hidden) + ratios) + len(lags) * np.log(pixels)
        # No short filter fits every spectrum, so its level is set where that matters.
        fits.append((deviance, radius, taps / np.sqrt(np.average(ratios, weights=band))))
    return min(fits, key=lambda found: found[0])[1:]
