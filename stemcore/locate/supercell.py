"""Whether the true cell is a multiple of the one that was found. The strongest waves often describe a part of it."""

import itertools
import math

import numpy as np
from scipy import ndimage

from stemcore.locate.geometry import reduce_basis
from stemcore.locate.grains import Grain
from stemcore.locate.matching import Detail
from stemcore.locate.sites import Sites
from stemcore.runtime.arrays import Floats

_LONGEST_PERIOD = 8  # cells
_FEWEST_REPEATS = 2.5
_CELLS_A_PART, _MOST_POINTS = 120, 2000
# The rms of a repeating change. Antipolar order and tilted octahedra move columns, and give up to 0.17 of the first.
_OF_THE_CELLS_RANGE, _OF_A_SITES_HEIGHT = 0.22, 0.4
_BEYOND_CHANCE = 8.0  # times the usual power


def _repeats(points: Floats, frequencies: Floats) -> Floats:
    some = points[:: 1 + len(points) // _MOST_POINTS]
    return np.asarray(np.ptp(np.quantile(frequencies @ some.T, [0.02, 0.98], axis=1), axis=0))


def larger_cell(detail: Detail, grain: Grain, sites: Sites) -> tuple[Floats, Floats] | None:
    """The origins and vectors of a cell within which columns come and go, if there is one."""
    waves = [
        (np.array(steps), period)
        for period in range(2, _LONGEST_PERIOD + 1)
        for steps in itertools.product(range(period), repeat=2)
        if math.gcd(*steps, period) == 1 and steps <= tuple(-step % period for step in steps)  # one of two opposites
    ]
    # A layer that is seen once or twice is no period.
    reciprocal = np.linalg.inv(grain.vectors).T
    repeats = _repeats(
        grain.points, np.array([(steps / period + 0.5) % 1 - 0.5 for steps, period in waves]) @ reciprocal
    )
    waves = list(itertools.compress(waves, repeats >= _FEWEST_REPEATS))
    frequencies, powers = np.array([steps / period for steps, period in waves]), []
    # In four parts, since a fault that the small cell does not show would turn the phase.
    inner = grain.only(np.flatnonzero(grain.around().min(axis=1) >= 0))
    for corner in itertools.product((0.2, 0.8), repeat=2) if waves and len(inner.cells) > _CELLS_A_PART / 4 else ():
        part = inner.only(
            np.argsort(np.linalg.norm(inner.points - np.diag(np.quantile(inner.points, corner, axis=0)), axis=1))[
                : min(_CELLS_A_PART, len(inner.cells) // 2)
            ]
        )
        cells = detail.cells(part.points, grain.vectors)
        blur = np.median(sites.widths) / 2 / np.linalg.norm(grain.vectors, axis=1) * cells.shape[1]
        unit = np.eye(cells.shape[1], dtype=np.float32)
        down, across = (ndimage.gaussian_filter1d(unit, sd, mode="nearest") for sd in blur)
        cells, phases = down.T @ cells @ across, (2 * np.pi * (frequencies @ part.cells.T % 1)).astype(np.float32)
        sums = np.tensordot([np.cos(phases), np.sin(phases)], (cells - cells.mean(axis=0)) / len(cells), 1)
        powers.append(sums[0] ** 2 + sums[1] ** 2)
    if not powers:
        return None
    power, mean = np.mean(powers, axis=0), cells.mean(axis=0)
    power *= power > _BEYOND_CHANCE * np.median(power, axis=0)
    # A wave of period 2 is its own opposite; any other has half its power there.
    changes = np.sqrt(power * np.array([1 + (period > 2) for _, period in waves])[:, None, None])
    places = tuple(np.rint((sites.fractions + 0.5) % 1 * len(mean)).astype(int).T % len(mean))
    heights = np.ptp(mean) * sites.heights / sites.heights[0]
    scores = np.maximum(
        changes.max(axis=(1, 2)) / (_OF_THE_CELLS_RANGE * np.ptp(mean)),
        (changes[:, *places] / heights).max(axis=1) / _OF_A_SITES_HEIGHT,
    )
    if scores.max() < 1:
        return None
    steps, period = waves[int(scores.argmax())]
    nearby = np.indices((2 * period + 1,) * 2).reshape(2, -1).T - period
    nearby = nearby[(nearby @ steps % period == 0) & nearby.any(axis=1)]
    first, *others = nearby[np.argsort(np.linalg.norm(nearby @ grain.vectors, axis=1), kind="stable")]
    second = next(other for other in others if abs(first[0] * other[1] - first[1] * other[0]) == period)
    return grain.points[grain.cells @ steps % period == 0], reduce_basis(np.array([first, second]) @ grain.vectors)
