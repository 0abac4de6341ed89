"""Microscope makers' formats, through RosettaSciIO. It is GPL-3 and slow to import, so it is loaded only here."""

import contextlib
import importlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.read.formats.axes import FileAxis, by_its_axes
from stemcore.read.formats.hdf5 import berkeley_signals, open_hdf5, plain_signals
from stemcore.read.formats.signal import Signal
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import Limits

_SER_VALID = slice(18, 22)  # where its header counts the elements that were recorded
_EMI_TEXT = re.compile(rb"`\0(?:\0\x01|@\x04)(..\0\0)", re.DOTALL)  # a text follows, of this length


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
    if _is_empty_ser(path):
        raise InputError(f"{path.name} is empty, as when a scan is stopped at once; choose another detector's file.")
    return _read("tia", path, str(path), lazy=False)  # lazily, it would read the whole file for each frame


def _is_empty_ser(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(_SER_VALID.stop)
    return not header or (header.startswith(b"II\x97\x01") and header[_SER_VALID] == bytes(4))


def read_emi(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    """Read the numbered .ser file of each detector beside an .emi file, which itself holds only metadata."""
    pattern = re.compile(re.escape(path.stem) + r"_(\d+)\.ser", re.IGNORECASE)
    parts = {other: found[1] for other in sorted(path.parent.iterdir()) if (found := pattern.fullmatch(other.name))}
    if not parts:
        raise InputError(f"{path.name} holds only metadata; open {path.stem}_1.ser, or supply it alongside.")
    empty = [part for part in parts if _is_empty_ser(part)]
    recorded = [part for part in parts if part not in empty]
    notes = tuple(f"{part.name} is empty." for part in empty)
    detectors = _detectors(path.read_bytes())
    signals = []
    for part in recorded or empty:  # if all are empty, `read_ser` says so
        require_file(part, limits.file_bytes)
        for signal in read_ser(part, limits, closing):
            signals.append(replace(signal, detector=detectors.get(parts[part], ""), notes=(*signal.notes, *notes)))
    return signals


def _detectors(emi: bytes) -> dict[str, str]:
    """Name the detector of each .ser file's number. A display's title, such as "Acquire HAADF", precedes its file."""
    detectors = {}
    title = ""
    for mark in _EMI_TEXT.finditer(emi):
        length = int.from_bytes(mark[1], "little")
        text = emi[mark.end() : mark.end() + length].decode("latin-1")
        if named := re.fullmatch(r"(?:Acquire|Preview|Search|Focus) (.+?)(?: Scanning Display\d*)?", text):
            title = named[1]
        elif numbered := re.search(r"_(\d+)\.ser$", text, re.IGNORECASE):
            detectors[numbered[1]] = title
            title = ""
    return detectors


def tiff_axes(path: Path) -> list[list[FileAxis]]:
    """Read the axes of each series of a TIFF file from a maker's own tags; none if those are of an unknown form."""
    try:
        return [_axes_of(entry) for entry in importlib.import_module("rsciio.tiff").file_reader(str(path), lazy=True)]
    except (AttributeError, LookupError, TypeError, ValueError):
        return []


def _read(plugin: str, path: Path, source: Any, **options: Any) -> list[Signal]:
    entries = importlib.import_module(f"rsciio.{plugin}").file_reader(source, **options)
    return [_as_signal(entry, path) for entry in entries]


def _axes_of(entry: dict[str, Any]) -> list[FileAxis]:
    axes = entry["axes"]
    order = sorted(range(len(axes)), key=lambda index: axes[index].get("index_in_array", index))
    return [_file_axis(axes[index]) for index in order]


def _file_axis(axis: dict[str, Any]) -> FileAxis:
    name = str(axis.get("name") or "")
    unit = str(axis.get("units") or "")
    return FileAxis(name, float(axis.get("scale", 1)), unit, axis.get("navigate"))


def _as_signal(entry: dict[str, Any], path: Path) -> Signal:
    title = str(entry.get("metadata", {}).get("General", {}).get("title") or "")
    name = path.stem if title in ("", "None", "__unnamed__") else title
    signal = by_its_axes(name, entry["data"], _axes_of(entry))
    channels = signal.dtype.names
    if not channels:
        return signal

    def load(frame: int) -> np.ndarray:
        values = signal.load(frame)
        return np.stack([values[channel] for channel in channels], axis=-1)

    return replace(signal, dtype=signal.dtype[0], load=load, colour=True)
