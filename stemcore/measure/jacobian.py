"""The records from which the kernels build a fit's Jacobian."""

import numpy as np

from stemcore.measure.fit import FrameFit
from stemcore.measure.kernels.records import (
    BY_X,
    BY_Y,
    COLUMN_SIZE,
    HEIGHT,
    ROUND_PARTS,
    VALUE,
    XY,
    ColumnDerivatives,
    Whitened,
)
from stemcore.measure.model import placed_columns
from stemcore.measure.vibration import VibrationData
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.lanes import SINGLES

_VIBRATION_REACH = 3.0  # widths: further out, a column's gradient says next to nothing of the vibration


def shape_lanes(fit: FrameFit) -> Flags:
    """Return, for each of the Jacobian's lanes for the shapes, whether it is by a free parameter.

    Each site has those lanes, and then the mean cell's, which are by the `ROUND_PARTS`. See `mean_cell`.
    """
    one_site = np.repeat([True, False], [fit.is_shape_free.sum(), len(ROUND_PARTS)])
    return np.tile(one_site, len(fit.model.shapes))


def column_derivatives(fit: FrameFit, reach: Floats, own_parts: int) -> ColumnDerivatives:
    """Describe the columns' derivatives. Those by x, y and the `own_parts` of a shape end at each column's `reach`."""
    model = fit.model
    count = len(model.site)
    own_factors = np.zeros((count, 2, SINGLES), np.float32)
    beyond_reach, within_reach = own_factors.swapaxes(0, 1)
    beyond_reach[:, VALUE] = within_reach[:, VALUE] = 1  # the derivative by a height is the shape itself
    within_reach[:, BY_X] = within_reach[:, BY_Y] = model.columns[:, HEIGHT]
    within_reach[:, COLUMN_SIZE : COLUMN_SIZE + own_parts] = model.columns[:, [HEIGHT]]

    mean_cell_lane = COLUMN_SIZE + fit.is_shape_free.sum()
    shape_factors = np.zeros((count, 3 * SINGLES), np.float32)
    shape_factors[:, COLUMN_SIZE:mean_cell_lane] = fit.jacobian_heights.denoised[:, None]
    shape_factors[:, mean_cell_lane : mean_cell_lane + len(ROUND_PARTS)] = fit.jacobian_heights.site_mean[:, None]

    return ColumnDerivatives(
        tables=fit.tables.interleaved(fit.is_shape_free),
        boxes=fit.frame.grid.boxes(model.columns[:, XY], reach[:, None]),
        own_factors=own_factors,
        own_parts=own_parts,
        shape_factors=shape_factors.reshape(count, -1, SINGLES),
        shape_lanes=int(fit.is_shape_free.sum()) + len(ROUND_PARTS),
    )


def whitened(fit: FrameFit, residuals: Floats) -> Whitened:
    """Whiten residuals under the fit's present noise."""
    noise = fit.noise
    return Whitened(
        residuals=noise.whiten(residuals),
        weights=np.ascontiguousarray(1 / noise.sds, np.float32),
        radius=noise.radius,
        taps=noise.tap_rows,
        kept=np.ascontiguousarray(noise.kept).view(np.uint8),
        noise_bits=fit.frame.noise_bits,
    )


def vibration_data(fit: FrameFit, residuals: Floats) -> VibrationData:
    """Collect what the vibration's own step needs, to fit these residuals."""
    model = fit.model
    reach = np.minimum(_VIBRATION_REACH * model.core_widths[model.site], model.reach)
    columns = placed_columns(model, fit.frame.grid, fit.tables)
    return VibrationData(model, columns, column_derivatives(fit, reach, own_parts=0), whitened(fit, residuals))
