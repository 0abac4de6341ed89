"""Where the fit of a frame stands, and how the kernels see that."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from stemcore.fields import FieldPrior
from stemcore.measure import shapes
from stemcore.measure.frame import Cells, Frame
from stemcore.measure.kernels.records import (
    BY_SHAPE,
    BY_X,
    BY_Y,
    ROUND_PARTS,
    ROW_FIELDS,
    SHAPE_SIZE,
    VALUE,
    ColumnDerivatives,
    Whitened,
)
from stemcore.measure.layout import Layout, Scratch
from stemcore.measure.model import FrameModel, background, disturbance, frame_light, lights_of, row_effects
from stemcore.measure.noise import Noise
from stemcore.measure.tables import make_tables
from stemcore.measure.trend import trend_terms
from stemcore.measure.vibration import VibrationData, Wave
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.lanes import SINGLES

_LIGHT = ("columns", "shapes", "rows", "vibration")  # the parts of a model that its light depends on
_SHAKEN_REACH = 3.0  # widths: further out, a column's slope says next to nothing of the vibration


class FrameFit:
    """The estimates so far, and the priors and the noise that the next step will assume."""

    def __init__(self, frame: Frame, start: FrameModel, noise: Noise, background: FieldPrior) -> None:
        self.frame, self.start = frame, start
        self.noise, self.background_prior = noise, background
        self.row_priors: dict[int, FieldPrior] = {}
        self.vibration_priors: dict[Wave, FieldPrior] = {}
        self.scales = dict.fromkeys(shapes.GROUPS, 1.0)
        self.free: Flags = np.ones(SHAPE_SIZE, bool)  # the parameters of a shape that a step may change
        self.layout = Layout(len(start.columns), start.knots.shape, start.rows.shape[1])
        self.width = float(np.exp(start.shapes[:, shapes.LOG_WIDTH]).mean())
        self.trend_terms = trend_terms(start, ~frame.outsiders)
        self.trend = np.zeros(start.knots.shape)  # the knots' prior mean
        self.scratch = Scratch()
        self.needs_doubles = False  # single precision has failed it
        self._drawn: tuple[FrameModel, Floats, Floats] | None = None
        self.move_to(start, start.columns[:, [2, 2]])

    def move_to(self, model: FrameModel, slope_heights: Floats) -> None:
        """The slopes by the shapes' parameters will be taken at these heights; see `mean_cell`."""
        self.model, self._slope_heights = model, slope_heights
        self.tables = make_tables(model.shapes, model.reach, self.frame.grid.pitch, by_shape=True)

    def shake(self, vibration: Floats) -> None:
        """It enters linearly, so the columns need not be drawn again."""
        (light, under), before, grid = self.drawn(), self.model, self.frame.grid
        self.model = replace(before, vibration=vibration)
        light[VALUE] += disturbance(self.model, grid, light) - disturbance(before, grid, light)
        self._drawn = self.model, light, under

    @property
    def fields(self) -> Flags:
        """Which of the rows' fields are in use."""
        return np.array([field in self.row_priors for field in range(ROW_FIELDS)])

    @property
    def own_slopes(self) -> Flags:
        """For each of all the sites' slopes, whether it is by a free parameter, and not the mean cell's."""
        return np.tile(np.arange(self.free.sum() + len(ROUND_PARTS)) < self.free.sum(), len(self.model.shapes))

    def drawn(self) -> tuple[Floats, Floats]:
        """The columns' light with its slopes, and the background."""
        model, grid = self.model, self.frame.grid
        if self._drawn is None or self._drawn[0] is not model:
            is_kept = self._drawn and all(getattr(self._drawn[0], name) is getattr(model, name) for name in _LIGHT)
            light = self._drawn[1] if self._drawn and is_kept else frame_light(model, grid, self.tables)
            self._drawn = model, light, background(model, grid)
        return self._drawn[1:]

    def residuals(self) -> Floats:
        light, under = self.drawn()
        return np.asarray((self.frame.pixels - light[VALUE] - under) * self.frame.usable, np.float32)

    @cached_property
    def cells(self) -> Cells:
        """Not to be asked for before the first step, which moves the columns furthest."""
        return Cells.of(self.frame, self.model)

    def irregular_residuals(self) -> Floats:
        """What is learned or fitted apart from the shapes must not see their misfit, or it would take that up."""
        return self.cells.without_repeats(self.residuals())

    def effects(self) -> list[Floats]:
        return row_effects(self.drawn()[0], self.model)

    def pixels(self, residuals: Floats) -> Whitened:
        noise = self.noise
        weights, kept = np.ascontiguousarray(1 / noise.sds, np.float32), np.ascontiguousarray(noise.kept).view(np.uint8)
        return Whitened(noise.whiten(residuals), weights, noise.radius, noise.tap_rows, kept, self.frame.signs)

    def slopes(self, reach: Floats) -> ColumnDerivatives:
        """`reach` is each site's."""
        model, factors = self.model, np.zeros((len(self.model.site), 5 * SINGLES), np.float32)
        factors[:, [VALUE, SINGLES + VALUE]] = 1
        factors[:, [SINGLES + BY_X, SINGLES + BY_Y]] = model.columns[:, 2:]
        heights = np.repeat(self._slope_heights, (self.free.sum(), len(ROUND_PARTS)), axis=1)
        factors[:, 2 * SINGLES + BY_SHAPE :][:, : heights.shape[1]] = heights
        boxes = self.frame.grid.boxes(model.columns, reach[model.site, None])
        return ColumnDerivatives(
            self.tables.interleaved(self.free),
            boxes,
            *(part.reshape(len(factors), -1, SINGLES).copy() for part in (factors[:, :16], factors[:, 16:])),
        )

    def vibration_data(self, residuals: Floats) -> VibrationData:
        model = self.model
        slopes = self.slopes(np.minimum(_SHAKEN_REACH * np.exp(model.shapes[:, shapes.LOG_WIDTH]), model.reach))
        return VibrationData(model, lights_of(model, self.frame.grid, self.tables), slopes, self.pixels(residuals))
