"""Plain HDF5 and Berkeley EMD, and how every HDF5-based format is opened."""

import contextlib
import importlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.data.calibration import plain_unit
from stemcore.read.formats.axes import FileAxis, by_its_axes
from stemcore.read.formats.signal import Signal, frames_last_note, from_bare_array, has_frames_last
from stemcore.runtime.errors import InputError


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def open_hdf5(path: Path, closing: contextlib.ExitStack) -> Any:
    """An HDF5 file can name other files to read from, which an upload must not do on a server."""
    import h5py

    def points_outside(name: str, link: Any) -> bool | None:
        if isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            return bool(item.external or item.is_virtual) or None
        return isinstance(link, h5py.ExternalLink) or None

    file = closing.enter_context(_opened(path))
    if file.visititems_links(points_outside):
        raise InputError(f"{path.name} refers to data in other files; save a copy that holds its own data.")
    _require_filters(file, path.name)
    return file


def _opened(path: Path) -> Any:
    """A program that has the file open for writing locks it, or marks it as in use."""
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
        made = item.id.get_create_plist()
        for code, *_ in map(made.get_filter, range(made.get_nfilters())):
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
    """Each array lies beside one `dim` for each of its axes, in the order that they are stored."""
    signals = []
    for _, item in datasets(file, "buifc"):
        *_, group, own = item.name.split("/")
        dims = [item.parent.get(f"dim{k + ('dim0' not in item.parent)}") for k in range(item.ndim)]
        if not own.startswith("dim") and None not in dims:
            signals += _berkeley_array(stem if group in ("", "__unnamed__") else group, item, dims)
    return signals


def _berkeley_array(name: str, item: Any, dims: list[Any]) -> list[Signal]:
    axes, places = list(map(_axis, dims)), list(range(item.ndim))
    units, notes = [plain_unit(axis.unit) for axis in axes], tuple[str, ...]()
    if item.name.startswith("/signals/") and all(dim.shape == (2,) for dim in dims):
        places.reverse()  # as RosettaSciIO writes them
    elif item.ndim == 3 and units[0] == units[1] != units[2]:
        places = [2, 0, 1]
    elif has_frames_last(item.shape) and units[1] == units[2] == units[0] and not any(axis.letter for axis in axes):
        places, notes = [2, 0, 1], (frames_last_note(item.shape),)
    signal = by_its_axes(name, item, axes, places)
    signal = replace(signal, notes=(*signal.notes, *notes))
    labels = next((dim[()] for dim in dims if dim.dtype.kind in "SO" and dim.shape == signal.shape[:-2]), ())
    # An axis with a label for each place holds detectors or components, which are no frames to average.
    return [_one_frame(signal, place, _text(label)) for place, label in enumerate(labels)] or [signal]


def _one_frame(signal: Signal, place: int, detector: str) -> Signal:
    return replace(signal, shape=signal.shape[-2:], load=lambda _: signal.load(place), detector=detector)


def _axis(dim: Any) -> FileAxis:
    """A `dim` lists every position along its axis, or only the first two."""
    has_step = dim.ndim == 1 and dim.size > 1 and dim.dtype.kind in "uif"
    step = (float(dim[-1]) - float(dim[0])) / (dim.size - 1) if has_step else 1.0
    return FileAxis(_text(dim.attrs.get("name")), step, _text(dim.attrs.get("units")) if has_step else "")


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else None
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")
