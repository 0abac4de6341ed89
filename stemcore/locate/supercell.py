"""Whether the true cell is a multiple of the one that was found. The strongest peaks often describe a part of it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.locate.geometry import cross, reduce_basis, wrapped
from stemcore.locate.grains import Grain
from stemcore.locate.matching import Detail
from stemcore.locate.sites import Sites
from stemcore.runtime.arrays import Floats, Ints

_LONGEST_PERIOD = 8  # cells
_FEWEST_REPEATS = 2.5
_CELLS_A_PART = 120
_MOST_POINTS = 2000
# The rms of a repeating change. Antipolar order and tilted octahedra move columns, and give up to 0.17 of the first.
_OF_THE_CELLS_RANGE = 0.22
_OF_A_SITES_HEIGHT = 0.4
_BEYOND_CHANCE = 8.0  # times the usual power


class Supercell(NamedTuple):
    """A supercell is a multiple of a grain's cell."""

    origins: Floats
    vectors: Floats


class _Modulation(NamedTuple):
    """A modulation is a wave over the cells, whose phase at a cell is `cell @ steps / period` cycles."""

    steps: Ints
    period: int

    @property
    def frequency(self) -> Floats:
        """The cycles per cell along each lattice vector."""
        return self.steps / self.period


def larger_cell(detail: Detail, grain: Grain, sites: Sites) -> Supercell | None:
    """Find the multiple of a grain's cell within which columns come and go, if there is one."""
    modulations = _testable_modulations(grain)
    interior = grain.interior()
    if not modulations or len(interior.cells) <= _CELLS_A_PART / 4:
        return None
    # The grain is taken in four parts, since a fault that the small cell does not show would turn the phase.
    powers = []
    for corner in itertools.product((0.2, 0.8), repeat=2):
        part = _part_near(interior, corner)
        cells = _smoothed_cells(detail, part, float(np.median(sites.widths)))
        powers.append(_modulation_power(cells, part.cells, modulations))
    power = np.mean(powers, axis=0)
    power[power <= _BEYOND_CHANCE * np.median(power, axis=0)] = 0
    # A wave of period 2 is its own opposite; any other has half its power there.
    multiplicities = np.array([1 if modulation.period == 2 else 2 for modulation in modulations])
    rms_changes = np.sqrt(power * multiplicities[:, None, None])

    mean_cell = cells.mean(axis=0)
    contrast = np.ptp(mean_cell)
    samples = len(mean_cell)
    i, j = np.rint((sites.fractions + 0.5) % 1 * samples).astype(int).T % samples
    site_heights = contrast * sites.heights / sites.heights[0]
    anywhere = rms_changes.max(axis=(1, 2)) / (_OF_THE_CELLS_RANGE * contrast)
    at_a_site = (rms_changes[:, i, j] / site_heights).max(axis=1) / _OF_A_SITES_HEIGHT
    scores = np.maximum(anywhere, at_a_site)
    if scores.max() < 1:
        return None
    return _supercell_of(grain, modulations[int(scores.argmax())])


def _testable_modulations(grain: Grain) -> list[_Modulation]:
    """List the waves that repeat several times within a grain. A layer that is seen once or twice is no period."""
    modulations = []
    for period in range(2, _LONGEST_PERIOD + 1):
        for steps in itertools.product(range(period), repeat=2):
            opposite = tuple(-step % period for step in steps)
            if math.gcd(*steps, period) == 1 and steps <= opposite:
                modulations.append(_Modulation(np.array(steps), period))
    frequencies = wrapped(np.array([modulation.frequency for modulation in modulations]))
    cycles_per_px = frequencies @ np.linalg.inv(grain.vectors).T
    sample = grain.points[:: 1 + len(grain.points) // _MOST_POINTS]
    first, last = np.quantile(cycles_per_px @ sample.T, [0.02, 0.98], axis=1)
    return list(itertools.compress(modulations, last - first >= _FEWEST_REPEATS))


def _part_near(grain: Grain, quantiles: tuple[float, ...]) -> Grain:
    """Keep the cells nearest to the place at these quantiles of x and y."""
    centre = [np.quantile(values, quantile) for values, quantile in zip(grain.points.T, quantiles, strict=True)]
    nearest_first = np.argsort(np.linalg.norm(grain.points - centre, axis=1))
    return grain.only(nearest_first[: min(_CELLS_A_PART, len(grain.cells) // 2)])


def _smoothed_cells(detail: Detail, grain: Grain, column_width: float) -> Floats:
    """Sample every cell of a grain, and blur each by half a column's width."""
    cells = detail.cells(grain.points, grain.vectors)
    _, samples, _ = cells.shape
    sds = column_width / 2 / np.linalg.norm(grain.vectors, axis=1) * samples
    return np.asarray(ndimage.gaussian_filter(cells, sds, mode="nearest", axes=(1, 2)))


def _modulation_power(cells: Floats, indices: Ints, modulations: list[_Modulation]) -> Floats:
    """Return the (modulations, n, n) power with which each place in the cell varies from cell to cell."""
    frequencies = np.array([modulation.frequency for modulation in modulations])
    phases = (2 * np.pi * (frequencies @ indices.T % 1)).astype(np.float32)
    deviations = (cells - cells.mean(axis=0)) / len(cells)
    cosine_part, sine_part = np.tensordot([np.cos(phases), np.sin(phases)], deviations, 1)
    return np.asarray(cosine_part**2 + sine_part**2)


def _supercell_of(grain: Grain, modulation: _Modulation) -> Supercell:
    """Return the lattice of the cells at which a modulation has the phase 0."""
    steps, period = modulation
    nearby = np.indices((2 * period + 1, 2 * period + 1)).reshape(2, -1).T - period
    in_phase = nearby[(nearby @ steps % period == 0) & nearby.any(axis=1)]
    lengths = np.linalg.norm(in_phase @ grain.vectors, axis=1)
    first, *others = in_phase[np.argsort(lengths, kind="stable")]
    second = next(other for other in others if abs(cross(first, other)) == period)
    origins = grain.points[grain.cells @ steps % period == 0]
    return Supercell(origins, reduce_basis(np.array([first, second]) @ grain.vectors))
