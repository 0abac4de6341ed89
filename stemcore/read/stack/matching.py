"""Where one frame lies on the sum of earlier ones.

A lattice matches equally well at every whole cell, so its correlation only proposes places. What does not repeat
(brighter and dimmer columns, defects, contamination) chooses among them; failing that, the expected place does.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from stemcore.runtime.arrays import Floats, binned_by, vertex

_WINDOW = 512  # binned pixels a side, at the frame's centre
_SAMPLES_A_PERIOD = 5
_STRONG = 8.0  # times the median power
_NOTCH = 3  # waves a side that are left out round a strong one
_CARRIES = 12
_MANY_PLACES = 9
_LEAST_OVERLAP = 0.45
_AS_GOOD, _NEARBY = 0.85, 7  # of the best correlation within so many periods
CLEAR = 5.0  # standard errors: the evidence that overrules the expected place
_SAFE_STEP = 0.27  # of the distance between places


class Match(NamedTuple):
    shift: Floats  # (x, y) in binned pixels
    likeness: float  # the correlation over the strong waves
    evidence: float  # of what does not repeat, in standard errors, less the cost of an unexpected place
    is_tied: bool
    is_doubtful: bool


class Matcher:
    """Frames are binned, tapered and padded, and then held as their spectra."""

    def __init__(self, example: Floats) -> None:
        period = _main_period(example)
        self.rows, self.is_square = len(example), example.shape[0] == example.shape[1]
        self.pitch = max(1, min(int(period / _SAMPLES_A_PERIOD), min(example.shape) // 64))
        self._sides = [min(side // self.pitch, _WINDOW) for side in example.shape]
        self._shape = tuple(fft.next_fast_len(int(1.5 * side), real=True) for side in self._sides)
        self._taper = np.outer(*map(_tapered, self._sides)).astype(np.float32)
        self.outline = fft.rfft2(self._taper, self._shape)
        self._waves = fft.rfftfreq(self._shape[1]), fft.fftfreq(self._shape[0])[:, None]
        self._period = period / self.pitch
        scales = np.hypot(*self._waves) * self._period
        self._fine = (1 - np.exp(-((3 * scales) ** 2))).astype(np.float32)
        self._detail = (np.exp(-(scales**2)) * (1 - np.exp(-((8 * scales) ** 2)))).astype(np.float32)
        self._rings = np.rint(np.hypot(*self._waves) * min(self._shape) / 4).astype(int)
        self._lags = [fft.fftfreq(side, 1 / side) for side in self._shape[::-1]]

    def thumbnail(self, frame: Floats) -> Floats:
        """Two planes: the frame, and what does not repeat in it."""
        (down, across), pitch = self._sides, self.pitch
        top, left = (frame.shape[0] - down * pitch) // 2, (frame.shape[1] - across * pitch) // 2
        part = frame[top : top + down * pitch, left : left + across * pitch]
        binned = binned_by(_centred(part), pitch)
        # A hot pixel stays where it is while the specimen moves.
        binned = np.clip(binned, *(2 * np.quantile(binned, (0.001, 0.999))))
        binned = binned / (binned.std() or 1)
        return np.asarray(np.array([binned, binned - self._repeating(binned)]) * self._taper, np.float32)

    def _repeating(self, binned: Floats) -> Floats:
        """The strong waves, carried on past the edges. Cut off there, they would hold frames together as they lie."""
        inside = np.s_[: binned.shape[0], : binned.shape[1]]
        power = np.abs(fft.rfft2(binned * np.outer(*map(np.hanning, binned.shape)), self._shape)) ** 2
        power = ndimage.uniform_filter(power, 3, mode=("wrap", "reflect")) + 1e-20
        strong = ndimage.maximum_filter(power > _STRONG * self._usual(power), _NOTCH, mode=("wrap", "reflect"))
        strong[0, 0], waves, earlier = True, np.zeros(self._shape, np.float32), np.zeros(self._shape, np.float32)
        for done in range(_CARRIES):  # Papoulis and Gerchberg's iteration, with momentum
            guess, earlier = waves + done / (done + 3) * (waves - earlier), waves
            guess[inside] += self._taper * (binned - guess[inside])
            waves = fft.irfft2(fft.rfft2(guess) * strong, self._shape)
        return waves[inside]

    def _usual(self, power: Floats) -> Floats:
        """The geometric mean of the waves that are as long as each."""
        rings = self._rings.ravel()
        logs = np.bincount(rings, np.log(power).ravel()) / np.maximum(np.bincount(rings), 1)
        return np.asarray(np.exp(logs), np.float32)[self._rings]

    def spectrum(self, thumbnail: Floats) -> np.ndarray:
        return np.asarray(fft.rfft2(thumbnail, self._shape))

    def moved_back(self, spectrum: np.ndarray, shift: Floats) -> np.ndarray:
        across, down = (np.exp(2j * np.pi * waves * by) for waves, by in zip(self._waves, shift, strict=True))
        return np.asarray(spectrum * across.astype(np.complex64) * down.astype(np.complex64))

    def overlaps(self, outlines: np.ndarray) -> Floats:
        """Of a frame with the earlier ones, as a share of its area, for every shift."""
        return np.asarray(fft.irfft2(self.outline * outlines.conj(), self._shape) / np.sum(self._taper**2))

    def correlations(self, spectrum: np.ndarray, template: np.ndarray, overlaps: Floats) -> tuple[Floats, Floats]:
        """For every shift: of the strong waves, as a coefficient; and of the rest, in standard errors."""
        cross, own, other = spectrum * template.conj(), np.abs(spectrum) ** 2, np.abs(template) ** 2
        power, uneven = ndimage.uniform_filter(own + other, (1, 3, 3), mode=("wrap", "wrap", "reflect")) + 1e-20
        strong = self._fine * (power * self._fine >= _STRONG * np.median(power))
        scale = np.sqrt(np.sum(own[0] * strong) * np.sum(other[0] * strong)) * 2 / np.prod(self._shape) + 1e-20
        shares, usual = np.maximum(overlaps, _LEAST_OVERLAP), self._usual(uneven)
        lattice = fft.irfft2(cross[0] * strong, self._shape) / (scale * shares)
        weights = self._detail * usual / np.maximum(uneven, 2 * usual) ** 2
        rest = fft.irfft2(cross[1] * weights, self._shape) / np.sqrt(shares)
        seen = overlaps > _LEAST_OVERLAP
        return lattice * seen, rest / (1.48 * np.median(np.abs(rest[seen])) + 1e-30)

    def match(self, lattice: Floats, rest: Floats, expected: Floats) -> Match:
        if lattice.max() <= 0:
            return Match(expected, 0.0, 0.0, False, True)
        nearby = ndimage.maximum_filter(lattice, int(_NEARBY * self._period), mode="wrap")
        y, x = np.nonzero(lattice >= np.maximum(_AS_GOOD * nearby, lattice.max() / 2))
        nine = [lattice[(y + i) % self._shape[0], (x + k) % self._shape[1]] for i in (-1, 0, 1) for k in (-1, 0, 1)]
        around = np.array(nine)[:, (is_peak := nine[4] >= np.max(nine, axis=0))]
        y, x = y[is_peak], x[is_peak]
        places = np.column_stack([self._lags[0][x] + vertex(*around[3:6]), self._lags[1][y] + vertex(*around[1::3])])
        distances, evidence = np.hypot(*(places - expected).T), rest[y, x]
        if len(evidence) >= _MANY_PLACES:
            # Some of the lattice always leaks through, but alike at all its places.
            evidence = evidence - np.median(evidence)
            evidence /= max(1.48 * np.median(np.abs(evidence)), 1)
        nearest = int(np.argmin(distances))
        apart = np.delete(np.hypot(*(places - places[nearest]).T), nearest).min(initial=np.inf)
        needed = CLEAR + 0.05 * evidence.max()
        costs = needed * np.minimum((distances - distances[nearest]) / (0.6 * min(apart, 2 * self._period)), 1)
        best = int(np.argmax(scores := np.maximum(evidence, 0) - costs))
        is_tied = evidence[best] - np.delete(evidence, best).max(initial=0) > CLEAR / 2 and evidence[best] > CLEAR
        is_near = distances[best] < _SAFE_STEP * apart
        return Match(places[best], float(around[4, best]), float(scores[best]), is_tied, not (is_tied or is_near))


def _centred(values: Floats) -> Floats:
    """With 0 where they are missing."""
    known = np.isfinite(values)
    return np.where(known, values - (values[known].mean() if known.any() else 0), 0)


def _tapered(length: int) -> Floats:
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_edge / (0.1 * length), 1)) ** 2)


def _main_period(frame: Floats) -> float:
    """In pixels, of the wave that has the steepest slopes."""
    part = frame[tuple(slice(max(side // 2 - 512, 0), side // 2 + 512) for side in frame.shape)]
    part = _centred(part)
    power = ndimage.uniform_filter(np.abs(fft.rfft2(part * np.outer(*map(np.hanning, part.shape)))) ** 2, 3)
    waves = np.hypot(fft.rfftfreq(part.shape[1]), fft.fftfreq(part.shape[0])[:, None])
    slopes = np.maximum(power - _STRONG * np.median(power), 0) * waves**2 * (waves > 3 / min(part.shape))
    slopes[:, :2] = 0  # a flickering beam's
    return float(1 / waves.flat[np.argmax(slopes)]) if slopes.any() else 2.0 * _SAMPLES_A_PERIOD
