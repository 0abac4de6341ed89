"""MRC files, after the MRC2014 specification and IMOD's and FEI's additions to it."""

import contextlib
import math
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from stemcore.data.calibration import Axis
from stemcore.read.formats.signal import OnDisk, Signal, frame_index
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_HEADER = 1024
_MODES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2", 16: "u1"}
_RGB = 16
_IMOD_STAMP = 1146047817
_OLD_FEI_HEADER, _OLD_FEI_PIXEL = 1024 * 128, 44  # its length, and where it gives the pixel size in metres


def read_mrc(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    with path.open("rb") as file:
        header = file.read(_HEADER + _OLD_FEI_PIXEL + 4)
    # Many writers leave the machine stamp empty or wrong, but the sizes are small in only one byte order.
    order = min("<>", key=lambda order: sum(struct.unpack_from(f"{order}4I", header)))
    columns, rows, frames, mode = struct.unpack_from(f"{order}4I", header)
    space_group, extra = struct.unpack_from(f"{order}iI", header, 88)
    if mode in (3, 101):
        raise InputError(f"{path.name} holds complex or 4-bit values (mode {mode}); save it as 16-bit or floats.")
    dtype = np.dtype(order + ("u1" if mode == 0 and _has_unsigned_bytes(header, order) else _MODES[mode]))
    sections = struct.unpack_from(f"{order}i", header, 36)[0] if space_group > 400 else 0  # a stack of volumes
    shape = (*((frames // sections, sections) if sections > 0 else (frames,)), rows, columns)
    values = OnDisk(path, _HEADER + extra, shape + (3,) * (mode == _RGB), dtype)
    if _HEADER + extra + math.prod(values.shape) * dtype.itemsize > path.stat().st_size:
        raise EOFError
    axes, notes = _calibration(header, order, extra)
    signal = Signal(path.stem, shape, dtype, lambda frame: values[frame_index(frame, shape)], axes, mode == _RGB, notes)
    # Direct Electron's cameras give a negative size to pixels that are not in real space.
    is_movie = frames > 1 and struct.unpack_from(f"{order}f", header, 40)[0] < 0
    return [replace(signal, holds="a camera's frames with no real-space scale, as of 4-D STEM") if is_movie else signal]


def _has_unsigned_bytes(header: bytes, order: str) -> bool:
    """The standard's bytes are signed. IMOD flags its own, and older writers show theirs by the largest value."""
    stamp, flags = struct.unpack_from(f"{order}2i", header, 152)
    lowest, highest = struct.unpack_from(f"{order}2f", header, 76)
    return bool(not flags & 1 if stamp == _IMOD_STAMP else lowest >= 0 and 127 < highest <= 255)


def _calibration(header: bytes, order: str, extra: int) -> tuple[tuple[Axis, ...], tuple[str, ...]]:
    if (
        extra == _OLD_FEI_HEADER
        and (metres := struct.unpack_from(f"{order}f", header, _HEADER + _OLD_FEI_PIXEL)[0]) > 0
    ):
        return ((metres, "m"),) * 2, ()
    samples, lengths = struct.unpack_from(f"{order}3i", header, 28), struct.unpack_from(f"{order}3f", header, 40)
    across, down = struct.unpack_from(f"{order}2i", header, 64)
    shown = (down - 1, across - 1) if {across, down} < {1, 2, 3} and across != down else (1, 0)
    steps = [lengths[axis] / samples[axis] if samples[axis] > 0 else 0.0 for axis in shown]
    if steps == [1, 1]:
        return (), ("The pixel size of exactly 1 Å is what uncalibrated files are given; it is not used.",)
    return tuple((step, "A") for step in steps if min(steps) > 0), ()
