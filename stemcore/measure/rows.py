"""The image's single rows, where the fit bins several of them into one."""

from dataclasses import replace

import numpy as np

from stemcore.measure.kernels.records import BLUR, CURVATURE, ROW_FIELDS, VALUE
from stemcore.measure.model import FrameModel, Grid, background, column_intensity, row_effects
from stemcore.runtime.arrays import Flags, Floats, binned_by


class SingleRows:
    """How each of the image's rows departs from the fitted row that averages it with its neighbours.

    The mean of two rows that stray opposite ways is not a shifted row, so the fitted pixels are corrected for that.
    """

    def __init__(self, pixels: Floats, usable: Flags, grid: Grid) -> None:
        """Take the image's own `pixels`, which are binned into those of `grid`."""
        self._pixels = pixels
        self._usable = usable
        self._pitch = grid.pitch
        self._fitted_row = np.minimum(np.arange(len(pixels)) // grid.pitch, grid.shape[0] - 1)
        self._departures = np.zeros((ROW_FIELDS, len(pixels)))

    def unbinned(self, model: FrameModel, fields_in_use: Flags) -> FrameModel:
        """Return the model with a row for each of the image's."""
        rows = model.rows[:, self._fitted_row] + np.where(fields_in_use[:, None], self._departures, 0)
        return replace(model, rows=rows, vibration=model.vibration[..., self._fitted_row])

    def refine(self, model: FrameModel, fields_in_use: Flags) -> Floats:
        """Estimate the departures again, field by field, and return the binned residuals that they leave."""
        height, width = self._pixels.shape
        grid = Grid((height, width), pitch=1)
        model = self.unbinned(model, fields_in_use)
        intensity = column_intensity(model, grid)
        effects = row_effects(intensity, model)
        residuals = self._pixels - intensity[VALUE]
        residuals -= background(model, grid)
        residuals *= self._usable
        # These two lanes are not needed again, and a large frame has few arrays to spare.
        effect = intensity[VALUE]
        products = intensity[CURVATURE]
        for field in np.flatnonzero(fields_in_use[:BLUR]).tolist():
            np.multiply(effects[field], self._usable, out=effect)
            np.multiply(effect, residuals, out=products)
            information = np.einsum("yx,yx->y", effect, effect).astype(float) + 1e-30
            estimates = self._departures[field] + np.einsum("yx->y", products) / information
            noise = np.einsum("yx,yx->y", products, products) / information**2 + 1e-30 / information**2
            departures = self._shrunk(estimates, noise, information)
            effect *= (departures - self._departures[field]).astype(np.float32)[:, None]
            residuals -= effect
            self._departures[field] = departures
        return binned_by(residuals, self._pitch).astype(np.float32)

    def _shrunk(self, estimates: Floats, noise: Floats, information: Floats) -> Floats:
        """Return the posterior means of departures that have these least-squares estimates and noise variances."""
        pitch = self._pitch
        excess = np.average(estimates**2 - noise * (1 - 1 / pitch), weights=information**2)
        prior_variance = max(excess, 1e-30) * pitch / (pitch - 1)
        # Each row's own posterior, and then given that the departures in a fitted row add up to nothing.
        variances = 1 / (1 / noise + 1 / prior_variance)
        means = estimates * variances / noise
        sums = np.bincount(self._fitted_row, means) / np.bincount(self._fitted_row, variances)
        return means - variances * sums[self._fitted_row]
