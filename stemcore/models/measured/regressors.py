"""Each A column's offset and displacement as they were measured, with their errors."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import Columns
from stemcore.measure.measurement import Measurement, pooled_covariances
from stemcore.runtime.arrays import Floats

_FAINTEST_NEIGHBOURS = 0.25  # of their mean height: a sum that noise takes near zero would make an offset enormous


@dataclass(frozen=True, eq=False)
class Regressors:
    """Draws of errors are along the first axis. The offset is linear in the heights, with their sums as measured."""

    heights: Floats  # (n_B,)
    height_errors: Floats  # less each draw's part that is common to all, or in proportion to their deviations
    height_sds: Floats
    weights: Floats  # (n_A, k, 2) of each neighbour's height in the offset
    offsets: Floats  # (n_A, 2)
    offset_errors: Floats  # that follow from `height_errors`
    scale_errors: Floats  # (draws,) the relative error common to all offsets, which comes of the shapes'
    displacements: Floats
    displacement_errors: Floats
    displacement_covariances: Floats  # (n_A, 2, 2)


def measured_regressors(measurement: Measurement, columns: Columns, floor: float = 0.0) -> Regressors:
    """`floor` is added to each height where it serves as a weight."""
    around = columns.neighbours
    a, b = columns.of_used(measurement.columns)
    a_errors, b_errors = columns.of_used(measurement.errors.astype(float), axis=1)
    a_variances, b_variances = columns.of_used(measurement.own_variances)
    heights, centres = b[:, 2], b[around, :2].mean(axis=1)
    sums = np.maximum((heights + floor)[around].mean(axis=1), _FAINTEST_NEIGHBOURS * abs(np.mean(heights + floor)))
    weights = (b[around, :2] - centres[:, None]) / (around.shape[1] * sums[:, None, None])
    offsets = np.einsum("nkp,nk->np", weights, heights[around])

    errors, deviations = b_errors[..., 2], heights - heights.mean()
    common, stretch = errors.mean(axis=1), errors @ deviations / max(deviations @ deviations, 1e-300)
    own = errors - common[:, None] - np.outer(stretch, deviations)
    sds = np.sqrt(pooled_covariances(own[..., None], np.sqrt(b_variances[:, 2:]), b[:, :2]).ravel())
    moves = a_errors[..., :2] - sum(b_errors[:, places, :2] for places in around.T) / around.shape[1]
    scales = np.sqrt(a_variances[:, :2] + b_variances[around, :2].mean(axis=1) / around.shape[1])
    return Regressors(
        heights=heights,
        height_errors=own,
        height_sds=sds,
        weights=weights,
        offsets=offsets,
        offset_errors=np.asarray(sum(weights[:, k] * own[:, places, None] for k, places in enumerate(around.T))),
        scale_errors=stretch - common / np.mean(sums),
        displacements=a[:, :2] - centres,
        displacement_errors=moves,
        displacement_covariances=pooled_covariances(moves, scales, a[:, :2]),
    )
