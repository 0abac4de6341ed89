"""Carry a measurement's errors into the quantities, by working each out again for changed values of the columns.

The cases are, in order: the estimates; those with each draw of the joint errors; and those with some columns nudged by
their own sd. The columns that are nudged together are three cells apart, so no quantity feels two of them, and the
squares of its changes add up to its variance under independent errors.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stemcore.maps.quantities import HEIGHT, INTENSITY
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Flags, Floats, Ints

_VALUES_AT_ONCE = 600_000  # columns times cases
_SMALLEST_SD = 1e-12


class Batch(NamedTuple):
    """Consecutive cases."""

    numbers: Ints  # 0 is the estimates, and 1 the first draw
    values: Floats  # (cases, columns, 4), as the formulas take them


class Propagated(NamedTuple):
    """One quantity at each column, with its errors."""

    values: Floats
    errors: Floats  # (draws, n)
    scales: Floats  # the sds, if each column's errors were its own


def batches_of_cases(
    measurement: Measurement, cells: Ints, nudged_axes: tuple[int, ...], integrals: Floats | None
) -> Iterator[Batch]:
    """Yield every case, in batches that bound the memory.

    `integrals` (1 + draws, n) are the columns' intensities over their heights. Without them, no intensity is set.
    """
    count = len(measurement.site)
    draws = len(measurement.errors)
    keys = 9 * measurement.site.astype(int) + cells % 3 @ (3, 1)
    nudged_with = np.unique(keys, return_inverse=True)[1]
    first_nudge = 1 + draws + len(nudged_axes) * nudged_with  # the first case in which each column is nudged
    total = first_nudge.max() + len(nudged_axes)
    for numbers in np.array_split(np.arange(total), math.ceil(total * count / _VALUES_AT_ONCE)):
        # Cases lie next to each other in memory, so that picking columns moves long runs.
        values = np.empty((INTENSITY + 1, count, len(numbers)))
        values[:INTENSITY] = measurement.columns.T[..., None]
        in_batch, in_draws = _draws_among(numbers, draws)
        values[:INTENSITY, :, in_batch] += measurement.errors[in_draws].T
        for offset, axis in enumerate(nudged_axes):
            case = first_nudge + offset - numbers[0]
            nudged = np.flatnonzero((case >= 0) & (case < len(numbers)))
            values[axis, nudged, case[nudged]] += np.sqrt(measurement.own_variances[nudged, axis])
        if integrals is not None:
            values[INTENSITY] = values[HEIGHT] * integrals[np.where(numbers <= draws, numbers, 0)].T
        yield Batch(numbers, values.T)


def _draws_among(numbers: Ints, draws: int) -> tuple[slice, slice]:
    """Return where a batch's draws are: among its own cases, and among all the draws."""
    start, stop = np.searchsorted(numbers, [1, 1 + draws])
    first_draw = numbers[0] + start - 1
    return slice(start, stop), slice(first_draw, first_draw + stop - start)


def propagate(
    formula: Callable[[Floats], dict[str, Floats]], batches: Iterator[Batch], draws: int
) -> dict[str, Propagated]:
    """Apply a formula to every case, and return each of its quantities with their errors."""
    estimates: dict[str, Floats] = {}
    errors: dict[str, Floats] = {}
    variances: dict[str, Floats] = {}
    for numbers, values in batches:
        in_batch, in_draws = _draws_among(numbers, draws)
        for name, cases in formula(values).items():
            if name not in estimates:
                estimates[name] = cases[0].copy()
                errors[name] = np.empty((draws, cases.shape[1]), np.float32, "F")
                variances[name] = np.zeros(cases.shape[1])
            np.subtract(cases[in_batch], estimates[name], out=errors[name][in_draws])
            changes = cases[in_batch.stop :] - estimates[name]
            variances[name] += np.einsum("cn,cn->n", changes, changes)
    return {
        name: Propagated(values, errors[name], np.maximum(np.sqrt(variances[name]), _SMALLEST_SD).astype(np.float32))
        for name, values in estimates.items()
    }


def single_case(columns: Floats, integral: float) -> Floats:
    """Return the formulas' values for one set of (x, y, height), with an intensity of `integral` times the height."""
    return np.column_stack([columns, columns[:, HEIGHT] * integral])[None]


def without_flagged(columns: Floats, is_unflagged: Flags) -> Floats:
    """Return the columns' values, with NaN for those that are flagged."""
    return np.where(is_unflagged[:, None], columns, np.nan)
