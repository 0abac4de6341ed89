"""Where one frame lies on the sum of earlier ones.

A lattice matches equally well at every whole cell, so its correlation only proposes places. What does not repeat
(brighter and dimmer columns, defects, contamination) chooses among them; failing that, the expected place does.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from stemcore.runtime.arrays import Floats, Ints, binned_by, vertex

_WINDOW = 512  # binned pixels a side, at the frame's centre
_SAMPLES_A_PERIOD = 5
_STRONG = 8.0  # times the median power
_NOTCH = 3  # waves a side that are left out round a strong one
_EXTRAPOLATION_STEPS = 12
_MANY_PLACES = 9
_LEAST_OVERLAP = 0.45
_AS_GOOD = 0.85  # of the best correlation nearby
_NEARBY = 7  # periods
CLEAR = 5.0  # standard errors: the evidence that overrules the expected place
_SAFE_STEP = 0.27  # of the distance between places
_SD_PER_MAD = 1.48
_HALF_SPECTRUM_EDGES = ("wrap", "reflect")


class Match(NamedTuple):
    shift: Floats  # (x, y) in binned pixels
    likeness: float  # the correlation over the strong waves
    evidence: float  # of what does not repeat, in standard errors, less the cost of an unexpected place
    is_tied: bool  # to this place, by what does not repeat
    is_doubtful: bool


class _Peaks(NamedTuple):
    shifts: Floats  # (x, y) in binned pixels
    heights: Floats
    rows: Ints
    columns: Ints


class Matcher:
    """A cross-correlator for frames like this example, which are binned, tapered, padded and held as spectra."""

    def __init__(self, example: Floats) -> None:
        period = _main_period(example)
        self.rows = len(example)
        self.is_square = example.shape[0] == example.shape[1]
        self.binning = max(1, min(int(period / _SAMPLES_A_PERIOD), min(example.shape) // 64))
        self._period = period / self.binning
        self._sides = [min(side // self.binning, _WINDOW) for side in example.shape]
        self._shape = tuple(fft.next_fast_len(int(1.5 * side), real=True) for side in self._sides)
        self._taper = np.outer(*map(_tapered, self._sides)).astype(np.float32)
        self.outline = fft.rfft2(self._taper, self._shape)
        height, width = self._shape
        self._frequency_x = fft.rfftfreq(width)
        self._frequency_y = fft.fftfreq(height)[:, None]
        self._lags_x = fft.fftfreq(width, 1 / width)
        self._lags_y = fft.fftfreq(height, 1 / height)
        frequencies = np.hypot(self._frequency_x, self._frequency_y)
        cycles_a_period = frequencies * self._period
        self._high_pass = (1 - np.exp(-((3 * cycles_a_period) ** 2))).astype(np.float32)
        band_pass = np.exp(-(cycles_a_period**2)) * (1 - np.exp(-((8 * cycles_a_period) ** 2)))
        self._band_pass = band_pass.astype(np.float32)
        self._rings = np.rint(frequencies * min(self._shape) / 4).astype(int)

    def thumbnail(self, frame: Floats) -> Floats:
        """Return two planes of a frame's binned centre: all of it, and what does not repeat in it."""
        height, width = (side * self.binning for side in self._sides)
        top = (frame.shape[0] - height) // 2
        left = (frame.shape[1] - width) // 2
        binned = binned_by(_centred(frame[top : top + height, left : left + width]), self.binning)
        # A hot pixel stays where it is while the specimen moves.
        binned = np.clip(binned, *(2 * np.quantile(binned, (0.001, 0.999))))
        binned = binned / (binned.std() or 1)
        return np.asarray(np.array([binned, binned - self._repeating(binned)]) * self._taper, np.float32)

    def _repeating(self, binned: Floats) -> Floats:
        """Return the strong waves, fitted as if they went on past the edges.

        Cut off there, they would hold frames together as they lie.
        """
        power = np.abs(fft.rfft2(_windowed(binned), self._shape)) ** 2
        power = ndimage.uniform_filter(power, 3, mode=_HALF_SPECTRUM_EDGES) + 1e-20
        is_strong = power > _STRONG * self._ring_means(power)
        is_strong = ndimage.maximum_filter(is_strong, _NOTCH, mode=_HALF_SPECTRUM_EDGES)
        is_strong[0, 0] = True
        inside = np.s_[: binned.shape[0], : binned.shape[1]]
        waves = np.zeros(self._shape, np.float32)
        previous = waves
        for step in range(_EXTRAPOLATION_STEPS):  # Papoulis and Gerchberg's iteration, with momentum
            guess = waves + step / (step + 3) * (waves - previous)
            guess[inside] += self._taper * (binned - guess[inside])
            previous = waves
            waves = fft.irfft2(fft.rfft2(guess) * is_strong, self._shape)
        return waves[inside]

    def _ring_means(self, power: Floats) -> Floats:
        """Return for each wave the geometric mean of the power of those that are as long."""
        rings = self._rings.ravel()
        mean_logs = np.bincount(rings, np.log(power).ravel()) / np.maximum(np.bincount(rings), 1)
        return np.asarray(np.exp(mean_logs), np.float32)[self._rings]

    def spectrum(self, thumbnail: Floats) -> np.ndarray:
        return np.asarray(fft.rfft2(thumbnail, self._shape))

    def moved_back(self, spectrum: np.ndarray, shift: Floats) -> np.ndarray:
        x, y = shift
        phases_x = np.exp(2j * np.pi * self._frequency_x * x).astype(np.complex64)
        phases_y = np.exp(2j * np.pi * self._frequency_y * y).astype(np.complex64)
        return np.asarray(spectrum * phases_x * phases_y)

    def overlaps(self, outlines: np.ndarray) -> Floats:
        """Return for every shift the share of a frame's area that lies on the earlier frames' outlines."""
        return np.asarray(fft.irfft2(self.outline * outlines.conj(), self._shape) / np.sum(self._taper**2))

    def correlations(self, spectrum: np.ndarray, template: np.ndarray, overlaps: Floats) -> tuple[Floats, Floats]:
        """Correlate at every shift: the lattice, as a coefficient; and what does not repeat, in standard errors."""
        cross, aperiodic_cross = spectrum * template.conj()
        frame_power = np.abs(spectrum) ** 2
        template_power = np.abs(template) ** 2
        edges = ("wrap", *_HALF_SPECTRUM_EDGES)
        power, aperiodic_power = ndimage.uniform_filter(frame_power + template_power, (1, 3, 3), mode=edges) + 1e-20
        shares = np.maximum(overlaps, _LEAST_OVERLAP)
        is_seen = overlaps > _LEAST_OVERLAP

        strong = self._high_pass * (power * self._high_pass >= _STRONG * np.median(power))
        norm = np.sqrt(np.sum(frame_power[0] * strong) * np.sum(template_power[0] * strong))
        scale = norm * 2 / np.prod(self._shape) + 1e-20
        lattice = fft.irfft2(cross * strong, self._shape) / (scale * shares)

        usual_power = self._ring_means(aperiodic_power)
        weights = self._band_pass * usual_power / np.maximum(aperiodic_power, 2 * usual_power) ** 2
        aperiodic = fft.irfft2(aperiodic_cross * weights, self._shape) / np.sqrt(shares)
        standard_error = _SD_PER_MAD * np.median(np.abs(aperiodic[is_seen])) + 1e-30
        return lattice * is_seen, aperiodic / standard_error

    def _peaks(self, lattice: Floats) -> _Peaks:
        """Find the peaks of the lattice's correlation that are nearly as high as any near them."""
        height, width = self._shape
        best_nearby = ndimage.maximum_filter(lattice, int(_NEARBY * self._period), mode="wrap")
        rows, columns = np.nonzero(lattice >= np.maximum(_AS_GOOD * best_nearby, lattice.max() / 2))
        steps = np.arange(-1, 2)
        around = lattice[(rows + steps[:, None, None]) % height, (columns + steps[:, None]) % width]
        is_peak = lattice[rows, columns] >= around.max(axis=(0, 1))
        rows = rows[is_peak]
        columns = columns[is_peak]
        along_x = around[1][:, is_peak]
        along_y = around[:, 1][:, is_peak]
        shifts = np.column_stack([self._lags_x[columns] + vertex(*along_x), self._lags_y[rows] + vertex(*along_y)])
        return _Peaks(shifts, lattice[rows, columns], rows, columns)

    def match(self, lattice: Floats, aperiodic: Floats, expected: Floats) -> Match:
        """Choose among the lattice's peaks, from the two `correlations` and the expected shift."""
        if lattice.max() <= 0:
            return Match(expected, likeness=0.0, evidence=0.0, is_tied=False, is_doubtful=True)
        peaks = self._peaks(lattice)
        evidence = aperiodic[peaks.rows, peaks.columns]
        if len(evidence) >= _MANY_PLACES:
            # Some of the lattice always leaks through, but alike at all its places.
            evidence = evidence - np.median(evidence)
            evidence /= max(_SD_PER_MAD * np.median(np.abs(evidence)), 1)

        distances = np.hypot(*(peaks.shifts - expected).T)
        nearest = int(np.argmin(distances))
        from_the_nearest = np.hypot(*(peaks.shifts - peaks.shifts[nearest]).T)
        spacing = np.delete(from_the_nearest, nearest).min(initial=np.inf)
        surprise = np.minimum((distances - distances[nearest]) / (0.6 * min(spacing, 2 * self._period)), 1)
        scores = np.maximum(evidence, 0) - (CLEAR + 0.05 * evidence.max()) * surprise
        best = int(np.argmax(scores))

        lead = evidence[best] - np.delete(evidence, best).max(initial=0)
        is_tied = lead > CLEAR / 2 and evidence[best] > CLEAR
        is_near = distances[best] < _SAFE_STEP * spacing
        is_doubtful = not (is_tied or is_near)
        return Match(peaks.shifts[best], float(peaks.heights[best]), float(scores[best]), is_tied, is_doubtful)


def _centred(values: Floats) -> Floats:
    """Subtract the mean, and put 0 where values are missing."""
    is_known = np.isfinite(values)
    mean = values[is_known].mean() if is_known.any() else 0
    return np.where(is_known, values - mean, 0)


def _windowed(values: Floats) -> Floats:
    return np.asarray(values * np.outer(*map(np.hanning, values.shape)))


def _tapered(length: int) -> Floats:
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_edge / (0.1 * length), 1)) ** 2)


def _main_period(frame: Floats) -> float:
    """Return the period, in pixels, of the wave that has the steepest gradients."""
    centre = frame[tuple(slice(max(side // 2 - 512, 0), side // 2 + 512) for side in frame.shape)]
    power = ndimage.uniform_filter(np.abs(fft.rfft2(_windowed(_centred(centre)))) ** 2, 3)
    frequencies = np.hypot(fft.rfftfreq(centre.shape[1]), fft.fftfreq(centre.shape[0])[:, None])
    gradient_power = np.maximum(power - _STRONG * np.median(power), 0) * frequencies**2
    gradient_power[frequencies <= 3 / min(centre.shape)] = 0
    gradient_power[:, :2] = 0  # a flickering beam puts its power here
    if not gradient_power.any():
        return 2.0 * _SAMPLES_A_PERIOD
    return float(1 / frequencies.flat[np.argmax(gradient_power)])
