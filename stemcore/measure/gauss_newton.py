"""One Gauss-Newton step for every parameter of a frame at once.

The step also fits simulated noise, with the background and the rows drawn from their priors. The errors of those fits
are draws of the joint uncertainty, and show what the fit itself takes out of the real residuals.

Columns, knots and rows are local, and make a band matrix. The shapes and the background's trend reach every
pixel, and are solved for in its Schur complement.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from stemcore import fields
from stemcore.measure import mean_cell, shapes
from stemcore.measure.frame import SEED, UNFITTED, Frame
from stemcore.measure.kernels.band import factor, substitute
from stemcore.measure.kernels.normal import add_normal_equations
from stemcore.measure.kernels.records import (
    BY_SHAPE,
    BY_X,
    BY_Y,
    CURVATURE,
    ROW_FIELDS,
    SHAPE_SIZE,
    SLOPES,
    VALUE,
    Band,
    Pixels,
    Tiles,
)
from stemcore.measure.layout import Layout, find_pattern
from stemcore.measure.model import (
    FrameModel,
    background,
    column_light,
    frame_light,
    lights_of,
    row_effects,
    vibration_at,
)
from stemcore.measure.noise import Noise, stencil
from stemcore.measure.parts import Parts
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
from stemcore.runtime.parallel import run_tasks

_SMALL = 0.2  # the share of an error that is drawn, since only the linear part of its effect is wanted
_SLOPES_REACH = 3.0  # widths: further out, a column's slope says next to nothing of a shift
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

    def __init__(
        self, frame: Frame, start: FrameModel, parts: Parts, noise: Noise, background: fields.FieldPrior
    ) -> None:
        self.frame, self.start, self.parts = frame, start, parts
        self.noise, self.background_prior = noise, background
        self.row_priors: dict[int, fields.FieldPrior] = {}
        self.vibration_priors: dict[Wave, fields.FieldPrior] = {}
        self.scales = dict.fromkeys(shapes.GROUPS if parts.shape else (), 1.0)
        self.layout = Layout(len(start.columns), start.knots.shape, start.rows.shape[1])
        self.width = float(np.exp(start.shapes[:, shapes.LOG_WIDTH]).mean())
        self._boxes = frame.grid.boxes(start.columns, start.reach + frame.grid.pitch / 2)
        self._splines = frame.grid.splines(start.knot_spacing, start.knots.shape)
        self._trend_terms = _trend_terms(start, ~frame.outsiders, parts)
        self.trend = np.zeros(start.knots.shape)  # the knots' prior mean
        self.model = start
        self._drawn: tuple[FrameModel, Floats, Floats] | None = None
        self._slope_heights = start.columns[:, [2, 2]].copy()
        self._tables = shapes.make_tables(start.shapes, start.reach, frame.grid.pitch, by_shape=True)

    @property
    def fields(self) -> Flags:
        """Which of the rows' fields are in use."""
        return np.isin(np.arange(ROW_FIELDS), list(self.row_priors))

    def drawn(self) -> tuple[Floats, Floats]:
        """The columns' light with its slopes, and the background."""
        if self._drawn is None or self._drawn[0] is not self.model:
            model, grid = self.model, self.frame.grid
            light = frame_light(model, grid, lights_of(model, grid, self._boxes, self._tables), slopes=True)
            self._drawn = model, light, background(model, grid)
        return self._drawn[1:]

    def residuals(self) -> Floats:
        light, under = self.drawn()
        return np.asarray((self.frame.pixels - light[VALUE] - under) * self.frame.usable, np.float32)

    def effects(self) -> Floats:
        return row_effects(self.drawn()[0], self.model.pedestal)

    def effect_of(self, errors: Errors, draw: int) -> Floats:
        """What one draw of the errors does to the image."""
        shaken, grid, (tables, step) = errors.vibration, self.frame.grid, self._tables
        change = _SMALL * errors.shapes[:, draw]
        model = self._moved(_SMALL * errors.local[:, draw], change)
        by_shape, tables = tables[..., BY_SHAPE : BY_SHAPE + SHAPE_SIZE], tables[..., : CURVATURE + 1].copy()
        tables[..., :1] += by_shape @ change.reshape(-1, 1, SHAPE_SIZE, 1).astype(np.float32)
        moved = column_light(lights_of(model, grid, self._boxes, (tables, step)), grid)[VALUE] + background(model, grid)
        light, under = self.drawn()
        shifts = as_shifts(shaken.waves, shaken.estimates + _SMALL * shaken.errors[..., draw])
        x, y = vibration_at(shifts, grid.centres, model.row_length)
        return np.asarray((moved + x * light[BY_X] + y * light[BY_Y] - light[VALUE] - under) / _SMALL)

    def _pixels(self, residuals: Floats) -> Pixels:
        noise, frame = self.noise, self.frame
        kept = noise.kept(frame.usable).astype(np.uint8)
        arrays = residuals, 1 / noise.sds, stencil(noise.radius), noise.taps, kept, frame.signs
        return Pixels._make(np.ascontiguousarray(array) for array in arrays)

    def vibration_data(self, residuals: Floats) -> VibrationData:
        model, grid = self.model, self.frame.grid
        reach = np.minimum(_SLOPES_REACH * np.exp(model.shapes[model.site, :1]), model.reach)
        boxes = np.clip(grid.boxes(model.columns, reach), self._boxes[:, [0, 1, 0, 1]], self._boxes[:, [2, 3, 2, 3]])
        return VibrationData(model, lights_of(model, grid, self._boxes, self._tables), boxes, self._pixels(residuals))

    def _step_vibration(self, draws: int) -> VibrationStep:
        if not self.vibration_priors:
            return no_vibration(self.layout.row_count, draws)
        step = step_vibration(self.vibration_data(self.residuals()), self.vibration_priors, draws)
        (light, under), before = self.drawn(), self.model
        self.model = replace(before, vibration=as_shifts(step.waves, step.estimates))
        # It enters linearly, so the columns need not be drawn again.
        old, new = (
            vibration_at(model.vibration, self.frame.grid.centres, model.row_length) for model in (before, self.model)
        )
        light[VALUE] += np.sum((new - old) * light[BY_X : BY_Y + 1], axis=0)
        self._drawn = self.model, light, under
        return step

    def step(self, draws: int, choose_groups: bool) -> tuple[Errors, float]:
        """Also returns how far the columns moved, in their own standard errors."""
        layout, size, terms = self.layout, SLOPES * len(self.model.shapes), self._trend_terms.shape[1]
        precision, distances, truths = self._prior(draws)
        shaken = self._step_vibration(draws)
        band, goals, corner = self._equations(shaken, precision.tocoo())
        own_variances = 1 / layout.columns(band.values[band.place_of, 0])
        if not factor(band):
            raise InputError(UNFITTED)

        # Lanes: the trend, which only the knots' prior sees; the shapes; the residual; the draws.
        knots, goals = slice(layout.first_knot, layout.first_row), np.pad(goals, ((0, 0), (terms, 0)))
        pulled = precision @ np.column_stack([distances, truths])
        by_trend = self.background_prior.precision @ self._trend_terms
        goals[band.place_of, terms + size :] -= pulled
        goals[band.place_of[knots], :terms] = -by_trend
        reduced = np.pad(corner, ((terms, 0), (terms, 0)))
        reduced[:terms, :terms] = self._trend_terms.T @ by_trend + 1e-6 * np.eye(terms)
        reduced[:terms, terms + size :] = self._trend_terms.T @ pulled[knots]
        del pulled  # each such array is 25 MB in a large frame, on top of the band
        substitute(band, goals, False)
        reduced -= goals[:, : terms + size].T @ goals

        trend = np.linalg.solve(reduced[:terms, :terms], reduced[:terms, terms:])
        reduced, own = reduced[terms:, terms:] - reduced[terms:, :terms] @ trend, np.arange(size) % SLOPES < SHAPE_SIZE
        changes = self._solve_shapes(
            mean_cell.discounted(reduced, own, int(np.sum(~self.frame.outsiders))), choose_groups
        )
        padded = np.eye(size)[:, own] @ changes
        trend = trend[:, size:] - trend[:, :size] @ padded
        local = goals[:, terms + size :] - goals[:, : terms + size] @ np.vstack([trend, padded])
        del goals
        substitute(band, local, True)
        local, trend = local[band.place_of], (self._trend_terms @ trend).reshape(*layout.knot_shape, -1)

        steps = layout.columns(local)[~self.frame.outsiders, :2]
        moved = float(np.sqrt(np.mean(steps[..., 0] ** 2 / np.mean(steps[..., 1:] ** 2, axis=-1))))
        self.model, self.trend = (
            self._within_limits(self._moved(local[:, 0], changes[:, 0])),
            self.trend + trend[..., 0],
        )
        self._tables = shapes.make_tables(self.model.shapes, self.model.reach, self.frame.grid.pitch, by_shape=True)
        self._slope_heights = mean_cell.slope_heights(self.model, layout.columns(local)[:, 2, 1:], self.frame.outsiders)
        return Errors(local[:, 1:], changes[:, 1:], trend[..., 1:], truths, own_variances, shaken), moved

    def _prior(self, draws: int) -> tuple[sparse.csr_array, Floats, Floats]:
        """The local parameters' precision, their distances from their prior means, and draws of those distances."""
        layout, model, outsiders = self.layout, self.model, self.frame.outsiders[:, None]
        spreads = np.where(outsiders, _OUTSIDER_SD, _DAMPING) * self.width
        sds = np.hstack([spreads, spreads, np.where(outsiders, 3, 30)]).ravel()
        unused = sparse.eye_array(layout.row_count)
        rows = [self.row_priors[field].precision if self.fields[field] else unused for field in range(ROW_FIELDS)]
        precision = sparse.block_diag([sparse.diags_array(sds**-2), self.background_prior.precision, *rows], "csr")
        distances = (model.columns - self.start.columns) * outsiders, model.knots - self.trend, model.rows

        truths, rng = np.zeros((layout.count, draws)), np.random.default_rng([SEED, int(self.frame.signs[0, 0])])
        truths[: layout.first_knot] = sds[:, None] * rng.standard_normal((len(sds), draws))
        layout.knots(truths)[:] = self.background_prior.draw(rng, draws)
        for field, prior in self.row_priors.items():
            # Strips of one image share its rows, and so their simulated rows too.
            layout.rows(truths)[field] = prior.draw(np.random.default_rng([SEED, field]), draws)
        return precision, np.concatenate(distances, axis=None), truths

    def _equations(self, shaken: VibrationStep, prior: sparse.coo_array) -> tuple[Band, Floats, Floats]:
        """Of the data, with the prior's precision in the band too."""
        size, pixels, draws = SLOPES * len(self.model.shapes), self._pixels(self.residuals()), shaken.errors.shape[2]
        pattern = find_pattern(
            self.layout, self._boxes, self._splines, self.fields, pixels.kept > 0, self.noise.radius, prior.coords
        )
        band, border = pattern.empty_band(), np.zeros((self.layout.count, size + 1 + draws))
        first, second = pattern.place_of[prior.row], pattern.place_of[prior.col]
        band.values[first[first <= second], (second - first)[first <= second]] = prior.data[first <= second]
        lights = lights_of(self.model, self.frame.grid, self._boxes, self._tables)
        lights = lights._replace(slope_heights=self._slope_heights)
        waves = waves_at(shaken.waves, self.frame.grid.centres, self.model.row_length)
        model = lights, self._splines, (waves, np.ascontiguousarray(shaken.errors, np.float32))

        def add(tiles: Tiles) -> Floats:
            corner = np.zeros((size, size + 1 + draws))
            add_normal_equations(model, pixels, tiles, (band, border, corner))
            return corner

        upper, lower, seam = pattern.halves_and_seam()
        halves = dict(run_tasks(add, [(upper,), (lower,)], self.frame.threads, None))
        corner = halves[0] + halves[1] + add(seam)
        corner[:, :size] += np.triu(corner[:, :size], 1).T
        return band, border, corner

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
        change /= max(1, np.abs(change).max() / _LARGEST_CHANGE)
        rng = np.random.default_rng([SEED, int(self.frame.signs[-1, -1])])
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
