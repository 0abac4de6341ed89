"""Plain HDF5 and Berkeley EMD, and how every HDF5-based format is opened."""

import contextlib
import importlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.data.calibration import plain_unit
from stemcore.read.formats.axes import FileAxis, by_its_axes
from stemcore.read.formats.signal import LAST_AXIS_FIRST, Signal, frames_last_note, from_bare_array, has_frames_last
from stemcore.runtime.errors import InputError


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def open_hdf5(path: Path, closing: contextlib.ExitStack) -> Any:
    """Open a file, refusing one that names other files to read from, which an upload must not do on a server."""
    import h5py

    def points_outside(name: str, link: Any) -> bool | None:  # None lets h5py go on
        if isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            return bool(item.external or item.is_virtual) or None
        return isinstance(link, h5py.ExternalLink) or None

    file = closing.enter_context(_opened(path))
    if file.visititems_links(points_outside):
        raise InputError(f"{path.name} refers to data in other files; save a copy that holds its own data.")
    _require_filters(file, path.name)
    return file


def _opened(path: Path) -> Any:
    """Open a file, also one that another program has locked or marked as in use."""
    import h5py

    for options in ({}, {"locking": False}, {"locking": False, "swmr": True}):
        try:
            return h5py.File(path, **options)
        except OSError as error:
            if not any(words in str(error) for words in ("lock file", "locking flag", "open for write", "SWMR")):
                raise
    raise InputError(f"{path.name} is open in another program, or was never closed; close it there, and try again.")


def _require_filters(file: Any, name: str) -> None:
    import h5py

    for _, item in datasets(file, "buifcV"):
        properties = item.id.get_create_plist()
        for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                importlib.import_module("hdf5plugin")  # it registers Zstandard, Blosc, LZ4 and others
            if not h5py.h5z.filter_avail(code):
                raise InputError(f"{name} is compressed by an unknown HDF5 filter ({code}); save it with gzip.")


def datasets(file: Any, kinds: str = "buif") -> list[tuple[str, Any]]:
    import h5py

    found = []

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim >= 1 and item.dtype.kind in kinds:
            found.append((name, item))

    file.visititems(collect)
    return found


def plain_signals(file: Any) -> list[Signal]:
    return [_plain_signal(name, item) for name, item in datasets(file)]


def _plain_signal(name: str, item: Any) -> Signal:
    if item.ndim == 3 and _text(item.attrs.get("INTERLACE_MODE")) == "INTERLACE_PLANE":  # HDF5's own image standard
        return Signal(name, item.shape[1:], item.dtype, lambda _: np.moveaxis(item[()], 0, 2), colour=True)
    return from_bare_array(name, item)


def berkeley_signals(file: Any, stem: str) -> list[Signal]:
    """Find the arrays of a Berkeley EMD file. Each lies beside one `dim` for each axis, in their stored order."""
    signals = []
    for _, item in datasets(file, "buifc"):
        *_, group, item_name = item.name.split("/")
        first_dim = 0 if "dim0" in item.parent else 1
        dims = [item.parent.get(f"dim{first_dim + index}") for index in range(item.ndim)]
        if not item_name.startswith("dim") and None not in dims:
            signals += _berkeley_array(stem if group in ("", "__unnamed__") else group, item, dims)
    return signals


def _berkeley_array(name: str, item: Any, dims: list[Any]) -> list[Signal]:
    axes = [_axis(dim) for dim in dims]
    units = [plain_unit(axis.unit) for axis in axes]
    order = list(range(item.ndim))
    notes: tuple[str, ...] = ()
    if item.name.startswith("/signals/") and all(dim.shape == (2,) for dim in dims):
        order.reverse()  # as RosettaSciIO writes them
    elif item.ndim == 3 and units[0] == units[1] != units[2]:
        order = list(LAST_AXIS_FIRST)
    elif has_frames_last(item.shape) and len(set(units)) == 1 and not any(axis.letter for axis in axes):
        order = list(LAST_AXIS_FIRST)
        notes = (frames_last_note(item.shape),)
    signal = by_its_axes(name, item, axes, order)
    signal = replace(signal, notes=(*signal.notes, *notes))
    # An axis with a label for each index holds detectors or components, which are no frames to average.
    labels = next((dim[()] for dim in dims if dim.dtype.kind in "SO" and dim.shape == signal.shape[:-2]), ())
    return [_one_frame(signal, index, _text(label)) for index, label in enumerate(labels)] or [signal]


def _one_frame(signal: Signal, frame: int, detector: str) -> Signal:
    return replace(signal, shape=signal.shape[-2:], load=lambda _: signal.load(frame), detector=detector)


def _axis(dim: Any) -> FileAxis:
    """Read a `dim`, which lists every position along its axis, or only the first two."""
    name = _text(dim.attrs.get("name"))
    if dim.ndim != 1 or dim.size < 2 or dim.dtype.kind not in "uif":
        return FileAxis(name, 1.0, "")
    step = (float(dim[-1]) - float(dim[0])) / (dim.size - 1)
    return FileAxis(name, step, _text(dim.attrs.get("units")))


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else None
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")
