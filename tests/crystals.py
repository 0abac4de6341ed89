"""Frames filled with a crystal of any structure, for testing how columns are found."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.render import render_columns
from stemcore.locate.geometry import distances_to
from tests.seeds import seeded

SEED = seeded(0)
# Lattice vectors in units of the spacing, A's fractional offset from B, and its number of neighbours.
STRUCTURES = {
    "perovskite 100": ([[1, 0], [0, 1]], (1 / 2, 1 / 2), 4),
    "perovskite 110": ([[1, 0], [0, 2**0.5]], (0, 1 / 2), 2),
    "honeycomb": ([[1, 0], [1 / 2, 3**0.5 / 2]], (1 / 3, 1 / 3), 3),
}


@dataclass
class Frame:
    """Holds a drawn image and its true columns."""

    pixels: np.ndarray
    site: np.ndarray
    positions: np.ndarray
    vectors: np.ndarray
    widths: np.ndarray

    def interior(self, margin=1.3):
        reach = margin * np.linalg.norm(self.vectors, axis=1).max()
        return ((self.positions > reach) & (self.positions < np.array(self.pixels.shape[::-1]) - reach)).all(axis=1)

    def misses(self, columns, which=None):
        """Return the distance from each true column to the nearest used column of its own site type."""
        distances = np.empty(len(self.site))
        for site in (0, 1):
            own = self.site == site
            distances[own] = distances_to(self.positions[own], columns.positions[columns.rows[site]])
        return distances[self.interior() if which is None else which]

    def share_found(self, columns, which=None):
        return np.mean(self.misses(columns, which) < 0.15 * np.linalg.norm(self.vectors[0]))


def turning(angle):
    """Return the matrix that turns row vectors by this angle in radians."""
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def crystal(
    seed=SEED, structure="perovskite 100", spacing=24.0, cells=(12, 12), rotation=0.0, shear=0.0, bend=0.0,
    b_height=0.45, noise=0.04, width=0.13, missing=0.0,
):  # fmt: skip
    """Draw a crystal whose A columns have height 1. `bend` is the sideways drift of the rows, in cells."""
    rng = np.random.default_rng(seed)
    basis, offset, _ = STRUCTURES[structure]
    vectors = spacing * np.array(basis) @ turning(np.radians(rotation)) @ [[1, 0], [shear, 1]]
    frame_width, frame_height = (round(count * spacing) for count in cells)

    reach = 2 * max(cells)
    indices = np.indices((2 * reach, 2 * reach)).reshape(2, -1).T - reach + rng.random(2)
    site = np.repeat([0, 1], len(indices))
    x, y = (np.vstack([indices + offset, indices]) @ vectors).T
    x = x + bend * spacing * np.sin(1.5 * np.pi * y / frame_height)
    positions = np.column_stack([x, y]) + rng.normal(0, 0.01 * spacing, (len(site), 2))
    is_near_frame = ((positions > -spacing) & (positions < np.add((frame_width, frame_height), spacing))).all(axis=1)
    kept = is_near_frame & (rng.random(len(site)) >= missing)
    positions = positions[kept]
    site = site[kept]

    heights = np.array([1, b_height])[site] * rng.normal(1, 0.05, len(site))
    widths = width * spacing * np.array([1, 0.9 if b_height < 0.8 else 1])
    pixels = 0.05 + render_columns((frame_height, frame_width), np.column_stack([positions, heights]), widths[site])
    return Frame(pixels + rng.normal(0, noise, pixels.shape), site, positions, vectors, widths)
