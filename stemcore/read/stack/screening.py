"""Which frames are not fit to be averaged."""

import numpy as np

from stemcore.data.stack import BLANK, BLURRED, DAMAGED, NOISY, PARTIAL, USED
from stemcore.read.stack.template import FIELDS, GAIN, OFFSET
from stemcore.runtime.arrays import Floats, Ints

_MORE_MISSING = 0.1  # of the area, than the most complete frame lacks
_BANDS, _FEWEST_ROWS = 24, 16
_FADED, _SURELY = 0.6, 6.0  # of the frame's usual contrast; and standard errors
_LOUDER = 3.0  # times the residuals' variance in the other frames


def faults_of_area(missing: Floats) -> Ints:
    """From the share of each frame in which nothing was recorded."""
    return np.select([missing == 1, missing > missing.min() + _MORE_MISSING], [BLANK, PARTIAL], USED)


def band_fits(sums: Floats, rows: Floats) -> Floats:
    """(3, bands) of a frame against the template: the contrast, its standard error, and the variance that is left."""
    whole = sums.sum(axis=0)
    starts = np.linspace(0, len(whole), min(_BANDS, len(whole) // _FEWEST_ROWS), endpoint=False).astype(int)
    counts = np.maximum(whole[:, OFFSET, OFFSET], 1)

    def centred(first: int, second: int) -> Floats:
        return np.asarray(whole[:, first, second] - whole[:, first, OFFSET] * whole[:, second, OFFSET] / counts)

    light, shared, left = centred(GAIN, GAIN), centred(GAIN, FIELDS), centred(FIELDS, FIELDS)
    seen, light, left, pixels = (
        np.add.reduceat(part, starts) for part in (shared + (1 + rows[GAIN]) * light, light, left, counts)
    )
    is_seen = (pixels > np.median(pixels) / 3) & (light > 0.1 * np.median(light))
    light = np.where(is_seen & (light > 0), light, np.nan)
    return np.array([seen / light, np.sqrt(np.abs(left) / pixels / light), left / pixels + 0 * light])


def faults_of_fit(bands: Floats) -> Ints:
    """From every frame's `band_fits`."""
    contrasts, errors, variances = (np.ma.masked_invalid(part) for part in bands.transpose(1, 0, 2))
    usual = np.ma.median(contrasts, axis=1, keepdims=True)
    is_faded = ((contrasts < _FADED * usual) & (usual - contrasts > _SURELY * errors)).any(axis=1)
    is_faint = usual[:, 0] < _FADED / 2 * np.ma.median(usual)
    # Beside a frame with hardly any noise, a trace of misfit would seem loud.
    loudness = variances / (np.ma.median(variances, axis=0) + 0.01)
    is_noisy, has_burst = np.ma.median(loudness, axis=1) > _LOUDER, loudness.max(axis=1) > _LOUDER
    kinds = [np.ma.filled(which, False) for which in (is_faint, is_faded, is_noisy, has_burst)]
    return np.select(kinds, [BLURRED, DAMAGED, NOISY, DAMAGED], USED)
