"""The periodic modes of a map: peaks of its spectrum that stand out from its errors and from its own disorder."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.maps.averages import Mean
from stemcore.maps.field import Z_95
from stemcore.maps.patterns.sample import left_by
from stemcore.maps.spectrum import Gridded
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Floats, Ints, vertex

_MOST = 3
_PADDING = 4
_FEWEST_PERIODS = 2.5  # in the crystal: fewer are a smooth change
_RING = (1.8, 4.2)  # widths of a peak, between which the spectrum shows the level that the peak stands on
_IN_THE_RING = 40  # independent waves
_CHANCE = 0.003  # of a false mode in one map; several maps of each frame are searched
_SHARP = 6.0  # over any line of waves through it: a wall or a layer raises a whole line
_ALONG_AN_AXIS = 0.15  # a sine
_TRIED = 6  # peaks in each search


class Mode(NamedTuple):
    """amplitude · cos(2π frequency · (cell − origin) + phase)"""

    frequency: Floats  # (2,) cycles a cell, along each lattice vector
    frequency_sd: Floats
    origin: Floats  # in the crystal's cells, at its middle
    amplitude: Mean
    phase_deg: Mean
    vector: Floats  # (2,) cycles a pixel, in x and y
    period_cells: float

    @property
    def period_px(self) -> float:
        return float(1 / np.linalg.norm(self.vector))


def _normal(value: float, sd: float, columns: int) -> Mean:
    return Mean(value, sd, value - Z_95 * sd, value + Z_95 * sd, columns)


def modes_of(own: Sublattice, grid: Gridded, parts: Ints, smallest: float) -> tuple[Mode, ...]:
    """The clearest first. None has an amplitude under `smallest`. `parts` number each column's domain or layer."""
    along = (grid.cells - grid.cells.mean(axis=0)) / grid.sides
    powers = [along[:, 0] ** i * along[:, 1] ** k for i in range(3) for k in range(3 - i)]
    # A slanted wall crosses the lattice in regular jogs.
    is_beside = ((parts[own.nearest] != parts[:, None]) & (own.nearest >= 0)).any(axis=1)
    for part in np.unique(parts[grid.kept]):
        powers += [(parts == part)[grid.kept] & (is_beside[grid.kept] == beside) for beside in (False, True)]
    left, modes = left_by(_basis(np.column_stack(powers)), grid.values), list[Mode]()
    # A vacancy or a bad fit would raise the whole spectrum.
    left = np.clip(left, *(np.array([-3, 3]) * np.quantile(np.abs(left), 0.9)))
    while len(modes) < _MOST and (peak := _clearest_peak(grid, left, smallest)):
        mode, wave = _fitted(own, grid, left, *peak)
        if any(np.all(_apart(mode.frequency, other.frequency) * grid.sides < _RING[1]) for other in modes):
            break  # what is left of a mode whose amplitude varies
        modes.append(mode)
        left = left - wave
    return tuple(modes)


def _basis(terms: Floats) -> Floats:
    vectors, sizes, _ = np.linalg.svd(terms, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-9 * sizes[0]])


def _apart(first: Floats, second: Floats) -> Floats:
    steps = [np.abs((first + sign * second + 0.5) % 1 - 0.5) for sign in (1, -1)]
    return min(steps, key=lambda step: float(step.sum()))


def _level(powers: Floats) -> float:
    """The trimming leaves out a neighbouring mode, and takes a sixth off the mean of the noise's powers."""
    return float(np.sort(powers)[len(powers) // 10 : len(powers) - len(powers) // 10].mean()) / 0.83


def _clearest_peak(grid: Gridded, values: Floats, smallest: float) -> tuple[Floats, float] | None:
    """Its frequency, and the power of the errors and the disorder there."""
    power, frequencies, count = grid.power(values, _PADDING), grid.frequencies(_PADDING), len(values)
    is_peak = (power == ndimage.maximum_filter(power, 3, mode="wrap")) & (power > count * smallest**2 / 4)
    is_peak &= np.linalg.norm(frequencies * grid.sides, axis=-1) > _FEWEST_PERIODS
    # Disorder is strongest in the long waves, so peaks are ranked against the level round them.
    usual = ndimage.uniform_filter(np.sqrt(power), 6 * _PADDING + 1, mode="wrap") ** 2
    places = np.argwhere(is_peak)[np.argsort(-(power / (usual + 1e-300))[is_peak])[:_TRIED]]
    needed = _IN_THE_RING * ((1.5 * count / _CHANCE) ** (1 / _IN_THE_RING) - 1)
    radii, turns = np.linspace(*_RING, 5)[:, None], np.exp(2j * np.pi * np.arange(36) / 36)

    def at(place: np.ndarray, steps: np.ndarray) -> Floats:
        where = place[:, None] + _PADDING * np.array([steps.real.ravel(), steps.imag.ravel()])
        return np.asarray(ndimage.map_coordinates(power, where, order=1, mode="grid-wrap"))

    drawn = grid.errors
    for place in places:
        frequency, peak = frequencies[tuple(place)], power[tuple(place)]
        shifts = [vertex(*np.sqrt(at(place, np.array([-step, 0, step]) / _PADDING))) for step in (1, 1j)]
        frequency = frequency + np.array(shifts) / _PADDING / grid.sides
        waves = np.exp(2j * np.pi * grid.cells @ frequency)
        errors = np.mean((drawn @ waves.real) ** 2 + (drawn @ waves.imag) ** 2) / count
        level = max(_level(at(place, radii * turns)), float(errors))
        # Among the longest waves the spectrum is steep, and only those of the same length show its level.
        outwards = complex(*(frequency * grid.sides))
        circle = outwards * turns[np.abs(outwards * (turns**2 - 1)) / 2 > _RING[0]]
        level = max(level, _level(at(np.zeros(2), circle))) if abs(outwards) < 2 * _RING[1] else level
        ridge = at(place, radii * turns).reshape(-1, len(turns) // 2).mean(axis=0).max()
        if peak > needed * level and peak > _SHARP * ridge:
            return frequency, level
    return None


def _fitted(own: Sublattice, grid: Gridded, values: Floats, frequency: Floats, level: float) -> tuple[Mode, Floats]:
    """With its value at each column."""
    halves, count = np.rint(2 * frequency) / 2, len(values)
    # A wave of two cells has one size at every column, and no phase but its sign.
    alternates = bool(np.all(np.abs(frequency - halves) * grid.sides < 0.5))
    frequency = halves if alternates else frequency
    frequency = frequency * (-1 if tuple(frequency) < (0, 0) else 1)
    middle = np.rint(grid.cells.mean(axis=0))
    phases = 2 * np.pi * (grid.cells - middle) @ frequency
    terms = np.column_stack([np.cos(phases), -np.sin(phases) * (not alternates)])
    parts = np.linalg.lstsq(terms, values)[0]
    size, sd = float(np.hypot(*parts)), float(np.sqrt((1 if alternates else 2) * level / count))
    turn = 0.0 if alternates else sd / size
    vector = np.linalg.inv(grid.vectors) @ frequency
    mode = Mode(
        frequency,
        turn / (2 * np.pi * grid.cells.std(axis=0)),
        middle + own.cells[grid.kept].min(axis=0),
        _normal(size, sd, count),
        _normal(float(np.degrees(np.arctan2(parts[1], parts[0]))), float(np.degrees(turn)), count),
        vector,
        float(1 / np.linalg.norm(frequency)),
    )
    return mode, terms @ parts


def is_the_scans(mode: Mode, corners: Sublattice, places: Floats) -> bool:
    """A wave in the scan runs along x or y, and moves the cells' `corners` by more than it moves A between them.

    `places` are their coordinates along the displacement that has the mode.
    """
    at = corners.grain == 0
    phases = 2 * np.pi * corners.cells[at] @ mode.frequency
    terms = np.column_stack([np.cos(phases), np.sin(phases), corners.cells[at], np.ones(at.sum())])
    moved = np.hypot(*np.linalg.lstsq(terms, places[at], rcond=1e-9)[0][:2])
    return bool(np.abs(mode.vector).min() < _ALONG_AN_AXIS / mode.period_px and moved > mode.amplitude.value / 2)


def local_amplitudes(grid: Gridded, mode: Mode) -> Floats:
    """At each of the grid's columns, over about a period round it."""
    waves, weights = np.zeros(grid.sides, complex), np.zeros(grid.sides)
    at, reach = tuple(grid.cells.T), max(mode.period_cells / 2, 1.5)
    waves[at], weights[at] = (grid.values - grid.values.mean()) * np.exp(-2j * np.pi * grid.cells @ mode.frequency), 1
    local, counted = (ndimage.gaussian_filter(part, reach, mode="constant")[at] for part in (waves, weights))
    return np.asarray(np.abs(local) / counted * (2 if mode.frequency_sd.any() else 1))
