"""The Voronoi cells of the columns, and the part of the residuals that repeats in every one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from stemcore.measure.frame import Frame
from stemcore.measure.kernels.records import XY
from stemcore.measure.model import FrameModel
from stemcore.runtime.arrays import Floats, Ints

_BY_CHANCE = 1.5  # the most that noise gives for the mean cell's residual, over its expected square
_FEWEST_ALIKE = 10  # pixels at one place in the cell, for their mean to count


@dataclass(frozen=True, eq=False)
class Cells:
    """Each usable pixel's nearest column, and its step from there."""

    pixels: Ints  # in the flat frame
    owner: Ints  # the nearest column to each of those
    steps: Floats  # (2, pixels) along x and y, in fitted pixels
    site: Ints  # of each column
    widths: Floats  # of each column, in fitted pixels

    @classmethod
    def of(cls, frame: Frame, model: FrameModel) -> "Cells":
        grid = frame.grid
        centres = grid.in_fitted_pixels(model.columns[:, XY])
        # Each column is marked on an image whose margin holds those beyond the frame too.
        margin = int(model.reach / grid.pitch) + 2
        marks = np.full(np.array(grid.shape) + 2 * margin, -1)
        places = np.clip(np.rint(centres[:, ::-1]).astype(int) + margin, 0, np.array(marks.shape) - 1)
        marks[tuple(places.T)] = np.arange(len(places))
        nearest = ndimage.distance_transform_edt(marks < 0, return_distances=False, return_indices=True)
        nearest_y, nearest_x = nearest[:, margin:-margin, margin:-margin]

        pixels = np.flatnonzero(frame.usable)
        owner = marks.take((nearest_y * marks.shape[1] + nearest_x).take(pixels))
        y, x = np.divmod(pixels, grid.shape[1])
        steps = np.array((x, y) - centres.T.take(owner, axis=1), np.float32)
        return cls(pixels, owner, steps, model.site, model.core_widths[model.site] / grid.pitch)

    @cached_property
    def _places(self) -> Ints:
        """A number for each pixel, which those share that are at one step from columns of one site."""
        across, down = np.rint(self.steps - np.floor(self.steps.min())).astype(np.int64)
        side = max(across.max(), down.max()) + 1
        return (self.site[self.owner].astype(np.int64) * side + down) * side + across

    @cached_property
    def _counts(self) -> Ints:
        return np.maximum(np.bincount(self._places), 1)

    def _mean_cell(self, values: Floats) -> tuple[Floats, float]:
        """Return the mean of the pixels' values at each place, and its mean square over what chance would give."""
        counts = self._counts
        means = np.bincount(self._places, values) / counts
        chance_squares = np.bincount(self._places, values**2) / counts**2
        has_enough = counts >= _FEWEST_ALIKE
        weights = np.where(has_enough, counts, 1e-30)
        ratio = float(np.average(means**2, weights=weights) / (np.average(chance_squares, weights=weights) + 1e-300))
        return np.where(has_enough, means, 0), ratio

    def misfit(self, whitened: Floats) -> float:
        """Return the chi-square, beyond chance, of what is alike round every column of a site in whitened residuals."""
        _, ratio = self._mean_cell(whitened.take(self.pixels).astype(float))
        return float(max(ratio - _BY_CHANCE, 0) * np.count_nonzero(self._counts >= _FEWEST_ALIKE))

    def without_repeats(self, residuals: Floats) -> Floats:
        """Subtract what is alike round every column of a site, which is the shapes' misfit, not noise or the scan."""
        values = residuals.take(self.pixels).astype(float)
        means, ratio = self._mean_cell(values)
        if ratio <= _BY_CHANCE:
            return residuals
        left = np.zeros(residuals.size, residuals.dtype)
        left[self.pixels] = values - (1 - _BY_CHANCE / ratio) * means.take(self._places)
        return left.reshape(residuals.shape)
