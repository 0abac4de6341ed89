"""MRC files, after the MRC2014 specification and IMOD's and FEI's additions to it."""

import contextlib
import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.data.calibration import Axis
from stemcore.read.formats.signal import OnDisk, Signal, frame_index
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_HEADER_BYTES = 1024
_FIELDS = {  # each one's offset, and its layout for `struct`
    "sizes and mode": (0, "4I"),
    "samples": (28, "3i"),
    "cell lengths": (40, "3f"),
    "axes of columns and rows": (64, "2i"),
    "lowest and highest": (76, "2f"),
    "space group and extended bytes": (88, "iI"),
    "IMOD stamp and flags": (152, "2i"),
    "FEI pixel size": (_HEADER_BYTES + 44, "f"),
}
_DTYPES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2", 16: "u1"}  # by mode
_BYTES_MODE = 0
_RGB_MODE = 16
_UNREAD_MODES = (3, 101)
_FIRST_VOLUME_STACK_GROUP = 401
_IMOD_STAMP = 1146047817
_OLD_FEI_EXTENDED_BYTES = 1024 * 128


class _Header:
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self._content = file.read(2 * _HEADER_BYTES)
        # Many writers leave the machine stamp empty or wrong, but the sizes are small in only one byte order.
        self.byte_order = min("<>", key=lambda order: sum(struct.unpack_from(f"{order}4I", self._content)))

    def __getitem__(self, field: str) -> tuple[Any, ...]:
        offset, layout = _FIELDS[field]
        return struct.unpack_from(self.byte_order + layout, self._content, offset)


def read_mrc(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    header = _Header(path)
    columns, rows, frames, mode = header["sizes and mode"]
    space_group, extended_bytes = header["space group and extended bytes"]
    if mode in _UNREAD_MODES:
        raise InputError(f"{path.name} holds complex or 4-bit values (mode {mode}); save it as 16-bit or floats.")
    is_unsigned = mode == _BYTES_MODE and _has_unsigned_bytes(header)
    dtype = np.dtype(header.byte_order + ("u1" if is_unsigned else _DTYPES[mode]))

    shape: tuple[int, ...] = (frames, rows, columns)
    *_, sections = header["samples"]
    if space_group >= _FIRST_VOLUME_STACK_GROUP and sections > 0:
        shape = (frames // sections, sections, rows, columns)
    is_colour = mode == _RGB_MODE
    offset = _HEADER_BYTES + extended_bytes
    values = OnDisk(path, offset, (*shape, 3) if is_colour else shape, dtype)
    if offset + math.prod(values.shape) * dtype.itemsize > path.stat().st_size:
        raise EOFError

    axes, notes = _calibration(header, extended_bytes)
    signal = Signal(path.stem, shape, dtype, lambda frame: values[frame_index(frame, shape)], axes, is_colour, notes)
    # Direct Electron's cameras give a negative size to pixels that are not in real space.
    cell_width, *_ = header["cell lengths"]
    if frames > 1 and cell_width < 0:
        signal = replace(signal, holds="a camera's frames with no real-space scale, as of 4-D STEM")
    return [signal]


def _has_unsigned_bytes(header: _Header) -> bool:
    """Say whether bytes are unsigned, against the standard. IMOD flags that; older writers show it by their range."""
    stamp, flags = header["IMOD stamp and flags"]
    if stamp == _IMOD_STAMP:
        return not flags & 1
    lowest, highest = header["lowest and highest"]
    return bool(lowest >= 0 and 127 < highest <= 255)


def _calibration(header: _Header, extended_bytes: int) -> tuple[tuple[Axis, ...], tuple[str, ...]]:
    """Return the scales of y and x, if the file has them, and any note on them."""
    if extended_bytes == _OLD_FEI_EXTENDED_BYTES:
        (metres,) = header["FEI pixel size"]
        if metres > 0:
            return ((metres, "m"), (metres, "m")), ()
    samples = header["samples"]
    lengths = header["cell lengths"]
    across, down = header["axes of columns and rows"]  # from 1
    are_valid = {across, down} < {1, 2, 3} and across != down
    cell_axes = (down - 1, across - 1) if are_valid else (1, 0)
    steps = [lengths[axis] / samples[axis] if samples[axis] > 0 else 0.0 for axis in cell_axes]
    if steps == [1, 1]:
        return (), ("The pixel size of exactly 1 Å is what uncalibrated files are given; it is not used.",)
    if min(steps) > 0:
        return tuple((step, "A") for step in steps), ()
    return (), ()
