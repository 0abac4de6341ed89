"""One Gauss-Newton step for every parameter at once, of a frame or of strips that share their shapes.

The step also fits simulated noise, with the background and the rows drawn from their priors. The errors of those fits
are draws of the joint uncertainty, and show what the fit itself takes out of the real residuals. So each solution here
has a last axis, with the `STEP` and then the `DRAWN` errors.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stemcore.measure import mean_cell, own_shapes, shapes
from stemcore.measure.elimination import Eliminated, eliminate_local
from stemcore.measure.fit import FrameFit, on_each
from stemcore.measure.frame import SEED
from stemcore.measure.jacobian import shape_lanes, vibration_data
from stemcore.measure.kernels.cholesky import substitute
from stemcore.measure.kernels.records import DRAWN, HEIGHT, OWN_SIZE, ROUND_PARTS, SHAPE_SIZE, STEP, VALUE, XY
from stemcore.measure.model import FrameModel, background, disturbance, undisturbed_intensity
from stemcore.measure.vibration import VibrationStep, as_shifts, no_vibration, step_vibration
from stemcore.runtime.arrays import Floats

_SMALL = 0.2  # the share of an error that is drawn, since only the linear part of its effect is wanted
# A shape's width and its skirt's terms can nearly stand in for each other, but only for changes of about this size.
_DAMPING = 0.05
_LONGEST_STEP = 0.5  # widths; and twice that in all, so that no column can take another's place
# Of a shape's parameters in one step. Its width and ellipse enter nonlinearly; the others only multiply the heights.
_LARGEST_CHANGES = np.where(np.arange(SHAPE_SIZE) < OWN_SIZE, 0.15, 0.3)


class ErrorDraws(NamedTuple):
    """Draws of estimate less truth, along the last axis."""

    local: Floats  # in the layout's order
    shapes: Floats
    trend: Floats  # the trend's part of the knots' errors
    width_slopes: Floats
    true_waves: Floats  # that they are errors of; see `PriorGradients`
    own_variances: Floats  # (n, 3) of each column's values, if everything else were known
    vibration: VibrationStep


class Step(NamedTuple):
    """What one step found."""

    errors: ErrorDraws
    moved: float  # how far the columns did, as an rms in their own standard errors
    is_cut_short: bool  # the shapes needed more change than one step may make, and than their errors


class _Reduced(NamedTuple):
    """One strip's equations, with everything but the shapes eliminated."""

    vibration: VibrationStep
    eliminated: Eliminated
    trend_given: Floats  # the trend's solution for each column of the blocks before its own
    shared: Floats  # the rows for the shapes and the sums, in those columns


def take_step(fits: Sequence[FrameFit], draws: int, choose_groups: bool = False, is_last: bool = False) -> list[Step]:
    """Move strips that share their shapes by one step, with a multiple of eight `draws` of the errors.

    With `choose_groups`, it also chooses again which groups of shape parameters the data support. Only the last step
    draws errors of the shapes: those stand for the model's faults too, and so do not show what a fit does to noise.
    """
    first = fits[0]
    is_choosing = choose_groups and first.given_shape_errors is None
    for fit in fits:
        fit.is_shape_free = shapes.in_use(fit.model.shapes, fit.shape_scales) | is_choosing
        if fit.given_shape_errors is not None and not is_last:
            fit.is_shape_free[OWN_SIZE:] = False  # only the given errors need those derivatives
    reduced = on_each(lambda fit: _reduce(fit, draws), fits)
    sides, lanes, sums, _ = reduced[0].eliminated.blocks
    of_lanes, of_sums = np.split(np.sum([own.shared for own in reduced], axis=0), [lanes.stop - lanes.start])
    sums_given = np.linalg.pinv(of_sums[:, sums], hermitian=True) @ of_sums
    of_lanes -= of_lanes[:, sums] @ sums_given
    if first.given_shape_errors is None:
        in_lanes = np.column_stack([of_lanes[:, lanes], of_lanes[:, STEP]])
        shape_changes = _solve_shapes(fits, in_lanes, draws, is_choosing)
    else:
        shape_changes = np.pad(first.given_shape_errors[:, :draws], ((0, 0), (1, 0)))
    sizes = np.abs(shape_changes[:, STEP])
    limits = np.tile(_LARGEST_CHANGES, len(first.model.shapes))
    is_cut_short = bool(np.any(sizes > np.maximum(limits, 2 * shape_changes[:, DRAWN].std(axis=1))))
    shape_changes[:, STEP] /= max(1, np.max(sizes / limits))
    if not is_last:
        shape_changes[:, DRAWN] = 0

    lane_changes = _in_lanes(first, shape_changes)
    shared_changes = np.vstack([lane_changes, sums_given[:, sides] - sums_given[:, lanes] @ lane_changes])
    solved = on_each(lambda fit, own: _substitute(fit, own, shared_changes, shape_changes), fits, reduced)
    models, errors, moved = zip(*solved, strict=True)
    on_each(partial(_move, new_shapes=_changed_shapes(fits, models, shape_changes[:, STEP])), fits, models, errors)
    return [Step(own, far, is_cut_short) for own, far in zip(errors, moved, strict=True)]


def _move(fit: FrameFit, moved: FrameModel, errors: ErrorDraws, new_shapes: Floats) -> None:
    model = _within_limits(fit, replace(moved, shapes=new_shapes))
    height_errors = fit.layout.columns(errors.local)[:, HEIGHT]
    fit.move_to(model, mean_cell.jacobian_heights(model, height_errors, fit.frame.is_measured))


def _reduce(fit: FrameFit, draws: int) -> _Reduced:
    vibration = _step_vibration(fit, draws)
    eliminated = eliminate_local(fit, vibration)
    trend = eliminated.blocks.trend
    trend_given = np.linalg.solve(eliminated.trend[:, trend], eliminated.trend[:, : trend.start])
    shared = eliminated.shared[:, : trend.start] - eliminated.shared[:, trend] @ trend_given
    return _Reduced(vibration, eliminated, trend_given, shared)


def _substitute(
    fit: FrameFit, reduced: _Reduced, shared_changes: Floats, shape_changes: Floats
) -> tuple[FrameModel, ErrorDraws, float]:
    """Move the trend. Return the model with its local parameters moved, the errors, and how far the columns went."""
    eliminated = reduced.eliminated
    sides = eliminated.blocks.sides
    trend_changes = reduced.trend_given[:, sides] - reduced.trend_given[:, sides.stop :] @ shared_changes
    local = _solve_local(fit, eliminated, np.vstack([shared_changes, trend_changes]))
    of_background, slope_changes = np.split(trend_changes, [fit.trend_terms.shape[1]])
    knot_trend = (fit.trend_terms @ of_background).reshape(*fit.layout.knot_shape, -1)

    fit.trend = fit.trend + knot_trend[..., STEP]
    if len(slope_changes):
        fit.width_slopes = fit.width_slopes + slope_changes[:, STEP]

    errors = ErrorDraws(
        local=local[:, DRAWN],
        shapes=shape_changes[:, DRAWN],
        trend=knot_trend[..., DRAWN],
        width_slopes=slope_changes[:, DRAWN],
        true_waves=eliminated.drawn_waves,
        own_variances=eliminated.own_variances,
        vibration=reduced.vibration,
    )
    return (
        _moved(fit, local[:, STEP]),
        errors,
        _in_standard_errors(fit.layout.columns(local)[fit.frame.is_measured, XY]),
    )


def effect_of(fit: FrameFit, errors: ErrorDraws, draw: int) -> Floats:
    """Return what one draw of the errors does to the predicted image, to first order."""
    grid = fit.frame.grid
    predicted = fit.prediction()
    vibration = errors.vibration
    shifts = as_shifts(vibration.waves, vibration.estimates + _SMALL * vibration.errors[..., draw])
    model = replace(_moved(fit, _SMALL * errors.local[:, draw]), vibration=shifts)
    image = undisturbed_intensity(model, grid, fit.tables, lanes=1)[VALUE]
    image = image + disturbance(model, grid, predicted.intensity) + background(model, grid)
    return (image - predicted.intensity[VALUE] - predicted.background) / _SMALL


def _step_vibration(fit: FrameFit, draws: int) -> VibrationStep:
    """Take the vibration's own step, which comes before that of the rest."""
    if not fit.vibration_priors:
        return no_vibration(fit.layout.row_count, draws)
    step = step_vibration(vibration_data(fit, fit.irregular_residuals()), fit.vibration_priors, draws)
    fit.set_vibration(as_shifts(step.waves, step.estimates))
    return step


def _solve_shapes(fits: Sequence[FrameFit], in_lanes: Floats, draws: int, choose_groups: bool) -> Floats:
    """Return the shapes' step to their posterior mean, and draws of their errors.

    The wide skirts, and all the errors, rest little on the mean cell. The other parameters then fit it in full.
    """
    fit = fits[0]
    is_round = np.tile(np.isin(np.flatnonzero(fit.is_shape_free), ROUND_PARTS), len(fit.model.shapes))
    equations = mean_cell.weighed(in_lanes, shape_lanes(fit), is_round, _trust(fits))
    present = (fit.model.shapes - fit.start.shapes).ravel()  # from the prior's mean
    cautious = _likelihood(fit, equations.cautious, present)
    in_full = _likelihood(fit, equations.in_full, present)
    if choose_groups:
        scales = shapes.supported_scales(cautious, fit.shape_scales)
        for own in fits:
            own.shape_scales = scales
    prior = shapes.prior_covariance(len(fit.model.shapes), fit.shape_scales)
    _, covariance = cautious.posterior(prior)
    cautious_mean, _ = cautious.damped(present, _DAMPING).posterior(prior)
    mean, full_covariance = in_full.damped(present, _DAMPING).posterior(prior)
    wide = shapes.wide_parameters(len(fit.model.shapes))
    by_wide = full_covariance[:, wide] @ np.linalg.pinv(full_covariance[np.ix_(wide, wide)], hermitian=True)
    mean += by_wide @ (cautious_mean - mean)[wide]
    normals = np.random.default_rng([SEED, *fit.frame.noise_bits[-1, -1]]).standard_normal((draws, len(present))).T
    return np.column_stack([mean - present, _matrix_power(covariance, 0.5) @ normals])


def _trust(fits: Sequence[FrameFit]) -> mean_cell.Trust:
    denoised, site_mean = np.hstack([np.array(fit.jacobian_heights)[:, fit.frame.is_measured] for fit in fits])
    return mean_cell.Trust(
        columns=len(denoised),
        misfit=sum(fit.mean_cell_misfit for fit in fits) / len(fits[0].model.shapes),
        superlattice_misfit=sum(fit.superlattice_misfit for fit in fits) / len(fits[0].model.shapes),
        variation=float(np.sum((denoised - site_mean) ** 2) / (np.sum(site_mean**2) + 1e-300)),
    )


def _likelihood(fit: FrameFit, equations: Floats, present: Floats) -> shapes.Likelihood:
    """Turn the free parameters' equations for a step from the `present` values into the likelihood of all."""
    is_free = np.tile(fit.is_shape_free, len(fit.model.shapes))
    information = np.zeros((len(is_free), len(is_free)))
    information[np.ix_(is_free, is_free)] = equations[:, :-1]
    linear = information @ present
    linear[is_free] += equations[:, -1]
    return shapes.Likelihood(information, linear)


def _in_lanes(fit: FrameFit, shape_changes: Floats) -> Floats:
    """Arrange the free shape parameters' changes by the Jacobian's lanes. The mean cell's lanes do not change."""
    is_own = shape_lanes(fit)
    changes = np.zeros((len(is_own), shape_changes.shape[1]))
    changes[is_own] = shape_changes[np.tile(fit.is_shape_free, len(fit.model.shapes))]
    return changes


def _solve_local(fit: FrameFit, eliminated: Eliminated, changes: Floats) -> Floats:
    """Solve for the local parameters, in the layout's order, given the changes of the other blocks."""
    sides = eliminated.blocks.sides
    local = eliminated.local[:, sides.stop :] @ -changes.astype(eliminated.local.dtype)
    local += eliminated.local[:, sides]
    substitute(eliminated.factor, local, back=True, threads=fit.frame.threads)
    return local[eliminated.factor.place_of]


def _in_standard_errors(solutions: Floats) -> float:
    """Return the rms of the steps over their standard errors."""
    variances = np.mean(solutions[..., DRAWN] ** 2, axis=-1)
    return float(np.sqrt(np.mean(solutions[..., STEP] ** 2 / variances)))


def _moved(fit: FrameFit, local_change: Floats) -> FrameModel:
    model = fit.model
    own = model.own_shapes.copy()
    own[:, : fit.layout.own_parts] += fit.layout.own_shapes(local_change).T
    return replace(
        model,
        own_shapes=own,
        columns=model.columns + fit.layout.columns(local_change),
        knots=model.knots + fit.layout.knots(local_change),
        rows=model.rows + fit.layout.rows(local_change),
    )


def _changed_shapes(fits: Sequence[FrameFit], moved: Sequence[FrameModel], changes: Floats) -> Floats:
    """Change the shapes. The step has found each change times the old heights, and they now multiply the new ones."""
    present = fits[0].model.shapes

    def totals(models: Sequence[FrameModel]) -> Floats:
        heights = [model.columns[:, HEIGHT] * fit.frame.is_measured for fit, model in zip(fits, models, strict=True)]
        sites = np.concatenate([model.site for model in models])
        return np.bincount(sites, np.concatenate(heights), len(present)).astype(float)

    before = totals([fit.model for fit in fits])
    after = totals(moved)
    shares = np.clip(np.divide(before, after, out=np.ones(len(present)), where=after > 0), 0.5, 2)
    return present + shares[:, None] * changes.reshape(present.shape)


def _within_limits(fit: FrameFit, new: FrameModel) -> FrameModel:
    """Hold each column near its last position and near its start, and each shape within its range."""
    longest = _LONGEST_STEP * fit.width
    columns = new.columns.copy()
    for origin, limit in ((fit.model, longest), (fit.start, 2 * longest)):
        positions = origin.columns[:, XY]
        columns[:, XY] = np.clip(columns[:, XY], positions - limit, positions + limit)
    own = np.clip(new.own_shapes, np.negative(own_shapes.LARGEST), own_shapes.LARGEST)
    return replace(new, columns=columns, own_shapes=own, shapes=shapes.within_range(new.shapes, fit.start.shapes))


def _matrix_power(matrix: Floats, power: float) -> Floats:
    """Raise a matrix to a power. But for rounding, it is symmetric and has no negative eigenvalue."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return axes * np.maximum(values, 0) ** power @ axes.T
