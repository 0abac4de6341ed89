"""An array in a file that may be an image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stemcore.data.calibration import Axis, plain_unit, sizes_nm

SMALLEST_REAL_SIDE = 16
ORIENTATION_TAG = 274
SPECTRUM = "a spectrum or a line of values"
DIFFRACTION = "a diffraction pattern"
LAST_AXIS_FIRST = (2, 0, 1)
_METRE = 1e9  # nm
_ORIENTATIONS: dict[object, tuple[str, bool, int, int]] = {  # whether it is transposed; then the steps down and across
    2: ("mirrored left to right", False, 1, -1),
    3: ("turned by 180°", False, -1, -1),
    4: ("mirrored top to bottom", False, -1, 1),
    5: ("transposed", True, 1, 1),
    6: ("turned clockwise by 90°", True, 1, -1),
    7: ("transposed and turned by 180°", True, -1, -1),
    8: ("turned anticlockwise by 90°", True, -1, 1),
}


@dataclass(frozen=True)
class Signal:
    name: str
    shape: tuple[int, ...]  # frames first, if any; colour channels are not counted
    dtype: np.dtype
    load: Callable[[int], Any]  # one frame
    axes: tuple[Axis, ...] = ()  # the last are y and x
    colour: bool = False  # `load` gives channels along a last axis
    notes: tuple[str, ...] = ()
    detector: str = ""  # where the name does not say it
    holds: str = ""  # what the file says that it is, if not an image

    @property
    def label(self) -> str:
        return f"{self.name} ({self.detector})" if self.detector else self.name

    @property
    def refusal(self) -> str | None:
        """Say what this is, if it is not a real-space image."""
        if self.holds:
            return self.holds
        units = [plain_unit(unit) for _, unit in self.axes]
        if len(self.shape) < 2 or min(self.shape[-2:]) < 2 or any(unit in ("ev", "kev", "mev") for unit in units):
            return SPECTRUM
        # TIA labels reciprocal metres as metres, and no real pixel is a metre across.
        is_reciprocal = any(size > _METRE for size in sizes_nm(self.axes))
        if is_reciprocal or any(unit.startswith("1/") or unit.endswith(("-1", "⁻¹", "rad")) for unit in units):
            return DIFFRACTION
        if sum(length > 1 for length in self.shape[:-2]) > 1:
            return f"a {len(self.shape)}-dimensional data set"
        return None

    @property
    def frames(self) -> int:
        return math.prod(self.shape[:-2])


def from_array(name: str, values: Any, axes: tuple[Axis, ...] = (), notes: tuple[str, ...] = ()) -> Signal:
    """Make a signal of anything that can be indexed like an array, with its frames first."""
    shape = tuple(map(int, values.shape))
    return Signal(name, shape, values.dtype, lambda frame: values[frame_index(frame, shape)], axes, notes=notes)


def frame_index(frame: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(frame, shape[:-2]))) if len(shape) > 2 else ()


def with_frames_last(name: str, values: Any, axes: tuple[Axis, ...] = (), notes: tuple[str, ...] = ()) -> Signal:
    return from_array(name, Reordered(values, LAST_AXIS_FIRST), axes[2:] + axes[:2], notes)


def has_frames_last(shape: tuple[int, ...]) -> bool:
    """Judge from an array's shape alone whether its last axis counts the frames."""
    if len(shape) != 3:
        return False
    first, second, last = shape
    return last < SMALLEST_REAL_SIDE <= min(first, second) or first == second > 2 * last


def frames_last_note(shape: tuple[int, ...]) -> str:
    return f"The array is {' × '.join(map(str, shape))}, so its last axis is taken to count the frames."


def oriented(signal: Signal, orientation: object) -> Signal:
    """Turn or mirror a signal as the Orientation tag of TIFF and EXIF asks."""
    if orientation not in _ORIENTATIONS:
        return signal
    words, is_transposed, down, across = _ORIENTATIONS[orientation]

    def load(frame: int) -> np.ndarray:
        values = np.asarray(signal.load(frame)).reshape(*signal.shape[-2:], -1)
        return (values.swapaxes(0, 1) if is_transposed else values)[::down, ::across]

    step = -1 if is_transposed else 1
    note = f"The image is {words}, as its orientation tag asks; some programs, such as ImageJ, ignore that tag."
    shape = (*signal.shape[:-2], *signal.shape[-2:][::step])
    axes = signal.axes[-2:][::step]
    return replace(signal, shape=shape, load=load, axes=axes, notes=(*signal.notes, note))


def from_bare_array(name: str, values: Any) -> Signal:
    """Make a signal of an array of which only the shape says which axis holds the frames or the colours."""
    if len(values.shape) == 3 and values.shape[-1] in (1, 3, 4) and values.shape[0] > 4:
        return Signal(name, values.shape[:2], values.dtype, lambda _: values[...], colour=True)
    if has_frames_last(values.shape):
        return with_frames_last(name, values, notes=(frames_last_note(values.shape),))
    return from_array(name, values)


class Reordered:
    """An array with its axes in another order. Only the frame that is asked for is read."""

    def __init__(self, stored: Any, order: Sequence[int]) -> None:
        self._stored = stored
        self._order = list(order)
        self.shape = tuple(stored.shape[axis] for axis in order)
        self.dtype = stored.dtype

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        by_stored_axis = dict(zip(self._order, index, strict=False))
        values = self._stored[tuple(by_stored_axis.get(axis, slice(None)) for axis in range(len(self._order)))]
        if hasattr(values, "compute"):  # a Dask array
            values = values.compute(scheduler="synchronous")
        remaining = [axis for axis in self._order if not isinstance(by_stored_axis.get(axis), int)]
        return np.asarray(values).transpose([sorted(remaining).index(axis) for axis in remaining])


class OnDisk:
    """An uncompressed array in a file. It is mapped anew for each read, so that nothing stays in memory."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"] = "C"
    ) -> None:
        self._path = path
        self._offset = offset
        self._order = order
        self.shape = shape
        self.dtype = dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.memmap(self._path, self.dtype, "r", self._offset, self.shape, self._order)[index])
