"""The used columns as they were measured, and each A column's offset and displacement, with their errors."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, B, Columns
from stemcore.infer.posterior import ColumnEstimates, ColumnPosterior
from stemcore.maps.square_pixels import in_square_pixels
from stemcore.measure.measurement import Measurement, pooled_covariances
from stemcore.runtime.arrays import Floats, frozen

_FAINTEST_NEIGHBOURS = 0.25  # of their mean height: a sum that noise takes near zero would make an offset enormous


@dataclass(frozen=True, eq=False)
class Regressors:
    """Each A column's offset and displacement, with draws of their errors."""

    values: Floats  # (n_A, 4) the offset in x and y, then the displacement
    errors: Floats  # (draws, n_A, 4)
    covariances: Floats  # (n_A, 4, 4)

    @property
    def shared_displacement_sds(self) -> Floats:
        """The sds of the errors of the mean displacement, in x and in y."""
        return np.asarray(np.sqrt(np.mean(self.errors[..., 2:].mean(axis=1) ** 2, axis=0)))


def measured_columns(measurement: Measurement, columns: Columns) -> ColumnEstimates:
    """Give each used column's estimates and their covariance. No lattice pulls on them."""
    means = columns.of_used(measurement.columns)
    errors = columns.of_used(measurement.errors, axis=1)
    sds = columns.of_used(np.sqrt(measurement.own_variances))
    a, b = (
        ColumnPosterior(means[site], pooled_covariances(errors[site], sds[site], means[site][:, :2])) for site in (A, B)
    )
    regressors = measured_regressors(measurement, columns)
    return ColumnEstimates((a, b), frozen(regressors.values), frozen(regressors.covariances))


def measured_regressors(measurement: Measurement, columns: Columns) -> Regressors:
    """Work out each A column's offset and displacement, and carry the columns' errors to them to first order."""
    around = columns.neighbours
    count = around.shape[1]
    measurement = in_square_pixels(measurement, columns.pixel_sides)
    a, b = columns.of_used(measurement.columns)
    a_errors, b_errors = columns.of_used(measurement.errors, axis=1)
    a_variances, b_variances = columns.of_used(measurement.own_variances)
    centres = b[around, :2].mean(axis=1)
    sums = count * np.maximum(b[around, 2].mean(axis=1), _FAINTEST_NEIGHBOURS * abs(b[:, 2].mean()))
    weights = (b[around, :2] - centres[:, None]) / sums[:, None, None]
    offsets = np.einsum("nkp,nk->np", weights, b[around, 2])
    offset_errors = np.zeros_like(a_errors[..., :2])
    displacement_errors = a_errors[..., :2].copy()
    for weight, places in zip(weights.swapaxes(0, 1), around.T, strict=True):
        offset_errors += (weight - offsets / sums[:, None]) * b_errors[:, places, 2:]  # a common factor cancels
        displacement_errors -= b_errors[:, places, :2] / count
    errors = np.dstack([offset_errors, displacement_errors])
    offset_variances = np.einsum("nkp,nk->np", weights**2, b_variances[around, 2])
    displacement_variances = a_variances[:, :2] + b_variances[around, :2].mean(axis=1) / count
    sds = np.sqrt(np.hstack([offset_variances, displacement_variances]) + 1e-30)
    covariances = pooled_covariances(errors, sds, a[:, :2])
    return Regressors(np.hstack([offsets, a[:, :2] - centres]), errors, covariances)
