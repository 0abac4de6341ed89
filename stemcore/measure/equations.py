"""Sum the normal equations of a frame: of its local parameters (columns, knots and rows), and of its shapes."""

from functools import partial

import numpy as np

from stemcore.measure.fit import FrameFit
from stemcore.measure.frontal import Entries, add_entries, empty_front
from stemcore.measure.jacobian import column_derivatives, shape_lanes, whitened
from stemcore.measure.kernels.normal import LocalRows, NormalEquations, add_normal_equations
from stemcore.measure.kernels.records import ROW_FIELDS, TILE, Front, Whitened
from stemcore.measure.kernels.tile import Jacobian
from stemcore.measure.model import placed_columns
from stemcore.measure.vibration import VibrationStep, waves_at
from stemcore.runtime.arrays import Ints
from stemcore.runtime.lanes import SINGLES
from stemcore.runtime.parallel import run_all


def normal_equations(fit: FrameFit, precision: Entries, vibration: VibrationStep, in_doubles: bool) -> NormalEquations:
    """Sum the data's normal equations, and add the priors' `precision` to their matrix.

    They have right-hand sides for the residuals, and for as many draws of noise as the vibration has of its errors.
    """
    model = fit.model
    grid = fit.frame.grid
    pixels = whitened(fit, fit.residuals())
    columns = placed_columns(model, grid, fit.tables)
    derivatives = column_derivatives(fit, fit.tables.gradient_reach, fit.layout.own_parts)
    down, across = grid.splines(model.knot_spacing, model.knots.shape)

    spans = fit.layout.spans(columns.boxes, derivatives.boxes, down, fit.fields_in_use)
    spans += (0, pixels.radius)  # the noise's filter carries each parameter further down
    cut = round(fit.layout.row_count / (2 * TILE)) * TILE
    matrix = empty_front(spans, precision, cut, fit.scratch)

    jacobian = Jacobian(
        columns=columns,
        derivatives=derivatives,
        down=down,
        across=across,
        row_effects=np.array(fit.row_effects()),
        row_places=_row_places(fit, matrix),
        waves=waves_at(vibration.waves, grid.centres, model.row_length),
        wave_errors=np.ascontiguousarray(vibration.errors, np.float32),
    )
    sums = _sum_in_halves(fit, jacobian, pixels, matrix, cut)
    if in_doubles:
        matrix = fit.scratch.doubled(matrix)
    add_entries(matrix, precision)
    return sums._replace(matrix=matrix)


def _row_places(fit: FrameFit, matrix: Front) -> Ints:
    """Return each row's fields' places in the order of elimination, or no rows at all if no field is in use."""
    if not fit.row_priors:
        return np.empty((0, ROW_FIELDS), np.int64)
    places = fit.layout.rows(matrix.place_of).T
    return np.ascontiguousarray(np.where(fit.fields_in_use, places, -1))


def _sum_in_halves(fit: FrameFit, jacobian: Jacobian, pixels: Whitened, matrix: Front, cut: int) -> NormalEquations:
    """Sum the pixels above the cut and those below it, which two threads can do at once."""
    shape_count = len(shape_lanes(fit))
    lanes = jacobian.wave_errors.shape[2] + 1 + shape_count
    border = np.zeros((fit.layout.count, lanes + -lanes % SINGLES), np.float32)

    # Both halves add to the corner and to the middle's parameters, so each has its own sums of those.
    first = matrix.firsts[matrix.wings[-1]]
    middle = LocalRows(first, matrix.values[first:], border[first:])
    lower_middle = LocalRows(first, np.zeros_like(middle.values), np.zeros_like(middle.border))
    corner = np.zeros((shape_count, 1 + shape_count))
    lower_corner = np.zeros_like(corner)
    halves = [
        (range(cut), NormalEquations(matrix, border, corner), middle),
        (range(cut, fit.layout.row_count), NormalEquations(matrix, border, lower_corner), lower_middle),
    ]
    run_all(partial(add_normal_equations, jacobian, pixels), halves, fit.frame.threads)
    matrix.values[first:] += lower_middle.values
    border[first:] += lower_middle.border
    corner += lower_corner

    among_shapes = corner[:, 1:]
    among_shapes += np.tril(among_shapes, -1).T
    return NormalEquations(matrix, border[:, :lanes], corner)
