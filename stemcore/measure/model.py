"""The whole frame as a function of its parameters.

    pixel (x, y) = (1 + gain_y) · Σ height_j · shape((x, y) − shift_y − (x_j, y_j))
                   − vibration_y(x) · (the sum's gradient)
                   + background + gain_y · pedestal + offset_y + blur_y · (the sum's curvature in y)

Here x runs along the scan's rows, and both are measured from the corner of the part of the image that is fitted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stemcore.measure.kernels.light import draw_light
from stemcore.measure.kernels.records import (
    BLUR,
    BY_X,
    BY_Y,
    CURVATURE,
    GAIN,
    OFFSET,
    VALUE,
    Lights,
    Splines,
)
from stemcore.measure.shapes import make_tables
from stemcore.runtime.arrays import Floats, Ints, freeze_arrays


@dataclass(frozen=True, eq=False)
class FrameModel:
    site: Ints
    columns: Floats  # (n, 3) x, y, height
    shapes: Floats  # (sites, SHAPE_SIZE)
    reach: float
    rows: Floats  # (ROW_FIELDS, rows of the grid that it is drawn on)
    vibration: Floats  # (2, waves, rows) shifts in x and y, of each of `row_waves`
    row_length: float
    knots: Floats  # the background's coefficients
    knot_spacing: float
    pedestal: float = 0.0  # the part of the background that is electrons, and so changes with the gain

    def __post_init__(self) -> None:
        freeze_arrays(self)


@dataclass(frozen=True)
class Grid:
    """The fitted pixels, each the mean of `pitch` by `pitch` of the image's."""

    shape: tuple[int, int]
    pitch: int

    @property
    def first(self) -> float:
        """The centre of the first."""
        return (self.pitch - 1) / 2

    @property
    def centres(self) -> Floats:
        """Along a row."""
        return self.first + self.pitch * np.arange(self.shape[1], dtype=float)

    def boxes(self, points: Floats, reach: float | Floats) -> Ints:
        ends = [np.ceil((points[:, :2] - self.first + side * reach) / self.pitch) for side in (-1, 1)]
        return np.clip(np.hstack(ends), 0, self.shape[::-1] * 2).astype(np.int64)

    def splines(self, spacing: float, counts: tuple[int, ...]) -> tuple[Splines, Splines]:
        """Down, then across."""
        found = []
        for length, count in zip(self.shape, counts, strict=True):
            first, along = np.divmod((self.first + self.pitch * np.arange(length)) / spacing, 1)
            values = np.column_stack([(1 - along) ** 2 / 2, 0.5 + along * (1 - along), along**2 / 2])
            found.append(Splines(first.astype(np.int64), values, count))
        return found[0], found[1]


def knot_counts(shape: tuple[int, ...], spacing: float) -> tuple[int, ...]:
    return tuple(int(side / spacing) + 3 for side in shape)


def row_waves(x: Floats, length: float, count: int) -> Floats:
    """(points, count): cosines of 1, 2 and more half periods in a row, each with a mean square of 1."""
    return np.asarray(np.sqrt(2) * np.cos(np.outer(np.clip((x + 0.5) / length, 0, 1), np.pi * np.arange(1, count + 1))))


def vibration_at(vibration: Floats, x: Floats, row_length: float) -> Floats:
    """(2, rows, points) shifts."""
    waves = row_waves(x, row_length, vibration.shape[1]).astype(np.float32)
    return np.asarray(vibration.swapaxes(1, 2).astype(np.float32) @ waves.T)


def lights_of(
    model: FrameModel, grid: Grid, boxes: Ints | None = None, tables: tuple[Floats, float] | None = None
) -> Lights:
    boxes = grid.boxes(model.columns, model.reach + 1) if boxes is None else boxes
    tables = tables or make_tables(model.shapes, model.reach, grid.pitch, by_shape=False)
    columns = np.ascontiguousarray(model.columns - (grid.first, grid.first, 0))
    return Lights(
        float(grid.pitch),
        model.site.astype(np.int64),
        columns,
        columns[:, [2, 2]].copy(),
        boxes,
        *tables,
        model.rows.copy(),
        model.pedestal,
    )


def column_light(lights: Lights, grid: Grid, slopes: bool = False) -> Floats:
    """(lanes, rows, pixels): the columns' light as the rows see it; and if asked, the lanes up to its slope by y."""
    blur = lights.rows[BLUR, :, None].astype(np.float32)
    lanes = 1 + (BY_Y if slopes else CURVATURE if blur.any() else VALUE)
    light = np.zeros((lanes, *grid.shape), np.float32)
    stride, side = round(lights.pitch / lights.step), lights.tables.shape[2]
    places = np.minimum(np.arange(stride + 1)[:, None] + np.arange(0, side, stride), side - 1)
    by_lane = np.moveaxis(lights.tables[..., :lanes], -1, 0).reshape(lanes, -1, side)
    draw_light(lights._replace(tables=np.ascontiguousarray(lights.tables)), np.take(by_lane, places, axis=2), light)
    light *= 1 + lights.rows[GAIN, :, None].astype(np.float32)
    if lanes > CURVATURE:
        light[VALUE] += blur * light[CURVATURE]
    return light


def frame_light(model: FrameModel, grid: Grid, lights: Lights | None = None, slopes: bool = False) -> Floats:
    """`column_light`, shaken by the vibration."""
    light = column_light(lights or lights_of(model, grid), grid, slopes or bool(model.vibration.size))
    if model.vibration.size:
        x, y = vibration_at(model.vibration, grid.centres, model.row_length)
        light[VALUE] += x * light[BY_X] + y * light[BY_Y]
    return light


def row_effects(light: Floats, pedestal: float) -> Floats:
    """(ROW_FIELDS, rows, pixels): what a change in each field of the rows does, from `column_light` with slopes."""
    return np.array(
        [light[BY_X], light[BY_Y], light[VALUE] + np.float32(pedestal), np.ones_like(light[0]), light[CURVATURE]]
    )


def background(model: FrameModel, grid: Grid) -> Floats:
    """With the rows' offsets."""
    down, across = (
        sparse.csr_array(
            (axis.values.ravel(), (axis.first[:, None] + np.arange(3)).ravel(), 3 * np.arange(len(axis.first) + 1)),
            (len(axis.first), axis.knots),
            np.float32,
        )
        for axis in grid.splines(model.knot_spacing, model.knots.shape)
    )
    offsets = (model.rows[OFFSET] + model.pedestal * model.rows[GAIN])[:, None].astype(np.float32)
    return np.asarray(down @ (across @ model.knots.T.astype(np.float32)).T + offsets)
