"""The pixels that are fitted, and which column each belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from stemcore.measure.model import FrameModel, Grid
from stemcore.measure.shapes import LOG_WIDTH
from stemcore.runtime.arrays import Flags, Floats, Ints

SEED = 0  # the same image always gives the same measurement
UNFITTED = "The whole frame could not be fitted; check the columns, or use the paper preset."
_BY_CHANCE = 1.5  # the most that noise gives for the mean cell's residual, over its expected square
_FEWEST_ALIKE = 10  # pixels at one place in the cell, for their mean to count


@dataclass(frozen=True, eq=False)
class Frame:
    """The fitted pixels, scaled so that the brightest site's height is about 1."""

    grid: Grid
    pixels: Floats
    usable: Flags
    outsiders: Flags  # the columns that are there only for their light
    signs: Ints  # eight random bytes for each pixel, whose bits are the simulated noise
    vibration_waves: int  # the most that a row of this length is given
    threads: int = 1  # that may work on it; the result does not depend on them


@dataclass(frozen=True, eq=False)
class Cells:
    """Each usable pixel's nearest column, and its step from there."""

    pixels: Ints  # in the flat frame
    owner: Ints
    steps: Floats  # (2, pixels) along x and y, in fitted pixels
    site: Ints  # of each column
    widths: Floats  # of each column, in fitted pixels

    @classmethod
    def of(cls, frame: Frame, model: FrameModel) -> "Cells":
        grid = frame.grid
        centres = (model.columns[:, :2] - grid.first) / grid.pitch
        margin = int(model.reach / grid.pitch) + 2
        owners = np.full(np.array(grid.shape) + 2 * margin, -1)
        marks = np.clip(np.rint(centres[:, ::-1]).astype(int) + margin, 0, np.array(owners.shape) - 1)
        owners[tuple(marks.T)] = np.arange(len(marks))
        nearest = ndimage.distance_transform_edt(owners < 0, return_distances=False, return_indices=True)
        pixels, inner = np.flatnonzero(frame.usable), nearest[:, margin:-margin, margin:-margin]
        owner = owners.take((inner[0] * owners.shape[1] + inner[1]).take(pixels))
        steps = np.array(np.divmod(pixels, grid.shape[1])[::-1] - centres.T.take(owner, axis=1), np.float32)
        return cls(pixels, owner, steps, model.site, np.exp(model.shapes[model.site, LOG_WIDTH]) / grid.pitch)

    @cached_property
    def _places(self) -> Ints:
        """A number for each pixel's step and its column's site."""
        across, down = np.rint(self.steps - np.floor(self.steps.min())).astype(np.int64)
        side = max(across.max(), down.max()) + 1
        return np.asarray((self.site[self.owner].astype(np.int64) * side + down) * side + across)

    @cached_property
    def _counts(self) -> Ints:
        return np.maximum(np.bincount(self._places), 1)

    def without_repeats(self, residuals: Floats) -> Floats:
        """Less the part that is alike round every column of a site: a misfit of the shapes, not noise or the scan."""
        values, places, counts = residuals.take(self.pixels).astype(float), self._places, self._counts
        means, chance = np.bincount(places, values) / counts, np.bincount(places, values**2) / counts**2
        weights = counts * (counts >= _FEWEST_ALIKE) + 1e-30
        ratio = float(np.average(means**2, weights=weights) / (np.average(chance, weights=weights) + 1e-300))
        if ratio <= _BY_CHANCE:
            return residuals
        values -= ((1 - _BY_CHANCE / ratio) * means * (counts >= _FEWEST_ALIKE)).take(places)
        left = np.zeros(residuals.size, residuals.dtype)
        left[self.pixels] = values
        return left.reshape(residuals.shape)
