"""One Gauss-Newton step for every parameter of a frame at once.

The step also fits simulated noise, with the background and the rows drawn from their priors. The errors of those fits
are draws of the joint uncertainty, and show what the fit itself takes out of the real residuals.

Columns, knots and rows are local, and make a sparse matrix. The shapes and the background's trend reach every
pixel, and are solved for in its Schur complement.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.fields import FieldPrior
from stemcore.measure import mean_cell, shapes
from stemcore.measure.frame import SEED, UNFITTED, Frame
from stemcore.measure.kernels.cholesky import factor, substitute
from stemcore.measure.kernels.normal import Jacobian, Sums, add_normal_equations
from stemcore.measure.kernels.records import (
    BY_SHAPE,
    BY_X,
    BY_Y,
    ROW_FIELDS,
    SHAPE_SIZE,
    SLOPES,
    TILE,
    VALUE,
    Pixels,
    Slopes,
)
from stemcore.measure.layout import Layout, Scratch, add_entries, empty_front
from stemcore.measure.model import FrameModel, background, bare_light, disturbance, frame_light, lights_of, row_effects
from stemcore.measure.noise import Noise
from stemcore.measure.parts import Parts
from stemcore.measure.tables import make_tables
from stemcore.measure.vibration import (
    VibrationData,
    VibrationStep,
    Wave,
    as_shifts,
    no_vibration,
    step_vibration,
    waves_at,
)
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.lanes import SINGLES
from stemcore.runtime.parallel import run_tasks

_LIGHT = ("columns", "shapes", "rows", "vibration")  # the parts of a model that its light depends on
_SMALL = 0.2  # the share of an error that is drawn, since only the linear part of its effect is wanted
_SHAKEN_REACH = 3.0  # widths: further out, a column's slope says next to nothing of the vibration
_TREND_DEGREE = 3
_HALO_WIDTHS = (1.2, 3.0)  # knots
_DAMPING = 3.0  # widths: a prior this wide about the present position keeps a column that has faded from straying
_OUTSIDER_SD = 0.4  # widths, about where the lattice puts a column that is hardly in the frame
_LONGEST_STEP = 0.5  # widths; and twice that in all, so that no column can take another's place
_LARGEST_CHANGE = 0.15  # of a shape's parameter in one step: each enters nonlinearly, or multiplies the heights


class Errors(NamedTuple):
    """Draws of estimate less truth, along the last axis."""

    local: Floats  # in the layout's order
    shapes: Floats
    trend: Floats  # the trend's part of the knots' errors
    truths: Floats  # the simulated background and rows that they are errors of
    own_variances: Floats  # (n, 3) of each column's values, if everything else were known
    vibration: VibrationStep


class FrameFit:
    """The estimates so far, and the priors and the noise that the next step will assume."""

    def __init__(self, frame: Frame, start: FrameModel, parts: Parts, noise: Noise, background: FieldPrior) -> None:
        self.frame, self.start, self.parts = frame, start, parts
        self.noise, self.background_prior = noise, background
        self.row_priors: dict[int, FieldPrior] = {}
        self.vibration_priors: dict[Wave, FieldPrior] = {}
        self.scales = dict.fromkeys(shapes.GROUPS if parts.shape else (), 1.0)
        self.layout = Layout(len(start.columns), start.knots.shape, start.rows.shape[1])
        self.width = float(np.exp(start.shapes[:, shapes.LOG_WIDTH]).mean())
        self._splines = frame.grid.splines(start.knot_spacing, start.knots.shape)
        self._trend_terms = _trend_terms(start, ~frame.outsiders, parts)
        self.trend = np.zeros(start.knots.shape)  # the knots' prior mean
        self.model = start
        self.is_cut_short = False  # the shapes' last change was more than one step may make
        self._drawn: tuple[FrameModel, Floats, Floats] | None = None
        self._slope_heights = start.columns[:, [2, 2]].copy()
        self._tables = make_tables(start.shapes, start.reach, frame.grid.pitch, by_shape=True)
        self._scratch = Scratch()

    @property
    def fields(self) -> Flags:
        """Which of the rows' fields are in use."""
        return np.isin(np.arange(ROW_FIELDS), list(self.row_priors))

    def drawn(self) -> tuple[Floats, Floats]:
        """The columns' light with its slopes, and the background."""
        model, grid = self.model, self.frame.grid
        if self._drawn is None or self._drawn[0] is not model:
            is_kept = self._drawn and all(getattr(self._drawn[0], name) is getattr(model, name) for name in _LIGHT)
            light = self._drawn[1] if self._drawn and is_kept else frame_light(model, grid, self._tables)
            self._drawn = model, light, background(model, grid)
        return self._drawn[1:]

    def residuals(self) -> Floats:
        light, under = self.drawn()
        return np.asarray((self.frame.pixels - light[VALUE] - under) * self.frame.usable, np.float32)

    def effects(self) -> list[Floats]:
        return row_effects(self.drawn()[0], self.model)

    def effect_of(self, errors: Errors, draw: int) -> Floats:
        """What one draw of the errors does to the image."""
        shaken, grid, change = errors.vibration, self.frame.grid, _SMALL * errors.shapes[:, draw]
        shifts = as_shifts(shaken.waves, shaken.estimates + _SMALL * shaken.errors[..., draw])
        model, (light, under) = (
            replace(self._moved(_SMALL * errors.local[:, draw], change), vibration=shifts),
            self.drawn(),
        )
        moved = bare_light(model, grid, self._tables.changed(change))[VALUE] + disturbance(model, grid, light)
        return np.asarray((moved + background(model, grid) - light[VALUE] - under) / _SMALL)

    def _pixels(self, residuals: Floats) -> Pixels:
        noise = self.noise
        weights, kept = np.ascontiguousarray(1 / noise.sds), np.ascontiguousarray(noise.kept).view(np.uint8)
        return Pixels(noise.whiten(residuals), weights, noise.radius, noise.tap_rows, kept, self.frame.signs)

    def _slopes(self, reach: Floats) -> Slopes:
        """`reach` is each site's."""
        model, factors = self.model, np.zeros((len(self.model.site), 5 * SINGLES), np.float32)
        factors[:, [VALUE, SINGLES + VALUE]] = 1
        factors[:, [SINGLES + BY_X, SINGLES + BY_Y]] = model.columns[:, 2:]
        factors[:, 2 * SINGLES + BY_SHAPE :] = np.repeat(self._slope_heights, (SHAPE_SIZE, SLOPES - SHAPE_SIZE), axis=1)
        boxes = self.frame.grid.boxes(model.columns, reach[model.site, None])
        return Slopes(self._tables.interleaved, boxes, factors.reshape(len(factors), -1, SINGLES))

    def vibration_data(self, residuals: Floats) -> VibrationData:
        model = self.model
        slopes = self._slopes(np.minimum(_SHAKEN_REACH * np.exp(model.shapes[:, shapes.LOG_WIDTH]), model.reach))
        return VibrationData(model, lights_of(model, self.frame.grid, self._tables), slopes, self._pixels(residuals))

    def _step_vibration(self, draws: int) -> VibrationStep:
        if not self.vibration_priors:
            return no_vibration(self.layout.row_count, draws)
        step = step_vibration(self.vibration_data(self.residuals()), self.vibration_priors, draws)
        (light, under), before, grid = self.drawn(), self.model, self.frame.grid
        self.model = replace(before, vibration=as_shifts(step.waves, step.estimates))
        # It enters linearly, so the columns need not be drawn again.
        light[VALUE] += disturbance(self.model, grid, light) - disturbance(before, grid, light)
        self._drawn = self.model, light, under
        return step

    def step(self, draws: int, choose_groups: bool) -> tuple[Errors, float]:
        """`draws` is a multiple of eight. Also returns how far the columns moved, in their own standard errors."""
        layout, size, sides = self.layout, SLOPES * len(self.model.shapes), 1 + draws
        pulled, truths = self._pulls(draws)
        shaken = self._step_vibration(draws)
        matrix, goals, corner = self._equations(shaken)
        own_variances = 1 / layout.columns(matrix.values[matrix.place_of, matrix.slots[matrix.place_of]])
        if not factor(matrix):
            raise InputError(UNFITTED)

        # Lanes: the residual and the draws; the shapes; and the trend, which only the knots' prior sees.
        knots, by_trend = (
            slice(layout.first_knot, layout.first_row),
            self.background_prior.precision @ self._trend_terms,
        )
        goals[matrix.place_of, :sides] -= pulled
        goals[matrix.place_of[knots], sides + size :] = -by_trend
        reduced = np.zeros((goals.shape[1] - sides, goals.shape[1]))
        reduced[:size, : sides + size] = corner
        reduced[size:, sides + size :] = self._trend_terms.T @ by_trend + 1e-6 * np.eye(len(reduced) - size)
        reduced[size:, :sides] = self._trend_terms.T @ pulled[knots]
        del pulled  # each such array is 25 MB in a large frame, on top of the matrix
        substitute(matrix, goals, False)
        reduced -= goals[:, sides:].T @ goals

        trend = np.linalg.solve(reduced[size:, sides + size :], reduced[size:, : sides + size])
        reduced = np.roll(reduced[:size, : sides + size] - reduced[:size, sides + size :] @ trend, -sides, axis=1)
        own = np.arange(size) % SLOPES < SHAPE_SIZE
        reduced = mean_cell.discounted(reduced, own, int(np.sum(~self.frame.outsiders)))
        changes = self._solve_shapes(reduced, choose_groups)
        padded = np.eye(size)[:, own] @ changes
        trend = trend[:, :sides] - trend[:, sides:] @ padded
        local = goals[:, :sides] - goals[:, sides:] @ np.vstack([padded, trend])
        del goals
        substitute(matrix, local, True)
        local, trend = local[matrix.place_of], (self._trend_terms @ trend).reshape(*layout.knot_shape, -1)

        steps = layout.columns(local)[~self.frame.outsiders, :2]
        moved = float(np.sqrt(np.mean(steps[..., 0] ** 2 / np.mean(steps[..., 1:] ** 2, axis=-1))))
        self.model = self._within_limits(self._moved(local[:, 0], changes[:, 0]))
        self.trend = self.trend + trend[..., 0]
        self._tables = make_tables(self.model.shapes, self.model.reach, self.frame.grid.pitch, by_shape=True)
        self._slope_heights = mean_cell.slope_heights(self.model, layout.columns(local)[:, 2, 1:], self.frame.outsiders)
        return Errors(local[:, 1:], changes[:, 1:], trend[..., 1:], truths, own_variances, shaken), moved

    def release(self) -> None:
        """Give up the memory that only a further step would need."""
        self._scratch = Scratch()

    def _column_sds(self) -> Floats:
        outsiders = self.frame.outsiders[:, None]
        spreads = np.where(outsiders, _OUTSIDER_SD, _DAMPING) * self.width
        return np.hstack([spreads, spreads, np.where(outsiders, 3, 30)]).ravel()

    def _field_priors(self) -> dict[int, FieldPrior]:
        """By each one's first parameter."""
        layout = self.layout
        rows = {layout.first_row + field * layout.row_count: prior for field, prior in self.row_priors.items()}
        return {layout.first_knot: self.background_prior} | rows

    def _pulls(self, draws: int) -> tuple[Floats, Floats]:
        """The priors' pull on the local parameters, and then on draws of them; and those draws."""
        layout, model, sds = self.layout, self.model, self._column_sds()[:, None]
        apart = (
            (model.columns - self.start.columns) * self.frame.outsiders[:, None],
            model.knots - self.trend,
            model.rows,
        )
        cases, rng = np.zeros((layout.count, 1 + draws)), np.random.default_rng([SEED, *self.frame.signs[0, 0]])
        cases[:, 0], truths = np.concatenate(apart, axis=None), cases[:, 1:]
        truths[: layout.first_knot] = sds * rng.standard_normal((len(sds), draws))
        layout.knots(cases)[..., 1:] = self.background_prior.draw(rng, draws)
        for field, prior in self.row_priors.items():
            # Strips of one image share its rows, and so their simulated rows too.
            layout.rows(cases)[field, :, 1:] = prior.draw(np.random.default_rng([SEED, field]), draws)
        pulled = cases.copy()
        pulled[: layout.first_knot] /= sds**2
        for first, prior in self._field_priors().items():
            own = slice(first, first + prior.variances.size)
            pulled[own] = prior.precision @ cases[own]
        return pulled, truths

    def _equations(self, shaken: VibrationStep) -> Sums:
        """Of the data, with the priors' precision in the matrix too."""
        layout, model, grid, pixels = self.layout, self.model, self.frame.grid, self._pixels(self.residuals())
        lights, slopes = lights_of(model, grid, self._tables), self._slopes(self._tables.slope_reach)
        spans = layout.spans(lights.boxes, slopes.boxes, self._splines[0], self.fields) + np.array([0, pixels.radius])
        alone = np.flatnonzero(np.isinf(spans[:, 0]) | (np.arange(layout.count) < layout.first_knot))
        entries = [(alone, alone, np.append(self._column_sds() ** -2, np.ones(len(alone) - layout.first_knot)))]
        entries += [
            (first + prior.precision.row, first + prior.precision.col, prior.precision.data)
            for first, prior in self._field_priors().items()
        ]
        first, second, values = map(np.concatenate, zip(*entries, strict=True))
        matrix = empty_front(spans, (first, second), self._scratch)
        add_entries(matrix, first, second, values)

        row_places = np.where(self.fields, layout.rows(matrix.place_of).T, -1)[: layout.row_count * self.fields.any()]
        jacobian = Jacobian(
            lights,
            slopes,
            *self._splines,
            np.array(self.effects()),
            np.ascontiguousarray(row_places),
            waves_at(shaken.waves, grid.centres, model.row_length),
            np.ascontiguousarray(shaken.errors, np.float32),
        )
        size, sides = SLOPES * len(model.shapes), 1 + shaken.errors.shape[2]
        border = np.zeros((layout.count, sides + size + -(sides + size) % SINGLES), np.float32)

        def add(top: int, bottom: int) -> Floats:
            corner = np.zeros((size, sides + size))
            add_normal_equations(jacobian, pixels, (top, min(bottom, layout.row_count)), Sums(matrix, border, corner))
            return corner

        upper, lower = _halves(spans, layout.row_count)
        halves = dict(run_tasks(add, [(0, upper), (lower, layout.row_count)], self.frame.threads, None))
        corner = halves[0] + halves[1] + add(upper, lower)
        corner[:, sides:] += np.tril(corner[:, sides:], -1).T
        goals = np.zeros((layout.count, sides + size + self._trend_terms.shape[1]))
        goals[:, : sides + size] = border[:, : sides + size]
        return Sums(matrix, goals, corner)

    def _solve_shapes(self, reduced: Floats, choose_groups: bool) -> Floats:
        """The shapes' change, and then their errors."""
        size, present = len(reduced), (self.model.shapes - self.start.shapes).ravel()
        information = _matrix_power(reduced[:, :size], 1)
        linear = reduced[:, size] + information @ present
        if choose_groups:
            self.scales = shapes.supported_scales(information, linear, list(self.scales))
        prior = shapes.prior_covariance(len(self.model.shapes), self.scales)
        covariance = shapes.posterior_covariance(information, prior)
        change = covariance @ linear - present
        self.is_cut_short = bool(np.abs(change).max() > _LARGEST_CHANGE)
        change /= max(1, np.abs(change).max() / _LARGEST_CHANGE)
        rng = np.random.default_rng([SEED, *self.frame.signs[-1, -1]])
        kicks = rng.standard_normal((reduced.shape[1] - size - 1, size)).T
        return np.column_stack([change, _matrix_power(covariance, 0.5) @ kicks])

    def _moved(self, local: Floats, change: Floats) -> FrameModel:
        model, layout = self.model, self.layout
        return replace(
            model,
            columns=model.columns + layout.columns(local),
            shapes=model.shapes + change.reshape(model.shapes.shape),
            knots=model.knots + layout.knots(local),
            rows=model.rows + layout.rows(local),
        )

    def _within_limits(self, new: FrameModel) -> FrameModel:
        columns, longest = new.columns.copy(), _LONGEST_STEP * self.width
        for origin, limit in ((self.model.columns[:, :2], longest), (self.start.columns[:, :2], 2 * longest)):
            columns[:, :2] = np.clip(columns[:, :2], origin - limit, origin + limit)
        return replace(new, columns=columns, shapes=shapes.within_range(new.shapes, self.start.shapes))


def _halves(spans: Floats, rows: int) -> tuple[int, int]:
    """Where the upper one ends and the lower begins. No parameter reaches both, so they can be summed at once."""
    used = spans[np.isfinite(spans[:, 0])]
    gap = -(-int(np.max(used[:, 1] - used[:, 0])) // TILE) * TILE
    upper = max(rows - gap, 0) // (2 * TILE) * TILE
    return upper, upper + gap


def _matrix_power(matrix: Floats, power: float) -> Floats:
    """Of a matrix that is symmetric and not negative, but for rounding."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(axes * np.maximum(values, 0) ** power @ axes.T)


def _trend_terms(model: FrameModel, measured: Flags, parts: Parts) -> Floats:
    """(knots, terms): a polynomial, and the crystal's outline blurred.

    Where a crystal ends, so does the light of its far tails, which would otherwise be put down to a heavier skirt.
    """
    shape, degree = model.knots.shape, _TREND_DEGREE * (parts.background or parts.trend)
    down, across = (np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree).T for count in shape)
    terms = [np.outer(down[i], across[k]) for i in range(degree + 1) for k in range(degree + 1 - i)]
    if parts.background:
        knots = np.indices(shape).reshape(2, -1).T
        distances = KDTree(model.columns[measured, 1::-1] / model.knot_spacing + 0.5).query(knots)[0].reshape(shape)
        # The lattice itself must not show in the outline, so it is grown past the columns' spacing and shrunk again.
        inside = ndimage.distance_transform_edt(np.pad(distances < 2, 2))[2:-2, 2:-2] > 1
        terms += [ndimage.gaussian_filter(inside * 1.0, width, mode="constant") for width in _HALO_WIDTHS]
    return np.array(terms).reshape(len(terms), -1).T
