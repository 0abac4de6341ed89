"""Eliminate the local parameters from the normal equations, which leaves those of the shapes and the trend.

Columns, their own shapes, knots and rows each reach few pixels, and make a sparse matrix. The sites' shapes and the
trend reach every pixel, and are solved for in that matrix's Schur complement.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from stemcore.measure.equations import normal_equations
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import SEED, UNFITTED
from stemcore.measure.kernels.cholesky import factor, substitute
from stemcore.measure.kernels.records import BLUR, DRAWN, GAIN, OWN_SIZE, ROW_FIELDS, STEP, Front
from stemcore.measure.own_shapes import precision_of
from stemcore.measure.priors import is_too_stiff_for_singles, prior_gradients, prior_precision, trend_of
from stemcore.measure.vibration import VibrationStep
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_LEAST_LEFT = (
    1e-3  # of the trend's precision, when the local parameters are set free: ten times what singles may be out by
)
_SUMMED = 256  # rows at a time, so that long sums of singles are kept in doubles


class Blocks(NamedTuple):
    """The columns of `Eliminated`'s arrays, in this order."""

    sides: slice  # the right-hand sides
    shapes: slice
    sums: slice  # Lagrange's multipliers, for `_held_sums`
    trend: slice


class Eliminated(NamedTuple):
    """The normal equations, once the local parameters are eliminated."""

    factor: Front  # L, of the local parameters' matrix
    blocks: Blocks
    local: Floats  # L⁻¹ times the local parameters' rows, in order of elimination
    shared: Floats  # the rows of the Schur complement for the shapes and the sums, which strips have in common
    trend: Floats  # the trend's rows of it
    drawn_waves: Floats  # see `PriorGradients`
    own_variances: Floats  # (n, 3) of each column's values, if everything else were known


def eliminate_local(fit: FrameFit, vibration: VibrationStep) -> Eliminated:
    """Sum the normal equations and eliminate the local parameters: in singles, twice as fast, where those suffice."""
    if not (fit.needs_doubles or is_too_stiff_for_singles(fit)):
        if eliminated := _eliminate(fit, vibration, in_doubles=False):
            return eliminated
        fit.needs_doubles = True
    if eliminated := _eliminate(fit, vibration, in_doubles=True):
        return eliminated
    raise InputError(UNFITTED)


def _held_sums(fit: FrameFit) -> Floats:
    """Return (parameters from the rows' on, sums): what a step keeps at zero, since it belongs to the sites' shapes.

    Those are the rows' mean gain and blur, and each site's mean own shape unless the sites' shapes are given.
    """
    of_rows = np.kron(np.eye(ROW_FIELDS)[:, [GAIN, BLUR]], np.ones((fit.layout.row_count, 1)))
    is_summed = (fit.model.site[:, None] == np.arange(len(fit.model.shapes))) & fit.frame.is_measured[:, None]
    parts = OWN_SIZE if fit.given_shape_errors is None else 0
    return linalg.block_diag(of_rows, np.kron(np.eye(fit.layout.own_parts, parts), is_summed))


def _eliminate(fit: FrameFit, vibration: VibrationStep, in_doubles: bool) -> Eliminated | None:
    """Eliminate the local parameters in one precision, or return None if that does not suffice."""
    own_precision = precision_of(fit.own_priors, fit.neighbourhoods)
    matrix, border, corner = normal_equations(fit, prior_precision(fit, own_precision), vibration, in_doubles)
    column_places = fit.layout.columns(matrix.place_of)
    own_variances = 1 / matrix.values[column_places, matrix.slots[column_places]].astype(float)
    if not factor(matrix, fit.frame.threads):
        return None

    draws = vibration.errors.shape[2]
    shape_count = len(corner)
    means = trend_of(fit, own_precision)
    term_count = len(means.sds)
    sides = slice(0, 1 + draws)
    shapes = slice(sides.stop, sides.stop + shape_count)
    summed = _held_sums(fit)
    sums = slice(shapes.stop, shapes.stop + summed.shape[1])
    trend = slice(sums.stop, sums.stop + term_count)

    # The local parameters' rows. The kernels put the draws before the residual, so that they fill whole vectors.
    local = np.zeros((len(border), trend.stop), matrix.values.dtype)
    local[:, STEP] = border[:, draws]
    local[:, sides][:, DRAWN] = border[:, :draws]
    local[:, shapes] = border[:, shapes]
    del border  # each such array is 25 MB in a large frame, on top of the matrix
    local[matrix.place_of[fit.layout.first_row :], sums] = summed
    gradients = prior_gradients(fit, own_precision, draws)
    local[matrix.place_of, STEP] -= gradients.of_estimates
    local[:, sides][:, DRAWN] -= gradients.of_draws[np.argsort(matrix.place_of)]
    # The trend is a prior mean, so only the priors see it.
    local[matrix.place_of[means.parameters], trend] = -means.pulls

    # The rows of the shapes and of the trend.
    schur = np.zeros((trend.stop - shapes.start, trend.stop))
    shared_rows, trend_rows = np.split(schur, [sums.stop - shapes.start])
    shape_rows = schur[:shape_count]
    shape_rows[:, STEP] = corner[:, 0]
    shape_rows[:, shapes] = corner[:, 1:]
    with_local_held = means.terms.T @ means.pulls + np.diag(means.sds**-2)
    trend_rows[:, trend] = with_local_held
    trend_rows[:, STEP] = means.terms.T @ gradients.of_estimates[means.parameters] - means.coefficients / means.sds**2
    drawn_pulls = np.random.default_rng(SEED).standard_normal((term_count, draws)) / means.sds[:, None]
    trend_rows[:, sides][:, DRAWN] = means.terms.T @ gradients.of_draws[means.parameters] - drawn_pulls
    drawn_waves = gradients.drawn_waves
    del gradients

    substitute(matrix, local, back=False, threads=fit.frame.threads)
    for top in range(0, len(local), _SUMMED):
        rows = local[top : top + _SUMMED]
        schur -= rows[:, shapes.start :].T @ rows
    # Where the pixels hardly bound the trend, as beside a vacuum, its equations are a difference of near equals.
    if not in_doubles and np.linalg.eigvalsh(trend_rows[:, trend] - _LEAST_LEFT * with_local_held).min() < 0:
        return None
    return Eliminated(
        matrix, Blocks(sides, shapes, sums, trend), local, shared_rows, trend_rows, drawn_waves, own_variances
    )
