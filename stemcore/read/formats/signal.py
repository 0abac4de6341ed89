"""An array in a file that may be an image."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stemcore.data.calibration import Axis, plain_unit, sizes_nm

SMALLEST_REAL_SIDE = 16
_METRE = 1e9  # nm


@dataclass(frozen=True)
class Signal:
    name: str
    shape: tuple[int, ...]  # frames first, if any; colour channels are not counted
    dtype: np.dtype
    load: Callable[[int], Any]  # one frame
    axes: tuple[Axis, ...] = ()  # the last are y and x
    colour: bool = False  # `load` gives channels along a last axis
    notes: tuple[str, ...] = ()

    @property
    def refusal(self) -> str | None:
        """What this is, if it is not a real-space image."""
        units = [plain_unit(unit) for _, unit in self.axes]
        if len(self.shape) < 2 or min(self.shape[-2:]) < 2 or any(unit in ("ev", "kev", "mev") for unit in units):
            return "a spectrum or a line of values"
        # TIA labels reciprocal metres as metres, and no real pixel is a metre across.
        is_reciprocal = any(size > _METRE for size in sizes_nm(self.axes))
        if is_reciprocal or any(unit.startswith("1/") or unit.endswith(("-1", "⁻¹", "rad")) for unit in units):
            return "a diffraction pattern"
        if sum(length > 1 for length in self.shape[:-2]) > 1:
            return f"a {len(self.shape)}-dimensional data set"
        return None

    @property
    def frames(self) -> int:
        return math.prod(self.shape[:-2])


def from_array(name: str, values: Any, axes: tuple[Axis, ...] = (), notes: tuple[str, ...] = ()) -> Signal:
    """Of anything that can be indexed like an array, with its frames first."""
    shape = tuple(map(int, values.shape))
    return Signal(name, shape, values.dtype, lambda frame: values[frame_index(frame, shape)], axes, notes=notes)


def frame_index(frame: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(frame, shape[:-2]))) if len(shape) > 2 else ()


def with_frames_last(name: str, values: Any, axes: tuple[Axis, ...] = (), notes: tuple[str, ...] = ()) -> Signal:
    shape = (values.shape[2], *values.shape[:2])
    return Signal(name, shape, values.dtype, lambda frame: values[:, :, frame], axes[2:] + axes[:2], notes=notes)


def from_bare_array(name: str, values: Any) -> Signal:
    """Where nothing but its shape says which axis holds the frames or the colours."""
    if len(values.shape) == 3:
        first, second, last = values.shape
        if last in (1, 3, 4) and first > 4:
            return Signal(name, (first, second), values.dtype, lambda _: values[...], colour=True)
        if last < SMALLEST_REAL_SIDE <= min(first, second) or first == second > 2 * last:
            note = f"The array is {first} × {second} × {last}, so its last axis is taken to count the frames."
            return with_frames_last(name, values, notes=(note,))
    return from_array(name, values)


class OnDisk:
    """An uncompressed array in a file. It is mapped anew for each read, so that nothing stays in memory."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"] = "C"
    ) -> None:
        self._path, self._offset, self._order, self.shape, self.dtype = path, offset, order, shape, dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.memmap(self._path, self.dtype, "r", self._offset, self.shape, self._order)[index])
