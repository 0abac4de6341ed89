"""The whole frame as a function of its parameters.

    pixel (x, y) = (1 + gain_y) · Σ height_j · shape_j((x, y) − shift_y − (x_j, y_j))
                   − vibration_y(x) · (the sum's gradient)
                   + background + gain_y · pedestal + offset_y + blur_y · (the sum's curvature in y)

A column's shape is its site's, with a width and an ellipse of its own.
Here x runs along the scan's rows, and both are measured from the corner of the part of the image that is fitted.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from stemcore.measure.kernels.intensity import draw_columns
from stemcore.measure.kernels.records import (
    BLUR,
    BY_SHAPE,
    BY_WIDTH_TWICE,
    BY_X,
    BY_Y,
    CURVATURE,
    DRAWN_LANES,
    GAIN,
    HEIGHT,
    OFFSET,
    SHIFT_X,
    SHIFT_Y,
    VALUE,
    XY,
    PlacedColumns,
    Splines,
)
from stemcore.measure.shapes import LOG_WIDTH
from stemcore.measure.tables import Tables, make_tables
from stemcore.runtime.arrays import Floats, Ints, freeze_arrays
from stemcore.runtime.lanes import LINE
from stemcore.runtime.parallel import in_bands


@dataclass(frozen=True, eq=False)
class FrameModel:
    """The parameters of a frame, or of one strip of it. Lengths are in the image's pixels."""

    site: Ints  # (n,) of each column
    columns: Floats  # (n, 3) x, y, height
    shapes: Floats  # (sites, SHAPE_SIZE)
    own_shapes: Floats  # (n, OWN_SIZE) what each column adds to its site's log width and ellipse
    reach: float  # the distance from a column at which its shape ends
    rows: Floats  # (ROW_FIELDS, rows of the grid that it is drawn on)
    vibration: Floats  # (2, waves, rows) shifts in x and y, of each of `row_waves`
    row_length: float
    knots: Floats  # the coefficients of the background's splines
    knot_spacing: float
    pedestal: float = 0.0  # the part of the background that is electrons, and so changes with the gain

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def core_widths(self) -> Floats:
        """The sd of each site's central Gaussian."""
        return np.exp(self.shapes[:, LOG_WIDTH])

    def tables(self, pitch: int, by_shape: bool) -> Tables:
        """Tabulate the columns' shapes; see `make_tables`."""
        return make_tables(self.shapes, self.site, self.own_shapes[:, LOG_WIDTH], self.reach, pitch, by_shape)

    def in_knots(self, points: Floats) -> Floats:
        """Convert points (x, y) to fractional indices (row, column) of `knots`."""
        return points[:, ::-1] / self.knot_spacing + 0.5


@dataclass(frozen=True)
class Grid:
    """The fitted pixels, each the mean of `pitch` by `pitch` of the image's."""

    shape: tuple[int, int]
    pitch: int

    @property
    def first(self) -> float:
        """The centre of the first fitted pixel, in the image's pixels."""
        return (self.pitch - 1) / 2

    @property
    def centres(self) -> Floats:
        """The centres of the fitted pixels along a row, in the image's pixels."""
        return self.first + self.pitch * np.arange(self.shape[1], dtype=float)

    def in_fitted_pixels(self, points: Floats) -> Floats:
        """Convert coordinates from the image's pixels to fractional indices of the fitted ones."""
        return (points - self.first) / self.pitch

    def boxes(self, points: Floats, reach: float | Floats) -> Ints:
        """Return (left, top, right, bottom) of the fitted pixels within reach of each point."""
        height, width = self.shape
        corners = [np.ceil((points - self.first + side * reach) / self.pitch) for side in (-1, 1)]
        return np.clip(np.hstack(corners), 0, (width, height, width, height)).astype(np.int64, order="C")

    def splines(self, spacing: float, counts: tuple[int, ...]) -> tuple[Splines, Splines]:
        """Return the background's splines down the frame and across it, for these numbers of knots."""
        down, across = (self._splines(length, spacing, count) for length, count in zip(self.shape, counts, strict=True))
        return down, across

    def _splines(self, length: int, spacing: float, knots: int) -> Splines:
        first, along = np.divmod((self.first + self.pitch * np.arange(length)) / spacing, 1)
        values = np.column_stack([(1 - along) ** 2 / 2, 0.5 + along * (1 - along), along**2 / 2])
        return Splines(first.astype(np.int64), values.astype(np.float32), knots)


def knot_counts(shape: tuple[int, ...], spacing: float) -> tuple[int, ...]:
    """Return how many knots the background of an image of this shape has along each axis."""
    return tuple(int(side / spacing) + 3 for side in shape)


def row_waves(x: Floats, length: float, count: int) -> Floats:
    """Return (points, count) cosines of 1, 2 and more half periods in a row, each with a mean square of 1."""
    along = np.clip((x + 0.5) / length, 0, 1)
    return np.sqrt(2) * np.cos(np.outer(along, np.pi * np.arange(1, count + 1)))


def vibration_at(vibration: Floats, x: Floats, row_length: float) -> Floats:
    """Return the vibration's (2, rows, points) shifts at these places along the rows."""
    count = vibration.shape[1]
    waves = row_waves(x, row_length, count).astype(np.float32)
    by_row = vibration.swapaxes(1, 2).astype(np.float32, order="C").reshape(-1, count)
    return np.dot(by_row, waves.T).reshape(2, -1, len(x))


def placed_columns(model: FrameModel, grid: Grid, tables: Tables) -> PlacedColumns:
    """Convert the columns and the rows' shifts to steps of the tables, as the kernels take them."""
    steps_a_pixel = tables.stride / grid.pitch
    values = np.array(model.columns, float, order="C")
    values[:, XY] = (values[:, XY] - grid.first) * steps_a_pixel
    rows = model.rows.copy()
    rows[[SHIFT_X, SHIFT_Y]] *= steps_a_pixel
    boxes = grid.boxes(model.columns[:, XY], model.reach)
    return PlacedColumns(
        tables.stride, tables.side, model.site.astype(np.int64), tables.of_columns, values, boxes, rows
    )


def undisturbed_intensity(model: FrameModel, grid: Grid, tables: Tables, lanes: int = CURVATURE + 1) -> Floats:
    """Draw the columns with the rows' shifts and gains, as (lanes, rows, pixels) for the first lanes of the tables.

    The derivatives are the tables'. The values also follow how each column's own shape differs from its table's.
    """
    height, width = grid.shape
    intensity = np.zeros((lanes, height, width + LINE), np.float32)
    weights = np.zeros((len(model.site), DRAWN_LANES), np.float32)
    weights[:, :lanes] = 1
    weights[:, BY_SHAPE:] = model.own_shapes
    weights[:, BY_SHAPE + LOG_WIDTH] -= tables.widening[tables.of_columns]
    weights[:, BY_WIDTH_TWICE] = weights[:, BY_SHAPE + LOG_WIDTH] ** 2 / 2
    weights *= model.columns[:, [HEIGHT]]
    columns = placed_columns(model, grid, tables)
    gains = 1 + model.rows[GAIN, :, None].astype(np.float32)

    def draw(rows: slice) -> None:
        draw_columns(columns, rows.start, rows.stop, tables.planes, weights, intensity)
        intensity[:, rows] *= gains[rows]

    in_bands(draw, grid.shape)
    return intensity[..., :width]


def disturbance(model: FrameModel, grid: Grid, intensity: Floats) -> Floats:
    """Return what the rows' blur and the vibration add to the columns' intensity, to first order."""
    added = model.rows[BLUR, :, None].astype(np.float32) * intensity[CURVATURE]
    if model.vibration.size:
        shift_x, shift_y = vibration_at(model.vibration, grid.centres, model.row_length)
        added += shift_x * intensity[BY_X] + shift_y * intensity[BY_Y]
    return added


def column_intensity(model: FrameModel, grid: Grid, tables: Tables | None = None) -> Floats:
    """Draw all the columns as the scan sees them, as (lanes, rows, pixels): VALUE, BY_X, BY_Y and CURVATURE."""
    if tables is None:
        tables = model.tables(grid.pitch, by_shape=False)
    intensity = undisturbed_intensity(model, grid, tables)
    intensity[VALUE] += disturbance(model, grid, intensity)
    return intensity


def row_effects(intensity: Floats, model: FrameModel) -> list[Floats]:
    """Return the image's derivative by each of the rows' fields, given its `column_intensity`."""
    gains = (1 + model.rows[GAIN, :, None]).astype(np.float32)
    by_gain = intensity[VALUE] / gains + np.float32(model.pedestal)
    by_offset = np.broadcast_to(np.float32(1), by_gain.shape)
    return [intensity[BY_X], intensity[BY_Y], by_gain, by_offset, intensity[CURVATURE]]


def background(model: FrameModel, grid: Grid) -> Floats:
    """Draw the background, with the rows' offsets and what their gains do to the pedestal."""
    down, across = grid.splines(model.knot_spacing, model.knots.shape)
    knots_by_pixel = model.knots.astype(np.float32)[:, across.first[:, None] + np.arange(3)]
    lines = np.einsum("mkn,kn->mk", knots_by_pixel, across.values)  # one for each row of knots
    image = np.empty(grid.shape, np.float32)
    starts = np.searchsorted(down.first, np.arange(down.knots - 1)).tolist()
    for knot, (top, bottom) in enumerate(itertools.pairwise(starts)):
        np.matmul(down.values[top:bottom], lines[knot : knot + 3], out=image[top:bottom])
    offsets = model.rows[OFFSET] + model.pedestal * model.rows[GAIN]
    image += offsets[:, None].astype(np.float32)
    return image
