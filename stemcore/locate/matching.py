"""The mean cell, and where the image matches it. A whole cell's pattern tells sites apart, as a spot cannot."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from stemcore.locate.correlation import maxima
from stemcore.locate.geometry import cell_size, shortest_edge
from stemcore.locate.kernels.bilinear import sampled
from stemcore.runtime.arrays import Floats, binned_by
from stemcore.runtime.parallel import for_each

_WORKING_CELL = 20  # px; finer sampling is binned away
_WINDOW = 0.55  # sd, in cells: it weighs about two cells, and so follows a boundary to within one
_BACKGROUND = 0.6  # sd, in cells, of the blur that is taken off: it holds a thousandth of the lattice's own waves
_MOST_CELLS = 400  # noise falls twentyfold; more would only cost time
_TILE = 400  # px a side, that are correlated at once within the processor's cache
_SAMPLES = (24, 48)  # along an edge of the mean cell


@dataclass(frozen=True, eq=False)
class MeanCell:
    vectors: Floats
    values: Floats  # [i, j] at fractions (i, j) / n of the vectors
    scatter: Floats  # (cells, n, n): how single cells differ from that

    def at(self, fractions: Floats) -> Floats:
        places = np.moveaxis(fractions * len(self.values), -1, 0)
        return np.asarray(ndimage.map_coordinates(self.values, places, order=1, mode="grid-wrap"))

    @property
    def explained(self) -> float:
        """The share of the cells' variance that is in their mean."""
        return float(self.values.var() / (self.values.var() + self.scatter.var() + 1e-30))


class Detail:
    """The image without its background, at a working size. Points are in the image's own pixels."""

    def __init__(self, pixels: Floats, vectors: Floats) -> None:
        self.binning = max(1, int(min(cell_size(vectors), 1.3 * shortest_edge(vectors)) // _WORKING_CELL))
        self._cell = max(cell_size(vectors), 0.8 * np.linalg.norm(vectors, axis=1).max()) / self.binning
        self._reach = int(2.5 * _WINDOW * self._cell)  # of a pattern
        small = binned_by(pixels, self.binning)
        self.values = small - _blurred(small, _BACKGROUND * self._cell)

    def small(self, points: Floats) -> Floats:
        return (points - (self.binning - 1) / 2) / self.binning

    def large(self, points: Floats) -> Floats:
        return points * self.binning + (self.binning - 1) / 2

    def sample(self, values: Floats, points: Floats) -> Floats:
        return sampled(values, self.small(points))

    def cells(self, points: Floats, vectors: Floats) -> Floats:
        """(points, n, n), from −½ of each vector up to ½."""
        count = int(np.clip(np.linalg.norm(vectors, axis=1).max() / self.binning, *_SAMPLES)) // 2 * 2
        steps = np.moveaxis(np.indices((count, count)) / count - 0.5, 0, -1) @ (vectors / self.binning)
        return sampled(self.values, self.small(points), steps)

    def mean_cell(self, points: Floats, vectors: Floats) -> MeanCell:
        reach = np.abs(vectors).sum(axis=0) / (2 * self.binning)
        whole = ((self.small(points) >= reach) & (self.small(points) < self.values.shape[::-1] - reach)).all(axis=1)
        points = points[whole] if whole.sum() > len(points) / 3 else points
        cells = fft.ifftshift(self.cells(points[:: -(-len(points) // _MOST_CELLS)], vectors), axes=(1, 2))
        return MeanCell(vectors, cells.mean(axis=0), cells - cells.mean(axis=0))

    def pattern(self, cell: MeanCell, vectors: Floats) -> Floats:
        """The mean cell as a grain with these vectors would show it, in a window about its origin."""
        reach = self._reach
        steps = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1][::-1], 0, -1)
        window = np.exp(-0.5 * (steps**2).sum(axis=-1) / (_WINDOW * self._cell) ** 2)
        shown, window = cell.at(self.binning * steps @ np.linalg.inv(vectors)), window / window.sum()
        shown -= np.sum(window * shown)
        return np.asarray(window * shown / np.sqrt(np.sum(window * shown**2) + 1e-30), np.float32)

    def matches(self, cell: MeanCell, vectors: Floats) -> tuple[Floats, Floats]:
        """The peaks of the normalised correlation with the pattern, and their heights."""
        (shape, corners, waves, spread), lost = self._transformed, 2 * self._reach
        along_rows = fft.rfft(self.pattern(cell, vectors)[::-1, ::-1], shape[1])  # before the empty rows are added
        pattern, scores = fft.fft(along_rows, shape[0], axis=0), np.empty_like(spread)

        def correlate(tile: int) -> None:
            top, left = corners[tile]
            at = np.s_[top : top + shape[0] - lost, left : left + shape[1] - lost]
            found = fft.irfft2(waves[tile] * pattern, shape, overwrite_x=True)[lost:, lost:]
            np.divide(found[: len(scores[at]), : scores[at].shape[1]], spread[at], out=scores[at])

        for_each(correlate, range(len(corners)))
        peaks = self.large(maxima(scores, max(1, round(0.25 * shortest_edge(vectors) / self.binning))))
        return peaks, self.sample(scores, peaks)

    @cached_property
    def _transformed(self) -> tuple[list[int], list[tuple[int, ...]], list[np.ndarray], Floats]:
        """The tiles' shape, their corners and their spectra; and the local sd. Tiles overlap by a pattern."""
        lost, shape, starts = 2 * self._reach, [], []
        for side in self.values.shape:
            count = -(-side // max(_TILE, 8 * lost))
            shape.append(fft.next_fast_len(-(-side // count) + lost, real=True))
            starts.append(range(0, side, shape[-1] - lost))
        corners, padded = list(itertools.product(*starts)), np.pad(self.values, (self._reach, 0))

        def transform(corner: tuple[int, ...]) -> np.ndarray:
            top, left = corner
            return np.asarray(fft.rfft2(padded[top : top + shape[0], left : left + shape[1]], shape))

        waves = for_each(transform, corners)
        variance = _blurred(self.values**2, _WINDOW * self._cell)
        # The small extra variance keeps flat areas, such as vacuum, from correlating by chance.
        variance += 0.03 * variance.mean() + 1e-30
        return shape, corners, waves, np.sqrt(variance, out=variance)


def _blurred(values: Floats, sd: float) -> Floats:
    """Three boxes make a near Gaussian, at a cost that hardly grows with its width."""
    for _ in "yx":
        values = values.T  # SciPy filters along rows several times as fast as down columns
        for _ in range(3):
            values = ndimage.uniform_filter1d(values, 2 * round(sd - 0.5) + 1)
    return values
