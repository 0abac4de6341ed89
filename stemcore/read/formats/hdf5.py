"""Plain HDF5 and Berkeley EMD, and how every HDF5-based format is opened."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.data.calibration import Axis
from stemcore.read.formats.signal import Signal, from_array, from_bare_array, with_frames_last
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

    file = closing.enter_context(h5py.File(path))
    if file.visititems_links(points_outside):
        raise InputError(f"{path.name} refers to data in other files; save a copy that holds its own data.")
    return file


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
        if own.startswith("dim") or None in dims:
            continue
        name, axes = stem if group in ("", "__unnamed__") else group, tuple(map(_axis, dims))
        labels = [_text(dim.attrs.get("name")).lower() for dim in dims]
        if item.ndim == 3 and (set(labels[:2]) == {"x", "y"} or axes[0][1] == axes[1][1] != axes[2][1]):
            signals.append(with_frames_last(name, item, axes))
        else:
            signals.append(from_array(name, item, axes))
    return signals


def _axis(dim: Any) -> Axis:
    """A `dim` lists every position along its axis, or only the first two."""
    has_step = dim.ndim == 1 and dim.size > 1 and dim.dtype.kind in "uif"
    step = (float(dim[-1]) - float(dim[0])) / (dim.size - 1) if has_step else 1.0
    return step, _text(dim.attrs.get("units")) if has_step else ""


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else None
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")
