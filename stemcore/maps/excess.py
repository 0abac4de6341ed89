"""Scatter that the errors do not account for, between neighbours and between distant columns.

A map is taken apart into cosine waves, and in each band of wavelengths its power is set against that of the errors.
Any excess is drawn again as further errors, which a mean over a region or a plane then carries. Each domain and layer
has its own level, and a few strong waves are a modulation, so neither counts as scatter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stemcore.maps.field import Field
from stemcore.runtime.arrays import Flags, Floats, Ints

_MOST_WAVES = 32  # along each axis; finer ones average out in any mean
_BAND_ENDS = (5, 15, 45, 135, 405)  # waves, from the longest
_STANDS_OUT = 10.0  # a wave's power over its band's, which one in 600 passes by chance
_EVIDENCE = 5.0  # nats over all the bands; chance gives that to about one map in fifty
_WHITE_DRAWS = 16
_FEWEST_COLUMNS = 25
_STEPS_A_WAVE = 5  # of the grid, in the finest wave's half period: that one then loses 3% of its size
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class _Waves:
    """Cosines over the columns' bounding box, orthonormal if the crystal fills it.

    They are interpolated from a grid, on which the two axes can be summed one after the other.
    """

    def __init__(self, points: Floats, cell: float) -> None:
        sides = np.ptp(points, axis=0) + cell
        counts = np.clip(np.rint(sides / cell).astype(int), 1, _MOST_WAVES)
        steps = _STEPS_A_WAVE * counts
        self._across, self._down = (
            (
                np.sqrt(np.minimum(1 + np.arange(count), 2) * cell / side)
                * np.cos(np.pi * np.outer(np.linspace(0, 1, step + 1), np.arange(count)))
            ).astype(np.float32)
            for step, count, side in zip(steps, counts, sides, strict=True)
        )
        first, beyond = np.divmod((points - points.min(axis=0) + cell / 2) / sides * steps, 1)
        weights = np.where(_CORNERS, beyond[:, None], 1 - beyond[:, None]).prod(axis=2).astype(np.float32)
        nodes = (first.astype(int)[:, None] + _CORNERS) @ (steps[1] + 1, 1)
        starts, shape = np.arange(0, nodes.size + 1, len(_CORNERS)), (len(points), np.prod(steps + 1))
        self._from_grid = sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape)
        frequencies = np.hypot(*(np.indices(counts).reshape(2, -1) / sides[:, None]))
        order = np.argsort(frequencies, kind="stable")[1:]
        self.bands = np.split(order, [end for end in _BAND_ENDS if 2 * end <= len(order)])

    def powers(self, cases: Floats) -> Floats:
        """(cases, waves) from (n, cases)."""
        lines = self._across.T @ (self._from_grid.T @ cases).reshape(len(self._across), -1)
        waves = self._down.T @ lines.reshape(len(lines), len(self._down), -1)
        return np.asarray(waves.reshape(-1, cases.shape[1]).T, float) ** 2

    def summed(self, amplitudes: Floats) -> Floats:
        """(cases, n) from (cases, waves)."""
        lines = self._down @ amplitudes.T.astype(np.float32, order="C").reshape(
            self._across.shape[1], -1, len(amplitudes)
        )
        grid = self._across @ lines.reshape(len(lines), -1)
        return np.asarray(self._from_grid @ grid.reshape(-1, len(amplitudes))).T


@dataclass(frozen=True, eq=False)
class Excess:
    """Kept as waves, which in a large frame take a fifth of the memory."""

    waves: _Waves
    amplitudes: Floats  # (draws, waves)
    defined: Flags

    def draws(self) -> Floats:
        """(draws, n)"""
        draws = np.zeros((len(self.amplitudes), len(self.defined)), np.float32, "F")
        draws[:, self.defined] = self.waves.summed(self.amplitudes)
        return draws

    @property
    def variance(self) -> float:
        """At one column."""
        return float(np.mean(self.waves.summed(self.amplitudes) ** 2))


def excess_of(field: Field, parts: Ints, cell: float) -> Excess | None:
    """None if there is no sign of any. `parts` number each column's domain or layer."""
    at, rng = field.defined, np.random.default_rng(0)
    if at.sum() < _FEWEST_COLUMNS:
        return None
    waves, part = _Waves(field.points[at], cell), np.unique(parts[at], return_inverse=True)[1]
    means = sparse.csr_array((1 / np.bincount(part)[part], (part, np.arange(len(part)))))
    values, white = field.values[at] - field.values[at].mean(), rng.standard_normal((_WHITE_DRAWS, at.sum()))
    cases = np.empty((len(values), 1 + len(field.errors) + _WHITE_DRAWS), np.float32)
    np.concatenate([values[:, None], field.errors.T[at], white.T], axis=1, out=cases)
    cases -= (means.astype(np.float32) @ cases)[part]
    powers = waves.powers(cases)
    seen, stated, passed = powers[0], *(each.mean(axis=0) + 1e-300 for each in np.split(powers[1:], [-_WHITE_DRAWS]))
    stated *= 1 + 4 / max(len(field.errors) - 4, 1)  # or waves that few draws make too quiet would pass for an excess
    levels, gain = np.zeros(len(seen)), 0.0
    for band in waves.bands:
        levels[band], gained = _level(seen[band], stated[band], passed[band])
        gain += gained
    if gain < _EVIDENCE:
        return None
    levels[0] = levels[waves.bands[0][0]]
    return Excess(waves, np.sqrt(levels) * rng.standard_normal((len(field.errors), len(levels))), at)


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
