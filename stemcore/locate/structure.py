"""A candidate lattice, followed through the frame: its mean cell, its sites and its grains."""

from typing import NamedTuple

import numpy as np

from stemcore.locate.correlation import SpotMap
from stemcore.locate.geometry import cell_size
from stemcore.locate.grains import FEWEST_CELLS, Grain, find_grains, learn_cell
from stemcore.locate.matching import Detail, MeanCell
from stemcore.locate.sites import Sites, find_sites
from stemcore.locate.supercell import larger_cell
from stemcore.runtime.arrays import Floats

_BEYOND_CHANCE = 6.0  # over the number of cells: a mean cell of noise that was aligned to itself explains about this


class Structure(NamedTuple):
    cell: MeanCell
    sites: Sites
    grains: list[Grain]
    spots: SpotMap
    cover: float  # of the frame
    merit: float  # the share of the whole frame's detail that it explains


def find_structure(
    pixels: Floats, points: Floats | None, vectors: Floats, spots: SpotMap, may_grow: bool
) -> Structure | None:
    """`points` are on the lattice; without them, it is taken to be straight over a few cells."""
    detail = Detail(pixels, vectors)
    learned = learn_cell(detail, _grid(pixels.shape, vectors) if points is None else points, vectors)
    if learned is None or len(learned[1].cells) < FEWEST_CELLS:
        return None
    cell, first = learned
    if points is None and cell.explained < _BEYOND_CHANCE / len(first.cells):
        return None
    grains = find_grains(detail, cell, first)
    share = cell_size(cell.vectors) ** 2 / pixels.size
    scores = np.concatenate([grain.scores for grain in grains])
    found = Structure(cell, find_sites(cell), grains, spots, share * len(scores), float(share * np.sum(scores**2)))
    if may_grow and (larger := larger_cell(detail, grains[0], found.sites)) and len(larger[0]) >= FEWEST_CELLS:
        grown = find_structure(pixels, *larger, spots, may_grow)
        return grown if grown and grown.merit > found.merit else found
    return found


def _grid(shape: tuple[int, ...], vectors: Floats) -> Floats:
    reach, size = int(np.linalg.norm(shape) / np.linalg.norm(vectors, axis=1).min()) + 1, np.array(shape[::-1])
    points = size / 2 + (np.indices((2 * reach, 2 * reach)).reshape(2, -1).T - reach) @ vectors
    return np.asarray(points[((points > 0) & (points < size)).all(axis=1)])
