"""Microscope makers' formats, through RosettaSciIO. It is GPL-3 and slow to import, so it is loaded only here."""

import contextlib
import importlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.read.formats.hdf5 import read_datasets, require_self_contained
from stemcore.read.formats.signal import Signal
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

PLUGINS = {".dm3": "digitalmicrograph", ".dm4": "digitalmicrograph", ".emd": "emd", ".ser": "tia", ".mrc": "mrc"}


def read_microscope_file(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    plugin = PLUGINS[path.suffix.lower()]
    if plugin == "emd":
        require_self_contained(path)
        closing.callback(_close_hdf5, path)
        return _read(plugin, path, **({"select_type": "images"} if _is_velox(path) else {}))
    return _read(plugin, path)


def read_hspy_or_hdf5(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    import h5py

    require_self_contained(path)
    with h5py.File(path) as file:
        hyperspy = "Experiments" in file
    closing.callback(_close_hdf5, path)
    return _read("hspy", path) if hyperspy else read_datasets(path, closing)


def read_emi(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    """An .emi file holds only metadata; each detector's pixels are in a numbered .ser file beside it."""
    pattern = re.compile(re.escape(path.stem) + r"_\d+\.ser", re.IGNORECASE)
    parts = sorted(other for other in path.parent.iterdir() if pattern.fullmatch(other.name))
    if not parts:
        raise InputError(f"{path.name} holds only metadata; open {path.stem}_1.ser, or supply it alongside.")
    return [signal for part in parts for signal in _read("tia", part)]


def _is_velox(path: Path) -> bool:
    import h5py

    with h5py.File(path) as file:
        return "Version" in file and "Data" in file


def _close_hdf5(path: Path) -> None:
    """Lazy reading leaves the file open, and Windows will not delete an open upload."""
    import h5py

    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        if handle.valid and Path(handle.name.decode()) == path:
            h5py.File(handle).close()


def _read(plugin: str, path: Path, **options: Any) -> list[Signal]:
    entries = importlib.import_module(f"rsciio.{plugin}").file_reader(str(path), lazy=True, **options)
    return [_as_signal(entry, path) for entry in entries]


def _as_signal(entry: dict[str, Any], path: Path) -> Signal:
    data = entry["data"]

    def load() -> np.ndarray:
        values = data.compute(scheduler="synchronous") if hasattr(data, "compute") else np.asarray(data)
        return np.stack([values[name] for name in values.dtype.names], axis=-1) if values.dtype.names else values

    described = sorted(enumerate(entry["axes"]), key=lambda pair: pair[1].get("index_in_array", pair[0]))
    axes = tuple((float(axis.get("scale", 1)), str(axis.get("units") or "")) for _, axis in described)
    title = str(entry.get("metadata", {}).get("General", {}).get("title") or "")
    name = path.stem if title in ("", "None", "__unnamed__") else title
    return Signal(name, tuple(map(int, data.shape)), load, axes, colour=bool(data.dtype.names))
