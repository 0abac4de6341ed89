"""TIFF, PNG and JPEG, at their full bit depth."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from stemcore.read.formats.signal import Axis, Signal
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_DM_UNITS, _DM_STEPS = (65004, 65003), (65010, 65009)  # DigitalMicrograph's private tags, y then x
_JPEG_NOTE = (
    "JPEG compression blurs and correlates the noise, which can bias the result; use the original file if you can."
)


def read_tiff(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    import tifffile

    file = closing.enter_context(tifffile.TiffFile(path))
    signals = []
    for number, series in enumerate(file.series, 1):
        page = series.keyframe
        if any(
            start + size > file.filehandle.size
            for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)
        ):
            raise EOFError
        colour = "S" in series.axes and page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
        alpha = "S" in series.axes and not colour and page.samplesperpixel == 2 and page.extrasamples != (0,)
        last = "YXS" if colour or alpha else "YX"
        order = np.argsort([last.find(letter) for letter in series.axes], kind="stable").tolist()
        shape = tuple(series.shape[axis] for axis in order)[: -1 if colour or alpha else None]
        notes: tuple[str, ...] = (_JPEG_NOTE,) if page.compression in (6, 7) else ()
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            notes += ("The file asks for high values to be shown dark; they are read as they are stored.",)

        def load(series: Any = series, order: list[int] = order) -> np.ndarray:
            return _through_palette(series.asarray(), series.keyframe.colormap).transpose(order)

        name = f"{series.name or f'image {number}'} ({'RGB ' if colour else ''}{series.dtype})"
        signals.append(Signal(name, shape, load, _tiff_axes(file, page), colour or alpha, notes))
    return signals


def _through_palette(values: np.ndarray, palette: np.ndarray | None) -> np.ndarray:
    """Stored values are the data and a palette only colours them, unless it is a shuffled list of greys."""
    if palette is None or (palette != palette[0]).any():
        return values
    greys = palette[0, : int(values.max()) + 1].astype(np.int32)
    in_order = (np.diff(greys) >= 0).all() or (np.diff(greys) <= 0).all()
    return values if in_order else (greys >> 8).astype(np.uint8)[values]


def _tiff_axes(file: Any, page: Any) -> tuple[Axis, ...]:
    """A plain resolution in inches or centimetres is for printers, so it is ignored."""
    tags = page.tags
    if all(tag in tags for tag in (*_DM_UNITS, *_DM_STEPS)):
        return tuple(
            (float(tags[step].value), str(tags[unit].value)) for step, unit in zip(_DM_STEPS, _DM_UNITS, strict=True)
        )
    imagej = file.imagej_metadata or {}
    if "unit" in imagej and "XResolution" in tags and "YResolution" in tags:
        resolutions = tags["YResolution"].value, tags["XResolution"].value
        units = imagej.get("yunit", imagej["unit"]), imagej["unit"]
        return tuple(
            (length / pixels, str(unit)) for (pixels, length), unit in zip(resolutions, units, strict=True) if pixels
        )
    return ()


def read_png_or_jpeg(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    from PIL import Image as Picture

    try:
        with warnings.catch_warnings(action="ignore"):
            picture = closing.enter_context(Picture.open(path, formats=("PNG", "JPEG")))
    except Picture.DecompressionBombError:
        raise InputError(
            f"{path.name} claims far more pixels than the limit of {limits.pixels:,}; crop or bin it."
        ) from None

    def load() -> np.ndarray:
        picture.load()  # fails on a damaged file
        if picture.format == "JPEG":
            return np.atleast_3d(np.asarray(picture if picture.mode == "L" else picture.convert("RGB")))
        import imagecodecs  # Pillow would cut 16-bit colour to 8 bits

        return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))

    return [Signal("image", picture.size[::-1], load, colour=True, notes=(_JPEG_NOTE,) * (picture.format == "JPEG"))]
