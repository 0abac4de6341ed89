"""The spectrum of the noise, and the two-dimensional autoregression that whitens it."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from stemcore.measure.noise import stencil
from stemcore.runtime.arrays import Flags, Floats

_PATCH = 32  # pixels a side, of the spectra
_MOST_PATCHES = 1500
_LARGEST_RADIUS = 3
_DEEPEST = 0.03  # of the power at the columns' scale: whitening beyond this would only magnify the model's faults
_MOSTLY_LEFT = 0.7  # of the noise at a frequency: where the fit leaves less, the spectrum is judged from elsewhere too
_FURTHEST = 30.0  # times the power that is seen, to which it is carried on
_STEEPEST = 3.0  # the power of the slow waves over the most that is seen


class Spectra(NamedTuple):
    """Power spectra on the frequencies of a patch."""

    present: Floats  # of the noise, as the fit took it to be
    seen: Floats  # of the residuals, whitened for that
    expected: Floats  # of what the same fit leaves of simulated noise: it takes up most at the columns' own scale


class _Evidence(NamedTuple):
    """What the residuals show of the noise's spectrum, at each frequency."""

    squares: Floats  # whose expected value is that spectrum plus `hidden`
    hidden: Floats  # large where the fit takes up most of the noise
    is_seen: Flags  # the frequencies that are too quick for the background
    weights: Floats  # large where the noise matters to the columns, and can be seen
    start: Floats  # a first guess at the spectrum
    least: Floats  # that it can be


@functools.cache
def _waves(radius: int) -> Floats:
    """Return (2, taps, frequencies): the cosine and the sine of each frequency of a patch, at each lag of a stencil."""
    phases = 2 * np.pi / _PATCH * stencil(radius) @ np.indices((_PATCH, _PATCH)).reshape(2, -1)
    return np.array([np.cos(phases), np.sin(phases)])


def _flat_spectrum(radius: int, taps: Floats) -> Floats:
    real, imaginary = taps @ _waves(radius)
    return 1 / (real**2 + imaginary**2)


def filter_spectrum(radius: int, taps: Floats) -> Floats:
    """Return the spectrum of the noise that this filter makes white."""
    return _flat_spectrum(radius, taps).reshape(_PATCH, _PATCH)


def patch_power(whitened: Floats, kept: Flags) -> Floats:
    """Return the mean spectrum of overlapping patches, which is 1 for unit white noise at the `kept` pixels."""
    stride = max(_PATCH // 2, int(np.sqrt(whitened.size / _MOST_PATCHES)))
    window = np.hanning(_PATCH + 2)[1:-1].astype(np.float32)
    patches = sliding_window_view(np.pad(whitened, _PATCH // 2), (_PATCH, _PATCH))[::stride, ::stride]
    transforms = fft.rfft2(patches * np.outer(window, window))
    real_and_imaginary = transforms.view(np.float32).reshape(-1, _PATCH * (_PATCH + 2))
    squares = np.einsum("pk,pk->k", real_and_imaginary, real_and_imaginary)
    half = squares.reshape(_PATCH, -1, 2).sum(axis=2, dtype=float)
    whole = np.hstack([half, half[-np.arange(_PATCH), -2:0:-1]])  # the power at opposite frequencies is the same

    def coverage(length: int) -> Floats:
        """Sum the squared windows that lie over each pixel of one axis."""
        is_centre = np.arange(length + 1) % stride == 0
        return np.convolve(is_centre, window**2)[_PATCH // 2 :][:length].astype(np.float32)

    height, width = kept.shape
    return whole / float(coverage(height) @ kept @ coverage(width))


def learn_filter(spectra: Spectra, pixels: int, width: float, slowest: float) -> tuple[int, Floats]:
    """Return the radius and the taps of the autoregression that best explains the residuals' spectrum.

    That is of so many `pixels`, with columns of this `width`; the background follows frequencies up to `slowest`.
    """
    evidence = _evidence(spectra, width, slowest)
    lags = stencil(_LARGEST_RADIUS)
    is_within = np.abs(lags).max(axis=1) <= np.arange(_LARGEST_RADIUS + 1)[:, None]  # (radii, taps)
    taps, fitted = _fit_every_radius(evidence, is_within)
    ratios = evidence.squares / (fitted + evidence.hidden)
    deviances = pixels * np.mean(np.log(fitted + evidence.hidden) + ratios, axis=1)
    radius = int(np.argmin(deviances + is_within.sum(axis=1) * np.log(pixels)))  # the Bayesian information criterion
    # No short filter fits every spectrum, so its level is set where that matters.
    level = np.average(ratios[radius], weights=evidence.weights)
    return radius, taps[radius, is_within[radius]] / np.sqrt(level)


def _evidence(spectra: Spectra, width: float, slowest: float) -> _Evidence:
    present, seen, expected = spectra
    along_an_axis = 2 * np.pi * fft.fftfreq(_PATCH)
    frequencies = np.hypot(*np.meshgrid(along_an_axis, along_an_axis))
    # Slow waves are the background's to explain. If both learned from them, each would undo the other in turn.
    is_slow = frequencies < slowest + 2 * np.pi / _PATCH
    share_left = np.clip(expected, 1e-3, 1)
    hidden = np.where(is_slow, 1e3 * present, present * (1 - share_left) / share_left)
    squares = np.where(is_slow, 1, seen / np.maximum(expected, 1e-3)) * (present + hidden)
    scaled = (width * frequencies) ** 2
    weights = np.where(is_slow, 0, scaled * np.exp(-scaled / 2) * share_left**2)
    floor = _DEEPEST * np.sum(weights * present * seen) / np.sum(weights * expected)
    start = present * np.sum(weights * seen) / np.sum(weights * expected) + floor
    # What the fit leaves nearly whole is seen whatever its priors are.
    least = _carried_inwards(np.maximum(present * seen / share_left, floor), weights * share_left**8)
    least[share_left > _MOSTLY_LEFT] = 0
    parts = np.maximum(squares, floor), hidden, ~is_slow, weights, np.maximum(start, least), least
    return _Evidence._make(part.ravel() for part in parts)


def _carried_inwards(spectrum: Floats, weights: Floats) -> Floats:
    """Carry a spectrum on from its weighted frequencies to the slow ones, which the fit takes up.

    A filter or a slow detector leaves a spectrum whose logarithm falls with the squared frequency along each axis.
    """
    along_an_axis = fft.fftfreq(_PATCH) ** 2
    terms = np.stack([np.ones_like(spectrum), *np.meshgrid(along_an_axis, along_an_axis)], axis=-1)
    roots = np.sqrt(weights).ravel()
    logs = terms @ np.linalg.lstsq(terms.reshape(-1, 3) * roots[:, None], np.log(spectrum).ravel() * roots)[0]
    return np.asarray(np.exp(np.minimum(logs, np.average(logs, weights=weights) + np.log(_FURTHEST))))


def _fit_every_radius(evidence: _Evidence, is_within: Flags) -> tuple[Floats, Floats]:
    """Return the taps and the spectrum for each radius, by expectation-maximisation with Yule and Walker's equations.

    All radii are fitted at once, on the largest stencil. A tap that is beyond a radius stays zero there.
    """
    lags = stencil(_LARGEST_RADIUS)
    identity = np.eye(len(lags))
    is_used = is_within[:, None] & is_within[..., None]
    # A covariance is the same at opposite lags, so those of a stencil twice as large are all that there are.
    cosines, _ = _waves(2 * _LARGEST_RADIUS)
    lag_between = np.abs((lags[:, None] - lags) @ (4 * _LARGEST_RADIUS + 1, 1))
    spectra = np.tile(evidence.start, (len(is_within), 1))
    for _ in range(12):
        gain = spectra / (spectra + evidence.hidden)
        power = gain * (evidence.hidden + gain * evidence.squares)
        # Where nothing is seen, the filter's own guess is fed back, and must not run away.
        power = np.minimum(power, _STEEPEST * power[:, evidence.is_seen].max(axis=1, keepdims=True))
        power = np.maximum(power, evidence.least)
        covariances = power @ cosines.T / _PATCH**2
        matrices = np.where(is_used, covariances[:, lag_between], identity)
        taps = np.linalg.solve(matrices, identity[None, :, :1])[..., 0]
        taps /= np.sqrt(taps[:, :1])
        spectra = _flat_spectrum(_LARGEST_RADIUS, taps)
    return taps, spectra
