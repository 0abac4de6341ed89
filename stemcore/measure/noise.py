"""The noise of the fitted pixels: how it grows with brightness, and the filter that makes it white."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from stemcore.runtime.arrays import Flags, Floats, Ints

_PATCH = 32  # pixels a side, of the spectra
_MOST_PATCHES = 1500
_MOST_LAW_PIXELS = 60_000
LARGEST_RADIUS = 3
_QUIETEST = 0.03  # of the mean variance: a darker pixel is not trusted more, since the model is not exact there
_DEEPEST = 3e-3  # of the power at the columns' scale: whitening beyond this would only magnify the model's faults
_STEEPEST = 3.0  # the power of the slow waves over the most that is seen
_ALIKE_ALL_OVER = 1e-3  # of its mean: a term that varies less is lost in rounding
_POOR_FIT = 2.0  # times the expected variance over a column's area, which is five standard errors
_OUTLYING = 4.5  # sds, for one pixel


def stencil(radius: int) -> Ints:
    """(rows up, pixels to the left) of a pixel, and then of those within the radius that are scanned before it."""
    lags = [(up, left) for up in range(radius + 1) for left in range(-radius, radius + 1) if up or left > 0]
    return np.array([(0, 0), *lags], np.int64)


def whole_stencils(usable: Flags, radius: int) -> Flags:
    """The pixels whose whole stencil is usable."""
    (height, width), padded, kept = usable.shape, np.pad(usable, radius), usable.copy()
    for top, left in (radius - stencil(radius)[1:]).tolist():
        kept &= padded[top : top + height, left : left + width]
    return kept


@dataclass(frozen=True, eq=False)
class Noise:
    sds: Floats  # of each pixel, up to the filter's scale
    radius: int
    taps: Floats  # for `stencil(radius)`
    kept: Flags  # the pixels that are left once they are whitened
    distrust: Floats | float = 1.0  # the factor in `sds` that is there because the model fits poorly
    law: Floats | None = None  # that the rest of `sds` follows, once it is learned; see `sds_under`

    @property
    def tap_rows(self) -> Floats:
        """The taps as they lie over the image, with the pixel's own in the middle of the last row."""
        rows = np.zeros((self.radius + 1, 2 * self.radius + 1), np.float32)
        rows[tuple((self.radius - stencil(self.radius)).T)] = self.taps
        return rows

    def whiten(self, residuals: Floats) -> Floats:
        # The rows are filtered end to end, since no pixel is kept whose stencil would run from one into the next.
        flat, width = np.asarray(residuals / self.sds, np.float32).ravel(), residuals.shape[1]
        found = np.correlate(flat, self.tap_rows[-1], "same")
        for up in range(1, self.radius + 1):
            found[up * width :] += np.correlate(flat, self.tap_rows[-1 - up], "same")[: -up * width]
        return np.asarray(found.reshape(residuals.shape) * self.kept)

    def size_of(self, residuals: Floats) -> float:
        """Their rms once they are white, which is 1 if this is their noise."""
        return float(np.sqrt(np.mean(np.minimum(self.whiten(residuals)[self.kept] ** 2, _OUTLYING**2))))

    def spectrum(self) -> Floats:
        return _spectrum(self.radius, self.taps).reshape(_PATCH, _PATCH)


@functools.cache
def _waves(radius: int) -> Floats:
    """(2, taps, frequencies): the cosine and the sine of each frequency of a patch, at each lag of the stencil."""
    phases = 2 * np.pi / _PATCH * stencil(radius) @ np.indices((_PATCH, _PATCH)).reshape(2, -1)
    return np.array([np.cos(phases), np.sin(phases)])


def _spectrum(radius: int, taps: Floats) -> Floats:
    real, imaginary = taps @ _waves(radius)
    return np.asarray(1 / (real**2 + imaginary**2))


def _robust_mean(squares: Floats) -> float:
    """No noise reaches thirty times its 95th percentile, and a hot pixel may reach millions."""
    return float(np.minimum(squares, 30 * np.quantile(squares[::7], 0.95)).mean()) + 1e-30


def variance_law(squares: Floats, terms: Floats) -> Floats:
    """A level and the coefficients of `terms` (k, n), for `squares` whose mean is about 1. Outliers do not sway it."""
    means = terms.mean(axis=1, keepdims=True)
    sds = terms.std(axis=1, keepdims=True) + _ALIKE_ALL_OVER * np.abs(means) + 1e-20
    standard, expected = np.vstack([np.ones_like(squares), (terms - means) / sds]), np.ones_like(squares)
    first, second = np.tril_indices(len(standard))
    products, normal = np.empty((len(first), len(squares)), standard.dtype), np.zeros((len(standard),) * 2, sds.dtype)
    for product, i, k in zip(products, first, second, strict=True):
        np.multiply(standard[i], standard[k], out=product)
    for _ in range(4):
        weights = 1 / expected**2
        normal[first, second] = normal[second, first] = products @ weights
        law = np.linalg.lstsq(normal, standard @ (weights * np.minimum(squares, 25 * expected)), rcond=1e-5)[0]
        expected = np.clip(law @ standard, _QUIETEST, np.inf)
    return np.append(law[0] - law[1:] @ (means / sds)[:, 0], law[1:] / sds[:, 0])


def variance_terms(light: Floats, background: Floats) -> list[Floats]:
    """What the variance is linear in. The light's squared slopes take up what is left of the scan's faults."""
    return [light, background, *map(np.square, np.gradient(light))]


def sds_under(law: Floats, terms: list[Floats]) -> Floats:
    """The `law` is the least variance, a level, and each term's coefficient."""
    least, level, *coefficients = law.tolist()
    return np.asarray(np.sqrt(np.clip(sum(map(np.multiply, coefficients, terms), level), least, np.inf)), np.float32)


def learn_law(noise: Noise, whitened: Floats, terms: list[Floats]) -> tuple[Floats, float]:
    """Also returns the light whose shot noise is as much as the background's."""
    at = np.flatnonzero(noise.kept)
    at = at[:: 1 + len(at) // _MOST_LAW_PIXELS]
    squares = (whitened.ravel()[at] * noise.sds.ravel()[at]) ** 2
    mean, sample = _robust_mean(squares), np.array([term.ravel()[at] for term in terms])
    law = mean * variance_law(squares / mean, sample)
    return np.append(_QUIETEST * mean, law), float((law[0] + law[2] * sample[1].mean()) / max(law[1], 1e-30))


def distrust(whitened: Floats, standard: Floats, kept: Flags, width: float) -> Floats:
    """The factor on each pixel's sd that makes the fit robust: for a pixel far out, and for a place that fits poorly.

    The residuals are given over their sds, made white and as they are.
    """
    ratios = np.minimum(whitened**2, _OUTLYING**2)
    # Each pixel is left out of its own neighbourhood's mean, or large errors would excuse themselves.
    side = 2 * round(2 * width) + 1
    total = _sum_of_neighbours(ratios, side)
    count = _sum_of_neighbours(kept.astype(np.float32), side)
    local = total / np.maximum(count, side**2 / 2)
    poor = np.clip(1 + 2 * (local - _POOR_FIT), 1, np.maximum(local, 1))
    usual = np.quantile(np.abs(standard[kept][::7]), 0.95) / 1.96 + 1e-30
    # Beyond the limit, a pixel's pull falls back towards nothing.
    outlying = np.maximum(standard**2 / (poor * (_OUTLYING * usual) ** 2), 1)
    return np.asarray(np.sqrt(poor) * outlying, np.float32)


def patch_power(whitened: Floats, kept: Flags) -> Floats:
    """The mean spectrum of overlapping patches, which is 1 for unit white noise at the `kept` pixels."""
    stride = max(_PATCH // 2, int(np.sqrt(whitened.size / _MOST_PATCHES)))
    line = np.hanning(_PATCH + 2)[1:-1].astype(np.float32)
    patches = sliding_window_view(np.pad(whitened, _PATCH // 2), (_PATCH, _PATCH))[::stride, ::stride]
    parts = fft.rfft2(patches * np.outer(line, line)).view(np.float32).reshape(-1, _PATCH * (_PATCH + 2))
    power = np.einsum("pk,pk->k", parts, parts).reshape(_PATCH, -1, 2).sum(axis=2, dtype=float)
    down, across = (
        np.convolve(np.arange(side + 1) % stride == 0, line**2)[_PATCH // 2 :][:side].astype(np.float32)
        for side in kept.shape
    )
    return np.asarray(_whole_plane(power) / float(down @ kept @ across))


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
    start = present * np.sum(band * seen) / np.sum(band * expected) + floor
    squares, hidden, band = (part.ravel() for part in (np.maximum(squares, floor), hidden, band))
    is_seen, lags = ~slow.ravel(), stencil(most)
    # All radii are fitted at once, on the largest stencil. A tap that is beyond a radius stays zero there.
    is_within = np.abs(lags).max(axis=1) <= np.arange(most + 1)[:, None]
    is_used, units = is_within[:, None] & is_within[..., None], np.eye(len(lags))
    # A covariance is the same at opposite lags, so those of a stencil twice as large are all that there are.
    steps, spectra = np.abs((lags[:, None] - lags) @ (4 * most + 1, 1)), np.tile(start.ravel(), (most + 1, 1))
    for _ in range(12):  # expectation and maximisation, by Yule and Walker's equations
        gain = spectra / (spectra + hidden)
        power = gain * (hidden + gain * squares)
        # Where nothing is seen, the filter's own guess is fed back, and must not run away.
        power = np.minimum(power, _STEEPEST * (power * is_seen).max(axis=1, keepdims=True))
        covariances = power @ _waves(2 * most)[0].T / _PATCH**2
        taps = np.linalg.solve(np.where(is_used, covariances[:, steps], units), units[None, :, :1])[..., 0]
        taps /= np.sqrt(taps[:, :1])
        spectra = _spectrum(most, taps)
    ratios = squares / (spectra + hidden)
    deviances = pixels * np.mean(np.log(spectra + hidden) + ratios, axis=1) + is_within.sum(axis=1) * np.log(pixels)
    radius = int(deviances.argmin())
    # No short filter fits every spectrum, so its level is set where that matters.
    return radius, taps[radius, is_within[radius]] / np.sqrt(np.average(ratios[radius], weights=band))


def _sum_of_neighbours(values: Floats, side: int) -> Floats:
    """Sum the square of `side` pixels round each pixel, without that pixel itself."""
    return np.asarray(side**2 * ndimage.uniform_filter(values, side) - values)
