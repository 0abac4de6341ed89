"""Smooth patches, and dependences other than the paper's, in a simulated crystal.

Patches are filtered noise, which is smoother than anything that the models assume.
"""

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Floats
from stemcore.simulate.scene import Scene

_PATCH = 2.0  # cells, the sd of the filter


def patches(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """With a variance of 1."""
    margin = int(4 * _PATCH)
    smooth = ndimage.gaussian_filter(rng.standard_normal([side + 2 * margin for side in shape]), _PATCH)
    return np.asarray(smooth[margin:-margin, margin:-margin] * 2 * _PATCH * np.sqrt(np.pi))


def partly_patchy(heights: Floats, mean: float, sd: float, share: float, rng: np.random.Generator) -> Floats:
    if not share:
        return heights
    smooth = patches(heights.shape[:2], rng)[..., None]
    return np.asarray(mean + np.sqrt(1 - share) * (heights - mean) + np.sqrt(share) * sd * smooth)


def _summed(steps: Floats, axis: int) -> Floats:
    """Shifts, about their mean, that differ by these steps."""
    shifts = np.cumsum(np.insert(steps, 0, 0, axis), axis)
    return np.asarray(shifts - shifts.mean(axis, keepdims=True))


def patchy_strain(scene: Scene, vectors: Floats, rng: np.random.Generator) -> Floats:
    """How far each B column is moved."""
    moves = np.zeros((scene.side, scene.side, 2))
    for vector, axis, sd in zip(vectors, (1, 0), (scene.patchy_spacing, scene.patchy_ratio), strict=True):
        if sd:
            moves += sd * _summed(np.delete(patches(moves.shape[:2], rng), 0, axis), axis)[..., None] * vector
    return moves


def related_moves(scene: Scene, vectors: Floats, b_positions: Floats, neighbours: Floats) -> tuple[Floats, Floats]:
    """Of the A columns, and of their cages, which are carried along.

    `neighbours` is how far each A column's are brighter than the mean.
    """
    first, second = vectors / scene.spacing
    shifts = _summed(scene.spacing_slope * neighbours[:, :-1], 1)
    edged = np.pad(shifts, 1, mode="edge")
    carried = (edged[1:, 1:] + edged[1:, :-1] + edged[:-1, 1:] + edged[:-1, :-1])[..., None] / 4 * first
    along, across = (np.linalg.norm(np.diff(b_positions + carried, axis=axis), axis=-1) for axis in (1, 0))
    ratios = (across[:, 1:] + across[:, :-1]) / (along[1:] + along[:-1])
    return shifts[..., None] * first + scene.polar_slope * (ratios[..., None] - 1) * second, carried
