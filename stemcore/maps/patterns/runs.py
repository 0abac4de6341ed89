"""The run of parallel planes whose level differs most from a smooth trend, along any direction."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stemcore.locate.geometry import PLANE_FAMILIES, cell_size
from stemcore.maps.patterns.sample import Sample, left_by
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints

CLEAR = 6.0  # sds: a run of planes is the best of some ten thousand, and each sd is from 64 draws
PLAINLY_CLEAR = 4.5  # the same for a thick layer and a large jump, of which there are far fewer
_COARSE = 6.0  # degrees between the directions that are tried first
_FINER = (1.5, 0.4)
_MOST_SLICES = 48
_AS_GOOD = 0.85  # of the best direction's gain, at which lattice planes are preferred
_SHORTEST, _THINNEST_SIDE = 0.5, 1.3  # in planes across the crystal: a run, and a part that reaches the crystal's end


class Direction(NamedTuple):
    """A column's depth along it is in cells."""

    normal: Floats
    family: Ints | None = None  # if it crosses lattice planes, which may bow

    def depths(self, own: Sublattice) -> Floats:
        cell = cell_size(own.vectors)
        if self.family is None:
            return np.asarray(own.points @ self.normal / cell)
        return np.asarray(own.cells @ self.family / np.linalg.norm(np.linalg.inv(own.vectors) @ self.family) / cell)


class Run(NamedTuple):
    gain: float
    direction: Direction
    ends: tuple[float, float]  # depths; infinite where it reaches the crystal's end


def indicator(run: Run, sample: Sample) -> Floats:
    depths = run.direction.depths(sample.own)
    return np.asarray((depths > run.ends[0]) & (depths < run.ends[1]), float)


def clearest_run(sample: Sample, trend: Floats, smallest: float) -> Run | None:
    def at(degrees: Floats) -> list[Direction]:
        return [Direction(np.array([np.cos(angle), np.sin(angle)])) for angle in np.radians(degrees)]

    normals = PLANE_FAMILIES @ np.linalg.inv(sample.own.vectors).T
    planes = list(map(Direction, normals / np.linalg.norm(normals, axis=1)[:, None], PLANE_FAMILIES))
    # Each grain counts its planes from its own origin.
    planes = [] if sample.own.grain.any() else planes
    runs = best_runs(sample, trend, planes + at(np.arange(0, 180, _COARSE)))
    # The largest jump may be the scan's, and a smaller one real.
    runs = [run for run, is_clear in zip(runs, are_clear(sample, trend, runs, smallest), strict=True) if is_clear]
    if not runs:
        return None
    best = max(runs, key=lambda run: run.gain)
    for step in _FINER:
        angle = np.degrees(np.arctan2(*best.direction.normal[::-1]))
        best = max(best_runs(sample, trend, at(angle + step * np.arange(-3, 4)), fine=True), key=lambda run: run.gain)
    on_planes = [run for run in runs if run.direction.family is not None and run.gain > _AS_GOOD * best.gain]
    return max(on_planes or [best], key=lambda run: run.gain)


def best_runs(sample: Sample, basis: Floats, directions: list[Direction], fine: bool = False) -> list[Run]:
    """Along each direction, the run of slices whose level explains most of what the basis leaves."""
    count, runs = len(basis), []
    columns = np.column_stack([np.ones(count), left_by(basis, sample.values) / sample.noise, basis])
    for direction in directions:
        depths = direction.depths(sample.own)
        step = max(0.25 if fine else 0.5, float(np.ptp(depths)) / _MOST_SLICES / (1 + 3 * fine))
        keys = np.floor(depths / step) if direction.family is None else sample.own.cells @ direction.family
        slices = (keys - keys.min()).astype(int)
        sums = sparse.csc_array((np.ones(count), slices, np.arange(count + 1))) @ np.column_stack([depths, columns])
        sums = sums[sums[:, 1] > 0]
        middles = sums[:, 0] / sums[:, 1]
        ends = np.concatenate([[-np.inf], (middles[1:] + middles[:-1]) / 2, [np.inf]])
        before = np.vstack([0 * sums[0, 1:], np.cumsum(sums[:, 1:], axis=0)])
        below, inside = before[:, 0], before[:, 0] - before[:, :1]
        explained, absorbed = (_squared_distances(part) for part in np.split(before[:, 1:], [sample.width], axis=1))
        plane = np.sqrt(count)
        is_inner = np.minimum(below, count - below) >= _SHORTEST * plane
        allowed = (inside >= _SHORTEST * plane) & is_inner & is_inner[:, None]
        allowed[0] = np.minimum(below, count - below) >= _THINNEST_SIDE * plane
        gains = allowed * explained / np.maximum(inside - absorbed, 1e-3)
        first, stop = np.unravel_index(gains.argmax(), gains.shape)
        runs.append(Run(float(gains[first, stop]), direction, (float(ends[first]), float(ends[stop]))))
    return runs


def _squared_distances(points: Floats) -> Floats:
    squares = np.sum(points**2, axis=1)
    return np.asarray(squares + squares[:, None] - 2 * points @ points.T)


def are_clear(sample: Sample, basis: Floats, runs: list[Run], smallest: float) -> Flags:
    """Beside the trend; or plainly, which is the stronger test where there is no trend."""
    inside = np.column_stack([indicator(run, sample) for run in runs])
    beside, plain = left_by(basis, inside), inside - inside.mean(axis=0)
    jumps, plain_jumps = (own.T @ sample.values / (np.sum(own**2, axis=0)[:, None] + 1e-9) for own in (beside, plain))
    scores, plain_scores = np.abs(sample.score(beside)), np.abs(sample.score(plain))
    agree = (np.abs(jumps - plain_jumps) < np.abs(plain_jumps) / 2) & (scores > 1)
    return np.asarray(
        (((scores > CLEAR) | agree & (plain_scores > PLAINLY_CLEAR)) & (np.abs(jumps) > smallest)).any(axis=1)
    )
