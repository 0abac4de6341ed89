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
_MEDIAN_SQUARE = 0.455  # of a standard normal
_ROUNDS = 8


class _Waves:
    """Cosines over the columns' bounding box, orthonormal if the crystal fills it.

    They are interpolated from a grid, on which the two axes can be summed one after the other.
    """

    def __init__(self, points: Floats, cell: float) -> None:
        sides = np.ptp(points, axis=0) + cell
        counts = np.clip(np.rint(sides / cell).astype(int), 1, _MOST_WAVES)
        steps = _STEPS_A_WAVE * counts
        self._across, self._down = (_cosines(count, cell / side) for count, side in zip(counts, sides, strict=True))
        self._from_grid = _bilinear((points - points.min(axis=0) + cell / 2) / sides * steps, steps + 1)
        frequencies = np.hypot(*(np.indices(counts).reshape(2, -1) / sides[:, None]))
        order = np.argsort(frequencies, kind="stable")[1:]
        self.bands = np.split(order, [end for end in _BAND_ENDS if 2 * end <= len(order)])

    def powers(self, cases: Floats) -> Floats:
        """Return each wave's power (cases, waves) in values (n, cases)."""
        grid = (self._from_grid.T @ cases).reshape(len(self._across), -1)
        lines = self._across.T @ grid
        waves = self._down.T @ lines.reshape(len(lines), len(self._down), -1)
        return np.asarray(waves.reshape(-1, cases.shape[1]).T, float) ** 2

    def summed(self, amplitudes: Floats) -> Floats:
        """Return the sum (cases, n) of the waves with these amplitudes (cases, waves)."""
        waves = amplitudes.T.astype(np.float32, order="C").reshape(self._across.shape[1], -1, len(amplitudes))
        lines = self._down @ waves
        grid = self._across @ lines.reshape(len(lines), -1)
        return np.asarray(self._from_grid @ grid.reshape(-1, len(amplitudes))).T


def _cosines(count: int, cell_share: float) -> Floats:
    """Return the first cosines (nodes, count) along one axis, of which a cell is this share."""
    numbers = np.arange(count)
    nodes = np.linspace(0, 1, _STEPS_A_WAVE * count + 1)
    norms = np.sqrt(np.where(numbers == 0, 1, 2) * cell_share)
    return np.asarray(norms * np.cos(np.pi * np.outer(nodes, numbers)), np.float32)


def _bilinear(coordinates: Floats, grid_shape: Ints) -> sparse.csr_array:
    """Return the matrix that interpolates a flattened grid at these coordinates (n, 2)."""
    first, beyond = np.divmod(coordinates, 1)
    weights = np.where(_CORNERS, beyond[:, None], 1 - beyond[:, None]).prod(axis=2).astype(np.float32)
    nodes = (first.astype(int)[:, None] + _CORNERS) @ (grid_shape[1], 1)
    row_starts = np.arange(0, nodes.size + 1, len(_CORNERS))
    return sparse.csr_array((weights.ravel(), nodes.ravel(), row_starts), (len(coordinates), np.prod(grid_shape)))


@dataclass(frozen=True, eq=False)
class Excess:
    """Draws of a map's excess scatter. They are kept as waves, which in a large frame take a fifth of the memory."""

    waves: _Waves
    amplitudes: Floats  # (draws, waves)
    defined: Flags

    def draws(self) -> Floats:
        """Return the draws at the columns, as (draws, n)."""
        draws = np.zeros((len(self.amplitudes), len(self.defined)), np.float32, "F")
        draws[:, self.defined] = self.waves.summed(self.amplitudes)
        return draws

    @property
    def variance(self) -> float:
        """The variance of the excess at one column."""
        return float(np.mean(self.waves.summed(self.amplitudes) ** 2))


def excess_of(field: Field, parts: Ints, cell: float) -> Excess | None:
    """Draw a map's excess scatter, or return None if it shows none. `parts` number each column's domain or layer."""
    defined = field.defined
    if defined.sum() < _FEWEST_COLUMNS:
        return None
    rng = np.random.default_rng(0)
    draws = len(field.errors)
    waves = _Waves(field.points[defined], cell)
    values = field.values[defined] - field.values[defined].mean()
    white = rng.standard_normal((_WHITE_DRAWS, len(values)))
    cases = np.empty((len(values), 1 + draws + _WHITE_DRAWS), np.float32)
    np.concatenate([values[:, None], field.errors.T[defined], white.T], axis=1, out=cases)
    cases -= _means_of_parts(cases, parts[defined])

    (seen,), error_powers, white_powers = np.split(waves.powers(cases), [1, 1 + draws])
    visible = white_powers.mean(axis=0) + 1e-300
    stated = error_powers.mean(axis=0) + 1e-300
    stated *= 1 + 4 / max(draws - 4, 1)  # or waves that few draws make too quiet would pass for an excess
    levels = np.zeros(len(seen))
    evidence = 0.0
    for band in waves.bands:
        levels[band], gain = _level(seen[band], stated[band], visible[band])
        evidence += gain
    if evidence < _EVIDENCE:
        return None
    levels[0] = levels[waves.bands[0][0]]  # the constant cannot be seen, and is taken to be like the longest wave
    return Excess(waves, np.sqrt(levels) * rng.standard_normal((draws, len(levels))), defined)


def _means_of_parts(cases: Floats, parts: Ints) -> Floats:
    """Return, for each row of `cases`, the mean of the rows in its part."""
    part = np.unique(parts, return_inverse=True)[1]
    means = sparse.csr_array((1 / np.bincount(part)[part], (part, np.arange(len(part)))))
    return np.asarray((means.astype(np.float32) @ cases)[part])


def _level(seen: Floats, stated: Floats, visible: Floats) -> tuple[float, float]:
    """Return a band's most likely excess power, and the nats that it gains.

    `visible` is the share of each wave that is left once the parts' means are taken out.
    """
    level = max(float(np.median((seen / _MEDIAN_SQUARE - stated) / visible)), 0)
    for _ in range(_ROUNDS):
        expected = stated + level * visible
        weights = np.where(seen < _STANDS_OUT * expected, visible / expected**2, 0)
        if weights.any():
            level = max(float(weights @ (seen - stated) / (weights @ visible + 1e-300)), 0)
        else:
            level = 2 * level + float(np.min(seen / visible))
    expected = stated + level * visible
    gains = (seen / stated - seen / expected - np.log(expected / stated)) / 2
    # The level itself rests on so few waves, as a variance does in Student's t.
    return level * (1 + 2 / len(seen)), float(gains[seen < _STANDS_OUT * expected].sum())
