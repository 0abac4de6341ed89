"""Short names for array types, and arrays that cannot be changed."""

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
    """A copy that cannot be written to, so that what a record hands out cannot change the record."""
    if values.flags.writeable:
        values = values.copy()
        values.flags.writeable = False
    return values


def freeze_arrays(record: Any) -> None:
    """For a frozen dataclass's `__post_init__`: its arrays, also those in tuples and dictionaries."""

    def freeze(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(freeze, value))
        if isinstance(value, dict):
            return {key: freeze(item) for key, item in value.items()}
        return frozen(value) if isinstance(value, np.ndarray) else value

    for known in fields(record):
        object.__setattr__(record, known.name, freeze(getattr(record, known.name)))


def binned_by(pixels: np.ndarray, binning: int) -> Floats:
    """The means of whole squares. Adding slices is several times as fast as a mean over a reshaped array."""
    bottom, right = (side - side % binning for side in pixels.shape)
    if binning == 1:
        return pixels
    rows = sum(pixels[i:bottom:binning] for i in range(binning))
    return np.asarray(sum(np.asarray(rows)[:, k:right:binning] for k in range(binning)) / binning**2)


def places_of(flags: Flags) -> Ints:
    """As `np.argwhere`, which is many times as slow on a large image."""
    return np.argwhere(flags)


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Where each first occurs, in sorted order; and each row's number among those. `np.unique` is slow on rows."""
    return np.unique(rows, axis=0, return_index=True, return_inverse=True)[1:]


def sampled_quantile(values: Floats, usable: Flags, share: float) -> float:
    """Of the usable values. A large image is sampled at a step that keeps to none of its columns."""
    step = 1 + values.size // _MOST_SAMPLED
    while math.gcd(step, values.shape[-1]) > 1:
        step += 1
    at = np.unravel_index(np.arange(0, values.size, step), values.shape) if step > 1 else ...
    sample = values[at][usable[at]]
    ordered = np.sort(sample if len(sample) > _MOST_SAMPLED // 20 else values[usable])
    return float(ordered[round(share * (len(ordered) - 1))])


def robust_sd(values: Floats, axis: int | None = None) -> Any:
    """From the median absolute deviation, scaled so that it is the sd of a normal spread."""
    deviations = np.abs(values - np.median(values, axis, keepdims=True))
    return 1.4826 * np.median(deviations, axis)


def vertex(before: Floats, peak: Floats, after: Floats) -> Floats:
    """How far from the middle one of three samples their parabola is highest."""
    return np.asarray((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12))
