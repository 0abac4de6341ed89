"""Find which way the scan's rows run, from the residuals of a first step."""

from typing import NamedTuple

import numpy as np

from stemcore import fields
from stemcore.measure import strips
from stemcore.measure.fit import FrameFit
from stemcore.measure.kernels.records import GAIN, SHIFT_X, SHIFT_Y, X
from stemcore.measure.learning import begin, starting_fit
from stemcore.measure.scan import Scan, frame_of
from stemcore.runtime.arrays import Floats

_SAMPLE = 28.0  # spacings a side, of the part of a large frame that is judged
_CLEARLY_MORE = 1.25  # nearly every file has its rows along x, so the other way needs the evidence


class FastAxis(NamedTuple):
    """Which way the rows run."""

    is_y: bool
    first_fit: FrameFit | None  # that showed it, if that can be carried on as the fit of the frame's only strip


def find_fast_axis(whole: Scan, threads: int) -> FastAxis:
    """Judge the whole of a small frame, or the middle of a large one."""
    is_small = len(strips.cuts(whole)) == 1 and len(strips.cuts(whole.transposed())) == 1
    sample = whole if is_small else _middle_along_x(_middle_along_x(whole).transposed()).transposed()
    fit = starting_fit(*frame_of(sample, threads))
    begin([fit])
    is_y = _rows_run_along_y(fit)
    return FastAxis(is_y, fit if is_small and not is_y else None)


def _middle_along_x(scan: Scan) -> Scan:
    length = scan.pixels.shape[1]
    side = int(_SAMPLE * scan.spacing)
    middle = np.median(scan.starts[: scan.count, X])
    left = int(np.clip(middle - side / 2, 0, max(length - side, 0)))
    return scan.part(left, min(left + side, length)).scan


def _rows_run_along_y(fit: FrameFit) -> bool:
    """Return whether shifts and gains of whole lines explain more of the residuals down the frame than across it."""
    effects = fit.row_effects()
    residuals = fit.irregular_residuals()
    weights = fit.frame.usable / fit.noise.sds
    along_y = along_x = 0.0
    for field in (SHIFT_X, SHIFT_Y, GAIN):
        scores = effects[field] * weights**2 * residuals
        along_y += _explained_by_lines(scores, axis=0)
        along_x += _explained_by_lines(scores, axis=1)
    return along_y > _CLEARLY_MORE * along_x + 0.5


def _explained_by_lines(scores: Floats, axis: int) -> float:
    """Return the typical chi-square of the lines that run along this axis of the array.

    Only what changes from line to line counts: in a wedge of thickness, slower misfit follows the contours.
    """
    quick = np.diff(scores, 2, axis=1 - axis)
    sums = quick.sum(axis)
    squares = (quick**2).sum(axis)
    has_pixels = squares > 0
    if not has_pixels.any():
        return 0.0
    line_scores = sums[has_pixels] / np.sqrt(squares[has_pixels])
    # Rows stray at every frequency. A ripple along them, which is the same in each, has only one or two.
    count = len(line_scores)
    powers = fields.to_waves(line_scores, 1)[count // 2 :] ** 2
    of_differences = (2 - 2 * np.cos(np.pi * np.arange(count // 2, count) / count)) ** 2 / 6
    # Medians, since a few lines along an interface may fit badly for other reasons.
    return float(min(np.median(line_scores**2), np.median(powers / np.maximum(of_differences, 1e-9))))
