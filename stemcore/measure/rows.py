"""Which way the scan's rows run, and each single row's own faults."""

from dataclasses import replace

import numpy as np

from stemcore.measure.kernels.records import BLUR, CURVATURE, GAIN, ROW_FIELDS, SHIFT_X, SHIFT_Y, VALUE
from stemcore.measure.model import FrameModel, Grid, background, frame_light, row_effects
from stemcore.runtime.arrays import Flags, Floats, binned_by

_CLEARLY_MORE = 1.25  # nearly every file has its rows along x, so the other way needs the evidence


def rows_run_along_y(effects: list[Floats], residuals: Floats, weights: Floats) -> bool:
    """Whether shifts and gains of whole lines explain more of the residuals down the frame than across it.

    Only what changes from line to line counts: in a wedge of thickness, slower misfit follows the contours.
    """
    explained = np.zeros(2)
    for field in (SHIFT_X, SHIFT_Y, GAIN):
        terms = effects[field] * weights**2 * residuals
        for axis in (0, 1):
            quick = np.diff(terms, 2, axis=1 - axis)
            sums, squares = quick.sum(axis), (quick**2).sum(axis)
            # A median, since a few lines along an interface may fit badly for other reasons.
            explained[axis] += np.median(sums[squares > 0] ** 2 / squares[squares > 0]) if squares.any() else 0
    return bool(explained[0] > _CLEARLY_MORE * explained[1] + 0.5)


class SingleRows:
    """How each of the image's rows departs from the fitted row that averages it with its neighbours.

    The mean of two rows that stray opposite ways is not a shifted row, so the fitted pixels are corrected for that.
    """

    def __init__(self, pixels: Floats, usable: Flags, grid: Grid) -> None:
        self._pixels, self._usable, self._grid = pixels, usable, grid
        self._bins = np.minimum(np.arange(len(pixels)) // grid.pitch, grid.shape[0] - 1)
        self._departures = np.zeros((ROW_FIELDS, len(pixels)))

    def unbinned(self, model: FrameModel, fields: Flags) -> FrameModel:
        """With a row for each of the image's."""
        rows = model.rows[:, self._bins] + self._departures * fields[:, None]
        return replace(model, rows=rows, vibration=model.vibration[..., self._bins])

    def refine(self, model: FrameModel, fields: Flags) -> Floats:
        """Returns the residuals that are then left, as fitted pixels."""
        fine, grid = self.unbinned(model, fields), Grid((len(self._pixels), self._pixels.shape[1]), 1)
        light = frame_light(fine, grid)
        effects = row_effects(light, fine)
        residuals = self._pixels - light[VALUE]
        residuals -= background(fine, grid)
        residuals *= self._usable
        effect, products = light[VALUE], light[CURVATURE]  # neither is needed again, and a large frame has few to spare
        for field in np.flatnonzero(fields[:BLUR]).tolist():
            np.multiply(effects[field], self._usable, out=effect)
            np.multiply(effect, residuals, out=products)
            weights = np.einsum("yx,yx->y", effect, effect).astype(float) + 1e-30
            seen = self._departures[field] + np.einsum("yx->y", products) / weights
            noise = np.einsum("yx,yx->y", products, products) / weights**2 + 1e-30 / weights**2
            pitch = self._grid.pitch
            spread = max(np.average(seen**2 - noise * (1 - 1 / pitch), weights=weights**2), 1e-30) * pitch / (pitch - 1)
            # Each row's own posterior, and then given that the departures in a fitted row add up to nothing.
            variances = 1 / (1 / noise + 1 / spread)
            new = seen * variances / noise
            new -= variances * (np.bincount(self._bins, new) / np.bincount(self._bins, variances))[self._bins]
            effect *= (new - self._departures[field]).astype(np.float32)[:, None]
            residuals -= effect
            self._departures[field] = new
        return binned_by(residuals, self._grid.pitch).astype(np.float32)
