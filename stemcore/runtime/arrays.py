"""Short names for array types, read-only arrays, and a few statistics of arrays."""

import math
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Array = TypeVar("Array", bound=NDArray[Any])
_MOST_SAMPLED = 30_000


def frozen(values: Array) -> Array:
    """Return a read-only copy, so that what a record hands out cannot change the record."""
    if values.flags.writeable:
        values = values.copy()
        values.flags.writeable = False
    return values


def freeze_arrays(record: Any) -> None:
    """Make a frozen dataclass's arrays read-only, also those in tuples and dictionaries. Call it in `__post_init__`."""

    def freeze(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(freeze, value))
        if isinstance(value, dict):
            return {key: freeze(item) for key, item in value.items()}
        return frozen(value) if isinstance(value, np.ndarray) else value

    for known in fields(record):
        object.__setattr__(record, known.name, freeze(getattr(record, known.name)))


def binned_by(pixels: np.ndarray, binning: int) -> Floats:
    """Return the means of whole squares of pixels. Adding slices is ten times as fast as the mean of a reshape."""
    if binning == 1:
        return pixels
    bottom, right = (side - side % binning for side in pixels.shape)
    row_sums = np.asarray(sum(pixels[first:bottom:binning] for first in range(binning)))
    square_sums = sum(row_sums[:, first:right:binning] for first in range(binning))
    return np.asarray(square_sums / binning**2)


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Return where each distinct row first occurs, in sorted order, and each row's number among those."""
    _, firsts, numbers = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return firsts, numbers.ravel()  # NumPy 2.0.0 returns a column


def sampled_quantile(values: Floats, usable: Flags, share: float) -> float:
    """Return a quantile of an image's usable pixels, from a sample of them if the image is large."""
    step = 1 + values.size // _MOST_SAMPLED
    while math.gcd(step, values.shape[-1]) > 1:  # such a step would visit only some of the image's columns
        step += 1
    sample = values.flat[::step][usable.flat[::step]]
    if len(sample) <= _MOST_SAMPLED // 20:
        sample = values[usable]
    return float(np.quantile(sample, share, method="nearest"))


def robust_sd(values: Floats, axis: int | None = None) -> Any:
    """Return the median absolute deviation, scaled so that it is the sd of a normal distribution."""
    deviations = np.abs(values - np.median(values, axis, keepdims=True))
    return 1.4826 * np.median(deviations, axis)


def vertex(before: Floats, peak: Floats, after: Floats) -> Floats:
    """Return how far from the middle one of three samples their parabola is highest."""
    return np.asarray((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12))
