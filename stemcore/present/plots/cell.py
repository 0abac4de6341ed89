"""The mean cell, with its sites."""

from typing import NamedTuple

import numpy as np

from stemcore.data.columns import Columns
from stemcore.data.image import Image, nan_at_gaps
from stemcore.locate.geometry import THREE_BY_THREE
from stemcore.locate.matching import Detail
from stemcore.present.plots.picture import region_around
from stemcore.runtime.arrays import Floats

_SAMPLES = 140
_MOST_CELLS = 400


class CellImage(NamedTuple):
    """A picture of the mean cell. Its places are in pixels, from one of the largest grain's `anchor` columns."""

    values: Floats
    origin: Floats  # of the first value
    step: float  # between values
    outline: Floats
    sites: list[Floats]


def mean_cell_image(image: Image, columns: Columns) -> CellImage:
    """Average the cells nearest to the middle of the largest grain."""
    vectors = columns.lattice_vectors_px
    rows = columns.rows[columns.anchor]
    points = columns.positions[rows[columns.grain[rows] == 0]]
    from_middle = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    points = points[np.argsort(from_middle)[:_MOST_CELLS]]

    outline = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) @ vectors
    middle = vectors.sum(axis=0) / 2
    reach = 0.85 * np.ptp(outline, axis=0).max()
    region = region_around(image, points, reach)
    pixels = nan_at_gaps(image, region)
    filled = np.nan_to_num(pixels, nan=float(np.nanmean(pixels)))
    cell = Detail(filled, vectors).mean_cell(points - (region.x0, region.y0), vectors)

    x, y = middle[:, None] + np.linspace(-reach, reach, _SAMPLES)
    fractions = np.dstack(np.meshgrid(x, y)) @ np.linalg.inv(vectors)
    sites = []
    for fraction in columns.fractions:
        places = (fraction % 1 + THREE_BY_THREE) @ vectors
        sites.append(places[np.abs(places - middle).max(axis=1) < reach])
    return CellImage(cell.at(fractions), origin=middle - reach, step=float(x[1] - x[0]), outline=outline, sites=sites)
