"""Which frames are not fit to be averaged."""

import numpy as np

from stemcore.data.stack import BLANK, BLURRED, DAMAGED, NOISY, PARTIAL, USED
from stemcore.read.stack.template import GAIN, OFFSET, RESIDUAL
from stemcore.runtime.arrays import Floats, Ints

_MORE_MISSING = 0.1  # of the area, than the most complete frame lacks
_BANDS = 24
_FEWEST_ROWS = 16  # in a band
_FADED = 0.6  # of the frame's usual contrast
_SIGNIFICANT = 6.0  # standard errors
_NOISY = 3.0  # times the residuals' variance in the other frames


def faults_of_area(missing: Floats) -> Ints:
    """Give each frame a fault, from the share of it in which nothing was recorded."""
    return np.select([missing == 1, missing > missing.min() + _MORE_MISSING], [BLANK, PARTIAL], USED)


def band_fits(sums: Floats, rows: Floats) -> Floats:
    """Regress a frame on the template in bands of rows, from the sums of `Template.compare`.

    The result is (3, bands): the contrast, its standard error, and the residual variance; NaN where little is seen.
    """
    row_sums = sums.sum(axis=0)
    band_count = min(_BANDS, len(row_sums) // _FEWEST_ROWS)
    starts = np.linspace(0, len(row_sums), band_count, endpoint=False).astype(int)
    row_pixels = np.maximum(row_sums[:, OFFSET, OFFSET], 1)

    def centred(first: int, second: int) -> Floats:
        of_means = row_sums[:, first, OFFSET] * row_sums[:, second, OFFSET] / row_pixels
        return np.asarray(row_sums[:, first, second] - of_means)

    def by_band(values: Floats) -> Floats:
        return np.add.reduceat(values, starts)

    frame_by_template = by_band(centred(GAIN, RESIDUAL) + (1 + rows[GAIN]) * centred(GAIN, GAIN))
    template_squares = by_band(centred(GAIN, GAIN))
    residual_squares = by_band(centred(RESIDUAL, RESIDUAL))
    pixels = by_band(row_pixels)
    is_seen = (pixels > np.median(pixels) / 3) & (template_squares > max(0.1 * float(np.median(template_squares)), 0))
    template_squares = np.where(is_seen, template_squares, np.nan)
    contrasts = frame_by_template / template_squares
    errors = np.sqrt(np.abs(residual_squares) / pixels / template_squares)
    variances = np.where(is_seen, residual_squares / pixels, np.nan)
    return np.array([contrasts, errors, variances])


def faults_of_fit(bands: Floats) -> Ints:
    """Give each frame a fault, from every frame's `band_fits`."""
    contrasts, errors, variances = (np.ma.masked_invalid(part) for part in bands.transpose(1, 0, 2))
    usual = np.ma.median(contrasts, axis=1, keepdims=True)
    is_faded = ((contrasts < _FADED * usual) & (usual - contrasts > _SIGNIFICANT * errors)).any(axis=1)
    is_faint = usual[:, 0] < _FADED / 2 * np.ma.median(usual)
    # Beside a frame with hardly any noise, a trace of misfit would seem large.
    variance_ratios = variances / (np.ma.median(variances, axis=0) + 0.01)
    is_noisy = np.ma.median(variance_ratios, axis=1) > _NOISY
    has_burst = variance_ratios.max(axis=1) > _NOISY
    conditions = [np.ma.filled(condition, False) for condition in (is_faint, is_faded, is_noisy, has_burst)]
    return np.select(conditions, [BLURRED, DAMAGED, NOISY, DAMAGED], USED)
