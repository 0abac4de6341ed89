"""Join the strips' results, which share their shapes and overlap."""

from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import X
from stemcore.measure.scan import Scan
from stemcore.measure.strip_fit import FittedStrip
from stemcore.measure.strips import blend_weights
from stemcore.runtime.arrays import Floats


class Blended(NamedTuple):
    """All the measured columns of a scan."""

    columns: Floats  # (n, 3)
    errors: Floats  # (draws, n, 3)
    own_variances: Floats  # (n, 3)


def from_own_strips(fitted: list[FittedStrip], values: list[np.ndarray], whole: Scan) -> np.ndarray:
    """Join an array for each strip's columns, taking each column's from the strip that it lies deepest in."""
    joined = np.zeros((whole.count, *values[0].shape[1:]), values[0].dtype)
    for found, own in zip(fitted, values, strict=True):
        # From left to right, each strip overwrites the one before from where it is shown.
        left, _ = found.strip.shown
        is_shown = whole.starts[found.indices, X] >= (left if left > 0 else -np.inf)
        joined[found.indices[is_shown]] = own[is_shown]
    return joined


def blended(fitted: list[FittedStrip], values: list[Floats], whole: Scan) -> Floats:
    """Join an array (..., n, k) for each strip's columns, averaging each column's over the strips that hold it."""
    weights = [blend_weights(whole.starts[found.indices, X], found.strip.shown, whole) for found in fitted]
    totals = np.bincount(np.concatenate([found.indices for found in fitted]), np.concatenate(weights))
    *leading, _, size = values[0].shape
    joined = np.zeros((*leading, whole.count, size), values[0].dtype)
    for found, own, weight in zip(fitted, values, weights, strict=True):
        joined[..., found.indices, :] += (weight / totals[found.indices])[:, None].astype(own.dtype) * own
    return joined
