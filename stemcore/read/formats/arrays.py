"""NumPy, MATLAB, R and text matrices. Nothing is unpickled or evaluated."""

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
from stemcore.read.text import Row, decode, lines_of, parse_numbers, split_rows
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_MAT_COMPRESSED = 15
_SMALLEST_TEXT_IMAGE = 8
_TEXT_SAMPLE = 2**20
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's error value is none
_NUMBER_LIKE = re.compile(rb"\d[\d.eE+\-\0]*")  # a decimal comma makes two of these, hence the halving


def read_npy(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        (shape, by_columns, dtype), offset = read_header(file), file.tell()
    if dtype.kind not in "buif":
        raise InputError(f"{path.name} holds values of type {dtype}; save the image as an array of real numbers.")
    return [from_bare_array("array", OnDisk(path, offset, shape, dtype, "F" if by_columns else "C"))]


def _numeric_arrays(tree: Any, name: str = "") -> Iterator[tuple[str, np.ndarray, Any]]:
    """Each matrix or stack, with its dotted name and the structure that holds it."""
    branches = tree.items() if isinstance(tree, Mapping) else enumerate(tree, 1)
    for key, value in branches:
        if isinstance(value, Mapping | list):
            yield from _numeric_arrays(value, f"{name}{key}.")
        elif getattr(value, "ndim", 0) >= 1 and np.asarray(value).dtype.kind in "buif":
            yield (
                f"{name}{key}",
                np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value),
                tree,
            )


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
    """MATLAB's HDF5 files list an array's axes backwards."""
    return Reordered(stored, range(stored.ndim)[::-1])


def _matlab_signal(name: str, values: Any, parent: Any) -> Signal:
    signal = (with_frames_last if len(values.shape) == 3 else from_array)(name, values)
    step = np.asarray(parent.get("dx", ())) if re.split("[./]", name)[-1] == "obs" else np.empty(0)
    if step.size != 1 or step.dtype.kind not in "uif":
        return signal
    note = "The pixel size is dx, read as ångströms as StatSTEM writes it."
    return replace(signal, axes=((float(step.item()), "A"),) * 2, notes=(note,))


def _unpacked_mat_size(path: Path) -> int:
    """What the variables of a version 5 file claim to need; 0 for version 4, which is not compressed."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _MAT_COMPRESSED:
                size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))[1]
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


def read_text_matrix(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    # Splitting takes far more memory than the file, so first judge the count from the file's start.
    with path.open("rb") as file:
        sample = file.read(_TEXT_SAMPLE)
    estimate = len(_NUMBER_LIKE.findall(sample)) * path.stat().st_size / len(sample)
    limits.require("pixels", estimate / 2, f"{path.name} has at least", "crop or bin it")
    rows, separator = _matrix_rows(decode(path.read_bytes(), path.name), path.name)
    limits.require("pixels", sum(len(cells) for _, cells in rows), f"{path.name} has", "crop or bin it")
    width = len(rows[len(rows) // 2][1]) if rows else 0
    # Titles and headings hold no more than the odd number. Any other odd row is an error, not something to skip.
    first = next(
        (place for place, (_, cells) in enumerate(rows) if sum(map(_starts_as_number, cells)) > width / 2), None
    )
    if first is None or min(width, len(rows)) < _SMALLEST_TEXT_IMAGE:
        raise InputError(
            f"{path.name} is text, but not a matrix of pixel values; give one row of numbers for each image row."
        )
    rows, notes = rows[first:], []
    if _counts_up(rows[0][1][1:]) and (not rows[0][1][0] or _counts_up(rows[0][1])):
        rows = rows[1:]
        notes.append("The first row numbers the columns, so it is not part of the image.")
    if _counts_up([cells[0] for _, cells in rows]):
        rows, width = [(line, cells[1:]) for line, cells in rows], width - 1
        notes.append("The first column numbers the rows, so it is not part of the image.")
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"Line {line} of {path.name} has {len(cells)} values where others have {width}; "
                "export the matrix again."
            )
    return [from_array("matrix", parse_numbers(rows, separator, path.name), notes=tuple(notes))]


def _matrix_rows(text: str, name: str) -> tuple[list[Row], str]:
    """Without comments, or columns at either side that are empty throughout; and their separator."""
    lines = ["" if _COMMENT.match(line) else line for line in lines_of(text)]
    filled = [line.strip() for line in lines if line.strip()]
    sample = filled[len(filled) // 2 :][:9]
    separator = next((mark for mark in ";\t|" if sum(mark in line for line in sample) > len(sample) / 2), " ")
    # With spaces between the values, a comma between two digits is a decimal mark.
    if separator == " " and not any(re.search(r"\d +[-+\d]", line) for line in sample):
        separator = ","
    rows = list(split_rows(lines, separator, name))
    used = [np.flatnonzero(list(map(bool, cells)))[[0, -1]] for _, cells in rows] or [np.zeros(2, int)]
    first, last = np.min(used), np.max(used)
    return [(number, cells[first : last + 1]) for number, cells in rows], separator


def _starts_as_number(cell: str) -> bool:
    return cell.lstrip("+-−.,")[:1].isdigit() or cell.lower() in ("nan", "inf", "-inf")


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(number) for number in range(start, start + len(cells))] for start in (0, 1))
