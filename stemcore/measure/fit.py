"""The state of one strip's fit, which `gauss_newton` and `learning` update in turn."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stemcore.fields import FieldPrior
from stemcore.measure import shapes
from stemcore.measure.cells import Cells
from stemcore.measure.frame import Frame
from stemcore.measure.frontal import Scratch
from stemcore.measure.kernels.records import ROW_FIELDS, SHAPE_SIZE, VALUE
from stemcore.measure.layout import Layout
from stemcore.measure.mean_cell import JacobianHeights
from stemcore.measure.model import FrameModel, background, column_intensity, disturbance, row_effects
from stemcore.measure.noise import Noise
from stemcore.measure.own_shapes import OwnPriors, neighbourhoods
from stemcore.measure.ties import Ties
from stemcore.measure.trend import trend_terms
from stemcore.measure.vibration import Wave
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.parallel import Result, allowed_threads, allowing, run_all

_STARTING_MISFIT = 1e4  # about what round Gaussians of one height leave


class Prediction(NamedTuple):
    """The image that a model predicts, in its two parts."""

    model: FrameModel
    intensity: Floats  # (lanes, rows, pixels) of the columns, with its derivatives; see `column_intensity`
    background: Floats


class FrameFit:
    """The estimates so far, and the noise and the priors that the next Gauss-Newton step will assume."""

    def __init__(self, frame: Frame, start: FrameModel, noise: Noise, background_prior: FieldPrior) -> None:
        # The data, and what is fixed by the starting model.
        self.frame = frame
        self.start = start
        self.neighbourhoods = neighbourhoods(start, frame.is_measured, frame.spacing)
        self.width = float(start.core_widths.mean())  # of a typical column, in the image's pixels
        self.trend_terms = trend_terms(start, frame.is_measured)

        # What `learning` estimates between steps. A row field or a wave that has no prior is not fitted.
        self.noise = noise
        self.background_prior = background_prior
        self.row_priors: dict[int, FieldPrior] = {}
        self.vibration_priors: dict[Wave, FieldPrior] = {}
        self.own_priors = OwnPriors.generous(len(start.shapes), parts=0)
        self.ties: Ties | None = None
        self.mean_cell_misfit = _STARTING_MISFIT  # see `Cells.misfit`
        self.superlattice_misfit = 0.0

        # What a step estimates.
        self.move_to(start, JacobianHeights.as_they_are(start))
        self.trend = np.zeros(start.knots.shape)  # the prior mean of the background's knots
        self.width_slopes = np.zeros(len(start.shapes))  # of each site's log widths on its log heights
        self.shape_scales = dict.fromkeys(shapes.GROUPS, 1.0)  # of the prior sd of each group of shape parameters
        self.is_shape_free: Flags = np.ones(SHAPE_SIZE, bool)  # the shape parameters that a step may change
        self.given_shape_errors: Floats | None = None  # (parameters, draws) if other strips have fixed the shapes

        # What only saves time.
        self.scratch = Scratch()
        self.needs_doubles = False  # single precision has failed once, and is not tried again
        self._prediction: Prediction | None = None

    def move_to(self, model: FrameModel, heights: JacobianHeights) -> None:
        """Take new estimates, and the heights at which the Jacobian by the shapes will be evaluated.

        A model whose shapes, and whose columns' own, are unchanged can simply be assigned to `model`.
        """
        self.model = model
        self.jacobian_heights = heights
        self.tables = model.tables(self.frame.grid.pitch, by_shape=True)

    def set_vibration(self, vibration: Floats) -> None:
        """Take a new vibration. It enters the image linearly, so the columns need not be drawn again."""
        grid = self.frame.grid
        old = self.prediction()
        self.model = replace(old.model, vibration=vibration)
        change = disturbance(self.model, grid, old.intensity) - disturbance(old.model, grid, old.intensity)
        old.intensity[VALUE] += change
        self._prediction = old._replace(model=self.model)

    @property
    def layout(self) -> Layout:
        return Layout(len(self.start.columns), self.start.knots.shape, self.start.rows.shape[1], self.own_priors.parts)

    @property
    def fields_in_use(self) -> Flags:
        """Whether each of the rows' fields is fitted."""
        return np.array([field in self.row_priors for field in range(ROW_FIELDS)])

    @cached_property
    def cells(self) -> Cells:
        """The columns' cells. They are found once, so ask only after the first step, which moves columns furthest."""
        return Cells.of(self.frame, self.model)

    def prediction(self) -> Prediction:
        """Return the present model's image, drawing only the parts that have changed since the last call."""
        last = self._prediction
        if last is not None and last.model is self.model:
            return last
        if last is not None and _have_the_same_intensity(last.model, self.model):
            intensity = last.intensity
        else:
            intensity = column_intensity(self.model, self.frame.grid, self.tables)
        self._prediction = Prediction(self.model, intensity, background(self.model, self.frame.grid))
        return self._prediction

    def residuals(self) -> Floats:
        """Return the pixels less the prediction, with zeros where they are not usable."""
        predicted = self.prediction()
        residuals = self.frame.pixels - predicted.intensity[VALUE] - predicted.background
        return np.asarray(residuals * self.frame.usable, np.float32)

    def irregular_residuals(self) -> Floats:
        """Return the residuals less what repeats in every cell.

        That part is the shapes' misfit. The noise and the vibration must not see it, or they would take it up.
        """
        return self.cells.without_repeats(self.residuals())

    def row_effects(self) -> list[Floats]:
        """Return the image's derivative by each of the rows' fields."""
        return row_effects(self.prediction().intensity, self.model)


def on_each(function: Callable[..., Result], fits: Sequence[FrameFit], *arguments: Sequence[Any]) -> list[Result]:
    """Call a function with each fit and its further arguments, side by side where the caller allows threads."""

    def call(fit: FrameFit, *own: Any) -> Result:
        with allowing(fit.frame.threads):
            return function(fit, *own)

    return run_all(call, list(zip(fits, *arguments, strict=True)), allowed_threads())


def _have_the_same_intensity(first: FrameModel, second: FrameModel) -> bool:
    """Return whether two models share every array that the columns' intensity depends on. Those arrays are frozen."""
    return (
        first.columns is second.columns
        and first.shapes is second.shapes
        and first.own_shapes is second.own_shapes
        and first.rows is second.rows
        and first.vibration is second.vibration
    )
