"""The rounds of a frame's fit. Between steps, the noise and the priors are learned again from what the step left."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stemcore import fields
from stemcore.measure import row_priors
from stemcore.measure.fit import FrameFit, on_each
from stemcore.measure.frame import Frame
from stemcore.measure.gauss_newton import ErrorDraws, take_step
from stemcore.measure.kernels.records import OWN_SIZE, XY
from stemcore.measure.model import FrameModel
from stemcore.measure.noise import Noise
from stemcore.measure.noise_learning import learn_noise, learn_white_noise
from stemcore.measure.own_shapes import OwnPriors, learned_priors, needed_parts
from stemcore.measure.priors import own_deviations, width_terms
from stemcore.measure.rows import SingleRows
from stemcore.measure.shapes import ELLIPSE, LOG_WIDTH
from stemcore.measure.ties import learn_ties

DRAWS = 64  # of the errors, in the last step
_FIRST_DRAWS = 8
_LEARNING_DRAWS = 16
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 7
_SETTLED = 0.7  # standard errors that a step moves the columns by; the last step is then several times smaller still
_PATIENT_ROUNDS = 4  # after these, twice that will do: what is learned then only swings to and fro
_UNSETTLED = 4.0  # the same, for the step before: what was learned just after such a step is not yet to be trusted
_SAME_NOISE = 0.1  # of a warm start's: like strips leave 3% less, and one with columns a tenth wider leaves 30% more
_GENEROUS_BACKGROUND = fields.Matern(level=0.1, length=4.0, power=2)


class Outcome(NamedTuple):
    """How a fit ended."""

    errors: ErrorDraws
    settled: bool  # the columns had stopped moving


def starting_fit(frame: Frame, start: FrameModel) -> FrameFit:
    """Set up a fit with an exact scan, white noise and a generous prior on the background."""
    # Third differences along the rows hold little of the columns, and 20 times the variance of white noise.
    differences = np.diff(frame.pixels, 3, axis=1)[frame.usable[:, 3:] & frame.usable[:, :-3]]
    sds = np.full(frame.grid.shape, max(np.std(differences) / np.sqrt(20), 0.01), np.float32)
    white = Noise(sds, radius=0, taps=np.ones(1), kept=frame.usable)
    return FrameFit(frame, start, white, fields.background_prior(start.knots.shape, _GENEROUS_BACKGROUND))


def settle(
    fits: Sequence[FrameFit], single_rows: Sequence[SingleRows], row_fields: set[int] | None = None
) -> list[Outcome]:
    """Fit strips that share their shapes, stepping and learning in turn, until their columns stop moving.

    `row_fields` are those that the scan's rows are known to have.
    """
    for fit in fits:
        fit.background_prior = fields.background_prior(fit.model.knots.shape, _GENEROUS_BACKGROUND)
        fit.own_priors = OwnPriors.generous(len(fit.model.shapes), parts=1)
    take_step(fits, _FIRST_DRAWS)
    on_each(learn_white_noise, fits)
    for fit in fits:
        fit.row_priors = row_priors.generous_priors(fit)
        if row_fields is not None:
            row_priors.keep_only(fit, row_fields)
        fit.own_priors = OwnPriors.generous(len(fit.model.shapes), OWN_SIZE)
    moved_before = np.inf
    has_settled = False
    for done in range(_MOST_ROUNDS):
        steps = take_step(fits, _LEARNING_DRAWS, choose_groups=0 < done < _FEWEST_ROUNDS)
        on_each(partial(_learn, done=done), fits, [step.errors for step in steps], single_rows)
        # After one round a faint wander does not show yet. If it were given up then, it would be learned as noise.
        if row_fields is None and done > 0:
            row_fields = row_priors.supported_fields(fits)
            for fit in fits:
                row_priors.keep_only(fit, row_fields)
        moved = max(step.moved for step in steps)
        allowed = _SETTLED if done < _PATIENT_ROUNDS else 2 * _SETTLED
        is_still = moved < allowed and moved_before < _UNSETTLED and not steps[0].is_cut_short
        if is_still and done + 1 >= _FEWEST_ROUNDS:
            has_settled = True
            break
        moved_before = moved
    # Priors that were just learned again can move settled columns once more, and that step is as good as linear.
    allowed = _UNSETTLED if has_settled else 2 * _SETTLED
    return [Outcome(last.errors, last.moved < allowed) for last in take_step(fits, DRAWS, is_last=True)]


def settle_in_one_round(fit: FrameFit) -> Outcome | None:
    """Finish a fit that has a warm start, or return None if its strip proves unlike the one that gave that."""
    before = copy.copy(fit)
    (first,) = take_step([fit], _LEARNING_DRAWS)
    if abs(fit.noise.size_of(fit.irregular_residuals()) - 1) > _SAME_NOISE:
        return None
    # With the Jacobian from after so long a step, the noise would come out 1% too small.
    learn_noise(fit, first.errors, linearised_at=before)
    del before
    _learn_background(fit, first.errors)
    _tie_known_columns(fit, first.errors)
    _learn_own_shapes(fit, first.errors, may_drop=True)
    (last,) = take_step([fit], DRAWS, is_last=True)
    return Outcome(last.errors, settled=True) if last.moved < _SETTLED else None


def _learn(fit: FrameFit, errors: ErrorDraws, single_rows: SingleRows, done: int) -> None:
    """Learn the noise and the priors again, after the step that follows `done` earlier rounds."""
    if done < _FEWEST_ROUNDS:
        _correct_for_single_rows(fit, single_rows)
    learn_noise(fit, errors, linearised_at=fit)
    # The first step took the noise to be white, which only the rows' shifts are strong enough to shrug off.
    row_priors.learn_rows(fit, errors, shifts_only=done == 0)
    if done == 0:
        _tie_known_columns(fit, errors)
        _learn_own_shapes(fit, errors, may_drop=False)
        _offer_smooth_ellipses_to_the_scan(fit)
    else:
        _learn_background(fit, errors)
        _learn_own_shapes(fit, errors, may_drop=True)
    row_priors.learn_vibration(fit, errors, seek_more=done < 2)


def _offer_smooth_ellipses_to_the_scan(fit: FrameFit) -> None:
    """Put ellipses that neighbours share back into the residuals, since they may be the scan's shear.

    The vibration is fitted apart, and could never take what the ellipses had first. They get back what it leaves.
    """
    is_smooth = np.array([variation.length > 0 for variation in fit.own_priors.ellipses])
    if not is_smooth.any():
        return  # which spares making the tables and drawing the frame again
    own = fit.model.own_shapes.copy()
    own[is_smooth[fit.model.site], ELLIPSE] = 0
    fit.move_to(replace(fit.model, own_shapes=own), fit.jacobian_heights)


def _tie_known_columns(fit: FrameFit, errors: ErrorDraws) -> None:
    if fit.frame.known is None:
        return
    there, here = (model.columns[:, XY] for model in (fit.start, fit.model))
    position_errors = fit.layout.columns(errors.local)[:, XY]
    fit.ties = learn_ties(fit.frame.known, there, here, position_errors, fit.model.site, fit.frame.is_measured)


def _learn_own_shapes(fit: FrameFit, errors: ErrorDraws, may_drop: bool) -> None:
    """Learn how the columns' shapes vary, and perhaps stop fitting the parts that do not. That changes the layout."""
    if not fit.own_priors.parts:
        return
    missed = fit.layout.own_shapes(errors.local).copy()
    missed[LOG_WIDTH] -= width_terms(fit) @ errors.width_slopes
    truths = fit.layout.own_shapes(errors.true_waves)
    fit.own_priors = learned_priors(fit.own_priors, fit.neighbourhoods, own_deviations(fit), truths, missed)
    parts = needed_parts(fit.own_priors, fit.width_slopes, errors.width_slopes)
    if may_drop and parts < fit.own_priors.parts:
        fit.own_priors = fit.own_priors._replace(parts=parts)
        kept = np.where(np.arange(OWN_SIZE) < parts, fit.model.own_shapes, 0)
        fit.move_to(replace(fit.model, own_shapes=kept), fit.jacobian_heights)


def _correct_for_single_rows(fit: FrameFit, single_rows: SingleRows) -> None:
    """Take out of binned pixels what the image's rows within each of them do differently."""
    if fit.frame.grid.pitch > 1 and fit.row_priors:
        residuals = single_rows.refine(fit.model, fit.fields_in_use)
        correction = (residuals - fit.residuals()) * fit.frame.usable
        fit.frame = replace(fit.frame, pixels=fit.frame.pixels + correction)


def _learn_background(fit: FrameFit, errors: ErrorDraws) -> None:
    evidence = fields.Evidence.from_fit(
        fit.background_prior,
        estimates=fit.model.knots - fit.trend,
        truths=fit.layout.knots(errors.true_waves),
        errors=fit.layout.knots(errors.local) - errors.trend,
    )
    fit.background_prior = fields.learn_background(evidence)
