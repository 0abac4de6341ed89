"""The whole frame as a function of its parameters.

    pixel (x, y) = (1 + gain_y) · Σ height_j · shape((x, y) − shift_y − (x_j, y_j))
                   − vibration_y(x) · (the sum's gradient)
                   + background + gain_y · pedestal + offset_y + blur_y · (the sum's curvature in y)

Here x runs along the scan's rows, and both are measured from the corner of the part of the image that is fitted.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from stemcore.measure.kernels.intensity import draw_columns
from stemcore.measure.kernels.records import (
    BLUR,
    BY_X,
    BY_Y,
    CURVATURE,
    GAIN,
    OFFSET,
    SHIFT_X,
    SHIFT_Y,
    VALUE,
    PlacedColumns,
    Splines,
)
from stemcore.measure.tables import Tables, make_tables
from stemcore.runtime.arrays import Floats, Ints, freeze_arrays
from stemcore.runtime.lanes import LINE
from stemcore.runtime.parallel import in_bands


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
        return np.clip(np.hstack(ends), 0, self.shape[::-1] * 2).astype(np.int64, order="C")

    def splines(self, spacing: float, counts: tuple[int, ...]) -> tuple[Splines, Splines]:
        """Down, then across."""
        found = []
        for length, count in zip(self.shape, counts, strict=True):
            first, along = np.divmod((self.first + self.pitch * np.arange(length)) / spacing, 1)
            values = np.column_stack([(1 - along) ** 2 / 2, 0.5 + along * (1 - along), along**2 / 2])
            found.append(Splines(first.astype(np.int64), values.astype(np.float32), count))
        return found[0], found[1]


def knot_counts(shape: tuple[int, ...], spacing: float) -> tuple[int, ...]:
    return tuple(int(side / spacing) + 3 for side in shape)


def row_waves(x: Floats, length: float, count: int) -> Floats:
    """(points, count): cosines of 1, 2 and more half periods in a row, each with a mean square of 1."""
    return np.asarray(np.sqrt(2) * np.cos(np.outer(np.clip((x + 0.5) / length, 0, 1), np.pi * np.arange(1, count + 1))))


def vibration_at(vibration: Floats, x: Floats, row_length: float) -> Floats:
    """(2, rows, points) shifts."""
    waves = row_waves(x, row_length, vibration.shape[1]).astype(np.float32)
    by_row = vibration.swapaxes(1, 2).astype(np.float32, order="C").reshape(-1, vibration.shape[1])
    return np.asarray(np.dot(by_row, waves.T).reshape(2, -1, len(x)))


def lights_of(model: FrameModel, grid: Grid, tables: Tables) -> PlacedColumns:
    steps, rows = tables.stride / grid.pitch, model.rows.copy()
    rows[[SHIFT_X, SHIFT_Y]] *= steps
    columns = np.ascontiguousarray((model.columns - (grid.first, grid.first, 0)) * (steps, steps, 1))
    boxes = grid.boxes(model.columns, model.reach)
    return PlacedColumns(tables.stride, tables.values.shape[2], model.site.astype(np.int64), columns, boxes, rows)


def bare_light(model: FrameModel, grid: Grid, tables: Tables) -> Floats:
    """(lanes, rows, pixels): the columns' light as the shifted rows see it, with any slopes that the tables have."""
    light = np.zeros((len(tables.planes), grid.shape[0], grid.shape[1] + LINE), np.float32)
    lights, gains = lights_of(model, grid, tables), 1 + model.rows[GAIN, :, None].astype(np.float32)

    def draw(rows: slice) -> None:
        draw_columns(lights, rows.start, rows.stop, tables.planes, light)
        light[:, rows] *= gains[rows]

    in_bands(draw, grid.shape)
    return light[..., :-LINE]


def disturbance(model: FrameModel, grid: Grid, light: Floats) -> Floats:
    """What the rows' blur and the vibration add to the light, from its slopes."""
    found = model.rows[BLUR, :, None].astype(np.float32) * light[CURVATURE]
    if model.vibration.size:
        x, y = vibration_at(model.vibration, grid.centres, model.row_length)
        found += x * light[BY_X] + y * light[BY_Y]
    return np.asarray(found)


def frame_light(model: FrameModel, grid: Grid, tables: Tables | None = None) -> Floats:
    """(lanes, rows, pixels): all the columns' light, and its slopes."""
    light = bare_light(model, grid, tables or make_tables(model.shapes, model.reach, grid.pitch, by_shape=False))
    light[VALUE] += disturbance(model, grid, light)
    return light


def row_effects(light: Floats, model: FrameModel) -> list[Floats]:
    """What a change in each field of the rows does, from `frame_light`."""
    offset = np.broadcast_to(np.float32(1), light.shape[1:])
    gain = light[VALUE] / (1 + model.rows[GAIN, :, None]).astype(np.float32) + np.float32(model.pedestal)
    return [light[BY_X], light[BY_Y], gain, offset, light[CURVATURE]]


def background(model: FrameModel, grid: Grid) -> Floats:
    """With the rows' offsets."""
    down, across = grid.splines(model.knot_spacing, model.knots.shape)
    lines = np.einsum(
        "mkn,kn->mk", model.knots.astype(np.float32)[:, across.first[:, None] + np.arange(3)], across.values
    )
    found = np.empty(grid.shape, np.float32)
    starts = np.searchsorted(down.first, np.arange(down.knots - 1)).tolist()
    for knot, (top, bottom) in enumerate(itertools.pairwise(starts)):
        np.matmul(down.values[top:bottom], lines[knot : knot + 3], out=found[top:bottom])
    found += (model.rows[OFFSET] + model.pedestal * model.rows[GAIN])[:, None].astype(np.float32)
    return found
