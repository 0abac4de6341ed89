"""TIFF at its full bit depth, with the conventions of ImageJ, OME, DigitalMicrograph and the makers."""

import contextlib
import html
import math
import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.data.calibration import Axis
from stemcore.read.formats.axes import FileAxis, other_than_an_image
from stemcore.read.formats.microscope import tiff_axes
from stemcore.read.formats.pictures import JPEG_NOTE
from stemcore.read.formats.signal import ORIENTATION_TAG, OnDisk, Signal, oriented
from stemcore.runtime.limits import Limits

# DigitalMicrograph's private tags, y then x.
DM_UNIT_TAGS = (65004, 65003)
DM_STEP_TAGS = (65010, 65009)
_JPEG_COMPRESSIONS = (6, 7)
_UNNAMED_CHANNELS = "The file calls its images channels but names none, so they are taken as frames."


def read_tiff(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    import tifffile

    # An OME file can name others to read from, which an upload must not do on a server.
    file = closing.enter_context(tifffile.TiffFile(path, _multifile=False))
    if _is_cut_short(file):
        raise EOFError
    has_makers_tags = _has_a_makers_tags(file)
    makers_axes = dict(enumerate(tiff_axes(path), 1)) if has_makers_tags else {}
    signals = []
    for number, series in enumerate(file.series, 1):
        for signal in _signals(path, file, series, number):
            if has_makers_tags and not signal.axes:
                signal = _with_makers_axes(signal, makers_axes.get(number, []))
            signals.append(oriented(signal, series.keyframe.tags.valueof(ORIENTATION_TAG)))
    return signals


def _has_a_makers_tags(file: Any) -> bool:
    """Say whether a file has the tags of JEOL, TVIPS, Olympus, Zeiss or Hamamatsu."""
    if file.is_ome:  # RosettaSciIO would follow it to other files
        return False
    pages = [series.keyframe for series in file.series]
    is_jeol = str(pages[0].tags.valueof("Make")).startswith("JEOL")
    return is_jeol or any(page.flags & {"tvips", "sis", "sem", "streak"} for page in pages)


def _with_makers_axes(signal: Signal, axes: list[FileAxis]) -> Signal:
    if not axes or not axes[-1].unit:
        return replace(signal, notes=(*signal.notes, "The pixel size is not among the maker's tags that can be read."))
    return replace(signal, axes=tuple(axis.scale for axis in axes[-2:]), holds=other_than_an_image(axes))


def _is_cut_short(file: Any) -> bool:
    """Say whether a file ends early. tifffile reads what is left of it, and may fill the rest with zeros."""
    size = file.filehandle.size
    if (file.imagej_metadata or {}).get("images", 1) > sum(map(_page_count, file.series)):
        return True
    file.filehandle.seek(file.pages.next_page_offset)
    (next_page,) = struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))
    return next_page >= size or any(_runs_past(series, size) for series in file.series)


def _runs_past(series: Any, size: int) -> bool:
    if series.dataoffset and series.dataoffset + series.nbytes > size:
        return True
    if series.is_truncated:
        return False
    for page in series.pages:
        if page is None:
            return True
        if any(offset + count > size for offset, count in zip(page.dataoffsets, page.databytecounts, strict=False)):
            return True
    return False


def _page_count(series: Any) -> int:
    return int(math.prod(series.shape) // max(series.keyframe.size, 1))


def _signals(path: Path, file: Any, series: Any, number: int) -> list[Signal]:
    """Make a signal of each channel of a series, or one of the whole series."""
    import tifffile

    page = series.keyframe
    letters = series.axes
    colour = "S" in letters and page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    alpha = "S" in letters and not colour and page.samplesperpixel == 2 and page.extrasamples != (0,)
    notes: tuple[str, ...] = (JPEG_NOTE,) if page.compression in _JPEG_COMPRESSIONS else ()
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        notes += ("The file asks for high values to be shown dark; they are read as they are stored.",)
    rows = _rows_above_data_bar(file, page.imagelength)
    if rows < page.imagelength:
        notes += (f"The data bar in the last {page.imagelength - rows} rows is left out.",)

    # Every plane is numbered, as (page, sample), in an array that has the file's own axes.
    samples = 1 if colour or alpha else page.samplesperpixel
    outer = [(letter, size) for letter, size in zip(letters, series.shape, strict=True) if letter not in "YXS"]
    planes = np.arange(_page_count(series) * samples).reshape(*(size for _, size in outer), samples)
    channels = _channel_names(file, dict(outer), number)
    if channels:
        planes = np.moveaxis(planes, [letter for letter, _ in outer].index("C"), 0)
    elif dict(outer).get("C", 1) > 1:
        notes += (_UNNAMED_CHANNELS,)

    def signal(name: str, own_planes: np.ndarray) -> Signal:
        def load(frame: int) -> np.ndarray:
            index, sample = divmod(int(own_planes.flat[frame]), samples)
            values = _through_palette(_page(path, file, series, index), page.colormap)
            values = np.moveaxis(values, page.axes.index("S"), -1) if "S" in page.axes else values[..., None]
            return values[:rows] if colour or alpha else values[:rows, :, sample]

        shape = (*own_planes.squeeze().shape, rows, page.imagewidth)
        return Signal(name, shape, series.dtype, load, _axes(file, page, number), colour or alpha, notes)

    if channels:
        return [signal(name, own_planes) for name, own_planes in zip(channels, planes, strict=True)]
    name = series.name or f"image {number}"
    kind = f"RGB {series.dtype}" if colour else series.dtype
    return [signal(f"{name} ({kind})", planes)]


def _page(path: Path, file: Any, series: Any, index: int) -> np.ndarray:
    if series.is_truncated:  # ImageJ's large stacks have one header, and then every frame's pixels
        shape = (_page_count(series), *series.keyframe.shape)
        return OnDisk(path, series.dataoffset, shape, series.dtype.newbyteorder(file.byteorder))[index]
    return np.asarray(series.pages[index].asarray(maxworkers=1)).reshape(series.keyframe.shape)


def _channel_names(file: Any, sizes: dict[str, int], number: int) -> list[str]:
    """Name a series' channels, or none if they may be frames, as tifffile calls a plain stack's frames channels."""
    count = sizes.get("C", 1)
    tags = re.findall(r"<(?:\w+:)?Channel\b[^>]*>", _ome_pixels(file, number))
    names = [_attribute(tag, "Name") for tag in tags] or (file.imagej_metadata or {}).get("Labels", [])
    if not isinstance(names, list):
        names = []
    names = [str(name or "").strip().partition("\n")[0] for name in names[:count]]
    if count > 1 and len(set(names) - {""}) == count:
        return names
    if 1 < count < math.prod(sizes.values()):
        return [f"channel {index + 1}" for index in range(count)]
    return []


def _ome_pixels(file: Any, number: int) -> str:
    """Return the OME description of the series of this number, from 1."""
    descriptions = re.split(r"<(?:\w+:)?Pixels\b", file.ome_metadata or "")
    return descriptions[number] if number < len(descriptions) else ""


def _attribute(text: str, name: str) -> str:
    found = re.search(rf"""\s{name}=(["'])(.*?)\1""", text)
    return html.unescape(found[2]) if found else ""


def _rows_above_data_bar(file: Any, rows: int) -> int:
    scanned = (file.fei_metadata or {}).get("Image", {}).get("ResolutionY")
    return scanned if isinstance(scanned, int) and 0 < scanned < rows else rows


def _through_palette(values: np.ndarray, palette: np.ndarray | None) -> np.ndarray:
    """Apply a palette that is a shuffled list of greys. Any other only colours the stored values, the real data."""
    if palette is None or (palette != palette[0]).any():
        return values
    greys = palette[0, : int(values.max()) + 1].astype(np.int32)
    in_order = (np.diff(greys) >= 0).all() or (np.diff(greys) <= 0).all()
    return values if in_order else (greys >> 8).astype(np.uint8)[values]


def _axes(file: Any, page: Any, number: int) -> tuple[Axis, ...]:
    """Read the scales of y and x. A plain resolution in inches or centimetres is for printers, and is ignored."""
    tags = page.tags
    if all(tag in tags for tag in (*DM_UNIT_TAGS, *DM_STEP_TAGS)):
        steps = [float(tags[tag].value) for tag in DM_STEP_TAGS]
        return tuple(zip(steps, [str(tags[tag].value) for tag in DM_UNIT_TAGS], strict=True))
    ome = _ome_pixels(file, number)
    if sizes := [name for name in ("PhysicalSizeY", "PhysicalSizeX") if _attribute(ome, name)]:
        return tuple((float(_attribute(ome, name)), _attribute(ome, f"{name}Unit") or "um") for name in sizes)
    scan = (file.fei_metadata or {}).get("Scan", {})
    if sizes := [name for name in ("PixelHeight", "PixelWidth") if isinstance(scan.get(name), float)]:
        return tuple((scan[name], "m") for name in sizes)
    imagej = file.imagej_metadata or {}
    if "unit" in imagej and "XResolution" in tags and "YResolution" in tags:
        resolutions = [tags["YResolution"].value, tags["XResolution"].value]
        units = [imagej.get("yunit", imagej["unit"]), imagej["unit"]]
        return tuple(
            (length / pixels, str(unit)) for (pixels, length), unit in zip(resolutions, units, strict=True) if pixels
        )
    return ()
