"""One Gauss-Newton step for every parameter of a frame at once.

The step also fits simulated noise, with the background and the rows drawn from their priors. The errors of those fits
are draws of the joint uncertainty, and show what the fit itself takes out of the real residuals.

Columns, knots and rows are local, and make a sparse matrix. The shapes and the background's trend reach every
pixel, and are solved for in its Schur complement.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.measure import mean_cell, shapes
from stemcore.measure.equations import is_too_stiff_for_singles, normal_equations, prior_pulls
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import SEED, UNFITTED
from stemcore.measure.kernels.cholesky import factor, substitute
from stemcore.measure.kernels.records import VALUE, Front
from stemcore.measure.model import FrameModel, background, bare_light, disturbance
from stemcore.measure.vibration import VibrationStep, as_shifts, no_vibration, step_vibration
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_SMALL = 0.2  # the share of an error that is drawn, since only the linear part of its effect is wanted
_LONGEST_STEP = 0.5  # widths; and twice that in all, so that no column can take another's place
_LARGEST_CHANGE = 0.15  # of a shape's parameter in one step: each enters nonlinearly, or multiplies the heights
_LEAST_LEFT = 1e-3  # of the trend's precision, when the knots are set free: ten times what singles may be out by
_SUMMED = 256  # rows at a time, so that long sums of singles are kept in doubles


class Errors(NamedTuple):
    """Draws of estimate less truth, along the last axis."""

    local: Floats  # in the layout's order
    shapes: Floats
    trend: Floats  # the trend's part of the knots' errors
    truths: Floats  # the waves of the simulated background and rows that they are errors of
    own_variances: Floats  # (n, 3) of each column's values, if everything else were known
    vibration: VibrationStep


class Step(NamedTuple):
    errors: Errors
    moved: float  # how far the columns did, in their own standard errors
    is_cut_short: bool  # the shapes needed more change than one step may make


class _Reduced(NamedTuple):
    matrix: Front  # factored
    goals: Floats  # the local parameters' right-hand sides, halfway solved
    reduced: Floats  # the Schur complement
    truths: Floats
    own_variances: Floats


def take_step(fit: FrameFit, draws: int, choose_groups: bool) -> Step:
    """`draws` is a multiple of eight. The shapes' groups are those that the data support, if it is to choose."""
    fit.free = shapes.in_use(fit.model.shapes, fit.scales) | choose_groups
    layout, own, size, sides = fit.layout, fit.own_slopes, len(fit.own_slopes), 1 + draws
    free = np.tile(fit.free, len(fit.model.shapes))
    shaken = no_vibration(layout.row_count, draws)
    if fit.vibration_priors:
        shaken = step_vibration(fit.vibration_data(fit.irregular_residuals()), fit.vibration_priors, draws)
        fit.shake(as_shifts(shaken.waves, shaken.estimates))
    matrix, goals, reduced, truths, own_variances = _in_enough_precision(fit, shaken)

    trend = np.linalg.solve(reduced[size:, sides + size :], reduced[size:, : sides + size])
    lanes = [*range(sides, sides + size), 0]  # the shapes' errors are drawn afresh
    reduced = reduced[:size, lanes] - reduced[:size, sides + size :] @ trend[:, lanes]
    of_all = np.zeros((len(free), len(free) + 1))
    of_all[np.ix_(free, np.append(free, True))] = mean_cell.discounted(reduced, own, int(np.sum(~fit.frame.outsiders)))
    changes = _solve_shapes(fit, of_all, draws, choose_groups)
    excess = float(np.abs(changes[:, 0]).max() / _LARGEST_CHANGE)
    changes[:, 0] /= max(1, excess)
    padded = np.eye(size)[:, own] @ changes[free]
    trend = trend[:, :sides] - trend[:, sides:] @ padded
    local = goals[:, sides:] @ -np.vstack([padded, trend]).astype(goals.dtype)
    local += goals[:, :sides]
    del goals
    substitute(matrix, local, True, fit.frame.threads)
    local, trend = local[matrix.place_of], (fit.trend_terms @ trend).reshape(*layout.knot_shape, -1)

    steps = layout.columns(local)[~fit.frame.outsiders, :2]
    moved = float(np.sqrt(np.mean(steps[..., 0] ** 2 / np.mean(steps[..., 1:] ** 2, axis=-1))))
    model = _within_limits(fit, _moved(fit, local[:, 0], changes[:, 0]))
    fit.move_to(model, mean_cell.slope_heights(model, layout.columns(local)[:, 2, 1:], fit.frame.outsiders))
    fit.trend = fit.trend + trend[..., 0]
    return Step(Errors(local[:, 1:], changes[:, 1:], trend[..., 1:], truths, own_variances, shaken), moved, excess > 1)


def effect_of(fit: FrameFit, errors: Errors, draw: int) -> Floats:
    """What one draw of the errors does to the image."""
    (light, under), shaken, grid = fit.drawn(), errors.vibration, fit.frame.grid
    shifts = as_shifts(shaken.waves, shaken.estimates + _SMALL * shaken.errors[..., draw])
    change = _SMALL * errors.shapes[:, draw]
    model = replace(_moved(fit, _SMALL * errors.local[:, draw], change), vibration=shifts)
    moved = bare_light(model, grid, fit.tables.changed(change))[VALUE] + disturbance(model, grid, light)
    return np.asarray((moved + background(model, grid) - light[VALUE] - under) / _SMALL)


def _without_the_local(fit: FrameFit, shaken: VibrationStep, in_doubles: bool) -> _Reduced | None:
    """None if the precision does not suffice.

    Lanes are the residual and the draws; the shapes; and the trend, which only the knots' prior sees.
    """
    (matrix, border, corner), draws = normal_equations(fit, shaken, in_doubles), shaken.errors.shape[2]
    places = fit.layout.columns(matrix.place_of)
    own_variances = 1 / matrix.values[places, matrix.slots[places]].astype(float)
    if not factor(matrix, fit.frame.threads):
        return None
    terms, knots = fit.trend_terms, slice(fit.layout.first_knot, fit.layout.first_row)
    size, sides, first_term, by_trend = len(corner), 1 + draws, border.shape[1], fit.background_prior.precision @ terms
    goals = np.zeros((len(border), first_term + terms.shape[1]), matrix.values.dtype)
    goals[:, 0], goals[:, 1:sides], goals[:, sides:first_term] = border[:, draws], border[:, :draws], border[:, sides:]
    del border  # each such array is 25 MB in a large frame, on top of the matrix
    pulls, on_draws, truths = prior_pulls(fit, draws)
    goals[matrix.place_of, 0] -= pulls
    goals[:, 1:sides] -= on_draws[np.argsort(matrix.place_of)]
    goals[matrix.place_of[knots], first_term:] = -by_trend
    reduced = np.zeros((size + terms.shape[1], goals.shape[1]))
    reduced[:size, 0], reduced[:size, sides:first_term] = corner[:, 0], corner[:, 1:]
    reduced[size:, first_term:] = with_knots_held = terms.T @ by_trend + 1e-6 * np.eye(terms.shape[1])
    reduced[size:, 0], reduced[size:, 1:sides] = terms.T @ pulls[knots], terms.T @ on_draws[knots]
    del on_draws
    substitute(matrix, goals, False, fit.frame.threads)
    for top in range(0, len(goals), _SUMMED):
        reduced -= goals[top : top + _SUMMED, sides:].T @ goals[top : top + _SUMMED]
    # Where the pixels hardly bound the trend, as beside a vacuum, its equations are a difference of near equals.
    if not in_doubles and np.linalg.eigvalsh(reduced[size:, first_term:] - _LEAST_LEFT * with_knots_held)[0] < 0:
        return None
    return _Reduced(matrix, goals, reduced, truths, own_variances)


def _in_enough_precision(fit: FrameFit, shaken: VibrationStep) -> _Reduced:
    """Single precision is twice as fast."""
    if not (fit.needs_doubles or is_too_stiff_for_singles(fit)):
        if found := _without_the_local(fit, shaken, in_doubles=False):
            return found
        fit.needs_doubles = True
    if found := _without_the_local(fit, shaken, in_doubles=True):
        return found
    raise InputError(UNFITTED)


def _solve_shapes(fit: FrameFit, reduced: Floats, draws: int, choose_groups: bool) -> Floats:
    """The shapes' change, and then their errors."""
    size, present = len(reduced), (fit.model.shapes - fit.start.shapes).ravel()
    information = _matrix_power(reduced[:, :size], 1)
    linear = reduced[:, size] + information @ present
    if choose_groups:
        fit.scales = shapes.supported_scales(information, linear, list(fit.scales))
    covariance = shapes.posterior_covariance(information, shapes.prior_covariance(len(fit.model.shapes), fit.scales))
    rng = np.random.default_rng([SEED, *fit.frame.signs[-1, -1]])
    normals = rng.standard_normal((draws, size)).T
    return np.column_stack([covariance @ linear - present, _matrix_power(covariance, 0.5) @ normals])


def _moved(fit: FrameFit, local: Floats, change: Floats) -> FrameModel:
    model, layout = fit.model, fit.layout
    return replace(
        model,
        columns=model.columns + layout.columns(local),
        shapes=model.shapes + change.reshape(model.shapes.shape),
        knots=model.knots + layout.knots(local),
        rows=model.rows + layout.rows(local),
    )


def _within_limits(fit: FrameFit, new: FrameModel) -> FrameModel:
    columns, longest = new.columns.copy(), _LONGEST_STEP * fit.width
    for origin, limit in ((fit.model.columns[:, :2], longest), (fit.start.columns[:, :2], 2 * longest)):
        columns[:, :2] = np.clip(columns[:, :2], origin - limit, origin + limit)
    return replace(new, columns=columns, shapes=shapes.within_range(new.shapes, fit.start.shapes))


def _matrix_power(matrix: Floats, power: float) -> Floats:
    """Of a matrix that is symmetric and not negative, but for rounding."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(axes * np.maximum(values, 0) ** power @ axes.T)
