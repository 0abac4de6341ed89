"""Learn the priors of the scan's rows and of their vibration, from the errors of a step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from stemcore import fields
from stemcore.fields import FieldPrior
from stemcore.measure import vibration
from stemcore.measure.fit import FrameFit
from stemcore.measure.gauss_newton import ErrorDraws
from stemcore.measure.jacobian import vibration_data
from stemcore.measure.kernels.records import BLUR, GAIN, OFFSET, ROW_FIELDS, SHIFT_X, SHIFT_Y, Y
from stemcore.measure.noise import stencil
from stemcore.runtime.arrays import Flags, Floats

_SHIFTS = (SHIFT_X, SHIFT_Y)
# Memories, in fitted rows.
_STARTING_MEMORY = 6
_LONGEST_WANDER = 90.0
_LONGEST_FLICKER = 8.0
# Nats that a field of the rows must gain. What a registered image's misfit gains grows with its columns, and so does
# what straying rows gain: a small frame's wander gives ten, where a large frame's misfit does.
_EVIDENCE = 25.0
_COLUMNS_FOR_FULL_EVIDENCE = 675
_LEAST_PASSED = 0.01  # of a wave's variance, however heavy the filter
_PLANES = 0.15  # of the columns' number: a structure factor above this marks planes that lie along the rows


def generous_priors(fit: FrameFit) -> dict[int, FieldPrior]:
    """Return starting priors under which every field of the rows can show itself."""
    sds = {
        SHIFT_X: 0.06 * fit.width,
        SHIFT_Y: 0.06 * fit.width,
        GAIN: 0.005,
        OFFSET: 0.0003,
        BLUR: 0.002 * fit.width**2,
    }
    return {
        field: fields.row_prior(fields.jitter_and_wander(fit.layout.row_count, sd, sd, _STARTING_MEMORY))
        for field, sd in sds.items()
    }


def learn_rows(fit: FrameFit, errors: ErrorDraws, shifts_only: bool) -> None:
    """Learn the priors of the rows' fields again, and whether the data support each."""
    layout = fit.layout
    priors = fit.row_priors
    trusted = _frequencies_off_the_lattice(fit)
    passed = _passed_by_the_filter(fit)
    enough = _EVIDENCE * min(fit.frame.is_measured.sum() / _COLUMNS_FOR_FULL_EVIDENCE, 1)

    def evidence(field: int) -> fields.Evidence:
        truths = layout.rows(errors.true_waves)[field]
        return fields.Evidence.from_fit(priors[field], fit.model.rows[field], truths, layout.rows(errors.local)[field])

    # Slow changes of gain and offset cannot be told from those of the heights and the background.
    is_quick = np.arange(layout.row_count) > 0.5 * layout.knot_shape[0]
    for field in priors:
        if field in _SHIFTS:
            priors[field] = fields.learn_rows(evidence(field), trusted, _LONGEST_WANDER, enough, passed)
        elif not shifts_only:
            priors[field] = fields.learn_rows(evidence(field), trusted & is_quick, _LONGEST_FLICKER, enough, passed)


def _passed_by_the_filter(fit: FrameFit) -> Floats:
    """Return the share of each wave down the frame that is left. What has smoothed the noise has smoothed the rows."""
    count = fit.layout.row_count
    down, across = stencil(fit.noise.radius).T
    phases = np.outer(np.pi * np.arange(count) / count, down) + across * fit.frame.grid.pitch / fit.width
    spectrum = np.abs(np.exp(1j * phases) @ fit.noise.taps) ** -2
    return np.asarray(np.clip(spectrum / spectrum[0], _LEAST_PASSED, 1))


def supported_fields(fits: Sequence[FrameFit]) -> set[int]:
    """Return the fields that all these strips of one scan show.

    A scan that strays does so along both axes, and has some flicker, which moves whole planes even if it is too faint
    to prove.
    """
    supported = {field for field in range(ROW_FIELDS) if all(fit.row_priors[field].is_supported for fit in fits)}
    if all(map(_rows_stray, fits)):
        supported |= {*_SHIFTS, GAIN, BLUR}
    return supported


def keep_only(fit: FrameFit, kept: set[int]) -> None:
    """Stop fitting the rows' other fields. Rows that do not stray do not vibrate: any such misfit is the specimen's."""
    fit.row_priors = {field: prior for field, prior in fit.row_priors.items() if field in kept}
    fit.model = replace(fit.model, rows=np.where(fit.fields_in_use[:, None], fit.model.rows, 0))
    if kept.isdisjoint(_SHIFTS):
        fit.vibration_priors = {}
        fit.model = replace(fit.model, vibration=fit.model.vibration[:, :0])


def learn_vibration(fit: FrameFit, errors: ErrorDraws, seek_more: bool) -> None:
    """Learn the priors of the vibration's waves again. With `seek_more`, waves that the residuals show may join."""
    if not (fit.vibration_priors or _rows_stray(fit)):
        return
    trusted = _frequencies_off_the_lattice(fit)
    priors = vibration.learned_vibration(fit.vibration_priors, errors.vibration, trusted)
    if seek_more:
        data = vibration_data(fit, fit.irregular_residuals())
        width = fit.width / fit.frame.grid.pitch
        priors = vibration.vibrating_waves(data, fit.frame.vibration_waves, trusted, width) | priors
    fit.vibration_priors = priors


def _rows_stray(fit: FrameFit) -> bool:
    return any(fit.row_priors[field].is_supported for field in _SHIFTS if field in fit.row_priors)


def _frequencies_off_the_lattice(fit: FrameFit) -> Flags:
    """Mark the cosine waves down the frame at which the lattice does not repeat.

    Where planes lie along the rows, any misfit of the shapes repeats down the frame, and would pass for hum.
    """
    count = fit.layout.row_count
    bins = 4 * count  # of the columns' y, a quarter of a row each
    is_on_lattice = np.zeros(count, bool)
    for site in range(len(fit.model.shapes)):
        y = fit.model.columns[(fit.model.site == site) & fit.frame.is_measured, Y] / fit.frame.grid.pitch
        density = np.bincount(np.clip(np.rint(4 * y).astype(int), 0, bins - 1), minlength=bins)
        structure_factor = np.abs(fft.rfft(density, 2 * bins)[:count])
        is_on_lattice |= structure_factor > _PLANES * len(y)
    return ~is_on_lattice
