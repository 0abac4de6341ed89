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
        """Scaled, and NaN where nothing was recorded: in rows of one value, and in such columns at the sides."""
        raw = self.load(number)
        values = np.asarray((raw - (zero if raw.dtype.itemsize > 4 else np.float32(zero))) / unit, np.float32)
        if raw.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
        rows, columns = (~(np.fmin.reduce(raw, axis) < np.fmax.reduce(raw, axis)) for axis in (1, 0))
        values[rows] = np.nan
        values[:, np.logical_and.accumulate(columns) | np.logical_and.accumulate(columns[::-1])[::-1]] = np.nan
        return values
