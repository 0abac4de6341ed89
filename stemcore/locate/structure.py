"""A candidate lattice, followed through the frame: its mean cell, its sites and its grains."""

from typing import NamedTuple

import numpy as np

from stemcore.locate.correlation import SpotMap
from stemcore.locate.geometry import cell_size, shortest_edge
from stemcore.locate.grain_search import find_grains, learn_cell
from stemcore.locate.grains import FEWEST_CELLS, Grain
from stemcore.locate.matching import Detail, MeanCell
from stemcore.locate.sites import Sites, find_sites
from stemcore.locate.supercell import larger_cell
from stemcore.runtime.arrays import Floats

_BEYOND_CHANCE = 6.0  # over the number of cells: a mean cell of noise that was aligned to itself explains about this


class Structure(NamedTuple):
    """Holds what one candidate lattice explains of an image."""

    cell: MeanCell
    sites: Sites
    grains: list[Grain]
    spots: SpotMap
    cover: float  # the share of the frame that its grains fill
    merit: float  # the share of the whole frame's detail that it explains

    @property
    def origins(self) -> Floats:
        """The origin of every cell in every grain."""
        return np.vstack([grain.points for grain in self.grains])


def find_structure(
    pixels: Floats, points: Floats | None, vectors: Floats, spots: SpotMap, may_grow: bool
) -> Structure | None:
    """Find the mean cell, sites and grains of a lattice, or of a multiple of it if `may_grow` and that explains more.

    `points` are on the lattice; without them, it is taken to be straight over a few cells.
    """
    detail = Detail(pixels, vectors)
    learned = learn_cell(detail, _perfect_lattice(pixels.shape, vectors) if points is None else points, vectors)
    if learned is None:
        return None
    cell, first_grain = learned
    if len(first_grain.cells) < FEWEST_CELLS:
        return None
    if points is None and cell.explained < _BEYOND_CHANCE / len(first_grain.cells):
        return None
    grains = find_grains(detail, cell, first_grain)
    share_of_a_cell = cell_size(cell.vectors) ** 2 / pixels.size
    scores = np.concatenate([grain.scores for grain in grains])
    cover = share_of_a_cell * len(scores)
    merit = float(share_of_a_cell * np.sum(scores**2))
    found = Structure(cell, find_sites(cell), grains, spots, cover, merit)

    supercell = larger_cell(detail, grains[0], found.sites) if may_grow else None
    if supercell and len(supercell.origins) >= FEWEST_CELLS:
        grown = find_structure(pixels, supercell.origins, supercell.vectors, spots, may_grow)
        if grown and grown.merit > found.merit:
            return grown
    return found


def _perfect_lattice(shape: tuple[int, ...], vectors: Floats) -> Floats:
    """Return the points within the frame of a lattice that has one at the centre."""
    height, width = shape
    corner = np.array([width, height])
    reach = int(np.linalg.norm(shape) / shortest_edge(vectors)) + 1
    cells = np.indices((2 * reach, 2 * reach)).reshape(2, -1).T - reach
    points = corner / 2 + cells @ vectors
    return np.asarray(points[((points > 0) & (points < corner)).all(axis=1)])
