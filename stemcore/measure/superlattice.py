"""What the residuals repeat over more than one cell, as where octahedra tilt or the background follows a superlattice.

Such a misfit is alike in every repeat, so no number of columns averages it away. It shows as sharp peaks in the
residuals' spectrum.
"""

import numpy as np
from scipy import fft, ndimage

from stemcore.measure.fit import FrameFit
from stemcore.measure.kernels.records import HEIGHT, XY
from stemcore.runtime.arrays import Floats

_CHANCE = 0.01  # that white noise has a peak
_APEX = 0.7  # widths: the sd of the smoothing under which an apex is sought; what is finer is no part of the specimen
_FAINTEST = 0.05  # of the tallest columns' height


def _peaks(fit: FrameFit, irregular: Floats) -> tuple[Floats, Floats]:
    """Return the whitened residuals' power spectrum, and the share of each wave that is beyond chance."""
    powers = np.abs(fft.rfft2(fit.noise.whiten(irregular))) ** 2 / max(np.count_nonzero(fit.noise.kept), 1)
    highest = np.log(powers.size / _CHANCE) * max(powers.mean(), 1)
    return powers, 1 - highest / np.maximum(powers, highest)


def misfit(fit: FrameFit, irregular: Floats) -> float:
    """Return the chi-square of the peaks in these `FrameFit.irregular_residuals`, as far as a column feels them."""
    powers, shares = _peaks(fit, irregular)
    width = fit.width / fit.frame.grid.pitch
    return 2 * float(ndimage.fourier_gaussian(powers * shares, np.sqrt(2) * width, irregular.shape[1]).sum())


def apex_changes(fit: FrameFit, irregular: Floats) -> Floats:
    """Return (n, 3) how far the peaks move and raise each column's apex, which is how uncertain they leave it."""
    model = fit.model
    grid = fit.frame.grid
    _, shares = _peaks(fit, irregular)
    if not shares.any():
        return np.zeros(model.columns.shape)
    smoothing = _APEX * fit.width
    repeating = fft.irfft2(fft.rfft2(irregular) * (shares > 0), irregular.shape)
    places = grid.in_fitted_pixels(model.columns[:, XY]).T[::-1]

    def at_columns(order: tuple[int, int]) -> Floats:
        smooth = ndimage.gaussian_filter(repeating, smoothing / grid.pitch, order)
        return np.asarray(ndimage.map_coordinates(smooth, places, order=1, mode="nearest"))

    widths = model.core_widths[model.site]
    spreads = widths**2 + smoothing**2
    curvatures = np.maximum(model.columns[:, HEIGHT], _FAINTEST) * (widths / spreads) ** 2
    shifts = np.array([at_columns((0, 1)), at_columns((1, 0))]) / grid.pitch / curvatures
    return np.column_stack([*np.clip(shifts, -widths, widths), at_columns((0, 0)) * spreads / widths**2])
