"""Smooth patches, and dependences other than the paper's, in a simulated crystal.

Patches are filtered noise, which is smoother than anything that the models assume.
"""

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Floats
from stemcore.simulate.scene import Scene

_PATCH = 2.0  # cells, the sd of the filter


def patches(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Draw a smooth field with a variance of 1."""
    margin = int(4 * _PATCH)
    smooth = ndimage.gaussian_filter(rng.standard_normal([side + 2 * margin for side in shape]), _PATCH)
    return np.asarray(smooth[margin:-margin, margin:-margin] * 2 * _PATCH * np.sqrt(np.pi))


def partly_patchy(heights: Floats, mean: float, sd: float, share: float, rng: np.random.Generator) -> Floats:
    """Move this share of the heights' variance into smooth patches."""
    if not share:
        return heights
    smooth = patches(heights.shape[:2], rng)[..., None]
    return np.asarray(mean + np.sqrt(1 - share) * (heights - mean) + np.sqrt(share) * sd * smooth)


def _summed(steps: Floats, axis: int) -> Floats:
    """Return the shifts, about their mean, that differ by these steps."""
    shifts = np.cumsum(np.insert(steps, 0, 0, axis), axis)
    return np.asarray(shifts - shifts.mean(axis, keepdims=True))


def patchy_strain(scene: Scene, vectors: Floats, rng: np.random.Generator) -> Floats:
    """Draw how far each B column is moved by smooth patches of strain along the two lattice vectors."""
    moves = np.zeros((scene.side, scene.side, 2))
    for vector, axis, sd in zip(vectors, (1, 0), (scene.patchy_spacing, scene.patchy_ratio), strict=True):
        if sd:
            strains = np.delete(patches((scene.side, scene.side), rng), 0, axis)  # one between each two columns
            moves += sd * _summed(strains, axis)[..., None] * vector
    return moves


def related_moves(scene: Scene, vectors: Floats, b_positions: Floats, excess: Floats) -> tuple[Floats, Floats]:
    """Return how far the spacing slope and the polar slope move the A columns, and the B columns round them.

    `excess` is how much brighter each A column's neighbours are than the mean.
    """
    first, second = vectors / scene.spacing
    shifts = _summed(scene.spacing_slope * excess[:, :-1], 1)
    padded = np.pad(shifts, 1, mode="edge")
    b_moves = (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1])[..., None] / 4 * first
    along = np.linalg.norm(np.diff(b_positions + b_moves, axis=1), axis=-1)
    across = np.linalg.norm(np.diff(b_positions + b_moves, axis=0), axis=-1)
    ratios = (across[:, 1:] + across[:, :-1]) / (along[1:] + along[:-1])
    a_moves = shifts[..., None] * first + scene.polar_slope * (ratios[..., None] - 1) * second
    return a_moves, b_moves
