"""Scatter that the errors do not account for, between neighbours and between distant columns.

A map is taken apart into cosine waves, and in each band of wavelengths its power is set against that of the errors.
Any excess is drawn again as further errors, which a mean over a region or a plane then carries. Each domain and layer
has its own level, and a few strong waves are a modulation, so neither counts as scatter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stemcore.maps.field import Field
from stemcore.runtime.arrays import Floats, Ints

_MOST_WAVES = 32  # along each axis; finer ones average out in any mean
_BAND_ENDS = (5, 15, 45, 135, 405)  # waves, from the longest
_STANDS_OUT = 10.0  # a wave's power over its band's, which one in 600 passes by chance
_EVIDENCE = 5.0  # nats over all the bands; chance gives that to about one map in fifty
_WHITE_DRAWS = 16
_FEWEST_COLUMNS = 25
_AT_ONCE = 512


class Excess(NamedTuple):
    draws: Floats  # (draws, n)
    variance: float  # at one column


class _Waves:
    """Cosines over the columns' bounding box, orthonormal if the crystal fills it."""

    def __init__(self, points: Floats, cell: float) -> None:
        sides = np.ptp(points, axis=0) + cell
        along, counts = (
            (points - points.min(axis=0) + cell / 2) / sides,
            np.clip(np.rint(sides / cell).astype(int), 1, _MOST_WAVES),
        )
        self._across, self._down = (
            (
                np.sqrt(np.minimum(1 + np.arange(count), 2) * cell / side)
                * np.cos(np.pi * np.outer(x, np.arange(count)))
            ).astype(np.float32)
            for x, count, side in zip(along.T, counts, sides, strict=True)
        )
        frequencies = np.hypot(*(np.indices(counts).reshape(2, -1) / sides[:, None]))
        order = np.argsort(frequencies, kind="stable")[1:]
        self.bands = np.split(order, [end for end in _BAND_ENDS if 2 * end <= len(order)])

    def _in_runs(self) -> Iterator[tuple[slice, Floats]]:
        """(columns, waves), for as many columns at a time as the processor's cache holds."""
        for first in range(0, len(self._across), _AT_ONCE):
            run = slice(first, first + _AT_ONCE)
            waves = self._across[run, :, None] * self._down[run, None]
            yield run, waves.reshape(len(waves), -1)

    def powers(self, cases: Floats) -> Floats:
        """(cases, waves) from (cases, n)."""
        singles = cases.astype(np.float32)
        return np.asarray(sum(singles[:, run] @ waves for run, waves in self._in_runs()), float) ** 2

    def summed(self, amplitudes: Floats) -> Floats:
        """(cases, n) from (cases, waves)."""
        singles = amplitudes.astype(np.float32)
        return np.hstack([singles @ waves.T for _, waves in self._in_runs()])


def excess_of(field: Field, parts: Ints, cell: float) -> Excess | None:
    """None if there is no sign of any. `parts` number each column's domain or layer."""
    at, rng = field.defined, np.random.default_rng(0)
    if at.sum() < _FEWEST_COLUMNS:
        return None
    waves, part = _Waves(field.points[at], cell), np.unique(parts[at], return_inverse=True)[1]
    means = sparse.csr_array((1 / np.bincount(part)[part], (part, np.arange(len(part)))))
    cases = np.vstack([field.values[at], field.errors[:, at], rng.standard_normal((_WHITE_DRAWS, at.sum()))])
    powers = waves.powers(cases - (means @ cases.T).T[:, part])
    seen, stated, passed = powers[0], *(each.mean(axis=0) + 1e-300 for each in np.split(powers[1:], [-_WHITE_DRAWS]))
    stated *= 1 + 4 / max(len(field.errors) - 4, 1)  # or waves that few draws make too quiet would pass for an excess
    levels, gain = np.zeros(len(seen)), 0.0
    for band in waves.bands:
        levels[band], gained = _level(seen[band], stated[band], passed[band])
        gain += gained
    if gain < _EVIDENCE:
        return None
    levels[0] = levels[waves.bands[0][0]]
    draws = np.zeros_like(field.errors)
    draws[:, at] = waves.summed(np.sqrt(levels) * rng.standard_normal((len(draws), len(levels))))
    return Excess(draws, float(np.mean(draws[:, at] ** 2)))


def _level(seen: Floats, stated: Floats, passed: Floats) -> tuple[float, float]:
    """A band's most likely excess, and the nats that it gains. `passed` is the share of each wave that can be seen."""
    level = max(float(np.median((seen / 0.455 - stated) / passed)), 0)  # 0.455 is a squared normal's median
    for _ in range(8):
        expected = stated + level * passed
        weights = passed / expected**2 * (seen < _STANDS_OUT * expected)
        level = (
            max(float(weights @ (seen - stated) / (weights @ passed + 1e-300)), 0)
            if weights.any()
            else 2 * level + float(np.min(seen / passed))
        )
    expected = stated + level * passed
    gains = (seen / stated - seen / expected - np.log(expected / stated)) / 2
    # The level itself rests on so few waves, as a variance does in Student's t.
    return level * (1 + 2 / len(seen)), float(gains[seen < _STANDS_OUT * expected].sum())
