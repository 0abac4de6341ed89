"""Microscope makers' formats, through RosettaSciIO. It is GPL-3 and slow to import, so it is loaded only here."""

import contextlib
import importlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.read.formats.hdf5 import berkeley_signals, open_hdf5, plain_signals
from stemcore.read.formats.signal import Signal, frame_index
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import Limits


def read_digital_micrograph(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    try:
        return _read("digitalmicrograph", path, str(path), lazy=True)
    except (ValueError, NotImplementedError):  # colour and packed complex values can only be read whole
        return _read("digitalmicrograph", path, str(path), lazy=False)


def read_emd(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    file = open_hdf5(path, closing)
    if "Version" not in file or "Data" not in file:
        return berkeley_signals(file, path.stem) or plain_signals(file)
    if "Image" not in file["Data"]:
        raise InputError(f"{path.name} holds a spectrum and no image; choose a two-dimensional, real-space STEM image.")
    # Given our handle in place of a name, the library opens nothing that would outlive it.
    return _read("emd", path, file.id, lazy=True, select_type="images", load_SI_image_stack=True)


def read_hspy_or_hdf5(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    file = open_hdf5(path, closing)
    return _read("hspy", path, file.id, lazy=True) if "Experiments" in file else plain_signals(file)


def read_ser(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    return _read("tia", path, str(path), lazy=False)  # lazily, it would read the whole file for each frame


def read_emi(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    """An .emi file holds only metadata; each detector's pixels are in a numbered .ser file beside it."""
    pattern = re.compile(re.escape(path.stem) + r"_\d+\.ser", re.IGNORECASE)
    parts = sorted(other for other in path.parent.iterdir() if pattern.fullmatch(other.name))
    if not parts:
        raise InputError(f"{path.name} holds only metadata; open {path.stem}_1.ser, or supply it alongside.")
    for part in parts:
        require_file(part, limits.file_bytes)
    return [signal for part in parts for signal in read_ser(part, limits, closing)]


def _read(plugin: str, path: Path, source: Any, **options: Any) -> list[Signal]:
    entries = importlib.import_module(f"rsciio.{plugin}").file_reader(source, **options)
    return [_as_signal(entry, path) for entry in entries]


def _as_signal(entry: dict[str, Any], path: Path) -> Signal:
    data = entry["data"]
    shape = tuple(map(int, data.shape))

    def load(frame: int) -> np.ndarray:
        values = data[frame_index(frame, shape)]
        values = values.compute(scheduler="synchronous") if hasattr(values, "compute") else np.asarray(values)
        return np.stack([values[name] for name in values.dtype.names], axis=-1) if values.dtype.names else values

    described = sorted(enumerate(entry["axes"]), key=lambda pair: pair[1].get("index_in_array", pair[0]))
    axes = tuple((float(axis.get("scale", 1)), str(axis.get("units") or "")) for _, axis in described)
    title = str(entry.get("metadata", {}).get("General", {}).get("title") or "")
    name = path.stem if title in ("", "None", "__unnamed__") else title
    return Signal(name, shape, data.dtype[0] if data.dtype.names else data.dtype, load, axes, bool(data.dtype.names))
