"""The mean cell, and where the image matches it. A whole cell's pattern tells sites apart, as a spot cannot."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from stemcore.locate.correlation import maxima
from stemcore.locate.geometry import cell_size, shortest_edge
from stemcore.locate.kernels.bilinear import sampled
from stemcore.runtime.arrays import Floats, binned_by
from stemcore.runtime.parallel import for_each

_WORKING_CELL = 20  # px; finer sampling is binned away
_WINDOW = 0.55  # sd, in cells: it weighs about two cells, and so follows a boundary to within one
_BACKGROUND = 0.6  # sd, in cells, of the blur that is taken off: it keeps a thousandth of the lattice's own contrast
_MOST_CELLS = 400  # noise falls twentyfold; more would only cost time
_TILE = 400  # px a side, that are correlated at once within the processor's cache
_SAMPLES = (24, 48)  # the fewest and the most along an edge of the mean cell


@dataclass(frozen=True, eq=False)
class MeanCell:
    """Holds the average of many unit cells, sampled on a grid along the lattice vectors."""

    vectors: Floats
    values: Floats  # [i, j] at fractions (i, j) / n of the vectors
    scatter: Floats  # (cells, n, n): how single cells differ from that

    def at(self, fractions: Floats) -> Floats:
        """Interpolate the values at lattice coordinates (..., 2)."""
        places = np.moveaxis(fractions * len(self.values), -1, 0)
        return np.asarray(ndimage.map_coordinates(self.values, places, order=1, mode="grid-wrap"))

    @property
    def explained(self) -> float:
        """The share of the cells' variance that is in their mean."""
        return float(self.values.var() / (self.values.var() + self.scatter.var() + 1e-30))


class _Tiles(NamedTuple):
    """Holds the spectra of tiles that cover an image and overlap by one pattern, for correlating by overlap-save."""

    shape: tuple[int, int]
    corners: list[tuple[int, int]]  # top and left
    spectra: list[np.ndarray]


class Detail:
    """Holds an image without its background, binned to a working size. Points are in the image's own pixels."""

    def __init__(self, pixels: Floats, vectors: Floats) -> None:
        size = cell_size(vectors)
        longest_edge = np.linalg.norm(vectors, axis=1).max()
        self.binning = max(1, int(min(size, 1.3 * shortest_edge(vectors)) // _WORKING_CELL))
        self._binned_cell = max(size, 0.8 * longest_edge) / self.binning
        self._reach = int(2.5 * _WINDOW * self._binned_cell)  # the half-width of a pattern
        binned = binned_by(pixels, self.binning)
        self.values = binned - _blurred(binned, _BACKGROUND * self._binned_cell)

    def to_binned(self, points: Floats) -> Floats:
        """Convert the image's coordinates to those of `values`."""
        return (points - (self.binning - 1) / 2) / self.binning

    def to_image(self, points: Floats) -> Floats:
        """Convert the coordinates of `values` to the image's."""
        return points * self.binning + (self.binning - 1) / 2

    def cells(self, points: Floats, vectors: Floats) -> Floats:
        """Sample the cell about each point, from −½ of each vector up to ½, and return (points, n, n) values."""
        longest_edge = np.linalg.norm(vectors, axis=1).max() / self.binning
        count = int(np.clip(longest_edge, *_SAMPLES)) // 2 * 2
        fractions = np.moveaxis(np.indices((count, count)) / count - 0.5, 0, -1)
        return sampled(self.values, self.to_binned(points), fractions @ (vectors / self.binning))

    def mean_cell(self, points: Floats, vectors: Floats) -> MeanCell:
        """Average the cells whose origins are at these points. Those that the frame cuts count only if most do."""
        half_extent = np.abs(vectors).sum(axis=0) / (2 * self.binning)
        binned = self.to_binned(points)
        height, width = self.values.shape
        is_whole = ((binned >= half_extent) & (binned < (width, height) - half_extent)).all(axis=1)
        if is_whole.sum() > len(points) / 3:
            points = points[is_whole]
        sample = points[:: math.ceil(len(points) / _MOST_CELLS)]
        cells = fft.ifftshift(self.cells(sample, vectors), axes=(1, 2))
        mean = cells.mean(axis=0)
        return MeanCell(vectors, mean, cells - mean)

    def matches(self, cell: MeanCell, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the peaks of the normalised correlation with the mean cell on these vectors, and their heights."""
        tiles = self._tiles
        local_sd = self._local_sd
        tile_height, tile_width = tiles.shape
        overlap = 2 * self._reach
        flipped = self._pattern(cell, vectors)[::-1, ::-1]
        along_rows = fft.rfft(flipped, tile_width)  # before the empty rows are added
        pattern_spectrum = fft.fft(along_rows, tile_height, axis=0)
        scores = np.empty_like(local_sd)

        def correlate(tile: int) -> None:
            top, left = tiles.corners[tile]
            part = np.s_[top : top + tile_height - overlap, left : left + tile_width - overlap]
            height, width = scores[part].shape
            circular = fft.irfft2(tiles.spectra[tile] * pattern_spectrum, tiles.shape, overwrite_x=True)
            scores[part] = circular[overlap : overlap + height, overlap : overlap + width] / local_sd[part]

        for_each(correlate, range(len(tiles.corners)))
        reach = max(1, round(0.25 * shortest_edge(vectors) / self.binning))
        peaks = self.to_image(maxima(scores, reach))
        return peaks, sampled(scores, self.to_binned(peaks))

    def _pattern(self, cell: MeanCell, vectors: Floats) -> Floats:
        """Draw the mean cell as a grain with these vectors would show it, standardised in a window about its origin."""
        offsets = np.arange(-self._reach, self._reach + 1)
        steps = np.stack(np.meshgrid(offsets, offsets), axis=-1)
        window = np.exp(-0.5 * (steps**2).sum(axis=-1) / (_WINDOW * self._binned_cell) ** 2)
        window /= window.sum()
        shown = cell.at(self.binning * steps @ np.linalg.inv(vectors))
        shown -= np.sum(window * shown)
        return np.asarray(window * shown / np.sqrt(np.sum(window * shown**2) + 1e-30), np.float32)

    @cached_property
    def _tiles(self) -> _Tiles:
        overlap = 2 * self._reach
        height, width = self.values.shape
        tile_height = _tile_side(height, overlap)
        tile_width = _tile_side(width, overlap)
        shape = (tile_height, tile_width)
        corners = list(
            itertools.product(range(0, height, tile_height - overlap), range(0, width, tile_width - overlap))
        )
        padded = np.pad(self.values, (self._reach, 0))

        def transform(corner: tuple[int, int]) -> np.ndarray:
            top, left = corner
            return np.asarray(fft.rfft2(padded[top : top + tile_height, left : left + tile_width], shape))

        return _Tiles(shape, corners, for_each(transform, corners))

    @cached_property
    def _local_sd(self) -> Floats:
        """The sd of the values within a pattern's window about each pixel."""
        variance = _blurred(self.values**2, _WINDOW * self._binned_cell)
        # The small extra variance keeps flat areas, such as vacuum, from correlating by chance.
        variance += 0.03 * variance.mean() + 1e-30
        return np.sqrt(variance, out=variance)


def _tile_side(image_side: int, overlap: int) -> int:
    """Choose a side that is fast to transform, for equal tiles that overlap by this much."""
    count = math.ceil(image_side / max(_TILE, 8 * overlap))
    return int(fft.next_fast_len(math.ceil(image_side / count) + overlap, real=True))


def _blurred(values: Floats, sd: float) -> Floats:
    """Blur by three box filters, which make a near Gaussian at a cost that does not grow with its width."""
    for _ in "yx":
        values = values.T  # SciPy filters along rows several times as fast as down columns
        for _ in range(3):
            values = ndimage.uniform_filter1d(values, 2 * round(sd - 0.5) + 1)
    return values
