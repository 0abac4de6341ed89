"""A grain is one piece of a crystal, in which every cell has the same orientation and no fault intervenes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stemcore.data.columns import find_cells
from stemcore.locate.geometry import THREE_BY_THREE, cell_size, distances_to, wrapped
from stemcore.locate.indexing import STEP_TOLERANCE, first_in_each_cell, fractional_indices, lattice_vectors
from stemcore.runtime.arrays import Flags, Floats, Ints

FEWEST_CELLS = 16
_POOR_MATCH = 0.95  # of a good cell's score, for a part of a grain


@dataclass(frozen=True, eq=False)
class Grain:
    """Holds a grain's cells. Its vectors go with the mean cell's, so a site has the same fractions in every grain."""

    points: Floats  # the cells' origins
    cells: Ints  # their lattice indices
    vectors: Floats
    scores: Floats  # each cell's correlation with the mean cell

    def only(self, kept: Flags | Ints) -> "Grain":
        """Keep the chosen cells."""
        return replace(self, points=self.points[kept], cells=self.cells[kept], scores=self.scores[kept])

    def around(self) -> Ints:
        """Return each cell's (n, 9) rows of the cells at THREE_BY_THREE from it, with -1 for a missing one."""
        return find_cells(self.cells, self.cells[:, None] + THREE_BY_THREE)

    def interior(self) -> "Grain":
        """Keep the cells that have all eight neighbours."""
        return self.only(self.around().min(axis=1) >= 0)

    def smoothed_scores(self) -> Floats:
        """Average each cell's score with those of its neighbours."""
        around = self.around()
        binomial = 0.5 ** np.abs(THREE_BY_THREE).sum(axis=1)
        return np.asarray(np.average(self.scores[around], axis=1, weights=np.where(around >= 0, binomial, 0)))

    def well_matched_points(self) -> Floats:
        """Return the origins of the cells that match the mean cell well."""
        scores = self.smoothed_scores()
        return self.points[scores >= 0.85 * np.quantile(scores, 0.8)]

    def expected(self, fraction: Floats) -> tuple[Floats, Floats]:
        """Return where a site should be, in the grain and a ring of cells round it, and the local score there."""
        wanted = np.unique((self.cells[:, None] + THREE_BY_THREE).reshape(-1, 2), axis=0)
        around = find_cells(self.cells, wanted[:, None] + THREE_BY_THREE)
        steps = (wrapped(fraction) - THREE_BY_THREE) @ self.vectors  # from each neighbour's origin to the site
        closeness = np.exp(-2 * (steps**2).sum(axis=1) / cell_size(self.vectors) ** 2) + 1e-9
        scores = np.where(around >= 0, self.scores[around], 0)
        # A cell that matches poorly lies at a boundary, and has been pulled by what is beyond it.
        weights = closeness * scores**4
        points = np.einsum("nk,nkd->nd", weights, self.points[around] + steps) / weights.sum(axis=1)[:, None]
        return points, scores @ closeness / closeness.sum()

    def rebased(self, change: Floats, shift: Floats) -> "Grain":
        """Take the basis `change @ vectors`, and move the origins by `shift` in that basis."""
        vectors = change @ self.vectors
        cells = np.rint(self.cells @ np.linalg.inv(change)).astype(np.int64)
        return Grain(self.points + shift @ vectors, cells, vectors, self.scores)

    def in_large_pieces(self, chosen: Flags, fewest: int = FEWEST_CELLS) -> Flags:
        """Mark those of the chosen cells that lie in connected pieces with at least so many cells."""
        places = tuple((self.cells - self.cells.min(axis=0)).T)
        grid = np.zeros(np.ptp(self.cells, axis=0) + 1, bool)
        grid[places] = chosen
        labels, piece_count = ndimage.label(grid)
        # A line of cells along a boundary is no grain, so only cells in blocks of four count.
        is_solid = ndimage.binary_opening(grid, np.ones((2, 2)))
        sizes = np.bincount(labels[is_solid], minlength=piece_count + 1)
        return np.asarray(chosen & (sizes[labels[places]] >= fewest))

    def is_continued_by(self, other: "Grain", slack: float = 0.1) -> bool:
        """Say whether two pieces are one lattice where they come closest. Their vectors may differ by `slack` cells."""
        size = cell_size(self.vectors)
        if np.abs(self.vectors - other.vectors).max() > slack * size:
            return False
        distances = distances_to(other.points, self.points)
        closest = other.points[distances <= distances.min() + 1.2 * size]
        indices = fractional_indices(closest, self.points, self.cells, (self.vectors + other.vectors) / 2)
        misses = np.linalg.norm((indices - np.rint(indices)) @ self.vectors, axis=1)
        return bool(np.quantile(misses, 0.75) < 0.6 * STEP_TOLERANCE * size)

    def joined(self, more: "Grain") -> "Grain":
        """Add the cells of a piece that continues this lattice, indexed from the one that comes closest."""
        if len(more.cells) == 0:
            return self
        closest = distances_to(more.points, self.points).argmin()
        index = fractional_indices(more.points[[closest]], self.points, self.cells, self.vectors)
        cells = np.vstack([self.cells, more.cells - more.cells[closest] + np.rint(index).astype(np.int64)])
        both = Grain(np.vstack([self.points, more.points]), cells, self.vectors, np.append(self.scores, more.scores))
        both = both.only(first_in_each_cell(cells))
        return replace(both, vectors=lattice_vectors(both.cells, both.points))


def poorly_matched(grains: list[Grain]) -> float:
    """Return the share of the interior cells that lie in patches which match worse than noise can explain."""
    interiors = [grain.interior() for grain in grains]
    interiors = [grain for grain in interiors if len(grain.cells)]
    if not interiors:
        return 0.0
    scores = np.concatenate([grain.scores for grain in interiors])
    smoothed = np.concatenate([grain.smoothed_scores() for grain in interiors])
    noise = np.median(np.abs(scores - smoothed))
    least = _POOR_MATCH * np.quantile(smoothed, 0.8) - 2 * noise
    is_poor = [grain.in_large_pieces(grain.smoothed_scores() < least) for grain in interiors]
    return float(np.concatenate(is_poor).mean())
