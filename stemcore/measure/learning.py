"""The rounds of a frame's fit. Between steps, the noise and the priors are learned again from what the step left."""

import copy
from dataclasses import replace

import numpy as np
from scipy import fft

from stemcore import fields
from stemcore.measure import noise, vibration
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import Frame
from stemcore.measure.gauss_newton import Errors, effect_of, take_step
from stemcore.measure.kernels.records import BLUR, GAIN, VALUE
from stemcore.measure.model import FrameModel
from stemcore.measure.rows import SingleRows, rows_run_along_y
from stemcore.runtime.arrays import Flags, Floats

DRAWS = 64
_FIRST_DRAWS, _LEARNING_DRAWS, _RESIDUAL_DRAWS = 8, 16, 2
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 7
_SETTLED = 0.7  # standard errors; the last step is then several times smaller still
_PATIENT_ROUNDS = 4  # after these, twice that will do: what is learned then only swings to and fro
_UNSETTLED = 4.0  # the same, for the step before: what was learned just after such a step is not yet to be trusted
_AS_TAUGHT = 0.1  # of the noise: like strips leave 3% less, and one with columns a tenth wider leaves 30% more
SMALLEST_SD = 3e-4  # of the heights: the shapes' tables are no more exact than this
_HIGHEST_PEDESTAL = 1.5  # times the columns' mean light: beyond that, the noise is more likely the detector's own
_LONGEST_WANDER, _LONGEST_FLICKER = 90.0, 8.0  # memories, in fitted rows
# Nats that a field of the rows must gain. Chance gives about one, and the misfit of a registered image up to ten;
# rows that stray by a tenth of a pixel give hundreds.
_EVIDENCE = 25.0
_FAINT_FLICKER = -np.inf  # nats: flicker too faint to prove still moves whole planes, and a scan that strays has some
_RUNAWAY = 2.0  # times the located heights, which a real skirt raises by at most a half
_PLANES = 0.15  # of the columns' number: a structure factor above this marks planes that lie along the rows


def starting_fit(frame: Frame, start: FrameModel) -> FrameFit:
    """With an exact scan, white noise and generous priors."""
    steps = np.diff(frame.pixels, 3, axis=1)[frame.usable[:, 3:] & frame.usable[:, :-3]]
    sds = np.full(frame.grid.shape, max(np.std(steps) / np.sqrt(20), 0.01), np.float32)
    white = noise.Noise(sds, 0, np.ones(1), frame.usable)
    level, length = 0.1, 4.0
    return FrameFit(frame, start, white, fields.background_prior(start.knots.shape, level, length, 2))


def first_fit(frame: Frame, start: FrameModel) -> FrameFit:
    """After one step, with the noise that it leaves."""
    fit = starting_fit(frame, start)
    _learn_noise(fit, take_step(fit, _FIRST_DRAWS, choose_groups=False).errors, size_only=True)
    return fit


def settle(fit: FrameFit, single: SingleRows) -> tuple[Errors, bool]:
    """The final errors, and whether the columns had stopped moving."""
    for field, sd in enumerate((0.06 * fit.width, 0.06 * fit.width, 0.005, 0.0003, 0.002 * fit.width**2)):
        variances = fields.jitter_and_wander(fit.layout.row_count, sd, sd, 6)
        fit.row_priors[field] = fields.row_prior(variances)
    moved = np.inf
    for done in range(_MOST_ROUNDS):
        earlier = moved
        errors, moved, is_cut_short = take_step(fit, _LEARNING_DRAWS, choose_groups=0 < done < _FEWEST_ROUNDS)
        _learn(fit, errors, single, done)
        is_still = moved < _SETTLED * (1 + (done >= _PATIENT_ROUNDS)) and earlier < _UNSETTLED and not is_cut_short
        if has_settled := is_still and done + 1 >= _FEWEST_ROUNDS:
            break
    errors, moved, _ = take_step(fit, DRAWS, choose_groups=False)
    # Priors that were just learned again can move settled columns once more, and that step is as good as linear.
    return errors, moved < (_UNSETTLED if has_settled else 2 * _SETTLED)


def after_one_round(fit: FrameFit) -> Errors | None:
    """In place of `settle`, for a fit that another strip has taught. None if this strip proves unlike that one."""
    before = copy.copy(fit)
    errors = take_step(fit, _LEARNING_DRAWS, choose_groups=False).errors
    if abs(fit.noise.size_of(fit.irregular_residuals()) - 1) > _AS_TAUGHT:
        return None
    # With the slopes from after so long a step, the noise would come out 1% too small.
    _learn_noise(fit, errors, slopes_of=before)
    del before
    _learn_background(fit, errors)
    errors, moved, is_cut_short = take_step(fit, DRAWS, choose_groups=True)
    if is_cut_short and moved < _SETTLED:
        errors, moved, is_cut_short = take_step(fit, DRAWS, choose_groups=False)
    return errors if moved < _SETTLED and not is_cut_short else None


def _learn(fit: FrameFit, errors: Errors, single: SingleRows, done: int) -> None:
    """After so many earlier rounds."""
    if _has_run_away(fit):
        fit.scales.pop("skirt", None)
    if done < _FEWEST_ROUNDS:
        _refine_rows(fit, single)
    _learn_noise(fit, errors)
    # The first step took the noise to be white, which only the rows' shifts are strong enough to shrug off.
    _learn_rows(fit, errors, shifts_only=done == 0)
    _learn_vibration(fit, errors, seek=done < 2)
    if done:
        _learn_background(fit, errors)


def _refine_rows(fit: FrameFit, single: SingleRows) -> None:
    if fit.frame.grid.pitch > 1 and fit.fields.any():
        correction = (single.refine(fit.model, fit.fields) - fit.residuals()) * fit.frame.usable
        fit.frame = replace(fit.frame, pixels=fit.frame.pixels + correction)


def _has_run_away(fit: FrameFit) -> bool:
    """Where the columns are nothing like the shapes, they can be fitted as the tips of huge ones."""
    measured = ~fit.frame.outsiders
    return bool(
        np.abs(fit.model.columns[measured, 2]).mean() > _RUNAWAY * np.abs(fit.start.columns[measured, 2]).mean()
    )


def scan_runs_along_y(fit: FrameFit) -> bool:
    return rows_run_along_y(fit.effects(), fit.irregular_residuals(), fit.frame.usable / fit.noise.sds)


def _learn_vibration(fit: FrameFit, errors: Errors, seek: bool) -> None:
    """If it is to `seek`, further waves may join."""
    trusted, frame = _off_the_lattice(fit), fit.frame
    if not any(prior.is_supported for field, prior in fit.row_priors.items() if field < GAIN):
        # Rows that do not stray do not vibrate: the image was registered, and any misfit is the specimen's.
        if fit.vibration_priors:
            fit.vibration_priors, fit.model = {}, replace(fit.model, vibration=fit.model.vibration[:, :0])
        return
    priors = vibration.learned_vibration(fit.vibration_priors, errors.vibration, trusted)
    if seek:
        data = fit.vibration_data(fit.irregular_residuals())
        priors = vibration.vibrating_waves(data, frame.vibration_waves, trusted, fit.width / frame.grid.pitch) | priors
    fit.vibration_priors = priors


def _learn_background(fit: FrameFit, errors: Errors) -> None:
    truths, misses = fit.layout.knots(errors.truths), fit.layout.knots(errors.local) - errors.trend
    evidence = fields.Evidence.from_fit(fit.background_prior, fit.model.knots - fit.trend, truths, misses)
    fit.background_prior = fields.learn_background(evidence)


def _learn_rows(fit: FrameFit, errors: Errors, shifts_only: bool) -> None:
    layout, trusted, priors = fit.layout, _off_the_lattice(fit), fit.row_priors

    def evidence(field: int) -> fields.Evidence:
        simulated = layout.rows(errors.truths)[field], layout.rows(errors.local)[field]
        return fields.Evidence.from_fit(priors[field], fit.model.rows[field], *simulated)

    for field in [field for field in priors if field < GAIN]:
        prior = fields.learn_rows(evidence(field), trusted, _LONGEST_WANDER, _EVIDENCE)
        # In a step that lacked a shift, the other fields stood in for it, and must not learn to.
        shifts_only |= prior.is_supported and not priors[field].is_supported
        priors[field] = prior
    if not shifts_only:
        strays = any(prior.is_supported for field, prior in priors.items() if field < GAIN)
        # Slow changes of gain and offset cannot be told from those of the heights and the background.
        quick = np.arange(layout.row_count) > 0.5 * layout.knot_shape[0]
        for field in [field for field in priors if field >= GAIN]:
            needed = _FAINT_FLICKER if field in (GAIN, BLUR) and strays else _EVIDENCE
            priors[field] = fields.learn_rows(evidence(field), trusted & quick, _LONGEST_FLICKER, needed)
        fit.row_priors = {field: prior for field, prior in priors.items() if prior.is_supported}
    if fit.model.rows[~fit.fields].any():
        fit.model = replace(fit.model, rows=fit.model.rows * fit.fields[:, None])


def _off_the_lattice(fit: FrameFit) -> Flags:
    """Where planes lie along the rows, any misfit of the shapes repeats down the frame, and would pass for hum."""
    count, lattice = fit.layout.row_count, np.zeros(fit.layout.row_count, bool)
    for site in range(len(fit.model.shapes)):
        y = fit.model.columns[(fit.model.site == site) & ~fit.frame.outsiders, 1] / fit.frame.grid.pitch
        planes = np.bincount(np.clip(np.rint(4 * y).astype(int), 0, 4 * count - 1), minlength=4 * count)
        lattice |= np.abs(fft.rfft(planes, 8 * count)[:count]) > _PLANES * len(y)
    return ~lattice


def _learn_noise(fit: FrameFit, errors: Errors, size_only: bool = False, slopes_of: FrameFit | None = None) -> None:
    frame, old, width = fit.frame, fit.noise, fit.width / fit.frame.grid.pitch
    (light, under), kept = fit.drawn(), old.kept
    residuals = fit.residuals() if size_only else fit.irregular_residuals()
    whitened = old.whiten(residuals)
    terms = noise.variance_terms(light[VALUE], under)
    law, pedestal = noise.learn_law(old, whitened, terms)
    sds = noise.sds_under(law, terms)
    del terms
    distrust = noise.distrust(whitened * old.sds / sds, residuals / sds, kept, width)
    # Shot noise would vanish with the beam off, so its growth with brightness shows how far down that is.
    highest = _HIGHEST_PEDESTAL * abs(float(light[VALUE][kept].mean()))
    fit.model = replace(fit.model, pedestal=highest / 3 if size_only else float(np.clip(pedestal, 0, highest)))
    sds *= distrust
    taps: Floats = np.ones(1)
    radius = 0
    if not size_only:
        taken_power: Floats = np.zeros(1)
        for draw in range(_RESIDUAL_DRAWS):
            signs = (2 * (frame.signs[..., 0] >> draw & 1).astype(np.float32) - 1) * kept
            effect = effect_of(slopes_of or fit, errors, draw)
            taken_power = taken_power + noise.patch_power(signs - old.whiten(effect), kept)
        seen = noise.patch_power(replace(old, sds=sds).whiten(residuals), kept)
        slowest = np.pi * frame.grid.pitch / fit.model.knot_spacing
        powers = old.spectrum(), seen, taken_power / _RESIDUAL_DRAWS
        radius, taps = noise.learn_filter(*powers, int(kept.sum()), width, slowest, noise.LARGEST_RADIUS)
    scale = 1 / float(np.linalg.norm(taps))
    kept = kept if radius == old.radius else noise.whole_stencils(frame.usable, radius)
    fit.noise = noise.Noise(np.maximum(sds * scale, SMALLEST_SD), radius, taps * scale, kept, distrust, law * scale**2)
