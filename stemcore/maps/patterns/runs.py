"""The run of parallel planes whose level differs most from a smooth trend, along any direction."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stemcore.locate.geometry import PLANE_FAMILIES, cell_size
from stemcore.maps.patterns.sample import Sample, residuals
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints

CLEAR = 6.0  # sds: a run of planes is the best of some ten thousand, and each sd is from 64 draws
PLAINLY_CLEAR = 4.5  # the same for a thick layer and a large jump, of which there are far fewer
_COARSE = 6.0  # degrees between the directions that are tried first
_FINER = (1.5, 0.4)
_MOST_SLICES = 48
_PAIRS_AT_ONCE = 40_000  # of slices, which the processor's cache holds
_AS_GOOD = 0.85  # of the best direction's gain, at which lattice planes are preferred
_SHORTEST = 0.5  # planes across the crystal, in a run
_THINNEST_SIDE = 1.3  # the same, in a part that reaches the crystal's end


class Direction(NamedTuple):
    """A direction across parallel interfaces."""

    normal: Floats
    family: Ints | None = None  # if it crosses lattice planes, which may bow

    def depths(self, own: Sublattice) -> Floats:
        """Return how far along this direction each column lies, in cells."""
        cell = cell_size(own.vectors)
        if self.family is None:
            return np.asarray(own.square_points @ self.normal / cell)
        planes_a_pixel = np.linalg.norm(np.linalg.inv(own.vectors) @ self.family)
        return np.asarray(own.cells @ self.family / planes_a_pixel / cell)


class Run(NamedTuple):
    """The columns between two depths."""

    gain: float  # the sum of squares that a level of their own explains
    direction: Direction
    ends: tuple[float, float]  # depths; infinite where it reaches the crystal's end


def indicator(run: Run, sample: Sample) -> Floats:
    """Return 1 for each column within the run, and 0 for the others."""
    depths = run.direction.depths(sample.own)
    start, end = run.ends
    return np.asarray((depths > start) & (depths < end), float)


def _directions_at(degrees: Floats) -> list[Direction]:
    return [Direction(np.array([np.cos(angle), np.sin(angle)])) for angle in np.radians(degrees)]


def _plane_directions(own: Sublattice) -> list[Direction]:
    if own.grain.any():
        return []  # each grain counts its planes from its own origin
    normals = PLANE_FAMILIES @ np.linalg.inv(own.vectors).T
    return list(map(Direction, normals / np.linalg.norm(normals, axis=1)[:, None], PLANE_FAMILIES))


def _strongest(runs: list[Run]) -> Run:
    return max(runs, key=lambda run: run.gain)


def clearest_run(sample: Sample, trend: Floats, smallest: float) -> Run | None:
    """Search all directions for the run that stands out most, if any does by `smallest` and by more than chance."""
    runs = best_runs(sample, trend, _plane_directions(sample.own) + _directions_at(np.arange(0, 180, _COARSE)))
    # The largest jump may be the scan's, and a smaller one real.
    runs = [run for run, is_clear in zip(runs, are_clear(sample, trend, runs, smallest), strict=True) if is_clear]
    if not runs:
        return None
    best = _strongest(runs)
    for step in _FINER:
        x, y = best.direction.normal
        nearby = _directions_at(np.degrees(np.arctan2(y, x)) + step * np.arange(-3, 4))
        best = _strongest(best_runs(sample, trend, nearby, fine=True))
    on_planes = [run for run in runs if run.direction.family is not None and run.gain > _AS_GOOD * best.gain]
    return _strongest(on_planes) if on_planes else best


def best_runs(sample: Sample, basis: Floats, directions: list[Direction], fine: bool = False) -> list[Run]:
    """Find along each direction the run of slices whose level explains most of what the basis leaves."""
    depths = np.array([direction.depths(sample.own) for direction in directions])
    slices = np.array([_slices(sample.own, *pair, fine) for pair in zip(directions, depths, strict=True)])
    left = residuals(basis, sample.values) / sample.noise
    sizes = slices.max(axis=1) + 1
    runs = {}
    waiting = np.argsort(-sizes, kind="stable")
    while len(waiting):
        batch, waiting = np.split(waiting, [1 + _PAIRS_AT_ONCE // sizes[waiting[0]] ** 2])
        for number, gains in zip(batch, _gains(slices[batch], left, basis), strict=True):
            start, stop = np.unravel_index(gains.argmax(), gains.shape)
            ends = _depths_of_cuts(slices[number], depths[number], int(start), int(stop))
            runs[number] = Run(float(gains[start, stop]), directions[number], ends)
    return [runs[number] for number in range(len(directions))]


def _slices(own: Sublattice, direction: Direction, depths: Floats, fine: bool) -> Ints:
    """Number each column's lattice plane from 0; or if the direction crosses none, its thin slice of the crystal."""
    if direction.family is not None:
        slices = own.cells @ direction.family
    elif fine:
        slices = np.floor(depths / max(0.25, float(np.ptp(depths)) / _MOST_SLICES / 4))
    else:
        slices = np.floor(depths / max(0.5, float(np.ptp(depths)) / _MOST_SLICES))
    return np.asarray(slices - slices.min(), int)


def _gains(slices: Ints, left: Floats, basis: Floats) -> Floats:
    """Return the gain (directions, start, stop) of the run between every two cuts. Cut k lies just before slice k.

    The gain is the square of the run's sum of `left`, over the part of its indicator that the basis does not absorb.
    """
    count = len(left)
    totals = _totals_before_cuts(slices, np.column_stack([np.ones(count), left, basis]))
    counts_before = totals[..., 0]
    left_before, basis_before = np.split(totals[..., 1:], [left.shape[1]], axis=2)
    inside = counts_before[:, None] - counts_before[..., None]

    one_plane = np.sqrt(count)
    smaller_side = np.minimum(counts_before, count - counts_before)
    is_inner = smaller_side >= _SHORTEST * one_plane
    allowed = (inside >= _SHORTEST * one_plane) & is_inner[:, None] & is_inner[..., None]
    allowed[:, 0] = smaller_side >= _THINNEST_SIDE * one_plane  # a run from the crystal's end is a step

    unabsorbed = np.maximum(inside - _squared_distances(basis_before), 1e-3)
    return np.where(allowed, _squared_distances(left_before) / unabsorbed, 0)


def _totals_before_cuts(slices: Ints, values: Floats) -> Floats:
    """Sum values (n, k) over the columns before each cut of each direction, as (directions, cuts, k)."""
    directions, count = slices.shape
    size = slices.max() + 1
    keys = (slices + size * np.arange(directions)[:, None]).T.ravel()
    column_starts = np.arange(0, len(keys) + 1, directions)
    members = sparse.csc_array((np.ones(len(keys)), keys, column_starts), (directions * size, count))
    totals = np.zeros((directions, size + 1, values.shape[1]))
    np.cumsum((members @ values).reshape(directions, size, -1), axis=1, out=totals[:, 1:])
    return totals


def _depths_of_cuts(slices: Ints, depths: Floats, start: int, stop: int) -> tuple[float, float]:
    """Place two cuts half-way between the slices on either side; or at infinity, where one side has none."""
    counts = np.bincount(slices)
    filled = np.flatnonzero(counts)
    middles = [-np.inf, *(np.bincount(slices, depths)[filled] / counts[filled]).tolist(), np.inf]
    first, last = ((middles[before] + middles[before + 1]) / 2 for before in filled.searchsorted([start, stop]))
    return first, last


def _squared_distances(points: Floats) -> Floats:
    """Return the squared distances between all of each case's points (cases, n, k), as one matrix product."""
    squares = np.sum(points**2, axis=2, keepdims=True)
    ones = np.ones_like(squares)
    return np.asarray(np.dstack([-2 * points, squares, ones]) @ np.dstack([points, ones, squares]).swapaxes(1, 2))


def are_clear(sample: Sample, basis: Floats, runs: list[Run], smallest: float) -> Flags:
    """Say which runs stand out: beside the trend; or plainly, which is the stronger test where there is no trend."""
    inside = np.column_stack([indicator(run, sample) for run in runs])
    jumps, scores = _jumps_and_scores(sample, residuals(basis, inside))
    plain_jumps, plain_scores = _jumps_and_scores(sample, inside - inside.mean(axis=0))
    agree = (np.abs(jumps - plain_jumps) < np.abs(plain_jumps) / 2) & (scores > 1)
    is_clear = (scores > CLEAR) | (agree & (plain_scores > PLAINLY_CLEAR))
    return np.asarray((is_clear & (np.abs(jumps) > smallest)).any(axis=1))


def _jumps_and_scores(sample: Sample, contrasts: Floats) -> tuple[Floats, Floats]:
    jumps = contrasts.T @ sample.values / (np.sum(contrasts**2, axis=0)[:, None] + 1e-9)
    return jumps, np.abs(sample.score(contrasts))
