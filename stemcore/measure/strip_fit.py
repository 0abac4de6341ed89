"""Fit the strips of a scan, and turn each finished fit into results in the image's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.measure import learning, strips
from stemcore.measure.fit import FrameFit
from stemcore.measure.frontal import Scratch
from stemcore.measure.kernels.records import OFFSET, SHIFT_X, SHIFT_Y, XY
from stemcore.measure.measurement import Strip
from stemcore.measure.model import FrameModel, Grid, row_waves
from stemcore.measure.own_shapes import fit_own_shapes
from stemcore.measure.quality import Quality, judge
from stemcore.measure.rows import SingleRows
from stemcore.measure.scan import Scan, Units, frame_of
from stemcore.measure.warm_start import WarmStart, warm_start_from, warm_started_fit
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.memory import give_back
from stemcore.runtime.parallel import allowing, run_all

_MOST_AT_ONCE = 2  # strips, each of which can take 400 MB
_SLOW = 1.5  # spacings: the sd of a smoothing that leaves only such shifts as move whole cells


class FittedStrip(NamedTuple):
    """One strip's results for its measured columns, along the whole scan's axes and in the image's units."""

    strip: Strip
    indices: Ints  # of those columns in the whole scan
    columns: Floats  # (n, 3)
    errors: Floats  # (draws, n, 3)
    own_variances: Floats
    level: Floats  # see `Measurement`
    quality: Quality
    own_shapes: Floats  # with nominal sds
    threefold: Floats  # the terms by which those sds are judged
    slow_shifts: Floats  # (n, 2) the slow part of what the scan was found to have moved each column by
    hum_period: float | None
    settled: bool
    warm_start: WarmStart | None  # for other strips


def fit_strips(whole: Scan, units: Units, jobs: int, first_fit: FrameFit | None) -> list[FittedStrip]:
    """Fit every strip. The two in the middle come first, and give the rest a warm start if they both can.

    `first_fit` is carried on, if the scan is one strip and its fit has begun.
    """
    cuts = strips.cuts(whole)
    at_once = min(jobs, _MOST_AT_ONCE)

    def fit_one(number: int, warm: WarmStart | None, threads: int) -> FittedStrip:
        if len(cuts) > 1:
            give_back()
        with allowing(threads):
            return _fit_strip(whole, cuts[number], units, threads, warm, first_fit)

    def fit_many(warm_starts: dict[int, WarmStart | None]) -> dict[int, FittedStrip]:
        """Fit strips side by side, and any that is left over with all the threads."""
        tasks = list(warm_starts.items())
        paired = len(tasks) - len(tasks) % at_once
        results = run_all(fit_one, [(*task, jobs // at_once) for task in tasks[:paired]], at_once)
        results += [fit_one(*task, jobs) for task in tasks[paired:]]
        return dict(zip(warm_starts, results, strict=True))

    right = len(cuts) // 2
    left = max(right - 1, 0)
    fitted = fit_many({left: None, right: None})
    can_warm_start = all(strip.warm_start for strip in fitted.values())
    others = [number for number in range(len(cuts)) if number not in fitted]
    warm_starts = {}
    for number in sorted(others, key=lambda number: abs(number - right)):  # the ends are the quickest, so come last
        nearer = fitted[left if number < left else right]
        warm_starts[number] = nearer.warm_start if can_warm_start else None
    fitted |= fit_many(warm_starts)
    return [fitted[number] for number in range(len(cuts))]


def _fit_strip(
    whole: Scan, cut: strips.Cut, units: Units, threads: int, warm: WarmStart | None, first_fit: FrameFit | None
) -> FittedStrip:
    left, right = cut.span
    part, indices = whole.part(left, right)
    outcome = None
    if warm:
        fit = warm_started_fit(*frame_of(part, threads, left), warm)
        single_rows = _single_rows(part, fit.frame.grid)
        outcome = learning.settle_in_one_round(fit)
        if outcome is None:
            del fit  # before another takes as much memory
    if outcome is None:
        fit = first_fit or learning.first_fit(*frame_of(part, threads, left))
        single_rows = _single_rows(part, fit.frame.grid)
        outcome = learning.settle(fit, single_rows)
    fit.scratch = Scratch()  # which frees the matrix

    # Each column is judged by the noise alone, without the allowance that the fit made for poor places.
    residuals = fit.irregular_residuals()
    noise = replace(fit.noise, sds=fit.noise.sds / fit.noise.distrust)
    quality = judge(fit, residuals, noise, part.saturated)
    own_shapes, threefold = fit_own_shapes(fit, residuals, noise.sds)

    measured = slice(part.count)
    errors = outcome.errors
    scale = np.array([1, 1, units.unit])
    model = _in_units(single_rows.unbinned(fit.model, fit.fields_in_use), units)
    column_errors = fit.layout.columns(errors.local)[measured].transpose(2, 0, 1) * scale
    knots = _knots_under(model, model.columns[measured, XY])
    level_errors = units.unit * fit.layout.knots(errors.local)[knots].mean(axis=0)
    return FittedStrip(
        strip=Strip(cut.span, cut.shown, model, errors.shapes.T.reshape(-1, *model.shapes.shape)),
        indices=indices,
        columns=model.columns[measured] + (left, 0, 0),
        errors=column_errors.astype(np.float32, order="C"),
        own_variances=errors.own_variances[measured] * scale**2,
        level=np.append(model.knots[knots].mean(), level_errors),
        quality=Quality._make(values[measured] for values in quality),
        own_shapes=own_shapes[measured],
        threefold=threefold[measured],
        slow_shifts=_slow_shifts(fit.model, fit.frame.grid, part),
        hum_period=_hum_period(fit),
        settled=outcome.settled,
        warm_start=warm_start_from(fit) if outcome.settled else None,
    )


def _single_rows(part: Scan, grid: Grid) -> SingleRows:
    covered = part.covered(grid, slack=2.0 * grid.pitch).repeat(grid.pitch, axis=0).repeat(grid.pitch, axis=1)
    left_over = [(0, side % grid.pitch) for side in part.pixels.shape]
    return SingleRows(part.pixels, part.usable & np.pad(covered, left_over, "edge"), grid)


def _in_units(model: FrameModel, units: Units) -> FrameModel:
    rows = model.rows.copy()
    rows[OFFSET] *= units.unit
    return replace(
        model,
        columns=model.columns * (1, 1, units.unit),
        rows=rows,
        knots=units.zero + units.unit * model.knots,
        pedestal=units.unit * model.pedestal,
    )


def _knots_under(model: FrameModel, points: Floats) -> tuple[Ints, ...]:
    """Return the index of the nearest knot to each point."""
    nearest = np.rint(model.in_knots(points)).astype(int)
    return tuple(np.clip(nearest, 0, np.array(model.knots.shape) - 1).T)


def _hum_period(fit: FrameFit) -> float | None:
    """Return the period, in the image's rows, of any single wave that stands out in the rows' shifts."""
    priors = [fit.row_priors[field] for field in (SHIFT_X, SHIFT_Y) if field in fit.row_priors]
    half_periods = max((prior.hum_wave for prior in priors), default=0)
    if half_periods == 0:
        return None
    return 2 * fit.layout.row_count * fit.frame.grid.pitch / half_periods


def _slow_shifts(model: FrameModel, grid: Grid, part: Scan) -> Floats:
    """Return (n, 2) the rows' shifts and the vibration at each measured column, smoothed down the frame."""
    sd = _SLOW * part.spacing / grid.pitch

    def smoothed(by_row: Floats) -> Floats:
        margin = min(int(3 * sd), by_row.shape[-1] - 1)
        margins = [(0, 0) for _ in by_row.shape[:-1]] + [(margin, margin)]
        padded = np.pad(by_row, margins, "reflect", reflect_type="odd")  # so that a steady drift goes on
        return ndimage.gaussian_filter1d(padded, sd)[..., margin:-margin]

    x, y = model.columns[: part.count, XY].T
    rows = np.clip(np.rint(grid.in_fitted_pixels(y)).astype(int), 0, grid.shape[0] - 1)
    shifts = smoothed(model.rows[[SHIFT_X, SHIFT_Y]])[:, rows].T
    if wave_count := model.vibration.shape[1]:
        waves = row_waves(x, model.row_length, wave_count)
        shifts += np.einsum("pwn,nw->np", smoothed(model.vibration)[..., rows], waves)
    return shifts
