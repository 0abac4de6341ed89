"""Plain HDF5, and the check that every HDF5-based format passes first."""

import contextlib
from pathlib import Path
from typing import Any

from stemcore.read.formats.signal import Signal
from stemcore.runtime.errors import InputError


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def require_self_contained(path: Path) -> None:
    """An HDF5 file can name other files to read from, which an upload must not do on a server."""
    import h5py

    def points_outside(name: str, link: Any) -> bool | None:
        if isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            return bool(item.external or item.is_virtual) or None
        return isinstance(link, h5py.ExternalLink) or None

    with h5py.File(path) as file:
        if file.visititems_links(points_outside):
            raise InputError(f"{path.name} refers to data in other files; save a copy that holds its own data.")


def read_datasets(path: Path, closing: contextlib.ExitStack, transposed: bool = False) -> list[Signal]:
    """MATLAB stores its arrays transposed."""
    import h5py

    require_self_contained(path)
    signals = []

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim >= 1 and item.dtype.kind in "buif":
            if transposed and item.ndim >= 2:
                shape = (*item.shape[:-2], item.shape[-1], item.shape[-2])
                signals.append(Signal(name, shape, lambda: item[()].swapaxes(-1, -2)))
            else:
                signals.append(Signal(name, item.shape, lambda: item[()]))

    closing.enter_context(h5py.File(path)).visititems(collect)
    return signals
