"""A stack's frames, loaded one at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stemcore.runtime.arrays import Floats

Watch = Callable[[float, str], None]  # is told the share that is done, and what is being done


def unwatched(fraction: float, text: str) -> None:
    pass


@dataclass(frozen=True)
class Frames:
    count: int
    shape: tuple[int, int]
    load: Callable[[int], np.ndarray]

    def scanned(self, number: int, zero: float = 0.0, unit: float = 1.0) -> Floats:
        """Load a frame as (raw − zero) / unit, with NaN where nothing was recorded.

        That is in rows of one value, and in columns of one value at the sides.
        """
        raw = self.load(number)
        offset = zero if raw.dtype.itemsize > 4 else np.float32(zero)
        values = np.asarray((raw - offset) / unit, np.float32)
        if raw.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
        values[is_flat(raw, axis=1)] = np.nan
        is_flat_column = is_flat(raw, axis=0)
        at_the_left = np.logical_and.accumulate(is_flat_column)
        at_the_right = np.logical_and.accumulate(is_flat_column[::-1])[::-1]
        values[:, at_the_left | at_the_right] = np.nan
        return values


def is_flat(pixels: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Say whether pixels have at most one value, NaN aside."""
    return np.logical_not(np.fmin.reduce(pixels, axis) < np.fmax.reduce(pixels, axis))
