"""The run of parallel planes whose level differs most from a smooth trend, along any direction."""

from collections.abc import Iterator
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
_PAIRS_AT_ONCE = 40_000  # of slices, which the processor's cache holds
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
    columns = np.column_stack([np.ones(len(basis)), left_by(basis, sample.values) / sample.noise, basis])
    depths = np.array([direction.depths(sample.own) for direction in directions])
    steps = np.maximum(0.25 if fine else 0.5, np.ptp(depths, axis=1) / _MOST_SLICES / (1 + 3 * fine))
    slices = np.floor(depths / steps[:, None]).astype(int)
    for keys, direction in zip(slices, directions, strict=True):
        if direction.family is not None:
            keys[:] = sample.own.cells @ direction.family
    slices -= slices.min(axis=1, keepdims=True)
    sizes, runs = slices.max(axis=1) + 1, {}
    waiting = np.argsort(-sizes, kind="stable")
    while len(waiting):
        some, waiting = np.split(waiting, [1 + _PAIRS_AT_ONCE // sizes[waiting[0]] ** 2])
        for place, (gain, ends) in zip(some, _best_of(slices[some], depths[some], columns, sample.width), strict=True):
            runs[place] = Run(gain, directions[place], ends)
    return [runs[place] for place in range(len(directions))]


def _best_of(slices: Ints, depths: Floats, columns: Floats, width: int) -> Iterator[tuple[float, tuple[float, float]]]:
    """The gain and the ends, for each row of `slices`. `columns` are ones, what the basis leaves, and the basis."""
    (cases, count), size = slices.shape, slices.max() + 1
    keys = (slices + size * np.arange(cases)[:, None]).T.ravel()
    members = sparse.csc_array((np.ones(len(keys)), keys, np.arange(0, len(keys) + 1, cases)), (cases * size, count))
    before = np.zeros((cases, size + 1, columns.shape[1]))
    np.cumsum((members @ columns).reshape(cases, size, -1), axis=1, out=before[:, 1:])
    below, plane = before[..., 0], np.sqrt(count)
    inside, beside = below[:, None] - below[..., None], np.minimum(below, count - below)
    explained, absorbed = map(_squared_distances, np.split(before[..., 1:], [width], axis=2))
    is_inner = beside >= _SHORTEST * plane
    allowed = (inside >= _SHORTEST * plane) & is_inner[:, None] & is_inner[..., None]
    allowed[:, 0] = beside >= _THINNEST_SIDE * plane
    inside -= absorbed
    gains = np.divide(explained * allowed, np.maximum(inside, 1e-3, out=inside), out=inside).reshape(cases, -1)
    totals = np.bincount(keys, depths.T.ravel(), cases * size).reshape(cases, size)
    for own, counts, total in zip(gains, np.diff(below), totals, strict=True):
        filled, best = np.flatnonzero(counts), int(own.argmax())
        middles = [-np.inf, *(total[filled] / counts[filled]).tolist(), np.inf]
        first, stop = ((middles[at] + middles[at + 1]) / 2 for at in filled.searchsorted(divmod(best, size + 1)))
        yield float(own[best]), (first, stop)


def _squared_distances(points: Floats) -> Floats:
    """Between all of each case's points, as one product."""
    squares = np.sum(points**2, axis=2, keepdims=True)
    ones = np.ones_like(squares)
    return np.asarray(np.dstack([-2 * points, squares, ones]) @ np.dstack([points, ones, squares]).swapaxes(1, 2))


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
