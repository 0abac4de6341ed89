"""The normal equations of a frame's local parameters: its columns, the background's knots and the rows."""

import numpy as np

from stemcore.fields import FieldPrior
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import SEED
from stemcore.measure.kernels.normal import LocalRows, NormalEquations, add_normal_equations
from stemcore.measure.kernels.records import TILE
from stemcore.measure.kernels.tile import Jacobian
from stemcore.measure.layout import add_entries, empty_front
from stemcore.measure.model import lights_of
from stemcore.measure.vibration import VibrationStep, waves_at
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.lanes import SINGLES
from stemcore.runtime.parallel import run_all

_DAMPING = 3.0  # widths: a prior this wide about the present position keeps a column that has faded from straying
_OUTSIDER_SD = 0.4  # widths, about where the lattice puts a column that is hardly in the frame
_STIFF = 1e5  # a ratio of variances: below it, single precision moves a step by a few thousandths of an sd


def column_sds(fit: FrameFit) -> Floats:
    """Of their priors, in the layout's order."""
    outsiders = fit.frame.outsiders[:, None]
    spreads = np.where(outsiders, _OUTSIDER_SD, _DAMPING) * fit.width
    return np.hstack([spreads, spreads, np.where(outsiders, 3, 30)]).ravel()


def _field_priors(fit: FrameFit) -> dict[int, FieldPrior]:
    """By each one's first parameter."""
    layout = fit.layout
    rows = {layout.first_row + field * layout.row_count: prior for field, prior in fit.row_priors.items()}
    return {layout.first_knot: fit.background_prior} | rows


def prior_pulls(fit: FrameFit, draws: int) -> tuple[Floats, Floats, Floats]:
    """The priors' pull on the local parameters; the same on draws of them; and the waves of the fields' draws."""
    layout, model, sds = fit.layout, fit.model, column_sds(fit)
    strayed = (model.columns - fit.start.columns) * fit.frame.outsiders[:, None]
    pulls = np.concatenate([strayed.ravel() / sds**2, model.knots - fit.trend, model.rows], axis=None)
    on_draws, truths = (np.zeros((layout.count, draws), np.float32) for _ in range(2))
    rng = np.random.default_rng([SEED, *fit.frame.signs[0, 0]])
    np.divide(rng.standard_normal((len(sds), draws)), sds[:, None], out=on_draws[: layout.first_knot])
    layout.knots(truths)[:] = fit.background_prior.draw_waves(rng, draws)
    for field, prior in fit.row_priors.items():
        # Strips of one image share its rows, and so their simulated rows too.
        layout.rows(truths)[field] = prior.draw_waves(np.random.default_rng([SEED, field]), draws)
    for first, prior in _field_priors(fit).items():
        own = slice(first, first + prior.variances.size)
        pulls[own] = prior.precision @ pulls[own]
        on_draws[own] = prior.pull_on(truths[own].reshape(*prior.variances.shape, draws)).reshape(-1, draws)
    return pulls, on_draws, truths


def _prior_entries(fit: FrameFit, spans: Floats) -> tuple[Ints, Ints, Floats]:
    """Their rows, columns and values. A field of the rows that is not in use gets a precision of 1."""
    first_knot = fit.layout.first_knot
    alone = np.flatnonzero(np.isinf(spans[:, 0]) | (np.arange(len(spans)) < first_knot))
    entries = [(alone, alone, np.append(column_sds(fit) ** -2, np.ones(len(alone) - first_knot)))]
    entries += [
        (first + prior.precision.row, first + prior.precision.col, prior.precision.data)
        for first, prior in _field_priors(fit).items()
    ]
    first, second, values = map(np.concatenate, zip(*entries, strict=True))
    return first, second, values


def is_too_stiff_for_singles(fit: FrameFit) -> bool:
    """Whether rounding the precision of a field's best-known wave would swamp that of its least known."""
    knots, rows = fit.background_prior.variances, [prior.variances for prior in fit.row_priors.values()]
    by_pixels = float(fit.noise.sds[::4, ::4].mean() * fit.frame.grid.pitch / fit.model.knot_spacing) ** 2
    return bool(max(knots.max() / min(knots.min(), by_pixels), *(own.max() / own.min() for own in rows), 1) > _STIFF)


def normal_equations(fit: FrameFit, shaken: VibrationStep, in_doubles: bool) -> NormalEquations:
    """Of the data, with the priors' precision in the matrix too. There are as many draws as the vibration has."""
    layout, model, grid, pixels = fit.layout, fit.model, fit.frame.grid, fit.pixels(fit.residuals())
    lights, slopes = lights_of(model, grid, fit.tables), fit.slopes(fit.tables.slope_reach)
    down, across = grid.splines(model.knot_spacing, model.knots.shape)
    spans = layout.spans(lights.boxes, slopes.boxes, down, fit.fields) + np.array([0, pixels.radius])
    cut = round(layout.row_count / (2 * TILE)) * TILE
    priors = _prior_entries(fit, spans)
    matrix = empty_front(spans, priors[:2], cut, fit.scratch)
    row_places = np.where(fit.fields, layout.rows(matrix.place_of).T, -1)[: layout.row_count * fit.fields.any()]
    jacobian = Jacobian(
        lights,
        slopes,
        down,
        across,
        np.array(fit.effects()),
        np.ascontiguousarray(row_places),
        waves_at(shaken.waves, grid.centres, model.row_length),
        np.ascontiguousarray(shaken.errors, np.float32),
    )
    size, sides = len(fit.own_slopes), 1 + shaken.errors.shape[2]
    border = np.zeros((layout.count, sides + size + -(sides + size) % SINGLES), np.float32)

    # Both halves of the frame add to the middle's parameters, so each has its own sums of those.
    first, halves = matrix.firsts[matrix.wings[1]], ((0, cut), (cut, layout.row_count))
    middles = [
        (matrix.values[first:], border[first:]),
        tuple(map(np.zeros_like, (matrix.values[first:], border[first:]))),
    ]
    corners = np.zeros((2, size, 1 + size))
    tasks = [
        (jacobian, pixels, range(*rows), NormalEquations(matrix, border, corner), LocalRows(first, *middle))
        for rows, corner, middle in zip(halves, corners, middles, strict=True)
    ]
    run_all(add_normal_equations, tasks, fit.frame.threads)
    for whole, lower in zip(*middles, strict=True):
        whole += lower
    corner = corners.sum(axis=0)
    corner[:, 1:] += np.tril(corner[:, 1:], -1).T
    matrix = fit.scratch.doubled(matrix) if in_doubles else matrix
    add_entries(matrix, *priors)
    return NormalEquations(matrix, border[:, : sides + size], corner)
