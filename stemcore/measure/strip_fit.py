"""Fit the strips of a scan, and turn each finished fit into results in the image's units."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stemcore.measure import learning, strips, superlattice
from stemcore.measure.fit import FrameFit, on_each
from stemcore.measure.frame import SEED, unit_draws
from stemcore.measure.frontal import Scratch
from stemcore.measure.kernels.records import OFFSET, OWN_SIZE, SHIFT_X, SHIFT_Y, XY
from stemcore.measure.measurement import Strip
from stemcore.measure.model import FrameModel, Grid
from stemcore.measure.own_shapes import drawn_shapes
from stemcore.measure.quality import Quality, judge
from stemcore.measure.rows import SingleRows
from stemcore.measure.scan import Part, Scan, Units, frame_of
from stemcore.measure.warm_start import WarmStart, warm_start_from, warm_started_fit
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.memory import give_back
from stemcore.runtime.parallel import allowed_threads, allowing, run_all

_MOST_AT_ONCE = 2  # strips, each of which can take 400 MB


class FittedStrip(NamedTuple):
    """One strip's results for its measured columns, along the whole scan's axes and in the image's units."""

    strip: Strip
    indices: Ints  # of those columns in the whole scan
    columns: Floats  # (n, 3)
    errors: Floats  # (draws, n, 3)
    own_variances: Floats
    level: Floats  # see `Measurement`
    quality: Quality
    own_shapes: Floats  # (n, OWN_SIZE)
    own_shape_errors: Floats  # (draws, n, OWN_SIZE)
    hum_period: float | None
    settled: bool
    warm_start: WarmStart  # for other strips


def fit_strips(whole: Scan, units: Units, jobs: int) -> list[FittedStrip]:
    """Fit every strip. One from each half of the frame is fitted first, and together they give the shapes of all."""
    cuts = strips.cuts(whole)
    left = len(cuts) // 4
    right = len(cuts) - 1 - left
    leading = sorted({left, right})
    with allowing(jobs):
        found = _fit_together(whole, [cuts[number] for number in leading], units)
    fitted = dict(zip(leading, found, strict=True))

    def follow(number: int, threads: int) -> FittedStrip:
        give_back()
        nearer = fitted[left if number < len(cuts) / 2 else right]
        with allowing(threads):
            return _fit_from(nearer.warm_start, whole, cuts[number], units)

    # Strips are fitted side by side, and any that is left over with all the threads.
    others = [number for number in range(len(cuts)) if number not in fitted]
    at_once = min(jobs, _MOST_AT_ONCE)
    paired = len(others) - len(others) % at_once
    found = run_all(follow, [(number, jobs // at_once) for number in others[:paired]], at_once)
    found += [follow(number, jobs) for number in others[paired:]]
    fitted |= dict(zip(others, found, strict=True))
    return [fitted[number] for number in range(len(cuts))]


def _fit_together(whole: Scan, cuts: list[strips.Cut], units: Units) -> list[FittedStrip]:
    parts = [whole.part(*cut.span) for cut in cuts]
    threads = max(allowed_threads() // len(cuts), 1)
    fits = [learning.starting_fit(*frame_of(part.scan, threads, part.left)) for part in parts]
    single_rows = [_single_rows(part.scan, fit.frame.grid) for part, fit in zip(parts, fits, strict=True)]
    outcomes = learning.settle(fits, single_rows)
    return on_each(partial(_results, units=units), fits, outcomes, single_rows, parts, cuts)


def _fit_from(warm: WarmStart, whole: Scan, cut: strips.Cut, units: Units) -> FittedStrip:
    part = whole.part(*cut.span)
    fit = warm_started_fit(*frame_of(part.scan, allowed_threads(), part.left), warm)
    single_rows = _single_rows(part.scan, fit.frame.grid)
    outcome = None if warm.row_fields else learning.settle_in_one_round(fit)
    if outcome is None:
        (outcome,) = learning.settle([fit], [single_rows], warm.row_fields)
    return _results(fit, outcome, single_rows, part, cut, units)


def _results(
    fit: FrameFit, outcome: learning.Outcome, single_rows: SingleRows, part: Part, cut: strips.Cut, units: Units
) -> FittedStrip:
    fit.scratch = Scratch()  # which frees the matrix
    # Each column is judged by the noise alone, without the allowance that the fit made for poor places.
    noise = replace(fit.noise, sds=fit.noise.sds / fit.noise.distrust)
    irregular = fit.irregular_residuals()
    quality = judge(fit, irregular, noise, part.scan.saturated)

    measured = slice(part.scan.count)
    errors = outcome.errors
    scale = np.array([1, 1, units.unit])
    model = _in_units(single_rows.unbinned(fit.model, fit.fields_in_use), units)
    column_errors = fit.layout.columns(errors.local)[measured].transpose(2, 0, 1)
    # Every strip has the same draws, since one superlattice runs through them all.
    normals = unit_draws(len(column_errors), streams=(1, 2, 3))
    column_errors = scale * (column_errors + normals[:, None] * superlattice.apex_changes(fit, irregular)[measured])
    knots = _knots_under(model, model.columns[measured, XY])
    level_errors = units.unit * fit.layout.knots(errors.local)[knots].mean(axis=0)
    return FittedStrip(
        strip=Strip(cut.span, cut.shown, model, errors.shapes.T.reshape(-1, *model.shapes.shape)),
        indices=part.indices,
        columns=model.columns[measured] + (part.left, 0, 0),
        errors=column_errors.astype(np.float32, order="C"),
        own_variances=errors.own_variances[measured] * scale**2,
        level=np.append(model.knots[knots].mean(), level_errors),
        quality=Quality._make(values[measured] for values in quality),
        own_shapes=model.own_shapes[measured],
        own_shape_errors=_own_shape_errors(fit, errors.local)[:, measured],
        hum_period=_hum_period(fit),
        settled=outcome.settled,
        warm_start=warm_start_from(fit, errors.shapes),
    )


def _own_shape_errors(fit: FrameFit, local_errors: Floats) -> Floats:
    """Return (draws, n, OWN_SIZE) errors. A part that is not fitted errs by as much as it could still vary unseen."""
    rng = np.random.default_rng([SEED, *fit.frame.noise_bits[0, -1]])
    unfitted = range(fit.own_priors.parts, OWN_SIZE)
    unseen = drawn_shapes(fit.own_priors, fit.neighbourhoods, unfitted, rng, local_errors.shape[1])
    return np.concatenate([fit.layout.own_shapes(local_errors), unseen], dtype=np.float32).T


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
