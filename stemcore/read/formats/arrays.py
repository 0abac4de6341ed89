"""The arrays of NumPy, MATLAB and R. Nothing is unpickled or evaluated."""

import bz2
import contextlib
import gzip
import lzma
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.read.formats.hdf5 import datasets, is_hdf5, open_hdf5
from stemcore.read.formats.signal import OnDisk, Reordered, Signal, from_array, from_bare_array, with_frames_last
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_MAT_COMPRESSED = 15


def read_npy(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    with path.open("rb") as file:
        is_version_1 = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
        offset = file.tell()
    if dtype.kind not in "buif":
        raise InputError(f"{path.name} holds values of type {dtype}; save the image as an array of real numbers.")
    return [from_bare_array("array", OnDisk(path, offset, shape, dtype, "F" if by_columns else "C"))]


def _numeric_arrays(tree: Any, name: str = "") -> Iterator[tuple[str, np.ndarray, Any]]:
    """Yield each matrix or stack, with its dotted name and the structure that holds it."""
    branches = tree.items() if isinstance(tree, Mapping) else enumerate(tree, 1)
    for key, value in branches:
        if isinstance(value, Mapping | list):
            yield from _numeric_arrays(value, f"{name}{key}.")
        elif getattr(value, "ndim", 0) >= 1 and np.asarray(value).dtype.kind in "buif":
            values = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
            yield f"{name}{key}", values, tree


def _too_large_unpacked(path: Path, limits: Limits) -> InputError:
    return InputError(f"{path.name} unpacks to more than the limit of {limits.file_mb:,} MB; save the image alone.")


def read_mat(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    if is_hdf5(path):
        return [_matlab_signal(name, _reversed(item), item.parent) for name, item in datasets(open_hdf5(path, closing))]
    if _unpacked_mat_size(path) > limits.file_bytes:
        raise _too_large_unpacked(path, limits)
    from scipy.io import loadmat

    variables = loadmat(path, simplify_cells=True)
    has_objects = variables.pop("__function_workspace__", None) is not None
    signals = [_matlab_signal(*found) for found in _numeric_arrays(variables)]
    if has_objects and all(signal.refusal for signal in signals):
        raise InputError(
            f"{path.name} holds MATLAB objects, which only MATLAB can read; "
            "there, put the image in a plain matrix and save that: obs = input.obs; save('image.mat', 'obs')."
        )
    return signals


def _reversed(stored: Any) -> Reordered:
    """Reverse an array's axes, which MATLAB's HDF5 files list backwards."""
    return Reordered(stored, range(stored.ndim)[::-1])


def _matlab_signal(name: str, values: Any, parent: Any) -> Signal:
    signal = with_frames_last(name, values) if len(values.shape) == 3 else from_array(name, values)
    is_statstems_image = re.split("[./]", name)[-1] == "obs"
    if not is_statstems_image:
        return signal
    step = np.asarray(parent.get("dx", ()))
    if step.size != 1 or step.dtype.kind not in "uif":
        return signal
    note = "The pixel size is dx, read as ångströms as StatSTEM writes it."
    return replace(signal, axes=((float(step.item()), "A"),) * 2, notes=(note,))


def _unpacked_mat_size(path: Path) -> int:
    """Return the bytes that a version 5 file's variables claim to need; 0 for version 4, which is not compressed."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _MAT_COMPRESSED:
                inner_tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
                _, size = struct.unpack(f"{order}II", inner_tag)
            total += size
            file.seek(end)
    return total


def read_rdata(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    import rdata

    with path.open("rb") as file:
        opener: Any = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}.get(file.read(2), open)
    content = bytearray()
    with opener(path, "rb") as file:
        while chunk := file.read(2**22):
            content += chunk
            if len(content) > limits.file_bytes:
                raise _too_large_unpacked(path, limits)
    if not content.startswith((b"RD", b"X\n", b"A\n")):
        raise ValueError
    objects = rdata.conversion.convert(rdata.parser.parse_data(bytes(content)))
    note = "The R matrix is read as [x, y], as R's image() draws it."
    arrays = _numeric_arrays(objects if isinstance(objects, Mapping) else {"matrix": objects})
    return [from_array(name, values.T, notes=(note,)) for name, values, _ in arrays]
