"""Covariances between the cells of a stencil: of a variable's true field, and of the measurement's errors.

A field has a part that is each column's own (the nugget), and a smooth part with a powered exponential covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.infer.layout import Layout
from stemcore.infer.variables import REACH, Variable
from stemcore.runtime.arrays import Floats, Ints

_MOST_POOLED = 2000  # cells; more would only cost time
_BORROWED = 4  # cells' worth of the whole crystal's errors that each pattern takes on
_NEGLIGIBLE = 1e-3  # correlation


class FieldShape(NamedTuple):
    """The parameters of a field's covariance, each an array over parameter points."""

    nugget_sd: Floats
    smooth_size: Floats  # the smooth part's root semivariance between neighbours, which the data fix best
    range: Floats  # in spacings
    power: Floats  # of the distance: 1 is the paper's exponential, and 2 a Gaussian


class FieldParts(NamedTuple):
    """The covariances of a field's two parts."""

    nugget: Floats
    smooth: Floats


def pooled_errors(errors: Floats, layout: Layout) -> list[Floats]:
    """Estimate each pattern's covariance of errors over its cells and variables, from draws (draws, n, variables).

    Each is a sum of squares, and so a covariance even in the directions that have hardly any noise.
    """
    by_cell = np.ascontiguousarray(np.moveaxis(errors - errors.mean(axis=1, keepdims=True), 0, -1))

    def covariance(rows: Ints) -> Floats:
        sampled = rows[:: 1 + len(rows) // _MOST_POOLED]
        drawn = by_cell[sampled].reshape(len(sampled), -1, len(errors))
        return np.asarray(np.mean(drawn @ drawn.swapaxes(1, 2), axis=0) / len(errors))

    # Cells at the crystal's edge are measured less well; but a rare pattern must borrow from the rest.
    return [
        np.average([covariance(rows), covariance(layout.whole[:, steps])], axis=0, weights=(len(rows), _BORROWED))
        for steps, rows in layout.patterns
    ]


def _smooth_covariance(distances: Floats, shape: FieldShape) -> Floats:
    """Give the smooth part's covariance at these distances, with the parameter points along a last axis."""
    sill = shape.smooth_size**2 / -np.expm1(-(shape.range**-shape.power))
    logs = np.log(np.maximum(distances, 1e-300))[..., None] - np.log(shape.range)  # a power is several times as slow
    return np.asarray(sill * np.exp(-np.exp(shape.power * logs)))


class TrueField:
    """The covariance of a variable's true values.

    Both parts pass through the quantity's own formula, so cells that share columns are alike as they should be.
    """

    def __init__(self, variable: Variable, layout: Layout) -> None:
        self._variable = variable
        self._vectors = layout.vectors
        lags, self._lag_of = layout.lags()
        felt = np.argwhere(np.abs(variable.correlations) > _NEGLIGIBLE)
        steps = felt - 2 * REACH
        weights = variable.correlations[tuple(felt.T)]
        self._nugget = (lags[:, None] == steps).all(axis=2) @ weights
        if variable.is_gradient:
            steps = np.zeros((1, 2), int)
            weights = np.ones(1)
        # The smooth part at each lag is a weighted sum over a few distances, and `_sums` holds those weights.
        distances = np.linalg.norm((lags[:, None] - steps) @ layout.vectors, axis=2)
        self._distances, at = np.unique(distances.round(9), return_inverse=True)
        self._sums = np.zeros((len(lags), len(self._distances)))
        np.add.at(self._sums, (np.arange(len(lags))[:, None], at.reshape(distances.shape)), weights)

    def at_stencil_lags(self, shape: FieldShape) -> FieldParts:
        """Give the covariances between the stencil's cells, as (`Layout.lags`, points)."""
        nugget = self._nugget[:, None] * shape.nugget_sd**2
        smooth = self._sums @ _smooth_covariance(self._distances, shape)
        return FieldParts(nugget, smooth)

    def variance(self, shape: FieldShape) -> Floats:
        nugget, smooth = self.at_stencil_lags(shape)
        no_lag = self._lag_of[0, 0]
        return np.asarray(nugget[no_lag] + smooth[no_lag])

    def on_torus(self, lags: Ints, shape: FieldShape) -> FieldParts:
        """Give the covariances for one parameter point, over a grid of lags that wraps round."""
        smooth = _smooth_covariance(np.linalg.norm(lags @ self._vectors, axis=-1), shape)[..., 0]
        nugget = np.where(lags.any(axis=-1), 0.0, shape.nugget_sd[0] ** 2)
        correlations = self._variable.correlations
        if not self._variable.is_gradient:
            smooth = ndimage.convolve(smooth, correlations, mode="wrap")
        return FieldParts(ndimage.convolve(nugget, correlations, mode="wrap"), smooth)
