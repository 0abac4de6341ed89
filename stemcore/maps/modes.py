"""The periodic modes of a map: peaks of its spectrum that stand out from its errors and from its own disorder."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.maps.averages import Mean
from stemcore.maps.field import Z_95
from stemcore.maps.patterns.sample import residuals
from stemcore.maps.spectrum import FEWEST_PERIODS, PADDING, Gridded
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Floats, Ints, vertex

_MOST_MODES = 3
# Between these distances from a peak, in its own widths, the spectrum shows the level that the peak stands on.
_RING_INNER = 1.8
_RING_OUTER = 4.2
_TURNS = np.exp(2j * np.pi * np.arange(36) / 36)
_RING = np.linspace(_RING_INNER, _RING_OUTER, 5)[:, None] * _TURNS
_IN_THE_RING = 40  # independent waves
_CHANCE = 0.003  # of a false mode in one map; several maps of each frame are searched
_SHARP = 6.0  # over any line of waves through it: a wall or a layer raises a whole line
_ALONG_AN_AXIS = 0.15  # a sine
_TRIED = 6  # peaks in each search


class Mode(NamedTuple):
    """A wave in a map, which is amplitude · cos(2π frequency · (cell − origin) + phase)."""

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


class _Peak(NamedTuple):
    frequency: Floats
    level: float  # the power of the errors and the disorder there


def modes_of(own: Sublattice, grid: Gridded, parts: Ints, smallest: float) -> tuple[Mode, ...]:
    """Find the modes with an amplitude over `smallest`, the clearest first. `parts` number domains and layers."""
    left = residuals(_background_basis(own, grid, parts), grid.values)
    limit = 3 * np.quantile(np.abs(left), 0.9)  # a vacancy or a bad fit would raise the whole spectrum
    left = np.clip(left, -limit, limit)
    modes: list[Mode] = []
    while len(modes) < _MOST_MODES:
        peak = _clearest_peak(grid, left, smallest)
        if peak is None:
            break
        mode, wave = _fit_mode(own, grid, left, peak)
        if any(np.all(_apart(mode.frequency, other.frequency) * grid.sides < _RING_OUTER) for other in modes):
            break  # it is what is left of a mode whose amplitude varies
        modes.append(mode)
        left = left - wave
    return tuple(modes)


def _background_basis(own: Sublattice, grid: Gridded, parts: Ints) -> Floats:
    """Return an orthonormal basis of what is no mode: a quadratic surface, and a level for each part and its rim."""
    first, second = ((grid.cells - grid.cells.mean(axis=0)) / grid.sides).T
    terms = [first**i * second**k for i in range(3) for k in range(3 - i)]
    # A slanted wall crosses the lattice in regular jogs.
    is_at_a_wall = ((parts[own.nearest] != parts[:, None]) & (own.nearest >= 0)).any(axis=1)[grid.kept]
    for part in np.unique(parts[grid.kept]):
        in_part = parts[grid.kept] == part
        terms += [in_part & ~is_at_a_wall, in_part & is_at_a_wall]
    vectors, sizes, _ = np.linalg.svd(np.column_stack(terms), full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-9 * sizes[0]])


def _apart(first: Floats, second: Floats) -> Floats:
    """Return how far apart two frequencies are along each vector, given that a wave is the same as its opposite."""
    steps = [np.abs((first + sign * second + 0.5) % 1 - 0.5) for sign in (1, -1)]
    return min(steps, key=lambda step: float(step.sum()))


def _noise_level(powers: Floats) -> float:
    """Estimate the mean power of noise. The trimming leaves out a neighbouring mode, and takes a sixth off the mean."""
    trimmed = len(powers) // 10
    return float(np.sort(powers)[trimmed : len(powers) - trimmed].mean()) / 0.83


def _power_at(power: Floats, place: np.ndarray, steps: np.ndarray) -> Floats:
    """Interpolate a padded spectrum at complex steps from a place in it. The steps are in widths of a peak."""
    where = place[:, None] + PADDING * np.array([steps.real.ravel(), steps.imag.ravel()])
    return np.asarray(ndimage.map_coordinates(power, where, order=1, mode="grid-wrap"))


def _candidate_peaks(grid: Gridded, power: Floats, smallest: float) -> Ints:
    """Return the places of the few local maxima that stand out most."""
    is_peak = power == ndimage.maximum_filter(power, 3, mode="wrap")
    is_peak &= power > len(grid.values) * smallest**2 / 4
    is_peak &= np.linalg.norm(grid.frequencies(PADDING) * grid.sides, axis=-1) > FEWEST_PERIODS
    # Disorder is strongest in the long waves, so peaks are ranked against the level round them.
    usual = ndimage.uniform_filter(np.sqrt(power), 6 * PADDING + 1, mode="wrap") ** 2
    prominences = power[is_peak] / (usual[is_peak] + 1e-300)
    return np.argwhere(is_peak)[np.argsort(-prominences)[:_TRIED]]


def _clearest_peak(grid: Gridded, values: Floats, smallest: float) -> _Peak | None:
    """Return the most prominent peak that is neither chance nor a part of a ridge, if there is one."""
    power = grid.power(values, PADDING)
    frequencies = grid.frequencies(PADDING)
    errors = grid.errors
    least_ratio = _IN_THE_RING * ((1.5 * len(values) / _CHANCE) ** (1 / _IN_THE_RING) - 1)
    for place in _candidate_peaks(grid, power, smallest):
        shifts = [vertex(*np.sqrt(_power_at(power, place, np.array([-step, 0, step]) / PADDING))) for step in (1, 1j)]
        frequency = frequencies[tuple(place)] + np.array(shifts) / PADDING / grid.sides
        wave = np.exp(2j * np.pi * grid.cells @ frequency)
        error_power = np.mean((errors @ wave.real) ** 2 + (errors @ wave.imag) ** 2) / len(values)
        ring = _power_at(power, place, _RING)
        level = max(_noise_level(ring), float(error_power))

        # Among the longest waves the spectrum is steep, and only those of the same length show its level.
        periods = complex(*(frequency * grid.sides))
        if abs(periods) < 2 * _RING_OUTER:
            is_away = np.abs(periods * (_TURNS**2 - 1)) / 2 > _RING_INNER
            level = max(level, _noise_level(_power_at(power, np.zeros(2), periods * _TURNS[is_away])))
        ridge = ring.reshape(-1, len(_TURNS) // 2).mean(axis=0).max()
        if power[tuple(place)] > max(least_ratio * level, _SHARP * ridge):
            return _Peak(frequency, level)
    return None


def _fit_mode(own: Sublattice, grid: Gridded, values: Floats, peak: _Peak) -> tuple[Mode, Floats]:
    """Fit a wave at a peak's frequency, and return it with its value at each column."""
    count = len(values)
    halves = np.rint(2 * peak.frequency) / 2
    # A wave of two cells has one size at every column, and no phase but its sign.
    alternates = np.all(np.abs(peak.frequency - halves) * grid.sides < 0.5)
    frequency = halves if alternates else peak.frequency
    if tuple(frequency) < (0, 0):
        frequency = -frequency
    middle = np.rint(grid.cells.mean(axis=0))
    phases = 2 * np.pi * (grid.cells - middle) @ frequency
    terms = np.column_stack([np.cos(phases), np.zeros(count) if alternates else -np.sin(phases)])
    in_phase, quadrature = np.linalg.lstsq(terms, values)[0]
    amplitude = float(np.hypot(in_phase, quadrature))
    if alternates:
        amplitude_sd = float(np.sqrt(peak.level / count))
        phase_sd = 0.0
    else:
        amplitude_sd = float(np.sqrt(2 * peak.level / count))
        phase_sd = amplitude_sd / amplitude
    mode = Mode(
        frequency=frequency,
        frequency_sd=phase_sd / (2 * np.pi * grid.cells.std(axis=0)),
        origin=middle + own.cells[grid.kept].min(axis=0),
        amplitude=_normal(amplitude, amplitude_sd, count),
        phase_deg=_normal(float(np.degrees(np.arctan2(quadrature, in_phase))), float(np.degrees(phase_sd)), count),
        vector=np.linalg.inv(grid.vectors) @ frequency,
        period_cells=float(1 / np.linalg.norm(frequency)),
    )
    return mode, terms @ (in_phase, quadrature)


def _normal(value: float, sd: float, columns: int) -> Mean:
    return Mean(value, sd, value - Z_95 * sd, value + Z_95 * sd, columns)


def is_the_scans(mode: Mode, corners: Sublattice, coordinates: Floats) -> bool:
    """Say whether a mode of a displacement is a wave in the scan.

    Such a wave runs along x or y, and moves the cells' `corners` too. `coordinates` are theirs along that displacement.
    """
    in_main_grain = corners.grain == 0
    cells = corners.cells[in_main_grain]
    phases = 2 * np.pi * cells @ mode.frequency
    terms = np.column_stack([np.cos(phases), np.sin(phases), cells, np.ones(len(cells))])
    in_phase, quadrature, *_ = np.linalg.lstsq(terms, coordinates[in_main_grain], rcond=1e-9)[0]
    is_along_an_axis = np.abs(mode.vector).min() < _ALONG_AN_AXIS / mode.period_px
    return bool(is_along_an_axis and np.hypot(in_phase, quadrature) > mode.amplitude.value / 2)


def local_amplitudes(grid: Gridded, mode: Mode) -> Floats:
    """Return a mode's amplitude at each of the grid's columns, over about a period round it."""
    filled = tuple(grid.cells.T)
    demodulated = np.zeros(grid.sides, complex)
    demodulated[filled] = (grid.values - grid.values.mean()) * np.exp(-2j * np.pi * grid.cells @ mode.frequency)
    weights = np.zeros(grid.sides)
    weights[filled] = 1
    reach = max(mode.period_cells / 2, 1.5)
    sums = ndimage.gaussian_filter(demodulated, reach, mode="constant")[filled]
    amplitudes = np.abs(sums) / ndimage.gaussian_filter(weights, reach, mode="constant")[filled]
    alternates = not mode.frequency_sd.any()
    return np.asarray(amplitudes if alternates else 2 * amplitudes)  # half of a cosine is at the opposite frequency
